"""Rays that cross thick planes before their peak, against calculus."""

import numpy as np
import pytest

from heterogeneity.marching import march, ray
from heterogeneity.marching.deposits import Split
from heterogeneity.marching.depth_table import DepthTable, cumulative_rows
from heterogeneity.marching.fan import FanGrid, Matter, SampledFan, aligned_zeros
from heterogeneity.marching.legs import fill_thick_planes, legs_of, thickened


def test_the_thin_planes_get_the_means_of_a_parabola():
    thick_mm = np.array([-20.0, 0, 5, 10, 15, 20, 25, 30])
    thin_mm = np.unique([*thick_mm, 2.5, 6, 8, 11.25, 12.5, 13.75, 22, 27])
    legs = legs_of(thin_mm, thick_mm, np.array([0.0, 1, 1, 1, 3, 1, 1]))

    def means(faces_mm):
        return np.diff(np.polynomial.Polynomial([2, -0.3, 0.04]).integ()(faces_mm)) / np.diff(faces_mm)

    assert thin_mm[legs.thin_starts].tolist() == [-20, 10, 25]
    of_leg = np.repeat(means(thick_mm)[:6].reshape(2, 3), np.diff(legs.thin_starts), axis=0)
    assert np.sum(legs.weights * of_leg, axis=1) == pytest.approx(means(thin_mm)[:-2], rel=1e-4)
    assert legs.clearances_mm.tolist() == [10 + 15, 25 + 6]


def test_each_ray_changes_planes_by_its_own_depth_and_deposits_its_table_once():
    """The table rises by 1 in every mm of its 100, and the matter's stopping power ratios average 1."""
    thin_mm, thick_mm = np.arange(0.0, 121, 2.5), np.arange(0.0, 121, 5)
    fan = FanGrid(np.zeros(3), np.eye(3), np.zeros(2), 1.0, 0, 0, 20, 4, thin_mm)
    thin = SampledFan(fan, Matter(aligned_zeros(*fan.shape, 4), 1, 0, 0))
    thin.matter.cells[::2, ..., 0], thin.matter.cells[1::2, ..., 0] = 0.5, 1.5
    thick = thickened(thin, thick_mm)
    legs = legs_of(thin_mm, thick_mm, fill_thick_planes(thin, thick, range(24)))
    table = DepthTable(1.0, 100.0, np.zeros((101, 4), np.float32), *cumulative_rows(np.ones((100, 1)), 4))
    rays, depths_mm = np.zeros((1, ray.QUANTITIES, 8), np.float32), np.arange(8) * 11.0
    rays[0, [ray.WEIGHT, ray.PATH]], rays[0, ray.Y] = 1, 1.5
    rays[0, ray.DEPTH], rays[0, ray.X] = depths_mm, 1.5 + 2 * np.arange(8)
    tracks = [march.Track(*one, one, aligned_zeros(1, *one.fan.shape, 8), one.fan.edges_mm) for one in (thin, thick)]
    march.march(rays, *tracks, legs, table, False, Split(np.zeros(0, np.int64), np.zeros((1, 8), np.float32)))
    in_thin, in_thick = (track.tally[0, :, 1, 1:17:2, 0] for track in tracks)
    on_legs_mm = 15 * np.ceil(np.maximum(100 - 30 - depths_mm, 0) / 15)
    assert 5 * in_thick.sum(axis=0) == pytest.approx(on_legs_mm, abs=1e-3)
    assert np.tile([1.25, 3.75], 24) @ in_thin == pytest.approx(100 - depths_mm - on_legs_mm, abs=1e-3)
