"""The rate at which each beam gives its dose, in one fraction."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dbs_plugin.analysis import histograms
from dbs_plugin.analysis.histograms import Histogram
from dbs_plugin.analysis.volume import Volume
from dbs_plugin.delivery.mapping import ratio
from dbs_plugin.delivery.spots import only
from dbs_plugin.delivery.timeline import Run, Timing
from dbs_plugin.engine.progress import progress_part
from dbs_plugin.job.output import DoseResult, NamedMap
from dicom_io import arguments
from dicom_io.dose.context import Quantity
from dicom_io.errors import InputError
from dicom_io.machine.model import DeliveryModel
from heterogeneity.compiled import compiled

GY_PER_S = "Gy/s"
_METRICS = ("D95%", "D50%", "mean", "D5%")


class BeamRates(NamedTuple):
    dose: Volume  # of the beam in that fraction
    averaged: Volume
    scanned: Volume
    duration_s: float


@dataclass(frozen=True, eq=False)
class DoseRates:
    """`compute_dose_rate` returns one.

    Attributes
    ----------
    beams : dict of int to BeamRates
        By beam number: its `dose` in the fraction, the `averaged` and the `scanned` rate in Gy/s, and its `duration_s`.
    histograms : tuple of Histogram
        Of both rates of each beam, over the part of each structure with 10% or more of that beam's highest dose.
    warnings : tuple of str
        What was assumed of the times.

    Examples
    --------
    >>> from dbs_plugin import compute_dose
    >>> from dbs_plugin.delivery import compute_dose_rate
    >>> rates = compute_dose_rate(compute_dose("study", machine="machine.txt", grid=10, quality="draft"))
    >>> list(rates.beams), rates.beams[1].scanned.unit
    ([1, 2], 'Gy/s')
    """

    beams: dict[int, BeamRates]
    histograms: tuple[Histogram, ...]
    warnings: tuple[str, ...]
    threshold_gy: float

    def extras(self) -> dict[str, Any]:
        """Keywords for `DoseResult.write`, which add the maps, the histograms and a part of run.json."""
        maps: list[NamedMap] = [
            (f"rate_{kind}_beam{number}", volume.values, Quantity(f"{volume.label}, Gy/s", units="RELATIVE"))
            for number, rates in self.beams.items()
            for kind, volume in (("averaged", rates.averaged), ("scanned", rates.scanned))
        ]

        def write_tables(folder: Path) -> None:
            if self.histograms:
                histograms.write_histograms(folder / "rate_histograms.csv", self.histograms)
                histograms.write_metrics(folder / "rate_metrics.csv", self.histograms)

        durations_s = {number: rates.duration_s for number, rates in self.beams.items()}
        record = {
            "dose_rate": {"threshold_gy": self.threshold_gy, "beam_durations_s": durations_s, "warnings": self.warnings}
        }
        return {"extra_maps": maps, "extra_writers": [write_tables], "extra_record": record}


def with_dose_rate(result: DoseResult, **keywords: Any) -> tuple[DoseResult, dict[str, Any]]:
    """The result with the rates' warnings among its own, and the keywords with which its `write` adds the rates."""
    rates = compute_dose_rate(result, **keywords)
    return replace(result, warnings=(*result.warnings, *rates.warnings)), rates.extras()


def compute_dose_rate(
    result: DoseResult,
    *,
    threshold_gy: float = 0.1,
    paintings: int | None = None,
    repainting: str = "layered",
    delivery: DeliveryModel | None = None,
    names: Iterable[str] | None = None,
    progress: Callable[[float], Any] | None = None,
) -> DoseRates:
    """Compute the dose-averaged dose rate and that of a scanned beam, for each beam in one fraction.

    The first is Σ d²/t over Σ d, for spots that give d in the time t (van de Water and others, Acta Oncol. 58 (2019)
    1463). The second is the dose less twice a threshold, over the time from when the voxel has had the threshold until
    it lacks only that (Folkerts and others, Med. Phys. 47 (2020) 6396).

    Parameters
    ----------
    result : DoseResult
        From `compute_dose`. If that was of treatment records, the first recorded fraction is used.
    threshold_gy : float, default 0.1
        That of the scanned-beam rate, which is 0 in a voxel with less than twice this dose.
    paintings, repainting, delivery, names, progress
        As for `compute_motion`.

    Returns
    -------
    DoseRates
        `result.write(directory, **rates.extras())` writes them with the dose.

    Raises
    ------
    InputError
        If an option cannot be used, or the spots' doses would not fit in memory.

    Examples
    --------
    >>> from dbs_plugin import compute_dose
    >>> from dbs_plugin.delivery import compute_dose_rate
    >>> beam = compute_dose_rate(compute_dose("study", machine="machine.txt", grid=10, quality="draft")).beams[1]
    >>> high = beam.dose.values > 0.8 * beam.dose.values.max()
    >>> bool(beam.scanned.values[high].mean() < beam.averaged.values[high].mean())  # only the first counts the pauses
    True
    """
    study = result.study
    if not 0 < (threshold_gy := arguments.number("--rate-threshold", threshold_gy)) < np.inf:
        raise InputError("--rate-threshold must be a dose above 0.")
    timing, structures = (
        Timing(study, delivery, paintings, repainting),
        histograms.sample_structures(study.structures, names),
    )
    first = {one.beam: one for one in reversed(timing.deliveries)}
    warnings = timing.warnings + ["The dose rate is that of each beam's first recorded fraction."] * (
        len(first) < len(timing.deliveries)
    )
    beams, curves = {}, []
    for done, number in enumerate(sorted(first, key=list(study.beams).index)):
        events = first[number].events()
        spots, columns = np.unique(events.spots, return_inverse=True)
        advance = progress_part(progress, done / len(first), (done + 1) / len(first))
        engine = result.engine.aimed(only(study.fields, np.isin(np.arange(study.spot_count), spots)))
        matrix = engine.influence(study.phantom, study.grid, advance)[0]
        maps = _rates(matrix, events._replace(spots=columns), threshold_gy).reshape(3, *study.grid.shape)
        labels = ("Dose", "Gy"), ("Dose-averaged rate", GY_PER_S), ("Scanned-beam rate", GY_PER_S)
        dose, *rates = (
            Volume(one, study.grid, f"{label} of beam {number}", unit)
            for one, (label, unit) in zip(maps, labels, strict=True)
        )
        beams[number] = BeamRates(dose, rates[0], rates[1], float((events.start_s + events.duration_s).max()))
        curves += [
            curve for rate in rates for curve in histograms.histograms_of([rate], structures, _METRICS, dose=dose)[0]
        ]
    return DoseRates(beams, tuple(curves), tuple(dict.fromkeys(warnings)), threshold_gy)


def _rates(matrix: Any, events: Run, threshold_gy: float) -> np.ndarray:
    """[(dose, averaged rate, scanned rate), voxel], from each spot's dose per proton."""
    dose_gy, squared, first_s, last_s = sums = np.zeros((4, matrix.shape[0]))
    order = np.argsort(events.start_s, kind="stable")
    timed = (
        np.ascontiguousarray(part[order]) for part in (events.spots, events.protons, events.start_s, events.duration_s)
    )
    _follow(matrix.indptr, matrix.indices, matrix.data, *timed, threshold_gy, sums)
    scanned = ratio(np.maximum(dose_gy - 2 * threshold_gy, 0), last_s - first_s)
    return np.array([dose_gy, ratio(squared, dose_gy), scanned], np.float32)


@compiled(nogil=True, error_model="numpy")
def _follow(
    starts: np.ndarray,
    voxels: np.ndarray,
    gy_per_proton: np.ndarray,
    columns: np.ndarray,
    protons: np.ndarray,
    start_s: np.ndarray,
    duration_s: np.ndarray,
    threshold_gy: float,
    sums: np.ndarray,
) -> None:
    """Fill sums with each voxel's dose, Σ d²/t, and the two times. A spot's dose comes evenly over its time."""
    for event in range(len(columns)):
        for entry in range(starts[columns[event]], starts[columns[event] + 1]):
            dose_gy = gy_per_proton[entry] * protons[event]
            sums[0, voxels[entry]] += dose_gy
            sums[1, voxels[entry]] += dose_gy**2 / duration_s[event]
    given_gy = np.zeros(sums.shape[1])
    for event in range(len(columns)):
        for entry in range(starts[columns[event]], starts[columns[event] + 1]):
            voxel, dose_gy = voxels[entry], gy_per_proton[entry] * protons[event]
            for row, level_gy in ((2, threshold_gy), (3, sums[0, voxel] - threshold_gy)):
                if given_gy[voxel] < level_gy <= given_gy[voxel] + dose_gy:
                    sums[row, voxel] = start_s[event] + duration_s[event] * (level_gy - given_gy[voxel]) / dose_gy
            given_gy[voxel] += dose_gy
