"""A stride: a few planes that some groups of rays cross together.

A ray meets the matter of every plane, and deposits in every plane. What changes slowly (its scattering, absorption and
straggling) is summed over the stride, and settled at its end.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from heterogeneity.arrays import empty
from heterogeneity.marching.deposits import (
    QUEUE_GROUPS,
    enqueue,
    enqueue_points,
    enqueue_rows,
    new_queue,
)
from heterogeneity.marching.depth_table import DepthTable
from heterogeneity.marching.fan import PROPERTIES, FanGrid, Matter, SampledFan
from heterogeneity.marching.ray import (
    ANGLE_MOMENT,
    CROSS_MOMENT,
    DEPTH,
    EXCESS_VARIANCE,
    HAND,
    KINK_DEPTH,
    KINK_SECANT,
    KINK_SPAN,
    KINK_X,
    KINK_Y,
    PATH,
    PEAK_SPAN,
    POINT,
    POWER,
    RADIUS_MOMENT,
    RECOIL_DEPTH,
    SLOPE_X,
    STRAGGLE_NODE,
    WEIGHT,
    XI_X,
    XI_Y,
    X,
)
from heterogeneity.marching.simd import (
    WIDTH,
    add_scaled,
    any_below,
    array_helper,
    at_least,
    at_most,
    clipped,
    floor,
    from_zero_on,
    gather_listed,
    inlined,
    load,
    prefetch,
    splat,
    sqrt,
    store,
)

# In uniform matter a proton's displacements at depths in the ratio r have the correlation √r·(3 − r)/2 (Fermi–Eyges).
# A ray that turns as in `turn_xi` has cos(k·(√3/2)·ln r). With k = √5/3 the two give the same covariance between the
# displacement at a depth and its mean over the way there: ∫ r^1.5·correlation dr = 3/8.
TURN_FACTOR = math.sqrt(5) / 3
# A ray hardly turns until σ² reaches this. Otherwise the turn grows without bound as σ → 0, where it moves nothing
# and no stride could follow it.
UNTURNED_MM2 = 0.1
_MOST_TURN_RAD = 0.5  # at a time
_GAUSS_POINT = (1 - 1 / math.sqrt(3)) / 2  # of a stride, from either end: a line through both fits σ best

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


class Queue(NamedTuple):
    """Some groups on their way through one stride.

    Each stage is a short loop over them all. The processor overlaps the passes of a short loop, and not of a long one.
    """

    groups: np.ndarray  # their offsets in the rays
    found: np.ndarray  # [group, finding, lane]
    starts: np.ndarray  # [group, lane]: offsets in the cells or in the rates
    indices: np.ndarray  # the deposits
    parts: np.ndarray


@array_helper
def new_stride_queue() -> Queue:
    indices, parts = new_queue(0)
    found, starts = empty(QUEUE_GROUPS * _FINDINGS * WIDTH, np.float32), empty(QUEUE_GROUPS * WIDTH, np.int32)
    return Queue(empty(QUEUE_GROUPS, np.int64), found, starts, indices, parts)


@inlined
def straggle_mm(rays: np.ndarray, at: int) -> Any:
    return load(rays, at + STRAGGLE_NODE * WIDTH) * sqrt(at_least(load(rays, at + EXCESS_VARIANCE * WIDTH), 0))


@inlined
def begin(rays: np.ndarray, queue: Queue, count: int, length_mm: float, table: DepthTable) -> None:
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
        store(found, to + _STRAGGLE * WIDTH, straggle_mm(rays, at))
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
def _find_rates(queue: Queue, i: int, depth_mm: Any, table: DepthTable) -> None:
    row = clipped(depth_mm * (1 / table.step_mm) + 0.5, 0, len(table.rates) - 1)
    store(queue.starts, i * WIDTH, floor(row) * table.rates.shape[1])


@inlined
def locate(
    rays: np.ndarray,
    queue: Queue,
    count: int,
    z_mm: float,
    along_mm: float,
    ahead_mm: float,
    fan: FanGrid,
    matter: Matter,
    kinked: bool,
) -> None:
    """Find where the groups cross z, and their cells of matter there.

    z lies `along_mm` into their stride, and `ahead_mm` beyond the planes that they have crossed.
    """
    finer, along, found, row_size = matter.refinement, splat(along_mm), queue.found, matter.cells.shape[2]
    columns_per_mm = splat(1 / (fan.pitch_mm * (1 + z_mm * fan.divergence_per_mm[0])))
    rows_per_mm = splat(1 / (fan.pitch_mm * (1 + z_mm * fan.divergence_per_mm[1])))
    skipped = ((fan.first_row - matter.first_row) * row_size + fan.first_column - matter.first_column) * finer
    for i in range(count):
        to = i * _FINDINGS * WIDTH
        x = load(found, to + _X * WIDTH) + load(found, to + _SLOPE_X * WIDTH) * along
        y = load(found, to + _Y * WIDTH) + load(found, to + _SLOPE_Y * WIDTH) * along
        if kinked:
            at = queue.groups[i]
            has_collided = from_zero_on(load(rays, at + DEPTH * WIDTH) - load(rays, at + KINK_DEPTH * WIDTH))
            bent = load(found, to + _BENT * WIDTH) + has_collided * ahead_mm
            x, y = x + load(rays, at + KINK_X * WIDTH) * bent, y + load(rays, at + KINK_Y * WIDTH) * bent
        column, row = x * columns_per_mm - (fan.first_column + 0.5), y * rows_per_mm - (fan.first_row + 0.5)
        column, row = clipped(column, 0, fan.columns - 1.001), clipped(row, 0, fan.rows - 1.001)
        store(found, to + _COLUMN * WIDTH, column)
        store(found, to + _ROW * WIDTH, row)
        cell = floor((row + 0.5) * finer) * row_size + (floor((column + 0.5) * finer) + skipped)
        store(queue.starts, i * WIDTH, cell * PROPERTIES)


@inlined
def _cells(queue: Queue, i: int, plane: int, cells: np.ndarray) -> Any:
    """The properties of a group's cells. The next plane's are fetched ahead."""
    size = cells.shape[1] * cells.shape[2] * PROPERTIES
    for lane in range(WIDTH):
        prefetch(cells, (plane + 1) * size + queue.starts[np.uint64(i * WIDTH + lane)])
    return gather_listed(cells, plane * size, queue.starts, i * WIDTH)


@inlined
def read_matter(queue: Queue, count: int, plane: int, cells: np.ndarray) -> None:
    for i in range(count):
        properties = _cells(queue, i, plane, cells)
        for which in range(PROPERTIES):
            store(queue.found, (i * _FINDINGS + _STOPPING + which) * WIDTH, properties[which])


@inlined
def read_with_detail(
    queue: Queue, count: int, plane: int, fan: FanGrid, coarse: np.ndarray, detail: SampledFan
) -> None:
    """`read_matter`, from the finer cells for the rays that lie within them."""
    cells, finer, first_column, first_row = detail.matter
    rows, columns, per_cell = cells.shape[1], cells.shape[2], fan.pitch_mm / detail.fan.pitch_mm * finer
    to_column = (fan.first_column + 0.5) * per_cell - first_column * finer
    to_row = (fan.first_row + 0.5) * per_cell - first_row * finer
    for i in range(count):
        to = i * _FINDINGS * WIDTH
        column = floor(load(queue.found, to + _COLUMN * WIDTH) * per_cell + to_column)
        row = floor(load(queue.found, to + _ROW * WIDTH) * per_cell + to_row)
        inside = clipped(at_most(at_most(column + 1, columns - column), at_most(row + 1, rows - row)), 0, 1)
        store(queue.found, to + _IN_DETAIL * WIDTH, inside)
        if any_below(inside, 1):
            properties = _cells(queue, i, plane, coarse)
            for which in range(PROPERTIES):
                store(queue.found, to + (_STOPPING + which) * WIDTH, properties[which] * (1 - inside))
        else:
            for which in range(PROPERTIES):
                store(queue.found, to + (_STOPPING + which) * WIDTH, splat(0))
        store(queue.starts, i * WIDTH, (row * columns + column) * inside * PROPERTIES)
    for i in range(count):
        properties = _cells(queue, i, plane, cells)
        inside = load(queue.found, (i * _FINDINGS + _IN_DETAIL) * WIDTH)
        for which in range(PROPERTIES):
            add_scaled(queue.found, (i * _FINDINGS + _STOPPING + which) * WIDTH, properties[which], inside)


@inlined
def cross_plane(
    rays: np.ndarray,
    queue: Queue,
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
        near = clipped(floor((depth - window) * per_mm + 0.5), 0, last_row)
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
    first, last = clipped(start_mm, 0, span_mm), clipped(start_mm + step_mm, 0, span_mm)
    beyond = clipped((start_mm + step_mm - span_mm) / step_mm, 0, 1)
    return at_most(beyond + (last - first) * (last + first) / (span_mm * step_mm * 2), 1)


@inlined
def settle(rays: np.ndarray, queue: Queue, count: int, length_mm: float, table: DepthTable, kinked: bool) -> None:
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
def turn_xi(rays: np.ndarray, at: int, dz_mm: float) -> None:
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
