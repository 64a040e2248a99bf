"""From a fan's cells to voxels, against the means of polynomials."""

import math

import numpy as np
import pytest

from heterogeneity.grid import Grid
from heterogeneity.marching.bounds import bounds_of, whole
from heterogeneity.marching.deposits import DEPOSIT_BLUR_CELLS2
from heterogeneity.marching.fan import FanGrid, aligned_zeros, property_table
from heterogeneity.marching.parabolas import thin_plane_weights
from heterogeneity.marching.resample import FanValues, PositiveWeights, mass_mean_adder, read_bounds
from heterogeneity.marching.runs import Runs
from heterogeneity.materials import WATER
from heterogeneity.phantom import Phantom

THICK_MM = np.array([-20.0, -15, -10, -5, 0, 5, 10, 20])
THIN_MM = np.array([-20.0, -15, -12.5, -10, -8, -6.5, -5, -2.5, 0, 2.5, 5, 7.5, 10, 20])
NARROW = FanGrid(np.zeros(3), np.eye(3), np.zeros(2), 1.5, -10, -10, 20, 20, THIN_MM)
WIDE = FanGrid(np.zeros(3), np.eye(3), np.zeros(2), 6.0, -8, -8, 16, 16, THICK_MM)
PARABOLAS, STRAIGHT_LINES = PositiveWeights(math.inf, 0.0, 0.0), PositiveWeights(0.0, math.inf, 1.0)


def mean_square(edges_mm):
    return np.diff(edges_mm**3) / (3 * np.diff(edges_mm))


def centres(fan):
    x, y, z = fan.centres_mm()
    return x, y[:, None], z[:, None, None]


def voxel_values(grid, in_narrow, in_wide=0.0, positive=PARABOLAS, densities=(1.0, 1.0), narrow_bounds=None):
    """The phantom's two densities alternate along x, in layers of 1 mm."""
    around = Grid((120, 2, 2), (1.0, 60.0, 60.0), (-59.5, -30.0, -30.0))
    media = np.broadcast_to(np.arange(120) % 2, around.shape).astype(np.uint16, order="C")
    phantom = Phantom(around, media, np.array(densities), np.zeros(2, int), (WATER,))
    fans = [FanValues(fan, aligned_zeros(1, *fan.shape, 8), whole(fan.shape)) for fan in (NARROW, WIDE)]
    fans[0] = fans[0] if narrow_bounds is None else fans[0]._replace(bounds=narrow_bounds)
    fans[0].values[0, ..., 0], fans[1].values[0, ..., 0] = in_narrow, in_wide
    table, sums = property_table(np.outer(densities, np.ones(4)), np.ones(4)), aligned_zeros(1, grid.voxel_count, 8)
    add = mass_mean_adder(*fans, phantom, table, grid, np.zeros(0, np.float32), 0.0, positive)
    add(Runs.of_mask(np.ones(grid.shape, bool)), sums)
    return sums[0, :, 0], grid.points_mm(np.argwhere(np.ones(grid.shape))[:, ::-1]).T


def test_thin_planes_get_the_means_of_a_parabola_from_uneven_thick_ones():
    own, weights = thin_plane_weights(THICK_MM, THIN_MM)
    of_thick = np.pad(mean_square(THICK_MM), 1, "edge")
    found = np.sum(weights * of_thick[own[:, None] + (0, 1, 2)], axis=1)
    assert found == pytest.approx(mean_square(THIN_MM))


@pytest.mark.parametrize("side_mm", [2.0, 5.0])
def test_a_voxel_gets_the_mean_of_a_quadratic_field_without_the_deposits_blur(side_mm):
    x, y, _ = centres(NARROW)
    tallied = x**2 + DEPOSIT_BLUR_CELLS2 * 1.5**2 + 3 * y + mean_square(THIN_MM)[:, None, None]
    found, (x, y, z) = voxel_values(Grid((3, 3, 3), (side_mm,) * 3, (-4.3, -5.1, -7.7)), tallied)
    assert found == pytest.approx(x**2 + 3 * y + z**2 + 2 * side_mm**2 / 12, abs=1e-3)


def test_a_voxel_is_read_at_its_centre_of_mass():
    """Its halves have the densities 1 and 3, which puts that 0.25 mm beyond its middle."""
    found, (x, _, _) = voxel_values(Grid((9, 1, 1), (2.0,) * 3, (-9.0, 0, 0)), centres(NARROW)[0], densities=(1.0, 3.0))
    assert found == pytest.approx(x + 0.25, abs=1e-4)


def test_beside_the_narrow_fan_a_voxel_reads_the_wide_one_on_its_own_planes():
    x, y, z = centres(WIDE)
    found, (x, y, z) = voxel_values(Grid((11, 2, 9), (2.0, 3.0, 3.0), (20.3, -1, -14.95)), 0.0, 100 + x - 2 * y + z)
    assert found == pytest.approx(100 + x - 2 * y + z, abs=0.01)


@pytest.mark.parametrize("side_mm", [1.0, 2.5, 5.0])
def test_no_voxel_reads_beyond_the_narrow_bounds_and_those_amid_the_rays_read_within(side_mm):
    lit = np.zeros(NARROW.shape, bool)
    lit[5:8, 8:12, 8:12] = True  # 3 mm either side of the axis, and z from -6.5 to 0
    bounds = read_bounds(bounds_of(lit), NARROW, side_mm * math.sqrt(3) / 2)
    narrow = np.zeros(NARROW.shape)
    for plane, (first_row, end_row, first_column, end_column) in enumerate(bounds):
        narrow[plane, first_row:end_row, first_column:end_column] = 2
    grid = Grid((int(30 / side_mm),) * 3, (side_mm,) * 3, (-14.6,) * 3)
    found, (x, y, z) = voxel_values(grid, narrow, 1.0, densities=(0.1, 3.0), narrow_bounds=bounds)
    assert set(found.round(4).tolist()) == {1, 2}
    assert found[(abs(x) < 1.5) & (abs(y) < 1.5) & (z > -6.5) & (z < 0)] == pytest.approx(2)


def test_positive_weights_do_not_overshoot_a_step():
    x, _, z = centres(NARROW)
    grid, step = Grid((9, 1, 9), (1.3, 1.3, 1.3), (-5.0, 0, -5.0)), 1.0 * (x > 0) * (z < 0)
    assert voxel_values(grid, step)[0].min() < -0.02
    assert voxel_values(grid, step, positive=STRAIGHT_LINES)[0].min() > -1e-6
