"""What a sum over images gives, as plain data."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dbs_plugin.analysis.histograms import Histogram
from dbs_plugin.analysis.planning.result import Band
from dbs_plugin.analysis.planning.worst import is_target, worst_index
from dbs_plugin.analysis.volume import Volume
from dbs_plugin.job.result import ComputedDose
from heterogeneity.deformation import Deformation


class MappingQuality(NamedTuple):
    """All but the last are of the tissue that has over 10% of the image's highest dose."""

    largest_motion_mm: float  # beside any rigid registration
    difference_g_cm3: float  # the mean, without its sign, between the reference and the deformed image
    mismatched_percent: float  # where they differ by over 0.25 g/cm³
    folded_percent: float
    undefined_percent: float
    energy_percent: float  # of the energy in the image, that arrives on the reference


class ImageRecord(NamedTuple):
    label: str
    share: float  # of the dose
    deformation: str  # where it is from
    quality: MappingQuality | None


class Course(NamedTuple):
    name: str
    began_s: Mapping[int, list[float]]  # by beam: the time in the breathing at which it starts in each fraction


class WorstCase(NamedTuple):
    structure: str
    metric: str
    at_rest: float
    mean: float  # of the dose that is averaged over the cycle
    least: float
    most: float
    worst: float
    course: str


@dataclass(frozen=True, eq=False)
class Interplay:
    courses: tuple[Course, ...]
    minimum: Volume
    maximum: Volume
    deviation: Volume  # the rms of the courses about the mean over the cycle
    bands: dict[str, Band]  # by structure: the mean over the cycle, then each course
    at_rest: dict[str, Histogram]  # of the plan on the reference phase alone


@dataclass(frozen=True, eq=False)
class SummedDoseData:
    result: ComputedDose
    static: Volume
    images: tuple[ImageRecord, ...]
    deformations: Mapping[str, Deformation]  # those that we made, by label
    how: Mapping[str, Any]  # the choices, for run.json
    interplay: Interplay | None = None

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.result.warnings

    @property
    def worst_cases(self) -> tuple[WorstCase, ...]:
        return tuple(self._worst_cases(self.interplay)) if self.interplay else ()

    def _worst_cases(self, interplay: Interplay) -> Iterator[WorstCase]:
        structures = self.result.study.structures
        for name, band in interplay.bands.items():
            for metric, at_rest in interplay.at_rest[name].metrics.items():
                mean, *values = band.metric(metric).tolist()
                worst = worst_index(values, metric, is_target(structures, name))
                course = "" if np.isnan(values[worst]) else interplay.courses[worst].name
                yield WorstCase(
                    name, metric, at_rest, mean, float(np.min(values)), float(np.max(values)), values[worst], course
                )
