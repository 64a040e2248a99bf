"""The march of curved rays through a fan grid.

A ray lies at its straight line plus ξ·σ(z), where σ² is the Fermi–Eyges moment of the cells that it has crossed.
On its way ξ turns about that line, so that the ray forgets its side as a real proton does. Its energy follows from
its water-equivalent depth, by which it reads every table. Rays are stored in groups of eight,
rays[group, quantity, lane], so the march is vector code across rays.

A ray meets the matter of every plane, and deposits in every plane. What changes slowly (its scattering, absorption and
straggling) is summed over a stride of a few planes, and settled at the stride's end.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from heterogeneity.marching.deposits import (
    QUEUE_GROUPS,
    Split,
    deposit,
    enqueue,
    enqueue_points,
    enqueue_rows,
    new_queue,
)
from heterogeneity.marching.fan import PROPERTIES, FanGrid, Matter, SampledFan, aligned_zeros
from heterogeneity.marching.legs import THICK_PER_LEG, Legs
from heterogeneity.marching.simd import (
    WIDTH,
    add_scaled,
    any_below,
    at_least,
    at_most,
    floor,
    gather_listed,
    inlined,
    kernel,
    leaf_kernel,
    load,
    prefetch,
    splat,
    sqrt,
    store,
)

# fmt: off
(
    X, Y, SLOPE_X, SLOPE_Y,  # the straight line, in beam coordinates
    XI_X, XI_Y,  # the reduced scattering vector
    HAND,  # +1 if it turns from x towards y, −1 if the other way
    ANGLE_MOMENT, CROSS_MOMENT, RADIUS_MOMENT,  # ∫ T·(z − z′)ⁿ dz′ for n = 0, 1, 2
    WEIGHT,  # protons, corrected for any absorption beyond water's
    DEPTH,  # water-equivalent, mm
    PATH,  # length of the straight line per unit z
    POWER,  # T in its last stride, which is the guess for the next
    POINT,  # of the lattice, from which it started: its row in `Split.shares`
    EXCESS_VARIANCE, STRAGGLE_NODE,  # range straggling beyond water's, and the ray's quadrature node in it
    KINK_DEPTH, KINK_X, KINK_Y, KINK_SECANT,  # an elastic collision: the ray counts only after it, on a new slope
    RECOIL_DEPTH,  # the range that the collision costs
    KINK_SPAN, PEAK_SPAN,  # the ray stands for collisions over this much depth, and for Bragg peaks over this much
    QUANTITIES,  # a multiple of four, as they are gathered four at a time
) = range(25)
# fmt: on

_GROUP_SIZE = QUANTITIES * WIDTH
_CHUNK_GROUPS = 512  # marched together, plane by plane, so that rays and the cells they cross stay in the cache

# In uniform matter a proton's displacements at depths in the ratio r have the correlation √r·(3 − r)/2 (Fermi–Eyges).
# A ray that turns as in `_turn` has cos(k·(√3/2)·ln r). With k = √5/3 the two give the same covariance between the
# displacement at a depth and its mean over the way there: ∫ r^1.5·correlation dr = 3/8.
TURN_FACTOR = math.sqrt(5) / 3
# A ray hardly turns until σ² reaches this. Otherwise the turn grows without bound as σ → 0, where it moves nothing
# and no stride could follow it.
UNTURNED_MM2 = 0.1
_MOST_TURN_RAD = 0.5  # at a time
# Over 10 mm of water, σ departs from a straight line by a few µm. A thicker plane, as in air, is a stride by itself.
_MOST_STRIDE_PLANES, _MOST_STRIDE_MM, _MOST_THICK_STRIDE_MM = 5, 10.1, 15.1
_GAUSS_POINT = (1 - 1 / math.sqrt(3)) / 2  # of a stride, from either end: a line through both fits σ best
_ROUNDING_MM = 1e-6
STOPPED_MM = 1e6  # a depth for the lanes that hold no ray

# What one stage hands to the next, for each group in the queue.
# fmt: off
(
    _COLUMN, _ROW, _STOPPING, _SLOPE, _SCATTERING, _ABSORPTION,  # in this plane
    _X, _Y, _SLOPE_X, _SLOPE_Y,  # the straight line that stands for the curved path over the stride
    _TREND, _FIRST_DEPTH, _STRAGGLE,
    _SCATTERED, _SCATTERED_LEVER, _ABSORBED, _SLOPED, _BENT,  # sums over its planes so far
    _IN_DETAIL,
    _FINDINGS,
) = range(20)
# fmt: on


class DepthTable(NamedTuple):
    """One energy in water. Both arrays run in even steps from depth 0 to where nothing is left.

    A cell holds (stopping, slope, scattering, absorption), each per mm and relative to water. Its stopping power
    ratio is stopping + slope·g, and its straggling exceeds that of equivalent water by −slope.
    """

    step_mm: float  # of the rates
    range_mm: float
    rates: np.ndarray  # [row]: g, and per mm the scattering power, absorption and variance of range
    cumulative: np.ndarray  # this and the next as `cumulative_rows` makes them
    reaches: np.ndarray


def cumulative_rows(increments: np.ndarray, rows_per_interval: int) -> tuple[np.ndarray, np.ndarray]:
    """From increments[interval, channel], the sums [block, row, channel], and the rows between which each block rises.

    Rays read the nearest row. The sums rise to zero at the end, which keeps their precision where the dose is small.
    """
    intervals, channels = increments.shape
    table = aligned_zeros(-(-channels // WIDTH), intervals * rows_per_interval + 1, WIDTH)
    reaches = np.zeros((len(table), 2), np.int64)
    _fill_cumulative(np.ascontiguousarray(increments), rows_per_interval, table, reaches)
    return table, reaches


@leaf_kernel
def _fill_cumulative(increments: np.ndarray, rows_per_interval: int, table: np.ndarray, reaches: np.ndarray) -> None:
    for channel in range(increments.shape[1]):
        remaining, reach = 0.0, reaches[channel // WIDTH]
        for row in range(table.shape[1] - 2, -1, -1):
            remaining += increments[row // rows_per_interval, channel] / rows_per_interval
            table[channel // WIDTH, row, channel % WIDTH] = -remaining
            if increments[row // rows_per_interval, channel] != 0:
                reach[0], reach[1] = min(reach[0], row) if reach[1] else row, max(reach[1], row + 1)


class _Queue(NamedTuple):
    """Some groups on their way through one stride.

    Each stage is a short loop over them all. The processor overlaps the passes of a short loop, and not of a long one.
    """

    groups: np.ndarray  # their offsets in the rays
    found: np.ndarray  # [group, finding, lane]
    starts: np.ndarray  # [group, lane]: offsets in the cells or in the rates
    indices: np.ndarray  # the deposits
    parts: np.ndarray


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
    indices, parts = new_queue(0)
    found, starts = np.empty(QUEUE_GROUPS * _FINDINGS * WIDTH, np.float32), np.empty(QUEUE_GROUPS * WIDTH, np.int32)
    groups, live = np.empty(QUEUE_GROUPS, np.int64), np.empty(_CHUNK_GROUPS, np.int64)
    queue, leg_count = _Queue(groups, found, starts, indices, parts), len(legs.clearances_mm)
    far = np.empty((min(_CHUNK_GROUPS, len(rays)) if leg_count else 0, QUANTITIES, WIDTH), np.float32)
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
                _cross_planes(far[: len(near)], live, planes, _MOST_THICK_STRIDE_MM, thick, table, kinked, split, queue)
            _cross_planes(near, live, (first, end), _MOST_STRIDE_MM, thin, table, kinked, split, queue)


@leaf_kernel
def _move_rays(source: np.ndarray, target: np.ndarray, from_mm: float, kinked: bool, fills: bool) -> None:
    """Move the rays whose peak has come within reach of a depth to the same places in another array.

    Each ray decides for itself, so that its path does not depend on its neighbours in the group. It leaves a stopped
    ray with no weight behind. If it `fills` the target, whatever that held is dropped.
    """
    for at in range(0, source.size, _GROUP_SIZE):
        depth, weight = load(source, at + DEPTH * WIDTH), load(source, at + WEIGHT * WIDTH)
        ahead = depth
        if kinked:
            ahead += load(source, at + RECOIL_DEPTH * WIDTH) + load(source, at + PEAK_SPAN * WIDTH) * 0.5
        moves = _from_zero_on(ahead - from_mm) * _from_zero_on(STOPPED_MM / 2 - depth)
        if not (fills or any_below(0 - moves, 0)):
            continue
        for own in range(at, at + _GROUP_SIZE, WIDTH):
            store(
                target, own, load(source, own) if fills else load(source, own) * moves + load(target, own) * (1 - moves)
            )
        store(source, at + DEPTH * WIDTH, depth * (1 - moves) + moves * STOPPED_MM)
        store(source, at + WEIGHT * WIDTH, weight * (1 - moves))


@inlined
def _from_zero_on(value: Any) -> Any:
    """1 in the lanes that are not negative, else 0."""
    return at_most(at_least(floor(value) + 1, 0), 1)


@inlined
def _goes_on(rays: np.ndarray, at: int, table: DepthTable, kinked: bool) -> bool:
    """Whether any ray of a group has yet to reach the table's end."""
    depth = load(rays, at + DEPTH * WIDTH) + _straggle(rays, at)
    if kinked:
        depth += load(rays, at + RECOIL_DEPTH * WIDTH) - load(rays, at + PEAK_SPAN * WIDTH) * 0.5
    return any_below(depth, table.step_mm * (len(table.rates) - 1))


@inlined
def _straggle(rays: np.ndarray, at: int) -> Any:
    return load(rays, at + STRAGGLE_NODE * WIDTH) * sqrt(at_least(load(rays, at + EXCESS_VARIANCE * WIDTH), 0))


@inlined
def _stride_end(edges_mm: np.ndarray, first: int, last_end: int, most_mm: float) -> int:
    """The plane before which the stride from a plane on ends."""
    end = min(first + _MOST_STRIDE_PLANES, last_end)
    while end > first + 1 and edges_mm[end] - edges_mm[first] > most_mm:
        end -= 1
    return end


@leaf_kernel
def _cross_planes(
    rays: np.ndarray,
    live: np.ndarray,
    planes: tuple[int, int],
    most_stride_mm: float,
    track: Track,
    table: DepthTable,
    kinked: bool,
    split: Split,
    queue: _Queue,
) -> None:
    """Take the rays from the first of two planes to the second, a stride at a time."""
    (fan, matter, detail, tally, tally_mm), (first, last_end) = track, planes
    edges_mm, live_count = fan.edges_mm, len(rays)
    for i in range(live_count):
        live[i] = i * _GROUP_SIZE
    first_tallied = 0
    while live_count and first < last_end:
        waiting, live_count = live_count, 0
        for i in range(waiting):
            live[live_count] = live[i]
            live_count += _goes_on(rays, live[i], table, kinked)
        end = _stride_end(edges_mm, first, last_end, most_stride_mm)
        next_end = _stride_end(edges_mm, end, last_end if end < last_end else len(edges_mm) - 1, most_stride_mm)
        length_mm, turn_mm = edges_mm[end] - edges_mm[first], (edges_mm[next_end] - edges_mm[first]) / 2
        while tally_mm[first_tallied] < edges_mm[first] - _ROUNDING_MM:
            first_tallied += 1
        for start in range(0, live_count, QUEUE_GROUPS):
            count, tallied = min(QUEUE_GROUPS, live_count - start), first_tallied
            for i in range(count):
                queue.groups[i] = live[start + i]
            _begin(rays, queue, count, length_mm, table)
            for plane in range(first, end):
                middle_mm = (edges_mm[plane + 1] + edges_mm[plane]) / 2
                _locate(rays, queue, count, middle_mm, middle_mm - edges_mm[first], fan, matter, kinked)
                if detail.fan.pitch_mm < fan.pitch_mm:
                    _read_with_detail(queue, count, plane, fan, matter.cells, detail)
                else:
                    _read_matter(queue, count, plane, matter.cells)
                while tally_mm[tallied] < edges_mm[plane + 1] - _ROUNDING_MM:
                    dz_mm, z_mm = (
                        tally_mm[tallied + 1] - tally_mm[tallied],
                        (tally_mm[tallied + 1] + tally_mm[tallied]) / 2,
                    )
                    if dz_mm < edges_mm[plane + 1] - edges_mm[plane] - _ROUNDING_MM:
                        _locate(rays, queue, count, z_mm, z_mm - edges_mm[first], fan, matter, kinked)
                    queued = _cross(rays, queue, count, dz_mm, edges_mm[end] - z_mm, table, kinked, fan.columns)
                    deposit(queue.indices, queue.parts, queued, table.cumulative, table.reaches, split, tally, tallied)
                    tallied += 1
            _settle(rays, queue, count, length_mm, table, kinked)
            for i in range(count):
                _turn(rays, queue.groups[i], turn_mm)  # from this stride's middle to the next's
        first = end


@inlined
def _begin(rays: np.ndarray, queue: _Queue, count: int, length_mm: float, table: DepthTable) -> None:
    """Find the groups' straight paths over a stride, and the trend g that they would have in its middle in water."""
    found, early_mm, late_mm = queue.found, _GAUSS_POINT * length_mm, (1 - _GAUSS_POINT) * length_mm
    for i in range(count):
        at, to = queue.groups[i], i * _FINDINGS * WIDTH
        depth, early, late = load(rays, at + DEPTH * WIDTH), _sigma(rays, at, early_mm), _sigma(rays, at, late_mm)
        widening = (late - early) * (1 / (late_mm - early_mm))
        sigma = early - widening * early_mm
        for axis in range(2):
            xi, own, to_axis = load(rays, at + (XI_X + axis) * WIDTH), at + axis * WIDTH, to + axis * WIDTH
            store(found, to_axis + _X * WIDTH, load(rays, own + X * WIDTH) + xi * sigma)
            store(found, to_axis + _SLOPE_X * WIDTH, load(rays, own + SLOPE_X * WIDTH) + xi * widening)
        store(found, to + _STRAGGLE * WIDTH, _straggle(rays, at))
        store(found, to + _FIRST_DEPTH * WIDTH, depth)
        for summed in range(_SCATTERED, _BENT + 1):
            store(found, to + summed * WIDTH, splat(0))
        _find_rates(queue, i, depth + length_mm / 2, table)
    for i in range(count):
        store(found, (i * _FINDINGS + _TREND) * WIDTH, gather_listed(table.rates, 0, queue.starts, i * WIDTH)[0])


@inlined
def _sigma(rays: np.ndarray, at: int, along_mm: float) -> Any:
    """That of a group so far into its stride."""
    angle = load(rays, at + ANGLE_MOMENT * WIDTH) + load(rays, at + POWER * WIDTH) * (along_mm / 3)
    growth = load(rays, at + CROSS_MOMENT * WIDTH) * 2 + angle * along_mm
    return sqrt(load(rays, at + RADIUS_MOMENT * WIDTH) + growth * along_mm)


@inlined
def _find_rates(queue: _Queue, i: int, depth_mm: Any, table: DepthTable) -> None:
    row = at_most(at_least(depth_mm * (1 / table.step_mm) + 0.5, 0), len(table.rates) - 1)
    store(queue.starts, i * WIDTH, floor(row) * table.rates.shape[1])


@inlined
def _locate(
    rays: np.ndarray,
    queue: _Queue,
    count: int,
    z_mm: float,
    along_mm: float,
    fan: FanGrid,
    matter: Matter,
    kinked: bool,
) -> None:
    """Find where the groups cross z, which lies `along_mm` into their stride, and their cells of matter there."""
    finer, along, found, row_size = matter.refinement, splat(along_mm), queue.found, matter.cells.shape[2]
    columns_per_mm = splat(1 / (fan.pitch_mm * (1 + z_mm * fan.divergence_per_mm[0])))
    rows_per_mm = splat(1 / (fan.pitch_mm * (1 + z_mm * fan.divergence_per_mm[1])))
    skipped = ((fan.first_row - matter.first_row) * row_size + fan.first_column - matter.first_column) * finer
    for i in range(count):
        to = i * _FINDINGS * WIDTH
        x = load(found, to + _X * WIDTH) + load(found, to + _SLOPE_X * WIDTH) * along
        y = load(found, to + _Y * WIDTH) + load(found, to + _SLOPE_Y * WIDTH) * along
        if kinked:
            x += load(rays, queue.groups[i] + KINK_X * WIDTH) * load(found, to + _BENT * WIDTH)
            y += load(rays, queue.groups[i] + KINK_Y * WIDTH) * load(found, to + _BENT * WIDTH)
        column, row = x * columns_per_mm - (fan.first_column + 0.5), y * rows_per_mm - (fan.first_row + 0.5)
        column, row = at_most(at_least(column, 0), fan.columns - 1.001), at_most(at_least(row, 0), fan.rows - 1.001)
        store(found, to + _COLUMN * WIDTH, column)
        store(found, to + _ROW * WIDTH, row)
        cell = floor((row + 0.5) * finer) * row_size + (floor((column + 0.5) * finer) + skipped)
        store(queue.starts, i * WIDTH, cell * PROPERTIES)


@inlined
def _cells(queue: _Queue, i: int, plane: int, cells: np.ndarray, rays_per_line: int) -> Any:
    """The properties of a group's cells. The next plane's are fetched ahead, once for each cache line."""
    size = cells.shape[1] * cells.shape[2] * PROPERTIES
    for lane in range(0, WIDTH, rays_per_line):
        prefetch(cells, (plane + 1) * size + queue.starts[np.uint64(i * WIDTH + lane)])
    return gather_listed(cells, plane * size, queue.starts, i * WIDTH)


@inlined
def _read_matter(queue: _Queue, count: int, plane: int, cells: np.ndarray) -> None:
    for i in range(count):
        properties = _cells(queue, i, plane, cells, 2)
        for which in range(PROPERTIES):
            store(queue.found, (i * _FINDINGS + _STOPPING + which) * WIDTH, properties[which])


@inlined
def _read_with_detail(
    queue: _Queue, count: int, plane: int, fan: FanGrid, coarse: np.ndarray, detail: SampledFan
) -> None:
    """`_read_matter`, from the finer cells for the rays that lie within them."""
    cells, finer, first_column, first_row = detail.matter
    rows, columns, per_cell = cells.shape[1], cells.shape[2], fan.pitch_mm / detail.fan.pitch_mm * finer
    to_column = (fan.first_column + 0.5) * per_cell - first_column * finer
    to_row = (fan.first_row + 0.5) * per_cell - first_row * finer
    for i in range(count):
        to = i * _FINDINGS * WIDTH
        column = floor(load(queue.found, to + _COLUMN * WIDTH) * per_cell + to_column)
        row = floor(load(queue.found, to + _ROW * WIDTH) * per_cell + to_row)
        inside = at_most(at_least(at_most(at_most(column + 1, columns - column), at_most(row + 1, rows - row)), 0), 1)
        store(queue.found, to + _IN_DETAIL * WIDTH, inside)
        if any_below(inside, 1):
            properties = _cells(queue, i, plane, coarse, 2)
            for which in range(PROPERTIES):
                store(queue.found, to + (_STOPPING + which) * WIDTH, properties[which] * (1 - inside))
        else:
            for which in range(PROPERTIES):
                store(queue.found, to + (_STOPPING + which) * WIDTH, splat(0))
        store(queue.starts, i * WIDTH, (row * columns + column) * inside * PROPERTIES)
    for i in range(count):
        properties = _cells(queue, i, plane, cells, 1)
        inside = load(queue.found, (i * _FINDINGS + _IN_DETAIL) * WIDTH)
        for which in range(PROPERTIES):
            add_scaled(queue.found, (i * _FINDINGS + _STOPPING + which) * WIDTH, properties[which], inside)


@inlined
def _cross(
    rays: np.ndarray,
    queue: _Queue,
    count: int,
    dz_mm: float,
    lever_mm: float,
    table: DepthTable,
    kinked: bool,
    columns: int,
) -> int:
    """Take the groups through a plane whose middle is `lever_mm` from the stride's end; return the deposits queued."""
    last_row, found, dz, deposits = splat(table.cumulative.shape[1] - 1), queue.found, splat(dz_mm), 0
    per_mm = last_row / (table.step_mm * (len(table.rates) - 1))
    for i in range(count):
        at, to = queue.groups[i], i * _FINDINGS * WIDTH
        path, depth, slope = (
            load(rays, at + PATH * WIDTH),
            load(rays, at + DEPTH * WIDTH),
            load(found, to + _SLOPE * WIDTH),
        )
        length, ratio = path * dz, load(found, to + _STOPPING * WIDTH) + slope * load(found, to + _TREND * WIDTH)
        window = ratio * length
        if kinked:
            past = depth - load(rays, at + KINK_DEPTH * WIDTH)
            after = _share_after(past, window, load(rays, at + KINK_SPAN * WIDTH))
            secant = load(rays, at + KINK_SECANT * WIDTH)
            path, window = path * after * secant, window * after * secant
            length *= 1 + after * (secant - 1)
            add_scaled(found, to + _BENT * WIDTH, after, dz)
        depth += ratio * length
        store(rays, at + DEPTH * WIDTH, depth)
        scattered = load(found, to + _SCATTERING * WIDTH) * length
        add_scaled(found, to + _SCATTERED * WIDTH, scattered, 1)
        add_scaled(found, to + _SCATTERED_LEVER * WIDTH, scattered, lever_mm)
        add_scaled(found, to + _ABSORBED * WIDTH, load(found, to + _ABSORPTION * WIDTH), length)
        add_scaled(found, to + _SLOPED * WIDTH, slope, length)

        depth += load(found, to + _STRAGGLE * WIDTH)
        if kinked:
            wider = at_least(load(rays, at + PEAK_SPAN * WIDTH), window)
            depth, window = depth + load(rays, at + RECOIL_DEPTH * WIDTH) + (wider - window) * 0.5, wider
        near = at_most(at_least(floor((depth - window) * per_mm + 0.5), 0), last_row)
        far = at_least(floor(depth * per_mm + 0.5), near + 1)
        track = load(rays, at + WEIGHT * WIDTH) * path
        column, row = load(found, to + _COLUMN * WIDTH), load(found, to + _ROW * WIDTH)
        enqueue(queue.indices, queue.parts, deposits, columns, column, row, track * per_mm / (far - near))
        enqueue_rows(queue.indices, deposits, near, at_most(far, last_row))
        enqueue_points(queue.indices, deposits, load(rays, at + POINT * WIDTH))
        # A ray gives nothing once it has stopped, nor before its collision.
        deposits += WIDTH * any_below((near - last_row) * track, 0)
    return deposits


@inlined
def _share_after(past_mm: Any, step_mm: Any, span_mm: Any) -> Any:
    """The share of a ray's protons that have collided, as a mean over a step that starts `past_mm` beyond the kink."""
    span_mm = at_least(span_mm, 1e-6)
    start_mm = past_mm + span_mm * 0.5
    first, last = at_most(at_least(start_mm, 0), span_mm), at_most(at_least(start_mm + step_mm, 0), span_mm)
    beyond = at_most(at_least((start_mm + step_mm - span_mm) / step_mm, 0), 1)
    return at_most(beyond + (last - first) * (last + first) / (span_mm * step_mm * 2), 1)


@inlined
def _settle(rays: np.ndarray, queue: _Queue, count: int, length_mm: float, table: DepthTable, kinked: bool) -> None:
    """Bring the groups up to the stride's end."""
    length, found = splat(length_mm), queue.found
    for i in range(count):
        depths = load(rays, queue.groups[i] + DEPTH * WIDTH) + load(found, (i * _FINDINGS + _FIRST_DEPTH) * WIDTH)
        _find_rates(queue, i, depths * 0.5, table)
    for i in range(count):
        at, to = queue.groups[i], i * _FINDINGS * WIDTH
        _, power, absorption_per_mm, variance_per_mm = gather_listed(table.rates, 0, queue.starts, i * WIDTH)
        for axis in range(2):
            own = at + axis * WIDTH
            add_scaled(rays, own + X * WIDTH, load(rays, own + SLOPE_X * WIDTH), length)
            if kinked:
                add_scaled(rays, own + X * WIDTH, load(rays, own + KINK_X * WIDTH), load(found, to + _BENT * WIDTH))
        gained = load(rays, at + DEPTH * WIDTH) - load(found, to + _FIRST_DEPTH * WIDTH)
        excess = (load(found, to + _ABSORBED * WIDTH) - gained) * absorption_per_mm
        store(rays, at + WEIGHT * WIDTH, load(rays, at + WEIGHT * WIDTH) * (1 - excess * (1 - excess * 0.5)))
        sloped = 0 - load(found, to + _SLOPED * WIDTH)
        add_scaled(rays, at + EXCESS_VARIANCE * WIDTH, sloped, variance_per_mm)

        angle, cross = load(rays, at + ANGLE_MOMENT * WIDTH), load(rays, at + CROSS_MOMENT * WIDTH)
        gain = load(found, to + _SCATTERED_LEVER * WIDTH) * power
        # Within the stride the third moment is taken as that of uniform matter.
        radius = load(rays, at + RADIUS_MOMENT * WIDTH) + length * (cross + cross + length * angle + gain * (2 / 3))
        scattered = load(found, to + _SCATTERED * WIDTH) * power
        cross, angle = cross + length * angle + gain, angle + scattered
        store(rays, at + POWER * WIDTH, scattered * (1 / length_mm))
        store(rays, at + RADIUS_MOMENT * WIDTH, radius)
        store(rays, at + CROSS_MOMENT * WIDTH, cross)
        store(rays, at + ANGLE_MOMENT * WIDTH, angle)


@inlined
def _turn(rays: np.ndarray, at: int, dz_mm: float) -> None:
    """Turn a group's ξ by k·dz·√((A₀ − A₁²/A₂) / A₂): the root is the spread of angles at a given position, over σ."""
    cross, radius = load(rays, at + CROSS_MOMENT * WIDTH), load(rays, at + RADIUS_MOMENT * WIDTH)
    emittance = sqrt(at_least(load(rays, at + ANGLE_MOMENT * WIDTH) * radius - cross * cross, 0))
    turn = at_most(emittance * (splat(TURN_FACTOR * dz_mm) / (radius + UNTURNED_MM2)), _MOST_TURN_RAD)
    turn *= load(rays, at + HAND * WIDTH)
    # These two series keep the length of ξ to 1 + turn⁶/128.
    cosine, sine = 1 - turn * turn * 0.5, turn * (1 - turn * turn * 0.125)
    x, y = load(rays, at + XI_X * WIDTH), load(rays, at + XI_Y * WIDTH)
    store(rays, at + XI_X * WIDTH, x * cosine - y * sine)
    store(rays, at + XI_Y * WIDTH, y * cosine + x * sine)
