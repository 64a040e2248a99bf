"""A study with the warnings of its dose, for the results that do not need the dose itself."""

from collections.abc import Mapping
from typing import NamedTuple

from dbs_plugin.engine.plan_engine import PlanEngine
from dbs_plugin.engine.scoring.channels import EnergyFunction
from dbs_plugin.engine.settings import Settings
from dbs_plugin.job.study import Study


class CheckedPlan(NamedTuple):
    """These are as in a `ComputedDose`."""

    study: Study
    settings: Settings
    engine: PlanEngine
    warnings: tuple[str, ...]


def checked_plan(
    study: Study, settings: Settings, weightings: Mapping[str, EnergyFunction] | None = None
) -> CheckedPlan:
    engine = PlanEngine(study.fields, settings, weightings)
    return CheckedPlan(study, settings, engine, (*study.warnings, *engine.warnings(study.phantom, study.grid)))
