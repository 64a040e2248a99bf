"""The types of keywords that one function passes on to another, so that an editor can show them."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from typing import TypedDict

from dbs_plugin.job.choices import Choice
from dicom_io.calibration import Calibration
from dicom_io.machine import Machine
from dicom_io.structures.overrides import Override
from heterogeneity.grid import Grid
from heterogeneity.itk import sitk

PathLike = str | os.PathLike[str]


class PlanKeywords(TypedDict, total=False):
    """What settles the things that a plan leaves open. `load_study` describes each."""

    fraction_group: int | str | None
    fractions: int | str | None
    weights_as_meterset: bool
    patient_position: str | None
    isocenter: Sequence[float] | str | None
    source_distances: Sequence[float] | str | None
    shifter: Iterable[str] | str | None
    shifter_distance: float | str | None
    aperture_material: str | None


class StudyKeywords(PlanKeywords, total=False):
    """Every keyword of `load_study`."""

    machine: PathLike | Machine | None
    calibration: PathLike | Calibration | None
    grid: float | str | Grid | None
    grid_like: PathLike | sitk.Image | None
    phantom: str | None
    isocenter_depth: float | None
    override: Iterable[str | Override] | str
    body: str | None
    series: str | None
    plan: Choice
    structures: Choice
    ignore_frames: bool
    plan_overrides: bool
    carry_structures: bool
    delivered: bool


class SettingsKeywords(TypedDict, total=False):
    """What the engine is asked for. `compute_dose` describes each."""

    quality: str
    dose_to: str
    let_in: str
    let_of: str
    threads: int | None
