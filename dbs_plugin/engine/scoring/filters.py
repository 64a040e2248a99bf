"""Filters across one plane of values[block, plane, row, column, channel].

Outside its `bounds` (first row, end row, first column, end column) the plane is zero.
"""

import numpy as np

from heterogeneity.marching.simd import WIDTH, leaf_kernel, load, splat, store

_NOTCH_REACH = 3  # cells


@leaf_kernel
def sharpen(values: np.ndarray, plane: int, bounds: np.ndarray, variance_cells2: float) -> None:
    """Take a variance out of a plane's inner cells along both axes, by one step of diffusion backwards."""
    blocks, planes, rows, columns, _ = values.shape
    first_row, first_column = max(bounds[0], 1), max(bounds[2], 1)
    height, width = min(bounds[1], rows - 1) - first_row, min(bounds[3], columns - 1) - first_column
    for block in range(blocks if height > 0 and width > 0 else 0):
        corner = ((block * planes + plane) * rows + first_row) * columns + first_column
        for lines, across, cells, along in ((height, columns, width, 1), (width, 1, height, columns)):
            for line in range(lines):
                at, inflow = (corner + line * across) * WIDTH, splat(0)
                for _ in range(cells - 1):
                    outflow = (load(values, at + along * WIDTH) - load(values, at)) * (variance_cells2 / 2)
                    store(values, at, load(values, at) + inflow - outflow)
                    at, inflow = at + along * WIDTH, outflow
                store(values, at, load(values, at) + inflow)


@leaf_kernel
def remove_checkerboard(values: np.ndarray, plane: int, bounds: np.ndarray) -> None:
    """Multiply the spectrum by 1 − sin⁶(k/2) along both axes, and widen the bounds.

    That takes out what alternates from cell to cell, and keeps all moments up to the fifth.
    """
    blocks, planes, rows, columns, _ = values.shape
    if bounds[1] <= bounds[0]:
        return
    bounds[0], bounds[1] = max(bounds[0] - _NOTCH_REACH, 0), min(bounds[1] + _NOTCH_REACH, rows)
    bounds[2], bounds[3] = max(bounds[2] - _NOTCH_REACH, 0), min(bounds[3] + _NOTCH_REACH, columns)
    height, width = bounds[1] - bounds[0], bounds[3] - bounds[2]
    for block in range(blocks):
        corner = ((block * planes + plane) * rows + bounds[0]) * columns + bounds[2]
        for lines, across, cells, along in ((height, columns, width, 1), (width, 1, height, columns)):
            for line in range(lines):
                first, step = (corner + line * across) * WIDTH, along * WIDTH
                a = b = c = d = e = f = splat(0)
                for ahead in range(cells + _NOTCH_REACH):
                    g = load(values, first + ahead * step) if ahead < cells else splat(0)
                    if ahead >= _NOTCH_REACH:
                        value = d * (44 / 64) + (c + e) * (15 / 64) - (b + f) * (6 / 64) + (a + g) * (1 / 64)
                        store(values, first + (ahead - _NOTCH_REACH) * step, value)
                    a, b, c, d, e, f = b, c, d, e, f, g
