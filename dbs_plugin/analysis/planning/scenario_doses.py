"""One scenario of a plan whose energies are solved: its patient, its dose, and the warnings that it adds."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from dbs_plugin.analysis.planning.scenarios import Scenario
from dbs_plugin.engine.plan_engine import PlanEngine
from dbs_plugin.engine.results import Deposition
from dbs_plugin.job.result import ComputedDose
from dbs_plugin.job.study import Study
from dicom_io.errors import InputError
from heterogeneity.grid import Grid
from heterogeneity.phantom import Phantom

Progress = Callable[[float], Any]


def phantom_in(scenario: Scenario, study: Study) -> Phantom:
    if not scenario.density_percent:
        return study.phantom
    return study.phantom.with_density_scaled(1 + scenario.density_percent / 100)


def deposit_in(scenario: Scenario, nominal: ComputedDose, progress: Progress | None = None) -> Deposition:
    phantom = phantom_in(scenario, nominal.study)
    with _named_in_errors(scenario):
        return nominal.engine.deposit(phantom, nominal.study.grid, shift_mm=scenario.shift_mm, progress=progress)


def warnings_in(scenario: Scenario, phantom: Phantom, grid: Grid, engine: PlanEngine) -> tuple[str, ...]:
    with _named_in_errors(scenario):
        return engine.warnings(phantom, grid, scenario.shift_mm)


@contextmanager
def _named_in_errors(scenario: Scenario) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"With {scenario}: {error}") from None


def new_warnings(scenario: Scenario, warnings: Iterable[str], earlier: Iterable[str]) -> list[str]:
    return [f"With {scenario}: {warning}" for warning in warnings if not is_said(warning, earlier)]


def is_said(warning: str, earlier: Iterable[str]) -> bool:
    """Whether an earlier warning differs from it only in a percentage."""
    gist, *gists = (re.sub(r"[-\d.]+%", "%", sentence) for sentence in (warning, *earlier))
    return any(other.endswith(gist) for other in gists)


def share_of(progress: Progress | None, index: int, count: int) -> Progress | None:
    """The progress of one scenario, as its part of the whole."""
    return None if progress is None else lambda done: progress((index + done) / count)
