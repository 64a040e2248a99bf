"""A host's CT as a phantom."""

from __future__ import annotations

import os

import numpy as np
import SimpleITK as sitk

from dicom_io.calibration import read_calibration
from dicom_io.ct import ct_from_image
from dicom_io.errors import InputError
from heterogeneity.field_of_view import field_of_view
from heterogeneity.grid import Grid
from heterogeneity.materials import AIR, WATER
from heterogeneity.phantom import Phantom

BUILT_IN_CALIBRATION = "schneider"
_RATIO_STEP = 0.001  # about one HU; also the hosts' value for air
_LARGEST_RATIO = 20.0  # gold and tungsten stay under 11


def phantom_of_stopping_ratios(ratios: np.ndarray, grid: Grid) -> Phantom:
    """The hosts' own picture of a patient: water, at the density that gives each voxel's stopping power ratio."""
    if not 0 <= ratios.min() <= ratios.max() <= _LARGEST_RATIO:
        raise InputError(f"The CT has stopping power ratios that are not numbers from 0 to {_LARGEST_RATIO:g}.")
    steps = np.ascontiguousarray(np.rint(ratios / _RATIO_STEP), np.uint16)
    is_present = np.zeros(int(steps.max()) + 1, bool)
    is_present[steps] = True
    present = np.flatnonzero(is_present)
    is_air = present <= 1
    densities_g_cm3 = np.where(is_air, AIR.density_g_cm3, present * _RATIO_STEP * WATER.density_g_cm3)
    medium_of_step = (np.cumsum(is_present) - 1).astype(np.uint16)
    view = field_of_view(steps.view(np.int16) - np.int16(1000), grid)  # a step is about one HU
    return Phantom(grid, medium_of_step[steps], densities_g_cm3, is_air.astype(int), (WATER, AIR), view)


def phantom_of_hu(image: sitk.Image, calibration: str | os.PathLike[str]) -> tuple[Phantom, tuple[str, ...]]:
    """Real tissues, by a calibration file or the built-in one; and its warnings."""
    if not np.isfinite(sitk.GetArrayViewFromImage(image)).all():
        raise InputError("The CT has HU values that are not numbers.")
    table = read_calibration(None if calibration == BUILT_IN_CALIBRATION else calibration)
    ct = ct_from_image(image)
    return table.phantom(ct), (*table.warnings, *ct.warnings, *table.range_warnings(ct))
