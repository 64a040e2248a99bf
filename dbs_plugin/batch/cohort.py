"""The cohort's table: a row for each structure of each study, with its metrics and the study's gamma pass rates."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from dbs_plugin.analysis.storage import write_csv
from dbs_plugin.batch.tasks import Outcome
from dbs_plugin.job.folders import format_name
from dicom_io.files.atomic import staged_file

COHORT_NAME = "cohort.csv"
_KIND = "batch cohort"
_FIRST_COLUMNS = ("name", "status", "structure", "volume_cm3")
_LAST_COLUMNS = ("note", "warnings")


def is_cohort_table(path: Path) -> bool:
    """Whether a batch wrote it. A user may well have given that name to a list of patients."""
    try:
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            return format_name(_KIND) in file.readline()
    except OSError:
        return False


def write_cohort(path: Path, outcomes: Iterable[Outcome]) -> None:
    outcomes = list(outcomes)
    rows = [row for outcome in outcomes for row in _rows(outcome)]
    of_studies = [column for outcome in outcomes for column in outcome.cohort.get("study", ())]
    used = dict.fromkeys([*_FIRST_COLUMNS, *of_studies, *(column for row in rows for column in row)])
    columns = [*(column for column in used if column not in _LAST_COLUMNS), *_LAST_COLUMNS]
    cells = (["" if row.get(column) is None else row[column] for column in columns] for row in rows)
    with staged_file(path) as staged:
        write_csv(staged, _KIND, columns, cells)


def _rows(outcome: Outcome) -> Iterator[dict[str, Any]]:
    """A study with no structure, or with no result, still has a row."""
    shared = {"name": outcome.name, "status": outcome.status, "warnings": " ".join(outcome.warnings)}
    for structure, cells in (outcome.cohort.get("structures") or {"": {}}).items():
        note = f"{outcome.error} {cells.get('note', '')}".strip()
        yield shared | outcome.cohort.get("study", {}) | cells | {"structure": structure, "note": note}
