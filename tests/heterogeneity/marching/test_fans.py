"""The geometry kernels against closed forms."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from heterogeneity.grid import Grid
from heterogeneity.marching import march, ray
from heterogeneity.marching.deposits import Split
from heterogeneity.marching.depth_table import DepthTable, cumulative_rows
from heterogeneity.marching.fan import FanGrid, Matter, SampledFan, aligned_zeros, property_table, sample_planes
from heterogeneity.marching.legs import NO_LEGS
from heterogeneity.marching.runs import Runs, flagged_runs, no_spans, voxel_means, widen_spans
from heterogeneity.materials import WATER
from heterogeneity.phantom import Phantom

GRID = Grid((30, 24, 18), (1.0, 1.5, 2.0), (-14.5, -17.0, -16.0))
RANDOM = np.random.default_rng(3)
DENSITIES = RANDOM.uniform(0.2, 2, 50)
PHANTOM = Phantom(GRID, RANDOM.integers(0, 50, GRID.shape, np.uint16), DENSITIES, np.zeros(50, int), (WATER,))
TABLE = property_table(np.outer(DENSITIES, (1, 2, 3, 4)), np.zeros(4))
NO_SPLIT = Split(np.zeros(0, np.int64), np.zeros((1, 8), np.float32))


def voxels_of(runs):
    return np.concatenate([first + np.arange(length) for first, length, _ in zip(*runs, strict=True)])


def marched(rays, fan, matter, table, tally, kinked=False):
    track = march.Track(fan, matter, SampledFan(fan, matter), tally, fan.edges_mm)
    march.march(rays, track, track, NO_LEGS, table, kinked, NO_SPLIT)


def turned_fan(seed, cells=70):
    axes = Rotation.random(random_state=seed).as_matrix()
    first, edges_mm = -cells // 2, np.linspace(-cells / 2, cells / 2, 41)
    return FanGrid(
        np.array([1.0, 0, -2]), axes, np.array([1 / 300, 1 / 500]), 1.1, first, first, cells, cells, edges_mm
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_fan_holds_the_phantoms_mass(seed):
    fan = turned_fan(seed)
    cells = aligned_zeros(*fan.shape, 4)
    sample_planes(PHANTOM, fan, TABLE, range(40), cells)
    found = np.einsum("zyxc,z->c", cells, fan.cell_areas_mm2() * np.diff(fan.edges_mm), dtype=float)
    assert found == pytest.approx(PHANTOM.density_g_cm3().sum() * 3 * np.arange(1, 5), rel=0.003)


@pytest.mark.parametrize("seed", range(4))
def test_runs_hold_every_voxel_in_a_fan_and_few_more(seed):
    fan = turned_fan(seed, 20)
    voxels = voxels_of(Runs.of_spans(widen_spans(no_spans(GRID), GRID, fan), GRID))
    x, y, z = fan.axes @ (GRID.points_mm(np.argwhere(np.ones(GRID.shape))[:, ::-1]) - fan.isocenter_mm).T
    beyond_mm = np.max([abs(z) - 10, abs(x) - 11 * (1 + z / 300), abs(y) - 11 * (1 + z / 500)], axis=0)
    assert set(np.flatnonzero(beyond_mm < 0)) <= set(voxels) <= set(np.flatnonzero(beyond_mm < 1.5))


def test_voxel_means_are_exact_overlaps():
    coarse = Grid((12, 12, 12), (2.5, 3.0, 3.0), (-13.75, -16.25, -15.5))
    means = np.zeros((coarse.voxel_count, 4), np.float32)
    voxel_means(PHANTOM, TABLE, coarse, Runs.of_spans(np.tile((0, 12), (12, 12, 1)), coarse), means)
    expected = PHANTOM.density_g_cm3().repeat(2, 0).repeat(2, 2).reshape(12, 3, 12, 2, 12, 5).mean(axis=(1, 3, 5))
    assert means[:, 0] == pytest.approx(expected.ravel(), rel=1e-5)


@pytest.mark.parametrize("direction", [(-1, 0, 0, 0, 1, 0, 0, 0, -1), (0, 1, 0, 1, 0, 0, 0, 0, -1)])
def test_a_grid_that_is_turned_and_reaches_beyond_the_phantom_holds_its_mass_and_its_centre_of_mass(direction):
    origin_mm = -np.reshape(direction, (3, 3)) @ (24.3, 24.1, 24.4)
    grid, means = Grid((20, 20, 20), (2.6,) * 3, tuple(origin_mm), direction), np.zeros((8000, 4), np.float32)
    voxel_means(PHANTOM, TABLE, grid, Runs.of_mask(np.ones(grid.shape, bool)), means)
    masses = means[:, 0] * 2.6**3, PHANTOM.density_g_cm3().ravel() * 3
    assert masses[0].sum() == pytest.approx(masses[1].sum(), rel=1e-5)
    points_mm = (one.points_mm(np.argwhere(np.ones(one.shape))[:, ::-1]) for one in (grid, GRID))
    found_mm, expected_mm = (np.average(*pair) for pair in zip(points_mm, (0, 0), masses, strict=True))
    assert found_mm == pytest.approx(expected_mm, abs=0.1)


def test_a_ray_follows_fermi_eyges_and_deposits_its_table():
    """With a constant scattering power T, σ² = T·z³/3. This one is water's at 150 MeV."""
    fan = FanGrid(np.zeros(3), np.eye(3), np.zeros(2), 1.0, -20, -20, 40, 40, np.arange(0.0, 61, 2))
    cells, tally = aligned_zeros(*fan.shape, 4), aligned_zeros(1, *fan.shape, 8)
    cells[:] = 2, 0, 1, 2
    rates = np.tile(np.array([0, 5e-5, 0.01, 0], np.float32), (101, 1))
    table = DepthTable(1.0, len(rates) - 1.0, rates, *cumulative_rows(np.outer(np.arange(100) + 0.5, (1, 3)), 4))
    rays = np.zeros((1, ray.QUANTITIES, 8), np.float32)
    rays[0, [ray.WEIGHT, ray.PATH, ray.XI_X, ray.SLOPE_Y], 0] = 5, 1, 1.5, 0.1
    matter = Matter(cells, 1, -20, -20)
    marched(rays, fan, matter, table, tally)
    x_mm, y_mm, z_mm = fan.centres_mm()
    dose = tally[0, :25, :, :, 0]
    assert dose.sum(axis=(1, 2)) == pytest.approx(5 * 2 * z_mm[:25], rel=1e-4)
    assert not tally[0, 25:].any()
    assert tally[..., 1] == pytest.approx(3 * tally[..., 0], rel=1e-4)
    drift_mm = dose.sum(1) @ x_mm / dose.sum((1, 2))  # the first stride is placed before any scattering is known
    assert drift_mm[5:] == pytest.approx(1.5 * np.sqrt(5e-5 * z_mm[5:25] ** 3 / 3), abs=0.01)
    assert dose.sum(2) @ y_mm / dose.sum((1, 2)) == pytest.approx(0.1 * z_mm[:25], abs=1e-4)


def test_a_ray_that_has_collided_lies_on_its_new_line_in_the_middle_of_every_plane():
    fan = FanGrid(np.zeros(3), np.eye(3), np.zeros(2), 1.0, -20, -20, 40, 40, np.arange(0.0, 61, 5))
    cells, tally = aligned_zeros(*fan.shape, 4), aligned_zeros(1, *fan.shape, 8)
    cells[:] = 1, 0, 1, 1
    table = DepthTable(1.0, 100.0, np.zeros((101, 4), np.float32), *cumulative_rows(np.ones((100, 1)), 4))
    rays = np.zeros((1, ray.QUANTITIES, 8), np.float32)
    rays[0, [ray.PATH, ray.KINK_SECANT]] = 1
    rays[0, [ray.WEIGHT, ray.KINK_DEPTH, ray.KINK_X], 0] = 1, 12, 0.2
    marched(rays, fan, Matter(cells, 1, -20, -20), table, tally, kinked=True)
    (x_mm, _, z_mm), dose = fan.centres_mm(), tally[0, ..., 0]
    assert not dose[:2].any()
    assert dose[3:].sum(1) @ x_mm / dose[3:].sum((1, 2)) == pytest.approx(0.2 * (z_mm[3:] - 12), abs=1e-3)


@pytest.mark.parametrize("hand", [1, -1])
def test_a_turning_ray_keeps_its_radius_and_forgets_its_side_as_a_random_walk_does(hand):
    """By Fermi–Eyges, displacements at the depths r·z and z have the covariance σ²·r²·(3 − r)/2, or 3σ²/8 in all."""
    fan = FanGrid(np.zeros(3), np.eye(3), np.zeros(2), 1.0, -30, -30, 60, 60, np.arange(0.0, 100.1, 0.5))
    cells, tally = aligned_zeros(*fan.shape, 4), aligned_zeros(1, *fan.shape, 8)
    cells[:] = 1, 0, 1, 1
    rates = np.tile(np.array([0, 1e-3, 0, 0], np.float32), (201, 1))
    table, matter = (
        DepthTable(1.0, len(rates) - 1.0, rates, *cumulative_rows(np.ones((200, 1)), 4)),
        Matter(cells, 1, -30, -30),
    )
    rays = np.zeros((1, ray.QUANTITIES, 8), np.float32)
    rays[0, [ray.WEIGHT, ray.PATH, ray.XI_X, ray.HAND], 0] = 1, 1, 1, hand
    marched(rays, fan, matter, table, tally)
    (x_mm, y_mm, z_mm), dose = fan.centres_mm(), tally[0, ..., 0]
    place_mm = (dose.sum(1) @ x_mm + 1j * (dose.sum(2) @ y_mm)) / dose.sum((1, 2))
    assert np.abs(place_mm[20:]) == pytest.approx(np.sqrt(1e-3 * z_mm[20:] ** 3 / 3), rel=0.005)
    assert np.mean(place_mm / place_mm[-1]).real == pytest.approx(3 / 8, abs=0.003)
    assert np.sign(np.angle(place_mm[-1] / place_mm[100])) == hand


def test_runs_hold_a_mask_and_can_be_cut_to_a_fan():
    mask, spans = RANDOM.random(GRID.shape) < 0.6, widen_spans(no_spans(GRID), GRID, turned_fan(1, 12))
    assert voxels_of(Runs.of_mask(mask)).tolist() == np.flatnonzero(mask).tolist()
    both = np.intersect1d(voxels_of(Runs.of_spans(spans, GRID)), np.flatnonzero(mask))
    assert voxels_of(Runs.of_spans(spans, GRID, Runs.of_mask(mask))).tolist() == both.tolist()


def test_flagged_runs_are_the_voxels_whose_centres_lie_in_flagged_cells():
    fan = FanGrid(np.zeros(3), np.eye(3), np.zeros(2), 5.0, -4, -4, 8, 8, np.arange(-21.0, 22, 6))
    flags = RANDOM.random(fan.shape) < 0.4
    x, y, z = GRID.points_mm(np.argwhere(np.ones(GRID.shape))[:, ::-1]).T
    expected = flags[((z + 21) // 6).astype(int), (y // 5 + 4).astype(int), (x // 5 + 4).astype(int)]
    found = flagged_runs(Runs.of_mask(np.ones(GRID.shape, bool)), GRID, fan, flags)
    assert voxels_of(found).tolist() == np.flatnonzero(expected).tolist()
