"""The two sides of a comparison, read from files, images or results."""

from __future__ import annotations

import hashlib
import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from dbs_plugin.analysis.comparison.dose_exports import read_export
from dbs_plugin.analysis.volume import DOSE_LET_DESCRIPTION, GY, GY_KEV_UM, GY_RBE, KEV_UM, Volume
from dicom_io import arguments, limits
from dicom_io.dose.rt_dose import RTDose, read_rt_dose
from dicom_io.errors import InputError
from dicom_io.files.image_files import check_geometry, is_image_name, read_image
from dicom_io.files.input_file import InputFile
from dicom_io.files.inputs import Inputs, find_inputs
from heterogeneity.grid import Grid


@dataclass(frozen=True, eq=False)
class Compared:
    """A map, with what its source says of it."""

    volume: Volume
    name: str
    summation: str = ""  # DICOM's Dose Summation Type
    is_one_fraction: bool = False
    frame_of_reference_uid: str | None = None
    files: tuple[InputFile, ...] = ()
    let: Volume | None = None
    scale: float = 1.0  # applied to `volume` already
    warnings: tuple[str, ...] = ()
    patient_id: str = field(default="", repr=False)
    description: str = ""  # the file's own words for what it holds
    is_labelled_let: bool = False

    @property
    def sha256(self) -> str | None:
        """Of its file; for several, of their sorted hashes, joined."""
        digests = sorted(file.sha256() for file in self.files)
        return hashlib.sha256("".join(digests).encode()).hexdigest() if len(digests) > 1 else next(iter(digests), None)

    def record(self) -> dict[str, Any]:
        return {"name": self.name, "sha256": self.sha256, "unit": self.volume.unit, "scale": self.scale}


def read_compared(source: Any, label: str, scale: float = 1.0, let: Any = None) -> Compared:
    """`source` is an RT Dose, an image, a result or its folder, a `Volume`, or an export: a folder, zip or list."""
    if not 0 < arguments.number(f"The scale of {label}", scale) < math.inf:
        raise InputError(f"The scale of {label} must be positive, not {scale:g}.")
    side = _read(source)
    values = side.volume.values.astype(np.float32, copy=False) * np.float32(scale)
    if not np.isfinite(values).all():
        raise InputError(f"{side.name}: it holds values that are not finite.")
    if not values.max() > 0:
        raise InputError(f"{side.name}: it holds no value above 0.")
    if let is not None:
        side = _with_let(side, _read(let))
    let_map = side.let and replace(side.let, label=f"LET of {label}")
    return replace(side, volume=replace(side.volume, values=values, label=label), scale=side.scale * scale, let=let_map)


def _with_let(side: Compared, let: Compared) -> Compared:
    """DICOM has no unit for LET, so a file that the user calls LET is that, unless it says that it is a dose."""
    volume, warnings = let.volume, list(let.warnings)
    if volume.unit not in (KEV_UM, "") and not let.is_labelled_let:
        if volume.unit == GY_KEV_UM or not let.files or re.search(r"(?i)(?<!rt)(?<!rt )dose|\bGy\b", let.description):
            raise InputError(f"{let.name}: it holds {volume.unit}, where LET is needed.")
        warnings.append(f"A file given as LET does not say that it is, and its values were taken as {KEV_UM}.")
    if let.frame_of_reference_uid and side.frame_of_reference_uid not in (None, let.frame_of_reference_uid):
        warnings.append("An LET map and its dose differ in frame of reference; the coordinates were taken as one.")
    values = np.nan_to_num(volume.values, nan=0.0, posinf=0.0, neginf=0.0)  # 0 / 0, where there is no dose
    return replace(side, let=replace(volume, values=values, unit=KEV_UM), warnings=(*side.warnings, *warnings))


def _read(source: Any) -> Compared:
    if isinstance(source, Compared):
        return source
    if isinstance(source, Inputs):
        return _of_dose(*read_export(source), source.name)
    if isinstance(source, Volume):
        return Compared(source, source.label)
    if isinstance(source, sitk.Image):
        return Compared(_of_image(source, "the image"), "an image in memory")
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        if (path / "dose.dcm").is_file():
            side = _read(path / "dose.dcm")
            return _with_let(side, _read(path / "let_d.dcm")) if (path / "let_d.dcm").is_file() else side
        return _read_export([path]) if path.is_dir() or path.suffix.lower() == ".zip" else _read_file(InputFile(path))
    if isinstance(source, list | tuple):
        return _read_export(source)
    return _of_result(source)


def _of_result(result: Any) -> Compared:
    from dbs_plugin.job.result import ComputedDose  # slow to import, and not needed to compare two files

    if not isinstance(result, ComputedDose):
        raise TypeError(f"a {type(result).__name__} cannot be compared; give a path, an image or a result")
    study, maps = result.study, result.deposition
    return Compared(
        Volume(maps.dose_gy, study.grid, "Dose", GY),
        "this calculation",
        "PLAN" if result.beam_number is None else "BEAM",
        frame_of_reference_uid=study.ct.frame_of_reference_uid if study.ct else None,
        let=Volume(maps.let_d_kev_um, study.grid, "LETd", KEV_UM),
        patient_id=str(study.ct.header.get("PatientID") or "") if study.ct and study.ct.header else "",
    )


def _of_image(image: sitk.Image, name: str) -> Volume:
    check_geometry(Grid.of_image(image), name)
    if image.GetNumberOfComponentsPerPixel() != 1:
        raise InputError(f"{name}: it has more than one value a voxel.")
    return Volume(sitk.GetArrayFromImage(image), Grid.of_image(image), name)


def _read_export(paths: Sequence[str | os.PathLike[str]]) -> Compared:
    found = find_inputs(paths)
    return _of_dose(*read_export(found), found.name)


def _read_file(file: InputFile) -> Compared:
    if is_image_name(file.name):
        return Compared(_of_image(read_image(file, limits.check_grid_size), file.name), file.name, files=(file,))
    return _of_dose(read_rt_dose(file), (file,), file.name)


def _of_dose(dose: RTDose, files: tuple[InputFile, ...], name: str) -> Compared:
    if dose.dose_type == "ERROR":
        raise InputError(f"{name}: its Dose Type is ERROR, so it holds a difference and no dose.")
    description, unit = f"{dose.description} {dose.comment}", _unit(dose)
    values = dose.values / 10 if dose.is_labelled_let and "mev/cm" in description.lower() else dose.values
    return Compared(
        *(Volume(values, dose.grid, name, unit), name, dose.summation, dose.is_one_fraction),
        frame_of_reference_uid=dose.frame_of_reference_uid,
        files=files,
        warnings=dose.warnings,
        patient_id=dose.patient_id,
        description=description,
        is_labelled_let=dose.is_labelled_let,
    )


def _unit(dose: RTDose) -> str:
    if dose.description.startswith(DOSE_LET_DESCRIPTION):
        return GY_KEV_UM
    if dose.is_let:
        return KEV_UM
    if dose.units != "GY":
        return "relative"
    return GY_RBE if dose.dose_type == "EFFECTIVE" else GY
