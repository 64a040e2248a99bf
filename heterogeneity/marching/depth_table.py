"""The tables that a ray reads by its water-equivalent depth."""

from typing import NamedTuple

import numpy as np

from heterogeneity.marching.fan import aligned_zeros
from heterogeneity.marching.simd import (
    WIDTH,
    leaf_kernel,
)


class DepthTable(NamedTuple):
    """One energy in water. Both arrays run in even steps from depth 0 to where nothing is left.

    A cell holds (stopping, slope, scattering, absorption), each per mm and relative to water. Its stopping power
    ratio is stopping + slope·g, and its straggling exceeds that of equivalent water by −slope.
    """

    step_mm: float  # of the rates
    range_mm: float
    rates: np.ndarray  # [row]: g, and per mm the scattering power, absorption and variance of range
    cumulative: np.ndarray  # this and the next as `cumulative_rows` makes them
    reaches: np.ndarray


def cumulative_rows(increments: np.ndarray, rows_per_interval: int) -> tuple[np.ndarray, np.ndarray]:
    """From increments[interval, channel], the sums [block, row, channel], and the rows between which each block rises.

    Rays read the nearest row. The sums rise to zero at the end, which keeps their precision where the dose is small.
    """
    intervals, channels = increments.shape
    table = aligned_zeros(-(-channels // WIDTH), intervals * rows_per_interval + 1, WIDTH)
    reaches = np.zeros((len(table), 2), np.int64)
    _fill_cumulative(np.ascontiguousarray(increments), rows_per_interval, table, reaches)
    return table, reaches


@leaf_kernel
def _fill_cumulative(increments: np.ndarray, rows_per_interval: int, table: np.ndarray, reaches: np.ndarray) -> None:
    for channel in range(increments.shape[1]):
        remaining, reach = 0.0, reaches[channel // WIDTH]
        for row in range(table.shape[1] - 2, -1, -1):
            remaining += increments[row // rows_per_interval, channel] / rows_per_interval
            table[channel // WIDTH, row, channel % WIDTH] = -remaining
            if increments[row // rows_per_interval, channel] != 0:
                reach[0], reach[1] = min(reach[0], row) if reach[1] else row, max(reach[1], row + 1)
