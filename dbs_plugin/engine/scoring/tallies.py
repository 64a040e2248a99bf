"""Merging the threads' tallies into moments of the fluence spectrum."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dbs_plugin.engine.scoring.channels import DOSE, DOSE_TREND
from dbs_plugin.engine.scoring.filters import remove_checkerboard, sharpen
from dbs_plugin.engine.workers import Workers
from heterogeneity.marching.deposits import DEPOSIT_BLUR_CELLS2
from heterogeneity.marching.fan import FanGrid, Matter, SampledFan
from heterogeneity.marching.legs import THICK_PER_LEG, Legs
from heterogeneity.marching.parabolas import thin_plane_weights
from heterogeneity.marching.resample import FanValues, PositiveWeights, three_weights
from heterogeneity.marching.simd import (
    WIDTH,
    add_scaled,
    any_below,
    at_most,
    helper,
    inlined,
    kernel,
    leaf_kernel,
    load,
    splat,
    store,
)

SPLINE_BLUR_CELLS2 = 1 / 4  # the variance added by reading the wide cells through a quadratic B-spline


@dataclass
class FieldEnergy:
    """In MeV. It means something only where the channels hold dose."""

    entering: float = 0.0
    deposited: float = 0.0
    neutral: float = 0.0
    escaped: float = 0.0
    unstopped: float = 0.0  # the part of `escaped` that the beam's own protons carry through


class FieldValues(NamedTuple):
    narrow: FanValues  # everything
    wide: FanValues  # the halo alone
    energy: FieldEnergy
    positive_weights: PositiveWeights


class Merged(NamedTuple):
    values: FanValues
    bounds: np.ndarray  # [plane, (first row, end row, first column, end column)] of the cells that are not zero
    inside_mev: float
    beside_mev: float  # in the outermost cells, where all that left the grid was counted


class Tally(NamedTuple):
    """Those of all threads on one grid, as [thread, block, plane, row, column, channel]."""

    in_planes: np.ndarray
    in_legs: np.ndarray  # in the thick planes of `legs`
    legs: Legs


class Finish(NamedTuple):
    """What is done to a tally once it is summed."""

    counts_energy: bool
    has_slope: bool  # the matter's second property is the slope of its stopping power ratio
    sharpens: bool  # it is rid of the blur of the deposit, and of that which the next finer grid will add
    has_checkerboard: bool  # which is filtered out


class _Thicker(NamedTuple):
    """Values on other planes, and how three of those make each plane of ours."""

    values: np.ndarray
    bounds: np.ndarray
    planes: np.ndarray  # [plane of ours, 3]
    weights: np.ndarray


def add_up(tallies: np.ndarray, workers: Workers) -> tuple[np.ndarray, np.ndarray]:
    """Sum tallies[thread] into the first. Return that, and its bounds."""
    bounds = np.empty((tallies.shape[2], 4), np.int64)
    if len(bounds):
        workers.over(len(bounds), lambda planes: _add_up(tallies, planes.start, planes.stop, bounds))
    return tallies[0], bounds


def merged(tally: Tally, sampled: SampledFan, finish: Finish, coarser: Merged | None, workers: Workers) -> Merged:
    """Sum the threads and the legs into the first thread's tally, per mm², and add a coarser grid.

    The energies are those of this tally alone.
    """
    fan, per_mm2, legs = sampled.fan, 1 / sampled.fan.cell_areas_mm2(), tally.legs
    own = Merged(FanValues(fan, tally.in_planes[0]), np.empty((len(per_mm2), 4), np.int64), 0.0, 0.0)
    leg_planes = np.arange(tally.in_legs.shape[2]).reshape(-1, THICK_PER_LEG).repeat(np.diff(legs.thin_starts), axis=0)
    of_legs = _Thicker(*add_up(tally.in_legs, workers), leg_planes, legs.weights)
    if coarser:
        added_fan, added = coarser.values.fan, _on_planes(coarser, fan)
    else:
        added_fan, added = fan, of_legs._replace(planes=leg_planes[:0])
    inputs = tally.in_planes, of_legs, own, sampled.matter, finish, per_mm2, added, added_fan
    energies_mev = workers.over(len(per_mm2), lambda planes: _merge(*inputs, planes.start, planes.stop))
    return Merged(own.values, own.bounds, *map(sum, zip(*energies_mev, strict=True)))


def _on_planes(coarser: Merged, fan: FanGrid) -> _Thicker:
    """Wider cells hold the peaks of elastic rays, which ask for a parabola. Secondaries alone take a straight line."""
    (own_fan, values), last = coarser.values, len(coarser.bounds) - 1
    if own_fan.pitch_mm > fan.pitch_mm:
        own, weights = thin_plane_weights(own_fan.edges_mm, fan.edges_mm)
    else:
        positions = np.interp(fan.centres_mm()[2], own_fan.centres_mm()[2], np.arange(last + 1))
        own = positions.astype(np.int64)
        weights = np.column_stack([np.zeros(len(own)), 1 + own - positions, positions - own])
    planes = np.minimum(np.maximum(own[:, None] + (-1, 0, 1), 0), last)
    return _Thicker(values, coarser.bounds, planes, weights.astype(np.float32))


@kernel
def _merge(
    tallies: np.ndarray,
    of_legs: _Thicker,
    own: Merged,
    matter: Matter,
    finish: Finish,
    per_mm2: np.ndarray,
    added: _Thicker,
    added_fan: FanGrid,
    first: int,
    end: int,
) -> tuple[float, float]:
    (fan, values), inside_mev, beside_mev = own.values, 0.0, 0.0
    lines = np.empty((added_fan.rows + 1, added_fan.columns, WIDTH), np.float32)
    spare = np.empty((fan.rows * finish.has_checkerboard, fan.columns, WIDTH), np.float32)
    starts, weights = np.empty(fan.columns, np.int64), np.empty((fan.columns, 3), np.float32)
    for plane in range(first, end):
        _add_up(tallies, plane, plane + 1, own.bounds)
        bounds = own.bounds[plane]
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
            _add_planes(added, values, plane, bounds)
        elif len(added.planes):
            _add_across_plane(added, added_fan, own.values, plane, lines, starts, weights)
            bounds[0], bounds[1], bounds[2], bounds[3] = 0, fan.rows, 0, fan.columns
    return inside_mev, beside_mev


@leaf_kernel
def _add_up(tallies: np.ndarray, first: int, end: int, bounds: np.ndarray) -> None:
    """Sum some planes into the first thread's tally, and find their bounds."""
    threads, blocks, planes, rows, columns, _ = tallies.shape
    for plane in range(first, end):
        low_row, end_row, low_column, end_column = rows, 0, columns, 0
        for block in range(blocks):
            for row in range(rows):
                at, left, right = ((block * planes + plane) * rows + row) * columns * WIDTH, 0, columns
                for thread in range(1, threads):
                    for own in range(at, at + columns * WIDTH, WIDTH):
                        add_scaled(tallies, own, load(tallies, thread * (tallies.size // threads) + own), 1)
                while left < right and _is_zero(load(tallies, at + left * WIDTH)):
                    left += 1
                while left < right and _is_zero(load(tallies, at + (right - 1) * WIDTH)):
                    right -= 1
                if left < right:  # sharpening will reach one cell further
                    low_row, end_row = min(low_row, row - 1), max(end_row, row + 2)
                    low_column, end_column = min(low_column, left - 1), max(end_column, right + 1)
        bounds[plane, 0], bounds[plane, 1] = max(low_row, 0), min(end_row, rows)
        bounds[plane, 2], bounds[plane, 3] = max(low_column, 0), min(end_column, columns)


@inlined
def _is_zero(value: Any) -> bool:
    return not any_below(at_most(value, 0 - value), 0)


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
    """Add planes with the same cells, and widen the bounds by theirs."""
    blocks, planes, rows, columns, _ = values.shape
    for which in range(3):
        own = thicker.bounds[thicker.planes[plane, which]]
        bounds[0], bounds[1] = min(bounds[0], own[0]), max(bounds[1], own[1])
        bounds[2], bounds[3] = min(bounds[2], own[2]), max(bounds[3], own[3])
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
    for column in range(columns):
        first, across = _spline(fan, fan.first_column, column, wide, wide.first_column, wide.columns)
        starts[column] = first * WIDTH
        weights[column, 0], weights[column, 1], weights[column, 2] = across
    left, right, line = starts[0], starts[columns - 1] + 3 * WIDTH, wide.rows * row_size
    for block in range(blocks):
        (plane_starts, onward), ready_rows = _on_plane(thicker, block, plane), 0
        for row in range(rows):
            first, along = _spline(fan, fan.first_row, row, wide, wide.first_row, wide.rows)
            for wide_row in range(max(first, ready_rows), first + 3):
                for at in range(wide_row * row_size + left, wide_row * row_size + right, WIDTH):
                    store(lines, at, _weighted(thicker.values, at, plane_starts, onward))
            ready_rows, row_starts = first + 3, (first * row_size, (first + 1) * row_size, (first + 2) * row_size)
            for at in range(left, right, WIDTH):
                store(lines, line + at, _weighted(lines, at, row_starts, along))
            to = ((block * planes + plane) * rows + row) * columns * WIDTH
            for column in range(columns):
                i = np.uint64(column)
                value = _weighted(
                    lines, line + starts[i], (0, WIDTH, 2 * WIDTH), (weights[i, 0], weights[i, 1], weights[i, 2])
                )
                add_scaled(own.values, to + column * WIDTH, value, 1)
