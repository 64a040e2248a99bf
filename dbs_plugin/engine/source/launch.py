"""From nodes and spots to rays."""

from typing import NamedTuple

import numpy as np

from dbs_plugin.engine.source.lattice import Spots, Thinning, lattice_points
from heterogeneity.arrays import empty, zeros
from heterogeneity.marching import ray
from heterogeneity.marching.fan import FanGrid
from heterogeneity.marching.simd import (
    WIDTH,
    array_helper,
    clipped,
    floor,
    from_zero_on,
    gather_listed,
    gather_rows,
    helper,
    kernel,
    leaf_kernel,
    load,
    splat,
    sqrt,
    store,
    total,
)

_LEAST_SIGMA_CELLS = 0.45  # a lattice cannot hold a narrower Gaussian
_TILE_CELLS = 8


class Rays(NamedTuple):
    """At the fan's first face, neighbours together."""

    groups: np.ndarray  # as the march takes them
    nodes: np.ndarray  # the index of each one's node
    shares: np.ndarray  # see `Split`


def launch(
    nodes: np.ndarray, spots: Spots, fan: FanGrid, blur_cells2: float, cut_sigmas: float, thinning: Thinning
) -> Rays:
    """The spots start narrower by `blur_cells2`, the variance that tallying and reading will add."""
    cell_mm = fan.pitch_mm * (1 + fan.edges_mm[0] * fan.divergence_per_mm)
    variance_cells2 = np.maximum((nodes["waist_mm"] / cell_mm) ** 2 - blur_cells2, _LEAST_SIGMA_CELLS**2)
    centres = nodes["offset_mm"] / cell_mm - nodes["lattice_shift"]
    points, weights, shares = lattice_points(
        spots._replace(positions_mm=spots.positions_mm / fan.pitch_mm),
        thinning._replace(rim_of_mm=thinning.rim_of_mm / fan.pitch_mm),
        centres,
        np.sqrt(variance_cells2),
        nodes["parity"].astype(np.int64),
        cut_sigmas,
    )
    groups, node_of_ray = _rays(points, weights, nodes, fan)
    return Rays(groups, node_of_ray, shares)


@array_helper
def _tile_order(points: np.ndarray, fan: FanGrid) -> np.ndarray:
    """The points' indices, sorted by square tiles of the fan."""
    columns, rows = fan.columns // _TILE_CELLS + 1, fan.rows // _TILE_CELLS + 1
    tiles, starts = empty(len(points), np.int32), zeros(rows * columns + 1, np.int64)
    for i in range(len(points)):
        column = min(max((points[i, 1] - fan.first_column) // _TILE_CELLS, 0), columns - 1)
        tiles[i] = min(max((points[i, 2] - fan.first_row) // _TILE_CELLS, 0), rows - 1) * columns + column
        starts[tiles[i] + 1] += 1
    for tile in range(rows * columns):
        starts[tile + 1] += starts[tile]
    order = empty(len(points), np.int32)
    for i in range(len(points)):
        order[starts[tiles[i]]] = i
        starts[tiles[i]] += 1
    return order


@kernel
def _rays(points: np.ndarray, weights: np.ndarray, nodes: np.ndarray, fan: FanGrid) -> tuple[np.ndarray, np.ndarray]:
    order, groups = _tile_order(points, fan), -(-len(points) // WIDTH)
    rays, node_of_ray = empty((groups, ray.QUANTITIES, WIDTH), np.float32), zeros(groups * WIDTH, np.int32)
    of_nodes = zeros((len(nodes) + 1, ray.QUANTITIES), np.float32)
    of_nodes[-1, ray.DEPTH] = ray.STOPPED_MM  # for the lanes that fill up the last group
    for i in range(len(nodes)):
        node, row = nodes[i], of_nodes[i]
        for axis in range(2):
            row[ray.X + axis], row[ray.SLOPE_X + axis] = node.lattice_shift[axis], node.slope[axis]
            row[ray.XI_X + axis], row[ray.KINK_X + axis] = node.xi[axis], node.kink[axis]
        row[ray.HAND], row[ray.ANGLE_MOMENT], row[ray.WEIGHT] = node.hand, node.angle_moment, node.weight
        row[ray.PATH], row[ray.DEPTH], row[ray.STRAGGLE_NODE] = node.detour, node.depth_mm, node.straggle
        row[ray.KINK_DEPTH], row[ray.KINK_SECANT] = node.kink_depth_mm, node.secant
        row[ray.RECOIL_DEPTH], row[ray.KINK_SPAN] = node.recoil_mm, node.kink_span_mm
        row[ray.PEAK_SPAN] = node.peak_span_mm
    own, starts = zeros((4, WIDTH), np.float32), empty(WIDTH, np.int32)
    _fill_rays(points, weights, order, of_nodes, fan, own, starts, rays, node_of_ray)
    return rays, node_of_ray


@helper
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
            starts[lane] = (points[point, 0] if i < len(order) else len(of_nodes) - 1) * ray.QUANTITIES
            own[0, lane], own[1, lane] = points[point, 1], points[point, 2]
            own[2, lane], own[3, lane] = weights[point], point
        at, fanned2 = group * ray.QUANTITIES * WIDTH, splat(1)
        for first in range(0, ray.QUANTITIES, 4):
            quantities = gather_listed(of_nodes, first, starts, 0)
            for which in range(4):
                store(rays, at + (first + which) * WIDTH, quantities[which])
        for axis in range(2):
            place, slope = at + (ray.X + axis) * WIDTH, at + (ray.SLOPE_X + axis) * WIDTH
            place_mm = (load(own, axis * WIDTH) + load(rays, place)) * fan.pitch_mm
            fanned = place_mm * fan.divergence_per_mm[axis]
            store(rays, place, place_mm + fanned * fan.edges_mm[0])
            store(rays, slope, load(rays, slope) + fanned)
            fanned2 += fanned * fanned
        # The tables already hold the mean detour of scattering. A node's own is its excess over that.
        store(rays, at + ray.PATH * WIDTH, load(rays, at + ray.PATH * WIDTH) + sqrt(fanned2))
        store(rays, at + ray.DEPTH * WIDTH, load(rays, at + ray.DEPTH * WIDTH) * sqrt(fanned2))
        store(rays, at + ray.WEIGHT * WIDTH, load(rays, at + ray.WEIGHT * WIDTH) * load(own, 2 * WIDTH))
        store(rays, at + ray.POINT * WIDTH, load(own, 3 * WIDTH))


@leaf_kernel
def carried_energy_mev(rays: np.ndarray, kinked: bool, step_mm: float, rows: np.ndarray) -> float:
    """The kinetic energy of the protons that the rays stand for."""
    energy_mev = 0.0
    for at in range(0, rays.size, ray.QUANTITIES * WIDTH):
        depth_mm, weight = load(rays, at + ray.DEPTH * WIDTH), load(rays, at + ray.WEIGHT * WIDTH)
        position = depth_mm * (1 / step_mm)
        if kinked:  # they count from their collision on
            position += load(rays, at + ray.RECOIL_DEPTH * WIDTH) * (1 / step_mm)
            weight *= from_zero_on(depth_mm - load(rays, at + ray.KINK_DEPTH * WIDTH))
        position = clipped(position, 0, len(rows) - 1)
        each_mev, rise_mev, _, _ = gather_rows(rows, 0, floor(position))
        energy_mev += total(weight * (each_mev + rise_mev * (position - floor(position))))
    return energy_mev
