"""One image's dose and LET on the reference.

Each voxel of the reference is laid where its tissue is in the other image. It takes the energy and the mass of the
voxels that it overlaps there, and their ratio is its dose (Li and others, Med. Phys. 40 (2013) 021722).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dbs_plugin.engine.media import PhantomMedia
from dbs_plugin.engine.results import Deposition
from dbs_plugin.engine.workers import Workers
from heterogeneity.deformation import Deformation
from heterogeneity.grid import Grid, moved
from heterogeneity.marching.fan import PROPERTIES
from heterogeneity.marching.runs import Runs, voxel_means
from heterogeneity.marching.warp import mapped_indices, pull
from heterogeneity.phantom import Phantom

Box = tuple[slice, ...]  # [z, y, x]
MapsIn = Callable[[Box], Sequence[np.ndarray]]
DOSE, PROTON_DOSE, DOSE_LET, FLUENCE = range(4)


def additive_maps(deposition: Deposition, part: Box) -> list[np.ndarray]:
    """LETd adds by the protons' dose, and LETt by their fluence, which is that dose over LETt."""
    proton_gy, let_t = deposition.proton_dose_gy[part], deposition.let_t_kev_um[part]
    return [deposition.dose_gy[part], proton_gy, proton_gy * deposition.let_d_kev_um[part], ratio(proton_gy, let_t)]


def slab(box: Box, planes: range) -> Box:
    """Some of a box's planes. Threads share the work so."""
    return slice(box[0].start + planes.start, box[0].start + planes.stop), *box[1:]


def ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.zeros_like(above), where=below > 0)


def box_of(mask: np.ndarray) -> Box:
    """The smallest box about what is not zero."""
    lines = np.asarray(mask.any(axis=2))
    ends = [np.flatnonzero(seen) for seen in (lines.any(axis=1), lines.any(axis=0), mask.any(axis=(0, 1)))]
    return tuple(slice(found[0], found[-1] + 1) if len(found) else slice(0, 1) for found in ends)


def grid_of(grid: Grid, box: Box) -> Grid:
    first = np.array([part.start for part in box[::-1]])
    size = tuple(int(part.stop - part.start) for part in box[::-1])
    return replace(grid, size=size, origin_mm=tuple(grid.points_mm(first).tolist()))


def box_about(grid: Grid, points_mm: np.ndarray, margin_mm: float, limits: Box | None = None) -> Box:
    """The voxels of a grid, continued without end unless limits are given, within a margin of the points' box."""
    indices, margin = grid.indices(points_mm), margin_mm / np.array(grid.spacing_mm)
    first = np.floor(indices.min(axis=0) - margin + 0.501).astype(int)[::-1]
    end = np.ceil(indices.max(axis=0) + margin + 0.499).astype(int)[::-1]
    if limits:
        first = np.clip(first, [part.start for part in limits], [part.stop - 1 for part in limits])
        end = np.clip(end, first + 1, [part.stop for part in limits])
    return tuple(map(slice, first.tolist(), end.tolist()))


def whole(grid: Grid) -> Box:
    return tuple(slice(0, count) for count in grid.shape)


def mean_densities(phantom: Phantom, grid: Grid, workers: Workers) -> np.ndarray:
    """Of each voxel, as the engine takes its mass."""
    runs, table = Runs.of_spans(np.tile((0, grid.size[0]), (*grid.shape[:2], 1)), grid), PhantomMedia(phantom).for_dose
    means = np.empty((grid.voxel_count, PROPERTIES), np.float32)
    workers.over(len(runs.lengths), lambda part: voxel_means(phantom, table, grid, runs.part(part), means))
    return np.ascontiguousarray(means[:, 0]).reshape(grid.shape)


@dataclass(frozen=True, eq=False)
class Pulled:
    """Maps within a box of the reference's dose grid."""

    box: Box
    maps: np.ndarray  # [map, z, y, x]
    density_g_cm3: np.ndarray  # of the other image, where each voxel's tissue is; 0 where there is no dose
    indices: np.ndarray  # [z, y, x, 3]: that place, in the other image's voxels
    energy: float  # the other image's own dose times density, summed over its voxels

    def add_to(self, sums: np.ndarray, share: float, workers: Workers) -> None:
        def add(planes: range) -> None:
            sums[(slice(None), *slab(self.box, planes))] += share * self.maps[:, planes.start : planes.stop]

        workers.over(len(self.indices), add)


class Mapper:
    """From one image to the reference's dose grid."""

    def __init__(self, phantom: Phantom, deformation: Deformation, reference: Grid, mapping: str) -> None:
        self.phantom, self.deformation, self.reference, self._by_mass = (
            phantom,
            deformation,
            reference,
            mapping == "energy",
        )

    @cached_property
    def grid(self) -> Grid:
        """Where the image's dose is needed. Its voxels continue the reference's, so tissue at rest keeps its dose."""
        corners_mm = moved(self.deformation.matrix, self.reference.corners_mm())
        limits = box_about(self.reference, self.phantom.grid.corners_mm(), 0.0)
        return grid_of(self.reference, box_about(self.reference, corners_mm, self.deformation.reach_mm, limits))

    def pulled(self, maps_in: MapsIn, own_box: Box, densities: np.ndarray, workers: Workers) -> Pulled:
        """`maps_in` gives the maps in a part of `grid`. `densities` lie in `own_box`, beyond which there is no dose."""
        own, count = grid_of(self.grid, own_box), len(maps_in(slab(own_box, range(0))))
        back_mm = moved(np.linalg.inv(self.deformation.matrix), own.corners_mm())
        box = box_about(self.reference, back_mm, self.deformation.reach_mm, whole(self.reference))
        shape, first = grid_of(self.reference, box).shape, np.array([part.start for part in box[::-1]])
        values, found = np.empty((count + 1, *own.shape), np.float32), np.zeros((count + 1, *shape), np.float32)
        indices, matrices = np.empty((*shape, 3), np.float32), self.deformation.index_maps(self.reference, own)

        def stack(planes: range) -> float:
            part = slice(planes.start, planes.stop)
            values[-1, part], maps = densities[part], maps_in(slab(own_box, planes))
            for index, one in enumerate(maps):
                np.multiply(one, densities[part] if self._by_mass else 1, out=values[index, part])
            return float(np.sum(maps[DOSE] * densities[part], dtype=float))

        def fill(planes: range) -> None:
            start = first + np.array([0, 0, planes.start])
            mapped_indices(self.deformation.vectors_mm, matrices, start, indices[planes.start : planes.stop])
            pull(values, indices, planes.start, planes.stop, self._by_mass, found)

        energy = sum(workers.over(len(densities), stack))
        workers.over(shape[0], fill)
        return Pulled(box, found[:-1], found[-1], indices, energy)
