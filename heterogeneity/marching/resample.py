"""From fan grids to a voxel grid: means of smooth fields over each voxel's mass."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from heterogeneity.grid import Grid
from heterogeneity.marching.deposits import DEPOSIT_BLUR_CELLS2
from heterogeneity.marching.fan import FanGrid
from heterogeneity.marching.runs import Runs, map_to_beam, map_to_phantom, mapped
from heterogeneity.marching.simd import (
    WIDTH,
    add_scaled,
    at_least,
    at_most,
    inlined,
    lane_of,
    leaf_kernel,
    load,
    splat,
    spread_load,
    store,
)
from heterogeneity.phantom import Phantom

_WIDEST_BOX_CELLS = 2.05  # three cells describe a box up to two wide; larger voxels are taken in parts
_PLANE_LOOKUP_MM = 0.05


class FanValues(NamedTuple):
    fan: FanGrid
    values: np.ndarray  # [block, plane, row, column, channel]


class CoarsePlanes(NamedTuple):
    """Planes that are too thick, in dense matter, for a fall that may lie in them. A parabola would overshoot it."""

    least_mass_mm: float  # their thickness times the density, in g/cm³
    most_thickness_mm: float  # thicker ones hold no fall


@inlined
def three_weights(position: float, variance: float) -> tuple[int, Any]:
    """The first of the three cells around a position, and the weights that have it as mean and this variance.

    Linear weights would blur more or less by where the position falls. A variance of 1/4 gives the quadratic B-spline.
    """
    nearest = int(position + 0.5)
    off = np.float32(position - nearest)
    second, half = off * off + np.float32(variance), np.float32(0.5)
    return nearest - 1, ((second - off) * half, np.float32(1) - second, (second + off) * half)


@inlined
def _in_plane(values: np.ndarray, at: int, row_size: int, across: Any, along: Any) -> Any:
    """The weighted sum of 3 × 3 cells, the first of them at the offset `at`."""
    first = _in_row(values, at, across) * along[0] + _in_row(values, at + row_size, across) * along[1]
    return first + _in_row(values, at + 2 * row_size, across) * along[2]


@inlined
def _in_row(values: np.ndarray, at: int, weights: Any) -> Any:
    first = load(values, at) * weights[0] + load(values, at + WIDTH) * weights[1]
    return first + load(values, at + 2 * WIDTH) * weights[2]


class _Sampling(NamedTuple):
    """How the voxels of a grid lie in a fan and in the phantom."""

    to_beam: np.ndarray  # affine, as `mapped` takes it
    to_phantom: np.ndarray
    plane_of_depth: np.ndarray  # continuous plane index, every _PLANE_LOOKUP_MM from the fan's first face
    boxes: np.ndarray  # the centres of a voxel's equal parts, in voxels
    probes: (
        np.ndarray
    )  # the centres of a part's octants: [octant, (x, y, z) in voxels, 1, (x, y, z) in the phantom's, 1]
    variances: np.ndarray  # to add in x and in y, in cells squared
    parabolas: np.ndarray  # along the beam; see `_parabolas`
    least_shares: np.ndarray
    coarse_planes: CoarsePlanes


def _sampling(grid: Grid, phantom: Phantom, fan: FanGrid, least_shares: np.ndarray, coarse: CoarsePlanes) -> _Sampling:
    to_beam, to_phantom = map_to_beam(grid, fan), map_to_phantom(grid, phantom)
    thicknesses_mm = np.diff(fan.edges_mm)
    steps_cells = to_beam[:3] / (fan.pitch_mm, fan.pitch_mm, min(thicknesses_mm[1:], default=thicknesses_mm[0]))
    counts = np.ceil(np.linalg.norm(steps_cells, axis=1) / _WIDEST_BOX_CELLS).astype(int)
    boxes = (np.argwhere(np.ones(counts)) + 0.5) / counts - 0.5
    octants = (np.argwhere(np.ones((2, 2, 2))) - 0.5) / (2 * counts)
    variances_mm2 = np.sum((to_beam[:3] / counts[:, None]) ** 2, axis=0) / 12
    variances = variances_mm2[:2] / fan.pitch_mm**2 - DEPOSIT_BLUR_CELLS2  # the deposit has blurred the tallies already
    parabolas = _parabolas(fan.edges_mm, variances_mm2[2])
    depths_mm = np.arange(fan.edges_mm[0], fan.edges_mm[-1] + 2 * _PLANE_LOOKUP_MM, _PLANE_LOOKUP_MM)
    knots_mm = fan.edges_mm[0], *fan.centres_mm()[2], fan.edges_mm[-1]
    plane_of_depth = np.interp(depths_mm, knots_mm, (-0.5, *range(len(thicknesses_mm)), len(thicknesses_mm) - 0.5))
    probes = np.hstack([octants, np.ones((8, 1)), octants @ to_phantom[:3], np.ones((8, 1))]).astype(np.float32)
    return _Sampling(
        to_beam,
        to_phantom,
        plane_of_depth,
        boxes.copy("C"),
        probes.copy("C"),
        variances,
        parabolas,
        least_shares,
        coarse,
    )


def _parabolas(edges_mm: np.ndarray, variance_mm2: float) -> np.ndarray:
    """[plane, (the one before, the one after), power]: their weights, as polynomials in the distance from its centre.

    They give the mean, over a box of this variance, of the parabola that has the three planes' means. The planes differ
    in thickness, and weights for even ones would leave a ripple where the thickness changes.
    """
    own_mm, padded_mm = np.diff(edges_mm), np.pad(np.diff(edges_mm), 1, "edge")
    neighbours_mm = np.stack([padded_mm[:-2], padded_mm[2:]])
    gaps_mm = (neighbours_mm + own_mm) / 2
    squares_mm2 = gaps_mm**2 + (neighbours_mm**2 - own_mm**2) / 12
    powers = gaps_mm[::-1] * (variance_mm2 - own_mm**2 / 12), squares_mm2[::-1] * [[-1], [1]], gaps_mm[::-1]
    return (np.array(powers) / np.sum(gaps_mm * squares_mm2[::-1], axis=0)).T.astype(np.float32, order="C")


def mass_mean_adder(
    narrow: FanValues,
    wide: FanValues,
    phantom: Phantom,
    table: np.ndarray,
    grid: Grid,
    least_shares: np.ndarray,
    faint: float,
    coarse_planes: CoarsePlanes,
) -> Callable[[Runs, np.ndarray], None]:
    """A function that adds to sums[block, slot, channel] the fans' values over the mass of each voxel of some runs.

    Inside `narrow`, a voxel is weighted by the density in the first column of the property table. Elsewhere it takes
    `wide` at its centre. The two fans have the same planes.

    Behind a steep fall a parabola overshoots, so each channel keeps its share, in `least_shares`, of the nearest cell's
    value, and a negative first channel gives nothing. A channel that may be negative has −∞ there. If that array is
    empty, the result is exactly linear.
    To save time, a voxel takes `narrow` at its centre too where the first channel is below `faint` all around it.
    """
    sizes, sampling = (
        (int(grid.size[0]), int(grid.size[1])),
        _sampling(grid, phantom, narrow.fan, least_shares, coarse_planes),
    )
    if len(sampling.boxes) > 1:  # a large voxel's centre says little of it
        faint = 0.0
    inputs = narrow, wide, sampling, phantom.medium_of_voxel, table, sizes, faint
    return lambda runs, sums: _add_mass_means(*inputs, runs, sums, np.zeros((len(sums), 2, WIDTH), np.float32))


@inlined
def _position(fan: FanGrid, x_mm: float, y_mm: float, z_mm: float) -> tuple[float, float]:
    """Continuous column and row."""
    column = x_mm / (fan.pitch_mm * (1 + z_mm * fan.divergence_per_mm[0])) - (fan.first_column + 0.5)
    return column, y_mm / (fan.pitch_mm * (1 + z_mm * fan.divergence_per_mm[1])) - (fan.first_row + 0.5)


@inlined
def _plane_at(plane_of_depth: np.ndarray, depth_mm: float) -> float:
    lookup = min(max(depth_mm * (1 / _PLANE_LOOKUP_MM), 0), len(plane_of_depth) - 1.001)
    below = plane_of_depth[np.uint64(lookup)]
    return below + (plane_of_depth[np.uint64(lookup + 1)] - below) * (lookup - int(lookup))


@inlined
def _onward_weights(edges_mm: np.ndarray, sampling: _Sampling, z_mm: float, density: float) -> tuple[Any, Any]:
    """`three_weights` along the beam. In `CoarsePlanes` they are those of a straight line, if one would be negative."""
    position = _plane_at(sampling.plane_of_depth, z_mm - edges_mm[0])
    plane = min(int(position + 0.5), len(edges_mm) - 2)
    own = np.uint64(plane + (z_mm > edges_mm[plane + 1]) - (z_mm < edges_mm[plane]))
    off_mm, terms = np.float32(z_mm - (edges_mm[own] + edges_mm[own + np.uint64(1)]) / 2), sampling.parabolas
    before = terms[own, 0, 0] + off_mm * (terms[own, 0, 1] + off_mm * terms[own, 0, 2])
    after = terms[own, 1, 0] + off_mm * (terms[own, 1, 1] + off_mm * terms[own, 1, 2])
    thickness_mm, (least_mass_mm, most_thickness_mm) = (
        edges_mm[own + np.uint64(1)] - edges_mm[own],
        sampling.coarse_planes,
    )
    if thickness_mm * density > least_mass_mm and thickness_mm < most_thickness_mm and min(before, after) < 0:
        before, after = np.float32(max(own - position, 0)), np.float32(max(position - own, 0))
    return np.int64(own) - 1, (before, np.float32(1) - before - after, after)


@inlined
def _add_box_means(
    narrow: FanValues, column: float, row: float, z_mm: float, sampling: _Sampling, mass: float, found: np.ndarray
) -> None:
    """Add to found[block] a small box's mean of the parabolas through the cells around it, and the nearest cell."""
    values, variances = narrow.values, sampling.variances
    blocks, planes, rows, columns, _ = values.shape
    first_column, across = three_weights(min(max(column, 0.5), columns - 1.501), variances[0])
    first_row, along = three_weights(min(max(row, 0.5), rows - 1.501), variances[1])
    first_plane, onward = _onward_weights(narrow.fan.edges_mm, sampling, z_mm, mass / len(sampling.probes))
    row_size, plane_size = columns * WIDTH, rows * columns * WIDTH
    back, on = plane_size if first_plane >= 0 else 0, plane_size if first_plane < planes - 2 else 0
    for block in range(blocks):
        at = (block * planes + first_plane + 1) * plane_size + first_row * row_size + first_column * WIDTH
        mean = _in_plane(values, at - back, row_size, across, along) * onward[0]
        mean += _in_plane(values, at, row_size, across, along) * onward[1]
        mean += _in_plane(values, at + on, row_size, across, along) * onward[2]
        add_scaled(found, 2 * block * WIDTH, mean, mass)
        add_scaled(found, (2 * block + 1) * WIDTH, load(values, at + row_size + WIDTH), mass)


@inlined
def _linear(values: np.ndarray, at: int, row_size: int, plane_size: int, right: Any, up: Any, on: Any) -> Any:
    near = _bilinear(values, at, row_size, right, up)
    return near + (_bilinear(values, at + plane_size, row_size, right, up) - near) * on


@inlined
def _highest(values: np.ndarray, at: int, row_size: int, plane_size: int) -> float:
    """Of the first channel, in the eight cells that `_linear` reads."""
    highest = splat(0)
    for start in (at, at + row_size, at + plane_size, at + plane_size + row_size):
        highest = at_least(highest, at_least(load(values, start), load(values, start + WIDTH)))
    return lane_of(highest, 0)


@inlined
def _bilinear(values: np.ndarray, at: int, row_size: int, right: Any, up: Any) -> Any:
    lower = load(values, at) + (load(values, at + WIDTH) - load(values, at)) * right
    at += row_size
    return lower + (load(values, at) + (load(values, at + WIDTH) - load(values, at)) * right - lower) * up


@inlined
def _centre_of_mass(
    voxels: np.ndarray, table: np.ndarray, to_phantom: np.ndarray, probes: np.ndarray, x: float, y: float, z: float
) -> tuple[float, float, float, float]:
    """Of the box about (x, y, z): its summed densities, and where they centre."""
    nz, ny, nx = voxels.shape
    centre_i, centre_j, centre_k = mapped(to_phantom, x, y, z)
    summed = splat(0)
    for probe in range(8):
        i, j, k = centre_i + probes[probe, 4], centre_j + probes[probe, 5], centre_k + probes[probe, 6]
        medium = np.int64(len(table) - 1)
        if (min(i, j, k) >= 0) & (max(i - nx, j - ny, k - nz) < 0):
            medium = np.int64(voxels[np.uint32(k), np.uint32(j), np.uint32(i)])
        summed += load(probes, probe * WIDTH) * spread_load(table, medium * WIDTH)
    mass = lane_of(summed, 3)
    return mass, x + lane_of(summed, 0) / mass, y + lane_of(summed, 1) / mass, z + lane_of(summed, 2) / mass


@leaf_kernel
def _add_mass_means(
    narrow: FanValues,
    wide: FanValues,
    sampling: _Sampling,
    voxels: np.ndarray,
    table: np.ndarray,
    sizes: tuple[int, int],
    faint: float,
    runs: Runs,
    sums: np.ndarray,
    found: np.ndarray,
) -> None:
    first_mm, last_mm = wide.fan.edges_mm[0], wide.fan.edges_mm[-1]
    blocks, planes, block_size = len(sums), wide.values.shape[1], sums.shape[1] * WIDTH
    for run in range(len(runs.lengths)):
        line, first_x = divmod(runs.first_voxels[run], sizes[0])
        z, y = divmod(line, sizes[1])
        for x in range(first_x, first_x + runs.lengths[run]):
            to = (runs.first_slots[run] + x - first_x) * WIDTH
            x_mm, y_mm, z_mm = mapped(sampling.to_beam, x, y, z)
            column, row = _position(narrow.fan, x_mm, y_mm, z_mm)
            is_near = 1.5 <= column <= narrow.fan.columns - 2.5 and 1.5 <= row <= narrow.fan.rows - 2.5
            values = narrow.values if is_near else wide.values
            rows, columns = values.shape[2], values.shape[3]
            if not is_near:
                ratio = narrow.fan.pitch_mm / wide.fan.pitch_mm
                column = (column + narrow.fan.first_column + 0.5) * ratio - (wide.fan.first_column + 0.5)
                row = (row + narrow.fan.first_row + 0.5) * ratio - (wide.fan.first_row + 0.5)
                if not (0 <= column < columns - 1 and 0 <= row < rows - 1 and first_mm <= z_mm <= last_mm):
                    continue
            plane = min(max(_plane_at(sampling.plane_of_depth, z_mm - first_mm), 0), planes - 1)
            right, up, on = np.float32(column - int(column)), np.float32(row - int(row)), np.float32(plane - int(plane))
            at, plane_size = ((int(plane) * rows + int(row)) * columns + int(column)) * WIDTH, rows * columns * WIDTH
            onward = plane_size if on > 0 else 0
            if is_near and (faint <= 0 or _highest(values, at, columns * WIDTH, onward) >= faint):
                _add_voxel_mean(narrow, sampling, voxels, table, x, y, z, found, sums, to)
                continue
            value = _linear(values, at, columns * WIDTH, onward, right, up, on)
            if lane_of(value, 0) > 0 or not len(sampling.least_shares):
                add_scaled(sums, to, value, 1)
                for block in range(1, blocks):
                    value = _linear(values, at + block * planes * plane_size, columns * WIDTH, onward, right, up, on)
                    add_scaled(sums, to + block * block_size, value, 1)


@inlined
def _add_voxel_mean(
    narrow: FanValues,
    sampling: _Sampling,
    voxels: np.ndarray,
    table: np.ndarray,
    x: int,
    y: int,
    z: int,
    found: np.ndarray,
    sums: np.ndarray,
    to: int,
) -> None:
    boxes, first_mm, last_mm, whole_mass = sampling.boxes, narrow.fan.edges_mm[0], narrow.fan.edges_mm[-1], 0.0
    for part in range(len(boxes)):
        i, j, k = x + boxes[part, 0], y + boxes[part, 1], z + boxes[part, 2]
        mass, i, j, k = _centre_of_mass(voxels, table, sampling.to_phantom, sampling.probes, i, j, k)
        x_mm, y_mm, z_mm = mapped(sampling.to_beam, i, j, k)
        whole_mass += mass
        if first_mm <= z_mm <= last_mm:
            column, row = _position(narrow.fan, x_mm, y_mm, z_mm)
            _add_box_means(narrow, column, row, z_mm, sampling, mass, found)
    for block in range(len(sums)):
        weighted, nearest = load(found, 2 * block * WIDTH), load(found, (2 * block + 1) * WIDTH)
        store(found, 2 * block * WIDTH, splat(0))
        store(found, (2 * block + 1) * WIDTH, splat(0))
        if len(sampling.least_shares):
            shares = load(sampling.least_shares, block * WIDTH)
            weighted = at_least(weighted, at_least(nearest, 0) * at_least(shares, 0) + at_most(shares, 0))
        add_scaled(sums, to + block * sums.shape[1] * WIDTH, weighted, 1 / whole_mass)
