"""`dbs compare`"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dbs_plugin.cli import analysis_options as shared
from dbs_plugin.cli import console

if TYPE_CHECKING:
    from dbs_plugin.analysis.comparison.output import Comparison

_PATH = click.Path(path_type=Path)


@click.command()
@click.argument("a", type=_PATH)
@click.argument("b", type=_PATH)
@click.option("-o", "--output", type=_PATH, metavar="DIR", help="Folder for maps and tables.  [default: only print]")
@click.option(
    "--gamma",
    "criteria",
    multiple=True,
    type=shared.Numbers("PERCENT/MM", "/"),
    help="A criterion, taken globally and locally; may be repeated.  [default: 3/3, 2/2 and 1/1]",
)
@click.option(
    "--threshold", "threshold_percent", default=10.0, metavar="PERCENT", show_default=True, help="Of the normalisation."
)
@click.option("--normalise", "normalisation", type=float, metavar="GY", help="What 100% is.  [default: A's maximum]")
@click.option("--scale-a", default=1.0, metavar="FACTOR", help="Multiply A first: by 1.1, or by the fractions.")
@click.option("--scale-b", default=1.0, metavar="FACTOR", help="Multiply B first.")
@click.option("--structures", type=_PATH, metavar="FILE", help="An RT Structure Set, for histograms.")
@shared.structure
@click.option("--within", metavar="NAME", help="Judge only the voxels of this structure.")
@shared.metric
@click.option("--let-a", type=_PATH, metavar="FILE", help="A's LET, for LET histograms.  [default: a folder's own]")
@click.option("--let-b", type=_PATH, metavar="FILE", help="B's LET.")
@click.option("--point", "centre_mm", type=shared.POINT, help="Where profiles and planes meet (LPS, mm).")
@click.option("--line", "lines_mm", type=shared.POINT, nargs=2, multiple=True, help="The ends of a further profile.")
@shared.report
@shared.prescription
@click.option(
    "--ct",
    type=_PATH,
    metavar="DIR|FILE",
    help="For the contours' thickness, and the report's maps. A plan beside it adds its beams and prescription.",
)
def command(
    a: Path, b: Path, output: Path | None, report: bool, ct: Path | None, let_a: Path, let_b: Path, **options: Any
) -> None:
    """Compare B with the reference A: gamma, differences, profiles and histograms.

    Each is an RT Dose, an image (NIfTI, NRRD, MetaImage), the folder of a result, or a folder or zip with an RT
    Dose for each field. Their grids may differ.
    """
    from dbs_plugin.analysis.comparison.compute import CRITERIA, compare

    shared.check_prescription(prescription_gy := options.pop("prescription_gy"), report)
    if output is None and (report or options["lines_mm"]):
        raise click.UsageError("--report and --line need a folder to write to; give -o DIR.")
    if ct and not (report or options["structures"]):
        raise click.UsageError("--ct is for the pictures of --report, and for the slices of --structures.")
    if options["structures"] is None and (let_a or let_b or options["metrics"]):
        raise click.UsageError("--metric, --let-a and --let-b are for histograms, which need --structures.")
    comparison = compare(a, b, let=(let_a, let_b), ct=ct, criteria=options.pop("criteria") or CRITERIA, **options)
    console.warn(comparison.warnings)
    echo_gamma(comparison)
    _echo_metrics(comparison, options["metrics"])
    if output is not None:
        comparison.write(output, report=report, ct=ct, prescription_gy=prescription_gy)
        click.echo(f"\nWrote {console.printable(output)}")


def echo_gamma(comparison: Comparison) -> None:
    spread, first = comparison.difference_percent, comparison.gammas[0]
    normalisation = f"{comparison.normalisation:.4g} {comparison.unit}".strip()
    click.echo(
        f"With {normalisation} as 100%, {first.judged.size:,} voxels of the reference A reach "
        f"{first.criterion.threshold_percent:g}%. There B - A is {spread['mean']:+z.2f}% "
        f"on average, {spread['rms']:.2f}% rms; at high dose B / A is {comparison.ratio:.4f}.\n"
    )
    rows = ((one.criterion, f"{one.pass_percent:.2f}", f"{one.judged.mean():.3f}") for one in comparison.gammas)
    shared.echo_table(("Gamma", "Pass (%)", "Mean"), rows)


def _echo_metrics(comparison: Comparison, asked: tuple[str, ...]) -> None:
    if not (both := comparison.histograms):
        return
    names = shared.shown_metrics(both[0].metrics, asked)
    rows = (
        (pair[0].structure, *(shared.figure(one.metrics[name]) for name in names for one in pair))
        for pair in zip(both[::2], both[1::2], strict=True)
    )
    click.echo()
    shared.echo_table(("Structure", *(f"{name} {side}" for name in names for side in "AB")), rows)
