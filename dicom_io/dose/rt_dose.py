"""RT Dose objects (PS3.3 A.18): writing dose and LET, and reading anyone's."""

from __future__ import annotations

import itertools
import os
import re
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

import numpy as np
from pydicom import uid
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.tag import Tag

from dicom_io import limits
from dicom_io.dose.context import DoseContext, Quantity, add_identity, fitted
from dicom_io.errors import InputError
from dicom_io.files.attributes import decimals, pixel_spacing_mm, plane_axes
from dicom_io.files.image_files import check_geometry, is_image_name, read_image_grid
from dicom_io.files.input_file import InputFile, as_input_file, reading
from dicom_io.files.pixels import frame_count, stored_frames
from dicom_io.files.slice_stack import even_positions, evenly_spaced, is_even
from heterogeneity.grid import Grid
from heterogeneity.itk import sitk

__all__ = [
    "DoseContext",
    "Quantity",
    "RTDose",
    "is_stored_above_zero",
    "read_grid_like",
    "read_rt_dose",
    "write_rt_dose",
]

_TOP_STORED_VALUE = 2**16 - 1  # DICOM allows 32 bits too, but dciodvfy aborts on them


# TOPAS has the scorer's name and unit in Series Description: "ProtonLET [MeV/mm/(g/cm3)]".
_LET_LABEL = re.compile(
    r"(?<![A-Z])(?<!Dx)LET(?![A-Z]{2})|(?i:\blet(_?[dt])?\b|(?<!Gy )(?<!\d )(keV/[uµμ]m|MeV/[mc]m)\b)"
)
_MATRAD_LET = re.compile(r"LET(_beam\d+)?")


@dataclass(frozen=True, eq=False)
class RTDose:
    values: np.ndarray = field(repr=False)  # float32, [z, y, x], in `units`
    grid: Grid
    units: str  # GY or RELATIVE
    dose_type: str  # PHYSICAL, EFFECTIVE or ERROR
    summation: str  # PLAN, FRACTION and BEAM span the course; those ending in _SESSION, one fraction
    plan_uids: tuple[str, ...]
    beam_numbers: tuple[int, ...]
    frame_of_reference_uid: str | None
    description: str
    comment: str
    warnings: tuple[str, ...]
    patient_id: str = field(default="", repr=False)

    @property
    def is_let(self) -> bool:
        """Whether it is certain to hold LET: by its label and units, or by the comment that matRad gives it."""
        return (self.is_labelled_let and self.units != "GY") or _MATRAD_LET.fullmatch(self.comment) is not None

    @property
    def is_labelled_let(self) -> bool:
        """Whether its comment or description has the word LET or a unit of it, whatever its Dose Units."""
        return _LET_LABEL.search(f"{self.comment} {self.description}") is not None

    @property
    def is_one_fraction(self) -> bool:
        return self.summation.endswith("_SESSION") or self.summation == "CONTROL_POINT"

    @property
    def image(self) -> sitk.Image:
        return self.grid.image(self.values)


def write_rt_dose(
    path: str | os.PathLike[str],
    values: np.ndarray,
    grid: Grid,
    quantity: Quantity,
    context: DoseContext,
    beam_number: int | None = None,
) -> None:
    """Write [z, y, x] values for the whole plan, or for one beam, as an object and a series of its own."""
    if values.shape != grid.shape:
        raise ValueError(f"an array of shape {values.shape} does not fit a grid of shape {grid.shape}")
    values, grid = _as_viewers_expect(values, grid)
    dataset = Dataset()
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian  # the one that every system must read
    dataset.SOPClassUID, dataset.SOPInstanceUID = uid.RTDoseStorage, uid.generate_uid(None)
    dataset.Modality, dataset.SeriesInstanceUID = "RTDOSE", uid.generate_uid(None)
    dataset.SeriesNumber, dataset.InstanceNumber, dataset.OperatorsName = 1, 1, ""
    now = datetime.now()
    dataset.InstanceCreationDate = dataset.ContentDate = now.strftime("%Y%m%d")
    dataset.InstanceCreationTime = dataset.ContentTime = now.strftime("%H%M%S")
    add_identity(dataset, context, beam_number)
    _add_quantity(dataset, quantity, context, beam_number)
    _add_geometry(dataset, grid)
    _add_pixels(dataset, values)
    dataset.save_as(Path(path), enforce_file_format=True)


def _as_viewers_expect(values: np.ndarray, grid: Grid) -> tuple[np.ndarray, Grid]:
    """The same voxels, stored along the patient's axes where the grid's own order would be misread.

    Ascending frame offsets need right-handed axes. plastimatch 1.9 transposes the direction matrix, which turns a
    head-first decubitus dose by 180 degrees.
    """
    direction = np.reshape(grid.direction, (3, 3))
    if np.linalg.det(direction) > 0 and np.allclose(direction, direction.T):
        return values, grid
    order = max(map(list, itertools.permutations(range(3))), key=lambda axes: np.abs(direction[:, axes]).trace())
    signs = np.where(direction[:, order].diagonal() < 0, -1, 1)
    first_index = np.zeros(3)
    first_index[order] = np.where(signs < 0, np.take(grid.size, order) - 1, 0)
    turned = Grid(
        tuple(grid.size[axis] for axis in order),
        tuple(grid.spacing_mm[axis] for axis in order),
        tuple(grid.points_mm(first_index).tolist()),
        tuple((direction[:, order] * signs).ravel().tolist()),
    )
    return values.transpose([2 - axis for axis in reversed(order)])[:: signs[2], :: signs[1], :: signs[0]], turned


def _add_quantity(dataset: Dataset, quantity: Quantity, context: DoseContext, beam_number: int | None) -> None:
    dataset.DoseUnits, dataset.DoseType = quantity.units, quantity.dose_type
    beam = "" if beam_number is None else f"Beam {beam_number}: "
    flag = f"; {context.flag}" if context.flag else ""
    dataset.SeriesDescription = fitted(f"{beam}{quantity.description}{flag}")
    dataset.DoseComment = fitted(quantity.comment or f"{quantity.description}{flag}")
    lines = (quantity.description, quantity.comment, context.flag, *context.notes)
    dataset.ImageComments = fitted("\r\n".join(filter(None, lines)), 10240)
    dataset.TissueHeterogeneityCorrection = list(context.heterogeneity)


def _decimal_strings(values: np.ndarray | tuple[float, ...]) -> list[str]:
    """Nine digits fit a Decimal String's 16 characters, whatever the sign and exponent."""
    return [f"{value + 0.0:.9g}" for value in values]


def _add_geometry(dataset: Dataset, grid: Grid) -> None:
    dataset.Columns, dataset.Rows, frames = grid.size
    dataset.PixelSpacing = _decimal_strings(grid.spacing_mm[1::-1])
    dataset.SliceThickness = _decimal_strings(grid.spacing_mm)[2]
    dataset.ImagePositionPatient = _decimal_strings(grid.origin_mm)
    dataset.ImageOrientationPatient = _decimal_strings(np.reshape(grid.direction, (3, 3)).T[:2].ravel())
    if frames > 1:  # the offset vector must have two values or more
        dataset.NumberOfFrames, dataset.FrameIncrementPointer = frames, Tag("GridFrameOffsetVector")
        dataset.GridFrameOffsetVector = _decimal_strings(np.arange(frames) * grid.spacing_mm[2])


def is_stored_above_zero(values: np.ndarray) -> np.ndarray:
    """Where `write_rt_dose` would not round a value to 0."""
    return values >= np.float64(float(_scaling(float(values.max()))) / 2)


def _scaling(highest: float) -> str:
    return f"{highest / _TOP_STORED_VALUE:.8e}" if highest else "1"


def _add_pixels(dataset: Dataset, values: np.ndarray) -> None:
    highest_of_plane = values.max(axis=(1, 2))
    lowest, highest = float(values.min()), float(highest_of_plane.max())
    if not (np.isfinite(highest) and lowest >= 0):
        raise ValueError(f"an RT Dose holds finite values of 0 or more, not {lowest:g} to {highest:g}")
    scaling = _scaling(highest)
    stored = np.zeros(values.shape, "<u2")
    for index in np.flatnonzero(highest_of_plane):
        stored[index] = np.multiply(values[index], 1 / float(scaling), dtype=float) + 0.5
    dataset.SamplesPerPixel, dataset.PhotometricInterpretation, dataset.PixelRepresentation = 1, "MONOCHROME2", 0
    dataset.BitsAllocated, dataset.BitsStored, dataset.HighBit = 16, 16, 15
    dataset.DoseGridScaling = scaling
    dataset.add_new("PixelData", "OW", stored.tobytes())


def read_rt_dose(source: InputFile | Path | str) -> RTDose:
    """Any RT Dose with a grid. Its frames come out ascending and evenly spaced."""
    file = as_input_file(source)
    if not _is_rt_dose(file):
        raise InputError(f"{file.name}: this is not an RT Dose.")
    header = file.header
    with reading(file.name):
        grid, offsets_mm = _dose_grid(file)
        scaling = decimals(header, "DoseGridScaling", file.name, 1)[0]
        values = np.empty((len(offsets_mm), *grid.shape[1:]), np.float32)
        for place, frame in zip(np.argsort(np.argsort(offsets_mm)), stored_frames(file), strict=True):
            values[place] = frame * scaling
        offsets_mm = np.sort(offsets_mm)
        plans = header.get("ReferencedRTPlanSequence") or []
        groups = [group for plan in plans for group in plan.get("ReferencedFractionGroupSequence") or []]
        beams = [beam for group in groups for beam in group.get("ReferencedBeamSequence") or []]
        uneven = f"The RT Dose's frames are unevenly spaced and were interpolated to {grid.spacing_mm[2]:.4g} mm."
        return RTDose(
            values=evenly_spaced(values, offsets_mm),
            grid=grid,
            units=_text(header, "DoseUnits").upper(),
            dose_type=_text(header, "DoseType").upper(),
            summation=_text(header, "DoseSummationType").upper(),
            plan_uids=tuple(_text(plan, "ReferencedSOPInstanceUID") for plan in plans),
            beam_numbers=tuple(int(number) for beam in beams if (number := _text(beam, "ReferencedBeamNumber"))),
            frame_of_reference_uid=_text(header, "FrameOfReferenceUID") or None,
            description=_text(header, "SeriesDescription"),
            comment=_text(header, "DoseComment"),
            warnings=() if is_even(offsets_mm) else (uneven,),
            patient_id=_text(header, "PatientID"),
        )


def read_grid_like(source: InputFile | Path | str) -> tuple[Grid, str | None]:
    """The grid of an RT Dose or of any image that SimpleITK reads, and its frame of reference if it names one."""
    file = as_input_file(source)
    is_dose = _is_rt_dose(file)
    with reading(file.name):
        grid = _dose_grid(file)[0] if is_dose else read_image_grid(file)
        if file.header and not is_dose and grid.size[2] == 1:
            raise InputError(f"{file.name}: this is one slice, not a volume; for the CT's grid, use --grid ct.")
        return grid, _text(file.header, "FrameOfReferenceUID") or None


def _text(dataset: Dataset, keyword: str) -> str:
    value = dataset.get(keyword)
    return "" if value is None else str(value).strip()


def _is_rt_dose(file: InputFile) -> bool:
    if is_image_name(file.name) or not (file.header or file.read_header()):
        return False
    with reading(file.name):
        return file.header.get("SOPClassUID") == uid.RTDoseStorage or file.header.get("Modality") == "RTDOSE"


def _dose_grid(file: InputFile) -> tuple[Grid, np.ndarray]:
    header, name = file.header, file.name
    if file.pixel_offset is None:
        raise InputError(f"{name}: this RT Dose has no dose grid; it holds only histograms, or is truncated.")
    limits.check_grid_size((header.Columns, header.Rows, frame_count(header)), name)
    axes = plane_axes(decimals(header, "ImageOrientationPatient", name, 6), name)
    position_mm = decimals(header, "ImagePositionPatient", name, 3)
    offsets_mm = _frame_offsets_mm(header, position_mm, axes, name)
    if len(offsets_mm) > 1:
        first_mm, spacing_mm, count = even_positions(np.sort(offsets_mm))
    else:
        first_mm, spacing_mm, count = 0.0, float(header.get("SliceThickness") or 1.0), 1
    grid = Grid(
        (header.Columns, header.Rows, count),
        (*pixel_spacing_mm(header, name), spacing_mm),
        tuple((position_mm + first_mm * axes[:, 2]).tolist()),
        tuple(axes.ravel().tolist()),
    )
    limits.check_grid_size(grid.size, name)
    check_geometry(grid, name)
    return grid, offsets_mm


def _frame_offsets_mm(header: Dataset, position_mm: np.ndarray, axes: np.ndarray, name: str) -> np.ndarray:
    """From the first frame, along the cross product of row and column (PS3.3 C.8.8.3.2)."""
    if frame_count(header) == 1:
        return np.zeros(1)
    offsets_mm = decimals(header, "GridFrameOffsetVector", name, frame_count(header))
    steps_mm = np.diff(offsets_mm)
    if not ((steps_mm > 0).all() or (steps_mm < 0).all()):
        raise InputError(f"{name}: Grid Frame Offset Vector neither rises nor falls throughout.")
    if abs(offsets_mm[0]) < 0.01:
        return offsets_mm
    if abs(offsets_mm[0] - position_mm[2]) < 0.01 and abs(axes[2, 2]) > 0.999999:  # patient z coordinates
        return (offsets_mm - offsets_mm[0]) * np.sign(axes[2, 2])
    raise InputError(f"{name}: Grid Frame Offset Vector starts neither at 0 nor at the z of Image Position (Patient).")
