"""One task's calculation and analysis, and the writing of its folder."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from dbs_plugin import delivery
from dbs_plugin.analysis.biology.weighting import Biology, BiologyResult
from dbs_plugin.batch.state import write_state
from dbs_plugin.batch.study_analysis import Findings, StudyAnalysis
from dbs_plugin.batch.tasks import ANALYSIS_OPTIONS, Task
from dbs_plugin.delivery.options import take_task
from dbs_plugin.job.compute import compute_dose
from dbs_plugin.job.keywords import StudyKeywords
from dbs_plugin.job.loading import load_study
from dbs_plugin.job.output import DoseResult
from dicom_io.errors import InputError


def compute_task(task: Task, task_fingerprint: str) -> None:
    options = dict(task.options)
    formats, (kind, keywords) = options.pop("format", ()), take_task(options)
    analysis = StudyAnalysis({name: options.pop(name) for name in ANALYSIS_OPTIONS if name in options})
    is_summed = kind in ("motion", "accumulate")
    extras: dict[str, Any] = {"extra_writers": [], "extra_record": {}}
    whole: DoseResult | BiologyResult
    write: Callable[..., object]
    if is_summed:
        refused = {"--per-beam": options.pop("per_beam", False), "--neutrons": options.pop("neutrons", False)}
        for what, is_given in (refused | {"RBE and LET-weighted doses": analysis.biology}).items():
            if is_given:
                raise InputError(f"{what} cannot be given with --{kind}.")
        compute = delivery.compute_motion if kind == "motion" else delivery.accumulate_dose
        summed = compute(*task.inputs, **keywords, **options)
        write = functools.partial(summed.write, report=analysis.report, prescription_gy=analysis.prescription_gy)
        whole = summed.result
    else:
        whole = _compute(task, options, analysis.biology)
        if kind:
            whole, extras = _with_dose_rate(whole, keywords)
        write = whole.write
    if task.is_analysed:
        findings = analysis.find(whole, task.inputs)
        extras["extra_record"] |= findings.record()
        extras["extra_writers"].append(findings.write_tables)
        if analysis.report and not is_summed:
            extras["extra_writers"].append(functools.partial(_write_report, whole, findings, analysis.prescription_gy))

    def add_state(staging: Path) -> None:
        write_state(staging, task, task_fingerprint, (source.path for source in _physical(whole).study.sources))

    extras["extra_writers"].append(add_state)  # last, since it lists the other files
    extras["extra_record"]["batch_fingerprint"] = task_fingerprint
    write(task.output, formats, **extras)


def _compute(task: Task, options: dict[str, Any], biology: Biology | None) -> DoseResult | BiologyResult:
    if biology is None:
        return compute_dose(*task.inputs, **options)
    of_study = {name: options.pop(name) for name in StudyKeywords.__annotations__ if name in options}
    return biology.compute(load_study(*task.inputs, **of_study), **options)


def _physical(whole: DoseResult | BiologyResult) -> DoseResult:
    return whole.physical if isinstance(whole, BiologyResult) else whole


def _with_dose_rate(
    whole: DoseResult | BiologyResult, keywords: dict[str, Any]
) -> tuple[DoseResult | BiologyResult, dict[str, Any]]:
    from dbs_plugin.delivery.dose_rate import with_dose_rate

    rated, extras = with_dose_rate(replace(_physical(whole), warnings=whole.warnings), **keywords)
    return replace(whole, warnings=rated.warnings), extras


def _write_report(
    whole: DoseResult | BiologyResult, findings: Findings, prescription_gy: float | None, folder: Path
) -> None:
    from dbs_plugin.analysis.report.dose import write_report

    path, names = folder / "report.html", list(findings.row_of)
    write_report(path, whole, comparison=findings.comparison, names=names, prescription_gy=prescription_gy)
