"""How far from a group of spots its dose is worth keeping."""

import math
from typing import NamedTuple

import numpy as np

from dbs_plugin.engine.scoring.channels import DOSE
from dbs_plugin.engine.scoring.tallies import FieldValues
from dbs_plugin.engine.scoring.voxel_moments import FAINT_SHARE
from heterogeneity.marching.fan import ROUNDING_MM, FanGrid
from heterogeneity.marching.resample import FanValues
from heterogeneity.marching.simd import leaf_kernel

# However little it adds up to, no more than this share of the peak is dropped. Some ten groups drop the same voxels.
_MOST_DROPPED_LEVEL = 2e-4
# Voxels are read between the cells. So where the halo is so many times the dropped level, its neighbours are kept too.
_SPILLING_LEVELS, _SPILL_CELLS = 5.0, 0.6
_LEVEL_SHIFT = 21  # a float's leading bits are a logarithmic scale. This leaves four levels to an octave.
_LEVELS = 2 ** (31 - _LEVEL_SHIFT)
_INFINITE_LEVEL = _LEVELS - 4


class Reach(NamedTuple):
    """Levels are those of the DOSE channel."""

    least: float  # the group's dose is dropped below this
    faint: float  # and below this, a voxel is read at its centre
    spot_peak: float  # the highest of any one spot
    flags: np.ndarray  # the wide cells in which the voxels that are kept have their centres


def reach_of(values: FieldValues, spot_blocks: int, dropped_share: float, voxel_radius_mm: float) -> Reach:
    """At most this share of the dose's integral over the volume is dropped. The last blocks are those by spot."""
    (narrow_fan, narrow, bounds), (fan, halo, _) = values.narrow, values.wide
    by_level = np.zeros(_LEVELS)
    _sum_by_level(halo[0], halo[0].view(np.int32), _cell_volumes_mm3(fan), by_level)
    whole, peak, spot_peak = _survey(narrow[0], narrow[-spot_blocks], bounds, _cell_volumes_mm3(narrow_fan))
    level = min(int(np.searchsorted(np.cumsum(by_level), dropped_share * whole)), _INFINITE_LEVEL)
    least = min(float(np.int32(level << _LEVEL_SHIFT).view(np.float32)), _MOST_DROPPED_LEVEL * peak)

    flags = np.zeros(fan.shape, bool)
    _flag(values.narrow, least, fan, voxel_radius_mm, flags)
    _flag(values.wide, _SPILLING_LEVELS * least, fan, _SPILL_CELLS * fan.pitch_mm, flags)
    for _ in range(math.ceil(voxel_radius_mm / np.diff(fan.edges_mm)[1:].min(initial=voxel_radius_mm))):
        flags[1:] |= flags[:-1]
        flags[:-1] |= flags[1:]
    _flag(values.wide, least, fan, 0.0, flags)
    return Reach(least, FAINT_SHARE * peak, spot_peak, flags)


def _cell_volumes_mm3(fan: FanGrid) -> np.ndarray:
    return np.diff(fan.edges_mm) * fan.cell_areas_mm2()


@leaf_kernel
def _sum_by_level(values: np.ndarray, bits: np.ndarray, volumes_mm3: np.ndarray, by_level: np.ndarray) -> None:
    for plane in range(values.shape[0]):
        for row in range(values.shape[1]):
            for column in range(values.shape[2]):
                if bits[plane, row, column, DOSE] > 0:
                    level = np.uint64(bits[plane, row, column, DOSE] >> _LEVEL_SHIFT)
                    by_level[level] += values[plane, row, column, DOSE] * volumes_mm3[plane]


@leaf_kernel
def _survey(
    values: np.ndarray, by_spot: np.ndarray, bounds: np.ndarray, volumes_mm3: np.ndarray
) -> tuple[float, float, float]:
    """The dose's integral over the volume, its highest value and that of one spot, from every other row and column."""
    whole, peak, spot_peak = 0.0, 0.0, 0.0
    for plane in range(values.shape[0]):
        for row in range(bounds[plane, 0] + plane % 2, bounds[plane, 1], 2):
            for column in range(bounds[plane, 2] + plane // 2 % 2, bounds[plane, 3], 2):
                dose = values[plane, row, column, DOSE]
                whole, peak = whole + 4 * dose * volumes_mm3[plane], max(peak, dose)
                for lane in range(by_spot.shape[3] if dose > spot_peak else 0):
                    spot_peak = max(spot_peak, by_spot[plane, row, column, lane])
    return whole, peak, spot_peak


@leaf_kernel
def _flag(fan_values: FanValues, least: float, fan: FanGrid, radius_mm: float, flags: np.ndarray) -> None:
    """Flag the cells of `fan` that lie within a distance, across the beam, of the centres of those above a level."""
    own, values, bounds = fan_values
    ratio, radius = own.pitch_mm / fan.pitch_mm, radius_mm / fan.pitch_mm
    holding = 0
    for plane in range(len(bounds)):
        while fan.edges_mm[holding + 1] < own.edges_mm[plane + 1] - ROUNDING_MM:
            holding += 1
        for row in range(bounds[plane, 0], bounds[plane, 1]):
            y, line, end = (own.first_row + row + 0.5) * ratio - fan.first_row, values[0, plane, row], 0
            for column in range(bounds[plane, 2], bounds[plane, 3]):
                if line[column, DOSE] > least:
                    x = (own.first_column + column + 0.5) * ratio - fan.first_column
                    first, end = max(int(x - radius), end), min(int(x + radius) + 1, fan.columns)
                    for i in range(first, end):
                        for j in range(max(int(y - radius), 0), min(int(y + radius) + 1, fan.rows)):
                            flags[holding, j, i] = True
