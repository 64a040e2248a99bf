"""`dbs motion`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dbs_plugin.cli import analysis_options as shared
from dbs_plugin.cli import console, delivery_options, options
from dbs_plugin.engine.settings import Settings

if TYPE_CHECKING:
    from dbs_plugin.delivery.output import SummedDose

formats = click.option("--format", "formats", **options.FILE_OPTIONS["format"])


@click.command("motion")
@options.inputs
@options.output
@options.group("own", dict, delivery_options.SUMMING | delivery_options.BREATHING | delivery_options.PAINTING)
@shared.structure
@shared.metric
@shared.report
@shared.prescription
@formats
@options.study
@options.settings
@options.progress
def command(own: dict[str, Any], names: tuple[str, ...], metrics: tuple[str, ...], **common: Any) -> None:
    """Compute a plan on a 4D CT: the mean over the breathing cycle and, with --period or --trace, the interplay.

    INPUT holds the phases and the plan, and may hold structures and deformations. DIR gets dose.dcm, let_d.dcm and
    let_t.dcm on the reference phase.
    """
    from dbs_plugin.delivery.compute import compute_motion

    summed = run(compute_motion, own | {"names": names, "metrics": metrics}, **common)
    rows = [
        (one.structure, one.metric, *map(shared.figure, (one.at_rest, one.mean, one.worst)), one.course)
        for one in summed.worst_cases
        if shared.shown_metrics({one.metric: 0.0}, metrics)
    ]
    if rows:
        shared.echo_table(("Structure", "Metric", "At rest", "Mean", "Worst", "In"), rows)


def run(
    compute: Callable[..., SummedDose],
    own: dict[str, Any],
    *,
    inputs: tuple[Path, ...],
    output: Path,
    study_options: dict[str, Any],
    settings: Settings,
    progress: str,
    formats: tuple[str, ...],
    report: bool,
    prescription_gy: float | None,
) -> SummedDose:
    """What `dbs motion` and `dbs accumulate` share."""
    from dbs_plugin.cli.dose import tell_written
    from dbs_plugin.delivery.options import keywords_of
    from dbs_plugin.job.folders import check_folder

    shared.check_prescription(prescription_gy, report)
    check_folder(output, "run", ["dose.dcm"])
    with console.show_progress("Images", progress) as tick:
        summed = compute(*inputs, progress=tick, **keywords_of(own), **study_options, **asdict(settings))
    console.warn(summed.warnings)
    written = summed.write(output, formats, report=report, prescription_gy=prescription_gy)
    motions = (f"{one.quality.largest_motion_mm:.1f}" if one.quality else "-" for one in summed.images)
    rows = (
        (one.label, f"{one.share:.1%}", one.deformation, mm) for one, mm in zip(summed.images, motions, strict=True)
    )
    shared.echo_table(("Image", "Share", "Deformation", "Motion, mm"), rows)
    tell_written(summed.result, written)
    return summed
