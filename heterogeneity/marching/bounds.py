"""The part of each plane that holds any values, so that the empty rest costs nothing.

Bounds are [plane, (first row, end row, first column, end column)], of values[block, plane, row, column, channel].
"""

from typing import Any

import numpy as np

from heterogeneity.marching.simd import WIDTH, any_below, at_most, inlined, leaf_kernel, load, splat, store

_OUTWARD = np.array([-1, 1, -1, 1])
_FAR = 2**20  # an empty plane begins this far on and ends this far back, so it stays empty when it grows


def whole(shape: tuple[int, int, int]) -> np.ndarray:
    """Of every cell."""
    planes, rows, columns = shape
    return np.tile((0, rows, 0, columns), (planes, 1))


def bounds_of(mask: np.ndarray) -> np.ndarray:
    """Of the cells that are set in mask[plane, row, column]."""
    sides: list[np.ndarray] = []
    for lines in (mask.max(axis=2), mask.max(axis=1)):
        sides += [lines.argmax(axis=1), lines.shape[1] - lines[:, ::-1].argmax(axis=1)]
    return np.where(lines.max(axis=1, keepdims=True), np.column_stack(sides), -_FAR * _OUTWARD)


def joined(bounds: np.ndarray) -> np.ndarray:
    """Those that hold all of bounds[plane, :]."""
    return (bounds * _OUTWARD).max(axis=1) * _OUTWARD


def grown(bounds: np.ndarray, planes: int, cells: int, shape: tuple[int, int, int]) -> np.ndarray:
    """By so many planes along the beam and cells across it, as far as the grid goes."""
    outward = (bounds * _OUTWARD)[_neighbours(len(bounds), planes)].max(axis=0)
    return np.minimum(outward + cells, (0, shape[1], 0, shape[2])) * _OUTWARD


def shrunk(bounds: np.ndarray, planes: int, cells: int, shape: tuple[int, int, int]) -> np.ndarray:
    """The same inwards, but not away from the grid's own sides."""
    outward = (bounds * _OUTWARD)[_neighbours(len(bounds), planes)].min(axis=0)
    return (outward - cells * (outward < (0, shape[1], 0, shape[2]))) * _OUTWARD


def _neighbours(count: int, planes: int) -> np.ndarray:
    """[step, plane]"""
    return np.minimum(np.maximum(np.add.outer(np.arange(-planes, planes + 1), np.arange(count)), 0), count - 1)


@inlined
def _is_zero(value: Any) -> bool:
    return not any_below(at_most(value, 0 - value), 0)


@inlined
def find_bounds(values: np.ndarray, blocks: int, plane: int, bounds: np.ndarray) -> None:
    """Set a plane's bounds from its first so many blocks. They take in one more cell all round, for filters."""
    _, planes, rows, columns, _ = values.shape
    low_row, end_row, low_column, end_column = _FAR, -_FAR, _FAR, -_FAR
    for block in range(blocks):
        for row in range(rows):
            at, left, right = ((block * planes + plane) * rows + row) * columns * WIDTH, 0, columns
            while left < right and _is_zero(load(values, at + left * WIDTH)):
                left += 1
            while left < right and _is_zero(load(values, at + (right - 1) * WIDTH)):
                right -= 1
            if left < right:
                low_row, end_row = min(low_row, row - 1), max(end_row, row + 2)
                low_column, end_column = min(low_column, left - 1), max(end_column, right + 1)
    bounds[plane, 0], bounds[plane, 1] = max(low_row, 0), min(end_row, rows)
    bounds[plane, 2], bounds[plane, 3] = max(low_column, 0), min(end_column, columns)


@leaf_kernel
def clear(values: np.ndarray, bounds: np.ndarray) -> None:
    """Set the values within bounds to zero."""
    blocks, planes, rows, columns, _ = values.shape
    for block in range(blocks):
        for plane in range(planes):
            for row in range(bounds[plane, 0], bounds[plane, 1]):
                first = ((block * planes + plane) * rows + row) * columns
                for cell in range(first + bounds[plane, 2], first + bounds[plane, 3]):
                    store(values, cell * WIDTH, splat(0))
