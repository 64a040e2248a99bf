"""Protons far from the axis have a shallower Bragg peak: they have come a longer way, and tend to be the slower ones.

The depth tables hold the mean over all protons. Each node adds its own excess over that mean.
"""

import numpy as np

from heterogeneity.marching.simd import helper

# The formulas are for small angles. Only protons with under a millimetre of range left come to this.
_MOST_DETOUR = 0.1
# Molière's tail takes over at twice the core's width. One collision makes it, which says little of the energy.
_MOST_REDUCED_RADIUS2 = 4.0


@helper
def detour_in_patient(slope: np.ndarray, reduced: np.ndarray, scattered_slope: float) -> float:
    """For a slope at the entrance, and a displacement d over the flight L of d/L = `reduced` × `scattered_slope`.

    A path exceeds its depth by the mean of half its slope's square. The likeliest way to d adds the slope
    (3d/2L)·(2s − s²) at the share s of the flight.
    """
    detour = 0.0
    for axis in range(2):
        scattered = reduced[axis] * scattered_slope
        detour += slope[axis] * (slope[axis] / 2 + scattered) + 0.6 * scattered * scattered
    return min(detour, _MOST_DETOUR)


@helper
def detour_in_shifters(bend: np.ndarray) -> float:
    """There the slope grows evenly to the bend."""
    return min((bend[0] * bend[0] + bend[1] * bend[1]) / 6, _MOST_DETOUR)


@helper
def shortfall_mm(reduced: np.ndarray, covariance_mm: float) -> float:
    """A slower proton scatters more. So one that is found far out has, on average, less range.

    `reduced` is a displacement over its Gaussian's width. By Bayes' rule, to first order, the range falls short by its
    square, times minus the covariance of range with the logarithm of that Gaussian's variance, less the mean of this.
    """
    return covariance_mm * min(reduced[0] * reduced[0] + reduced[1] * reduced[1], _MOST_REDUCED_RADIUS2)
