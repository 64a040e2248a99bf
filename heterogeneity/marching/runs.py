"""Parts of a voxel grid as runs along x, so that the voxels which a beam never reaches cost nothing."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from heterogeneity.grid import Grid
from heterogeneity.marching.fan import PROPERTIES, FanGrid
from heterogeneity.marching.simd import (
    LANE_NUMBERS,
    WIDTH,
    at_least,
    at_most,
    floor,
    inlined,
    kernel,
    leaf_kernel,
    load,
    splat,
    store,
    store_row,
)
from heterogeneity.phantom import Phantom

_SLIVER = 1e-5  # of a voxel: overlaps this thin are rounding
_PLANE_LOOKUP_MM = 0.25


class Runs(NamedTuple):
    """Each lies within one line of the grid. Voxels are counted in the C order of [z, y, x]."""

    first_voxels: np.ndarray
    lengths: np.ndarray
    first_slots: np.ndarray  # where arrays keep a run's values: by voxel, unless the runs are `packed`

    @classmethod
    def of_spans(cls, spans: np.ndarray, grid: Grid, within: Runs | None = None) -> Runs:
        """From spans[z, y, (first x, end x)], and only where they lie `within` some other runs."""
        first, end = spans.reshape(-1, 2).T
        if within is None:
            lines = np.arange(len(first))
        else:
            lines, own_first = np.divmod(within.first_voxels, grid.size[0])
            first, end = np.maximum(first[lines], own_first), np.minimum(end[lines], own_first + within.lengths)
        kept = np.flatnonzero(end > first)
        first_voxels = lines[kept] * grid.size[0] + first[kept]
        return cls(first_voxels, end[kept] - first[kept], first_voxels)

    @classmethod
    def of_mask(cls, mask: np.ndarray) -> Runs:
        """From a bool array [z, y, x]."""
        lines, x = np.nonzero(np.diff(mask.reshape(-1, mask.shape[2]), prepend=False, append=False))
        first_voxels = lines[::2] * mask.shape[2] + x[::2]
        return cls(first_voxels, x[1::2] - x[::2], first_voxels)

    def part(self, runs: range) -> Runs:
        return Runs(*(values[runs.start : runs.stop] for values in self))

    def packed(self) -> Runs:
        return self._replace(first_slots=np.cumsum(self.lengths) - self.lengths)


def map_to_beam(grid: Grid, fan: FanGrid) -> np.ndarray:
    """The affine map, as `mapped` takes it, from the grid's indices to beam coordinates."""
    return np.vstack([grid.steps_mm.T, np.array(grid.origin_mm) - fan.isocenter_mm]) @ fan.axes.T


def map_to_phantom(grid: Grid, phantom: Phantom) -> np.ndarray:
    """The affine map from the grid's indices to the phantom's, there with faces at whole numbers."""
    steps = np.linalg.solve(phantom.grid.steps_mm, grid.steps_mm).T
    return np.vstack([steps, phantom.grid.indices(np.array(grid.origin_mm)) + 0.5]).copy("C")


@inlined
def mapped(affine: np.ndarray, x: float, y: float, z: float) -> tuple[float, float, float]:
    return (
        x * affine[0, 0] + y * affine[1, 0] + z * affine[2, 0] + affine[3, 0],
        x * affine[0, 1] + y * affine[1, 1] + z * affine[2, 1] + affine[3, 1],
        x * affine[0, 2] + y * affine[1, 2] + z * affine[2, 2] + affine[3, 2],
    )


def no_spans(grid: Grid) -> np.ndarray:
    return np.tile((grid.size[0], 0), (*grid.shape[:2], 1))


def widen_spans(spans: np.ndarray, grid: Grid, *fans: FanGrid) -> np.ndarray:
    """Make spans[z, y, (first x, end x)] take in every voxel that reaches into one of the fans, and return them."""
    for fan in fans:
        _widen_spans(spans, _faces(grid, fan), int(grid.size[0]))
    return spans


def _faces(grid: Grid, fan: FanGrid) -> np.ndarray:
    """Six rows, such that a voxel may reach into the fan only if [x, y, z, 1] @ row ≥ 0 for each."""
    x, y, z = map_to_beam(grid, fan).T
    one = np.array([0, 0, 0, 1])
    faces = [z - fan.edges_mm[0] * one, fan.edges_mm[-1] * one - z]
    sides = (
        (x, fan.first_column, fan.columns, fan.divergence_per_mm[0]),
        (y, fan.first_row, fan.rows, fan.divergence_per_mm[1]),
    )
    for across, first, count, divergence_per_mm in sides:
        cell = fan.pitch_mm * (one + divergence_per_mm * z)
        faces += [across - first * cell, (first + count) * cell - across]
    inside = np.array(faces)
    inside[:, 3] += np.abs(inside[:, :3]).sum(axis=1) / 2
    return inside


@kernel
def _widen_spans(spans: np.ndarray, faces: np.ndarray, size_x: int) -> None:
    for z in range(spans.shape[0]):
        for y in range(spans.shape[1]):
            low, high = 0.0, size_x - 1.0
            for face in range(len(faces)):
                rate, value = faces[face, 0], faces[face, 1] * y + faces[face, 2] * z + faces[face, 3]
                if rate > 1e-9:
                    low = max(low, -value / rate)
                elif rate < -1e-9:
                    high = min(high, -value / rate)
                elif value < 0:
                    high = -1.0
            if low <= high:
                spans[z, y, 0], spans[z, y, 1] = min(spans[z, y, 0], math.ceil(low)), max(spans[z, y, 1], int(high) + 1)


def flagged_runs(runs: Runs, grid: Grid, fan: FanGrid, flags: np.ndarray) -> Runs:
    """The parts of some runs whose voxels' centres lie in the flagged cells of a fan, or nearest to them."""
    depths_mm = np.arange(fan.edges_mm[0], fan.edges_mm[-1], _PLANE_LOOKUP_MM)
    plane_starts = (np.searchsorted(fan.edges_mm, depths_mm, "right") - 1) * (fan.rows * fan.columns)
    sizes = int(grid.size[0]), int(grid.size[1])
    first_voxels, lengths = _flagged_runs(runs, sizes, map_to_beam(grid, fan), fan, plane_starts, flags.reshape(-1))
    return Runs(first_voxels, lengths, first_voxels)


@kernel
def _flagged_runs(
    runs: Runs, sizes: tuple[int, int], to_beam: np.ndarray, fan: FanGrid, plane_starts: np.ndarray, flags: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    room = 0
    for length in runs.lengths:
        room += (length + 1) // 2
    first_voxels, lengths, count = np.empty(room, np.int64), np.empty(room, np.int64), 0
    places = np.empty((2, sizes[0] + WIDTH), np.int32)
    for run in range(len(runs.lengths)):
        line, first_x = divmod(runs.first_voxels[run], sizes[0])
        x_mm, y_mm, z_mm = mapped(to_beam, first_x, line % sizes[1], line // sizes[1])
        for first in range(0, runs.lengths[run], WIDTH):
            step = load(LANE_NUMBERS, 0) + first
            z = step * to_beam[0, 2] + z_mm
            column = (step * to_beam[0, 0] + x_mm) / ((z * fan.divergence_per_mm[0] + 1) * fan.pitch_mm)
            row = (step * to_beam[0, 1] + y_mm) / ((z * fan.divergence_per_mm[1] + 1) * fan.pitch_mm)
            column = floor(at_most(at_least(column - fan.first_column, 0), fan.columns - 1))
            row = floor(at_most(at_least(row - fan.first_row, 0), fan.rows - 1))
            store(places, first, row * fan.columns + column)
            lookup = at_most(at_least((z - fan.edges_mm[0]) * (1 / _PLANE_LOOKUP_MM), 0), len(plane_starts) - 1)
            store(places, places.shape[1] + first, lookup)
        was_flagged = False
        for i in range(runs.lengths[run]):
            is_flagged = flags[np.uint64(plane_starts[np.uint32(places[1, i])] + places[0, i])]
            if is_flagged:
                if not was_flagged:
                    first_voxels[count], lengths[count] = runs.first_voxels[run] + i, 0
                    count += 1
                lengths[np.uint64(count - 1)] += 1
            was_flagged = is_flagged
    return first_voxels[:count], lengths[:count]


def voxel_means(phantom: Phantom, table: np.ndarray, grid: Grid, runs: Runs, means: np.ndarray) -> None:
    """Fill means[slot] with each voxel's volume mean of a `property_table`.

    They are exact on a grid whose axes are the phantom's; a tilted voxel is taken as an upright box.
    """
    affine = map_to_phantom(grid, phantom)
    widths = tuple(np.linalg.norm(affine[:3], axis=0).tolist())
    _voxel_means(phantom.medium_of_voxel, table, affine, widths, int(grid.size[0]), int(grid.size[1]), runs, means)


@leaf_kernel
def _voxel_means(
    voxels: np.ndarray,
    table: np.ndarray,
    affine: np.ndarray,
    widths: tuple[float, float, float],
    size_x: int,
    size_y: int,
    runs: Runs,
    means: np.ndarray,
) -> None:
    (nz, ny, nx), (wx, wy, wz) = voxels.shape, widths
    outside = load(table, (len(table) - 1) * WIDTH)
    for run in range(len(runs.lengths)):
        line, first_x = divmod(runs.first_voxels[run], size_x)
        for step in range(runs.lengths[run]):
            x0, y0, z0 = mapped(affine, first_x + step, line % size_y, line // size_y)
            x0, y0, z0 = x0 - wx / 2, y0 - wy / 2, z0 - wz / 2
            first, last = max(math.floor(x0 + _SLIVER), 0), min(math.ceil(x0 + wx - _SLIVER), nx) - 1
            first_part = np.float32(min(x0 + wx, first + 1) - max(x0, first))
            last_part = np.float32(min(x0 + wx, last + 1) - last if last > first else 0)
            summed, inside = splat(0), 0.0
            for k in range(max(math.floor(z0 + _SLIVER), 0), min(math.ceil(z0 + wz - _SLIVER), nz * (last >= first))):
                height = min(z0 + wz, k + 1) - max(z0, k)
                for j in range(max(math.floor(y0 + _SLIVER), 0), min(math.ceil(y0 + wy - _SLIVER), ny)):
                    media, area = voxels[np.uint64(k), np.uint64(j)], height * (min(y0 + wy, j + 1) - max(y0, j))
                    of_line = _row(table, media, first) * first_part + _row(table, media, last) * last_part
                    for i in range(first + 1, last):
                        of_line += _row(table, media, i)
                    summed, inside = summed + of_line * area, inside + area
            inside *= (float(first_part + last_part) + max(last - first - 1, 0)) / (wx * wy * wz)
            mean = summed * (1 / (wx * wy * wz)) + outside * max(1 - inside, 0)
            store_row(means, (runs.first_slots[run] + step) * PROPERTIES, mean)


@inlined
def _row(table: np.ndarray, media: np.ndarray, i: int) -> Any:
    return load(table, np.int64(media[np.uint64(i)]) * WIDTH)
