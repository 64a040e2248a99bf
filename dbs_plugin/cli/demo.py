"""`dbs demo`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from dbs_plugin.cli import options
from dbs_plugin.cli.dose import compute, tell_written
from dbs_plugin.engine.settings import Settings

if TYPE_CHECKING:
    from dbs_plugin.job.output import DoseResult

_PICTURE = "dose_and_let.png"
_OUTLINES = ("Target", "Heart", "Cord")


@click.command("demo")
@click.option(
    "-o",
    "--output",
    default="dbs-demo",
    show_default=True,
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Folder for the results.",
)
@options.settings
@options.progress
def command(output: Path, settings: Settings, progress: str) -> None:
    """Run the whole job on the embedded sample: a synthetic thorax, with two fields on a target in the left lung.

    DIR gets the dose and LET as DICOM, a picture of both, and in sample/ the inputs, to try other commands on.
    """
    from dbs_plugin.job.output import check_output
    from dbs_plugin.job.sample import copy_sample, load_sample

    study = load_sample()
    check_output(study, output)
    result = compute(study, settings, progress)
    tell_written(result, result.write(output, extra_writers=[lambda folder: _draw(result, folder / _PICTURE)]))
    click.echo(f"The inputs are in {copy_sample(output / 'sample')}")


def _draw(result: DoseResult, path: Path) -> None:
    from dbs_plugin.analysis.report.overlays import dose_overlay, isodoses_of, let_overlay, prescription_of
    from dbs_plugin.analysis.report.planes import planes_figure
    from dbs_plugin.analysis.volume import GY, Volume

    study, dose, let_d = result.study, result.deposition.dose_gy, result.deposition.let_d_kev_um
    isodoses = isodoses_of(Volume(dose, study.grid, "Dose", GY), prescription_of(study.plan, None))
    figure = planes_figure(study, [dose_overlay(dose, isodoses=isodoses), let_overlay(let_d, dose)], outlines=_OUTLINES)
    figure.savefig(path, dpi=110)
