"""What maps are drawn over: the CT, the patient's outline, the structures and the beams."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import SimpleITK as sitk

from dbs_plugin.analysis.volume import Volume, hot_centre_mm, near_maximum
from dicom_io.errors import InputError
from dicom_io.plan.model import Aim
from heterogeneity.grid import Grid

if TYPE_CHECKING:
    from dbs_plugin.job.study import Study
    from dicom_io.structures.structure_set import StructureSet

AIR_HU = -1000
_OUTLINE_SPACING_MM = 1.5  # voxels finer than this are skipped when the patient's outline is found
_FOAM_G_CM3, _SOLID_G_CM3 = 0.15, 0.5  # lung is denser than the first, and a pillow is not
_MARGIN_MM = 15.0
_LEAST_ASPECT = 0.6  # of the shortest side of what is shown to the longest


@dataclass(frozen=True, eq=False)
class Backdrop:
    grid: Grid  # of the maps
    hu: Volume | None = None
    density: Volume | None = None  # as it was computed, so that an override counts as the patient; may be coarse
    structures: StructureSet | None = None
    aims: tuple[Aim, ...] = ()

    @classmethod
    def of_study(cls, study: Study) -> Backdrop:
        phantom, view = study.phantom, study.phantom.field_of_view
        if study.ct is not None and study.ct.grid == (view.grid if view else phantom.grid):
            hu = Volume(sitk.GetArrayFromImage(study.ct.image), study.ct.grid, "CT")
        else:
            hu = Volume(1000 * (phantom.density_g_cm3() - 1), phantom.grid, "CT")
        media = _coarse(Volume(phantom.medium_of_voxel, phantom.grid, ""))
        density = replace(media, values=phantom.density_of_medium_g_cm3[media.values])
        aims = (
            Aim(field.beam_number, *(tuple(map(float, one)) for one in (field.isocenter_mm, field.axes[2])))
            for field in study.fields
        )
        return cls(study.grid, hu, density, study.structures, tuple(dict.fromkeys(aims)))

    @classmethod
    def of_ct(cls, image: sitk.Image, grid: Grid, structures: StructureSet | None) -> Backdrop:
        hu = Volume(sitk.GetArrayFromImage(image), Grid.of_image(image), "CT")
        coarse = _coarse(hu)
        return cls(grid, hu, replace(coarse, values=1 + coarse.values / np.float32(1000)), structures)

    @cached_property
    def patient(self) -> Volume:
        """Bool: all but the air around the patient. Lungs and cavities are inside, and so is a couch's own matter."""
        from scipy import ndimage

        grid = self.density.grid if self.density else self.grid
        bodies = _body_masks(self.structures, grid) if self.structures else []
        if self.density is None:
            inside = np.any(bodies, axis=0) if bodies else np.zeros(grid.shape, bool)
        elif bodies:  # an outline may be cut short, and must then hide no tissue
            inside = np.any([*bodies, self.density.values > _SOLID_G_CM3], axis=0)
        else:
            in_slice = np.zeros((3, 3, 3), bool)
            in_slice[1] = ndimage.generate_binary_structure(2, 1)
            air, count = ndimage.label(self.density.values < _FOAM_G_CM3, in_slice)
            is_inside = np.ones(count + 1, bool)
            for edge in (air[:, 0], air[:, -1], air[:, :, 0], air[:, :, -1]):
                is_inside[edge[edge > 0]] = False
            inside = is_inside[air]
        return Volume(inside if inside.any() else ~inside, grid, "Patient")

    @cached_property
    def bounds_mm(self) -> np.ndarray:
        """The lowest and the highest (x, y, z) of what the planes show."""
        corners_mm = cropped(self.patient, self.patient.values).grid.corners_mm()
        low, high = corners_mm.min(0) - _MARGIN_MM, corners_mm.max(0) + _MARGIN_MM
        padding = np.maximum(_LEAST_ASPECT * (high - low).max() - (high - low), 0) / 2
        return np.array([low - padding, high + padding])

    def inside(self, points_mm: np.ndarray) -> np.ndarray:
        """Which points, shape (..., 3), lie in the patient."""
        return mask_at(self.patient, points_mm)

    def holds(self, grid: Grid) -> np.ndarray:
        """Which voxels of a grid have their centres in the patient."""
        return replace(self.patient, values=self.patient.values.view(np.uint8)).on(grid) >= 0.5

    def centre_mm(self, dose: Volume) -> np.ndarray:
        """Where the planes meet: at the isocentre if that has a high dose, or else amid the high dose."""
        for point_mm in np.array([aim.isocenter_mm for aim in self.aims]):
            if dose.at(point_mm[None])[0] >= 0.8 * near_maximum(dose.values):
                return point_mm
        inside = np.where(self.holds(dose.grid), dose.values, 0)
        return hot_centre_mm(inside if inside.any() else dose.values, dose.grid)


def _body_masks(structures: StructureSet, grid: Grid) -> list[np.ndarray]:
    masks = []
    for name in structures.names:
        with suppress(InputError):  # a faulty outline that the user did not ask for must not cost the page
            masks += [structures.mask(name, grid)] if structures.kind(name) == "EXTERNAL" else []
    return masks


def mask_at(mask: Volume, points_mm: np.ndarray) -> np.ndarray:
    """Interpolated, which rounds the voxels' corners."""
    return replace(mask, values=mask.values.view(np.uint8)).at(points_mm) >= 0.5


def part_of(volume: Volume, where: Sequence[slice]) -> Volume:
    """`where` indexes [z, y, x], and may skip voxels."""
    values, grid = volume.values[tuple(where)], volume.grid
    first, steps = np.array([(part.start or 0, part.step or 1) for part in reversed(where)]).T
    spacing_mm, origin_mm = (tuple(one.tolist()) for one in (steps * grid.spacing_mm, grid.points_mm(first)))
    return replace(volume, values=values, grid=Grid(values.shape[::-1], spacing_mm, origin_mm, grid.direction))


def cropped(volume: Volume, kept: np.ndarray) -> Volume:
    """The box around the voxels in `kept`, of which there must be one."""
    spans = [np.flatnonzero(kept.any(tuple({0, 1, 2} - {axis}))) for axis in range(3)]
    return part_of(volume, [slice(span[0], span[-1] + 1) for span in spans])


def _coarse(volume: Volume) -> Volume:
    steps = [max(int(_OUTLINE_SPACING_MM / spacing_mm), 1) for spacing_mm in reversed(volume.grid.spacing_mm)]
    return part_of(volume, [slice(None, None, step) for step in steps])
