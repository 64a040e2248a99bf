"""The march of curved rays through a fan grid.

A ray lies at its straight line plus ξ·σ(z), where σ² is the Fermi–Eyges moment of the cells that it has crossed.
On its way ξ turns about that line, so that the ray forgets its side as a real proton does. Its energy follows from
its water-equivalent depth, by which it reads every table.
"""

from typing import NamedTuple

import numpy as np

from heterogeneity.arrays import empty
from heterogeneity.marching.deposits import (
    QUEUE_GROUPS,
    Split,
    deposit,
)
from heterogeneity.marching.depth_table import DepthTable
from heterogeneity.marching.fan import ROUNDING_MM, FanGrid, Matter, SampledFan
from heterogeneity.marching.legs import THICK_PER_LEG, Legs
from heterogeneity.marching.ray import DEPTH, GROUP_SIZE, PEAK_SPAN, QUANTITIES, RECOIL_DEPTH, STOPPED_MM, WEIGHT
from heterogeneity.marching.simd import (
    WIDTH,
    any_below,
    from_zero_on,
    helper,
    inlined,
    kernel,
    load,
    store,
)
from heterogeneity.marching.stride import (
    Queue,
    begin,
    cross_plane,
    locate,
    new_stride_queue,
    read_matter,
    read_with_detail,
    settle,
    straggle_mm,
    turn_xi,
)

_CHUNK_GROUPS = 2048  # marched together, plane by plane, so that rays and the cells they cross stay in the cache
# Over 10 mm of water, σ departs from a straight line by a few µm. A thicker plane, as in air, is a stride by itself.
_MOST_STRIDE_PLANES, _MOST_STRIDE_MM, _MOST_THICK_STRIDE_MM = 5, 10.1, 15.1


class Track(NamedTuple):
    """Planes that rays cross, and the tally in them.

    `detail` has the same planes, and may have finer cells. If so, rays read their matter from it wherever it reaches:
    a cell that mixes bone and air would give them a range that no proton has.
    """

    fan: FanGrid
    matter: Matter
    detail: SampledFan
    tally: np.ndarray
    tally_edges_mm: np.ndarray  # the fan's, or those of thinner planes: a spectrum changes faster than dose does


@kernel
def march(
    rays: np.ndarray, thin: Track, thick: Track, legs: Legs, table: DepthTable, kinked: bool, split: Split
) -> None:
    """Carry rays from the fan's first face until they stop or reach its last.

    A tally gains each ray's weight times the table's mean rate over its step: divided by the cell's area,
    that is a moment of the fluence spectrum. Rays beside the grid count in its outermost cells.

    A ray takes the thick planes for as many legs as it has the range for, and the thin ones from there on.
    """
    queue, live, leg_count = new_stride_queue(), empty(_CHUNK_GROUPS, np.int64), len(legs.clearances_mm)
    far = empty((min(_CHUNK_GROUPS, len(rays)) if leg_count else 0, QUANTITIES, WIDTH), np.float32)
    for first_group in range(0, len(rays), _CHUNK_GROUPS):
        near = rays[first_group : first_group + _CHUNK_GROUPS]
        if leg_count:
            _move_rays(near, far[: len(near)], -STOPPED_MM, kinked, True)
        for leg in range(leg_count + 1):
            first, end = legs.thin_starts[leg], len(thin.fan.edges_mm) - 1
            if leg_count:
                from_mm = table.range_mm - legs.clearances_mm[leg] if leg < leg_count else -STOPPED_MM
                _move_rays(far[: len(near)], near, from_mm, kinked, False)
            if leg < leg_count:
                end, planes = legs.thin_starts[leg + 1], (leg * THICK_PER_LEG, (leg + 1) * THICK_PER_LEG)
                _march_planes(far[: len(near)], live, planes, _MOST_THICK_STRIDE_MM, thick, table, kinked, split, queue)
            _march_planes(near, live, (first, end), _MOST_STRIDE_MM, thin, table, kinked, split, queue)


@helper
def _move_rays(source: np.ndarray, target: np.ndarray, from_mm: float, kinked: bool, fills: bool) -> None:
    """Move the rays whose peak has come within reach of a depth to the same places in another array.

    Each ray decides for itself, so that its path does not depend on its neighbours in the group. It leaves a stopped
    ray with no weight behind. If it `fills` the target, whatever that held is dropped.
    """
    for at in range(0, source.size, GROUP_SIZE):
        depth, weight = load(source, at + DEPTH * WIDTH), load(source, at + WEIGHT * WIDTH)
        ahead = depth
        if kinked:
            ahead += load(source, at + RECOIL_DEPTH * WIDTH) + load(source, at + PEAK_SPAN * WIDTH) * 0.5
        moves = from_zero_on(ahead - from_mm) * from_zero_on(STOPPED_MM / 2 - depth)
        if not (fills or any_below(0 - moves, 0)):
            continue
        for own in range(at, at + GROUP_SIZE, WIDTH):
            store(
                target, own, load(source, own) if fills else load(source, own) * moves + load(target, own) * (1 - moves)
            )
        store(source, at + DEPTH * WIDTH, depth * (1 - moves) + moves * STOPPED_MM)
        store(source, at + WEIGHT * WIDTH, weight * (1 - moves))


@inlined
def _last_rise_mm(table: DepthTable) -> float:
    """The depth beyond which rays have nothing more to give."""
    last_row = 0
    for block in range(len(table.reaches)):
        last_row = max(last_row, table.reaches[block, 1])
    return table.step_mm * (len(table.rates) - 1) * (last_row / (table.cumulative.shape[1] - 1))


@inlined
def _goes_on(rays: np.ndarray, at: int, end_mm: float, kinked: bool) -> bool:
    """Whether any ray of a group has yet to reach a depth."""
    depth = load(rays, at + DEPTH * WIDTH) + straggle_mm(rays, at)
    if kinked:
        depth += load(rays, at + RECOIL_DEPTH * WIDTH) - load(rays, at + PEAK_SPAN * WIDTH) * 0.5
    return any_below(depth, end_mm)


@inlined
def _stride_end(edges_mm: np.ndarray, first: int, last_end: int, most_mm: float) -> int:
    """The plane before which the stride from a plane on ends."""
    end = min(first + _MOST_STRIDE_PLANES, last_end)
    while end > first + 1 and edges_mm[end] - edges_mm[first] > most_mm:
        end -= 1
    return end


@helper
def _march_planes(
    rays: np.ndarray,
    live: np.ndarray,
    planes: tuple[int, int],
    most_stride_mm: float,
    track: Track,
    table: DepthTable,
    kinked: bool,
    split: Split,
    queue: Queue,
) -> None:
    """Take the rays from the first of two planes to the second, a stride at a time."""
    (fan, matter, detail, tally, tally_mm), (first, last_end) = track, planes
    edges_mm, live_count = fan.edges_mm, len(rays)
    for i in range(live_count):
        live[i] = i * GROUP_SIZE
    first_tallied, end_mm = 0, _last_rise_mm(table)
    while live_count and first < last_end:
        waiting, live_count = live_count, 0
        for i in range(waiting):
            live[live_count] = live[i]
            live_count += _goes_on(rays, live[i], end_mm, kinked)
        end = _stride_end(edges_mm, first, last_end, most_stride_mm)
        next_end = _stride_end(edges_mm, end, last_end if end < last_end else len(edges_mm) - 1, most_stride_mm)
        length_mm, turn_mm = edges_mm[end] - edges_mm[first], (edges_mm[next_end] - edges_mm[first]) / 2
        while tally_mm[first_tallied] < edges_mm[first] - ROUNDING_MM:
            first_tallied += 1
        for start in range(0, live_count, QUEUE_GROUPS):
            count, tallied = min(QUEUE_GROUPS, live_count - start), first_tallied
            for i in range(count):
                queue.groups[i] = live[start + i]
            begin(rays, queue, count, length_mm, table)
            for plane in range(first, end):
                half_mm = (edges_mm[plane + 1] - edges_mm[plane]) / 2
                middle_mm = edges_mm[plane] + half_mm
                locate(rays, queue, count, middle_mm, middle_mm - edges_mm[first], half_mm, fan, matter, kinked)
                if detail.fan.pitch_mm < fan.pitch_mm:
                    read_with_detail(queue, count, plane, fan, matter.cells, detail)
                else:
                    read_matter(queue, count, plane, matter.cells)
                while tally_mm[tallied] < edges_mm[plane + 1] - ROUNDING_MM:
                    dz_mm, z_mm = (
                        tally_mm[tallied + 1] - tally_mm[tallied],
                        (tally_mm[tallied + 1] + tally_mm[tallied]) / 2,
                    )
                    if dz_mm < 2 * half_mm - ROUNDING_MM:
                        locate(rays, queue, count, z_mm, z_mm - edges_mm[first], dz_mm / 2, fan, matter, kinked)
                    queued = cross_plane(rays, queue, count, dz_mm, edges_mm[end] - z_mm, table, kinked, fan.columns)
                    deposit(queue.indices, queue.parts, queued, table.cumulative, table.reaches, split, tally, tallied)
                    tallied += 1
            settle(rays, queue, count, length_mm, table, kinked)
            for i in range(count):
                turn_xi(rays, queue.groups[i], turn_mm)  # from this stride's middle to the next's
        first = end
