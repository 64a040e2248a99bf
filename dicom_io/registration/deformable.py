"""Deformations from files: the Deformable Spatial Registration (PS3.3 C.20.3), and images of displacements."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dicom_io import limits
from dicom_io.errors import InputError
from dicom_io.files.attributes import plane_axes
from dicom_io.files.image_files import check_geometry
from dicom_io.files.input_file import InputFile, reading
from dicom_io.plan.items import Item
from dicom_io.registration.rigid import matrix_of, referenced_images
from heterogeneity.deformation import Deformation
from heterogeneity.grid import Grid
from heterogeneity.itk import sitk

_LONGEST_VECTOR_MM = 2000.0


class Side(NamedTuple):
    """What a registration says of one of its two images."""

    frame: str
    images: frozenset[str]  # SOP Instance UIDs


class DeformableLink(NamedTuple):
    """The deformation leads from points of the registered image to the source image."""

    registered: Side
    source: Side
    deformation: Deformation


def read_deformable(file: InputFile) -> list[DeformableLink]:
    top = Item(file.dataset(), file.name, [])
    items, own_frame = top.items("DeformableRegistrationSequence"), top.text("FrameOfReferenceUID")
    deformed = [item for item in items if item.items("DeformableRegistrationGridSequence")]
    if not deformed:
        raise top.error("the deformable registration has no grid of vectors")
    # An item with no grid stands for the registered image. Without one, the Common Instance Reference may list it.
    unmoved = [item for item in items if item not in deformed and item.text("SourceFrameOfReferenceUID") == own_frame]
    listed = (
        one for series in top.items("ReferencedSeriesSequence") for one in series.items("ReferencedInstanceSequence")
    )
    sources = [Side(item.text("SourceFrameOfReferenceUID"), frozenset(referenced_images(item))) for item in deformed]
    images = {uid for item in unmoved for uid in referenced_images(item)}
    if not images and all(side.images for side in sources):
        images = {one.text("ReferencedSOPInstanceUID") for one in listed}.difference(*(side.images for side in sources))
    registered = Side(own_frame, frozenset(images))
    return [DeformableLink(registered, side, _deformation(item)) for side, item in zip(sources, deformed, strict=True)]


def _deformation(item: Item) -> Deformation:
    """Equation C.20.3-1: source = post·(pre·x + vector), with the grid in the registered image."""
    pre, post = (
        matrix_of(found[0]) if (found := item.items(f"{when}DeformationMatrixRegistrationSequence")) else np.eye(4)
        for when in ("Pre", "Post")
    )
    field = item.items("DeformableRegistrationGridSequence")[0]
    keywords = ("GridDimensions", 3), ("GridResolution", 3), ("ImagePositionPatient", 3), ("ImageOrientationPatient", 6)
    size, spacing_mm, origin_mm, cosines = (field.numbers(*keyword) for keyword in keywords)
    if size is None or spacing_mm is None or origin_mm is None or cosines is None:
        raise item.error("the grid of the deformation lacks its size, resolution, position or orientation")
    axes = tuple(plane_axes(cosines, item.where).ravel().tolist())
    grid = Grid(tuple(map(int, size)), tuple(spacing_mm.tolist()), tuple(origin_mm.tolist()), axes)
    limits.check_grid_size(grid.size, item.where)
    check_geometry(grid, item.where)
    with reading(item.where):
        data = field.dataset.get("VectorGridData") or b""
    if len(data) != 12 * grid.voxel_count:
        raise item.error(f"the deformation has {len(data)} bytes for {grid.voxel_count} vectors, so it is damaged")
    order = ">f4" if field.dataset.original_encoding[1] is False else "<f4"
    vectors_mm = np.frombuffer(data, order).reshape(*grid.shape, 3) @ post[:3, :3].T.astype(np.float32)
    return _checked(grid, vectors_mm, post @ pre, item.where)


def deformation_of_image(image: sitk.Image, name: str) -> Deformation:
    """ITK's displacement field: on the reference, in mm along the patient's axes (LPS)."""
    grid = Grid.of_image(image)
    check_geometry(grid, name)
    if image.GetNumberOfComponentsPerPixel() != 3:
        raise InputError(f"{name}: a displacement image has three values in each voxel.")
    return _checked(grid, sitk.GetArrayViewFromImage(image), np.eye(4), name)


def image_of_deformation(deformation: Deformation) -> sitk.Image:
    grid, image = deformation.grid, sitk.GetImageFromArray(deformation.without_matrix().vectors_mm, isVector=True)
    image.SetSpacing(grid.spacing_mm)
    image.SetOrigin(grid.origin_mm)
    image.SetDirection(grid.direction)
    return image


def _checked(grid: Grid, vectors_mm: np.ndarray, matrix: np.ndarray, name: str) -> Deformation:
    """NaN marks a vector that is undefined (C.20.3.1.3)."""
    vectors_mm, is_defined = np.array(vectors_mm, np.float32), None
    if np.isnan(vectors_mm.sum()) and np.isnan(vectors_mm).any():
        from scipy.ndimage import distance_transform_edt

        is_defined = ~np.isnan(vectors_mm).any(axis=-1)
        nearest = distance_transform_edt(
            ~is_defined, grid.spacing_mm[::-1], return_distances=False, return_indices=True
        )
        vectors_mm = vectors_mm[tuple(nearest)]
    deformation = Deformation(grid, vectors_mm, matrix, is_defined)
    if not (
        math.isfinite(deformation.reach_mm) and deformation.reach_mm < _LONGEST_VECTOR_MM and np.linalg.det(matrix) > 0
    ):
        raise InputError(f"{name}: the deformation has no defined vector, has one that cannot be true, or mirrors.")
    return deformation
