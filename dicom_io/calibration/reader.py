"""CT calibrations: from Hounsfield units to materials and densities."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dicom_io.calibration import csv_table, mcsquare, schneider, topas
from dicom_io.calibration.table import HUTable, tabulate, whole_hu
from dicom_io.ct import CT, ct_from_image
from dicom_io.files.input_file import InputFile
from dicom_io.files.text_tables import read_text
from heterogeneity.field_of_view import field_of_view
from heterogeneity.itk import sitk
from heterogeneity.phantom import Phantom

DEFAULT_NAME = "Schneider 2000"
_DEFAULT_WARNING = (
    "No CT calibration was given, so the generic one of Schneider 2000 is used and ranges are not your scanner's; "
    "give yours with --calibration."
)
_AIR_HU, _AIR_AT_MOST_G_CM3 = -1000, 0.1
_SOFT_TISSUE_G_CM3 = (0.8, 1.25)


@dataclass(frozen=True, eq=False)
class Calibration:
    name: str
    table: HUTable = field(repr=False)
    is_default: bool = False
    files: tuple[InputFile, ...] = field(default=(), repr=False)
    warnings: tuple[str, ...] = ()

    def phantom(self, hu_image: sitk.Image | CT) -> Phantom:
        """One medium for each whole Hounsfield unit of the table."""
        ct, table = _as_ct(hu_image), self.table
        media = np.empty_like(ct.hu)
        for plane, of_plane in zip(ct.hu, media, strict=True):  # a plane stays in the processor's cache
            np.clip(plane, np.int16(table.hu[0]), np.int16(table.hu[-1]), out=of_plane)
            of_plane -= np.int16(table.hu[0])  # may wrap around as int16, and is right as uint16
        view = field_of_view(ct.hu, ct.grid)
        return Phantom(ct.grid, media.view(np.uint16), table.density_g_cm3, table.material_index, table.materials, view)

    def range_warnings(self, hu_image: sitk.Image | CT) -> tuple[str, ...]:
        """What to tell the user if the CT goes beyond the calibration's top, as metal does."""
        ct, top_hu = _as_ct(hu_image), int(self.table.hu[-1])
        if (highest := ct.hu.max()) <= top_hu:
            return ()
        volume_cm3 = sum(np.count_nonzero(plane > top_hu) for plane in ct.hu) * ct.grid.voxel_volume_mm3 / 1000
        material = self.table.materials[self.table.material_index[-1]]
        return (
            f"{volume_cm3:.3g} cm³ of the CT lie above the calibration's end at {top_hu} HU, up to {highest:.0f} HU, "
            f"and are taken as {material.name} at {self.table.density_g_cm3[-1]:.3g} g/cm³; for metal, use --override.",
        )


def _as_ct(given: sitk.Image | CT) -> CT:
    return given if isinstance(given, CT) else ct_from_image(given)


def read_calibration(path: str | os.PathLike[str] | None = None) -> Calibration:
    """Read a CT calibration, from Hounsfield units to materials and densities.

    Parameters
    ----------
    path : str or path, optional
        A CSV of our own, a table of two columns, a TOPAS Schneider file or an MCsquare scanner folder. By default the
        calibration is that of Schneider 2000, and carries a warning.

    Returns
    -------
    Calibration
        For the `calibration` of `load_study` and `compute_dose`.

    Raises
    ------
    InputError
        If the file cannot be read, or is not a sound table.

    Examples
    --------
    >>> from dicom_io.calibration import read_calibration
    >>> read_calibration("calibration.csv").is_default, read_calibration().name
    (False, 'Schneider 2000')
    """
    if path is None:
        hu = whole_hu(DEFAULT_NAME, schneider.DENSITY_HU)
        densities = np.interp(hu, schneider.DENSITY_HU, schneider.DENSITY_G_CM3)
        table = tabulate(DEFAULT_NAME, hu, densities, *schneider.tissues())
        return Calibration(DEFAULT_NAME, table, is_default=True, warnings=(_DEFAULT_WARNING,))
    path = Path(path)
    if _is_part_of_scanner(path):
        path = path.parent
    found: tuple[str, ...] = ()
    if path.is_dir():
        table, paths = mcsquare.read_scanner(path)
    else:
        (table, found), paths = _read_file(path), [path]
    files = tuple(InputFile(one) for one in dict.fromkeys(paths))
    return Calibration(path.resolve().name, table, files=files, warnings=(*found, *_plausibility_warnings(table)))


def _is_part_of_scanner(path: Path) -> bool:
    parts = mcsquare.DENSITY_FILE, mcsquare.MATERIAL_FILE
    found = [mcsquare.find_in(path.parent, name) for name in parts]
    return path == found[1] or (path in found and all(found))


def _read_file(path: Path) -> tuple[HUTable, tuple[str, ...]]:
    text, source = read_text(path), str(path)
    if topas.is_topas(text):
        return topas.read_topas(text, source)
    if native := csv_table.find_native(text, source):
        return csv_table.read_native(native), ()
    return csv_table.read_two_columns(text, source), ()


def _plausibility_warnings(table: HUTable) -> tuple[str, ...]:
    """By definition, air is at -1000 HU and water at 0. Some planning systems tabulate HU + 1000 or + 1024."""
    air, water = np.interp([_AIR_HU, 0], table.hu, table.density_g_cm3)
    if air <= _AIR_AT_MOST_G_CM3 and _SOFT_TISSUE_G_CM3[0] <= water <= _SOFT_TISSUE_G_CM3[1]:
        return ()
    return (
        f"The calibration gives {air:.3g} g/cm³ at -1000 HU and {water:.3g} g/cm³ at 0 HU, where air and water are "
        "expected; check that it is in Hounsfield units and reaches down to air.",
    )
