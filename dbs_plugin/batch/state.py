"""What makes a result current. The state lands in the same atomic write as the result, so a kill cannot part them."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from dbs_plugin.batch.tasks import Task

STATE_NAME = "batch.json"
_FORMAT = {"format": "dbs-plugin batch state", "format_version": 1}


def fingerprint(task: Task) -> str:
    """A hash of the version, the options and the contents of every input, wherever that input lies."""

    def content(value: Any) -> Any:
        if isinstance(value, tuple):
            return [content(one) for one in value]
        if not isinstance(value, Path):
            return value
        root = value.parent if value.name.upper() == "DICOMDIR" else value  # it stands for its folder
        return sorted((file.relative_to(root).as_posix(), _sha256(file)) for file in _files(root, task.output.parent))

    options = {key: content(value) for key, value in task.options.items() if key != "threads"}
    described = [task.version, options, [content(path) for path in task.inputs]]
    return hashlib.sha256(json.dumps(described, sort_keys=True).encode()).hexdigest()


def write_state(staging: Path, task: Task, task_fingerprint: str, files_read: Iterable[Path]) -> None:
    """A reader may open files beside those that it is given, such as the voxels of a .mhd; these are noted too."""
    given = [path for path in (*task.inputs, *task.options.values()) if isinstance(path, Path)]
    beside = {str(path): _sha256(path) for path in set(files_read) if not any(map(path.is_relative_to, given))}
    results = {path.name: _sha256(path) for path in sorted(staging.iterdir())}
    state = _FORMAT | {"fingerprint": task_fingerprint, "results": results, "also_read": beside}
    (staging / STATE_NAME).write_text(json.dumps(state, indent=1) + "\n", encoding="utf-8")


def current_record(task: Task, task_fingerprint: str) -> dict[str, Any] | None:
    """The task's run.json, if its result is whole and was made of these very inputs."""
    try:
        state = json.loads((task.output / STATE_NAME).read_bytes())
        wanted = _FORMAT | {"fingerprint": task_fingerprint}
        if any(state[key] != value for key, value in wanted.items()):
            return None
        digests = state["results"] | state["also_read"]  # the latter's paths are absolute
        if any(_sha256(task.output / name) != digest for name, digest in digests.items()):
            return None
        record = json.loads((task.output / "run.json").read_bytes())
        return record if record["batch_fingerprint"] == task_fingerprint else None
    except (OSError, ValueError, KeyError, TypeError, AttributeError):  # missing or damaged: compute again
        return None


def _files(path: Path, results: Path) -> Iterator[Path]:
    """Every readable file at or under a path, through links, but for the batch's own results."""
    if path.is_file():
        yield path
    seen = {results.resolve()}
    for folder, subfolders, names in os.walk(path, followlinks=True):
        real = Path(folder).resolve()
        if real in seen:
            subfolders.clear()
            continue
        seen.add(real)
        subfolders.sort()
        yield from (file for name in names if os.access(file := Path(folder, name), os.R_OK) and file.is_file())


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
