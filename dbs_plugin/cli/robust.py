"""`dbs robust`"""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dbs_plugin.cli import analysis_options as shared
from dbs_plugin.cli import console, options
from dbs_plugin.engine.settings import Settings

if TYPE_CHECKING:
    from dbs_plugin.analysis.planning.output import Robustness


@click.command()
@options.inputs
@options.output
@click.option("--setup", "setup_mm", type=click.FloatRange(0), metavar="MM", help="Along each axis.  [default: 3]")
@click.option("--range", "range_percent", type=click.FloatRange(0), metavar="PERCENT", help="[default: 3.5]")
@click.option("--scenarios", "table", type=click.Path(path_type=Path), metavar="FILE", help="A CSV table of your own.")
@shared.rbe
@shared.alpha_beta
@shared.structure
@shared.metric
@shared.report
@shared.prescription
@options.study
@options.settings
@options.progress
def command(
    inputs: tuple[Path, ...],
    output: Path,
    table: Path | None,
    study_options: dict[str, Any],
    settings: Settings,
    progress: str,
    **own: Any,
) -> None:
    """The dose under setup and range errors: voxel-wise minimum and maximum, and histogram bands."""
    from dbs_plugin import load_study
    from dbs_plugin.analysis.planning.robustness import compute_robustness
    from dbs_plugin.analysis.planning.scenarios import read_scenarios, standard_scenarios
    from dbs_plugin.job.folders import check_folder

    shared.check_prescription(own["prescription_gy"], own["report"])
    errors = {name: own[name] for name in ("setup_mm", "range_percent") if own[name] is not None}
    if table and errors:
        raise click.UsageError("--scenarios takes the place of --setup and --range; give one or the other.")
    scenarios = read_scenarios(table) if table else standard_scenarios(**errors)
    chosen = {
        "biology": shared.biology_of(own["rbe"], own["alpha_beta"]),
        "names": own["names"],
        "metrics": own["metrics"],
    }
    check_folder(output, "robustness")
    study = load_study(*inputs, **study_options)
    with console.show_progress("Scenarios", progress) as tick:
        robustness = compute_robustness(study, scenarios, progress=tick, **chosen, **asdict(settings))
    console.warn(robustness.warnings)
    robustness.write(output, report=own["report"], prescription_gy=own["prescription_gy"])
    _echo_bands(robustness, own["metrics"])
    click.echo(f"Wrote {console.printable(output)}: {len(robustness.scenarios)} scenarios")


def _echo_bands(robustness: Robustness, asked: tuple[str, ...]) -> None:
    if not robustness.bands:
        return
    names = shared.shown_metrics(next(iter(robustness.bands.values())).histograms[0].metrics, asked)
    rows = (
        (
            structure,
            *(
                "{} ({} to {})".format(*map(shared.figure, (one[0], one.min(), one.max())))
                for one in map(band.metric, names)
            ),
        )
        for structure, band in robustness.bands.items()
    )
    shared.echo_table((f"Structure, {robustness.nominal.unit}", *names), rows)
    click.echo()
