"""The grids on which a field is transported, and the phantom on them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from dbs_plugin.engine.layout.path_checks import check_path, missed, under_spots
from dbs_plugin.engine.layout.planes import PROBE_REFINEMENT, choose_planes, planes_to_stop
from dbs_plugin.engine.media import PhantomMedia
from dbs_plugin.engine.memory import require_memory
from dbs_plugin.engine.quality import COARSENING, SPLITS, Resolution, ShortCuts, is_lone_spot, resolution
from dbs_plugin.engine.settings import Quality
from dbs_plugin.engine.solution import Solution
from dbs_plugin.engine.source.tail import MAX_REDUCED_RADIUS
from dbs_plugin.engine.source.typical_path import TypicalPath
from dbs_plugin.engine.source.upstream import Entrance, entrance_at, spot_size_mm
from dbs_plugin.engine.workers import Workers
from dicom_io.errors import InputError
from dicom_io.fields import Field, Layer, SourceGaussian
from heterogeneity.grid import Grid
from heterogeneity.marching.fan import (
    PROPERTIES,
    FanGrid,
    Matter,
    SampledFan,
    aligned_zeros,
    sample_planes,
)
from heterogeneity.marching.legs import NO_LEGS, Legs, fill_thick_planes, legs_of, thickened

_SOURCE_SIGMAS = 3.8
_HALO_RANGE_SHARE = 0.35  # a p–H proton at angle θ has a range of about R·cos³·⁵θ: sideways that is at most 0.3·R
_HALO_SLOPE = 0.35  # for the flight from a range shifter
_LEAST_STRETCH = 1.25
_STRETCH_SHARE = 0.7  # of a path that is long in lung; a margin for that much loses about 0.2% of the rays
_MAX_CELLS = 2**28
_TRIFLING_BYTES = 1e7  # these are filled sooner than the free memory is looked up
_FOOTPRINT_CELL_MM = 8.0  # a spot's rays cover about three by three of these


class Layout(NamedTuple):
    """`narrow` has thin planes, as has `wide` unless the halo is coarse. Only the two narrow fans have narrow cells."""

    resolution: Resolution
    short_cuts: ShortCuts
    narrow: SampledFan  # for the protons that have had no nuclear collision
    wide: SampledFan  # for the elastically scattered, and a source's wide second Gaussian
    sources: SampledFan  # thick planes, for the fluence that makes secondaries
    secondary: SampledFan  # the same cells, with their rates of the collisions that make them
    narrow_thick: SampledFan  # for the legs, as are the cells of `sources` for the wide rays; without legs, `narrow`
    legs: Legs
    stretch: float  # see `margins_mm`
    path: TypicalPath
    area_mm2: float  # of all the layers' footprints
    warnings: tuple[str, ...] = ()

    def window(self, low_mm: np.ndarray, high_mm: np.ndarray, margins_mm: np.ndarray) -> Layout:
        """The part that spots in a rectangle reach. It keeps every plane: a few rays may go on through air."""
        margins = dict.fromkeys(("wide", "sources", "secondary"), margins_mm[1])
        margins |= dict.fromkeys(("narrow", "narrow_thick"), margins_mm[0])
        parts = {name: getattr(self, name).window(low_mm - own, high_mm + own) for name, own in margins.items()}
        return self._replace(**parts)

    @property
    def nbytes(self) -> int:
        return sum({id(one.matter): one.matter.cells.nbytes for one in self if isinstance(one, SampledFan)}.values())


def footprint_mm2(positions_mm: np.ndarray) -> float:
    cells = np.floor(positions_mm / _FOOTPRINT_CELL_MM) @ (1, 1e6)
    neighbours = np.add.outer([-1, 0, 1], [-1e6, 0, 1e6]).ravel()
    return len(np.unique(np.add.outer(np.unique(cells), neighbours))) * _FOOTPRINT_CELL_MM**2


def is_wide(gaussian: SourceGaussian, layer: Layer, coarse_pitch_mm: float) -> bool:
    """Whether a part of the source is broad enough for the coarse lattice."""
    waist_mm = np.min(gaussian.size_mm * np.sqrt(1 - np.square(gaussian.correlation)))
    return gaussian.weight < max(other.weight for other in layer.gaussians) and waist_mm >= 1.5 * coarse_pitch_mm


def size_mm2(field: Field) -> float:
    """What its layers cover, all together. Few spots that lie far apart are no small field: the cells span them all."""
    positions_mm = [np.asarray(layer.positions_mm) for layer in field.layers]
    spanned_mm2 = np.prod(np.ptp(np.concatenate(positions_mm), axis=0) + 3 * _FOOTPRINT_CELL_MM)
    return max(sum(map(footprint_mm2, positions_mm)), 2 * float(spanned_mm2))


def margins_mm(
    field: Field, layer: Layer, solution: Solution, entrance: Entrance, sizes: Resolution, stretch: float
) -> np.ndarray:
    """How far from its spots a layer's narrow and wide rays come, in fan coordinates.

    `stretch` is how much longer than in water their paths are.
    """
    depth_mm, stretch = entrance.depths_mm[-1], max(_STRETCH_SHARE * stretch, _LEAST_STRETCH)
    range_mm = max(solution.range_mm - depth_mm, 0.0)
    planes_mm = entrance.z_mm, max(entrance.z_mm, 0) + range_mm
    narrow_mm, wide_mm, coarse_pitch_mm = 0.0, 0.0, COARSENING * sizes.pitch_mm
    for gaussian in layer.gaussians:
        size_mm = max(spot_size_mm(field, gaussian, entrance, z_mm).max() for z_mm in planes_mm)
        wide_mm = max(wide_mm, _SOURCE_SIGMAS * size_mm)
        if not is_wide(gaussian, layer, coarse_pitch_mm):
            narrow_mm = max(narrow_mm, _SOURCE_SIGMAS * size_mm)
    scattered_mm = solution.scattered_mm(depth_mm, range_mm)
    narrow_mm = math.hypot(narrow_mm, MAX_REDUCED_RADIUS * stretch * scattered_mm) + coarse_pitch_mm / 2
    gap_mm = max((shifter.distance_mm for shifter in field.shifters), default=0.0)
    halo_mm = _HALO_RANGE_SHARE * stretch * range_mm + _HALO_SLOPE * gap_mm
    wide_mm = max(math.hypot(wide_mm, sizes.halo_share * halo_mm), narrow_mm) + 2 * coarse_pitch_mm
    return np.array([narrow_mm, wide_mm]) / min(1, 1 + entrance.z_mm / min(field.source_distances_mm))


def lay_out(
    field: Field,
    solutions: Sequence[Solution],
    media: PhantomMedia,
    grid: Grid,
    quality: str | Quality,
    workers: Workers,
    sizes: Resolution | None = None,
) -> Layout:
    """`sizes` replaces the cells that the quality and the grid ask for."""
    divergence_per_mm = 1 / np.array(field.source_distances_mm, float)
    corners_mm = (media.phantom.grid.corners_mm() - field.isocenter_mm) @ field.axes.T
    corners_mm[:, 2] = np.maximum(corners_mm[:, 2], -0.8 * min(field.source_distances_mm))
    corners_mm[:, :2] /= 1 + np.outer(corners_mm[:, 2], divergence_per_mm)
    near_mm, far_mm = corners_mm[:, 2].min(), corners_mm[:, 2].max()
    devices = {f"range shifter {shifter.name!r}": -shifter.distance_mm for shifter in field.shifters}
    devices |= {f"aperture {aperture.name!r}": -aperture.distance_mm for aperture in field.apertures}
    start_mm = max([near_mm, *devices.values()])

    layers = [(layer, s, entrance_at(field, s, start_mm)) for layer, s in zip(field.layers, solutions, strict=True)]
    main_sizes_mm = [
        spot_size_mm(field, max(layer.gaussians, key=lambda gaussian: gaussian.weight), entrance, z_mm).min()
        for layer, _, entrance in layers
        for z_mm in (start_mm, max(start_mm, 0))
    ]
    sizes = sizes or resolution(quality, grid, field.axes, min(main_sizes_mm))
    coarse_mm, thick_mm = COARSENING * sizes.pitch_mm, SPLITS * sizes.step_mm
    margins = np.array([margins_mm(field, *layer, sizes, 1) for layer in layers])
    lows_mm = np.array([layer.positions_mm.min(axis=0) for layer in field.layers])
    highs_mm = np.array([layer.positions_mm.max(axis=0) for layer in field.layers])

    # Planes and cells are counted from the isocentre, so they turn with the beam.
    edges_mm = thick_mm * np.arange(math.floor(near_mm / thick_mm), math.ceil(far_mm / thick_mm) + 1)
    frame = FanGrid(field.isocenter_mm, field.axes, divergence_per_mm, coarse_mm, 0, 0, 0, 0, edges_mm)

    def covering(margin_mm: np.ndarray, pitch_mm: float) -> FanGrid:
        low_mm = np.maximum((lows_mm - margin_mm[:, None]).min(axis=0), corners_mm[:, :2].min(axis=0) - 3 * pitch_mm)
        high_mm = np.minimum((highs_mm + margin_mm[:, None]).max(axis=0), corners_mm[:, :2].max(axis=0) + 3 * pitch_mm)
        if (high_mm - low_mm).min() < 4 * pitch_mm or start_mm >= far_mm:
            raise missed(field)
        return frame.covering(low_mm, high_mm, pitch_mm)

    probe = _sampled(field, media, media.for_layout, covering(margins[:, 1], coarse_mm), 1, workers)
    warnings = check_path(field, probe.fan, probe.cells, devices, media.phantom)

    reach_mm = margins[:, 0].max() / 2
    near_fan = probe.fan.window(lows_mm.min(axis=0) - reach_mm, highs_mm.max(axis=0) + reach_mm)
    near = _sampled(field, media, media.for_layout, near_fan, PROBE_REFINEMENT, workers)
    in_phantom = np.nonzero(probe.cells[..., 3].any(axis=(1, 2)))[0]
    first = max(int(in_phantom[0]), int(np.searchsorted(edges_mm, start_mm + 1e-3)) - 1)
    shortest_mm = min(solution.range_mm - entrance.depths_mm[-1] for _, solution, entrance in layers)
    longest_mm = max(solution.end_mm - entrance.depths_mm[-1] for _, solution, entrance in layers)
    end = first + planes_to_stop(near.cells[first:, :, :, 0], edges_mm[first:], longest_mm)
    end = max(min(int(in_phantom[-1]) + 1, end), first + 1)
    edges_mm = np.maximum(edges_mm[first : end + 1], max(devices.values(), default=-math.inf))
    planes = choose_planes(
        near.cells[first:end, :, :, 0], edges_mm, under_spots(field, near.fan, 1), shortest_mm, longest_mm
    )

    area_mm2 = sum(footprint_mm2(layer.positions_mm) for layer in field.layers)
    finer = sizes.for_matter(planes.roughness_mm, False).for_small_field(size_mm2(field), is_lone_spot(area_mm2))
    if finer.pitch_mm < sizes.pitch_mm:
        return lay_out(field, solutions, media, grid, quality, workers, finer)

    margins = np.array([margins_mm(field, *layer, sizes, planes.stretch) for layer in layers])
    narrow_fan, coarse_fan = covering(margins[:, 0], sizes.pitch_mm), covering(margins[:, 1], coarse_mm)

    def sampled(table: np.ndarray, fan: FanGrid, planes_mm: np.ndarray, refinement: int) -> SampledFan:
        return _sampled(field, media, table, fan._replace(edges_mm=planes_mm), refinement, workers)

    sizes = sizes.for_matter(planes.roughness_mm, bool(field.apertures))
    has_wide = any(is_wide(gaussian, layer, coarse_mm) for layer in field.layers for gaussian in layer.gaussians)
    short_cuts = sizes.short_cuts(len(field.layers), min(main_sizes_mm), has_wide)
    narrow = narrow_thick = sampled(media.for_primaries, narrow_fan, planes.thin_edges_mm, sizes.refinement)
    sources, legs = sampled(media.for_primaries, coarse_fan, planes.thick_edges_mm, 1), NO_LEGS
    if short_cuts.legs:
        narrow_thick = thickened(narrow, planes.thick_edges_mm)
        highest = workers.over(narrow_thick.fan.shape[0], partial(fill_thick_planes, narrow, narrow_thick))
        legs = legs_of(planes.thin_edges_mm, planes.thick_edges_mm, np.concatenate(highest))
    return Layout(
        sizes,
        short_cuts,
        narrow,
        sources if short_cuts.coarse_halo else sampled(media.for_primaries, coarse_fan, planes.thin_edges_mm, 1),
        sources,
        sampled(media.for_collisions, coarse_fan, planes.thick_edges_mm, 1),
        narrow_thick,
        legs,
        planes.stretch,
        planes.path,
        area_mm2,
        warnings,
    )


def _sampled(
    field: Field, media: PhantomMedia, table: np.ndarray, fan: FanGrid, refinement: int, workers: Workers
) -> SampledFan:
    refined = fan.refined(refinement)
    if math.prod(refined.shape) > _MAX_CELLS:
        raise InputError(
            f"Beam {field.beam_number} needs {math.prod(refined.shape):,} transport cells, over the limit of "
            f"{_MAX_CELLS:,}; choose a coarser --grid or a lower --quality."
        )
    needed_bytes = 4 * PROPERTIES * math.prod(refined.shape)
    if needed_bytes > _TRIFLING_BYTES:
        require_memory(needed_bytes, f"Beam {field.beam_number}", "choose a coarser --grid or a lower --quality")
    cells = aligned_zeros(*refined.shape, PROPERTIES)
    workers.over(len(cells), partial(sample_planes, media.phantom, refined, table, cells=cells))
    return SampledFan(fan, Matter(cells, refinement, fan.first_column, fan.first_row))
