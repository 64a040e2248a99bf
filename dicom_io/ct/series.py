"""A DICOM CT series, single-frame or Enhanced, as a volume of Hounsfield units."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from pydicom.dataset import Dataset

from dicom_io import limits
from dicom_io.errors import InputError
from dicom_io.files.attributes import decimals, pixel_spacing_mm, plane_axes
from dicom_io.files.image_files import AXIS_TOLERANCE
from dicom_io.files.input_file import InputFile, reading
from dicom_io.files.inputs import CTSeries
from dicom_io.files.pixels import frame_count, stored_frames
from dicom_io.files.slice_stack import POSITION_TOLERANCE_MM, even_positions, evenly_spaced, is_even
from heterogeneity.grid import Grid

AIR_HU = -1000
INT16_RANGE = (-(2**15), 2**15 - 1)
_TISSUE_HU = (-900, 3000)
_SAME_PLACE_MM = 0.01
_MISSING_GAP_RATIO = 1.5
_OTHER_QUANTITIES = {"OD", "MGML", "Z_EFF", "ED", "EDW", "HU_MOD", "PCT"}  # Rescale Types of PS3.3 C.11.1.1.2


@dataclass(frozen=True, eq=False)
class _Slice:
    file: InputFile
    frame: int
    position_mm: np.ndarray
    cosines: np.ndarray
    spacing_mm: tuple[float, float]
    size: tuple[int, int]
    slope: float
    intercept: float
    rescale_type: str


def read_series(series: CTSeries) -> tuple[np.ndarray, Grid, np.ndarray, tuple[str, ...]]:
    """int16 Hounsfield units as [z, y, x], their grid, the slices' own positions along its third axis, and warnings.

    Slices are placed by Image Position (Patient) alone, never by Instance Number or Slice Thickness.
    """
    slices = [piece for file in series.files for piece in _slices_of(file)]
    axes = plane_axes(slices[0].cosines, slices[0].file.name)
    _check_alike(slices)
    slices.sort(key=lambda piece: float(piece.position_mm @ axes[:, 2]))
    local_mm = np.array([piece.position_mm for piece in slices]) @ axes
    is_new_place = np.diff(local_mm[:, 2], prepend=-np.inf) > _SAME_PLACE_MM
    distinct = [piece for piece, is_new in zip(slices, is_new_place, strict=True) if is_new]
    depths_mm = local_mm[is_new_place, 2]
    _check_complete(distinct, depths_mm)
    _check_upright(slices, local_mm)

    first_mm, spacing_mm, count = even_positions(depths_mm)
    origin_mm = slices[0].position_mm + (first_mm - depths_mm[0]) * axes[:, 2]
    size, spacings_mm = (*slices[0].size, count), (*slices[0].spacing_mm, spacing_mm)
    limits.check_ct_size(size, slices[0].file.name)
    grid = Grid(size, spacings_mm, tuple(origin_mm.tolist()), tuple(axes.ravel().tolist()))
    hu = _read_volume(slices, np.cumsum(is_new_place) - 1)
    return evenly_spaced(hu, depths_mm), grid, depths_mm, _warnings(slices, depths_mm, spacing_mm)


def _slices_of(file: InputFile) -> list[_Slice]:
    header = file.header
    with reading(file.name):
        if file.pixel_offset is None:
            raise InputError(f"{file.name}: this CT slice has no pixel data; the file may be truncated.")
        limits.check_ct_size((header.Columns, header.Rows, frame_count(header)), file.name)
        if frame_count(header) > 1 and len(header.get("PerFrameFunctionalGroupsSequence", ())) != frame_count(header):
            raise InputError(f"{file.name}: this multi-frame CT does not give the position of each frame.")
        return [_slice(file, frame) for frame in range(frame_count(header))]


def _slice(file: InputFile, frame: int) -> _Slice:
    header, name = file.header, file.name
    rescale = _functional_group(header, frame, "PixelValueTransformationSequence")
    rescale_type = str(rescale.get("RescaleType") or "HU").strip().upper()
    if rescale_type in _OTHER_QUANTITIES:
        raise InputError(f"{name}: its values are of Rescale Type {rescale_type}, not Hounsfield units.")
    slope = float(decimals(rescale, "RescaleSlope", name, 1)[0])
    if slope == 0:
        raise InputError(f"{name}: Rescale Slope is 0.")
    return _Slice(
        file,
        frame,
        decimals(_functional_group(header, frame, "PlanePositionSequence"), "ImagePositionPatient", name, 3),
        decimals(_functional_group(header, frame, "PlaneOrientationSequence"), "ImageOrientationPatient", name, 6),
        pixel_spacing_mm(_functional_group(header, frame, "PixelMeasuresSequence"), name),
        (header.Columns, header.Rows),
        slope,
        float(decimals(rescale, "RescaleIntercept", name, 1)[0]),
        rescale_type,
    )


def _functional_group(header: Dataset, frame: int, keyword: str) -> Dataset:
    """A frame's own group, else the shared one (PS3.3 C.7.6.16); a single-frame file is its own group."""
    if "PerFrameFunctionalGroupsSequence" in header:
        shared = header.get("SharedFunctionalGroupsSequence") or []
        for groups in (header.PerFrameFunctionalGroupsSequence[frame], *shared):
            if groups.get(keyword):
                return groups[keyword][0]
    return header


def _check_alike(slices: list[_Slice]) -> None:
    first = slices[0]
    extents_mm = np.array([piece.spacing_mm for piece in slices]) * first.size
    cosines = np.array([piece.cosines for piece in slices])
    with reading(first.file.name):
        frames = [piece.file.header.get("FrameOfReferenceUID") for piece in slices]
    differences = {
        "number of pixels": [piece.size != first.size for piece in slices],
        "pixel spacing": np.abs(extents_mm - extents_mm[0]).max(1) > POSITION_TOLERANCE_MM,
        "orientation": np.abs(cosines - cosines[0]).max(1) > AXIS_TOLERANCE,
        "frame of reference": [frame != frames[0] for frame in frames],
    }
    for what, differs in differences.items():
        if np.any(differs):
            other = slices[int(np.argmax(differs))]
            raise InputError(f"{other.file.name}: its {what} differs from that of {first.file.name}, in one CT series.")


def _check_complete(slices: list[_Slice], depths_mm: np.ndarray) -> None:
    """A gap that stands out from those on both sides is a lost slice; a change of spacing goes on."""
    if len(slices) < 2:
        raise InputError(f"{slices[0].file.name}: the CT series has only one slice; give the folder with all of them.")
    gaps_mm = np.diff(depths_mm)
    padded_mm = np.pad(gaps_mm, 1)
    beside_mm = np.maximum(padded_mm[:-2], padded_mm[2:])
    for index in np.flatnonzero((gaps_mm > _MISSING_GAP_RATIO * beside_mm) & (beside_mm > 0)):
        raise InputError(
            f"{slices[index].file.name}: a CT slice is missing between this one and {slices[index + 1].file.name}, "
            f"which are {gaps_mm[index]:.4g} mm apart where their neighbours are {beside_mm[index]:.4g} mm apart."
        )


def _check_upright(slices: list[_Slice], local_mm: np.ndarray) -> None:
    """With a tilted gantry, each slice is shifted in its own plane from the one before."""
    shifts_mm = np.hypot(*(local_mm[:, :2] - local_mm[0, :2]).T)
    worst = int(shifts_mm.argmax())
    if shifts_mm[worst] > 2 * POSITION_TOLERANCE_MM:
        tilt_deg = math.degrees(math.atan2(shifts_mm[worst], local_mm[worst, 2] - local_mm[0, 2]))
        raise InputError(
            f"{slices[worst].file.name}: the CT's slices are sheared, as by a gantry tilt of {tilt_deg:.2g} degrees; "
            "resample it to a rectangular grid."
        )


def _read_volume(slices: list[_Slice], places: np.ndarray) -> np.ndarray:
    hu = np.empty((places[-1] + 1, *slices[0].size[::-1]), np.int16)
    by_file: dict[InputFile, dict[int, tuple[_Slice, int]]] = defaultdict(dict)
    for piece, place in zip(slices, places.tolist(), strict=True):
        by_file[piece.file][piece.frame] = piece, place
    filled_by: dict[int, InputFile] = {}
    for file, frames in by_file.items():
        with reading(file.name):
            for frame, stored in enumerate(stored_frames(file)):
                piece, place = frames[frame]
                values = _hounsfield(stored, piece)
                if place in filled_by and not np.array_equal(hu[place], values):
                    raise InputError(
                        f"{file.name}: a slice is doubled, with other values in {filled_by[place].name}; "
                        "give one phase or acquisition of the CT."
                    )
                hu[place], filled_by[place] = values, file
    return hu


def _hounsfield(stored: np.ndarray, piece: _Slice) -> np.ndarray:
    values = _rescaled(stored, piece.slope, piece.intercept)
    if padding := _padding_range(piece.file.header):
        is_padding = (stored >= padding[0]) & (stored <= padding[1])
        values[_touching_edge(is_padding) if _pads_with_tissue(piece) else is_padding] = AIR_HU
    return values


def _rescaled(stored: np.ndarray, slope: float, intercept: float) -> np.ndarray:
    """Rounded and clipped to int16. The usual rescale only shifts, which needs no floating point."""
    if slope == 1 and intercept.is_integer() and INT16_RANGE[0] <= intercept <= 0:
        lowest, highest = int(stored.min()) + intercept, int(stored.max()) + intercept
        if lowest >= INT16_RANGE[0] and highest <= INT16_RANGE[1]:
            return np.add(stored, np.int16(intercept), dtype=np.int16, casting="unsafe")
    return np.clip(np.rint(stored * slope + intercept), *INT16_RANGE).astype(np.int16)


def _padding_range(header: Dataset) -> tuple[int, int] | None:
    """The stored values that lie outside the reconstruction (PS3.3 C.7.5.1.1.2)."""
    if header.get("PixelPaddingValue") is None:
        return None
    ends = [header.PixelPaddingValue, header.get("PixelPaddingRangeLimit")]
    # Writers mix up US and SS here, so only the bits are trusted.
    bits = np.array([end % 2**16 for end in ends if end is not None], np.uint16)
    stored = bits.view(np.int16) if header.PixelRepresentation else bits
    return int(stored.min()), int(stored.max())


def _pads_with_tissue(piece: _Slice) -> bool:
    if (padding := _padding_range(piece.file.header)) is None:
        return False
    low_hu, high_hu = sorted(end * piece.slope + piece.intercept for end in padding)
    return high_hu > _TISSUE_HU[0] and low_hu < _TISSUE_HU[1]


def _touching_edge(mask: np.ndarray) -> np.ndarray:
    from scipy.ndimage import binary_propagation

    return binary_propagation(np.zeros_like(mask), mask=mask, border_value=1)


def _warnings(slices: list[_Slice], depths_mm: np.ndarray, spacing_mm: float) -> tuple[str, ...]:
    found = []
    if doubled := len(slices) - len(depths_mm):
        found.append(f"{doubled} of the CT's slices were there twice, with equal values, and count once.")
    if not is_even(depths_mm):
        gaps_mm = np.diff(depths_mm)
        found.append(
            f"The CT's slices are unevenly spaced, from {gaps_mm.min():.4g} to {gaps_mm.max():.4g} mm, "
            f"and were interpolated to {spacing_mm:.4g} mm; check that none is missing."
        )
    if types := sorted({piece.rescale_type for piece in slices} - {"HU"}):
        found.append(f"The CT's Rescale Type is {', '.join(types)}; its values were taken as Hounsfield units.")
    if any(_pads_with_tissue(piece) for piece in slices):
        found.append("The CT's Pixel Padding Value is that of a tissue; it was taken as air only from the edge inward.")
    if any(piece.file.header.get("LossyImageCompression") == "01" for piece in slices):
        found.append("The CT has been compressed with loss, which changes its Hounsfield units.")
    return tuple(found)
