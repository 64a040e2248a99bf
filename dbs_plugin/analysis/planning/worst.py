"""Which of several values of a DVH metric is the worst."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from dicom_io.structures.structure_set import StructureSet

_TARGETS = ("GTV", "CTV", "ITV", "PTV")
_COVERAGE_FROM_PERCENT = 50.0


def is_target(structures: StructureSet | None, name: str) -> bool:
    return structures is not None and structures.kind(name) in _TARGETS


def worst_index(values: Sequence[float] | np.ndarray, metric: str, of_target: bool) -> int:
    """Less is worse for a target's coverage, and more for all else. An unknown value is the worst."""
    return int(np.argmin(values) if of_target and _is_coverage(metric) else np.argmax(values))


def _is_coverage(metric: str) -> bool:
    name = metric.lower().replace(" ", "")
    if name.startswith("d"):
        return not name.endswith("cc") and float(name[1:].rstrip("%")) >= _COVERAGE_FROM_PERCENT
    return name != "max"
