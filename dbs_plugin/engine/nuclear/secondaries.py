"""The products of p–H and inelastic collisions, carried along straight rays through the coarse cells."""

import math
from typing import NamedTuple

import numpy as np

from dbs_plugin.engine.nuclear.emission import (
    CALCIUM,
    CARBON,
    DEPTH_NODES,
    DEPTH_UNIT_MM,
    HYDROGEN,
    OXYGEN,
    POLAR_EDGES_DEG,
    Kernels,
)
from dbs_plugin.engine.scoring.channels import DOSE
from dbs_plugin.engine.source.quadrature import GOLDEN
from heterogeneity.arrays import empty, zeros
from heterogeneity.marching.deposits import (
    QUEUE_GROUPS,
    Split,
    deposit_interpolated,
    enqueue,
    enqueue_points,
    enqueue_positions,
    new_queue,
)
from heterogeneity.marching.fan import PROPERTIES, FanGrid, Matter
from heterogeneity.marching.simd import (
    LEAST_DIVISOR,
    WIDTH,
    add_scaled,
    any_below,
    at_least,
    at_most,
    clipped,
    floor,
    gather_rows,
    helper,
    inlined,
    kernel,
    load,
    splat,
    spread_load,
    sqrt,
    store,
    total,
)

_POLARS = len(POLAR_EDGES_DEG) - 1
# The angles within a polar band, each for two opposite azimuths. With fewer rays, the slabs take turns at them.
_BAND_PARTS = np.array([0.125, 0.625, 0.375, 0.875])
_SILVER = math.sqrt(2) - 1
_WEAK_SHARE = 0.02  # of a plane's highest fluence; the secondaries of weaker cells stay in them
_GAS_RATIO = 0.01  # cells with a lower stopping power ratio are no source

_ROW, _COLUMN, _TOP, _REACH = range(4)
# Of a ray: its depth, its position in the table and the last one there, its weight, and the cell that it comes from.
_DEPTH, _POSITION, _END, _WEIGHT, _FROM_COLUMN, _FROM_ROW, _FROM_CELL, _QUANTITIES = range(0, 8 * WIDTH, WIDTH)

_Four = tuple[float, float, float, float]

ENTERING, NEUTRAL, ESCAPING = ENERGY_TERMS = (0, 1, 2)


class Sources(NamedTuple):
    """Collisions in slabs across the beam: the fan's own planes, or slices of matter upstream of it."""

    fluence: np.ndarray  # [block, slab, row, column, group of the block]: protons through each cell
    bounds: np.ndarray  # of that fluence
    rates: Matter  # of each kind of collision, relative to water
    z_mm: np.ndarray
    thickness_mm: np.ndarray
    depth_mm: np.ndarray  # water-equivalent, from a slab upstream to the fan
    by_spot: np.ndarray  # [slab, row, column, spot]: the protons of up to eight spots, where they are kept apart


class Screens(NamedTuple):
    """Apertures as the secondaries of range shifters meet them."""

    z_mm: np.ndarray
    transmission: np.ndarray  # [aperture, row, column, 4], in the first of the four


class _Scratch(NamedTuple):
    """For a batch of a slab's cells. Their rays go together, band by band: being parallel, they share cache lines."""

    rays_per_band: int  # from each cell
    slopes: np.ndarray  # [band, (x, y), lane]
    cells: np.ndarray  # [cell, (row, column, highest group, first node at which nothing remains)]
    amounts: np.ndarray  # [cell, kind, group]: the fluence times the thickness of equivalent water
    table: np.ndarray  # [block, cell × depth node, channel]
    reaches: np.ndarray  # [block]: the first node at which nothing remains in any cell
    state: np.ndarray  # [group of eight rays, quantity and lane]
    live: np.ndarray
    indices: np.ndarray
    parts: np.ndarray
    energy_mev: np.ndarray
    split: Split  # with the spots' shares of each cell


@kernel
def spread(
    sources: Sources,
    rays_per_band: int,
    first: int,
    stride: int,
    fan: FanGrid,
    matter: Matter,
    kernels: Kernels,
    screens: Screens,
    by_spot: np.ndarray,
    tally: np.ndarray,
) -> np.ndarray:
    """Add the secondaries of every `stride`th slab to the tally, and return their ENERGY_TERMS in MeV.

    Each cell sends two, four or eight rays into each band of angle. The channels in `by_spot` are tallied by spot too,
    and the spots share a cell's spectrum.
    """
    blocks, pairs = kernels.totals.shape[2], rays_per_band // 2
    indices, parts = new_queue(blocks)
    scratch = _Scratch(
        rays_per_band,
        empty((_POLARS, 2, WIDTH), np.float32),
        empty((QUEUE_GROUPS, 4), np.int64),
        zeros((QUEUE_GROUPS, *kernels.totals.shape[:2]), np.float32),
        zeros((blocks, QUEUE_GROUPS * DEPTH_NODES + 1, WIDTH), np.float32),
        zeros(blocks, np.int64),
        empty((QUEUE_GROUPS, _QUANTITIES), np.float32),
        empty(QUEUE_GROUPS, np.int64),
        indices,
        parts,
        zeros(len(ENERGY_TERMS), np.float64),
        Split(by_spot, zeros((QUEUE_GROUPS, WIDTH), np.float32)),
    )
    for slab in range(first, len(sources.z_mm), stride):
        # Turning the azimuths from slab to slab, and band to band, fills the gaps between the rays.
        # An air gap spreads a shifter's rays into rings, so its slices take turns within each part of a band.
        is_upstream = sources.z_mm[slab] < fan.edges_mm[0]
        shift = ((slab + 0.5) * _SILVER % 1 - 0.5) / 4 if is_upstream else 0.0
        for polar in range(_POLARS):
            for lane in range(WIDTH):
                part = _BAND_PARTS[(slab * pairs + lane % pairs) % len(_BAND_PARTS)]
                part += shift if lane % rays_per_band < pairs else -shift
                tangent = kernels.tangents[polar, int(part * kernels.tangents.shape[1])]
                azimuth = 2 * math.pi * ((7 * sources.z_mm[slab] + polar) * GOLDEN + lane / rays_per_band)
                scratch.slopes[polar, 0, lane] = tangent * math.cos(azimuth)
                scratch.slopes[polar, 1, lane] = tangent * math.sin(azimuth)
        _spread_slab(sources, slab, fan, matter, kernels, screens, scratch, tally)
    return scratch.energy_mev


@helper
def _protons(fluence: np.ndarray, slab: int, row: int, column: int) -> float:
    blocks, slabs, rows, columns, _ = fluence.shape
    summed = splat(0)
    for block in range(blocks):
        summed += load(fluence, (((block * slabs + slab) * rows + row) * columns + column) * WIDTH)
    return total(summed)


@helper
def _spread_slab(
    sources: Sources,
    slab: int,
    fan: FanGrid,
    matter: Matter,
    kernels: Kernels,
    screens: Screens,
    scratch: _Scratch,
    tally: np.ndarray,
) -> None:
    fluence, amounts, is_upstream = sources.fluence, scratch.amounts, sources.z_mm[slab] < fan.edges_mm[0]
    highest, count = 0.0, np.int64(0)
    first_row, end_row = max(sources.bounds[slab, 0], 1), min(sources.bounds[slab, 1], fan.rows - 1)
    first_column, end_column = max(sources.bounds[slab, 2], 1), min(sources.bounds[slab, 3], fan.columns - 1)
    for row in range(first_row, end_row):
        for column in range(first_column, end_column):
            highest = max(highest, _protons(fluence, slab, row, column))
    for row in range(first_row, end_row):
        for column in range(first_column, end_column):
            protons = _protons(fluence, slab, row, column)
            stopping = 1.0 if is_upstream else _cell(matter, fan, slab, row, column)[0]
            if protons <= 0 or stopping < _GAS_RATIO:
                continue
            is_weak, rates = protons <= _WEAK_SHARE * highest, _cell(sources.rates, fan, slab, row, column)
            if len(scratch.split.channels):
                by_spot = load(sources.by_spot, ((slab * fan.rows + row) * fan.columns + column) * WIDTH)
                store(scratch.split.shares, count * WIDTH, by_spot / max(total(by_spot), LEAST_DIVISOR))
            if not is_upstream:
                kept = kernels.totals if is_weak else kernels.local
                place = slab, row, column
                _deposit_in_place(sources.fluence, place, rates, stopping, kept, kernels.local, scratch, count, tally)
                scratch.energy_mev[NEUTRAL] += _neutral_mev(sources, place, rates, kernels.neutral_mev)
            if is_weak:
                continue
            own = scratch.cells[count]
            own[_ROW], own[_COLUMN], own[_TOP] = row, column, 0
            for group in range(min(amounts.shape[2], len(fluence) * WIDTH)):
                track_mm = fluence[group // WIDTH, slab, row, column, group % WIDTH] * sources.thickness_mm[slab]
                own[_TOP] = group if track_mm > 0 else own[_TOP]
                for kind in range(amounts.shape[1]):
                    amounts[count, kind, group] = track_mm * rates[kind]
            count += 1
            if count == QUEUE_GROUPS:
                _emit(sources, slab, count, fan, matter, kernels, screens, scratch, tally)
                count = np.int64(0)
    _emit(sources, slab, count, fan, matter, kernels, screens, scratch, tally)


@helper
def _emit(
    sources: Sources,
    slab: int,
    count: int,
    fan: FanGrid,
    matter: Matter,
    kernels: Kernels,
    screens: Screens,
    scratch: _Scratch,
    tally: np.ndarray,
) -> None:
    """Follow the secondaries of a batch of so many cells."""
    source_mm, groups = sources.z_mm[slab], -(-count * scratch.rays_per_band // WIDTH)
    for polar in range(_POLARS):
        for block in range(len(scratch.reaches)):
            scratch.reaches[block] = 0
        for cell in range(count):
            _mix_kernels(kernels, polar, cell, scratch)
        _place_rays(count, groups, scratch)
        for group in range(groups):
            _start_rays(source_mm, sources.depth_mm[slab], polar, group, fan, screens, scratch)
        _follow(source_mm, 0 if source_mm < fan.edges_mm[0] else slab, polar, groups, fan, matter, scratch, tally)


@inlined
def _cell(matter: Matter, fan: FanGrid, plane: int, row: int, column: int) -> _Four:
    own = matter.cells[plane, row + fan.first_row - matter.first_row, column + fan.first_column - matter.first_column]
    return own[0], own[1], own[2], own[3]


@inlined
def _neutral_mev(sources: Sources, place: tuple[int, int, int], rates: _Four, neutral_mev: np.ndarray) -> float:
    (blocks, slabs, rows, columns, _), (slab, row, column) = sources.fluence.shape, place
    summed = splat(0)
    for block in range(min(blocks, neutral_mev.shape[1] // WIDTH)):
        fluence = load(sources.fluence, (((block * slabs + slab) * rows + row) * columns + column) * WIDTH)
        for kind in range(PROPERTIES):
            of_kind = load(neutral_mev, kind * neutral_mev.shape[1] + block * WIDTH)
            summed += of_kind * fluence * rates[kind]
    return total(summed) * sources.thickness_mm[slab]


@inlined
def _deposit_in_place(
    fluences: np.ndarray,
    place: tuple[int, int, int],
    rates: _Four,
    stopping: float,
    kept: np.ndarray,
    local: np.ndarray,
    scratch: _Scratch,
    cell: np.int64,
    tally: np.ndarray,
) -> None:
    """Add what a cell keeps of its collisions, less `local` of equivalent water, which the primaries' tables hold."""
    _, groups, blocks, _ = kept.shape
    _, planes, rows, columns, _ = tally.shape
    size, (slab, row, column) = groups * blocks * WIDTH, place
    for block in range(blocks):
        hydrogen = carbon = oxygen = calcium = water = splat(0)
        for group in range(min(groups, len(fluences) * WIDTH)):
            at, fluence = (group * blocks + block) * WIDTH, fluences[group // WIDTH, slab, row, column, group % WIDTH]
            if fluence == 0:
                continue
            hydrogen += load(kept, HYDROGEN * size + at) * fluence
            carbon += load(kept, CARBON * size + at) * fluence
            oxygen += load(kept, OXYGEN * size + at) * fluence
            calcium += load(kept, CALCIUM * size + at) * fluence
            water += (load(local, HYDROGEN * size + at) + load(local, OXYGEN * size + at)) * fluence
        own = hydrogen * rates[HYDROGEN] + carbon * rates[CARBON] + oxygen * rates[OXYGEN] + calcium * rates[CALCIUM]
        at = (((block * planes + slab) * rows + row) * columns + column) * WIDTH
        store(scratch.parts, block * WIDTH, own * (1 / stopping) - water)
        add_scaled(tally, at, load(scratch.parts, block * WIDTH), 1)
    for which in range(len(scratch.split.channels)):
        at = ((((blocks + which) * planes + slab) * rows + row) * columns + column) * WIDTH
        shares = load(scratch.split.shares, cell * WIDTH)
        add_scaled(tally, at, shares, spread_load(scratch.parts, scratch.split.channels[which]))


@inlined
def _mix_kernels(kernels: Kernels, polar: int, cell: int, scratch: _Scratch) -> None:
    """One cell's depth table for a band."""
    remaining, table, own, amounts = kernels.remaining, scratch.table, scratch.cells[cell], scratch.amounts[cell]
    size, blocks = remaining.size // len(remaining), remaining.shape[3]
    own[_REACH] = 0
    for group in range(own[_TOP] + 1):
        for block in range(blocks):
            own[_REACH] = max(own[_REACH], kernels.reach[group, polar, block])
            scratch.reaches[block] = max(scratch.reaches[block], kernels.reach[group, polar, block])
    for block in range(blocks):
        first = (block * table.shape[1] + cell * DEPTH_NODES) * WIDTH
        for node in range(own[_REACH] + 1):
            store(table, first + node * WIDTH, splat(0))
        for group in range(own[_TOP] + 1):
            hydrogen, carbon = amounts[HYDROGEN, group], amounts[CARBON, group]
            oxygen, calcium = amounts[OXYGEN, group], amounts[CALCIUM, group]
            start = ((group * _POLARS + polar) * blocks + block) * DEPTH_NODES * WIDTH
            for node in range(kernels.reach[group, polar, block] if hydrogen + carbon + oxygen + calcium > 0 else 0):
                at, to = start + node * WIDTH, first + node * WIDTH
                value = load(remaining, HYDROGEN * size + at) * hydrogen
                value += load(remaining, CARBON * size + at) * carbon
                value += load(remaining, OXYGEN * size + at) * oxygen
                value += load(remaining, CALCIUM * size + at) * calcium
                store(table, to, load(table, to) + value)


@inlined
def _place_rays(count: int, groups: int, scratch: _Scratch) -> None:
    """Put the rays into so many cells. Those that only fill up the last group get no weight."""
    for group in range(groups):
        rays = scratch.state[group]
        for lane in range(WIDTH):
            cell = (group * WIDTH + lane) // scratch.rays_per_band
            own = scratch.cells[min(cell, count - 1)]
            rays[_FROM_COLUMN + lane], rays[_FROM_ROW + lane], rays[_END + lane] = own[_COLUMN], own[_ROW], own[_REACH]
            rays[_FROM_CELL + lane], rays[_WEIGHT + lane] = min(cell, count - 1), (cell < count) / scratch.rays_per_band


@inlined
def _start_rays(
    source_mm: float, depth_mm: float, polar: int, group: int, fan: FanGrid, screens: Screens, scratch: _Scratch
) -> None:
    slopes, state, at, divergence = scratch.slopes, scratch.state, group * _QUANTITIES, fan.divergence_per_mm
    weight, is_upstream = load(state, at + _WEIGHT), source_mm < fan.edges_mm[0]
    for screen in range(len(screens.z_mm) if is_upstream else 0):
        z_mm = screens.z_mm[screen]
        flight = max(z_mm - source_mm, 0.0) / fan.pitch_mm
        across = load(slopes, polar * 2 * WIDTH) * (flight / (1 + z_mm * divergence[0]))
        along = load(slopes, (polar * 2 + 1) * WIDTH) * (flight / (1 + z_mm * divergence[1]))
        column = clipped(load(state, at + _FROM_COLUMN) + across + 0.5, 0, fan.columns - 1)
        row = clipped(load(state, at + _FROM_ROW) + along + 0.5, 0, fan.rows - 1)
        first_cell = screen * fan.rows * fan.columns * PROPERTIES
        weight *= gather_rows(screens.transmission, first_cell, floor(row) * fan.columns + floor(column))[0]
    store(state, at + _DEPTH, splat(depth_mm))
    store(state, at + _POSITION, at_most(load(state, at + _END), math.sqrt(depth_mm / DEPTH_UNIT_MM)))
    store(state, at + _WEIGHT, weight)
    scratch.live[group] = group
    if is_upstream:
        scratch.energy_mev[ENTERING] += _remaining_mev(state, at, scratch.table)


@inlined
def _follow(
    source_mm: float,
    first_plane: int,
    polar: int,
    count: int,
    fan: FanGrid,
    matter: Matter,
    scratch: _Scratch,
    tally: np.ndarray,
) -> None:
    """March a band's rays, until those of each of so many groups have stopped or left the grid."""
    _, slopes, _, _, table, reaches, state, live, indices, parts, energy_mev, split = scratch
    edges_mm, divergence, (_, rows, columns, _) = fan.edges_mm, fan.divergence_per_mm, matter.cells.shape
    skipped = (fan.first_row - matter.first_row) * columns + fan.first_column - matter.first_column
    for plane in range(first_plane, len(edges_mm) - 1):
        if count == 0:
            break
        start_mm = max(edges_mm[plane], source_mm)
        length_mm, thickness_mm = edges_mm[plane + 1] - start_mm, edges_mm[plane + 1] - edges_mm[plane]
        z_mm = start_mm + length_mm / 2
        flight = (z_mm - source_mm) / fan.pitch_mm
        across = load(slopes, polar * 2 * WIDTH) * (flight / (1 + z_mm * divergence[0]))
        along = load(slopes, (polar * 2 + 1) * WIDTH) * (flight / (1 + z_mm * divergence[1]))
        left, nearest = 0, splat(DEPTH_NODES)
        for i in range(count):
            at = live[i] * _QUANTITIES
            column, row = across + load(state, at + _FROM_COLUMN), along + load(state, at + _FROM_ROW)
            beyond = at_least(at_least(column - (fan.columns - 1), 0 - column), at_least(row - (fan.rows - 1), 0 - row))
            column, row = clipped(column, 0, fan.columns - 1.001), clipped(row, 0, fan.rows - 1.001)
            first_cell = (plane * rows * columns + skipped) * PROPERTIES
            stopping = gather_rows(matter.cells, first_cell, floor(row + 0.5) * columns + floor(column + 0.5))[0]
            depth, near = load(state, at + _DEPTH) + stopping * length_mm, load(state, at + _POSITION)
            far, cell = at_most(sqrt(depth * (1 / DEPTH_UNIT_MM)), load(state, at + _END)), load(state, at + _FROM_CELL)
            store(state, at + _DEPTH, depth)
            store(state, at + _POSITION, far)
            nearest = at_most(nearest, near)
            mean = load(state, at + _WEIGHT) / (stopping * thickness_mm)
            enqueue(indices, parts, i * WIDTH, fan.columns, column, row, mean)
            enqueue_positions(indices, parts, i * WIDTH, near + cell * DEPTH_NODES, far + cell * DEPTH_NODES)
            enqueue_points(indices, i * WIDTH, cell)
            if any_below(at_least(far - load(state, at + _END), beyond), 0) and plane < len(edges_mm) - 2:
                live[left] = live[i]
                left += 1
            else:
                energy_mev[ESCAPING] += _remaining_mev(state, at, table)
        blocks = len(table)  # in a spectrum, the last ones are the first to run out
        while blocks > 1 and not (any_below(nearest, reaches[blocks - 1]) or len(split.channels)):
            blocks -= 1
        deposit_interpolated(indices, parts, count * WIDTH, table[:blocks], split, tally, plane)
        count = left


@helper
def _remaining_mev(state: np.ndarray, at: int, table: np.ndarray) -> float:
    """Of the group of rays at this offset."""
    position = load(state, at + _POSITION)
    rows = (floor(position) + load(state, at + _FROM_CELL) * DEPTH_NODES) * (WIDTH // PROPERTIES)
    below, above = gather_rows(table, 0, rows)[DOSE], gather_rows(table, WIDTH, rows)[DOSE]
    value = below + (above - below) * (position - floor(position))
    return -total(value * load(state, at + _WEIGHT))
