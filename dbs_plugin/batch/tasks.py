"""What a batch is made of, and what comes of each part."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dbs_plugin._version import __version__

COMPUTED, UP_TO_DATE, FAILED, WAITING = "computed", "up to date", "failed", "waiting"
ANALYSIS_OPTIONS = (
    *("rbe", "alpha_beta", "dose_let", "dose_above_let", "dvh", "structure", "metric", "report", "prescription"),
    *("compare", "compare_with", "gamma", "threshold", "scale_a", "scale_b"),
)


@dataclass(frozen=True)
class Task:
    """One study. Paths are absolute, since a worker may have another working directory."""

    name: str
    inputs: tuple[Path, ...]
    output: Path
    options: Mapping[str, Any]  # those of the command that were given, by their Python names
    problem: str = ""  # why it cannot run, if that is known beforehand
    version: str = __version__

    @property
    def is_analysed(self) -> bool:
        return any(self.options.get(name) for name in ANALYSIS_OPTIONS)


@dataclass(frozen=True)
class Outcome:
    name: str
    status: str
    seconds: float | None = None
    figures: Mapping[str, float] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    error: str = ""  # why it failed, or why it was not compared
    cohort: Mapping[str, Any] = field(default_factory=dict)  # what its run.json holds for the cohort's table


def failure(task: Task, error: str, seconds: float | None = None) -> Outcome:
    if (task.output / "dose.dcm").exists():
        error += " The files in its folder are from an earlier run."
    return Outcome(task.name, FAILED, seconds, error=error)
