"""Volumes as compressed text, which `volumes.js` reads."""

from __future__ import annotations

import base64
import math
import zlib
from dataclasses import replace
from typing import Any

import numpy as np
import SimpleITK as sitk

from dbs_plugin.analysis.report.backdrop import cropped, part_of
from dbs_plugin.analysis.volume import Volume
from dicom_io.structures.structure_set import StructureSet
from heterogeneity.grid import Grid

MOST_CT_VOXELS, MOST_MAP_VOXELS = 9_000_000, 8_000_000
_BYTES_FOR_MAPS, _LEAST_BYTES_A_MAP = 10_000_000, 2_500_000
_MOST_MASK_VOXELS, _MASK_SPACING_MM, _LEAST_VOXELS_ACROSS = 12_000_000, 0.6, 8
_LEVELS = 65_000  # of a map's 16 bits; 0 stands for no value


def packed(data: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(data.tobytes(), 4)).decode()


def placing(grid: Grid) -> dict[str, Any]:
    return {
        "size": list(map(int, grid.size)),
        "originMm": list(map(float, grid.origin_mm)),
        "stepsMm": grid.steps_mm.tolist(),
        "inverse": np.linalg.inv(grid.steps_mm).tolist(),
    }


def packed_values(volume: Volume, least_step: float = 0.0) -> dict[str, Any]:
    """Whole multiples of a power of two, so that a Hounsfield unit and a gamma of 1 stay exact.

    Each is stored as its difference from the one before, with low and high bytes apart, which compresses best.
    """
    values = volume.values.astype(np.float32, copy=False)
    is_known = np.isfinite(values)
    low, high = (float(end(values, where=is_known, initial=0)) for end in (np.min, np.max))
    step = max(2.0 ** math.ceil(math.log2((high - low) / _LEVELS or 1 / _LEVELS)), least_step)
    first = math.floor(low / step) - 1
    codes = np.where(is_known, np.rint(values / np.float32(step)) - first, 0).astype("<u2").ravel()
    changes = np.diff(codes, prepend=np.uint16(0)).view("<i2")
    folded = ((changes << 1) ^ (changes >> 15)).astype("<i2")  # small falls and rises both get a high byte of 0
    data = packed(folded.view(np.uint8).reshape(-1, 2).T)
    return placing(volume.grid) | {"step": step, "offset": first * step, "data": data}


def packed_mask(mask: Volume) -> dict[str, Any]:
    return placing(mask.grid) | {"bits": packed(np.packbits(mask.values, bitorder="little"))}


def within_bounds(volume: Volume, bounds_mm: np.ndarray) -> Volume:
    """The part that a box in patient coordinates needs, or a corner voxel if that is none."""
    indices = volume.grid.indices(np.array(np.meshgrid(*bounds_mm.T)).reshape(3, -1).T)
    last = np.array(volume.grid.size) - 1
    low, high = (np.clip(end, 0, last).astype(int) for end in (np.floor(indices.min(0)), np.ceil(indices.max(0))))
    return part_of(volume, [slice(low[axis], high[axis] + 1) for axis in (2, 1, 0)])


def coarsening(grid: Grid, most_voxels: int) -> np.ndarray:
    """Whole factors for (x, y, z) that leave no more than so many voxels, with the finest axes coarsened first."""
    factors, size = np.ones(3, int), np.array(grid.size)
    while np.prod(-(-size // factors)) > most_voxels:
        spacing_mm = np.where(factors < size, factors * grid.spacing_mm, np.inf)
        factors[np.isclose(spacing_mm, spacing_mm.min())] += 1
    return factors


def fitted(volume: Volume, count: int) -> tuple[dict[str, Any], list[slice]]:
    """One of a page's `count` maps, packed, and which of its voxels are kept.

    A map that is too large keeps every second or third voxel, so that each value shown is one that was computed.
    """
    most_voxels, most_bytes = MOST_MAP_VOXELS, max(_BYTES_FOR_MAPS / count, _LEAST_BYTES_A_MAP)
    while True:
        kept = [slice(None, None, step) for step in coarsening(volume.grid, most_voxels)[::-1]]
        found = packed_values(part_of(volume, kept))
        if len(found["data"]) <= most_bytes:
            return found, kept
        most_voxels = math.prod(found["size"]) - 1


def binned(hu: Volume) -> Volume:
    """A large CT is averaged over neighbouring voxels."""
    factors = coarsening(hu.grid, MOST_CT_VOXELS)
    if (factors == 1).all():
        return hu
    image = sitk.BinShrink(hu.image, factors.tolist())
    return replace(hu, values=sitk.GetArrayFromImage(image), grid=Grid.of_image(image))


def slices_of(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Along each of the patient's axes: the place of one slice, and the step to the next."""
    nearest = np.abs(np.reshape(grid.direction, (3, 3))).argmax(1)
    return np.array(grid.origin_mm), np.array(grid.spacing_mm)[nearest]


def structure_mask(structures: StructureSet, name: str, ct_grid: Grid) -> Volume | None:
    """On the slices of `ct_grid`, but finer, as far as its size allows. None if it holds no voxel's centre."""
    origin_mm, spacing_mm = slices_of(ct_grid)
    corners_mm = structures.corners_mm(name)
    extent_mm = np.maximum(np.ptp(corners_mm, axis=0), 0.1)
    parts = 2 * (spacing_mm / np.minimum(extent_mm / _LEAST_VOXELS_ACROSS, _MASK_SPACING_MM) // 2) + 1
    while np.prod(extent_mm * parts / spacing_mm) > _MOST_MASK_VOXELS and parts.max() > 1:
        parts[np.argmin(np.where(parts > 1, spacing_mm / parts, np.inf))] -= 2
    fine_mm = spacing_mm / parts  # they are odd, so that voxel centres stay on the slices
    first, last = (
        np.floor((corners_mm.min(0) - origin_mm) / fine_mm),
        np.ceil((corners_mm.max(0) - origin_mm) / fine_mm),
    )
    size, start_mm = (last - first + 1).astype(int), origin_mm + first * fine_mm
    grid = Grid(tuple(size.tolist()), tuple(fine_mm.tolist()), tuple(start_mm.tolist()))
    inside = structures.mask(name, grid)
    return cropped(Volume(inside, grid, name), inside) if inside.any() else None
