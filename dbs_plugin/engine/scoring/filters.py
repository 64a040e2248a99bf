"""Filters across one plane of values[block, plane, row, column, channel].

Outside its `bounds` (first row, end row, first column, end column) the plane is zero.
"""

from typing import Any

import numpy as np

from heterogeneity.marching.simd import (
    WIDTH,
    add_scaled,
    helper,
    inlined,
    load,
    splat,
    store,
)


@helper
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


@helper
def remove_checkerboard(values: np.ndarray, plane: int, bounds: np.ndarray, spare: np.ndarray) -> None:
    """Multiply the spectrum of the inner cells by 1 − sin²(kx/2)·sin²(ky/2). `spare` has room for one plane.

    That takes out what alternates like a checkerboard. It keeps moments up to the third, and edges along an axis.
    """
    blocks, planes, rows, columns, _ = values.shape
    first_row, end_row, row_size = max(bounds[0], 1), min(bounds[1], rows - 1), columns * WIDTH
    left, right = max(bounds[2], 1) * WIDTH, min(bounds[3], columns - 1) * WIDTH
    for block in range(blocks):
        first = (block * planes + plane) * rows * row_size
        for row in range(first_row - 1, end_row + 1):
            for at in range(row * row_size + left, row * row_size + right, WIDTH):
                store(spare, at, _curvature(values, first + at, WIDTH))
        for row in range(first_row, end_row):
            for at in range(row * row_size + left, row * row_size + right, WIDTH):
                add_scaled(values, first + at, _curvature(spare, at, row_size), -1 / 16)


@inlined
def _curvature(values: np.ndarray, at: int, step: int) -> Any:
    return load(values, at - step) + load(values, at + step) - load(values, at) * 2
