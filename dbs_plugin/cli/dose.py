"""`dbs dose`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dbs_plugin.cli import console, delivery_options, dose_analysis, options
from dbs_plugin.cli.process import without_collecting
from dbs_plugin.engine.settings import Settings

if TYPE_CHECKING:
    from dbs_plugin.job.output import DoseResult
    from dbs_plugin.job.study import Study
    from dicom_io.plan.model import BeamDifference


@click.command("dose")
@options.inputs
@options.output
@options.study
@options.settings
@options.files
@dose_analysis.analysis
@options.group("of_rate", dict, delivery_options.RATE | delivery_options.PAINTING)
@options.progress
def command(
    inputs: tuple[Path, ...],
    output: Path,
    study_options: dict[str, Any],
    settings: Settings,
    file_options: dict[str, Any],
    analysis: dose_analysis.DoseAnalysis,
    of_rate: dict[str, Any],
    progress: str,
) -> None:
    """Compute dose and LET from a CT and an RT Ion Plan.

    INPUT is folders, files and zips, in any order. DIR gets dose.dcm, let_d.dcm, let_t.dcm and run.json.
    """
    from dbs_plugin.delivery.options import take_task
    from dbs_plugin.job.loading import load_study
    from dbs_plugin.job.output import check_output

    formats, (task, keywords) = file_options.pop("format", ()), take_task(of_rate)
    study = load_study(*inputs, **study_options)
    check_output(study, output, formats)
    result = compute(study, settings, progress, analysis.compute, **file_options)
    extras: dict[str, Any] = {}
    if task:
        from dbs_plugin.delivery.dose_rate import with_dose_rate

        said = result.warnings
        with console.show_progress("Dose rate", progress) as tick:
            result, extras = with_dose_rate(result, progress=tick, **keywords)
        console.warn(warning for warning in result.warnings if warning not in said)
    tell_written(result, analysis.write(result, output, formats, **extras))


def compute(
    study: Study, settings: Settings, progress: str, how: Callable[..., DoseResult] | None = None, **extras: Any
) -> DoseResult:
    """`compute_dose`, or `how`, with a progress bar. What is known to be doubtful is said before the wait."""
    console.warn(study.warnings)
    with without_collecting():
        from dbs_plugin.cli.compiling import shared_compilation
        from dbs_plugin.engine.workers import available_cores
        from dbs_plugin.job.compute import compute_dose

    cores = min(settings.threads or available_cores(), available_cores())
    with console.show_progress("Dose", progress) as tick, shared_compilation(cores):
        result = (how or compute_dose)(study, **asdict(settings), **extras, progress=tick)
    console.warn(warning for warning in result.warnings if warning not in study.warnings)
    return result


def delivery_line(differences: Sequence[BeamDifference]) -> str:
    """run.json has each beam of each fraction."""
    percent = [one.meterset_percent for one in differences]
    return (
        f"Delivered: {min(percent):.1f}% to {max(percent):.1f}% of a beam's meterset, "
        f"{console.counted(sum(one.interruptions for one in differences), 'interruption')}, spots up to "
        f"{max(one.position_rms_mm for one in differences):.2f} mm (rms) and "
        f"{max(one.position_worst_mm for one in differences):.2f} mm (worst) from the planned ones."
    )


def tell_written(result: DoseResult, paths: list[Path]) -> None:
    study = result.study
    click.echo(
        f"{console.counted(len(study.beams), 'beam')}, {console.counted(study.spot_count, 'spot')}, "
        f"{study.protons:.4g} protons in {console.counted(study.fractions, 'fraction')}: "
        f"at most {result.deposition.dose_gy.max():.4g} Gy, computed in {result.compute_time_s:.1f} s."
    )
    if study.plan and study.plan.delivered:
        click.echo(delivery_line(study.plan.delivered.differences))
    click.echo(console.printable(f"Wrote {', '.join(path.name for path in paths)} to {paths[0].parent}"))
