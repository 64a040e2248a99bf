"""One spot in a CT against solve_pencil, which shares the physics but none of the rays."""

import numpy as np
import pytest
from support.engine_cases import coordinates, deposit, depth_dose_mev_mm, distal_mm, field, layer, water

from dbs_plugin import solve_pencil
from heterogeneity.materials import MATERIALS, WATER

SPACING_MM = (2.0, 1.0, 2.0)
QUARTERS = (-0.375, -0.125, 0.125, 0.375)


def per_voxel(curve, depth_mm):
    return np.mean([curve(depth_mm + offset) for offset in QUARTERS], axis=0)


@pytest.fixture(scope="module", params=[(70.0, 0.7, 56), (150.0, 0.0, 170), (220.0, 1.0, 326)])
def spot(request):
    energy_mev, sigma_mev, depth_mm = request.param
    phantom = water(240, depth_mm, SPACING_MM)
    found = deposit(phantom, field(layer(energy_mev, protons=1, size_mm=5.0, sigma_mev=sigma_mev)))
    return solve_pencil(energy_mev, sigma_mev), found, phantom.grid, np.arange(depth_mm) + 0.5


def test_depth_dose_and_range(spot):
    beam, found, grid, depth_mm = spot
    curve, expected = depth_dose_mev_mm(found.dose_gy, grid), per_voxel(beam.depth_dose, depth_mm)
    assert distal_mm(depth_mm, curve) == pytest.approx(distal_mm(depth_mm, expected), abs=0.1)
    assert curve.sum() == pytest.approx(expected.sum(), rel=0.01)
    up_to_peak = slice(3, expected.argmax() + 1)  # the first millimetres keep the backward protons
    assert curve[up_to_peak] == pytest.approx(expected[up_to_peak], rel=0.02)


def test_dose_across_the_beam(spot):
    beam, found, grid, depth_mm = spot
    x, _, z = coordinates(grid)[:, 50:70, 0, 50:70]
    radii_mm = np.array([np.hypot(x + 2 * i, z + 2 * j) for i in QUARTERS for j in QUARTERS])
    nodes_mm = np.linspace(0, 30, 301)
    profiles = per_voxel(lambda z_mm: beam.dose(z_mm, nodes_mm, sigma_mm=5.0), depth_mm)
    for row in np.linspace(3, profiles[:, 0].argmax(), 6).astype(int):
        expected = np.interp(radii_mm, nodes_mm, profiles[row]).mean(axis=0)
        assert np.abs(found.dose_gy[50:70, row, 50:70] - expected).max() < 0.015 * expected.max()


def test_let_over_the_plane(spot):
    beam, found, _, depth_mm = spot
    rows = np.linspace(8, 0.93 * beam.depth_dose(depth_mm).argmax(), 6).astype(int)
    dose, let_d, let_t = (one[:, rows] for one in (found.proton_dose_gy, found.let_d_kev_um, found.let_t_kev_um))
    fluence = np.divide(dose, let_t, out=np.zeros_like(dose), where=let_t > 0)
    assert (dose * let_d).sum((0, 2)) / dose.sum((0, 2)) == pytest.approx(beam.let_d(depth_mm[rows]), rel=0.05)
    assert dose.sum((0, 2)) / fluence.sum((0, 2)) == pytest.approx(beam.let_t(depth_mm[rows]), rel=0.01)


@pytest.mark.parametrize(("name", "thickness_mm"), [("bone", 40), ("lung", 60), ("titanium", 20), ("polyethylene", 40)])
def test_a_slab_shifts_lowers_and_widens_the_peak_as_in_the_solver(name, thickness_mm):
    material, phantom = MATERIALS[name], water(240, 220, SPACING_MM)
    y = coordinates(phantom.grid)[1]
    phantom = phantom.filled((y > 20) & (y < 20 + thickness_mm), material)
    found, depth_mm = deposit(phantom, field(layer(150.0, protons=1))), np.arange(220) + 0.5
    beam = solve_pencil(150.0, slabs=[(WATER, 20), (material, thickness_mm)])
    curve = depth_dose_mev_mm(found.dose_gy * phantom.density_g_cm3(), phantom.grid)
    expected = per_voxel(beam.depth_dose, depth_mm)
    assert distal_mm(depth_mm, curve) == pytest.approx(distal_mm(depth_mm, expected), abs=0.2)
    assert curve[-150:].max() == pytest.approx(expected[-150:].max(), rel=0.02)
    peak, x = depth_mm[-150:][expected[-150:].argmax()], np.arange(-1, 1.01, 0.25)
    on_axis_gy = per_voxel(lambda z_mm: beam.dose(z_mm, np.hypot(*np.meshgrid(x + 1, x + 1)), 4.0).mean(), peak - 2)
    assert found.dose_gy[59:61, int(peak) - 2, 59:61].mean() == pytest.approx(on_axis_gy, rel=0.05)
    assert curve[20 + thickness_mm // 2] == pytest.approx(expected[20 + thickness_mm // 2], rel=0.02)


def test_let_of_primaries_and_in_the_medium():
    bone, phantom = MATERIALS["bone"], water(60, 60, SPACING_MM)
    phantom = phantom.filled(np.ones(phantom.grid.shape, bool), bone)
    beam, depth_mm = solve_pencil(100.0, material=bone), np.array([5.5, 20.5, 35.5])
    for let_in in ("water", "medium"):
        found = deposit(phantom, field(layer()), let_of="primary", let_in=let_in)
        expected = beam.let_d(depth_mm, "primary", let_in)
        assert found.let_d_kev_um[15, depth_mm.astype(int), 15] == pytest.approx(expected, rel=0.01)
        expected = beam.let_t(depth_mm, "primary", let_in)
        assert found.let_t_kev_um[15, depth_mm.astype(int), 15] == pytest.approx(expected, rel=0.01)


def test_dose_to_water_in_bone_is_higher_by_the_mass_stopping_power_ratio():
    phantom = water(60, 30)
    phantom = phantom.filled(np.ones(phantom.grid.shape, bool), MATERIALS["bone"])
    medium, in_water = (
        deposit(phantom, field(layer(150.0)), dose_to=to).dose_gy[15, 5, 15] for to in ("medium", "water")
    )
    assert medium / in_water == pytest.approx(0.8897, rel=0.005)  # Geant4, at 140 MeV


def test_nuclear_reactions_in_bone_take_what_they_do_in_the_solver():
    bone, phantom = MATERIALS["bone"], water(240, 160, SPACING_MM)
    found = deposit(phantom.filled(np.ones(phantom.grid.shape, bool), bone), field(layer(200.0, protons=1)))
    beam, depth_mm = solve_pencil(200.0, material=bone), np.arange(160) + 0.5
    curve = depth_dose_mev_mm(found.dose_gy, phantom.grid) * bone.density_g_cm3
    expected = per_voxel(beam.depth_dose, depth_mm)
    peak = slice(expected.argmax() - 10, None)
    assert curve[peak].sum() == pytest.approx(expected[peak].sum(), rel=0.01)
    assert found.energy.neutral_mev == pytest.approx(beam.energy_balance().neutral_mev, rel=0.08)


@pytest.mark.parametrize(("name", "depth_mm"), [("pmma", 140), ("bone", 96)])
def test_the_plateau_has_the_fragments_and_secondaries_of_the_materials_own_nuclei(name, depth_mm):
    phantom, material = water(240, depth_mm, (4.0, 1.0, 4.0)), MATERIALS[name]
    found = deposit(phantom.filled(np.ones(phantom.grid.shape, bool), material), field(layer(160.0, protons=1)))
    curve = depth_dose_mev_mm(found.dose_gy, phantom.grid) * material.density_g_cm3
    expected = solve_pencil(160.0, material=material).depth_dose(np.arange(depth_mm) + 0.5)
    for rows in (slice(5, 30), slice(30, 60)):
        assert curve[rows].sum() == pytest.approx(expected[rows].sum(), rel=0.003)
