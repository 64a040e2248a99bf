"""Sort what a caller hands over: paths, DICOM datasets and objects in memory."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

from pydicom import Dataset, dcmwrite

from dbs_plugin.job.sources import Source
from dicom_io.ct import CT
from dicom_io.errors import InputError
from dicom_io.fields import Field
from dicom_io.files.inputs import Inputs, find_inputs
from dicom_io.plan import Plan
from dicom_io.structures.structure_set import StructureSet
from heterogeneity.itk import is_image, sitk
from heterogeneity.phantom import Phantom

T = TypeVar("T")


@dataclass
class Given:
    paths: list[Path] = field(default_factory=list)
    datasets: list[Dataset] = field(default_factory=list)  # but for plans
    anatomy: list[sitk.Image | CT | Phantom] = field(default_factory=list)
    plans: list[Dataset | Plan] = field(default_factory=list)
    structures: list[StructureSet] = field(default_factory=list)
    dataset_paths: list[Path] = field(default_factory=list)  # where `found_files` keeps the datasets for a while

    def on_disk(self, sources: Iterable[Source]) -> tuple[Source, ...]:
        """Without the datasets, which have no file of their own."""
        passing = {path.resolve() for path in self.dataset_paths}
        return tuple(one for one in sources if one.path.exists() and one.path.resolve() not in passing)


def sort_inputs(inputs: Iterable[Any]) -> Given:
    given, fields = Given(), []
    for one in _flattened(inputs):
        if isinstance(one, str | os.PathLike):
            given.paths.append(Path(one))
        elif isinstance(one, Plan) or (isinstance(one, Dataset) and one.get("Modality") == "RTPLAN"):
            given.plans.append(one)
        elif isinstance(one, Dataset):
            given.datasets.append(one)
        elif isinstance(one, CT | Phantom) or is_image(one):
            given.anatomy.append(one)
        elif isinstance(one, StructureSet):
            given.structures.append(one)
        elif isinstance(one, Field):
            fields.append(one)
        else:
            raise TypeError(f"an input is a path, Dataset, Image, Phantom, Plan or Field, not {type(one).__name__}")
    if fields:
        given.plans.append(Plan.from_fields(fields))
    return given


def only(objects: list[T], what: str) -> T | None:
    if len(objects) > 1:
        raise InputError(f"There are {len(objects)} {what} among the objects given, where one is needed.")
    return objects[0] if objects else None


@contextmanager
def found_files(given: Given) -> Iterator[Inputs]:
    """The files at the paths. Datasets join them for a while, in a private folder, to pass the same checks."""
    if not given.datasets:
        found = find_inputs(given.paths)
        yield found if given.paths else replace(found, name="The objects given")
        return
    with tempfile.TemporaryDirectory(prefix="dbs-") as folder:
        paths = [Path(folder, f"dataset {number}") for number in range(1, len(given.datasets) + 1)]
        given.dataset_paths = paths
        for path, dataset in zip(paths, given.datasets, strict=True):
            _save(path, dataset)
        try:
            yield replace(find_inputs([*given.paths, *paths]), name="The inputs")
        except InputError as error:
            raise InputError(str(error).replace(folder + os.sep, "")) from error


def _save(path: Path, dataset: Dataset) -> None:
    has_syntax = "TransferSyntaxUID" in getattr(dataset, "file_meta", ())
    try:
        dcmwrite(path, dataset, implicit_vr=None if has_syntax else True, enforce_file_format=True)
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(f"{path.name} is not a whole DICOM object ({type(error).__name__}).") from error


def _flattened(inputs: Iterable[Any]) -> Iterator[Any]:
    for one in inputs:
        if isinstance(one, list | tuple | Iterator):
            yield from _flattened(one)
        else:
            yield one
