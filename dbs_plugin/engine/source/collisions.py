"""Where protons scatter elastically on a nucleus, and by how much, as a quadrature that leaves no ripple in depth.

A collision brings the proton's Bragg peak forward by its shortfall: the range lost to the recoil and to the slant.
Each node stands for one interval of shortfalls and one of collision depths, and both sets of intervals join without
gaps. The march spreads a ray over its intervals, so the rays' peaks add up to a smooth curve.
"""

import math
from typing import NamedTuple

import numpy as np

from dbs_plugin.engine.solution import Solution
from dbs_plugin.engine.source.quadrature import GOLDEN, evenly
from dbs_plugin.physics.nuclear import elastic_scatter
from dbs_plugin.physics.stopping import csda_range_mm
from dbs_plugin.physics.tables import bracket, midpoints, running_sum
from heterogeneity.marching.simd import leaf_kernel
from heterogeneity.materials import WATER

# Wider angles are set to this one. They occur only within a millimetre of the end of the range.
_LEAST_COSINE = 0.3
# The share of protons beyond a node goes as this power of the share of nodes. Early, wide collisions are rare, but they
# alone reach the far halo and stop well before the peak, so they get more nodes than their number calls for.
_TAIL_POWER = 2.0
# From node to node, of the level of its depth and of its azimuth. Each is evenly spread alone, and so is the pair.
_STEPS = np.array([GOLDEN, math.sqrt(2) - 1])
# The grid on which the distribution of shortfalls is found. Its levels of angle lie closer together in the tail.
_FACES, _KNOTS = np.linspace(0, 1, 65), np.linspace(0, 1, 200) ** 3  # as shares of the collisions, and of the most
_LEVELS = 1 - np.linspace(1, 0, 33) ** 2


class Collisions(NamedTuple):
    """By node. Depths and ranges are water-equivalent."""

    shares: np.ndarray  # of all protons
    depth_mm: np.ndarray
    depth_span_mm: np.ndarray  # the interval of collision depths
    kink: np.ndarray  # [node, (x, y)]: the change of slope
    secant: np.ndarray
    recoil_mm: np.ndarray
    peak_span_mm: np.ndarray  # the interval of shortfalls, along the slanted path


class _Single(NamedTuple):
    """One collision, as [depth, level of angle]."""

    before_mm: np.ndarray  # the residual range
    cosine: np.ndarray
    recoil_mm: np.ndarray


def _gains(single: _Single, collisions: np.ndarray) -> np.ndarray:
    """[(squared angle, recoil), depth]: factors by which a first collision takes on the proton's later ones.

    `collisions` is the mean number in each interval of depth. With these factors, the protons that first collide at any
    one depth have the right mean square radius at the end of their range, and the right mean shortfall.
    """
    effects = np.trapezoid([(1 - single.cosine) * single.before_mm**2, single.recoil_mm], _LEVELS)
    in_intervals = effects * collisions
    later = np.cumsum(in_intervals[:, ::-1], axis=1)[:, ::-1] - in_intervals / 2
    return 1 + later / np.maximum(effects, 1e-30)


class CollisionGrid:
    """One energy's collisions in water, as [depth, level of angle]. A first one takes on the proton's later ones."""

    def __init__(self, solution: Solution) -> None:
        self._solution, self._scattered = solution, 1 - solution.unscattered
        self._middles_mm = self._depth_mm(midpoints(_FACES))
        single = self._single(self._middles_mm)
        on_angle, on_recoil = _gains(single, -np.diff(np.log1p(-_FACES * self._scattered[-1])))[..., None]
        self._cosine = np.clip(1 - on_angle * (1 - single.cosine), _LEAST_COSINE, 1)
        self._kept = 1 - np.minimum(on_recoil * single.recoil_mm / single.before_mm, 1)  # of the residual range
        self._shortfall_mm = single.before_mm * (1 - self._kept * self._cosine)
        self._knots_mm = self._shortfall_mm.max() * _KNOTS
        self._below = _interpolate_rows(self._knots_mm[None], self._shortfall_mm, _LEVELS[None]).mean(axis=0)

    def nodes(self, weights: np.ndarray, phases: np.ndarray) -> Collisions:
        """One collision for each node of a rule with these weights, in the order of their shortfalls.

        The two `phases` shift the sequences of their depths and of their azimuths.
        """
        edges = 1 - np.maximum(1 - np.append(0, np.cumsum(weights)) / weights.sum(), 0) ** _TAIL_POWER
        edges_mm, shares = np.interp(edges, self._below, self._knots_mm), np.diff(edges)
        level, turn = evenly(len(weights), _STEPS, phases).T

        # Each node takes a depth from those that give its shortfall. These depths only put the nodes in order.
        below = _interpolate_rows(edges_mm[None], self._shortfall_mm, _LEVELS[None])
        by_depth = running_sum((below[:, 1:] - below[:, :-1] + 1e-12).T)
        order = _interpolate_rows(level[:, None] * by_depth[:, -1:], by_depth, _FACES[None])[:, 0].argsort()
        faces_mm, rank = self._depth_mm(np.append(0, np.cumsum(shares[order]))), order.argsort()
        depth_mm, depth_span_mm = midpoints(faces_mm)[rank], np.diff(faces_mm)[rank]

        # Between the grid's depths, the angles and the shares of the range that they cost change little.
        (row, up), before_mm = bracket(self._middles_mm, depth_mm), self._solution.residual_mm(depth_mm)
        cosines, kept = (one[row] + (one[row + 1] - one[row]) * up[:, None] for one in (self._cosine, self._kept))
        wanted, shortfalls = (midpoints(edges_mm) / before_mm)[:, None], 1 - kept * cosines
        secant = 1 / _interpolate_rows(wanted, shortfalls, cosines)[:, 0]
        recoil_mm = before_mm * (1 - _interpolate_rows(wanted, shortfalls, kept)[:, 0])
        kink = np.sqrt(secant**2 - 1)[:, None] * np.stack([np.cos(2 * np.pi * turn), np.sin(2 * np.pi * turn)], axis=1)
        shares *= self._scattered[-1]
        return Collisions(shares, depth_mm, depth_span_mm, kink, secant, recoil_mm, np.diff(edges_mm) * secant)

    def _depth_mm(self, levels: np.ndarray) -> np.ndarray:
        """The depths before which these shares of the collisions happen."""
        return np.interp(levels * self._scattered[-1], self._scattered, self._solution.depth_mm)

    def _single(self, depth_mm: np.ndarray) -> _Single:
        energy_mev = np.interp(depth_mm, self._solution.depth_mm, self._solution.mean_energy_mev)[:, None]
        cosine, after_mev = elastic_scatter(WATER, energy_mev, _LEVELS)
        before_mm = csda_range_mm(WATER, energy_mev)
        return _Single(before_mm, cosine, before_mm - csda_range_mm(WATER, after_mev))


def _interpolate_rows(at: np.ndarray, knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`np.interp` for each row of `knots`. The other two may have one row for all, and `at` rises along its rows."""
    found = np.empty((len(knots), at.shape[1]))
    _fill_interpolated(at, knots, values, found)
    return found


@leaf_kernel
def _fill_interpolated(at: np.ndarray, knots: np.ndarray, values: np.ndarray, found: np.ndarray) -> None:
    for row in range(len(knots)):
        upper, own_at, own = 1, at[min(row, len(at) - 1)], values[min(row, len(values) - 1)]
        for i in range(len(own_at)):
            while upper < knots.shape[1] - 1 and knots[row, upper] < own_at[i]:
                upper += 1
            part = (own_at[i] - knots[row, upper - 1]) / max(knots[row, upper] - knots[row, upper - 1], 1e-300)
            found[row, i] = own[upper - 1] + (own[upper] - own[upper - 1]) * min(max(part, 0.0), 1.0)
