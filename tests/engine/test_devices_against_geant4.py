"""Absolute dose and LETd behind a range shifter and an aperture, and what must hold at an aperture's wall."""

from dataclasses import replace

import numpy as np
import pytest
from support.engine_cases import deposit, distal_mm, field, lattice, layer, water
from support.geant4_devices import Rings, ring_sums

from dbs_plugin.engine.plan_engine import PlanEngine
from dbs_plugin.engine.settings import Settings
from dicom_io.fields import Aperture
from heterogeneity.materials import MATERIALS

SQUARE_MM = np.array([(-7.0, -7), (7, -7), (7, 7), (-7, 7)])
BLOCK = Aperture("block", MATERIALS["brass"], 20.0, 40.0, (SQUARE_MM,))
SPOTS = lattice(5)


@pytest.fixture(scope="module")
def spot():
    return Rings("shifter_spot")


@pytest.fixture(scope="module")
def small_field():
    return Rings("aperture")


@pytest.mark.parametrize("depths_mm", [(0, 20), (40, 60), (80, 100)])
@pytest.mark.parametrize(("radii_mm", "share"), [((0, 6), 0.01), ((6, 12), 0.01), ((12, 18), 0.02), ((18, 40), 0.07)])
def test_a_spot_behind_a_shifter(spot, depths_mm, radii_mm, share):
    assert spot.ratios(depths_mm, radii_mm)[0] == pytest.approx(1, abs=share)


@pytest.mark.parametrize("depths_mm", [(0, 40), (40, 80), (80, 100)])
def test_the_shifters_nuclei_and_its_tail_of_scattering_send_protons_far_from_the_spot(spot, depths_mm):
    assert spot.ratios(depths_mm, (40, 60))[0] == pytest.approx(1, abs=0.08)


def test_protons_far_from_the_axis_stop_sooner():
    """From a point, protons of one range R stop on a sphere: r²/2R sooner at the radius r. ICRU 90 has R = 77.6 mm."""
    phantom, depth_mm = water(80, 84, (1.0, 0.5, 1.0)), np.arange(168) / 2 + 0.25
    cone = layer(100.0, size_mm=1.5, sigma_mev=0.7, divergence_rad=(0.1, 0.1))
    rings = ring_sums(deposit(phantom, field(cone)).dose_gy, phantom.grid)[140:]
    inner_mm, outer_mm = (distal_mm(depth_mm[140:], rings[:, part].sum(axis=1)) for part in (slice(5), slice(13, 17)))
    assert inner_mm - outer_mm == pytest.approx((15**2 - 5**2 / 2) / (2 * 77.6), rel=0.3)


@pytest.mark.parametrize("depths_mm", [(2, 16), (16, 44), (44, 72)])
def test_dose_and_let_behind_an_aperture(small_field, depths_mm):
    dose, let_d = small_field.ratios(depths_mm, (0, 11))
    assert dose == pytest.approx(1, abs=0.007)
    assert let_d == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("depths_mm", [(2, 16), (16, 44), (44, 72)])
def test_the_penumbra_of_an_aperture(small_field, depths_mm):
    assert small_field.ratios(depths_mm, (11, 22))[0] == pytest.approx(1, abs=0.03)


def test_the_energy_behind_the_devices_is_accounted_for(spot, small_field):
    for energy in (spot.energy, small_field.energy):
        assert abs(energy.unaccounted_mev) < 0.003 * energy.incident_mev


def collimated(protons=1e8, apertures=(BLOCK,)):
    spots = layer(80.0, SPOTS, protons, sigma_mev=0.8, divergence_rad=(0.01, 0.01))
    return field(spots, source_distances_mm=(2000.0, 2000.0), nozzle_distance_mm=200.0, apertures=apertures)


def test_the_wall_keeps_dose_linear_and_the_same_on_any_number_of_threads():
    phantom, protons = water(60, 60), np.random.default_rng(3).uniform(0, 1e8, len(SPOTS))
    engine = PlanEngine([collimated(protons)], Settings(threads=1))
    dose = engine.deposit(phantom, phantom.grid).dose_gy
    shared = deposit(phantom, collimated(protons), threads=3).dose_gy
    assert np.abs(shared - dose).max() < 2e-5 * dose.max()
    assert np.abs(engine.influence(phantom, phantom.grid)[0] @ protons - dose.ravel()).max() < 0.005 * dose.max()


def test_a_block_cut_across_the_beam_is_the_same_block():
    """Protons that the first half's wall has turned go on into the second, in whichever order the two are listed."""
    whole = replace(BLOCK, is_divergent=True)
    halves = replace(whole, thickness_mm=14.0), replace(whole, thickness_mm=6.0, distance_mm=54.0)
    expected, found = (deposit(water(60, 60), collimated(apertures=a)).dose_gy for a in ((whole,), halves))
    for rows in (slice(0, 5), slice(20, 30)):
        assert found[:, rows].sum() == pytest.approx(expected[:, rows].sum(), rel=0.01)


def test_a_closed_block_lets_nothing_through():
    shield = replace(BLOCK, outlines_mm=(20 * SQUARE_MM,), is_opening=False)
    found = deposit(water(60, 60), collimated(apertures=(shield, BLOCK)), quality="draft")
    assert not found.dose_gy.any()
    assert "hardly reaches" in " ".join(found.warnings)
