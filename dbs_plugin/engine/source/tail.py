"""Stretches the Gaussian nodes to the tail of multiple scattering."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dbs_plugin.physics.moliere import Spread, share_beyond, share_cut_off
from heterogeneity.marching.simd import helper

# Protons in Molière's tail beyond this many core widths, about 0.2%, travel at this radius. More needs wider grids.
MAX_REDUCED_RADIUS = 4.2
# Beyond this B, Molière's tail holds under 0.1% and is left out.
_GAUSSIAN_B = 1000.0
_GAUSSIAN_RADII = np.linspace(0, 5, 101)
_REDUCED_RADII = np.append(np.linspace(0, 4, 48, endpoint=False), np.geomspace(4, 16, 16))


class Band(NamedTuple):
    """The protons between two quantiles of their distance from the spot's axis."""

    inner: float
    outer: float
    most_reduced_radius: float

    def radii(self, radii: np.ndarray) -> np.ndarray:
        """From those of unit normal vectors in the plane, the ones at the same quantiles within the band."""
        return np.sqrt(-2 * np.log(1 - self.outer + (self.outer - self.inner) * np.exp(-(radii**2) / 2)))


ALL_PROTONS = Band(0.0, 1.0, MAX_REDUCED_RADIUS)
# An air gap carries a shifter's tail far from the spot. The outermost protons can have their own nodes, on wide cells.
ALL_BUT_FAR_TAIL, FAR_TAIL = Band(0.0, 0.995, MAX_REDUCED_RADIUS), Band(0.995, 1.0, float(_REDUCED_RADII[-1]))


class Tail(NamedTuple):
    """By axis, what `tail_stretch` needs."""

    shares: np.ndarray  # of the variance, that scattering has; infinite where there is no tail to speak of
    radii: np.ndarray  # [axis, radius]: see `_summed_radii`


def tail_of(parts: np.ndarray, spread: Spread, most_reduced_radius: float) -> Tail:
    """`parts[axis]` are those that scattering has of a unit vector."""
    tail = Tail(np.array([math.inf, math.inf]), np.zeros((2, len(_GAUSSIAN_RADII))))
    for axis, own in enumerate(parts.tolist()):
        share = max(math.hypot(*own) ** 2, 1e-12)
        if spread.moliere_b <= _GAUSSIAN_B * share:
            tail.shares[axis] = share
            tail.radii[axis] = _summed_radii(spread, round(math.log(share), 2), most_reduced_radius)
    return tail


@helper
def tail_stretch(tail: Tail, axis: int, radius: float) -> float:
    """By how much to lengthen the scattering parts of a unit normal vector, to give their sum its tail.

    A Gaussian plus a Molière distribution with the share m² of the core's variance has, to first order in 1/B, the
    transform exp(−u²/4·[1 − (m²/B)·ln(m²u²/4)]). That is Molière's again, wider by s and with B′ = s²·B / m².
    Stretching the sum, and not each part alone, keeps the nodes evenly spread.
    """
    position = min(radius / _GAUSSIAN_RADII[1], len(_GAUSSIAN_RADII) - 1.000001)
    below = int(position)
    reduced = tail.radii[axis, below] + (tail.radii[axis, below + 1] - tail.radii[axis, below]) * (position - below)
    return (math.sqrt(2) * reduced / radius - 1) / tail.shares[axis]


@lru_cache(maxsize=64)
def _summed_radii(spread: Spread, log_share: float, most_reduced_radius: float) -> np.ndarray:
    """The sum's radii at the quantiles of _GAUSSIAN_RADII, over the root of the two cores' variances together."""
    share = math.exp(log_share)
    width2 = 1 - share * log_share / spread.moliere_b
    nuclear_radii2 = tuple(radius2 * share / width2 for radius2 in spread.nuclear_radii2)
    summed = Spread(width2, width2 * spread.moliere_b / share, spread.shares, nuclear_radii2)
    reduced = moliere_radii(-np.expm1(-(_GAUSSIAN_RADII**2) / 2), summed)
    return math.sqrt(width2) * np.minimum(reduced, most_reduced_radius)


def moliere_radii(levels: np.ndarray, spread: Spread) -> np.ndarray:
    """The radii, in core widths, within which the shares `levels` of the protons lie."""
    beyond = share_beyond(_REDUCED_RADII, spread.moliere_b) - share_cut_off(_REDUCED_RADII, spread)
    # The first order fails where hardly any of the tail is left. This keeps the quantiles in order there.
    beyond = np.minimum.accumulate(np.clip(beyond, np.exp(-(_REDUCED_RADII**2)) / 2, 1))
    return np.interp(np.sqrt(-np.log1p(-levels)), np.sqrt(-np.log(beyond)), _REDUCED_RADII)
