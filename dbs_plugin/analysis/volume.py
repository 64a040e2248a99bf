"""A map with its meaning, and its values between voxels."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from heterogeneity.grid import Grid
from heterogeneity.itk import sitk

GY, GY_RBE, KEV_UM, GY_KEV_UM = "Gy", "Gy(RBE)", "keV/µm", "Gy·keV/µm"
DOSE_LET_DESCRIPTION = "DxLETd, Gy keV/um"  # the word "LET" would make readers take the file for an LET map
_FEW_VOXELS = 16


@dataclass(frozen=True, eq=False)
class Volume:
    """A map with its grid and its meaning.

    Attributes
    ----------
    values : numpy.ndarray
        Indexed [z, y, x].
    image : SimpleITK.Image
        The same values, placed in patient coordinates.
    grid : Grid
        Where the voxels are.
    label, unit : str
        What the values are. The unit is empty where the source does not say.

    Examples
    --------
    >>> from dbs_plugin.analysis import compare
    >>> difference = compare("../dose.dcm", "../dose.dcm", criteria=[(2, 2)]).difference
    >>> difference.unit, difference.image.GetSpacing()
    ('Gy', (2.5, 2.5, 2.5))
    """

    values: np.ndarray
    grid: Grid
    label: str
    unit: str = ""

    @cached_property
    def image(self) -> sitk.Image:
        return self.grid.image(self.values)

    @property
    def title(self) -> str:
        return with_unit(self.label, self.unit)

    def at(self, points_mm: np.ndarray) -> np.ndarray:
        """Linear interpolation at points, shape (..., 3). Edge voxels hold to their outer faces; beyond is NaN."""
        from scipy.ndimage import map_coordinates

        indices = self.grid.indices(points_mm)
        coordinates = np.moveaxis(indices[..., ::-1], -1, 0)
        found = map_coordinates(self.values, coordinates, np.float32, order=1, mode="nearest")
        return np.where(within(self.grid, indices), found, np.nan)

    def on(self, grid: Grid) -> np.ndarray:
        """The values at the voxel centres of another grid, by the rule of `at`."""
        if grid == self.grid:
            return self.values
        placing: dict[str, Any] = {
            "outputOrigin": grid.origin_mm,
            "outputSpacing": grid.spacing_mm,
            "outputDirection": grid.direction,
        }
        image = sitk.Resample(
            self.image, grid.size, defaultPixelValue=np.nan, outputPixelType=sitk.sitkFloat32, **placing
        )
        return sitk.GetArrayFromImage(image)


def with_unit(label: str, unit: str) -> str:
    if "(" in unit:
        return f"{label}, in {unit}"
    return f"{label} ({unit})" if unit else label


def within(grid: Grid, indices: np.ndarray) -> np.ndarray:
    """Whether continuous (x, y, z) indices lie inside the grid's outer faces."""
    return np.all((indices >= -0.5) & (indices <= np.array(grid.size) - 0.5), -1)


def centres_mm(grid: Grid, mask: np.ndarray) -> np.ndarray:
    """The centres of a mask's voxels, in C order, shape (voxels, 3)."""
    return grid.points_mm(np.argwhere(mask)[:, ::-1])


def near_maximum(dose: np.ndarray) -> float:
    """The top of a dose scale, which a few hot voxels do not set, be they in air or Monte Carlo's noise."""
    high = dose[dose >= 0.5 * dose.max()]
    if len(high) < _FEW_VOXELS < dose.size:
        usual = np.partition(dose.ravel(), -_FEW_VOXELS)[-_FEW_VOXELS]
        wider = dose[dose >= 0.5 * usual]
        if usual > 0 and len(wider) > 8 * _FEW_VOXELS:  # a broad region with outliers, and not one narrow peak
            high = wider[wider <= 2 * usual]
    return float(np.percentile(high, 99.5))


def hot_centre_mm(values: np.ndarray, grid: Grid) -> np.ndarray:
    """The voxel of the high region that lies nearest that region's centroid."""
    points_mm = centres_mm(grid, values >= 0.8 * near_maximum(values))
    return points_mm[np.argmin(((points_mm - points_mm.mean(0)) ** 2).sum(1))]
