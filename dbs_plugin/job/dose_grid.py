"""The dose grid, from the options that choose it."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path

from dicom_io import limits
from dicom_io.dose.rt_dose import read_grid_like
from dicom_io.errors import InputError
from dicom_io.files.image_files import check_geometry
from dicom_io.files.input_file import InputFile, as_input_file
from dicom_io.files.text_tables import parse_number
from heterogeneity.grid import Grid
from heterogeneity.itk import is_image, sitk

DEFAULT_SPACING_MM = 2.5
SPACING_LIMITS_MM = (0.1, 20.0)


@dataclass(frozen=True)
class GridChoice:
    """A spacing, a whole grid, or, with neither, the CT's own grid."""

    spacing_mm: float | None = None
    grid: Grid | None = None
    file: InputFile | None = None
    frame_of_reference_uid: str | None = None

    def on(self, phantom_grid: Grid) -> Grid:
        grid = self.grid or (phantom_grid.respaced(self.spacing_mm) if self.spacing_mm else phantom_grid)
        limits.check_grid_size(grid.size, "--grid")
        check_geometry(grid, "The dose grid")
        return grid


def choose_grid(grid: float | str | Grid | None, like: str | os.PathLike[str] | sitk.Image | None) -> GridChoice:
    if grid is not None and like is not None:
        raise InputError("--grid and --grid-like both choose the dose grid; give one of them.")
    if is_image(like):
        return GridChoice(grid=Grid.of_image(like))
    if like is not None:
        file = as_input_file(Path(like))
        found, frame_uid = read_grid_like(file)
        return GridChoice(None, found, file, frame_uid)
    if isinstance(grid, Grid):
        return GridChoice(grid=grid)
    if str(grid).strip().lower() == "ct":
        return GridChoice()
    spacing_mm = DEFAULT_SPACING_MM if grid is None else parse_number(str(grid))
    finest_mm, coarsest_mm = SPACING_LIMITS_MM
    if spacing_mm is None or not finest_mm <= spacing_mm <= coarsest_mm:
        raise InputError(f"--grid takes ct, or a spacing from {finest_mm:g} to {coarsest_mm:g} mm, not {grid!r}.")
    return GridChoice(spacing_mm)
