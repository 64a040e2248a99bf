"""`compute_motion` and `accumulate_dose`."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from dbs_plugin.analysis import histograms
from dbs_plugin.analysis.volume import GY, Volume
from dbs_plugin.delivery import interplay
from dbs_plugin.delivery.accumulation import Accumulator, Image
from dbs_plugin.delivery.breathing import Breathing, checked_period_s, open_phases, read_trace_periods_s
from dbs_plugin.delivery.choices import MAPPINGS
from dbs_plugin.delivery.deformations import Displacements
from dbs_plugin.delivery.loading import load_images
from dbs_plugin.delivery.output import SummedDose
from dbs_plugin.delivery.scans import Scan, as_phases, called, find_scans
from dbs_plugin.delivery.timeline import Timing
from dbs_plugin.engine.progress import progress_part
from dbs_plugin.engine.settings import Settings
from dbs_plugin.job.choices import choose_plan
from dbs_plugin.job.loading import OpenInputs, opened
from dbs_plugin.job.output import DoseResult
from dbs_plugin.job.sources import sources_of
from dbs_plugin.job.study import Study
from dicom_io import arguments
from dicom_io.errors import InputError
from dicom_io.files.input_file import reading
from dicom_io.machine.model import DeliveryModel

Progress = Callable[[float], Any] | None
_COURSES, _STARTS, _MOST_STARTS = 30, 10, 1000


def compute_motion(
    *inputs: Any,
    reference: str | float | None = None,
    deformations: Displacements | None = None,
    mapping: str = "energy",
    gate: tuple[float, float] | None = None,
    period: float | None = None,
    trace: str | os.PathLike[str] | None = None,
    courses: int | None = None,
    starts: int | None = None,
    seed: int | None = None,
    paintings: int | None = None,
    repainting: str | None = None,
    delivery: DeliveryModel | None = None,
    names: Iterable[str] | None = None,
    metrics: Sequence[str] = (),
    progress: Progress = None,
    **options: Any,
) -> SummedDose:
    """Compute a plan on a 4D CT: the mean over the breathing cycle and, given a period or a trace, the interplay.

    Parameters
    ----------
    *inputs
        As for `load_study`, with all the phases. Images in memory are taken in their order.
    reference : str or float, optional
        The phase on which the dose is summed, such as "50%". By default it is 0%.
    deformations : dict, optional
        By phase, a displacement image or its file, from the reference to that phase. Deformable Spatial Registrations
        among the inputs serve too, and the other phases are registered here.
    mapping : {"energy", "dose"}, default "energy"
        Map energy and mass, or interpolate the dose.
    gate : (float, float), optional
        The beam is on only in the phases from the first percentage to the second.
    period : float, optional
        Of the breathing, in seconds.
    trace : str or path, optional
        In place of a period: a table of time in seconds, and an amplitude that rises on breathing in.
    courses : int, default 30
        How many courses of treatment are drawn.
    starts : int, default 10
        At how many times of the breathing a beam can start.
    seed : int, default 0
        Of the draws.
    paintings : int, optional
        How often each spot is painted. By default it is the plan's number.
    repainting : {"layered", "volumetric"}, default "layered"
        Each layer is repeated, or the whole beam.
    delivery : DeliveryModel, optional
        In place of the machine's. Times in a treatment record come before both.
    names : list of str, optional
        The structures that get DVH bands. By default all do.
    metrics : list of str, default ()
        DVH metrics to add to the usual ones, such as "V20".
    progress : callable, optional
        Is called with the fraction done, from 0 to 1. It may raise an exception to cancel.
    **options
        Those of `load_study`, and `quality`, `dose_to`, `let_of` and `threads` as for `compute_dose`.

    Returns
    -------
    SummedDose
        On the reference phase, for the whole course.

    Raises
    ------
    InputError
        If an input or an option cannot be used, or it is unclear which image a deformation belongs to.

    Examples
    --------
    >>> from dbs_plugin.delivery import compute_motion
    >>> inputs = "breathing/phase_00.mha", "breathing/phase_50.mha", "study/RP.dcm", "study/RS.dcm"
    >>> options = {"machine": "machine.txt", "grid": 5, "quality": "draft"}
    >>> found = compute_motion(*inputs, period=4, starts=2, names="Tumour", **options)
    >>> found.interplay.bands["Tumour"].metric("D95%").shape  # of the mean, and of each course
    (31,)
    """
    settings, mapping, warnings = _settings(options), arguments.choice("--mapping", mapping, MAPPINGS), list[str]()
    periods_s = _periods_s(period, trace)
    of_interplay: dict[str, Any] = {
        "courses": courses,
        "starts": starts,
        "seed": seed,
        "paintings": paintings,
        "repainting": repainting,
    }
    of_interplay |= {"delivery": delivery, "structure": names or None, "metric": metrics or None}
    if periods_s is None and (given := [name for name, value in of_interplay.items() if value is not None]):
        raise InputError(f"--{given[0]} is for interplay, which needs --period or --trace.")
    with opened(inputs, options) as open_inputs:
        scans, displacements = find_scans(open_inputs.given, open_inputs.found)
        phases = as_phases(scans, warnings)
        percents, labels = [phase.percent or 0.0 for phase in phases], [phase.label for phase in phases]
        is_open = open_phases(percents, None if gate is None else arguments.numbers("--gate", gate, 2))
        if reference is None and percents[0] != 0:
            raise InputError(f"No phase is named 0%; choose one of {', '.join(labels)} with --reference.")
        chosen = phases[0] if reference is None else called(phases, reference, "--reference")
        study, images = load_images(open_inputs, phases, chosen, displacements, deformations or {})
    breathing = Breathing.of_cycles([1.0] if periods_s is None else periods_s, percents, is_open)
    if np.ptp(np.diff(percents, append=percents[0] + 100)) > 1:
        warnings.append(
            "The phases are unevenly spaced, and each lasts until midway to its neighbours; is one missing?"
        )
    study = replace(study, warnings=(*study.warnings, *warnings))
    how: dict[str, Any] = {"kind": "breathing", "mapping": mapping, "gate_percent": gate}
    shares = dict(zip(labels, breathing.shares.tolist(), strict=True))
    if periods_s is None:
        return _summed(study, images, settings, shares, how, progress_part(progress, 0, 1))[0]

    draws = interplay.Draws(
        arguments.whole_number("--courses", _COURSES if courses is None else courses, 1),
        min(arguments.whole_number("--starts", _STARTS if starts is None else starts, 1), _MOST_STARTS),
        arguments.whole_number("--seed", seed or 0, 0),
    )
    timing = Timing(study, delivery, paintings, repainting or "layered")
    if timing.is_recorded and gate is not None:
        raise InputError("The record's times have any gating in them already, so --gate cannot apply to interplay.")
    metrics = (*histograms.METRICS, *arguments.texts("metrics", metrics))
    histograms.check_metrics(metrics)
    structures = histograms.sample_structures(study.structures, names)
    said = *study.warnings, *timing.warnings, *(one for structure in structures for one in structure.warnings)
    sources = *study.sources, *sources_of("breathing", [Path(trace)] if trace else [])
    how["interplay"] = draws._asdict() | {"period_s": round(float(np.mean(periods_s)), 3), "cycles": len(periods_s)}
    how["interplay"] |= {"times": "recorded"} if timing.is_recorded else asdict(timing.model)
    how["interplay"] |= {"paintings": timing.paintings, "repainting": timing.repainting}
    study = replace(study, warnings=said, sources=sources)
    summed, accumulator = _summed(study, images, settings, shares, how, progress_part(progress, 0, 0.25))
    mean = replace(summed.static, values=summed.result.deposition.dose_gy)
    advance = progress_part(progress, 0.25, 1)
    doses = interplay.course_doses(accumulator, mean.values, labels, breathing, timing.deliveries, draws, advance)
    return replace(summed, interplay=interplay.summarised(doses, mean, summed.static, structures, metrics))


def accumulate_dose(
    *inputs: Any,
    fractions_on: Mapping[object, float] | None = None,
    reference: str | None = None,
    deformations: Displacements | None = None,
    mapping: str = "energy",
    progress: Progress = None,
    **options: Any,
) -> SummedDose:
    """Compute a plan on the CTs of several days, and sum dose and LET on one of them.

    Parameters
    ----------
    *inputs
        As for `load_study`, with all the CTs. A CT in another frame of reference than the plan needs a rigid
        registration, which places the plan on it.
    fractions_on : dict, optional
        How many fractions were given on each CT, by its series number, description or file name. They add up to the
        plan's, and a CT that is not named gets none. By default all CTs have equal shares.
    reference : str, optional
        The CT on which the dose is summed. By default it is the first in the plan's frame of reference.
    deformations, mapping, progress, **options
        As for `compute_motion`.

    Returns
    -------
    SummedDose
        On the reference, for the whole course.

    Raises
    ------
    InputError
        If an input or an option cannot be used, or it is unclear which image a deformation belongs to.

    Examples
    --------
    >>> from dbs_plugin.delivery import accumulate_dose
    >>> inputs, days = ("study", "treatment/ct.mha", "treatment/REG.dcm"), {"series 1": 20, "ct.mha": 10}
    >>> found = accumulate_dose(*inputs, fractions_on=days, machine="machine.txt", grid=5, quality="draft")
    >>> [(image.label, round(image.share, 2)) for image in found.images]
    [('series 1', 0.67), ('image 1', 0.33)]
    """
    settings, mapping = _settings(options), arguments.choice("--mapping", mapping, MAPPINGS)
    with opened(inputs, options) as open_inputs:
        if open_inputs.options["delivered"]:
            raise InputError("--delivered cannot be summed over several CTs; give each CT its own records in dbs dose.")
        scans, displacements = find_scans(open_inputs.given, open_inputs.found)
        if len({scan.label for scan in scans}) < len(scans):  # other days' series often have the same number
            scans = [replace(scan, label=f"CT {n}", names=(scan.label, *scan.names)) for n, scan in enumerate(scans, 1)]
        if len(scans) < 2:
            raise InputError(f"Accumulation needs several CTs, and the inputs hold {len(scans)}.")
        chosen = _planned(scans, open_inputs) if reference is None else called(scans, reference, "--reference")
        counts = {
            called(scans, name, "--fractions-on"): arguments.number("--fractions-on", n)
            for name, n in (fractions_on or {}).items()
        }
        study, images = load_images(open_inputs, scans, chosen, displacements, deformations or {})
    if counts and not (min(counts.values()) >= 0 and abs(sum(counts.values()) - study.fractions) < 1e-6):
        raise InputError(
            f"--fractions-on must add up to the plan's {study.fractions} fractions; --fractions changes that."
        )
    shares = {scan.label: counts.get(scan, 0) / study.fractions if counts else 1 / len(scans) for scan in scans}
    if not counts:
        study = replace(
            study, warnings=(*study.warnings, f"Each of the {len(scans)} CTs gets an equal share of the fractions.")
        )
    return _summed(
        study, images, settings, shares, {"kind": "accumulation", "mapping": mapping}, progress_part(progress, 0, 1)
    )[0]


def _settings(options: dict[str, Any]) -> Settings:
    """They are taken out of the options."""
    settings = Settings(**{one.name: options.pop(one.name) for one in fields(Settings) if one.name in options})
    if settings.let_in == "medium":
        raise InputError("LET in the medium cannot be summed over images, in which the medium's density differs.")
    return settings


def _periods_s(period: float | None, trace: str | os.PathLike[str] | None) -> list[float] | None:
    if period is not None and trace is not None:
        raise InputError("--period and --trace both give the breathing; give one of them.")
    if trace is not None:
        return read_trace_periods_s(Path(trace)).tolist()
    return None if period is None else [checked_period_s(arguments.number("--period", period))]


def _planned(scans: Sequence[Scan], inputs: OpenInputs) -> Scan:
    plan = inputs.given.plans[0] if inputs.given.plans else choose_plan(inputs.found, inputs.options["plan"])[0].header
    with reading("the plan"):
        frame = plan.get("FrameOfReferenceUID") if hasattr(plan, "get") else None
    return next((scan for scan in scans if frame and scan.frame == frame), scans[0])


def _summed(
    study: Study,
    images: Sequence[Image],
    settings: Settings,
    shares: Mapping[str, float],
    how: Mapping[str, Any],
    advance: Callable[[float], object],
) -> tuple[SummedDose, Accumulator]:
    start_s = time.perf_counter()
    accumulator = Accumulator(study, images, settings, how["mapping"])
    deposition, records = accumulator.sum(shares, advance)
    study = replace(study, options={**study.options, "summed": how["kind"]})
    warnings = tuple(dict.fromkeys((*study.warnings, *deposition.warnings)))
    result = DoseResult(study, settings, deposition, accumulator.engine, warnings, time.perf_counter() - start_s)
    static = Volume(accumulator.static.dose_gy, study.grid, f"Dose to {settings.dose_to}", GY)
    how = {"reference": images[0].label, **how}
    return SummedDose(result, static, tuple(records), accumulator.own_deformations, how), accumulator
