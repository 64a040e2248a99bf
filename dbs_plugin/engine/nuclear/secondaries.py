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
from heterogeneity.marching.deposits import (
    QUEUE_GROUPS,
    Split,
    deposit_interpolated,
    enqueue,
    enqueue_points,
    enqueue_positions,
    new_queue,
)
from heterogeneity.marching.fan import PROPERTIES, FanGrid
from heterogeneity.marching.simd import (
    WIDTH,
    add_scaled,
    any_below,
    at_least,
    at_most,
    floor,
    gather_rows,
    inlined,
    kernel,
    leaf_kernel,
    load,
    splat,
    spread_load,
    sqrt,
    store,
    total,
)

_POLARS = len(POLAR_EDGES_DEG) - 1
# Eight rays to a polar band: opposite azimuths share one of four angles within it.
_BAND_PARTS = np.tile([0.125, 0.625, 0.375, 0.875], 2)
_SILVER = math.sqrt(2) - 1
_WEAK_SHARE = 0.02  # of a plane's highest fluence; the secondaries of weaker cells stay in them
_GAS_RATIO = 0.01  # cells with a lower stopping power ratio are no source
_LEAST_PROTONS = 1e-30  # float32 cannot divide by much less

_ROW, _COLUMN, _TOP, _REACH = range(4)

ENTERING, NEUTRAL, ESCAPING = ENERGY_TERMS = (0, 1, 2)


class Sources(NamedTuple):
    """Collisions in slabs across the beam: the fan's own planes, or slices of matter upstream of it."""

    fluence: np.ndarray  # [block, slab, row, column, group of the block]: protons through each cell
    rates: np.ndarray  # [slab, row, column, kind of collision], relative to water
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

    slopes: np.ndarray  # [band, (x, y), lane]
    cells: np.ndarray  # [cell, (row, column, highest group, first node at which nothing remains)]
    amounts: np.ndarray  # [cell, kind, group]: the fluence times the thickness of equivalent water
    table: np.ndarray  # [block, cell × depth node, channel]
    state: np.ndarray  # [cell, (depth, position in the table, weight), lane]
    live: np.ndarray
    indices: np.ndarray
    parts: np.ndarray
    energy_mev: np.ndarray
    split: Split  # with the spots' shares of each cell


@kernel
def spread(
    sources: Sources,
    first: int,
    stride: int,
    fan: FanGrid,
    cells: np.ndarray,
    kernels: Kernels,
    screens: Screens,
    by_spot: np.ndarray,
    tally: np.ndarray,
) -> np.ndarray:
    """Add the secondaries of every `stride`th slab to the tally, and return their ENERGY_TERMS in MeV.

    The channels in `by_spot` are tallied by spot too. The spots share a cell's spectrum.
    """
    blocks = kernels.totals.shape[2]
    indices, parts = new_queue(blocks)
    scratch = _Scratch(
        np.empty((_POLARS, 2, WIDTH), np.float32),
        np.empty((QUEUE_GROUPS, 4), np.int64),
        np.zeros((QUEUE_GROUPS, *kernels.totals.shape[:2]), np.float32),
        np.zeros((blocks, QUEUE_GROUPS * DEPTH_NODES + 1, WIDTH), np.float32),
        np.empty((QUEUE_GROUPS, 3, WIDTH), np.float32),
        np.empty(QUEUE_GROUPS, np.int64),
        indices,
        parts,
        np.zeros(len(ENERGY_TERMS)),
        Split(by_spot, np.zeros((QUEUE_GROUPS, WIDTH), np.float32)),
    )
    for slab in range(first, len(sources.z_mm), stride):
        # Turning the azimuths from slab to slab, and band to band, fills the gaps between the rays.
        # An air gap spreads a shifter's rays into rings, so its slices take turns within each part of a band.
        is_upstream = sources.z_mm[slab] < fan.edges_mm[0]
        shift = ((slab + 0.5) * _SILVER % 1 - 0.5) / 4 if is_upstream else 0.0
        for polar in range(_POLARS):
            for lane in range(WIDTH):
                part = _BAND_PARTS[lane] + (shift if lane < WIDTH // 2 else -shift)
                tangent = kernels.tangents[polar, int(part * kernels.tangents.shape[1])]
                azimuth = 2 * math.pi * ((7 * sources.z_mm[slab] + polar) * GOLDEN + lane / WIDTH)
                scratch.slopes[polar, 0, lane] = tangent * math.cos(azimuth)
                scratch.slopes[polar, 1, lane] = tangent * math.sin(azimuth)
        _spread_slab(sources, slab, fan, cells, kernels, screens, scratch, tally)
    return scratch.energy_mev


@leaf_kernel
def _protons(fluence: np.ndarray, slab: int, row: int, column: int) -> float:
    blocks, slabs, rows, columns, _ = fluence.shape
    summed = splat(0)
    for block in range(blocks):
        summed += load(fluence, (((block * slabs + slab) * rows + row) * columns + column) * WIDTH)
    return total(summed)


@leaf_kernel
def _spread_slab(
    sources: Sources,
    slab: int,
    fan: FanGrid,
    cells: np.ndarray,
    kernels: Kernels,
    screens: Screens,
    scratch: _Scratch,
    tally: np.ndarray,
) -> None:
    fluence, amounts, is_upstream = sources.fluence, scratch.amounts, sources.z_mm[slab] < fan.edges_mm[0]
    highest, count = 0.0, np.int64(0)
    for row in range(1, fan.rows - 1):
        for column in range(1, fan.columns - 1):
            highest = max(highest, _protons(fluence, slab, row, column))
    for row in range(1, fan.rows - 1):
        for column in range(1, fan.columns - 1):
            protons = _protons(fluence, slab, row, column)
            stopping = 1.0 if is_upstream else cells[slab, row, column, 0]
            if protons <= 0 or stopping < _GAS_RATIO:
                continue
            is_weak = protons <= _WEAK_SHARE * highest
            if len(scratch.split.channels):
                by_spot = load(sources.by_spot, ((slab * fan.rows + row) * fan.columns + column) * WIDTH)
                store(scratch.split.shares, count * WIDTH, by_spot / max(total(by_spot), _LEAST_PROTONS))
            if not is_upstream:
                kept = kernels.totals if is_weak else kernels.local
                _deposit_in_place(sources, slab, row, column, stopping, kept, kernels.local, scratch, count, tally)
                scratch.energy_mev[NEUTRAL] += _neutral_mev(sources, slab, row, column, kernels.neutral_mev)
            if is_weak:
                continue
            own = scratch.cells[count]
            own[_ROW], own[_COLUMN], own[_TOP] = row, column, 0
            for group in range(min(amounts.shape[2], len(fluence) * WIDTH)):
                track_mm = fluence[group // WIDTH, slab, row, column, group % WIDTH] * sources.thickness_mm[slab]
                own[_TOP] = group if track_mm > 0 else own[_TOP]
                for kind in range(amounts.shape[1]):
                    amounts[count, kind, group] = track_mm * sources.rates[slab, row, column, kind]
            count += 1
            if count == QUEUE_GROUPS:
                _emit(sources, slab, count, fan, cells, kernels, screens, scratch, tally)
                count = np.int64(0)
    _emit(sources, slab, count, fan, cells, kernels, screens, scratch, tally)


@leaf_kernel
def _emit(
    sources: Sources,
    slab: int,
    count: int,
    fan: FanGrid,
    cells: np.ndarray,
    kernels: Kernels,
    screens: Screens,
    scratch: _Scratch,
    tally: np.ndarray,
) -> None:
    """Follow the secondaries of a batch of so many cells."""
    source_mm = sources.z_mm[slab]
    for polar in range(_POLARS):
        for cell in range(count):
            _mix_kernels(kernels, polar, cell, scratch)
            _start_rays(source_mm, sources.depth_mm[slab], polar, cell, fan, screens, scratch)
        _follow(source_mm, 0 if source_mm < fan.edges_mm[0] else slab, polar, count, fan, cells, scratch, tally)


@inlined
def _neutral_mev(sources: Sources, slab: int, row: int, column: int, neutral_mev: np.ndarray) -> float:
    blocks, slabs, rows, columns, _ = sources.fluence.shape
    summed = splat(0)
    for block in range(min(blocks, neutral_mev.shape[1] // WIDTH)):
        fluence = load(sources.fluence, (((block * slabs + slab) * rows + row) * columns + column) * WIDTH)
        for kind in range(PROPERTIES):
            of_kind = load(neutral_mev, kind * neutral_mev.shape[1] + block * WIDTH)
            summed += of_kind * fluence * sources.rates[slab, row, column, kind]
    return total(summed) * sources.thickness_mm[slab]


@inlined
def _deposit_in_place(
    sources: Sources,
    slab: int,
    row: int,
    column: int,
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
    size, rates = groups * blocks * WIDTH, sources.rates[slab, row, column]
    for block in range(blocks):
        hydrogen = carbon = oxygen = calcium = water = splat(0)
        for group in range(min(groups, len(sources.fluence) * WIDTH)):
            at, fluence = (
                (group * blocks + block) * WIDTH,
                sources.fluence[group // WIDTH, slab, row, column, group % WIDTH],
            )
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
        own[_REACH] = max(own[_REACH], kernels.reach[group, polar])
    for block in range(blocks):
        first = (block * table.shape[1] + cell * DEPTH_NODES) * WIDTH
        for node in range(own[_REACH] + 1):
            store(table, first + node * WIDTH, splat(0))
        for group in range(own[_TOP] + 1):
            hydrogen, carbon = amounts[HYDROGEN, group], amounts[CARBON, group]
            oxygen, calcium = amounts[OXYGEN, group], amounts[CALCIUM, group]
            start = ((group * _POLARS + polar) * blocks + block) * DEPTH_NODES * WIDTH
            for node in range(kernels.reach[group, polar] if hydrogen + carbon + oxygen + calcium > 0 else 0):
                at, to = start + node * WIDTH, first + node * WIDTH
                value = load(remaining, HYDROGEN * size + at) * hydrogen
                value += load(remaining, CARBON * size + at) * carbon
                value += load(remaining, OXYGEN * size + at) * oxygen
                value += load(remaining, CALCIUM * size + at) * calcium
                store(table, to, load(table, to) + value)


@inlined
def _start_rays(
    source_mm: float, depth_mm: float, polar: int, cell: int, fan: FanGrid, screens: Screens, scratch: _Scratch
) -> None:
    slopes, state, own, divergence = scratch.slopes, scratch.state, scratch.cells[cell], fan.divergence_per_mm
    at, weight, is_upstream = cell * 3 * WIDTH, splat(1 / WIDTH), source_mm < fan.edges_mm[0]
    for screen in range(len(screens.z_mm) if is_upstream else 0):
        z_mm = screens.z_mm[screen]
        flight = max(z_mm - source_mm, 0.0) / fan.pitch_mm
        column = load(slopes, polar * 2 * WIDTH) * (flight / (1 + z_mm * divergence[0])) + (own[_COLUMN] + 0.5)
        row = load(slopes, (polar * 2 + 1) * WIDTH) * (flight / (1 + z_mm * divergence[1])) + (own[_ROW] + 0.5)
        column, row = at_most(at_least(column, 0), fan.columns - 1), at_most(at_least(row, 0), fan.rows - 1)
        first_cell = screen * fan.rows * fan.columns * PROPERTIES
        weight *= gather_rows(screens.transmission, first_cell, floor(row) * fan.columns + floor(column))[0]
    store(state, at, splat(depth_mm))
    store(state, at + WIDTH, at_most(splat(math.sqrt(depth_mm / DEPTH_UNIT_MM)), own[_REACH]))
    store(state, at + 2 * WIDTH, weight)
    scratch.live[cell] = cell
    if is_upstream:
        scratch.energy_mev[ENTERING] += _remaining_mev(state, cell, scratch.table)


@inlined
def _follow(
    source_mm: float,
    first_plane: int,
    polar: int,
    count: int,
    fan: FanGrid,
    cells: np.ndarray,
    scratch: _Scratch,
    tally: np.ndarray,
) -> None:
    """March a band's rays from so many cells, until those of each have stopped or left the grid."""
    slopes, batch, _, table, state, live, indices, parts, energy_mev, split = scratch
    edges_mm, divergence, plane_size = fan.edges_mm, fan.divergence_per_mm, fan.rows * fan.columns * PROPERTIES
    for plane in range(first_plane, len(edges_mm) - 1):
        if count == 0:
            break
        start_mm = max(edges_mm[plane], source_mm)
        length_mm, thickness_mm = edges_mm[plane + 1] - start_mm, edges_mm[plane + 1] - edges_mm[plane]
        z_mm = start_mm + length_mm / 2
        flight = (z_mm - source_mm) / fan.pitch_mm
        across = load(slopes, polar * 2 * WIDTH) * (flight / (1 + z_mm * divergence[0]))
        along = load(slopes, (polar * 2 + 1) * WIDTH) * (flight / (1 + z_mm * divergence[1]))
        left = 0
        for i in range(count):
            cell = live[i]
            at, own = cell * 3 * WIDTH, batch[np.uint64(cell)]
            column, row = across + own[_COLUMN], along + own[_ROW]
            beyond = at_least(at_least(column - (fan.columns - 1), 0 - column), at_least(row - (fan.rows - 1), 0 - row))
            column, row = at_most(at_least(column, 0), fan.columns - 1.001), at_most(at_least(row, 0), fan.rows - 1.001)
            stopping = gather_rows(cells, plane * plane_size, floor(row + 0.5) * fan.columns + floor(column + 0.5))[0]
            depth, near = load(state, at) + stopping * length_mm, load(state, at + WIDTH)
            far = at_most(sqrt(depth * (1 / DEPTH_UNIT_MM)), own[_REACH])
            store(state, at, depth)
            store(state, at + WIDTH, far)
            mean, first_row = load(state, at + 2 * WIDTH) / (stopping * thickness_mm), cell * DEPTH_NODES
            enqueue(indices, parts, i * WIDTH, fan.columns, column, row, mean)
            enqueue_positions(indices, parts, i * WIDTH, near + first_row, far + first_row)
            enqueue_points(indices, i * WIDTH, splat(cell))
            if any_below(at_least(far - own[_REACH], beyond), 0) and plane < len(edges_mm) - 2:
                live[left] = cell
                left += 1
            else:
                energy_mev[ESCAPING] += _remaining_mev(state, cell, table)
        deposit_interpolated(indices, parts, count * WIDTH, table, split, tally, plane)
        count = left


@leaf_kernel
def _remaining_mev(state: np.ndarray, cell: int, table: np.ndarray) -> float:
    position = load(state, (cell * 3 + 1) * WIDTH)
    rows = (floor(position) + cell * DEPTH_NODES) * (WIDTH // PROPERTIES)
    below, above = gather_rows(table, 0, rows)[DOSE], gather_rows(table, WIDTH, rows)[DOSE]
    value = below + (above - below) * (position - floor(position))
    return -total(value * load(state, (cell * 3 + 2) * WIDTH))
