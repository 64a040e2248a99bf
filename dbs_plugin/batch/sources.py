"""The tasks of a folder of studies or of a CSV manifest."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from dbs_plugin.batch.cohort import COHORT_NAME
from dbs_plugin.batch.summary import SUMMARY_NAME
from dbs_plugin.batch.tasks import Task
from dicom_io.errors import InputError
from dicom_io.files.text_tables import Row, Table, find_table, read_text

Parsers = Mapping[str, Callable[[str], Any]]  # by option: a cell to its value, or ValueError

LIST_SEPARATOR = "|"
_OWN_COLUMNS = ("name", "input", "note")
_UNFIT_FOR_FOLDER = re.compile(r'[/\\:*?"<>|\x00-\x1f]|^\.|\.$')
_LONGEST_NAME = 100
_TABLES = (SUMMARY_NAME, COHORT_NAME)


def find_tasks(
    source: Path, output: Path, options: Mapping[str, Any], parsers: Parsers
) -> tuple[list[Task], list[str]]:
    """The tasks, and warnings. `options` hold for each study unless its row says otherwise."""
    output = output.resolve()
    options = {key: _anchored(key, value, Path.cwd()) for key, value in options.items()}
    if source.is_dir():
        return _folder_tasks(source.resolve(), output, options)
    return _manifest_tasks(source, output, options, parsers), []


def _folder_tasks(folder: Path, output: Path, options: Mapping[str, Any]) -> tuple[list[Task], list[str]]:
    if folder == output:
        raise InputError(f"{folder} holds the studies, so it cannot take the results too; give -o another folder.")
    entries = [path for path in sorted(folder.iterdir()) if not path.name.startswith(".") and path.resolve() != output]
    studies = [path for path in entries if path.is_dir() or path.suffix.lower() == ".zip"]
    if not studies:
        raise InputError(f"{folder} holds no study: each is a folder or a zip inside it. For one study, use dbs dose.")
    taken = {path.name.casefold() for path in studies if path.is_dir()}
    names = [path.name if path.is_dir() or path.stem.casefold() in taken else path.stem for path in studies]
    tasks = [Task(name, (path,), output / name, options) for name, path in zip(names, studies, strict=True)]
    loose = len(entries) - len(studies)
    warning = f"Beside the studies' folders and zips, the folder holds {loose} file{'s' * (loose > 1)} of no study."
    return tasks, [warning] if loose else []


def _manifest_tasks(path: Path, output: Path, options: Mapping[str, Any], parsers: Parsers) -> list[Task]:
    table = _read_manifest(path)
    known = [*_OWN_COLUMNS, *parsers]
    for index, column in enumerate(table.columns):
        if column not in known and (column or any(row.cells[index] for row in table.rows)):
            raise InputError(f"{path} has a column {column or 'with no heading'}; it takes only {', '.join(known)}.")
    if not table.rows:
        raise InputError(f"{path} lists no study.")
    tasks = []
    line_of: dict[str, int] = {}
    for row in table.rows:
        task = _row_task(row, table.columns, path, output, options, parsers)
        if line_of.setdefault(task.name.casefold(), row.line) != row.line:
            lines = f"lines {line_of[task.name.casefold()]} and {row.line}"
            raise InputError(f"{path}, {lines}: both results would be named {task.name}; tell them apart under name.")
        tasks.append(task)
    return tasks


def _read_manifest(path: Path) -> Table:
    text = read_text(path)
    table = find_table(text, str(path), ["input"])
    if table is None:
        raise InputError(f"{path} is no folder of studies, and no manifest: it has no header row with a column input.")
    # Other tables take such a line for a comment; here, a study named #1 would vanish.
    lines = enumerate(text.split("\n"), 1)
    if number := next((number for number, line in lines if re.match(r'[\s"]*#\w', line)), None):
        raise InputError(f"{path}, line {number}: no name may begin with #; for a comment, put a space after it.")
    return table


def _row_task(
    row: Row, columns: tuple[str, ...], manifest: Path, output: Path, options: Mapping[str, Any], parsers: Parsers
) -> Task:
    where, folder = f"{manifest}, line {row.line}", manifest.absolute().parent
    cells = {column: cell for column, cell in zip(columns, row.cells, strict=True) if cell}
    listed = [part.strip() for part in cells.get("input", "").split(LIST_SEPARATOR) if part.strip()]
    inputs = tuple(_located(Path(part), folder) for part in listed)
    name = cells.get("name") or (_name_of(inputs[0]) if inputs else f"line {row.line}")
    if _UNFIT_FOR_FOLDER.search(name) or name.casefold() in _TABLES or not 0 < len(name) <= _LONGEST_NAME:
        raise InputError(f"{where}: {name[:_LONGEST_NAME]!r} cannot be the name of a folder; give another under name.")
    task = Task(name, inputs, output / name, options)
    if not inputs:
        return replace(task, problem=f"{where}: the input is empty.")
    own = {}
    for column in (column for column in cells if column in parsers):
        try:
            own[column] = _anchored(column, parsers[column](cells[column]), folder)
        except ValueError as error:
            return replace(task, problem=f"{where}, column {column}: {error}")
    return replace(task, options=_merged(options, own))


def _merged(common: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    """A row's way of choosing the dose grid takes the place of the command's, whichever each of them is."""
    grids = {"grid", "grid_like"}
    displaced = grids if grids & set(own) else set()
    return {key: value for key, value in common.items() if key not in displaced} | dict(own)


def _name_of(path: Path) -> str:
    return path.name if path.is_dir() else path.stem


def _anchored(option: str, value: Any, folder: Path) -> Any:
    """An option's value, absolute if it is a path. A plan, a structure set or an RBE model may be a path or a name."""
    if isinstance(value, tuple):
        return tuple(_anchored(option, one, folder) for one in value)
    if option in ("plan", "structures", "rbe") and _located(Path(value), folder).is_file():
        value = Path(value)
    return _located(value, folder) if isinstance(value, Path) else value


def _located(path: Path, folder: Path) -> Path:
    found = folder / path.expanduser()
    if not found.exists():  # a manifest written on Windows
        found = folder / Path(str(path).replace("\\", "/")).expanduser()
    return found.resolve() if found.name == ".." else found
