"""Deposits into a tally[block, plane, row, column, channel], as vector code across a block's eight channels.

A deposit is the rise of a table[block, row, channel] over a ray's step. It is shared between the four nearest cells.
Rays queue theirs eight at a time, in `indices` and `parts`.
"""

from typing import Any, NamedTuple

import numpy as np

from heterogeneity.arrays import empty
from heterogeneity.marching.simd import (
    WIDTH,
    add_scaled,
    array_helper,
    floor,
    helper,
    inlined,
    load,
    prefetch,
    splat,
    spread_load,
    store,
    total,
)

DEPOSIT_BLUR_CELLS2 = 1 / 6  # the variance that the sharing adds
QUEUE_GROUPS = 32
CHANNELS_SUM = -1  # in place of a channel, for `deposit`

_QUEUE = QUEUE_GROUPS * WIDTH
_CELL, _NEAR_ROW, _FAR_ROW, _POINT, _INDICES = (i * _QUEUE for i in range(5))
_SHARE_00, _SHARE_01, _SHARE_10, _SHARE_11, _NEAR_PART, _FAR_PART, _RISES = (i * _QUEUE for i in range(7))


class Split(NamedTuple):
    """Asks for some channels spot by spot as well, for up to eight spots. Each fills a block after the table's."""

    channels: np.ndarray
    shares: np.ndarray  # [point, spot]: of the protons that start at a point


@array_helper
def new_queue(blocks: int) -> tuple[np.ndarray, np.ndarray]:
    return empty(_INDICES, np.int32), empty(_RISES + blocks * _QUEUE * WIDTH, np.float32)


@inlined
def enqueue(indices: np.ndarray, parts: np.ndarray, at: int, columns: int, column: Any, row: Any, factor: Any) -> None:
    """Where eight deposits go, and what multiplies their rises."""
    left, below = floor(column), floor(row)
    store(indices, _CELL + at, (below * columns + left) * WIDTH)
    upper = factor * (row - below)
    lower, right = factor - upper, column - left
    store(parts, _SHARE_00 + at, lower - lower * right)
    store(parts, _SHARE_01 + at, lower * right)
    store(parts, _SHARE_10 + at, upper - upper * right)
    store(parts, _SHARE_11 + at, upper * right)


@inlined
def enqueue_rows(indices: np.ndarray, at: int, near: Any, far: Any) -> None:
    """The whole rows between which `deposit` takes the rise."""
    store(indices, _NEAR_ROW + at, near * WIDTH)
    store(indices, _FAR_ROW + at, far * WIDTH)


@inlined
def enqueue_positions(indices: np.ndarray, parts: np.ndarray, at: int, near: Any, far: Any) -> None:
    """The fractional rows between which `deposit_interpolated` takes the rise."""
    enqueue_rows(indices, at, floor(near), floor(far))
    store(parts, _NEAR_PART + at, near - floor(near))
    store(parts, _FAR_PART + at, far - floor(far))


@inlined
def enqueue_points(indices: np.ndarray, at: int, points: Any) -> None:
    """Their rows of `Split.shares`."""
    store(indices, _POINT + at, points * WIDTH)


@inlined
def _cells(indices: np.ndarray, parts: np.ndarray, i: int) -> Any:
    """The first of a deposit's four cells, and their shares."""
    lower = spread_load(parts, _SHARE_00 + i), spread_load(parts, _SHARE_01 + i)
    upper = spread_load(parts, _SHARE_10 + i), spread_load(parts, _SHARE_11 + i)
    return indices[np.uint64(_CELL + i)], lower, upper


@inlined
def _share_out(cells: Any, value: Any, tally: np.ndarray, first_cell: int) -> None:
    (cell, of_lower, of_upper), rows, columns = cells, tally.shape[2], tally.shape[3]
    lower = first_cell + cell
    upper = lower + columns * WIDTH
    # The ray comes to nearly these cells in the next plane, which is too far off for the processor to guess.
    prefetch(tally, lower + rows * columns * WIDTH)
    prefetch(tally, upper + rows * columns * WIDTH)
    add_scaled(tally, lower, value, of_lower[0])
    add_scaled(tally, lower + WIDTH, value, of_lower[1])
    add_scaled(tally, upper, value, of_upper[0])
    add_scaled(tally, upper + WIDTH, value, of_upper[1])


@inlined
def _rise(table: np.ndarray, first: int, near: int, far: int) -> Any:
    """That of one channel, in every lane."""
    return spread_load(table, first + far) - spread_load(table, first + near)


@helper
def deposit(
    indices: np.ndarray,
    parts: np.ndarray,
    count: int,
    table: np.ndarray,
    reaches: np.ndarray,
    split: Split,
    tally: np.ndarray,
    plane: int,
) -> None:
    """Add the queued deposits to a plane of the tally. A block of the table rises only between reaches[block]."""
    _, planes, rows, columns, _ = tally.shape
    size, nearest, farthest = rows * columns * WIDTH, np.int32(table.shape[1] * WIDTH), np.int32(0)
    if len(table) == 1 and len(split.channels) == 2:  # the usual spot doses, which are an eighth quicker in one loop
        first, second = split.channels[0], split.channels[1]
        for i in range(count):
            near, far, cells = indices[_NEAR_ROW + i], indices[_FAR_ROW + i], _cells(indices, parts, i)
            of_spots = load(split.shares, indices[_POINT + i])
            _share_out(cells, load(table, far) - load(table, near), tally, plane * size)
            _share_out(cells, _rise(table, first, near, far) * of_spots, tally, (planes + plane) * size)
            _share_out(cells, _rise(table, second, near, far) * of_spots, tally, (2 * planes + plane) * size)
        return
    for i in range(count if len(table) > 1 else 0):
        nearest, farthest = (
            min(nearest, indices[np.uint64(_NEAR_ROW + i)]),
            max(farthest, indices[np.uint64(_FAR_ROW + i)]),
        )
    for block in range(len(table)):
        first_row, first_cell = block * table.shape[1] * WIDTH, (block * planes + plane) * size
        start, end = reaches[block, 0] * WIDTH, reaches[block, 1] * WIDTH
        for i in range(count if len(table) == 1 or (nearest < end and farthest > start) else 0):
            near, far = indices[_NEAR_ROW + i], indices[_FAR_ROW + i]
            if len(table) == 1 or (near < end) & (far > start):
                _share_out(
                    _cells(indices, parts, i),
                    load(table, first_row + far) - load(table, first_row + near),
                    tally,
                    first_cell,
                )
    for which in range(len(split.channels)):
        channel = split.channels[which]
        block, lane = divmod(channel, WIDTH)
        first_row, first_cell = block * table.shape[1] * WIDTH + lane, ((len(table) + which) * planes + plane) * size
        for i in range(count):
            near, far = indices[_NEAR_ROW + i], indices[_FAR_ROW + i]
            if channel == CHANNELS_SUM:
                rise = splat(0)
                for start in range(0, table.size, table.shape[1] * WIDTH):
                    rise += load(table, start + far) - load(table, start + near)
                rise = splat(total(rise))
            else:
                rise = _rise(table, first_row, near, far)
            _share_out(_cells(indices, parts, i), rise * load(split.shares, indices[_POINT + i]), tally, first_cell)


@helper
def deposit_interpolated(
    indices: np.ndarray, parts: np.ndarray, count: int, table: np.ndarray, split: Split, tally: np.ndarray, plane: int
) -> None:
    """`deposit` for a coarse table, which has a spare row at its end. They are apart to keep that one quick."""
    _, planes, rows, columns, _ = tally.shape
    size = rows * columns * WIDTH
    for block in range(len(table)):
        first_row, first_cell = block * table.shape[1] * WIDTH, (block * planes + plane) * size
        for i in range(count):
            near, far = first_row + indices[_NEAR_ROW + i], first_row + indices[_FAR_ROW + i]
            value = load(table, far) - load(table, near)
            value += (load(table, far + WIDTH) - load(table, far)) * parts[_FAR_PART + i]
            value -= (load(table, near + WIDTH) - load(table, near)) * parts[_NEAR_PART + i]
            if len(split.channels):
                store(parts, _RISES + (block * count + i) * WIDTH, value)
            _share_out(_cells(indices, parts, i), value, tally, first_cell)
    for which in range(len(split.channels)):
        block, lane = divmod(split.channels[which], WIDTH)
        first_cell = ((len(table) + which) * planes + plane) * size
        for i in range(count):
            rise = spread_load(parts, _RISES + (block * count + i) * WIDTH + lane)
            _share_out(_cells(indices, parts, i), rise * load(split.shares, indices[_POINT + i]), tally, first_cell)
