"""The matter that a field's protons typically cross, by which a layer's nodes are spread evenly where it matters.

It only chooses among quadratures that are all exact in the limit. Each ray scatters by the matter on its own path.
"""

import math
from typing import NamedTuple

import numpy as np

from dbs_plugin.engine.solution import Solution
from heterogeneity.marching.stride import TURN_FACTOR, UNTURNED_MM2

_STEPS = 96
_FACES = np.linspace(0, 1, _STEPS + 1)
_FAR_MM = 1e3


class Flight(NamedTuple):
    length_mm: float
    scattered_mm: float  # the σ of the rays at its end
    turn_rad: float  # of their scattering vectors


class TypicalPath(NamedTuple):
    """Both count from the fan's first face."""

    distance_mm: np.ndarray
    depth_mm: np.ndarray  # water-equivalent

    @classmethod
    def through(cls, edges_mm: np.ndarray, depths_mm: np.ndarray) -> "TypicalPath":
        """The median of depths_mm[plane, line], which are at the planes' far faces. Beyond them it goes on in water."""
        both = edges_mm - edges_mm[0], np.append(0, np.median(depths_mm, axis=1))
        return cls(*(np.append(values, values[-1] + _FAR_MM) for values in both))

    def flight(self, solution: Solution, first_mm: float, water_mm: float, angle_moment: float) -> Flight:
        """What the march does over `water_mm` to a ray that enters at the depth `first_mm`, with this moment."""
        distance_mm, depth_mm = self
        length_mm = float(np.interp(water_mm, depth_mm, distance_mm))
        dz_mm, faces_mm = length_mm / _STEPS, np.interp(_FACES * length_mm, distance_mm, depth_mm)
        middles_mm = first_mm + (faces_mm[1:] + faces_mm[:-1]) / 2
        gain = np.interp(middles_mm, solution.depth_mm, solution.rates[:, 1]) * (faces_mm[1:] - faces_mm[:-1])
        angle = angle_moment + np.cumsum(gain)
        cross = np.cumsum(angle - gain / 2) * dz_mm
        radius = np.cumsum(2 * cross - dz_mm * (angle - gain / 3)) * dz_mm
        turns = TURN_FACTOR * dz_mm * np.sqrt(np.maximum(angle * radius - cross**2, 0)) / (radius + UNTURNED_MM2)
        return Flight(length_mm, math.sqrt(radius[-1]), float(turns.sum()))
