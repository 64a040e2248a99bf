"""The dose of neutrons: straight rays from the protons' reactions, tallied in coarse cells and smoothed."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from dbs_plugin.engine.media import water_ratios
from dbs_plugin.engine.source.apertures import PIXEL_MM, Block, blocks_of
from dbs_plugin.engine.source.quadrature import evenly
from dbs_plugin.physics.constants import GY_PER_MEV_MM3, MAX_ENERGY_MEV
from dbs_plugin.physics.neutrons import DEPTH_STEP_MM, ENERGIES_MEV, kerma_in_water_mev_mm, neutron_yields
from dbs_plugin.physics.nuclear import cross_sections_per_mm, inelastic_emission
from dbs_plugin.physics.stopping import csda_range_mm, energy_at_range_mev
from dbs_plugin.physics.tables import bracket, midpoints, row_weights, running_integral, running_sum
from dicom_io.fields import Field, Layer
from heterogeneity.grid import Grid
from heterogeneity.materials import WATER
from heterogeneity.phantom import Phantom

_CELL_MM = 8.0  # also the rays' step, and σ of the smoothing
_MARGIN_CELLS = 4  # the smoothing reaches no further
_PROTON_STEP_MM = 2.0
_RAYS_PER_FIELD = 2**18
_SEQUENCE_STEPS = np.sqrt([2, 3, 5, 7, 11, 13])
_INCIDENT_STEP_MEV = 5.0


class _Rays(NamedTuple):
    points_mm: np.ndarray  # [ray, (x, y, z)], in patient coordinates
    directions: np.ndarray
    energy_mev: np.ndarray
    neutrons: np.ndarray
    depth_mm: np.ndarray  # water-equivalent, through the range shifters ahead


class _Matter:
    """A phantom as water of varying density. Beyond it is nothing."""

    def __init__(self, phantom: Phantom) -> None:
        per_density = np.array([water_ratios(one).stopping / one.density_g_cm3 for one in phantom.materials])
        self._ratios = per_density[phantom.material_of_medium] * phantom.density_of_medium_g_cm3
        self._voxels, self.grid = phantom.medium_of_voxel.ravel(), phantom.grid

    def at(self, points_mm: np.ndarray) -> np.ndarray:
        return self.at_indices(np.moveaxis(self.grid.indices(points_mm), -1, 0))

    def at_indices(self, indices: np.ndarray) -> np.ndarray:
        voxels, is_inside = _cells(self.grid, indices)
        return self._ratios.take(self._voxels.take(voxels)) * is_inside


def neutron_dose_gy(field: Field, phantom: Phantom, grid: Grid) -> np.ndarray:
    """[z, y, x]: kerma in water, of the neutrons that are made in the phantom and in range shifters."""
    from scipy.ndimage import gaussian_filter

    coarse, matter = grid.respaced(_CELL_MM), _Matter(phantom)
    coarse = replace(
        coarse,
        size=tuple(count + 2 * _MARGIN_CELLS for count in coarse.size),
        origin_mm=tuple(coarse.points_mm(np.full(3, -_MARGIN_CELLS)).tolist()),
    )
    kerma_mev = _follow(_emitted(field, matter), matter, coarse)
    dose_gy = gaussian_filter(kerma_mev * (GY_PER_MEV_MM3 / coarse.voxel_volume_mm3), 1.0).astype(np.float32)
    first = coarse.indices(np.array(grid.origin_mm))
    for axis in range(3):  # each turn interpolates the last axis, and puts it first
        at = first[axis] + np.arange(grid.size[axis]) * grid.spacing_mm[axis] / _CELL_MM
        weights = row_weights(np.arange(coarse.size[axis], dtype=float), at).astype(np.float32)
        dose_gy = np.tensordot(weights, dose_gy, (1, 2))
    return dose_gy


def _cells(grid: Grid, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For continuous indices [(x, y, z), ...]: each voxel's flat index, or 0, and whether it is on the grid."""
    x, y, z = np.rint(indices).astype(np.int32)
    columns, rows, slices = grid.size
    is_inside = (x >= 0) & (x < columns) & (y >= 0) & (y < rows) & (z >= 0) & (z < slices)
    return ((z * rows + y) * columns + x) * is_inside, is_inside


@cache
def _cumulative_yields() -> np.ndarray:
    """[incident energy, bin edge], over the bins of energy and cosine together."""
    incident_mev = np.arange(0, MAX_ENERGY_MEV + _INCIDENT_STEP_MEV, _INCIDENT_STEP_MEV)
    return running_sum(np.array([neutron_yields(WATER, energy_mev).ravel() for energy_mev in incident_mev]))


def _positions(rising_rows: np.ndarray, row: np.ndarray, value: np.ndarray) -> np.ndarray:
    """The fractional column at which each row, which starts from 0, reaches its value."""
    offsets = np.arange(len(rising_rows)) * (rising_rows.max() + 1)
    flat, width = (rising_rows + offsets[:, None]).ravel(), rising_rows.shape[1]
    return np.clip(np.interp(value + offsets[row], flat, np.arange(flat.size)) - row * width, 0, width - 1.001)


def _emitted(field: Field, matter: _Matter) -> _Rays:
    """A spot's number of rays follows its energy, which keeps the grain low where the weights are uneven."""
    spots_mev = [layer.protons * layer.energy_mev for layer in field.layers]
    per_mev = _RAYS_PER_FIELD / (sum(of_layer.sum() for of_layer in spots_mev) or 1)
    counts = [np.rint(of_layer * per_mev).astype(int) + 1 for of_layer in spots_mev]
    ends = np.cumsum([of_layer.sum() for of_layer in counts])
    levels, blocks = np.split(evenly(ends[-1], _SEQUENCE_STEPS), ends[:-1]), blocks_of(field.apertures)
    parts = [_of_layer(field, blocks, matter, *own) for own in zip(field.layers, counts, levels, strict=True)]
    return _Rays(*map(np.concatenate, zip(*parts, strict=True)))


def _of_layer(
    field: Field, blocks: Sequence[Block], matter: _Matter, layer: Layer, counts: np.ndarray, levels: np.ndarray
) -> _Rays:
    """Protons go straight, and react as in water. Each row of `levels` picks one reaction and one of its neutrons."""
    spot = np.repeat(np.arange(len(counts)), counts)
    range_mm = float(csda_range_mm(WATER, layer.energy_mev))
    depth_mm, path_mm = levels[:, 0] * range_mm, np.linspace(0, range_mm, 200)
    rate = cross_sections_per_mm(WATER, energy_at_range_mev(WATER, range_mm - path_mm)).inelastic
    per_mm = np.interp(depth_mm, path_mm, rate * np.exp(-running_integral(rate, path_mm)))
    reactions = layer.protons[spot] * per_mm * range_mm / counts[spot]

    z_mm, ahead_mm = _reaction_planes(field, layer, matter, spot, depth_mm)
    aims_mm = layer.positions_mm[spot] + _spot_offsets_mm(field, layer, levels[:, 4:])
    is_live = np.isfinite(z_mm)
    for shape, *_ in blocks:
        pixel = np.clip((aims_mm - shape.corner_mm) // PIXEL_MM, 0, np.array(shape.is_matter.shape[::-1]) - 1)
        is_live &= ~shape.is_matter[pixel[:, 1].astype(int), pixel[:, 0].astype(int)] | (z_mm < shape.start_mm)

    incident_mev, cumulative = energy_at_range_mev(WATER, range_mm - depth_mm), _cumulative_yields()
    row = np.minimum(np.rint(incident_mev / _INCIDENT_STEP_MEV).astype(int), len(cumulative) - 1)
    position = _positions(cumulative, row, levels[:, 1] * cumulative[row, -1])
    fraction_edges, cosine_edges, *_ = inelastic_emission(WATER, layer.energy_mev)
    fraction_bin, within = np.divmod(position, len(cosine_edges) - 1)
    cosine = np.interp(within, np.arange(len(cosine_edges)), cosine_edges)
    sine, azimuth = np.sqrt(1 - cosine**2), 2 * math.pi * levels[:, 2]
    directions = np.column_stack([sine * np.cos(azimuth), sine * np.sin(azimuth), cosine]) @ field.axes

    # A ray starts within its first step, so that the steps of different rays do not line up.
    points_mm = _on_lines_mm(field, aims_mm, np.where(is_live, z_mm, 0)) + directions * (_CELL_MM * levels[:, 3:4])
    energy_mev = midpoints(fraction_edges)[fraction_bin.astype(int)] * incident_mev
    crossed_mm = np.where(cosine > 0, ahead_mm / np.maximum(cosine, 0.1), 0)
    crossed_mm += matter.at(points_mm) * _CELL_MM * levels[:, 3]
    rays = _Rays(points_mm, directions, energy_mev, reactions * cumulative[row, -1], crossed_mm)
    return _Rays(*(column[is_live & (rays.neutrons > 0)] for column in rays))


def _spot_offsets_mm(field: Field, layer: Layer, levels: np.ndarray) -> np.ndarray:
    """From one Gaussian with the spot's variance at the isocentre, in air."""
    variance_mm2 = np.zeros(2)
    for one in layer.gaussians:
        size_mm, grown_mm = np.array(one.size_mm), np.multiply(one.divergence_rad, field.nozzle_distance_mm)
        variance_mm2 += one.weight * (size_mm**2 + 2 * size_mm * grown_mm * one.correlation + grown_mm**2)
    radius, azimuth = np.sqrt(-2 * np.log1p(-levels[:, :1])), 2 * math.pi * levels[:, 1]
    return radius * np.column_stack([np.cos(azimuth), np.sin(azimuth)]) * np.sqrt(np.maximum(variance_mm2, 0))


def _on_lines_mm(field: Field, aims_mm: np.ndarray, z_mm: np.ndarray) -> np.ndarray:
    """Patient coordinates of lines through points of the isocentre plane, at z downstream of it."""
    across_mm = aims_mm * (1 + z_mm[..., None] / np.array(field.source_distances_mm))
    return field.isocenter_mm + across_mm @ field.axes[:2] + z_mm[..., None] * field.axes[2]


def _reaction_planes(
    field: Field, layer: Layer, matter: _Matter, spot: np.ndarray, depth_mm: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The z at which spots reach their depths, or infinity beyond the CT; and how much of the shifters lies ahead."""
    shifters = sorted(field.shifters, key=lambda shifter: -shifter.distance_mm)
    ends_mm = np.cumsum([0.0, *(shifter.water_equivalent_mm for shifter in shifters)])
    corners_mm = (matter.grid.corners_mm() - field.isocenter_mm) @ field.axes[2]
    start_mm = max(corners_mm.min(), -field.nozzle_distance_mm)
    steps_mm = np.arange(start_mm, max(corners_mm.max(), start_mm) + _PROTON_STEP_MM, _PROTON_STEP_MM)
    lines_mm = _on_lines_mm(field, layer.positions_mm[:, None], steps_mm + _PROTON_STEP_MM / 2)
    reached_mm, in_ct_mm = running_sum(matter.at(lines_mm) * _PROTON_STEP_MM), depth_mm - ends_mm[-1]
    z_mm = start_mm + _PROTON_STEP_MM * _positions(reached_mm, spot, in_ct_mm)
    z_mm[in_ct_mm >= reached_mm[spot, -1]] = np.inf
    for shifter, end_mm in zip(shifters[::-1], ends_mm[:0:-1], strict=True):
        within_mm = -shifter.distance_mm - (end_mm - depth_mm) / water_ratios(shifter.material).stopping
        z_mm = np.where(depth_mm < end_mm, within_mm, z_mm)
    return z_mm, np.maximum(-in_ct_mm, 0)


def _in_indices(rays: _Rays, grid: Grid) -> np.ndarray:
    """[(start, step), (x, y, z), ray]"""
    start = grid.indices(rays.points_mm).T
    return np.array([start, grid.indices(rays.points_mm + rays.directions * _CELL_MM).T - start], np.float32)


def _follow(rays: _Rays, matter: _Matter, coarse: Grid) -> np.ndarray:
    """[z, y, x]: the kerma in MeV that each cell would get if it were water."""
    start, stride = _in_indices(rays, coarse)
    with np.errstate(divide="ignore", invalid="ignore"):
        steps = np.nanmin((np.where(np.signbit(stride), -1, np.array(coarse.size)[:, None]) - start) / stride, axis=0)
    order = np.argsort(-steps)  # those that have yet to leave are then always the first
    rays, steps = _Rays(*(column[order] for column in rays)), steps[order]
    in_cells, in_voxels = _in_indices(rays, coarse), _in_indices(rays, matter.grid)
    table, kerma_mev = kerma_in_water_mev_mm(), np.zeros(coarse.voxel_count)
    group = np.rint(np.add(*bracket(ENERGIES_MEV, rays.energy_mev))).astype(np.int32)
    for step in range(math.ceil(steps.max(initial=0))):
        live = slice(np.count_nonzero(steps > step))
        cells, is_inside = _cells(coarse, in_cells[0, :, live] + step * in_cells[1, :, live])
        row = np.minimum(rays.depth_mm[live] / DEPTH_STEP_MM + 0.5, len(table) - 1).astype(np.int32)
        per_mm = table.take(row * table.shape[1] + group[live]) * rays.neutrons[live] * is_inside
        kerma_mev += np.bincount(cells, per_mm, coarse.voxel_count) * _CELL_MM
        rays.depth_mm[live] += (
            matter.at_indices(in_voxels[0, :, live] + (step + 0.5) * in_voxels[1, :, live]) * _CELL_MM
        )
    return kerma_mev.reshape(coarse.shape)
