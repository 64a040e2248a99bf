"""The CT: choose it among the inputs, and read it as Hounsfield units."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from pydicom.dataset import Dataset

from dicom_io import limits
from dicom_io.ct.series import INT16_RANGE, read_series
from dicom_io.errors import InputError
from dicom_io.files.image_files import check_geometry, detached_data, read_image
from dicom_io.files.input_file import InputFile, reading
from dicom_io.files.inputs import CTSeries, Inputs
from heterogeneity.grid import Grid
from heterogeneity.itk import sitk

_OFFSET_LOWEST_HU = -24  # the usual floor of -1024 HU, after 1000 has been added
_OFFSET_SUSPECT_HU = 500  # with nothing below that, tissue this high suggests that air was stored as 0


@dataclass(frozen=True, eq=False)
class CT:
    hu: np.ndarray = field(repr=False)  # int16, [z, y, x]
    grid: Grid
    patient_position: str | None = None  # HFS and so on, if the files say
    frame_of_reference_uid: str | None = None
    header: Dataset | None = field(default=None, repr=False)  # of one DICOM file of the series
    files: tuple[InputFile, ...] = field(default=(), repr=False)
    warnings: tuple[str, ...] = ()
    slice_positions_mm: np.ndarray | None = field(default=None, repr=False)  # along the third axis, as scanned

    @cached_property
    def image(self) -> sitk.Image:
        return self.grid.image(self.hu)

    @property
    def series_uid(self) -> str | None:
        return None if self.header is None else str(self.header.get("SeriesInstanceUID"))

    def slice_depths_mm(self, normal: np.ndarray) -> np.ndarray | None:
        """Where the slices lie along a unit vector, ascending; None unless it runs along one of the CT's axes."""
        grid = self.grid
        cosines = normal @ np.reshape(grid.direction, (3, 3))
        axis = int(np.abs(cosines).argmax())
        if abs(cosines[axis]) < 0.999:
            return None
        steps_mm = grid.spacing_mm[axis] * np.arange(max(grid.size[axis], 2))
        if axis == 2 and self.slice_positions_mm is not None:
            steps_mm = self.slice_positions_mm - np.reshape(grid.direction, (3, 3))[:, 2] @ grid.origin_mm
        return np.sort(normal @ grid.origin_mm + cosines[axis] * steps_mm)


def read_ct(inputs: Inputs, series: str | None = None, frame_of_reference_uid: str | None = None) -> CT:
    """Read the one CT among the inputs.

    `series` is a series' number, UID or description, or an image file's name. Without it, image files that were
    only found in a folder come last, and series in the plan's frame of reference first. Whether the CT and the plan
    belong together is for the caller to check.
    """
    chosen = _choose(inputs, series, frame_of_reference_uid)
    return _from_series(chosen) if isinstance(chosen, CTSeries) else _from_file(chosen)


def ct_from_image(image: sitk.Image, name: str = "the CT image") -> CT:
    """A CT from an image of Hounsfield units in patient coordinates (LPS), rounded to whole numbers."""
    check_geometry(Grid.of_image(image), name)
    limits.check_ct_size(image.GetSize(), name)
    values = sitk.GetArrayViewFromImage(image)
    if values.ndim != 3 or values.dtype.kind not in "iuf":
        raise InputError(f"{name}: a CT has one real number a voxel.")
    lowest, highest = float(values.min()), float(values.max())
    if not np.isfinite([lowest, highest]).all():
        raise InputError(f"{name}: some voxels are not finite numbers.")
    if lowest >= 0 and values.dtype.kind == "f" and any((plane % 1).any() for plane in values):
        raise InputError(f"{name}: fractional values from {lowest:.3g} to {highest:.3g} are not Hounsfield units.")
    found = _offset_warnings(values)
    if values.dtype == np.int16:
        return CT(values.copy(), Grid.of_image(image), warnings=found)
    hu = np.empty(values.shape, np.int16)
    for index, plane in enumerate(values):
        hu[index] = np.clip(np.rint(plane.astype(np.float32)), *INT16_RANGE)
    return CT(hu, Grid.of_image(image), warnings=found)


def _offset_warnings(values: np.ndarray) -> tuple[str, ...]:
    # The first slice of a sound CT has air, so the rest is seldom looked at.
    if any(plane.min() < _OFFSET_LOWEST_HU for plane in values) or values.max() <= _OFFSET_SUSPECT_HU:
        return ()
    return (f"The CT has no value below {values.min():.0f}; check that it is in Hounsfield units, with air at -1000.",)


def _from_series(series: CTSeries) -> CT:
    first = series.files[0]
    with reading(first.name):
        hu, grid, positions_mm, found = read_series(series)
        position = str(first.header.get("PatientPosition") or "").strip().upper() or None
    found += _offset_warnings(hu)
    return CT(hu, grid, position, series.frame_of_reference_uid, first.header, series.files, found, positions_mm)


def _from_file(file: InputFile) -> CT:
    files = (file, *detached_data(file))
    return replace(ct_from_image(read_image(file, limits.check_ct_size), file.name), files=files)


def _choose(inputs: Inputs, wanted: str | None, frame_of_reference_uid: str | None) -> CTSeries | InputFile:
    everything: list[CTSeries | InputFile] = [*inputs.ct_series, *inputs.images]
    if not everything:
        damaged = f" ({inputs.unreadable[0].name} cannot be read)" if inputs.unreadable else ""
        raise InputError(f"{inputs.name}: there is no CT, as DICOM, NIfTI, NRRD or MetaImage{damaged}.")
    candidates: list[CTSeries | InputFile]
    if wanted is not None:
        candidates = [one for one in everything if str(wanted).strip().casefold() in _names(one)]
        if not candidates:
            raise InputError(f"{inputs.name}: no CT matches --series {wanted}; there are {_listed(everything)}.")
    else:
        named = [file for file in inputs.images if file.is_named]
        volumes = [one for one in inputs.ct_series if len(one.files) > 1 or "NumberOfFrames" in one.files[0].header]
        in_frame = [one for one in volumes if frame_of_reference_uid == (one.frame_of_reference_uid or "")]
        candidates = [*(in_frame or volumes or inputs.ct_series), *named] or [*inputs.images]
    if len(candidates) > 1:
        raise InputError(f"{inputs.name}: there are several CTs, {_listed(candidates)}; choose one with --series.")
    return candidates[0]


def _names(candidate: CTSeries | InputFile) -> set[str]:
    if isinstance(candidate, InputFile):
        return {candidate.name.casefold(), Path(candidate.name).name.casefold()}
    return {name.strip().casefold() for name in (candidate.uid, candidate.number, candidate.description)}


def _listed(candidates: list[CTSeries | InputFile]) -> str:
    return " and ".join(one.name if isinstance(one, InputFile) else f"series {one.label}" for one in candidates)
