"""Stored pixel values from any transfer syntax."""

from __future__ import annotations

import struct
from collections.abc import Iterator

import numpy as np
from pydicom import uid
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.encaps import encapsulate, generate_frames
from pydicom.pixels import iter_pixels

from dicom_io.errors import InputError
from dicom_io.files.input_file import InputFile
from dicom_io.files.itk_paths import itk_folder
from heterogeneity.itk import sitk

_PLAIN_SYNTAXES = (uid.ImplicitVRLittleEndian, uid.ExplicitVRLittleEndian)
_PIXEL_KEYWORDS = ("Rows", "Columns", "BitsAllocated", "BitsStored", "PixelRepresentation")


def frame_count(header: Dataset) -> int:
    return int(header.get("NumberOfFrames") or 1)


def stored_frames(file: InputFile) -> Iterator[np.ndarray]:
    """Each frame of a file whose header has been read, as [row, column]."""
    header = file.header
    if file.pixel_offset is None:
        raise InputError(f"{file.name}: the file has no pixel data; it may be truncated.")
    if header.get("SamplesPerPixel", 1) != 1:
        raise InputError(f"{file.name}: this is a colour picture, with no measured values.")
    syntax = header.file_meta.TransferSyntaxUID
    if syntax in _PLAIN_SYNTAXES and header.BitsAllocated in (16, 32):
        frames = _plain_frames(file, file.pixel_offset)
    elif syntax in uid.UncompressedTransferSyntaxes or syntax == uid.RLELossless:
        frames = iter_pixels(file.dataset(), raw=True)
    else:
        frames = _frames_by_gdcm(file)
    found = 0
    for found, frame in enumerate(frames, 1):
        if frame.shape != (header.Rows, header.Columns) or found > frame_count(header):
            raise InputError(f"{file.name}: the pixel data are not of the size that the header gives.")
        unused_bits = 8 * frame.itemsize - header.BitsStored  # they may hold anything (PS3.5 8.1.1)
        yield (frame << unused_bits) >> unused_bits if unused_bits > 0 else frame
    if found < frame_count(header):
        raise InputError(f"{file.name}: the file is truncated.")


def _pixel_type(header: Dataset) -> np.dtype:
    return np.dtype(f"<{'i' if header.PixelRepresentation else 'u'}{header.BitsAllocated // 8}")


def _plain_frames(file: InputFile, start: int) -> Iterator[np.ndarray]:
    """The usual case needs no second parse of the header."""
    header, content = file.header, file.read_bytes()
    shape = frame_count(header), header.Rows, header.Columns
    count, pixel_type = shape[0] * shape[1] * shape[2], _pixel_type(header)
    if len(content) < start + count * pixel_type.itemsize:
        raise InputError(f"{file.name}: the file is truncated.")
    if struct.unpack_from("<I", content, start - 4)[0] != count * pixel_type.itemsize:
        raise InputError(f"{file.name}: the pixel data are not of the size that the header gives.")
    return iter(np.frombuffer(content, pixel_type, count, start).reshape(shape))


def _frames_by_gdcm(file: InputFile) -> Iterator[np.ndarray]:
    """JPEG, JPEG-LS and JPEG 2000, by the GDCM inside SimpleITK.

    It is handed each frame alone, with no geometry, rescale or name, so that it only decodes.
    """
    dataset = file.dataset()
    if "PixelData" not in dataset:
        raise InputError(f"{file.name}: the file is truncated.")
    syntax = dataset.file_meta.TransferSyntaxUID
    bare = _bare_image(dataset)
    for encoded in generate_frames(dataset.PixelData, number_of_frames=frame_count(dataset)):
        bare.add_new("PixelData", "OB", encapsulate([encoded]))
        with itk_folder() as folder:
            bare.save_as(folder / "frame.dcm", enforce_file_format=True, implicit_vr=False, little_endian=True)
            try:
                image = sitk.ReadImage(str(folder / "frame.dcm"), imageIO="GDCMImageIO")
            except RuntimeError as error:
                raise InputError(
                    f"{file.name}: its pixels ({syntax.name}) cannot be decoded; export the series uncompressed."
                ) from error
        yield sitk.GetArrayFromImage(image)[0].astype(_pixel_type(dataset))


def _bare_image(dataset: Dataset) -> Dataset:
    bare = Dataset()
    bare.file_meta = FileMetaDataset()
    bare.file_meta.TransferSyntaxUID = dataset.file_meta.TransferSyntaxUID
    bare.SOPClassUID, bare.SOPInstanceUID = uid.SecondaryCaptureImageStorage, uid.generate_uid()
    bare.SamplesPerPixel, bare.PhotometricInterpretation, bare.HighBit = 1, "MONOCHROME2", dataset.BitsStored - 1
    for keyword in _PIXEL_KEYWORDS:
        bare[keyword] = dataset[keyword]
    return bare
