"""Grids that diverge with a beam, and the phantom as it appears on them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from heterogeneity.arrays import empty
from heterogeneity.marching.simd import (
    WIDTH,
    any_below,
    at_most,
    floor,
    helper,
    kernel,
    load,
    splat,
    store,
    store_index,
    store_row,
)
from heterogeneity.phantom import Phantom

PROPERTIES = 4  # numbers that describe a cell
ROUNDING_MM = 1e-6  # faces of planes that are this close are the same
_CACHE_LINE_BYTES = 64
# x, y and z of the points in a unit cell; z is shifted by up to an eighth.
_POINTS = (
    np.array([[0.5, 3.5, 6.5, 1.5, 4.5, 7.5, 2.5, 5.5], [2.5, 6.5, 0.5, 4.5, 1.5, 5.5, 3.5, 7.5], range(8)], np.float32)
    / 8
)


class FanGrid(NamedTuple):
    """Square cells in the isocentre plane, projected from the sources onto planes across the beam.

    Beam coordinates have their origin at the isocentre and z along the direction of travel. A point's fan
    coordinates are x / (1 + z·divergence[0]) and likewise for y. Arrays are indexed [plane, row, column].
    """

    isocenter_mm: np.ndarray
    axes: np.ndarray  # rows: the beam's x, y and z in patient coordinates
    divergence_per_mm: np.ndarray  # reciprocal source distances
    pitch_mm: float
    first_column: int  # column i spans (first_column + i) × pitch to one pitch more
    first_row: int
    columns: int
    rows: int
    edges_mm: np.ndarray  # z of the planes' faces

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.edges_mm) - 1, self.rows, self.columns

    @property
    def middles_mm(self) -> np.ndarray:
        """z of the planes."""
        return (self.edges_mm[1:] + self.edges_mm[:-1]) / 2

    def centres_mm(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Fan x of the columns, fan y of the rows, and z of the planes."""
        return (
            (self.first_column + np.arange(self.columns) + 0.5) * self.pitch_mm,
            (self.first_row + np.arange(self.rows) + 0.5) * self.pitch_mm,
            self.middles_mm,
        )

    def cell_areas_mm2(self) -> np.ndarray:
        """By plane."""
        z_mm, (across_per_mm, along_per_mm) = self.middles_mm, self.divergence_per_mm.tolist()
        return self.pitch_mm**2 * (1 + z_mm * across_per_mm) * (1 + z_mm * along_per_mm)

    def corners_mm(self) -> np.ndarray:
        """The eight corners, in patient coordinates."""
        xs = np.array([self.first_column, self.first_column + self.columns]) * self.pitch_mm
        ys = np.array([self.first_row, self.first_row + self.rows]) * self.pitch_mm
        points = np.array([(x, y, z) for x in xs for y in ys for z in self.edges_mm[[0, -1]]])
        points[:, :2] *= 1 + np.outer(points[:, 2], self.divergence_per_mm)
        return points @ self.axes + self.isocenter_mm

    def covering(self, low_mm: np.ndarray, high_mm: np.ndarray, pitch_mm: float) -> FanGrid:
        """The same planes with cells of `pitch_mm` over a rectangle of fan coordinates."""
        first = np.floor(low_mm / pitch_mm).astype(int).tolist()
        last = np.floor(high_mm / pitch_mm).astype(int).tolist()
        return self._replace(
            pitch_mm=float(pitch_mm),
            first_column=first[0],
            first_row=first[1],
            columns=last[0] - first[0] + 1,
            rows=last[1] - first[1] + 1,
        )

    def refined(self, factor: int) -> FanGrid:
        """Every cell split into factor × factor."""
        counts = {name: getattr(self, name) * factor for name in ("first_column", "first_row", "columns", "rows")}
        return self._replace(pitch_mm=self.pitch_mm / factor, **counts)

    def window(self, low_mm: np.ndarray, high_mm: np.ndarray) -> FanGrid:
        """The part of this grid over a rectangle, at least four cells wide."""
        parts = []
        for axis, (first, count) in enumerate(((self.first_column, self.columns), (self.first_row, self.rows))):
            start = min(max(math.floor(low_mm[axis] / self.pitch_mm), first), first + count - 4)
            stop = min(max(math.floor(high_mm[axis] / self.pitch_mm) + 1, start + 4), first + count)
            parts.append((start, stop - start))
        (column, columns), (row, rows) = parts
        return self._replace(first_column=column, first_row=row, columns=columns, rows=rows)


class Matter(NamedTuple):
    """The properties of a fan's cells. They may reach beyond that fan, so that its parts can share them."""

    cells: np.ndarray  # [plane, row, column, property]
    refinement: int  # of these cells to each of the fan's, along either side
    first_column: int  # of the fan that they cover
    first_row: int

    def on(self, fan: FanGrid) -> np.ndarray:
        """A view of the cells under a fan."""
        row, column = fan.first_row - self.first_row, fan.first_column - self.first_column
        rows, columns = (
            slice(self.refinement * i, self.refinement * (i + n)) for i, n in ((row, fan.rows), (column, fan.columns))
        )
        return self.cells[:, rows, columns]


def aligned_zeros(*shape: int) -> np.ndarray:
    """A float32 array that starts on a cache line, so that no vector in it straddles two."""
    count, spare = math.prod(shape), _CACHE_LINE_BYTES // 4
    memory = np.zeros(count + spare, np.float32)
    start = -memory.ctypes.data % _CACHE_LINE_BYTES // 4
    return memory[start : start + count].reshape(shape)


def property_table(of_medium: np.ndarray, outside: np.ndarray) -> np.ndarray:
    """Four numbers for each of a phantom's media, and last for the air around it, as the kernels read them."""
    table = aligned_zeros(len(of_medium) + 1, WIDTH)
    table[:-1, :PROPERTIES], table[-1, :PROPERTIES] = of_medium, outside
    return table


def sample_planes(phantom: Phantom, fan: FanGrid, table: np.ndarray, planes: range, cells: np.ndarray) -> None:
    """Fill some planes of cells[plane, row, column] with the cells' means of a `property_table`.

    A mean is over eight points, no two of them level along any axis. That places a boundary to a sixteenth of a cell.
    Along the beam the points shift from cell to cell, so a flat surface has no bias in range.
    """
    to_index = fan.axes @ np.linalg.inv(phantom.grid.steps_mm).T
    origin = phantom.grid.indices(fan.isocenter_mm) + 0.5  # voxel faces at whole numbers
    _sample_planes(phantom.medium_of_voxel, table, origin, to_index, fan, _POINTS, planes.start, planes.stop, cells)


@kernel
def _sample_planes(
    voxels: np.ndarray,
    table: np.ndarray,
    origin: np.ndarray,
    to_index: np.ndarray,
    fan: FanGrid,
    points: np.ndarray,
    first_plane: int,
    end_plane: int,
    cells: np.ndarray,
) -> None:
    lines, found = empty((WIDTH, 2, 3, WIDTH), np.float32), empty((fan.columns, WIDTH), np.int32)
    margins, flat = empty((fan.columns, WIDTH), np.float32), voxels.reshape(-1)
    for plane in range(first_plane, end_plane):
        for row in range(fan.rows):
            _lines_of_points(origin, to_index, fan, points, plane, row, lines)
            _average(flat, voxels.shape, table, lines, found, margins, cells, (plane * fan.rows + row) * fan.columns)


@helper
def _lines_of_points(
    origin: np.ndarray, to_index: np.ndarray, fan: FanGrid, points: np.ndarray, plane: int, row: int, lines: np.ndarray
) -> None:
    """The points of every eighth cell of a row lie on lines.

    Fill lines[column % 8, (place at column 0, step per column), axis of the phantom, point], in voxels.
    """
    start_mm, thickness_mm = fan.edges_mm[plane], fan.edges_mm[plane + 1] - fan.edges_mm[plane]
    for column in range(WIDTH):
        shift = ((3 * (fan.first_column + column) + 2 * (fan.first_row + row) + 5 * plane) & 7) + 0.5
        z = (load(points, 2 * WIDTH) + shift / WIDTH**2) * thickness_mm + start_mm
        x_step = (z * fan.divergence_per_mm[0] + 1) * fan.pitch_mm
        x = (load(points, 0) + fan.first_column) * x_step
        y = (load(points, WIDTH) + (fan.first_row + row)) * fan.pitch_mm * (z * fan.divergence_per_mm[1] + 1)
        for axis in range(3):
            place = x * to_index[0, axis] + y * to_index[1, axis] + z * to_index[2, axis] + origin[axis]
            store(lines, (column * 6 + axis) * WIDTH, place)
            store(lines, (column * 6 + 3 + axis) * WIDTH, x_step * to_index[0, axis])


@helper
def _average(
    flat: np.ndarray,
    shape: tuple[int, int, int],
    table: np.ndarray,
    lines: np.ndarray,
    found: np.ndarray,
    margins: np.ndarray,
    cells: np.ndarray,
    first_cell: int,
) -> None:
    """Fill a row of cells. `found` takes each point's voxel, and `margins` a number that is negative outside them."""
    nz, ny, nx = shape
    for column in range(len(found)):
        at, steps = (column & 7) * 6 * WIDTH, splat(column)
        i = floor(load(lines, at) + load(lines, at + 3 * WIDTH) * steps)
        j = floor(load(lines, at + WIDTH) + load(lines, at + 4 * WIDTH) * steps)
        k = floor(load(lines, at + 2 * WIDTH) + load(lines, at + 5 * WIDTH) * steps)
        margin = at_most(at_most(at_most(i, nx - 1 - i), at_most(j, ny - 1 - j)), at_most(k, nz - 1 - k))
        store(margins, column * WIDTH, margin)
        store_index(found, column * WIDTH, k, ny * nx, j * nx + i)
    outside = load(table, (len(table) - 1) * WIDTH)
    for column in range(len(found)):
        summed, margin = splat(0), load(margins, column * WIDTH)
        if not any_below(margin, 0):
            for point in range(WIDTH):
                summed += load(table, np.int64(flat[np.uint32(found[column, point])]) * WIDTH)
        elif not any_below(-1 - margin, 0):
            summed = outside * WIDTH
        else:
            for point in range(WIDTH):
                is_inside = margins[column, point] >= 0
                summed += load(table, np.int64(flat[np.uint32(found[column, point])]) * WIDTH) if is_inside else outside
        store_row(cells, (first_cell + column) * PROPERTIES, summed * (1 / WIDTH))


class SampledFan(NamedTuple):
    """A fan, with the matter in its cells."""

    fan: FanGrid
    matter: Matter

    @property
    def cells(self) -> np.ndarray:
        return self.matter.on(self.fan)

    def window(self, low_mm: np.ndarray, high_mm: np.ndarray) -> SampledFan:
        return SampledFan(self.fan.window(low_mm, high_mm), self.matter)
