"""Merging the threads' tallies into moments of the fluence spectrum."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dbs_plugin.engine.scoring.channels import DOSE, DOSE_TREND
from dbs_plugin.engine.scoring.filters import remove_checkerboard, sharpen
from dbs_plugin.engine.workers import Workers
from heterogeneity.arrays import empty
from heterogeneity.marching.bounds import bounds_of, find_bounds, joined, whole
from heterogeneity.marching.deposits import DEPOSIT_BLUR_CELLS2
from heterogeneity.marching.fan import FanGrid, Matter, SampledFan
from heterogeneity.marching.legs import NO_LEGS, THICK_PER_LEG, Legs
from heterogeneity.marching.parabolas import thin_plane_weights
from heterogeneity.marching.resample import FanValues, PositiveWeights, read_bounds, three_weights
from heterogeneity.marching.simd import (
    WIDTH,
    add_scaled,
    helper,
    inlined,
    kernel,
    leaf_kernel,
    load,
    prefetch,
    splat,
    store,
)

SPLINE_BLUR_CELLS2 = 1 / 4  # the variance added by reading the wide cells through a quadratic B-spline
_BRIGHT_HALO_SHARE = 0.05  # of its own peak, which is about 0.3% of the spots'


@dataclass
class FieldEnergy:
    """In MeV. It means something only where the channels hold dose."""

    entering: float = 0.0
    deposited: float = 0.0
    neutral: float = 0.0
    escaped: float = 0.0
    unstopped: float = 0.0  # the part of `escaped` that the beam's own protons carry through


class FieldValues(NamedTuple):
    narrow: FanValues  # everything, within its bounds
    wide: FanValues  # the halo alone
    energy: FieldEnergy
    positive_weights: PositiveWeights
    written: Sequence[tuple[np.ndarray, np.ndarray]]  # the tallies, each with the bounds of what it now holds


class Merged(NamedTuple):
    values: FanValues
    inside_mev: float
    beside_mev: float  # in the outermost cells, where all that left the grid was counted


class Summed(NamedTuple):
    """The threads' tallies together."""

    values: np.ndarray  # [block, plane, row, column, channel]
    bounds: np.ndarray  # of the cells that are not zero


class Tally(NamedTuple):
    """That of one grid."""

    in_planes: Summed
    in_legs: Summed  # in the thick planes of `legs`
    legs: Legs


class Finish(NamedTuple):
    """What is done to a tally once it is summed."""

    counts_energy: bool
    has_slope: bool  # the matter's second property is the slope of its stopping power ratio
    sharpens: bool  # it is rid of the blur of the deposit, and of that which the next finer grid will add
    has_checkerboard: bool  # which is filtered out
    voxel_radius_mm: float  # if finite, wider cells are added only as far as such voxels need to read the tally


class _Thicker(NamedTuple):
    """Values on other planes, and how three of those make each plane of ours."""

    values: np.ndarray
    planes: np.ndarray  # [plane of ours, 3]
    weights: np.ndarray


_NOTHING = _Thicker(np.zeros((0, 0, 0, 0, WIDTH), np.float32), np.zeros((0, 3), np.int64), NO_LEGS.weights)


def added_up(tallies: Sequence[tuple[np.ndarray, int]], workers: Workers) -> list[Summed]:
    """Sum each tallies[thread] into its first. It comes with its number of blocks, less those that are by spot."""
    summed = [Summed(tally[0], np.empty((tally.shape[2], 4), np.int64)) for tally, _ in tallies]
    firsts = np.cumsum([0, *(len(one.bounds) for one in summed)]).tolist()

    def add_up(planes: range) -> None:
        for (tally, blocks), (_, bounds), first in zip(tallies, summed, firsts, strict=False):
            if own := range(len(bounds))[max(planes.start - first, 0) : max(planes.stop - first, 0)]:
                _add_up(tally, blocks, own.start, own.stop, bounds)

    workers.over(firsts[-1], add_up)
    return summed


def merged(tally: Tally, sampled: SampledFan, finish: Finish, coarser: Merged | None, workers: Workers) -> Merged:
    """Add the legs to the planes, take that per mm², and add a coarser grid.

    The energies are those of this tally alone.
    """
    (values, own), (in_legs, leg_bounds), legs = tally
    fan, per_mm2 = sampled.fan, 1 / sampled.fan.cell_areas_mm2()
    leg_planes = np.arange(len(leg_bounds)).reshape(-1, THICK_PER_LEG).repeat(np.diff(legs.thin_starts), axis=0)
    of_legs, own = _Thicker(in_legs, leg_planes, legs.weights), _with(own, leg_bounds[leg_planes])
    added_fan, added, filled = fan, _NOTHING, own
    if coarser:
        added_fan, added = coarser.values.fan, _on_planes(coarser, fan)
        if added_fan.pitch_mm == fan.pitch_mm:
            filled = _with(own, coarser.values.bounds[added.planes])
        elif math.isfinite(finish.voxel_radius_mm):
            bright = _bright_bounds(coarser.values, fan)[added.planes[:, 1:2]]
            filled = read_bounds(_with(own, bright), fan, finish.voxel_radius_mm)
        else:
            filled = whole(fan.shape)
    result = FanValues(fan, values, filled)
    inputs = result, own, of_legs, sampled.matter, finish, per_mm2, added, added_fan
    energies_mev = workers.over(len(per_mm2), lambda planes: _merge(*inputs, planes.start, planes.stop))
    return Merged(result, *map(sum, zip(*energies_mev, strict=True)))


def _bright_bounds(halo: FanValues, fan: FanGrid) -> np.ndarray:
    """By plane of the halo, the cells of a finer fan where it is too bright to be read at a voxel's centre."""
    wide, dose = halo.fan, np.ascontiguousarray(halo.values[0, ..., DOSE])
    bounds = bounds_of(dose > _BRIGHT_HALO_SHARE * dose.max()) + np.repeat((wide.first_row, wide.first_column), 2)
    return bounds * round(wide.pitch_mm / fan.pitch_mm) - np.repeat((fan.first_row, fan.first_column), 2)


def _with(bounds: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Joined to others[plane, :] in as many planes as those have."""
    return np.vstack([joined(np.hstack([bounds[: len(others), None], others])), bounds[len(others) :]])


def _on_planes(coarser: Merged, fan: FanGrid) -> _Thicker:
    """Wider cells hold the peaks of elastic rays, which ask for a parabola. Secondaries alone take a straight line."""
    own_fan, values, _ = coarser.values
    last = values.shape[1] - 1
    if own_fan.pitch_mm > fan.pitch_mm:
        own, weights = thin_plane_weights(own_fan.edges_mm, fan.edges_mm)
    else:
        positions = np.interp(fan.middles_mm, own_fan.middles_mm, np.arange(last + 1))
        own = positions.astype(np.int64)
        weights = np.column_stack([np.zeros(len(own)), 1 + own - positions, positions - own])
    planes = np.minimum(np.maximum(own[:, None] + (-1, 0, 1), 0), last)
    return _Thicker(values, planes, weights.astype(np.float32))


@kernel
def _merge(
    result: FanValues,
    own_bounds: np.ndarray,
    of_legs: _Thicker,
    matter: Matter,
    finish: Finish,
    per_mm2: np.ndarray,
    added: _Thicker,
    added_fan: FanGrid,
    first: int,
    end: int,
) -> tuple[float, float]:
    (fan, values, filled), inside_mev, beside_mev = result, 0.0, 0.0
    lines = empty((added_fan.rows + 1, added_fan.columns, WIDTH), np.float32)
    spare = empty((fan.rows * finish.has_checkerboard, fan.columns, WIDTH), np.float32)
    starts, weights = empty(fan.columns, np.int64), empty((fan.columns, 3), np.float32)
    for plane in range(first, end):
        bounds = own_bounds[plane]
        if plane < len(of_legs.planes):
            _add_planes(of_legs, values, plane, bounds)
        if finish.counts_energy:
            inside, beside = _energy_mev_mm(values, fan, plane, bounds, matter, finish.has_slope)
            thickness_mm = fan.edges_mm[plane + 1] - fan.edges_mm[plane]
            inside_mev, beside_mev = inside_mev + inside * thickness_mm, beside_mev + beside * thickness_mm
        _scale(values, plane, bounds, per_mm2[plane])
        if finish.sharpens:
            sharpen(values, plane, bounds, DEPOSIT_BLUR_CELLS2 + SPLINE_BLUR_CELLS2)
        if finish.has_checkerboard:
            remove_checkerboard(values, plane, bounds, spare)
        if len(added.planes) and added_fan.pitch_mm == fan.pitch_mm:
            _add_planes(added, values, plane, filled[plane])
        elif len(added.planes) and filled[plane, 0] < filled[plane, 1] and filled[plane, 2] < filled[plane, 3]:
            _add_across_plane(added, added_fan, result, plane, lines, starts, weights)
    return inside_mev, beside_mev


@leaf_kernel
def _add_up(tallies: np.ndarray, telling_blocks: int, first: int, end: int, bounds: np.ndarray) -> None:
    """Sum some planes into the first thread's tally, and find their bounds."""
    threads, blocks, planes, rows, columns, _ = tallies.shape
    size = rows * columns * WIDTH
    for plane in range(first, end):
        for block in range(blocks):
            for thread in range(1, threads):
                for at in range((block * planes + plane) * size, (block * planes + plane + 1) * size, WIDTH):
                    add_scaled(tallies, at, load(tallies, thread * blocks * planes * size + at), 1)
        find_bounds(tallies[0], telling_blocks, plane, bounds)


@helper
def _energy_mev_mm(
    values: np.ndarray, fan: FanGrid, plane: int, bounds: np.ndarray, matter: Matter, has_slope: bool
) -> tuple[float, float]:
    """What a plane's inner cells take per mm of its thickness, and what its outermost ones take."""
    cells, finer = matter.cells, matter.refinement
    inside_mev_mm = beside_mev_mm = 0.0
    for row in range(bounds[0], bounds[1]):
        # For speed, take the matter of one of the finer cells, another in each plane.
        media = cells[plane, (fan.first_row - matter.first_row + row) * finer + plane % finer]
        first, line = (fan.first_column - matter.first_column) * finer + plane // finer % finer, values[0, plane, row]
        for column in range(bounds[2], bounds[3]):
            own, i = np.uint64(column), np.uint64(first + column * finer)
            energy_mev_mm = media[i, 0] * line[own, DOSE] + media[i, 1] * has_slope * line[own, DOSE_TREND]
            is_inside = 0 < row < fan.rows - 1 and 0 < column < fan.columns - 1
            inside_mev_mm += energy_mev_mm * is_inside
            beside_mev_mm += energy_mev_mm * (not is_inside)
    return inside_mev_mm, beside_mev_mm


@helper
def _scale(values: np.ndarray, plane: int, bounds: np.ndarray, per_mm2: float) -> None:
    """Take a plane per mm², and empty its outermost cells."""
    blocks, planes, rows, columns, _ = values.shape
    for block in range(blocks):
        for row in range(bounds[0], bounds[1]):
            first, factor = ((block * planes + plane) * rows + row) * columns, splat(per_mm2 * (0 < row < rows - 1))
            for cell in range(first + bounds[2], first + bounds[3]):
                store(values, cell * WIDTH, load(values, cell * WIDTH) * factor)
            store(values, first * WIDTH, splat(0))
            store(values, (first + columns - 1) * WIDTH, splat(0))


@inlined
def _on_plane(thicker: _Thicker, block: int, plane: int) -> tuple[Any, Any]:
    """Where the three planes that make one of ours begin, and their weights."""
    _, planes, rows, columns, _ = thicker.values.shape
    own, weights, first, size = thicker.planes[plane], thicker.weights[plane], block * planes, rows * columns * WIDTH
    starts = (first + own[0]) * size, (first + own[1]) * size, (first + own[2]) * size
    return starts, (weights[0], weights[1], weights[2])


@inlined
def _weighted(values: np.ndarray, at: int, starts: Any, weights: Any) -> Any:
    first = load(values, starts[0] + at) * weights[0] + load(values, starts[1] + at) * weights[1]
    return first + load(values, starts[2] + at) * weights[2]


@helper
def _add_planes(thicker: _Thicker, values: np.ndarray, plane: int, bounds: np.ndarray) -> None:
    """Add planes with the same cells."""
    blocks, planes, rows, columns, _ = values.shape
    for block in range(blocks):
        (starts, weights), target = _on_plane(thicker, block, plane), (block * planes + plane) * rows * columns * WIDTH
        for row in range(bounds[0], bounds[1]):
            for at in range((row * columns + bounds[2]) * WIDTH, (row * columns + bounds[3]) * WIDTH, WIDTH):
                add_scaled(values, target + at, _weighted(thicker.values, at, starts, weights), 1)


@inlined
def _spline(fan: FanGrid, first: int, index: int, wide: FanGrid, wide_first: int, count: int) -> tuple[int, Any]:
    """The first of the three wide cells around one of ours, along one axis, and their weights."""
    position = (first + index + 0.5) * (fan.pitch_mm / wide.pitch_mm) - wide_first - 0.5
    position = min(max(position, 0.5), count - 1.501)
    nearest = int(position + 0.5)
    return nearest - 1, three_weights(position - nearest, SPLINE_BLUR_CELLS2)


@helper
def _add_across_plane(
    thicker: _Thicker,
    wide: FanGrid,
    own: FanValues,
    plane: int,
    lines: np.ndarray,
    starts: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Add wider cells, read through a quadratic B-spline. `lines` takes their plane, and last one row of ours."""
    (blocks, planes, rows, columns, _), fan, row_size = own.values.shape, own.fan, wide.columns * WIDTH
    first_row, end_row = own.bounds[plane, 0], own.bounds[plane, 1]
    first_column, end_column = own.bounds[plane, 2], own.bounds[plane, 3]
    for column in range(first_column, end_column):
        first, across = _spline(fan, fan.first_column, column, wide, wide.first_column, wide.columns)
        starts[column] = first * WIDTH
        weights[column, 0], weights[column, 1], weights[column, 2] = across
    left, right, line = starts[first_column], starts[end_column - 1] + 3 * WIDTH, wide.rows * row_size
    for block in range(blocks):
        (plane_starts, onward), ready_rows = _on_plane(thicker, block, plane), 0
        for row in range(first_row, end_row):
            first, along = _spline(fan, fan.first_row, row, wide, wide.first_row, wide.rows)
            for wide_row in range(max(first, ready_rows), first + 3):
                for at in range(wide_row * row_size + left, wide_row * row_size + right, WIDTH):
                    store(lines, at, _weighted(thicker.values, at, plane_starts, onward))
            ready_rows, row_starts = first + 3, (first * row_size, (first + 1) * row_size, (first + 2) * row_size)
            for at in range(left, right, WIDTH):
                store(lines, line + at, _weighted(lines, at, row_starts, along))
            to = ((block * planes + plane) * rows + row) * columns * WIDTH
            for column in range(first_column, end_column):
                i = np.uint64(column)
                value = _weighted(
                    lines, line + starts[i], (0, WIDTH, 2 * WIDTH), (weights[i, 0], weights[i, 1], weights[i, 2])
                )
                prefetch(own.values, to + (column + rows * columns) * WIDTH)  # for the next plane
                add_scaled(own.values, to + column * WIDTH, value, 1)
