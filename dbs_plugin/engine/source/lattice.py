"""The points at which a node's rays start, and their protons.

Each node gets a lattice with the tally's own pitch, weighted by the fluence of all the layer's spots. In water such
a lattice deposits evenly however it is shifted, so a uniform field has no quadrature ripple.
"""

import math
from typing import NamedTuple

import numpy as np

from heterogeneity.arrays import empty, zeros
from heterogeneity.marching.simd import (
    WIDTH,
    helper,
    kernel,
    splat,
    store,
)

CUT_SIGMAS = 3.2  # the 0.6% of a Gaussian beyond goes to the points within
# A thinned rim keeps every second ray from the first distance to the nearest spot on, and every fourth from the second.
_RIM_SIGMAS = (1.7, 2.3)


class Spots(NamedTuple):
    """Those to launch. If they are `apart`, there are up to eight, and the rays keep each one's share."""

    positions_mm: np.ndarray
    protons: np.ndarray
    apart: bool


class Thinning(NamedTuple):
    """Where a node keeps only some points of its lattice."""

    rim_of_mm: np.ndarray  # in the faint rim around these spots
    everywhere: bool  # on a checkerboard


UNTHINNED = Thinning(np.zeros((0, 2)), False)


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
    across = empty(int(2 * cut_sigmas * sigma_x) + 3, np.float32)
    summed = zeros(len(across) + 1, np.float64)
    along = empty(int(2 * cut_sigmas * sigma_y) + 3, np.float64)
    spans = empty((len(along), 2), np.int64)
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
def lattice_points(
    spots: Spots, thinning: Thinning, centres: np.ndarray, sigmas: np.ndarray, parities: np.ndarray, cut_sigmas: float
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
    points, weights = empty((room, 3), np.int32), empty(room, np.float32)
    shares = zeros((room * apart + 1, WIDTH), np.float32)
    rows, columns = int(high_y - low_y + widest) + 1, (int(high_x - low_x + widest) // WIDTH + 1) * WIDTH
    lattice, moved = zeros((1 + len(places) * apart, rows, columns), np.float32), empty(places.shape, np.float64)
    rim_left, rim_below = math.floor(low_x - widest / 2) - 2, math.floor(low_y - widest / 2) - 2
    rim = zeros((rows + 8, columns + 8), np.int8)
    if len(thinning.rim_of_mm):
        _find_rim(thinning, rim_left, rim_below, sigmas[0, 0], sigmas[0, 1], rim)
    count = 0
    for node in range(len(centres)):
        whole_x, whole_y = round(centres[node, 0]), round(centres[node, 1])
        left = math.floor(low_x + centres[node, 0] - cut_sigmas * sigmas[node, 0])
        below = math.floor(low_y + centres[node, 1] - cut_sigmas * sigmas[node, 1])
        for spot in range(len(places)):
            moved[spot, 0] = places[spot, 0] + centres[node, 0] - left
            moved[spot, 1] = places[spot, 1] + centres[node, 1] - below
        for own in range(apart, len(lattice)):
            first, end = (own - 1, own) if apart else (0, len(places))
            add_gaussians(
                moved[first:end], protons[first:end], sigmas[node, 0], sigmas[node, 1], lattice[own], cut_sigmas
            )
        zones = rim[below - whole_y - rim_below :, left - whole_x - rim_left :]
        count = _take_points(lattice, zones, node, left, below, parities[node], points, weights, shares, count)
    return points[:count], weights[:count], shares


@helper
def _find_rim(thinning: Thinning, left: int, below: int, sigma_x: float, sigma_y: float, rim: np.ndarray) -> None:
    """Fill rim[row, column] with how often the rays there are halved."""
    (places, everywhere), (rows, columns) = thinning, rim.shape
    for j in range(rows):
        for i in range(columns):
            rim[j, i] = 2
    reach_x, reach_y = _RIM_SIGMAS[1] * sigma_x, _RIM_SIGMAS[1] * sigma_y
    for spot in range(len(places)):
        x, y = places[spot, 0] - left, places[spot, 1] - below
        for j in range(max(math.ceil(y - reach_y), 0), min(math.floor(y + reach_y) + 1, rows)):
            for i in range(max(math.ceil(x - reach_x), 0), min(math.floor(x + reach_x) + 1, columns)):
                off2 = ((i - x) / sigma_x) ** 2 + ((j - y) / sigma_y) ** 2
                halvings = (everywhere | (off2 > _RIM_SIGMAS[0] ** 2)) + (off2 > _RIM_SIGMAS[1] ** 2)
                rim[j, i] = min(rim[j, i], halvings)


@helper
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
    """Empty a node's lattice into the lists from `count` on, and return their new length.

    It is indexed [(all spots, and then any that are kept apart), row, column].
    Where it is thinned, nodes of different parity keep different points, so that together they cover them all.
    """
    parts, rows, columns = lattice.shape
    for part in range(1, parts):
        for j in range(rows):
            for i in range(columns):
                lattice[0, j, i] += lattice[part, j, i]
    for j in range(rows):
        odd_row = (below + j + parity // 2) & 1
        for i in range(columns):
            protons, zone = lattice[0, j, i], zones[j, i]
            if protons > 0 and (zone == 0 or ((left + i + below + j + parity) & 1 == 0 and (zone == 1 or odd_row))):
                points[count, 0], points[count, 1], points[count, 2] = node, left + i, below + j
                weights[count] = protons * (1 << zone)
                for spot in range(parts - 1):
                    shares[count, spot] = lattice[1 + spot, j, i] * (1 / protons)
                count += 1
    for at in range(0, lattice.size, WIDTH):
        store(lattice, at, splat(0))
    return count
