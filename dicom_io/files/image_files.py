"""NIfTI, NRRD and MetaImage files, through SimpleITK."""

from __future__ import annotations

import gzip
import io
import re
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath

import numpy as np

from dicom_io import limits
from dicom_io.errors import InputError
from dicom_io.files.input_file import InputFile, reading
from dicom_io.files.itk_paths import itk_can_open, itk_folder
from heterogeneity.grid import Grid
from heterogeneity.itk import sitk

IMAGE_FORMATS = ("nrrd", "nii", "mha")
_SUFFIXES = (".nii", ".nii.gz", ".nrrd", ".nhdr", ".mha", ".mhd")
_DATA_FILE_LINE = re.compile(rb"^(?:ElementDataFile\s*=|data ?file\s*:)\s*(.+?)\s*$", re.MULTILINE)
AXIS_TOLERANCE = 1e-3  # on direction cosines, which files often round to four decimals


def is_image_name(name: str) -> bool:
    return name.lower().endswith(_SUFFIXES)


def check_geometry(grid: Grid, source: str) -> None:
    """Refuse what is not a three-dimensional grid with perpendicular axes."""
    if len(grid.size) != 3:
        raise InputError(f"{source}: the image has {len(grid.size)} dimensions, not 3.")
    if not np.isfinite([*grid.spacing_mm, *grid.origin_mm, *grid.direction]).all() or min(grid.spacing_mm) <= 0:
        raise InputError(f"{source}: the image's position is not finite or its spacing is not positive.")
    axes = np.reshape(grid.direction, (3, 3))
    if not np.allclose(axes.T @ axes, np.eye(3), rtol=0, atol=AXIS_TOLERANCE):
        raise InputError(f"{source}: the image's axes are not perpendicular; resample it to a rectangular grid.")


def read_image_grid(file: InputFile) -> Grid:
    """The grid alone, with no voxel read."""
    with _opened(file, limits.check_grid_size) as reader:
        return Grid.of_image(reader)


def read_image(file: InputFile, check_size: Callable[[Sequence[int], str], None]) -> sitk.Image:
    with _opened(file, check_size) as reader:
        if reader.GetNumberOfComponents() != 1:
            raise InputError(f"{file.name}: the image has {reader.GetNumberOfComponents()} values a voxel, not one.")
        if reader.HasMetaDataKey("vox_offset") and file.name.lower().endswith((".nii", ".nii.gz")):
            _check_nifti_length(reader, file.name)
        return reader.Execute()


def read_vector_image(file: InputFile) -> sitk.Image | None:
    """None if the image has one value a voxel."""
    with _opened(file, limits.check_ct_size) as reader:
        return reader.Execute() if reader.GetNumberOfComponents() > 1 else None


def write_image(path: Path, values: np.ndarray, grid: Grid) -> None:
    """Write [z, y, x] values as float32, in the one of `IMAGE_FORMATS` that is the path's suffix."""
    voxels = np.asarray(values, np.float32)
    image = grid.image(voxels)
    save_image(image, path)
    # ITK's NRRD and NIfTI writers can miss a full disk. In all three formats, the voxels end the file.
    header_bytes = path.stat().st_size - voxels.nbytes
    if header_bytes <= 0 or not np.array_equal(np.fromfile(path, "u4", offset=header_bytes), voxels.ravel().view("u4")):
        raise OSError(f"{path.name} could not be written whole")


def save_image(image: sitk.Image, path: Path) -> None:
    """As `sitk.WriteImage`, under any path."""
    try:
        if itk_can_open(path):
            sitk.WriteImage(image, str(path))
            return
        target = path.absolute()
        with itk_folder() as folder:
            sitk.WriteImage(image, str(folder / f"image{path.suffix}"))
            shutil.copyfile(folder / f"image{path.suffix}", target)
    except RuntimeError as error:
        raise OSError(f"{path.name} could not be written") from error


def detached_data(file: InputFile) -> tuple[InputFile, ...]:
    """The file that holds the voxels of a .mhd or .nhdr header, if there is one."""
    name = _data_file_name(file)
    if name is None:
        return ()
    if file.archive is None or file.member is None:
        if (file.path.parent / name).is_file():
            return (InputFile(file.path.parent / name),)
    elif (member := str(PurePosixPath(file.member.filename).with_name(name))) in file.archive.namelist():
        return (InputFile(file.path, file.archive.getinfo(member), file.archive),)
    raise InputError(f"{file.name}: its voxels are in {name!r}, which must be one file beside it.")


def _data_file_name(file: InputFile) -> str | None:
    if file.name.lower().endswith((".nii", ".nii.gz")):
        return None
    with reading(file.name), file.open() as stream:
        match = _DATA_FILE_LINE.search(stream.read(2**16))
    return match[1].decode(errors="replace") if match and match[1].upper() != b"LOCAL" else None


@contextmanager
def _opened(file: InputFile, check_size: Callable[[Sequence[int], str], None]) -> Iterator[sitk.ImageFileReader]:
    with reading(file.name), _on_disk(file) as path:
        path.stat()  # for a missing file, this gives the better message
        reader = sitk.ImageFileReader()
        reader.SetFileName(str(path))
        reader.ReadImageInformation()
        check_size(reader.GetSize(), file.name)
        check_geometry(Grid.of_image(reader), file.name)
        if all(reader.HasMetaDataKey(key) and reader.GetMetaData(key) == "0" for key in ("qform_code", "sform_code")):
            raise InputError(f"{file.name}: the NIfTI file has neither a qform nor an sform to say where it lies.")
        yield reader


@contextmanager
def _on_disk(file: InputFile) -> Iterator[Path]:
    """SimpleITK reads only paths, and not all of them. Any other file is copied out under a plain name."""
    data = detached_data(file) if file.name.lower().endswith((".mhd", ".nhdr")) else ()
    if file.member is None and all(itk_can_open(part.path) for part in (file, *data)):
        yield file.path
        return
    suffix = next((suffix for suffix in _SUFFIXES if file.name.lower().endswith(suffix)), Path(file.name).suffix)
    with ExitStack() as stack:
        source, *voxels = (stack.enter_context(part.open()) for part in (file, *data))
        folder = stack.enter_context(itk_folder())
        if voxels:
            with (folder / "voxels").open("wb") as copy:
                shutil.copyfileobj(voxels[0], copy)
            source = io.BytesIO(
                _DATA_FILE_LINE.sub(lambda line: b"voxels".join(line[0].rsplit(line[1], 1)), source.read())
            )
        with (folder / f"image{suffix}").open("wb") as copy:
            shutil.copyfileobj(source, copy)
        yield folder / f"image{suffix}"


def _check_nifti_length(reader: sitk.ImageFileReader, name: str) -> None:
    """ITK fills what a NIfTI file lacks with zeros, which in a CT is water."""
    voxel_bytes = Grid.of_image(reader).voxel_count * int(reader.GetMetaData("bitpix")) // 8
    with (gzip.open if name.lower().endswith(".gz") else open)(reader.GetFileName(), "rb") as stream:
        stream.seek(int(float(reader.GetMetaData("vox_offset"))) + voxel_bytes - 1)
        if not stream.read(1):
            raise InputError(f"{name}: the file is truncated.")
