import numpy as np
import pytest
from support.engine_cases import coordinates, deposit, field, lattice, layer, water

from dbs_plugin.engine.source.make_rules import make_rule
from dbs_plugin.engine.source.quadrature import RULE_SIZES, gaussian_rule
from dbs_plugin.job.sample import load_sample
from heterogeneity.grid import Grid
from heterogeneity.materials import MATERIALS, WATER
from heterogeneity.phantom import Phantom

SOURCE = {"sigma_mev": 1.0, "divergence_rad": (0.004, 0.005), "correlation": (0.3, -0.2)}


@pytest.mark.parametrize("count", RULE_SIZES)
def test_a_rule_has_the_moments_of_the_normal_distribution(count):
    weights, vectors, scalars, _ = gaussian_rule(count)
    points = np.column_stack([vectors.reshape(count, 6), scalars])
    assert weights.sum() == pytest.approx(1)
    assert weights @ points == pytest.approx(np.zeros(7), abs=1e-6)
    assert (points.T * weights) @ points == pytest.approx(np.eye(7), abs=1e-5)
    assert weights @ np.exp(-np.sum(points[:, :2] ** 2, axis=1) / 2) == pytest.approx(0.5, abs=0.4 / count)


def test_the_script_makes_such_a_rule():
    pairs = make_rule(32)
    assert pairs[:, 0] @ np.exp(-np.sum(pairs[:, 1:3] ** 2, axis=1) / 2) == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize(
    ("gantry_deg", "couch_deg", "spacing_mm"), [(0, 0, 2.5), (37, 0, 2.5), (71, 25, 1.3), (45, 90, 4)]
)
def test_a_uniform_field_has_no_ripple(gantry_deg, couch_deg, spacing_mm):
    """The tank's face is square to the beam, so in the field's middle dose can depend on depth alone."""
    layers = [layer(energy_mev, lattice(55, 4.4), **SOURCE) for energy_mev in (88.0, 91.0, 94.0)]
    beam = field(*layers, gantry_deg=gantry_deg, couch_deg=couch_deg, nozzle_distance_mm=400.0)
    axes = np.array([beam.axes[0], beam.axes[2], -beam.axes[1]]).T
    tank = Grid((90, 40, 90), (2.0,) * 3, tuple(axes @ (-89, 1, -89)), tuple(axes.ravel()))
    count = round(150 / spacing_mm)
    grid = Grid((count,) * 3, (spacing_mm,) * 3, (-74.3, -74.1, -74.7))
    dose = deposit(Phantom.uniform(tank, WATER), beam, grid=grid).dose_gy
    x, y, depth = np.tensordot(beam.axes, coordinates(grid), 1)
    for start_mm in range(4, 64, 10):
        inside = (np.hypot(x, y) < 25) & (depth > start_mm) & (depth < start_mm + 10)
        if gantry_deg:  # a smooth curve of depth, with a slight bowl for the halo's loss towards the edge
            along = (depth[inside] - start_mm) / 5 - 1
            basis = np.column_stack([np.polynomial.legendre.legvander(along, 10), (x**2 + y**2)[inside]])
            smooth = basis @ np.linalg.lstsq(basis, dose[inside])[0]
        else:
            plane = np.unique(depth[inside], return_inverse=True)[1]
            smooth = (np.bincount(plane, dose[inside]) / np.bincount(plane))[plane]
        assert np.sqrt(np.mean((dose[inside] / smooth - 1) ** 2)) < 0.003


def test_standard_is_within_one_percent_of_fine_in_a_thorax():
    study = load_sample()
    standard, fine = (
        deposit(study.phantom, *study.fields, grid=study.grid, quality=quality).dose_gy
        for quality in ("standard", "fine")
    )
    assert np.mean(np.abs(standard - fine)[fine > 0.1 * fine.max()] < 0.01 * fine.max()) >= 0.99


def test_rays_that_turn_give_a_spot_on_an_edge_no_twist():
    """The phantom is the same above and below the beam. If all rays turned one way, its shadow would not be."""
    phantom = water(80, 170)
    x, y, z = coordinates(phantom.grid)
    dose = deposit(phantom.filled((x > 0) & (y > 70) & (y < 100), MATERIALS["bone"]), field(layer(150.0, size_mm=3.0)))
    behind = dose.dose_gy * (y > 142)  # only protons that passed beside the bone come so far
    assert abs(np.average(z, weights=behind)) < 0.1
