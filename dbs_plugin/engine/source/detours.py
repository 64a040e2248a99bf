"""Protons far from the axis have a shallower Bragg peak: they have come a longer way, and tend to be the slower ones.

The depth tables hold the mean over all protons. Each node adds its own excess over that mean.
"""

import numpy as np

# The formulas are for small angles. Only protons with under a millimetre of range left come to this.
_MOST_DETOUR = 0.1
# Molière's tail takes over at twice the core's width. One collision makes it, which says little of the energy.
_MOST_REDUCED_RADIUS2 = 4.0


def add_detours(nodes: np.ndarray, slopes: np.ndarray, scattered: np.ndarray) -> None:
    """`slopes` are those at the entrance. `scattered` is the patient's displacement d over the flight L.

    A path exceeds its depth by the mean of half its slope's square. The likeliest way to d adds the slope
    (3d/2L)·(2s − s²) at the share s of the flight. In the shifters the slope grows evenly to their bend.
    """
    weights = nodes["weight"] / max(nodes["weight"].sum(), 1e-300)
    in_patient = np.minimum(np.sum(slopes**2 / 2 + slopes * scattered + 0.6 * scattered**2, axis=1), _MOST_DETOUR)
    in_shifters = np.minimum(np.sum(nodes["bend"][:, 0] ** 2, axis=1) / 6, _MOST_DETOUR)
    nodes["detour"] = in_patient - weights @ in_patient
    nodes["depth_mm"] *= 1 + in_shifters - weights @ in_shifters


def add_shortfalls(nodes: np.ndarray, reduced: np.ndarray, covariance_mm: float) -> None:
    """A slower proton scatters more. So one that is found far out has, on average, less range.

    `reduced` is a displacement over its Gaussian's width. By Bayes' rule, to first order, the range falls short by its
    square less 1, times minus the covariance of range with the logarithm of that Gaussian's variance.
    """
    radii2 = np.minimum(np.sum(reduced**2, axis=1), _MOST_REDUCED_RADIUS2)
    nodes["depth_mm"] += covariance_mm * (radii2 - nodes["weight"] @ radii2 / max(nodes["weight"].sum(), 1e-300))
