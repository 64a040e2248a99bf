"""`dbs batch`."""

from __future__ import annotations

import functools
import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from dbs_plugin.batch.cohort import COHORT_NAME, is_cohort_table, write_cohort
from dbs_plugin.batch.runners import run_locally, run_on_dask
from dbs_plugin.batch.sources import LIST_SEPARATOR, Parsers, find_tasks
from dbs_plugin.batch.summary import SUMMARY_NAME, write_summary
from dbs_plugin.batch.tasks import FAILED, WAITING, Outcome, Task
from dbs_plugin.cli import analysis_options as shared
from dbs_plugin.cli import console, delivery_options, options
from dbs_plugin.engine.settings import Settings
from dicom_io.errors import InputError
from dicom_io.files.atomic import check_destination
from dicom_io.files.text_tables import parse_number

_DELIVERY_OPTIONS = {
    "motion": {"is_flag": True, "help": "Do as dbs motion does."},
    "accumulate": {"is_flag": True, "help": "Do as dbs accumulate does."},
    **delivery_options.SUMMING,
    **delivery_options.DAYS,
    **delivery_options.BREATHING,
    **delivery_options.PAINTING,
    **delivery_options.RATE,
}
del _DELIVERY_OPTIONS["deformation"]  # each study has its own, which it holds among its inputs
_NUMBERS = click.types.FloatParamType, shared.Dose
_SCALE = {"type": click.FloatRange(0, min_open=True), "metavar": "FACTOR"}
_ANALYSIS_OPTIONS = {
    "dvh": {"is_flag": True, "help": "Write dose and LET metrics by structure. Each option below does that too."},
    "structure": shared.STRUCTURE,
    "metric": {"multiple": True, "metavar": "D90%|D1cc|V20Gy", "help": "A further metric of dose; may be repeated."},
    "rbe": shared.RBE | {"help": f"{shared.RBE['help']} May be repeated."},
    "alpha_beta": shared.ALPHA_BETA,
    "dose_let": {"is_flag": True, "help": "Add dose × LETd."},
    "dose_above_let": {"type": float, "multiple": True, "metavar": "KEV/UM", "help": "Add the dose above this LET."},
    "compare": {"is_flag": True, "help": "Compare with the RT Dose that each study holds."},
    "compare_with": {"type": click.Path(path_type=Path), "metavar": "FILE", "help": "Compare with this dose instead."},
    "gamma": {
        "multiple": True,
        "type": shared.Numbers("PERCENT/MM", "/"),
        "help": "A criterion; may be repeated.  [default: 3/3, 2/2 and 1/1]",
    },
    "threshold": {"type": float, "metavar": "PERCENT", "help": "Of gamma.  [default: 10]"},
    "scale_a": _SCALE | {"help": "Multiply the reference."},
    "scale_b": _SCALE | {"help": "Multiply our dose, for the comparison only."},
    "report": {"is_flag": True, "help": "Write report.html for each study."},
    "prescription": shared.PRESCRIPTION,
}


@click.command("batch")
@click.argument("source", type=click.Path(path_type=Path))
@options.output
@click.option("--jobs", type=click.IntRange(1), metavar="N", help="Studies computed at once, here.  [default: 1]")
@click.option("--scheduler", metavar="ADDRESS", help="Compute on the workers of this Dask scheduler.")
@options.study
@options.settings
@options.files
@options.group("of_delivery", dict, _DELIVERY_OPTIONS)
@options.group("of_analysis", dict, _ANALYSIS_OPTIONS)
def command(
    source: Path,
    output: Path,
    jobs: int | None,
    scheduler: str | None,
    study_options: dict[str, Any],
    settings: Settings,
    file_options: dict[str, Any],
    of_delivery: dict[str, Any],
    of_analysis: dict[str, Any],
) -> None:
    """Compute many studies, here or on a Dask cluster.

    SOURCE is a folder with a folder or a zip for each study, or a CSV manifest with the columns input, name and any
    of the options from --machine on. DIR gets a folder for each study, and summary.csv; with any option from --dvh
    on, also cohort.csv. Run it again to compute only what is missing or whose inputs changed. The exit status is 1 if
    a study failed.
    """
    if jobs and scheduler is not None:
        raise InputError("--jobs is for this machine; with --scheduler, each worker takes one study at a time.")
    common = study_options | asdict(settings) | file_options | of_delivery | of_analysis
    tasks, warnings = find_tasks(source, output, common, _cell_parsers())
    console.warn(warnings)
    tables = _tables(source, output, tasks)
    outcomes = {task.name: Outcome(task.name, WAITING) for task in tasks}
    arriving = run_locally(tasks, jobs or 1) if scheduler is None else run_on_dask(tasks, scheduler, click.echo)
    with closing(arriving):
        for count, outcome in enumerate(arriving, 1):
            outcomes[outcome.name] = outcome
            for path, write in tables.items():
                write(path, outcomes.values())
            click.echo(console.printable(f"[{count}/{len(tasks)}] {_told(outcome)}"))
            console.warn(outcome.warnings)
    counts = Counter(outcome.status for outcome in outcomes.values())
    counts.update("not compared" for outcome in outcomes.values() if outcome.error and outcome.status != FAILED)
    told = ", ".join(f"{count} {status}" for status, count in counts.items())
    click.echo(f"{told}; see {' and '.join(map(str, tables))}")
    if counts[FAILED]:
        raise click.exceptions.Exit(1)


def _tables(source: Path, output: Path, tasks: Sequence[Task]) -> dict[Path, Callable[..., None]]:
    """What writes each. An earlier cohort's table is written again in any case, or it would outlive its results."""
    writers = {SUMMARY_NAME: write_summary}
    earlier = [SUMMARY_NAME, *[COHORT_NAME] * is_cohort_table(output / COHORT_NAME)]
    if COHORT_NAME in earlier or any(task.is_analysed for task in tasks):
        writers[COHORT_NAME] = write_cohort
    check_destination(output, writers, [source], earlier)
    return {output / name: write for name, write in writers.items()}


def _told(outcome: Outcome) -> str:
    if outcome.status == FAILED:
        return f"{outcome.name}: {outcome.status}. {outcome.error}"
    return f"{outcome.name}: {outcome.status}, at most {outcome.figures['max_dose_gy']:.4g} Gy. {outcome.error}".strip()


def _cell_parsers() -> Parsers:
    """A cell is read as the option of the same name is."""
    own = ("output", "jobs", "scheduler")
    columns = [option for option in command.params if isinstance(option, click.Option) and option.name not in own]
    return {str(option.name): functools.partial(_parse_cell, option) for option in columns}


def _parse_cell(option: click.Option, text: str) -> Any:
    if option.multiple:
        return tuple(_parse_value(option.type, part.strip()) for part in text.split(LIST_SEPARATOR) if part.strip())
    return _parse_value(option.type, text)


def _parse_value(kind: click.ParamType, text: str) -> Any:
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", text):
        raise ValueError(f"the comma of {text} may mark decimals or thousands; write it with a point, or with neither.")
    number = parse_number(text) if isinstance(kind, _NUMBERS) else None  # with a decimal comma too
    try:
        return kind(text if number is None else number)
    except click.BadParameter as error:
        raise ValueError(error.message) from None
