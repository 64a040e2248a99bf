"""Options of the commands that weight, compare and summarise doses."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import click

from dbs_plugin.cli.console import printable

if TYPE_CHECKING:
    from dbs_plugin.analysis.biology.weighting import Biology


class Numbers(click.ParamType):
    """A fixed count of numbers in one word, such as 10,-20,5."""

    def __init__(self, form: str, separator: str = ",") -> None:
        self.name, self.separator = form, separator

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> tuple[float, ...]:
        try:
            numbers = tuple(float(part.lower().strip("% m")) for part in value.split(self.separator))
        except ValueError:
            numbers = ()
        if len(numbers) != len(self.name.split(self.separator)) or not all(map(math.isfinite, numbers)):
            self.fail(f"{value!r} is not of the form {self.name}.", param, ctx)
        return numbers


class Dose(click.ParamType):
    """Positive and finite."""

    name = "dose"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        dose = click.FLOAT.convert(value, param, ctx)
        if not 0 < dose < math.inf:
            self.fail(f"{value!r} is no positive dose.", param, ctx)
        return dose


POINT = Numbers("X,Y,Z")
_MODELS = "constant (1.1), a number, mcnamara, wedenberg, carabe, unkelbach, rorvik, mkm, or a CSV table"

RBE: dict[str, Any] = {"multiple": True, "metavar": "MODEL", "help": f"RBE-weighted dose: {_MODELS}."}
ALPHA_BETA: dict[str, Any] = {
    "multiple": True,
    "metavar": "[NAME=]GY",
    "help": "Alpha/beta everywhere, or in a structure; may be repeated, and a later structure wins.  [default: 2]",
}
STRUCTURE: dict[str, Any] = {"multiple": True, "metavar": "NAME", "help": "Only these structures; may be repeated."}
PRESCRIPTION: dict[str, Any] = {
    "type": Dose(),
    "metavar": "GY(RBE)",
    "help": "100% of the report's isodose lines.  [default: the plan's]",
}

rbe = click.option("--rbe", **RBE)
alpha_beta = click.option("--alpha-beta", **ALPHA_BETA)
structure = click.option("--structure", "names", **STRUCTURE)
metric = click.option(
    "--metric", "metrics", multiple=True, metavar="D90%|D1cc|V20Gy", help="A further metric; may be repeated."
)
report = click.option("--report", is_flag=True, help="Write a self-contained HTML page too.")
prescription = click.option("--prescription", "prescription_gy", **PRESCRIPTION)


def check_prescription(prescription_gy: float | None, report: bool) -> None:
    if prescription_gy is not None and not report:
        raise click.UsageError("--prescription is for the isodose lines of the page that --report writes.")


def biology_of(rbe: Sequence[str], alpha_beta: Sequence[str], **more: Any) -> Biology | None:
    """None, with nothing imported, if none of the options was given."""
    if not (rbe or alpha_beta or any(more.values())):
        return None
    from dbs_plugin.analysis.biology.from_options import biology_from

    return biology_from(rbe, alpha_beta, **more)


def echo_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """The first column is text, and the others are set to the right."""
    lines = [header, *([printable(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for name, *cells in lines:
        click.echo("  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]))


def shown_metrics(metrics: Mapping[str, float], asked: Sequence[str]) -> list[str]:
    """The few that fit a terminal; the CSV files hold them all."""
    return [name for name in metrics if name in ("D98%", "mean", "D2%", *asked)]


def figure(value: float) -> str:
    """A dash stands for what is not known."""
    return f"{value:.2f}" if math.isfinite(value) else "-"
