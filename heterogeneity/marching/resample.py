"""From fan grids to a voxel grid: means of smooth fields over each voxel's mass.

The geometry is worked out for eight voxels at a time, and then each of them reads its cells.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from heterogeneity.grid import Grid
from heterogeneity.marching.bounds import grown, shrunk
from heterogeneity.marching.deposits import DEPOSIT_BLUR_CELLS2
from heterogeneity.marching.fan import FanGrid
from heterogeneity.marching.parabolas import parabola_terms
from heterogeneity.marching.runs import Runs, map_to_beam, map_to_phantom, mapped
from heterogeneity.marching.simd import (
    LANE_NUMBERS,
    WIDTH,
    add_scaled,
    at_least,
    at_most,
    clipped,
    floor,
    from_zero_on,
    gather_rows,
    helper,
    inlined,
    lane_of,
    leaf_kernel,
    load,
    prefetch,
    splat,
    spread_load,
    store,
    store_index,
)
from heterogeneity.phantom import Phantom

_WIDEST_BOX_CELLS = 2.05  # three cells describe a box up to two wide; larger voxels are taken in parts
_PLANE_LOOKUP_MM = 0.1
_NO_LIMIT = 1e30
_OCTANTS = np.argwhere(np.ones((2, 2, 2))) - 0.5

# Offsets of vectors in `_Scratch.numbers`. The weights of a box and the densities in its octants take several.
_RIGHT, _UP, _ON, _X, _Y, _Z, _MASS, _WHOLE_MASS, _WEIGHTS = range(0, 9 * WIDTH, WIDTH)
_DENSITIES = _WEIGHTS + 9 * WIDTH
_NUMBERS = _DENSITIES + len(_OCTANTS) * WIDTH
# And in `_Scratch.places`. The first three are those of voxels' centres, and the next three those of boxes.
_FAN, _PLANE, _CELL, _SLOT, _BOX_PLANE, _BOX_CELL, _PROBED = range(0, 7 * WIDTH, WIDTH)
_PLACES = _PROBED + len(_OCTANTS) * WIDTH
_IN_WIDE, _IN_NARROW = 1, 2


class FanValues(NamedTuple):
    fan: FanGrid
    values: np.ndarray  # [block, plane, row, column, channel]
    bounds: np.ndarray  # outside which they are zero


class PositiveWeights(NamedTuple):
    """Where a fall may be too steep for the cells. A parabola would overshoot it, so a straight line stands in."""

    least_mass_mm: float  # along the beam, in planes whose thickness times the density, in g/cm³, is above this
    most_thickness_mm: float  # unless they are thicker than this, and so hold no fall
    share_across: float  # across the beam, the weights go this share of the way to it


class _Sampling(NamedTuple):
    """How the voxels of a grid lie in a fan and in the phantom."""

    sizes: tuple[int, int]  # of the grid, along x and y
    to_beam: np.ndarray  # affine, as `mapped` takes it
    to_phantom: np.ndarray
    boxes: np.ndarray  # the centres of a voxel's equal parts, in voxels
    probes: np.ndarray  # the centres of a part's octants: [octant, (x, y, z) in voxels and then in the phantom's]
    variances: np.ndarray  # to add in x and in y, in cells squared
    positive_share: float
    of_depth: np.ndarray  # every _PLANE_LOOKUP_MM: the narrow plane, and its continuous index in narrow and in wide
    of_plane: np.ndarray  # see `_plane_table`
    inner: np.ndarray  # [plane, (lowest row, highest, lowest column, highest)] of the centres that read `narrow`
    least_shares: np.ndarray
    faint: float


class _Scratch(NamedTuple):
    numbers: np.ndarray
    places: np.ndarray
    found: np.ndarray  # [voxel, block, (its mean, its nearest cell), channel], each times the mass


@inlined
def three_weights(off: Any, variance: float) -> Any:
    """For three cells, the weights that have this variance, and their mean so far off the middle one.

    Linear weights would blur more or less by where a position falls. A variance of 1/4 gives the quadratic B-spline.
    """
    second = off * off + variance
    return (second - off) * 0.5, 1 - second, (second + off) * 0.5


def mass_mean_adder(
    narrow: FanValues,
    wide: FanValues,
    phantom: Phantom,
    table: np.ndarray,
    grid: Grid,
    least_shares: np.ndarray,
    faint: float,
    positive: PositiveWeights,
) -> Callable[[Runs, np.ndarray], None]:
    """A function that adds to sums[block, slot, channel] the fans' values over the mass of each voxel of some runs.

    Inside the bounds of `narrow`, a voxel is weighted by the density in the first column of the property table.
    Elsewhere it takes `wide` at its centre. The two fans begin and end at the same depths.

    Behind a steep fall a parabola overshoots, so each channel keeps its share, in `least_shares`, of the nearest cell's
    value, and a negative first channel gives nothing. A channel that may be negative has −∞ there. If that array is
    empty, the result is exactly linear.
    To save time, a voxel takes `narrow` at its centre too where the first channel is below `faint` all around it.
    """
    fan, to_beam, to_phantom = narrow.fan, map_to_beam(grid, narrow.fan), map_to_phantom(grid, phantom)
    thicknesses_mm = np.diff(fan.edges_mm)
    steps_cells = to_beam[:3] / (fan.pitch_mm, fan.pitch_mm, thicknesses_mm[min(1, len(thicknesses_mm) - 1) :].min())
    counts = np.ceil(np.linalg.norm(steps_cells, axis=1) / _WIDEST_BOX_CELLS).astype(int)
    boxes, octants = (np.argwhere(np.ones(counts)) + 0.5) / counts - 0.5, _OCTANTS / (2 * counts)
    variances_mm2 = np.sum((to_beam[:3] / counts[:, None]) ** 2, axis=0) / 12
    sampling = _Sampling(
        (int(grid.size[0]), int(grid.size[1])),
        to_beam,
        to_phantom,
        boxes.copy("C"),
        np.hstack([octants, octants @ to_phantom[:3]]).astype(np.float32, order="C"),
        variances_mm2[:2] / fan.pitch_mm**2 - DEPOSIT_BLUR_CELLS2,  # the deposit has blurred the tallies already
        positive.share_across,
        _depth_table(fan, wide.fan),
        _plane_table(fan.edges_mm, variances_mm2[2], positive),
        _inner_table(narrow, math.hypot(*grid.spacing_mm) / 2),
        least_shares,
        faint if len(boxes) == 1 else 0.0,  # a large voxel's centre says little of it
    )

    def add(runs: Runs, sums: np.ndarray) -> None:
        found = np.zeros((WIDTH, len(sums), 2, WIDTH), np.float32)
        scratch = _Scratch(np.zeros(_NUMBERS, np.float32), np.zeros(_PLACES, np.int32), found)
        _add_mass_means(
            narrow, wide, sampling, phantom.medium_of_voxel.reshape(-1), phantom.grid.shape, table, runs, sums, scratch
        )

    return add


def _reach(fan: FanGrid, voxel_radius_mm: float) -> tuple[int, int]:
    """The planes and the cells, beyond those of a voxel's centre, that its mean can read."""
    thinnest_mm = np.diff(fan.edges_mm)[1:].min(initial=math.inf)  # a device may cut the first to a sliver
    return math.ceil(voxel_radius_mm / 2 / thinnest_mm) + 1, math.ceil(voxel_radius_mm / fan.pitch_mm) + 1


def read_bounds(bounds: np.ndarray, fan: FanGrid, voxel_radius_mm: float) -> np.ndarray:
    """Those that a narrow fan has to fill, so that every voxel near the given ones reads it."""
    planes, cells = _reach(fan, voxel_radius_mm)
    return grown(bounds, 2 * planes - 1, max(cells - 1, 2 * cells - 4), fan.shape)


def _inner_table(narrow: FanValues, voxel_radius_mm: float) -> np.ndarray:
    """Where a voxel reads only cells within the bounds. At the fan's own sides it is moved in a little."""
    planes, cells = _reach(narrow.fan, voxel_radius_mm)
    inner = shrunk(narrow.bounds, planes, cells, narrow.fan.shape) - 0.5
    return np.clip(inner, 1.5, np.repeat(narrow.fan.shape[1:], 2) - 2.5).astype(np.float32)


def _depth_table(narrow: FanGrid, wide: FanGrid) -> np.ndarray:
    depths_mm = np.arange(
        narrow.edges_mm[0] + _PLANE_LOOKUP_MM / 2, narrow.edges_mm[-1] + _PLANE_LOOKUP_MM, _PLANE_LOOKUP_MM
    )
    table = np.zeros((len(depths_mm), 4), np.float32)
    table[:, 0] = np.searchsorted(narrow.edges_mm[1:-1], depths_mm)
    for column, fan in enumerate((narrow, wide), 1):
        table[:, column] = np.interp(depths_mm, fan.middles_mm, np.arange(fan.shape[0]))
    return table


def _plane_table(edges_mm: np.ndarray, variance_mm2: float, positive: PositiveWeights) -> np.ndarray:
    """[(the plane before, the one after, its own), plane, 4].

    A neighbour has its weight in a box of this variance, as three terms in the distance from the plane's centre, and
    then its weight per mm of that distance on a straight line. The plane itself has its centre, and the density above
    which it keeps its weights positive.
    """
    own_mm, centres_mm = np.diff(edges_mm), (edges_mm[1:] + edges_mm[:-1]) / 2
    table, terms = np.zeros((3, len(own_mm), 4), np.float32), parabola_terms(edges_mm).swapaxes(0, 1)
    terms[..., 0] += variance_mm2 * terms[..., 2]
    table[:2, :, :3] = terms
    table[0, 1:, 3], table[1, :-1, 3] = -1 / np.diff(centres_mm), 1 / np.diff(centres_mm)
    limits = np.minimum(positive.least_mass_mm / own_mm, _NO_LIMIT)
    table[2, :, 0], table[2, :, 1] = centres_mm, np.where(own_mm < positive.most_thickness_mm, limits, _NO_LIMIT)
    return table


@leaf_kernel
def _add_mass_means(
    narrow: FanValues,
    wide: FanValues,
    sampling: _Sampling,
    voxels: np.ndarray,
    shape: tuple[int, int, int],
    table: np.ndarray,
    runs: Runs,
    sums: np.ndarray,
    scratch: _Scratch,
) -> None:
    (numbers, places, _), waiting, keeps_all = scratch, 0, not len(sampling.least_shares)
    for run in range(len(runs.lengths)):
        line, first_x = divmod(runs.first_voxels[run], sampling.sizes[0])
        z, y = divmod(line, sampling.sizes[1])
        for step in range(runs.lengths[run]):
            lane, slot = step & (WIDTH - 1), runs.first_slots[run] + step
            for block in range(len(sums)):
                prefetch(sums, (block * sums.shape[1] + slot + 2 * WIDTH) * WIDTH)
            if lane == 0:
                _find_centres(narrow.fan, wide.fan, sampling, first_x + step, y, z, scratch)
            if places[_FAN + lane] == _IN_WIDE:
                _add_at_centre(wide.values, lane, scratch, keeps_all, sums, slot)
            elif places[_FAN + lane] == _IN_NARROW:
                if _is_faint(narrow.values, lane, scratch, sampling.faint):
                    _add_at_centre(narrow.values, lane, scratch, keeps_all, sums, slot)
                    continue
                numbers[_X + waiting], numbers[_Y + waiting], numbers[_Z + waiting] = first_x + step, y, z
                places[_SLOT + waiting] = slot
                waiting += 1
                if waiting == WIDTH:
                    _add_voxel_means(narrow, sampling, voxels, shape, table, waiting, scratch, sums)
                    waiting = 0
    _add_voxel_means(narrow, sampling, voxels, shape, table, waiting, scratch, sums)


@inlined
def _position(fan: FanGrid, x_mm: Any, y_mm: Any, z_mm: Any) -> tuple[Any, Any]:
    """Continuous column and row."""
    column = x_mm / ((z_mm * fan.divergence_per_mm[0] + 1) * fan.pitch_mm) - (fan.first_column + 0.5)
    return column, y_mm / ((z_mm * fan.divergence_per_mm[1] + 1) * fan.pitch_mm) - (fan.first_row + 0.5)


@inlined
def _planes_at(sampling: _Sampling, fan: FanGrid, z_mm: Any) -> Any:
    """The row of `_Sampling.of_depth`."""
    rows = clipped((z_mm - fan.edges_mm[0]) * (1 / _PLANE_LOOKUP_MM), 0, len(sampling.of_depth) - 1)
    return gather_rows(sampling.of_depth, 0, rows)


@inlined
def _within(value: Any, low: Any, high: Any) -> Any:
    """A number that is negative outside."""
    return at_most(value - low, high - value)


@inlined
def _find_centres(
    narrow: FanGrid, wide: FanGrid, sampling: _Sampling, x: int, y: int, z: int, scratch: _Scratch
) -> None:
    """For eight voxels from x on: their fan, the first of the cells around each, and where it lies among those."""
    x_mm, y_mm, z_mm = mapped(sampling.to_beam, load(LANE_NUMBERS, 0) + x, y, z)
    column, row = _position(narrow, x_mm, y_mm, z_mm)
    own_plane, in_narrow, in_wide, _ = _planes_at(sampling, narrow, z_mm)
    low_row, high_row, low_column, high_column = gather_rows(sampling.inner, 0, own_plane)
    is_near = from_zero_on(at_most(_within(column, low_column, high_column), _within(row, low_row, high_row)))
    ratio, is_far = narrow.pitch_mm / wide.pitch_mm, 1 - is_near
    wide_column = (column + (narrow.first_column + 0.5)) * ratio - (wide.first_column + 0.5)
    wide_row = (row + (narrow.first_row + 0.5)) * ratio - (wide.first_row + 0.5)
    across = at_most(_within(wide_column, 0, wide.columns - 1.001), _within(wide_row, 0, wide.rows - 1.001))
    is_in_wide = from_zero_on(at_most(across, _within(z_mm, wide.edges_mm[0], wide.edges_mm[-1])))
    column, row = column * is_near + wide_column * is_far, row * is_near + wide_row * is_far
    plane, columns = in_narrow * is_near + in_wide * is_far, is_near * narrow.columns + is_far * wide.columns
    numbers, places, _ = scratch
    store(places, _FAN, is_near * _IN_NARROW + is_far * is_in_wide * _IN_WIDE)
    store(places, _PLANE, plane)
    store(places, _CELL, floor(row) * columns + floor(column))
    store(numbers, _RIGHT, column - floor(column))
    store(numbers, _UP, row - floor(row))
    store(numbers, _ON, plane - floor(plane))


@inlined
def _first_cell(values: np.ndarray, lane: int, scratch: _Scratch) -> tuple[int, int, int]:
    """The offset of the first of the cells around a voxel's centre, and the steps to the next row and plane."""
    _, planes, rows, columns, _ = values.shape
    plane, plane_size = scratch.places[_PLANE + lane], rows * columns * WIDTH
    at = plane * plane_size + scratch.places[_CELL + lane] * WIDTH
    return at, columns * WIDTH, plane_size if plane < planes - 1 else 0


@inlined
def _is_faint(values: np.ndarray, lane: int, scratch: _Scratch, faint: float) -> bool:
    at, row_size, plane_size = _first_cell(values, lane, scratch)
    if faint <= 0 or lane_of(load(values, at), 0) >= faint:
        return False
    highest = splat(0)
    for start in (at, at + row_size, at + plane_size, at + plane_size + row_size):
        highest = at_least(highest, at_least(load(values, start), load(values, start + WIDTH)))
    return lane_of(highest, 0) < faint


@inlined
def _add_at_centre(
    values: np.ndarray, lane: int, scratch: _Scratch, keeps_all: bool, sums: np.ndarray, slot: int
) -> None:
    (at, row_size, plane_size), numbers = _first_cell(values, lane, scratch), scratch.numbers
    right, up = spread_load(numbers, _RIGHT + lane), spread_load(numbers, _UP + lane)
    block_size = values.shape[1] * values.shape[2] * values.shape[3] * WIDTH
    for block in range(len(sums)):
        own = at + block * block_size
        near, far = (
            _bilinear(values, own, row_size, right, up),
            _bilinear(values, own + plane_size, row_size, right, up),
        )
        value = near + (far - near) * spread_load(numbers, _ON + lane)
        if block == 0 and lane_of(value, 0) <= 0 and not keeps_all:
            break
        add_scaled(sums, (block * sums.shape[1] + slot) * WIDTH, value, 1)


@inlined
def _bilinear(values: np.ndarray, at: int, row_size: int, right: Any, up: Any) -> Any:
    lower = load(values, at) + (load(values, at + WIDTH) - load(values, at)) * right
    at += row_size
    return lower + (load(values, at) + (load(values, at + WIDTH) - load(values, at)) * right - lower) * up


@helper
def _add_voxel_means(
    narrow: FanValues,
    sampling: _Sampling,
    voxels: np.ndarray,
    shape: tuple[int, int, int],
    table: np.ndarray,
    count: int,
    scratch: _Scratch,
    sums: np.ndarray,
) -> None:
    """For the voxels that wait in the scratch."""
    (numbers, places, found), boxes, whole_mass = scratch, sampling.boxes, splat(0)
    for part in range(len(boxes)):
        x, y = load(numbers, _X) + boxes[part, 0], load(numbers, _Y) + boxes[part, 1]
        mass, x, y, z = _centres_of_mass(
            voxels, shape, table, sampling, x, y, load(numbers, _Z) + boxes[part, 2], scratch
        )
        whole_mass += mass
        _find_box_weights(narrow.fan, sampling, mapped(sampling.to_beam, x, y, z), mass, scratch)
        for lane in range(count):
            _add_box_mean(narrow.values, lane, scratch)
    store(numbers, _WHOLE_MASS, whole_mass)
    for lane in range(count):
        for block in range(len(sums)):
            at = (lane * len(sums) + block) * 2 * WIDTH
            weighted, nearest = load(found, at), load(found, at + WIDTH)
            store(found, at, splat(0))
            store(found, at + WIDTH, splat(0))
            if len(sampling.least_shares):
                shares = load(sampling.least_shares, block * WIDTH)
                weighted = at_least(weighted, at_least(nearest, 0) * at_least(shares, 0) + at_most(shares, 0))
            to = (block * sums.shape[1] + places[_SLOT + lane]) * WIDTH
            add_scaled(sums, to, weighted, 1 / numbers[_WHOLE_MASS + lane])


@inlined
def _centres_of_mass(
    voxels: np.ndarray,
    shape: tuple[int, int, int],
    table: np.ndarray,
    sampling: _Sampling,
    x: Any,
    y: Any,
    z: Any,
    scratch: _Scratch,
) -> tuple[Any, Any, Any, Any]:
    """Of the boxes about (x, y, z): their summed densities, and where those centre."""
    (nz, ny, nx), (numbers, places, _), probes = shape, scratch, sampling.probes
    centre_i, centre_j, centre_k = mapped(sampling.to_phantom, x, y, z)
    for probe in range(len(probes)):
        i, j, k = (
            floor(centre_i + probes[probe, 3]),
            floor(centre_j + probes[probe, 4]),
            floor(centre_k + probes[probe, 5]),
        )
        inside = from_zero_on(at_most(at_most(_within(i, 0, nx - 1), _within(j, 0, ny - 1)), _within(k, 0, nz - 1)))
        store_index(places, _PROBED + probe * WIDTH, k * inside, ny * nx, (j * nx + i + 1) * inside - 1)
    for own in range(len(probes) * WIDTH):
        voxel = places[_PROBED + own]
        medium = np.int64(voxels[np.uint32(voxel)]) if voxel >= 0 else len(table) - 1
        numbers[_DENSITIES + own] = table[np.uint64(medium), 0]
    mass = moment_x = moment_y = moment_z = splat(0)
    for probe in range(len(probes)):
        density = load(numbers, _DENSITIES + probe * WIDTH)
        mass, moment_x = mass + density, moment_x + density * probes[probe, 0]
        moment_y, moment_z = moment_y + density * probes[probe, 1], moment_z + density * probes[probe, 2]
    return mass, x + moment_x / mass, y + moment_y / mass, z + moment_z / mass


@inlined
def _find_box_weights(fan: FanGrid, sampling: _Sampling, centre_mm: Any, mass: Any, scratch: _Scratch) -> None:
    """The middle plane and first cell of the 27 around each box, and their three weights along each axis."""
    (x_mm, y_mm, z_mm), (numbers, places, _) = centre_mm, scratch
    column, row = _position(fan, x_mm, y_mm, z_mm)
    column, row = clipped(column, 0.5, fan.columns - 1.501), clipped(row, 0.5, fan.rows - 1.501)
    nearest_column, nearest_row, plane = floor(column + 0.5), floor(row + 0.5), _planes_at(sampling, fan, z_mm)[0]
    across, along = (
        _weights_across(column - nearest_column, 0, sampling),
        _weights_across(row - nearest_row, 1, sampling),
    )
    onward = _onward_weights(sampling.of_plane, plane, z_mm, mass * (1 / len(_OCTANTS)))
    for i in range(3):
        store(numbers, _WEIGHTS + i * WIDTH, across[i])
        store(numbers, _WEIGHTS + (3 + i) * WIDTH, along[i])
        store(numbers, _WEIGHTS + (6 + i) * WIDTH, onward[i])
    store(numbers, _MASS, mass * from_zero_on(_within(z_mm, fan.edges_mm[0], fan.edges_mm[-1])))
    store(places, _BOX_PLANE, plane)
    store(places, _BOX_CELL, (nearest_row - 1) * fan.columns + nearest_column - 1)


@inlined
def _weights_across(off: Any, axis: int, sampling: _Sampling) -> Any:
    """A straight line has the least variance that positive weights can have."""
    lacking = at_least(at_least(off, 0 - off) - off * off - sampling.variances[axis], 0)
    return three_weights(off, lacking * sampling.positive_share + sampling.variances[axis])


@inlined
def _onward_weights(of_plane: np.ndarray, plane: Any, z_mm: Any, density: Any) -> Any:
    """Those of the parabola. Where one may not be negative and would be, those of a straight line."""
    size = of_plane.shape[1] * 4
    back, on, own = (
        gather_rows(of_plane, 0, plane),
        gather_rows(of_plane, size, plane),
        gather_rows(of_plane, 2 * size, plane),
    )
    off_mm = z_mm - own[0]
    before, after = back[0] + off_mm * (back[1] + off_mm * back[2]), on[0] + off_mm * (on[1] + off_mm * on[2])
    is_straight = 1 - from_zero_on(at_least(own[1] - density, at_most(before, after)))
    before += (at_least(off_mm * back[3], 0) - before) * is_straight
    after += (at_least(off_mm * on[3], 0) - after) * is_straight
    return before, 1 - before - after, after


@inlined
def _add_box_mean(values: np.ndarray, lane: int, scratch: _Scratch) -> None:
    """Add to a voxel's `found` its box's mean of the parabolas through the cells around it, and the nearest cell."""
    (numbers, places, found), (blocks, planes, rows, columns, _) = scratch, values.shape
    plane, mass, row_size = places[_BOX_PLANE + lane], spread_load(numbers, _MASS + lane), columns * WIDTH
    across, along, onward = _three(numbers, 0, lane), _three(numbers, 1, lane), _three(numbers, 2, lane)
    back, on = rows * row_size * (plane > 0), rows * row_size * (plane < planes - 1)
    for block in range(blocks):
        at, to = (
            (block * planes + plane) * rows * row_size + places[_BOX_CELL + lane] * WIDTH,
            (lane * blocks + block) * 2 * WIDTH,
        )
        mean = _in_plane(values, at - back, row_size, across, along) * onward[0]
        mean += _in_plane(values, at, row_size, across, along) * onward[1]
        mean += _in_plane(values, at + on, row_size, across, along) * onward[2]
        add_scaled(found, to, mean, mass)
        add_scaled(found, to + WIDTH, load(values, at + row_size + WIDTH), mass)


@inlined
def _three(numbers: np.ndarray, axis: int, lane: int) -> Any:
    at = _WEIGHTS + 3 * axis * WIDTH + lane
    return spread_load(numbers, at), spread_load(numbers, at + WIDTH), spread_load(numbers, at + 2 * WIDTH)


@inlined
def _in_plane(values: np.ndarray, at: int, row_size: int, across: Any, along: Any) -> Any:
    """The weighted sum of 3 × 3 cells, the first of them at the offset `at`."""
    first = _in_row(values, at, across) * along[0] + _in_row(values, at + row_size, across) * along[1]
    return first + _in_row(values, at + 2 * row_size, across) * along[2]


@inlined
def _in_row(values: np.ndarray, at: int, weights: Any) -> Any:
    first = load(values, at) * weights[0] + load(values, at + WIDTH) * weights[1]
    return first + load(values, at + 2 * WIDTH) * weights[2]
