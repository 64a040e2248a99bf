"""From nodes and spots to rays.

Each node gets a lattice with the tally's own pitch, weighted by the fluence of all the layer's spots. In water such
a lattice deposits evenly however it is shifted, so a uniform field has no quadrature ripple.
"""

import math
from typing import NamedTuple

import numpy as np

from heterogeneity.marching import march
from heterogeneity.marching.fan import FanGrid
from heterogeneity.marching.simd import (
    WIDTH,
    at_least,
    at_most,
    floor,
    gather_listed,
    gather_rows,
    kernel,
    leaf_kernel,
    load,
    splat,
    sqrt,
    store,
    total,
)

CUT_SIGMAS = 3.2  # the 0.6% of a Gaussian beyond goes to the points within
_LEAST_SIGMA_CELLS = 0.45  # a lattice cannot hold a narrower Gaussian
_TILE_CELLS = 8
# A thinned rim keeps every second ray from the first distance to the nearest spot on, and every fourth from the second.
_RIM_SIGMAS = (1.7, 2.3)


class Spots(NamedTuple):
    """Those to launch. If they are `apart`, there are up to eight, and the rays keep each one's share."""

    positions_mm: np.ndarray
    protons: np.ndarray
    apart: bool


class Rays(NamedTuple):
    """At the fan's first face, neighbours together."""

    groups: np.ndarray  # as the march takes them
    nodes: np.ndarray  # the index of each one's node
    shares: np.ndarray  # see `Split`


def launch(
    nodes: np.ndarray, spots: Spots, fan: FanGrid, blur_cells2: float, cut_sigmas: float, rim_of_mm: np.ndarray
) -> Rays:
    """The spots start narrower by `blur_cells2`, the variance that tallying and reading will add.

    The lattice is thinned in the faint rim around the spots at `rim_of_mm`, unless there are none.
    """
    cell_mm = fan.pitch_mm * (1 + fan.edges_mm[0] * fan.divergence_per_mm)
    variance_cells2 = np.maximum((nodes["waist_mm"] / cell_mm) ** 2 - blur_cells2, _LEAST_SIGMA_CELLS**2)
    centres = nodes["offset_mm"] / cell_mm - nodes["lattice_shift"]
    points, weights, shares = _lattice_points(
        spots._replace(positions_mm=spots.positions_mm / fan.pitch_mm),
        rim_of_mm / fan.pitch_mm,
        centres,
        np.sqrt(variance_cells2),
        nodes["parity"].astype(np.int64),
        cut_sigmas,
    )
    groups, node_of_ray = _rays(points, weights, nodes, fan)
    return Rays(groups, node_of_ray, shares)


@kernel
def add_gaussians(
    spots: np.ndarray,
    protons: np.ndarray,
    sigma_x: float,
    sigma_y: float,
    lattice: np.ndarray,
    cut_sigmas: float,
) -> None:
    """Add to lattice[row, column] a cut Gaussian about each spot, in cells. Each sums exactly to its protons."""
    across = np.empty(int(2 * cut_sigmas * sigma_x) + 3, np.float32)
    summed = np.zeros(len(across) + 1)
    along = np.empty(int(2 * cut_sigmas * sigma_y) + 3)
    spans = np.empty((len(along), 2), np.int64)
    for spot in range(len(spots)):
        x, y = spots[spot, 0], spots[spot, 1]
        left, below = math.ceil(x - cut_sigmas * sigma_x), math.ceil(y - cut_sigmas * sigma_y)
        columns = math.floor(x + cut_sigmas * sigma_x) - left + 1
        rows = math.floor(y + cut_sigmas * sigma_y) - below + 1
        for i in range(columns):
            across[i] = math.exp(np.float32(-0.5 * ((left + i - x) / sigma_x) ** 2))
            summed[i + 1] = summed[i] + across[i]
        whole = 0.0
        for j in range(rows):
            off2 = ((below + j - y) / sigma_y) ** 2
            half_width = sigma_x * math.sqrt(max(cut_sigmas**2 - off2, 0))
            spans[j, 0] = max(math.ceil(x - half_width) - left, 0)
            spans[j, 1] = min(math.floor(x + half_width) - left + 1, columns)
            along[j] = math.exp(np.float32(-0.5 * off2))
            whole += along[j] * (summed[spans[j, 1]] - summed[spans[j, 0]])
        for j in range(max(0, -below), min(rows, lattice.shape[0] - below)):
            factor = np.float32(protons[spot] * along[j] / whole)
            for i in range(max(spans[j, 0], -left), min(spans[j, 1], lattice.shape[1] - left)):
                lattice[below + j, np.uint64(left + i)] += factor * across[np.uint64(i)]


@kernel
def _lattice_points(
    spots: Spots, rim_of: np.ndarray, centres: np.ndarray, sigmas: np.ndarray, parities: np.ndarray, cut_sigmas: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows of (node, column, row) for the lattice points that have protons, those protons, and the spots' shares.

    Lengths are in cells.
    """
    places, protons, apart = spots
    low_x, low_y, high_x, high_y = math.inf, math.inf, -math.inf, -math.inf
    for spot in range(len(places)):
        low_x, high_x = min(low_x, places[spot, 0]), max(high_x, places[spot, 0])
        low_y, high_y = min(low_y, places[spot, 1]), max(high_y, places[spot, 1])
    room, widest = 0, 0.0
    for node in range(len(centres)):
        width, height = 2 * cut_sigmas * sigmas[node, 0] + 2, 2 * cut_sigmas * sigmas[node, 1] + 2
        room += int(min(len(places) * width * height, (high_x - low_x + width) * (high_y - low_y + height)))
        widest = max(widest, width, height)
    points, weights = np.empty((room, 3), np.int32), np.empty(room, np.float32)
    shares = np.zeros((room * apart + 1, WIDTH), np.float32)
    rows, columns = int(high_y - low_y + widest) + 1, int(high_x - low_x + widest) + 1
    lattice, moved = np.zeros((len(places) if apart else 1, rows, columns), np.float32), np.empty_like(places)
    rim_left, rim_below = math.floor(low_x - widest / 2) - 2, math.floor(low_y - widest / 2) - 2
    rim = np.zeros((rows + 8, columns + 8), np.int8)
    if len(rim_of):
        _find_rim(rim_of, rim_left, rim_below, sigmas[0, 0], sigmas[0, 1], rim)
    count, each = 0, 1 if apart else len(places)
    for node in range(len(centres)):
        whole_x, whole_y = round(centres[node, 0]), round(centres[node, 1])
        left = math.floor(low_x + centres[node, 0] - cut_sigmas * sigmas[node, 0])
        below = math.floor(low_y + centres[node, 1] - cut_sigmas * sigmas[node, 1])
        for spot in range(len(places)):
            moved[spot, 0] = places[spot, 0] + centres[node, 0] - left
            moved[spot, 1] = places[spot, 1] + centres[node, 1] - below
        for own in range(len(lattice)):
            own_places, own_protons = moved[own : own + each], protons[own : own + each]
            add_gaussians(own_places, own_protons, sigmas[node, 0], sigmas[node, 1], lattice[own], cut_sigmas)
        zones = rim[below - whole_y - rim_below :, left - whole_x - rim_left :]
        count = _take_points(lattice, zones, node, left, below, parities[node], points, weights, shares, count)
    return points[:count], weights[:count], shares


@leaf_kernel
def _find_rim(places: np.ndarray, left: int, below: int, sigma_x: float, sigma_y: float, rim: np.ndarray) -> None:
    """Fill rim[row, column] with how many of _RIM_SIGMAS lie between it and the nearest spot."""
    rows, columns = rim.shape
    for j in range(rows):
        for i in range(columns):
            rim[j, i] = 2
    reach_x, reach_y = _RIM_SIGMAS[1] * sigma_x, _RIM_SIGMAS[1] * sigma_y
    for spot in range(len(places)):
        x, y = places[spot, 0] - left, places[spot, 1] - below
        for j in range(max(math.ceil(y - reach_y), 0), min(math.floor(y + reach_y) + 1, rows)):
            for i in range(max(math.ceil(x - reach_x), 0), min(math.floor(x + reach_x) + 1, columns)):
                off2 = ((i - x) / sigma_x) ** 2 + ((j - y) / sigma_y) ** 2
                rim[j, i] = min(rim[j, i], (off2 > _RIM_SIGMAS[0] ** 2) + (off2 > _RIM_SIGMAS[1] ** 2))


@leaf_kernel
def _take_points(
    lattice: np.ndarray,
    zones: np.ndarray,
    node: int,
    left: int,
    below: int,
    parity: int,
    points: np.ndarray,
    weights: np.ndarray,
    shares: np.ndarray,
    count: int,
) -> int:
    """Empty a node's lattice[spot, row, column] into the lists from `count` on, and return their new length.

    In the rim, nodes of different parity keep different points, so that together they cover them all.
    """
    spots, rows, columns = lattice.shape
    for j in range(rows):
        odd_row = (below + j + parity // 2) & 1
        for i in range(columns):
            protons = np.float32(0)
            for spot in range(spots):
                protons += lattice[spot, j, i]
            if protons <= 0:
                continue
            zone = zones[j, i]
            if zone == 0 or ((left + i + below + j + parity) & 1 == 0 and (zone == 1 or odd_row)):
                points[count, 0], points[count, 1], points[count, 2] = node, left + i, below + j
                weights[count] = protons * (1 << zone)
                for spot in range(spots if len(shares) > 1 else 0):
                    shares[count, spot] = lattice[spot, j, i] / protons
                count += 1
            for spot in range(spots):
                lattice[spot, j, i] = 0
    return count


@kernel
def _tile_order(points: np.ndarray, fan: FanGrid) -> np.ndarray:
    """The points' indices, sorted by square tiles of the fan."""
    columns, rows = fan.columns // _TILE_CELLS + 1, fan.rows // _TILE_CELLS + 1
    tiles, starts = np.empty(len(points), np.int32), np.zeros(rows * columns + 1, np.int64)
    for i in range(len(points)):
        column = min(max((points[i, 1] - fan.first_column) // _TILE_CELLS, 0), columns - 1)
        tiles[i] = min(max((points[i, 2] - fan.first_row) // _TILE_CELLS, 0), rows - 1) * columns + column
        starts[tiles[i] + 1] += 1
    for tile in range(rows * columns):
        starts[tile + 1] += starts[tile]
    order = np.empty(len(points), np.int32)
    for i in range(len(points)):
        order[starts[tiles[i]]] = i
        starts[tiles[i]] += 1
    return order


@kernel
def _rays(points: np.ndarray, weights: np.ndarray, nodes: np.ndarray, fan: FanGrid) -> tuple[np.ndarray, np.ndarray]:
    order, groups = _tile_order(points, fan), -(-len(points) // WIDTH)
    rays, node_of_ray = np.empty((groups, march.QUANTITIES, WIDTH), np.float32), np.zeros(groups * WIDTH, np.int32)
    of_nodes = np.zeros((len(nodes) + 1, march.QUANTITIES), np.float32)
    of_nodes[-1, march.DEPTH] = march.STOPPED_MM  # for the lanes that fill up the last group
    for i in range(len(nodes)):
        node, row = nodes[i], of_nodes[i]
        for axis in range(2):
            row[march.X + axis], row[march.SLOPE_X + axis] = node.lattice_shift[axis], node.slope[axis]
            row[march.XI_X + axis], row[march.KINK_X + axis] = node.xi[axis], node.kink[axis]
        row[march.HAND], row[march.ANGLE_MOMENT], row[march.WEIGHT] = node.hand, node.angle_moment, node.weight
        row[march.PATH], row[march.DEPTH], row[march.STRAGGLE_NODE] = node.detour, node.depth_mm, node.straggle
        row[march.KINK_DEPTH], row[march.KINK_SECANT] = node.kink_depth_mm, node.secant
        row[march.RECOIL_DEPTH], row[march.KINK_SPAN] = node.recoil_mm, node.kink_span_mm
        row[march.PEAK_SPAN] = node.peak_span_mm
    own, starts = np.zeros((4, WIDTH), np.float32), np.empty(WIDTH, np.int32)
    _fill_rays(points, weights, order, of_nodes, fan, own, starts, rays, node_of_ray)
    return rays, node_of_ray


@leaf_kernel
def _fill_rays(
    points: np.ndarray,
    weights: np.ndarray,
    order: np.ndarray,
    of_nodes: np.ndarray,
    fan: FanGrid,
    own: np.ndarray,
    starts: np.ndarray,
    rays: np.ndarray,
    node_of_ray: np.ndarray,
) -> None:
    """Each ray is its node's row of `of_nodes`, moved to its point of the lattice."""
    for group in range(len(rays)):
        for lane in range(WIDTH):
            i = group * WIDTH + lane
            point = np.uint64(order[min(i, len(order) - 1)])
            node_of_ray[i] = points[point, 0]
            starts[lane] = (points[point, 0] if i < len(order) else len(of_nodes) - 1) * march.QUANTITIES
            own[0, lane], own[1, lane] = points[point, 1], points[point, 2]
            own[2, lane], own[3, lane] = weights[point], point
        at, fanned2 = group * march.QUANTITIES * WIDTH, splat(1)
        for first in range(0, march.QUANTITIES, 4):
            quantities = gather_listed(of_nodes, first, starts, 0)
            for which in range(4):
                store(rays, at + (first + which) * WIDTH, quantities[which])
        for axis in range(2):
            place, slope = at + (march.X + axis) * WIDTH, at + (march.SLOPE_X + axis) * WIDTH
            place_mm = (load(own, axis * WIDTH) + load(rays, place)) * fan.pitch_mm
            fanned = place_mm * fan.divergence_per_mm[axis]
            store(rays, place, place_mm + fanned * fan.edges_mm[0])
            store(rays, slope, load(rays, slope) + fanned)
            fanned2 += fanned * fanned
        # The tables already hold the mean detour of scattering. A node's own is its excess over that.
        store(rays, at + march.PATH * WIDTH, load(rays, at + march.PATH * WIDTH) + sqrt(fanned2))
        store(rays, at + march.DEPTH * WIDTH, load(rays, at + march.DEPTH * WIDTH) * sqrt(fanned2))
        store(rays, at + march.WEIGHT * WIDTH, load(rays, at + march.WEIGHT * WIDTH) * load(own, 2 * WIDTH))
        store(rays, at + march.POINT * WIDTH, load(own, 3 * WIDTH))


@leaf_kernel
def carried_energy_mev(rays: np.ndarray, kinked: bool, step_mm: float, rows: np.ndarray) -> float:
    """The kinetic energy of the protons that the rays stand for."""
    energy_mev = 0.0
    for at in range(0, rays.size, march.QUANTITIES * WIDTH):
        depth_mm, weight = load(rays, at + march.DEPTH * WIDTH), load(rays, at + march.WEIGHT * WIDTH)
        position = depth_mm * (1 / step_mm)
        if kinked:  # they count from their collision on
            position += load(rays, at + march.RECOIL_DEPTH * WIDTH) * (1 / step_mm)
            weight *= at_most(at_least(floor(depth_mm - load(rays, at + march.KINK_DEPTH * WIDTH)) + 1, 0), 1)
        position = at_most(at_least(position, 0), len(rows) - 1)
        each_mev, rise_mev, _, _ = gather_rows(rows, 0, floor(position))
        energy_mev += total(weight * (each_mev + rise_mev * (position - floor(position))))
    return energy_mev
