"""Regular voxel grids in patient coordinates."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from heterogeneity.itk import sitk


@dataclass(frozen=True)
class Grid:
    """Voxel centres in DICOM patient coordinates (LPS), with SimpleITK's conventions.

    Attributes run (x, y, z); arrays on the grid are indexed [z, y, x].

    Parameters
    ----------
    size : (int, int, int)
        The number of voxels along each axis.
    spacing_mm : (float, float, float)
        From one voxel's centre to the next.
    origin_mm : (float, float, float)
        The centre of the first voxel.
    direction : tuple of 9 floats, default the identity
        A 3 × 3 matrix, row by row, whose columns are the grid's axes.

    Examples
    --------
    >>> from heterogeneity.grid import Grid
    >>> grid = Grid(size=(60, 90, 30), spacing_mm=(2.0, 2.0, 3.0), origin_mm=(-59.0, 1.0, 0.0))
    >>> grid.shape, grid.points_mm([1, 0, 2]).tolist()
    ((30, 90, 60), [-57.0, 1.0, 6.0])
    """

    size: tuple[int, ...]
    spacing_mm: tuple[float, ...]
    origin_mm: tuple[float, ...]
    direction: tuple[float, ...] = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0)

    @classmethod
    def of_image(cls, image: sitk.Image | sitk.ImageFileReader) -> Grid:
        return cls(image.GetSize(), image.GetSpacing(), image.GetOrigin(), image.GetDirection())

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of an array on the grid: the size as (z, y, x)."""
        return self.size[::-1]

    @property
    def voxel_count(self) -> int:
        return math.prod(self.size)

    @property
    def voxel_volume_mm3(self) -> float:
        return math.prod(self.spacing_mm)

    @property
    def steps_mm(self) -> np.ndarray:
        """A 3 × 3 matrix whose columns lead from one voxel to the next along each index."""
        return np.reshape(self.direction, (3, 3)) * np.asarray(self.spacing_mm)

    def points_mm(self, indices: np.ndarray) -> np.ndarray:
        """Patient coordinates of continuous (x, y, z) indices, shape (..., 3)."""
        return np.asarray(indices) @ self.steps_mm.T + self.origin_mm

    def indices(self, points_mm: np.ndarray) -> np.ndarray:
        """Continuous (x, y, z) indices of points, shape (..., 3); whole numbers are voxel centres."""
        return (np.asarray(points_mm) - self.origin_mm) @ np.linalg.inv(self.steps_mm).T

    def corners_mm(self) -> np.ndarray:
        """The eight outer corners."""
        return self.points_mm(np.array(list(itertools.product(*[(-0.5, count - 0.5) for count in self.size]))))

    def respaced(self, spacing_mm: float) -> Grid:
        """Cubic voxels that cover this grid, along its axes and about its centre."""
        size = np.maximum(np.ceil(np.multiply(self.size, self.spacing_mm) / spacing_mm - 1e-6), 1)
        centre_mm = self.points_mm((np.array(self.size) - 1) / 2)
        origin_mm = centre_mm - np.reshape(self.direction, (3, 3)) @ ((size - 1) / 2 * spacing_mm)
        return Grid(tuple(int(n) for n in size), (float(spacing_mm),) * 3, tuple(origin_mm.tolist()), self.direction)

    def image(self, values: np.ndarray) -> sitk.Image:
        """A copy of [z, y, x] values as an image on this grid."""
        if values.shape != self.shape:
            raise ValueError(f"an array of shape {values.shape} does not fit a grid of shape {self.shape}")
        image = sitk.GetImageFromArray(values, isVector=False)
        image.SetSpacing(self.spacing_mm)
        image.SetOrigin(self.origin_mm)
        image.SetDirection(self.direction)
        return image


def moved(matrix: np.ndarray, points_mm: ArrayLike) -> np.ndarray:
    """Points, shape (..., 3), after a 4 × 4 matrix."""
    return np.asarray(points_mm) @ matrix[:3, :3].T + matrix[:3, 3]


def centres_of(grid: Grid) -> np.ndarray:
    return grid.points_mm(np.moveaxis(np.indices(grid.shape)[::-1], 0, -1))
