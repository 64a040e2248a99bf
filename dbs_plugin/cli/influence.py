"""`dbs influence`"""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from dbs_plugin.cli import analysis_options as shared
from dbs_plugin.cli import console, options
from dbs_plugin.engine.settings import Settings


@click.command()
@options.inputs
@options.output
@click.option("--structure", "names", multiple=True, metavar="NAME", help="Only its voxels; may be repeated.")
@click.option("--setup", "setup_mm", type=click.FloatRange(0), metavar="MM", help="Add shifts along each axis.")
@click.option("--range", "range_percent", type=click.FloatRange(0), metavar="PERCENT", help="Add density errors.")
@click.option("--scenarios", "table", type=click.Path(path_type=Path), metavar="FILE", help="Add those of a CSV table.")
@click.option("--rbe", multiple=True, metavar="MODEL", help="Add alpha and root beta of a model of `dbs dose --rbe`.")
@shared.alpha_beta
@options.study
@options.settings
@options.progress
def command(
    inputs: tuple[Path, ...], output: Path, study_options: dict[str, Any], settings: Settings, progress: str, **own: Any
) -> None:
    """Dose and dose × LET per proton of each spot, as scipy sparse matrices."""
    from dbs_plugin import load_study
    from dbs_plugin.analysis.planning.influence import compute_influence
    from dbs_plugin.analysis.planning.scenarios import read_scenarios, standard_scenarios
    from dbs_plugin.job.folders import check_folder

    errors = own["setup_mm"], own["range_percent"]
    if own["table"] and errors != (None, None):
        raise click.UsageError("--scenarios takes the place of --setup and --range; give one or the other.")
    chosen: dict[str, Any] = {
        "structures": own["names"],
        "scenarios": read_scenarios(own["table"]) if own["table"] else standard_scenarios(*(e or 0 for e in errors)),
        "biology": shared.biology_of(own["rbe"], own["alpha_beta"]),
    }
    check_folder(output, "influence")
    study = load_study(*inputs, **study_options)
    console.warn(study.warnings)
    with console.show_progress("Influence", progress) as tick:
        influence = compute_influence(study, progress=tick, **chosen, **asdict(settings))
    console.warn(warning for warning in influence.warnings if warning not in study.warnings)
    influence.write(output)
    voxels, spots = influence.dose.shape
    size = f"{voxels:,} voxels by {spots:,} spots, {influence.dose.nnz:,} entries"
    scenarios = f", and {len(influence.others)} further scenarios" if influence.others else ""
    click.echo(f"Wrote {console.printable(output)}: {size}{scenarios}")
