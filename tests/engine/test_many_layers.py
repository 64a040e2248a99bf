"""A field of many layers takes short cuts that one layer does not: thick planes, thinned lattices and fewer rays."""

import numpy as np
import pytest
from numba import njit
from support.engine_cases import deposit, field, lattice, layer, water

from dbs_plugin.analysis.spectra.binned import Spectra
from dbs_plugin.engine import spectra
from dbs_plugin.engine.influence.spot_groups import neighbours
from dbs_plugin.engine.plan_engine import PlanEngine
from dbs_plugin.engine.scoring.bins import tallied_bins
from dbs_plugin.engine.scoring.filters import remove_checkerboard
from dbs_plugin.engine.settings import Settings
from dbs_plugin.engine.source.lattice import UNTHINNED, Spots, Thinning
from dbs_plugin.engine.source.launch import launch
from dbs_plugin.engine.source.nodes import NODE
from dbs_plugin.physics.stopping import csda_range_mm
from heterogeneity.marching import ray
from heterogeneity.marching.fan import FanGrid
from heterogeneity.materials import WATER

LAYERS = [
    layer(energy_mev, lattice(40), protons=1e7 * (1 + i**2 / 4)) for i, energy_mev in enumerate(range(85, 121, 5))
]


def test_on_its_axis_it_is_the_sum_of_its_layers_computed_one_by_one():
    phantom = water(120, 120)
    together, *alone = (deposit(phantom, field(*own)).dose_gy for own in (LAYERS, *([one] for one in LAYERS)))
    assert together[28:32, :, 28:32] == pytest.approx(sum(alone)[28:32, :, 28:32], abs=0.003 * float(together.max()))


def test_the_threads_change_only_the_rounding():
    phantom = water(120, 120)
    one, three = (PlanEngine([field(*LAYERS)], Settings(threads=n)).deposit(phantom, phantom.grid) for n in (1, 3))
    assert np.abs(one.dose_gy - three.dose_gy).max() < 1e-4 * one.dose_gy.max()


@pytest.mark.parametrize(("everywhere", "most_share"), [(False, 0.6), (True, 0.42)])
def test_four_nodes_of_a_thinned_lattice_add_up_to_the_whole_gaussian(everywhere, most_share):
    fan = FanGrid(np.zeros(3), np.eye(3), np.zeros(2), 1.0, -20, -20, 40, 40, np.array([0.0, 1]))
    nodes, spots = np.zeros(4, NODE), Spots(np.array([[0.3, -0.2]]), np.array([1000.0]), False)
    nodes["weight"], nodes["waist_mm"], nodes["parity"] = 0.25, 4, range(4)
    found = []
    for thinning in (Thinning(spots.positions_mm, everywhere), UNTHINNED):
        rays = launch(nodes, spots, fan, 0.0, 3.2, thinning).groups
        x, y, protons = (rays[:, quantity].ravel() for quantity in (ray.X, ray.Y, ray.WEIGHT))
        found.append((len(x), np.histogram2d(x, y, np.arange(-20.5, 21), weights=protons)[0]))
    (thinned_count, thinned), (whole_count, whole) = found
    assert thinned == pytest.approx(whole, abs=1e-4) and whole.sum() == pytest.approx(1000)
    assert thinned_count < most_share * whole_count


def test_the_filter_takes_out_a_checkerboard_and_keeps_a_cubic_and_an_edge():
    y, x = np.mgrid[:12, :15] / 4
    kept, values = x**2 * y - y**3 + 5 * (x > 2), np.zeros((2, 1, 12, 15, 8), np.float32)
    values[1, 0, ..., 3] = kept + (-1) ** np.indices(x.shape).sum(axis=0)
    in_kernel = njit(lambda values, bounds, spare: remove_checkerboard(values, 0, bounds, spare))
    in_kernel(values, np.array([0, 12, 0, 15]), np.empty((12, 15, 8), np.float32))
    assert values[1, 0, 1:-1, 1:-1, 3] == pytest.approx(kept[1:-1, 1:-1], abs=1e-4)


@pytest.mark.parametrize("count", [1, 8, 9, 64, 75])
def test_neighbours_are_as_few_groups_as_can_be_and_compact(count):
    positions_mm = np.random.default_rng(1).permutation(np.argwhere(np.ones((8, 10)))[:count] * 5.0)
    groups = list(neighbours(positions_mm, np.arange(count)))
    assert sorted(np.concatenate(groups)) == list(range(count)) and len(groups) == -(-count // 8)
    assert max(map(len, groups)) <= 8
    assert count < 64 or max(np.ptp(positions_mm[group], axis=0).max() for group in groups) <= 20


def test_joined_bins_give_back_a_slowing_down_spectrum():
    """Protons that stop evenly, but for a gentle slope, have nearly the same fluence in every mm of residual range."""
    edges_mev = np.concatenate([[0], np.geomspace(0.02, 10, 40, endpoint=False), np.arange(10, 40)])

    def fluence(edges_mev):
        return np.diff(1 - np.exp(-np.where(edges_mev > 0, csda_range_mm(WATER, edges_mev + 1e-9), 0) / 5))

    bins = tallied_bins(edges_mev, 80.0)
    assert len(bins.edges_mev) < len(edges_mev) - 25
    assert fluence(bins.edges_mev) @ bins.division == pytest.approx(fluence(edges_mev), rel=0.01)


def test_its_spectrum_keeps_the_line_of_each_layer():
    phantom, edges_mev = water(120, 120), np.arange(0.0, 126)
    mask = np.zeros(phantom.grid.shape, bool)
    mask[30, 24:40, 30] = True
    together, *alone = (
        PlanEngine([field(*own)]).spectra(phantom, phantom.grid, edges_mev, mask)
        for own in (LAYERS, LAYERS[:4], [layer(85, protons=0), *LAYERS[4:]])  # the empty layer keeps the planes thin
    )
    assert np.abs(np.cumsum(together - sum(alone), axis=1)).max() < 0.02 * together.sum(axis=1).min()


def test_a_spectrum_has_the_let_of_the_dose_in_one_pass_and_in_several(monkeypatch):
    """In the plateau, a third of LETd comes from the slow protons of collisions, which are tallied as modes."""
    phantom, edges_mev = water(120, 120), np.concatenate([[0], np.geomspace(0.02, 130, 200)])
    mask = np.zeros(phantom.grid.shape, bool)
    mask[30, 8:40:6, 30] = True
    engine, found = PlanEngine([field(*LAYERS)]), []
    for most_bytes in (2e9, 0):
        monkeypatch.setattr(spectra, "_MOST_TALLY_BYTES", most_bytes)
        found.append(engine.spectra(phantom, phantom.grid, edges_mev, mask))
    assert found[1] == pytest.approx(found[0], abs=1e-4 * float(found[0].max()))
    expected = engine.deposit(phantom, phantom.grid).let_d_kev_um[mask]
    assert Spectra(edges_mev, found[1]).let_d_kev_um == pytest.approx(expected, rel=0.01)
