"""What is made of a plan beyond its dose: spectra, biology, comparison, influence, robustness and the report."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dbs_plugin.analysis.biology.rbe_models import custom_rbe, mkm_rbe
    from dbs_plugin.analysis.biology.weighting import Biology
    from dbs_plugin.analysis.comparison.compute import compare
    from dbs_plugin.analysis.planning.dose_operator import dose_operator
    from dbs_plugin.analysis.planning.influence import compute_influence, read_influence
    from dbs_plugin.analysis.planning.new_plan import write_plan
    from dbs_plugin.analysis.planning.robustness import compute_robustness
    from dbs_plugin.analysis.planning.scenarios import Scenario, standard_scenarios
    from dbs_plugin.analysis.report.dose import write_report
    from dbs_plugin.analysis.spectra.compute import compute_spectra

__all__ = [
    "Biology",
    "Scenario",
    "compare",
    "compute_influence",
    "compute_robustness",
    "compute_spectra",
    "custom_rbe",
    "dose_operator",
    "mkm_rbe",
    "read_influence",
    "standard_scenarios",
    "write_plan",
    "write_report",
]

_NAMES_IN = {
    "biology.rbe_models": ("custom_rbe", "mkm_rbe"),
    "biology.weighting": ("Biology",),
    "comparison.compute": ("compare",),
    "planning.dose_operator": ("dose_operator",),
    "planning.influence": ("compute_influence", "read_influence"),
    "planning.new_plan": ("write_plan",),
    "planning.robustness": ("compute_robustness",),
    "planning.scenarios": ("Scenario", "standard_scenarios"),
    "report.dose": ("write_report",),
    "spectra.compute": ("compute_spectra",),
}


def __getattr__(name: str) -> Any:
    """Each part is imported on first use, so that none pays for another's libraries."""
    for module, names in _NAMES_IN.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
