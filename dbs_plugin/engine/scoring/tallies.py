"""Merging the threads' tallies into moments of the fluence spectrum."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dbs_plugin.engine.scoring.channels import DOSE, DOSE_TREND
from dbs_plugin.engine.workers import Workers
from heterogeneity.marching.deposits import DEPOSIT_BLUR_CELLS2
from heterogeneity.marching.fan import FanGrid, Matter, SampledFan
from heterogeneity.marching.legs import THICK_PER_LEG, Legs
from heterogeneity.marching.resample import CoarsePlanes, FanValues, three_weights
from heterogeneity.marching.simd import (
    WIDTH,
    add_scaled,
    any_below,
    at_most,
    inlined,
    kernel,
    leaf_kernel,
    load,
    splat,
    store,
)

SPLINE_BLUR_CELLS2 = 1 / 4  # the variance added by reading the wide cells through a quadratic B-spline
_NEGLIGIBLE_WEIGHT = 1e-7  # rounding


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
    coarse_planes: CoarsePlanes


class Merged(NamedTuple):
    values: FanValues
    bounds: np.ndarray  # [plane, (first row, end row, first column, end column)] of the cells that are not zero
    inside_mev: float
    beside_mev: float  # in the outermost cells, where all that left the grid was counted


class OfLegs(NamedTuple):
    """What the rays left in the thick planes."""

    legs: Legs
    values: np.ndarray  # summed over the threads
    bounds: np.ndarray


def add_up(tallies: np.ndarray, workers: Workers) -> tuple[np.ndarray, np.ndarray]:
    """Sum tallies[thread] into the first. Return that, and its bounds."""
    bounds = np.empty((tallies.shape[2], 4), np.int64)
    workers.over(len(bounds), lambda planes: _add_up(tallies, planes.start, planes.stop, bounds))
    return tallies[0], bounds


def merged(
    tallies: np.ndarray,
    of_legs: OfLegs,
    sampled: SampledFan,
    has_slope: bool,
    sharpens: bool,
    coarser: Merged | None,
    workers: Workers,
) -> Merged:
    """Sum tallies[thread] and the legs into the first, per mm², and add a grid with wider cells or thicker planes.

    The energies are those of the tallies alone. The matter's second property is the slope of its stopping power ratio
    if `has_slope`. If it `sharpens`, the sum is rid of the blur of the deposit, and of that which the next finer grid
    will add.
    """
    fan, per_mm2 = sampled.fan, 1 / sampled.fan.cell_areas_mm2()
    own = Merged(FanValues(fan, tallies[0]), np.empty((len(per_mm2), 4), np.int64), 0.0, 0.0)
    added = coarser or own._replace(values=FanValues(fan, tallies[0, :0]))
    centres_mm = added.values.fan.centres_mm()[2]
    positions = np.interp(fan.centres_mm()[2], centres_mm, np.arange(len(centres_mm)))
    inputs = tallies, of_legs, own, sampled.matter, float(has_slope), sharpens, per_mm2, added, positions
    energies_mev = workers.over(len(per_mm2), lambda planes: _merge(*inputs, planes.start, planes.stop))
    return Merged(own.values, own.bounds, *map(sum, zip(*energies_mev, strict=True)))


@kernel
def _merge(
    tallies: np.ndarray,
    of_legs: OfLegs,
    own: Merged,
    matter: Matter,
    slope_factor: float,
    sharpens: bool,
    per_mm2: np.ndarray,
    coarser: Merged,
    positions: np.ndarray,
    first: int,
    end: int,
) -> tuple[float, float]:
    (fan, values), inside_mev, beside_mev = own.values, 0.0, 0.0
    line = np.empty((coarser.values.fan.columns, WIDTH), np.float32)
    starts, weights = np.empty(fan.columns, np.int64), np.empty((fan.columns, 3), np.float32)
    for plane in range(first, end):
        _add_up(tallies, plane, plane + 1, own.bounds)
        bounds = own.bounds[plane]
        if plane < len(of_legs.legs.weights):
            leg = 0
            while of_legs.legs.thin_starts[leg + 1] <= plane:
                leg += 1
            for own_plane in range(THICK_PER_LEG):
                thick, weight = leg * THICK_PER_LEG + own_plane, of_legs.legs.weights[plane, own_plane]
                _add_plane(of_legs.values, thick, of_legs.bounds[thick], weight, values, plane, bounds)
        inside, beside = _scale(values, fan, plane, bounds, per_mm2[plane], matter, slope_factor)
        thickness_mm = fan.edges_mm[plane + 1] - fan.edges_mm[plane]
        inside_mev, beside_mev = inside_mev + inside * thickness_mm, beside_mev + beside * thickness_mm
        if sharpens:
            _sharpen(values, plane, bounds, DEPOSIT_BLUR_CELLS2 + SPLINE_BLUR_CELLS2)
        if len(coarser.values.values) and coarser.values.fan.pitch_mm == fan.pitch_mm:
            below = int(positions[plane])
            for thick in range(below, min(below + 2, len(coarser.bounds))):
                weight = np.float32(1 - abs(positions[plane] - thick))
                _add_plane(coarser.values.values, thick, coarser.bounds[thick], weight, values, plane, bounds)
        elif len(coarser.values.values):
            _add_across_plane(coarser.values, own.values, plane, line, starts, weights)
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


@leaf_kernel
def _scale(
    values: np.ndarray,
    fan: FanGrid,
    plane: int,
    bounds: np.ndarray,
    per_mm2: float,
    matter: Matter,
    slope_factor: float,
) -> tuple[float, float]:
    """Take a plane per mm², and empty its outermost cells. Return the MeV per mm in the inner ones, and in those."""
    blocks, planes, rows, columns, _ = values.shape
    cells, finer = matter.cells, matter.refinement
    inside_mev_mm = beside_mev_mm = 0.0
    for row in range(bounds[0], bounds[1]):
        # For speed, take the matter of one of the finer cells, another in each plane.
        media = cells[plane, (fan.first_row - matter.first_row + row) * finer + plane % finer]
        first, line = (fan.first_column - matter.first_column) * finer + plane // finer % finer, values[0, plane, row]
        for column in range(bounds[2], bounds[3]):
            own, i = np.uint64(column), np.uint64(first + column * finer)
            energy_mev_mm = media[i, 0] * line[own, DOSE] + media[i, 1] * slope_factor * line[own, DOSE_TREND]
            is_inside = 0 < row < rows - 1 and 0 < column < columns - 1
            inside_mev_mm += energy_mev_mm * is_inside
            beside_mev_mm += energy_mev_mm * (not is_inside)
            for block in range(blocks):
                at = (((block * planes + plane) * rows + row) * columns + column) * WIDTH
                store(values, at, load(values, at) * (per_mm2 * is_inside))
    return inside_mev_mm, beside_mev_mm


@leaf_kernel
def _sharpen(values: np.ndarray, plane: int, bounds: np.ndarray, variance_cells2: float) -> None:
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
def _add_plane(
    thick: np.ndarray,
    own: int,
    own_bounds: np.ndarray,
    weight: float,
    values: np.ndarray,
    plane: int,
    bounds: np.ndarray,
) -> None:
    """Add a share of a thick plane to a thin one, and widen the thin one's bounds."""
    blocks, planes, rows, columns, _ = values.shape
    size = rows * columns * WIDTH
    for block in range(blocks if abs(weight) > _NEGLIGIBLE_WEIGHT else 0):
        source, target = (block * thick.shape[1] + own) * size, (block * planes + plane) * size
        for row in range(own_bounds[0], own_bounds[1]):
            for at in range((row * columns + own_bounds[2]) * WIDTH, (row * columns + own_bounds[3]) * WIDTH, WIDTH):
                add_scaled(values, target + at, load(thick, source + at), weight)
    bounds[0], bounds[1] = min(bounds[0], own_bounds[0]), max(bounds[1], own_bounds[1])
    bounds[2], bounds[3] = min(bounds[2], own_bounds[2]), max(bounds[3], own_bounds[3])


@leaf_kernel
def _add_across_plane(
    wide: FanValues, own: FanValues, plane: int, line: np.ndarray, starts: np.ndarray, weights: np.ndarray
) -> None:
    """Add a plane of wider cells, read through a quadratic B-spline: first between rows into `line`, then along it."""
    (blocks, planes, rows, columns, _), ratio = own.values.shape, own.fan.pitch_mm / wide.fan.pitch_mm
    row_size = wide.fan.columns * WIDTH
    for column in range(columns):
        position = (own.fan.first_column + column + 0.5) * ratio - wide.fan.first_column - 0.5
        first, across = three_weights(min(max(position, 0.5), wide.fan.columns - 1.501), SPLINE_BLUR_CELLS2)
        starts[column] = first * WIDTH
        weights[column, 0], weights[column, 1], weights[column, 2] = across
    for block in range(blocks):
        for row in range(rows):
            position = (own.fan.first_row + row + 0.5) * ratio - wide.fan.first_row - 0.5
            first_row, along = three_weights(min(max(position, 0.5), wide.fan.rows - 1.501), SPLINE_BLUR_CELLS2)
            start = ((block * planes + plane) * wide.fan.rows + first_row) * row_size
            for at in range(starts[0], starts[columns - 1] + 3 * WIDTH, WIDTH):
                value = load(wide.values, start + at) * along[0] + load(wide.values, start + row_size + at) * along[1]
                store(line, at, value + load(wide.values, start + 2 * row_size + at) * along[2])
            to = ((block * planes + plane) * rows + row) * columns * WIDTH
            for column in range(columns):
                at = starts[column]
                value = load(line, at) * weights[column, 0] + load(line, at + WIDTH) * weights[column, 1]
                add_scaled(own.values, to + column * WIDTH, value + load(line, at + 2 * WIDTH) * weights[column, 2], 1)
