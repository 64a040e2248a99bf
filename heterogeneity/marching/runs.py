"""Parts of a voxel grid as runs along x, so that the voxels which a beam never reaches cost nothing."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from heterogeneity.arrays import empty
from heterogeneity.grid import Grid
from heterogeneity.marching.fan import PROPERTIES, FanGrid
from heterogeneity.marching.simd import (
    LANE_NUMBERS,
    WIDTH,
    add_scaled,
    clipped,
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
_BAND_LINES = 8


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

    def in_bands(self, grid: Grid) -> Runs:
        """The same, a few lines of every slice at a time. What one slice reads is then in the cache for the next."""
        order = np.argsort(
            (self.first_voxels // grid.size[0] % grid.size[1] // _BAND_LINES).astype(np.int16), kind="stable"
        )
        return Runs(*(values[order] for values in self))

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
    first_voxels, lengths, count = empty(room, np.int64), empty(room, np.int64), 0
    places = empty((2, sizes[0] + WIDTH), np.int32)
    for run in range(len(runs.lengths)):
        line, first_x = divmod(runs.first_voxels[run], sizes[0])
        x_mm, y_mm, z_mm = mapped(to_beam, first_x, line % sizes[1], line // sizes[1])
        for first in range(0, runs.lengths[run], WIDTH):
            step = load(LANE_NUMBERS, 0) + first
            z = step * to_beam[0, 2] + z_mm
            column = (step * to_beam[0, 0] + x_mm) / ((z * fan.divergence_per_mm[0] + 1) * fan.pitch_mm)
            row = (step * to_beam[0, 1] + y_mm) / ((z * fan.divergence_per_mm[1] + 1) * fan.pitch_mm)
            column = floor(clipped(column - fan.first_column, 0, fan.columns - 1))
            row = floor(clipped(row - fan.first_row, 0, fan.rows - 1))
            store(places, first, row * fan.columns + column)
            lookup = clipped((z - fan.edges_mm[0]) * (1 / _PLANE_LOOKUP_MM), 0, len(plane_starts) - 1)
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
    sizes, columns = (int(grid.size[0]), int(grid.size[1])), np.empty((phantom.grid.size[0], WIDTH), np.float32)
    is_along = bool(np.abs(affine[0, 1:]).max() * sizes[0] < _SLIVER)
    _voxel_means(phantom.medium_of_voxel, table, affine, widths, sizes, is_along, runs, columns, means)


@inlined
def _overlapped(low: float, high: float, count: int) -> tuple[int, int]:
    """The first of a phantom's voxels that an interval overlaps along one axis, and the one after the last."""
    return max(math.floor(low + _SLIVER), 0), min(math.ceil(high - _SLIVER), count)


@inlined
def _overlap(low: float, high: float, voxel: int) -> float:
    return min(high, voxel + 1.0) - max(low, float(voxel))


@leaf_kernel
def _voxel_means(
    voxels: np.ndarray,
    table: np.ndarray,
    affine: np.ndarray,
    widths: tuple[float, float, float],
    sizes: tuple[int, int],
    is_along: bool,
    runs: Runs,
    columns: np.ndarray,
    means: np.ndarray,
) -> None:
    """If a run `is_along` the phantom's lines, its voxels share the `columns`: the sums of those lines."""
    (nz, ny, nx), (wx, wy, wz) = voxels.shape, widths
    outside, per_volume = load(table, (len(table) - 1) * WIDTH), 1 / (wx * wy * wz)
    for run in range(len(runs.lengths)):
        line, first_x = divmod(runs.first_voxels[run], sizes[0])
        count = runs.lengths[run] if is_along else 1
        for start in range(0, runs.lengths[run], max(count, 1)):
            x, y, z = mapped(affine, first_x + start, line % sizes[1], line // sizes[1])
            last_x, area = x + (count - 1) * affine[0, 0], 0.0
            first, end = _overlapped(min(x, last_x) - wx / 2, max(x, last_x) + wx / 2, nx)
            for i in range(first, end):
                store(columns, i * WIDTH, splat(0))
            for k in range(*_overlapped(z - wz / 2, z + wz / 2, nz)):
                for j in range(*_overlapped(y - wy / 2, y + wy / 2, ny)):
                    media = voxels[np.uint64(k), np.uint64(j)]
                    own_area = _overlap(z - wz / 2, z + wz / 2, k) * _overlap(y - wy / 2, y + wy / 2, j)
                    for i in range(first, end):
                        add_scaled(columns, i * WIDTH, _row(table, media, i), own_area)
                    area += own_area
            for step in range(count):
                low, summed, length = x + step * affine[0, 0] - wx / 2, splat(0), 0.0
                own_first, own_end = _overlapped(low, low + wx, end)
                for i in range(max(own_first, first), own_end):
                    part = _overlap(low, low + wx, i)
                    summed, length = summed + load(columns, i * WIDTH) * part, length + part
                mean = summed * per_volume + outside * max(1 - area * length * per_volume, 0.0)
                store_row(means, (runs.first_slots[run] + start + step) * PROPERTIES, mean)


@inlined
def _row(table: np.ndarray, media: np.ndarray, i: int) -> Any:
    return load(table, np.int64(media[np.uint64(i)]) * WIDTH)
