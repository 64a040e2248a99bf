"""Rays through an aperture's block.

Far from an edge a ray crosses the block on its straight line. Near one, scattering decides how much matter a proton
meets, and many leave through the wall with part of their energy. There a ray splits into branches, which take a kick
at every step. The kicks follow a fixed sequence that depends on where the ray lies, and not on the spots' weights.
"""

import itertools
import math
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from dbs_plugin.engine.media import water_ratios
from dbs_plugin.engine.solution import Solution
from dbs_plugin.engine.source.apertures import PIXEL_MM, TILE_PIXELS, Block, Shape
from dbs_plugin.engine.source.quadrature import GOLDEN
from dbs_plugin.engine.source.tail import moliere_radii
from dbs_plugin.engine.source.upstream import Entrance
from dbs_plugin.physics.moliere import moliere_b, scatterers, spread_of
from dbs_plugin.physics.stopping import energy_at_range_mev
from heterogeneity.marching import ray
from heterogeneity.marching.depth_table import DepthTable
from heterogeneity.marching.fan import FanGrid
from heterogeneity.marching.simd import WIDTH, helper, inlined, kernel
from heterogeneity.materials import WATER, Material

_SLICES = 16  # of a straight crossing
_STEPS_IN_MATTER = 12  # of a branch, over the block's thickness or the protons' range in it
_MOST_STEPS = 256
_BRANCHES = 8  # in pairs that take opposite kicks
_KICKS = 1024
_REACH_WIDTHS = 1.5  # of the core; the few protons that get out from deeper in the wall have little energy left


class _Walk(NamedTuple):
    """How one layer's protons scatter in one block."""

    steps: int
    reach_mm: float  # how far scattering in the block moves them sideways
    kicks: np.ndarray  # [kick, (x, y)]: Molière's distribution for one step, in units of its width
    widths_rad: np.ndarray  # that width, by the rows of the rates


class _State(NamedTuple):
    """What matter changes of a ray, apart from its direction."""

    depth_mm: float
    weight: float
    excess_variance_mm2: float


class _Line(NamedTuple):
    """A ray's straight way through the block, in pixels of the outline's image."""

    column: float  # at the upstream face
    row: float
    columns_per_mm: float
    rows_per_mm: float
    columns_per_lateral_mm: float
    rows_per_lateral_mm: float


def cross_block(
    rays: np.ndarray,
    node_of_ray: np.ndarray,
    nodes: np.ndarray,
    fan: FanGrid,
    block: Block,
    solution: Solution,
    entrance: Entrance,
) -> tuple[np.ndarray, np.ndarray]:
    """The rays that get past a block, at the fan's first face, and the node of each. Take blocks upstream first."""
    before_mm = float(np.interp(block.shape.start_mm, entrance.faces_mm, entrance.depths_mm))
    behind_mm = float(entrance.depths_mm[-1]) - before_mm  # a ray's depth holds what lies behind the block as well
    left_mm, end_mm = max(solution.range_mm - before_mm, 1.0), solution.range_mm + behind_mm
    walk = _walk_of(block.material, block.shape.thickness_mm, left_mm, end_mm, solution.step_mm, len(solution.rates))
    table = solution.group_fluence.core  # for its rates
    return _cross(rays, node_of_ray, nodes, fan, block.shape, block.ratios, table, walk, _phases())


@cache
def _phases() -> np.ndarray:
    """[step, 3]: the rates at which a ray's x, its y and the branch go through the kicks.

    The roots of different primes have no common measure, so neighbouring rays and successive steps cover them evenly.
    """
    primes = (n for n in itertools.count(2) if all(n % k for k in range(2, math.isqrt(n) + 1)))
    return np.sqrt(list(itertools.islice(primes, 3 * _MOST_STEPS))).reshape(-1, 3) * (100, 100, 1)


@lru_cache(maxsize=256)
def _walk_of(material: Material, thickness_mm: float, left_mm: float, end_mm: float, row_mm: float, rows: int) -> _Walk:
    """For protons that come with `left_mm` of range in water, and stop at the depth `end_mm`."""
    stopping = water_ratios(material).stopping
    path_mm = min(thickness_mm, left_mm / stopping)
    steps = min(math.ceil(_STEPS_IN_MATTER * thickness_mm / path_mm), _MOST_STEPS)
    step_mm = thickness_mm / steps

    along_mm = path_mm * (np.arange(_STEPS_IN_MATTER) + 0.5) / _STEPS_IN_MATTER
    on_path = scatterers(material, energy_at_range_mev(WATER, left_mm - along_mm * stopping), 2 * along_mm[0])
    reach_mm = _REACH_WIDTHS * math.sqrt(spread_of(on_path, path_mm - along_mm).variance_mm2)

    # Steps with Molière's distribution add up to Molière's distribution, however many they are.
    residual_mm = np.maximum(end_mm - row_mm * (np.arange(rows) + 0.5), step_mm * stopping / 2)
    chi_c2, screening, _ = scatterers(material, energy_at_range_mev(WATER, residual_mm), step_mm)
    halfway_mev = energy_at_range_mev(WATER, np.array([left_mm / 2]))
    typical = spread_of(scatterers(material, halfway_mev, step_mm), np.ones(1))
    radii = moliere_radii((np.arange(_KICKS) + 0.5) / _KICKS, typical)
    turn = 2 * math.pi * GOLDEN * np.arange(_KICKS)
    kicks = radii[:, None] * np.column_stack([np.cos(turn), np.sin(turn)])
    return _Walk(steps, reach_mm, kicks, np.sqrt(chi_c2 * moliere_b(chi_c2, screening)))


@kernel
def _cross(
    rays: np.ndarray,
    node_of_ray: np.ndarray,
    nodes: np.ndarray,
    fan: FanGrid,
    shape: Shape,
    ratios: np.ndarray,
    table: DepthTable,
    walk: _Walk,
    phases: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    counts = np.empty_like(node_of_ray)
    _sort_out(rays, node_of_ray, nodes, fan, shape, ratios, table, walk.reach_mm, counts)
    passed = np.empty((counts.sum() // WIDTH + 1, ray.QUANTITIES, WIDTH), np.float32)
    node_of_passed = np.zeros(len(passed) * WIDTH, np.int32)
    count = _pass_on(rays, node_of_ray, nodes, counts, fan, shape, ratios, table, walk, phases, passed, node_of_passed)
    groups = -(-count // WIDTH)
    for i in range(count, groups * WIDTH):
        passed[groups - 1, :, i % WIDTH] = 0
        passed[groups - 1, ray.DEPTH, i % WIDTH] = ray.STOPPED_MM
    return passed[:groups], node_of_passed[: groups * WIDTH]


@helper
def _sort_out(
    rays: np.ndarray,
    node_of_ray: np.ndarray,
    nodes: np.ndarray,
    fan: FanGrid,
    shape: Shape,
    ratios: np.ndarray,
    table: DepthTable,
    reach_mm: float,
    counts: np.ndarray,
) -> None:
    """Fill in how many rays each becomes: none, one that is charged here for its straight way, or its branches."""
    slice_mm = shape.thickness_mm / _SLICES
    for i in range(len(node_of_ray)):
        group, lane = i // WIDTH, i % WIDTH
        line, state = _line_of(rays, i, nodes[node_of_ray[i]], fan, shape), _state_of(rays, i)
        angle = cross = radius = 0.0
        counts[i] = 1
        for piece in range(_SLICES):
            along_mm = (piece + 0.5) * slice_mm
            column, row = line.column + line.columns_per_mm * along_mm, line.row + line.rows_per_mm * along_mm
            if not _is_matter(column, row, shape):
                continue
            if _is_near_opening(column, row, reach_mm * line.columns_per_lateral_mm, shape):
                counts[i] = _BRANCHES
                break
            state, rate_row = _slowed(state, slice_mm, ratios, table)
            if _has_stopped(state, rays[group, ray.STRAGGLE_NODE, lane], table):
                counts[i] = 0
                break
            gain, lever_mm = (
                table.rates[rate_row, 1] * ratios[2] * slice_mm,
                fan.edges_mm[0] - shape.start_mm - along_mm,
            )
            angle, cross, radius = angle + gain, cross + gain * lever_mm, radius + gain * lever_mm**2
        if counts[i] == 1:
            _store(state, rays, i)
            rays[group, ray.ANGLE_MOMENT, lane] += angle
            rays[group, ray.CROSS_MOMENT, lane] += cross
            rays[group, ray.RADIUS_MOMENT, lane] += radius


@helper
def _pass_on(
    rays: np.ndarray,
    node_of_ray: np.ndarray,
    nodes: np.ndarray,
    counts: np.ndarray,
    fan: FanGrid,
    shape: Shape,
    ratios: np.ndarray,
    table: DepthTable,
    walk: _Walk,
    phases: np.ndarray,
    passed: np.ndarray,
    node_of_passed: np.ndarray,
) -> int:
    """Copy the rays and branches that get out of the block to `passed`, and return their number."""
    count, step_mm = 0, shape.thickness_mm / walk.steps
    lever_mm = fan.edges_mm[0] - (shape.start_mm + shape.thickness_mm - step_mm / 2)  # from the last step's middle
    for i in range(len(node_of_ray)):
        if counts[i] == 0:
            continue
        line = _line_of(rays, i, nodes[node_of_ray[i]], fan, shape)
        for branch in range(counts[i]):
            state, off_x_mm, off_y_mm, turn_x, turn_y = _state_of(rays, i), 0.0, 0.0, 0.0, 0.0
            if counts[i] > 1:
                state, off_x_mm, off_y_mm, turn_x, turn_y = _walked(
                    rays, i, branch, line, shape, ratios, table, walk, phases
                )
                if _has_stopped(state, rays[i // WIDTH, ray.STRAGGLE_NODE, i % WIDTH], table):
                    continue
            group, lane = count // WIDTH, count % WIDTH
            for quantity in range(ray.QUANTITIES):
                passed[group, quantity, lane] = rays[i // WIDTH, quantity, i % WIDTH]
            _store(state, passed, count)
            passed[group, ray.WEIGHT, lane] /= counts[i]
            passed[group, ray.X, lane] += off_x_mm + turn_x * lever_mm
            passed[group, ray.Y, lane] += off_y_mm + turn_y * lever_mm
            passed[group, ray.SLOPE_X, lane] += turn_x
            passed[group, ray.SLOPE_Y, lane] += turn_y
            passed[group, ray.PATH, lane] *= math.sqrt(1 + turn_x**2 + turn_y**2)
            node_of_passed[count] = node_of_ray[i]
            count += 1
    return count


@inlined
def _walked(
    rays: np.ndarray,
    i: int,
    branch: int,
    line: _Line,
    shape: Shape,
    ratios: np.ndarray,
    table: DepthTable,
    walk: _Walk,
    phases: np.ndarray,
) -> tuple[_State, float, float, float, float]:
    """A branch where it stops or at the block's last step, and how far it lies and slopes from the straight line."""
    group, lane, step_mm, state = i // WIDTH, i % WIDTH, shape.thickness_mm / walk.steps, _state_of(rays, i)
    x_mm, y_mm, pair, sign = rays[group, ray.X, lane], rays[group, ray.Y, lane], branch // 2, 1 - 2 * (branch % 2)
    off_x_mm = off_y_mm = turn_x = turn_y = 0.0
    for step in range(walk.steps):
        along_mm, off_x_mm, off_y_mm = (step + 0.5) * step_mm, off_x_mm + turn_x * step_mm, off_y_mm + turn_y * step_mm
        column = line.column + line.columns_per_mm * along_mm + line.columns_per_lateral_mm * off_x_mm
        row = line.row + line.rows_per_mm * along_mm + line.rows_per_lateral_mm * off_y_mm
        if not _is_matter(column, row, shape):
            continue
        state, rate_row = _slowed(state, step_mm * (1 + (turn_x**2 + turn_y**2) / 2), ratios, table)
        if _has_stopped(state, rays[group, ray.STRAGGLE_NODE, lane], table):
            break
        phase = x_mm * phases[step, 0] + y_mm * phases[step, 1] + pair * phases[step, 2]
        kick, width_rad = math.floor(phase * _KICKS) % _KICKS, sign * walk.widths_rad[rate_row]
        turn_x, turn_y = turn_x + width_rad * walk.kicks[kick, 0], turn_y + width_rad * walk.kicks[kick, 1]
    return state, off_x_mm, off_y_mm, turn_x, turn_y


@inlined
def _line_of(rays: np.ndarray, i: int, node: Any, fan: FanGrid, shape: Shape) -> _Line:
    """Trace a ray back from the fan's first face to both faces of the block."""
    middle_mm = shape.start_mm + shape.thickness_mm / 2
    column, row = _pixel_at(rays, i, node, fan, shape, shape.start_mm)
    last_column, last_row = _pixel_at(rays, i, node, fan, shape, shape.start_mm + shape.thickness_mm)
    return _Line(
        column,
        row,
        (last_column - column) / shape.thickness_mm,
        (last_row - row) / shape.thickness_mm,
        1 / (PIXEL_MM * (1 + middle_mm * fan.divergence_per_mm[0])),
        1 / (PIXEL_MM * (1 + middle_mm * fan.divergence_per_mm[1])),
    )


@inlined
def _pixel_at(rays: np.ndarray, i: int, node: Any, fan: FanGrid, shape: Shape, z_mm: float) -> tuple[float, float]:
    group, lane, lever_mm = i // WIDTH, i % WIDTH, fan.edges_mm[0] - z_mm
    x_mm = rays[group, ray.X, lane] - rays[group, ray.SLOPE_X, lane] * lever_mm
    y_mm = rays[group, ray.Y, lane] - rays[group, ray.SLOPE_Y, lane] * lever_mm
    # The slope holds the shifters' bend, which must not act before it happens, but not yet the collision's.
    shifter_mm, collision_mm = max(node.bend_z_mm[0] - z_mm, 0.0), max(node.bend_z_mm[1] - z_mm, 0.0) - lever_mm
    x_mm += node.bend[0, 0] * shifter_mm + node.bend[1, 0] * collision_mm
    y_mm += node.bend[0, 1] * shifter_mm + node.bend[1, 1] * collision_mm
    outline_mm = z_mm if shape.is_divergent else shape.start_mm + shape.thickness_mm / 2
    column = (x_mm / (1 + outline_mm * fan.divergence_per_mm[0]) - shape.corner_mm[0]) / PIXEL_MM
    return column, (y_mm / (1 + outline_mm * fan.divergence_per_mm[1]) - shape.corner_mm[1]) / PIXEL_MM


@inlined
def _is_matter(column: float, row: float, shape: Shape) -> bool:
    rows, columns = shape.is_matter.shape
    return shape.is_matter[int(min(max(row, 0), rows - 1)), int(min(max(column, 0), columns - 1))]


@inlined
def _is_near_opening(column: float, row: float, reach_pixels: float, shape: Shape) -> bool:
    sums = shape.open_tiles
    rows, columns = sums.shape[0] - 1, sums.shape[1] - 1
    left = int(min(max((column - reach_pixels) / TILE_PIXELS, 0), columns - 1))
    right = int(min(max((column + reach_pixels) / TILE_PIXELS, 0), columns - 1)) + 1
    low = int(min(max((row - reach_pixels) / TILE_PIXELS, 0), rows - 1))
    high = int(min(max((row + reach_pixels) / TILE_PIXELS, 0), rows - 1)) + 1
    return sums[high, right] - sums[high, left] - sums[low, right] + sums[low, left] > 0


@inlined
def _state_of(rays: np.ndarray, i: int) -> _State:
    group, lane = i // WIDTH, i % WIDTH
    depth_mm, weight = np.float64(rays[group, ray.DEPTH, lane]), np.float64(rays[group, ray.WEIGHT, lane])
    return _State(depth_mm, weight, np.float64(rays[group, ray.EXCESS_VARIANCE, lane]))


@inlined
def _store(state: _State, rays: np.ndarray, i: int) -> None:
    group, lane = i // WIDTH, i % WIDTH
    rays[group, ray.DEPTH, lane], rays[group, ray.WEIGHT, lane] = state.depth_mm, state.weight
    rays[group, ray.EXCESS_VARIANCE, lane] = state.excess_variance_mm2


@inlined
def _slowed(state: _State, path_mm: float, ratios: np.ndarray, table: DepthTable) -> tuple[_State, int]:
    """After a path in the block, and the row of the rates at the middle of that path."""
    row = int(min((state.depth_mm + ratios[0] * path_mm / 2) * (1 / table.step_mm), len(table.rates) - 1))
    advance_mm = (ratios[0] + ratios[1] * table.rates[row, 0]) * path_mm
    weight = state.weight * (1 - table.rates[row, 2] * (ratios[3] * path_mm - advance_mm))
    variance_mm2 = state.excess_variance_mm2 - table.rates[row, 3] * ratios[1] * path_mm
    return _State(state.depth_mm + advance_mm, weight, variance_mm2), row


@inlined
def _has_stopped(state: _State, straggle_node: float, table: DepthTable) -> bool:
    """Beyond the table's end by more than the ray's own straggling makes up."""
    beyond_mm = state.depth_mm - table.step_mm * (len(table.rates) - 1)
    return beyond_mm >= 0 and beyond_mm**2 >= min(straggle_node, 0.0) ** 2 * state.excess_variance_mm2
