"""Dose and dose × LET of any spot weights, and their gradients, without the matrices."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
from scipy.sparse.linalg import LinearOperator

from dbs_plugin.analysis.biology.rbe_models import Function
from dbs_plugin.analysis.biology.weighting import Biology
from dbs_plugin.analysis.planning.scenarios import Scenario
from dbs_plugin.analysis.planning.spot_doses import Progress, SpotDoses, compute_spot_doses
from dbs_plugin.engine.plan_engine import PlanEngine
from dbs_plugin.engine.settings import Settings
from dbs_plugin.job.keywords import SettingsKeywords
from dbs_plugin.job.study import Study


@dataclass(frozen=True, eq=False)
class DoseOperator(SpotDoses[LinearOperator]):
    """What `dose_operator` returns. It has the attributes of an `Influence`, with operators in place of matrices.

    Attributes
    ----------
    dose : scipy.sparse.linalg.LinearOperator
        Gy per proton. `dose @ protons` is the dose of each voxel, and `dose.T @ residual` is a gradient.
    dose_let : scipy.sparse.linalg.LinearOperator
        Dose × LETd in Gy·keV/µm per proton.
    weighted : dict of str to LinearOperator
        Those of `biology` and `weightings`.
    scenarios : dict of Scenario to DoseOperator
        The nominal one comes first.
    protons : numpy.ndarray
        The plan's own weights, for the whole course.
    nbytes : int
        The memory that the operators of all its scenarios take.

    Examples
    --------
    >>> from dbs_plugin import load_study
    >>> from dbs_plugin.analysis import Scenario, dose_operator
    >>> study = load_study("study", machine="machine.txt", grid=10)
    >>> operator = dose_operator(study, scenarios=[Scenario((3, 0, 0))], quality="draft")
    >>> [str(scenario) for scenario in operator.scenarios]
    ['nominal', 'x +3 mm']
    """

    own_bytes: int = 0

    @property
    def nbytes(self) -> int:
        """The memory that the operators of all its scenarios take."""
        return self.own_bytes + sum(other.own_bytes for other in self.others)


def dose_operator(
    study: Study,
    *,
    structures: Iterable[str] | np.ndarray | None = None,
    scenarios: Iterable[Scenario] | None = None,
    biology: Biology | None = None,
    weightings: Mapping[str, Function] | None = None,
    progress: Progress = None,
    **settings: Unpack[SettingsKeywords],
) -> DoseOperator:
    """Make the linear map from spot weights to dose and dose × LET, with its transpose, to optimise with.

    Parameters
    ----------
    study : Study
        From `load_study`.
    structures : list of str or numpy.ndarray, optional
        Keep only the voxels of these structures, or of a boolean mask [z, y, x]. The other rows are then zero.
    scenarios : list of Scenario, optional
        Setup and range errors to compute as well as the nominal scenario.
    biology : Biology, optional
        Each of its RBE models adds "rbe_max_NAME" and "rbe_min_NAME" to `weighted`.
    weightings : dict of str to callable, optional
        Functions of an array of proton energies in MeV. Each adds dose × its dose-weighted mean to `weighted`.
    progress : callable, optional
        Is called with the fraction done, from 0 to 1. It may raise an exception to cancel.
    **settings
        `quality`, `dose_to`, `let_in`, `let_of` and `threads`, as for `compute_dose`.

    Returns
    -------
    DoseOperator
        Its rows and columns are ordered as those of `compute_influence`.

    Raises
    ------
    InputError
        If a setting, structure or scenario is wrong, or the operator would not fit in memory.

    Examples
    --------
    >>> from dbs_plugin import load_study
    >>> from dbs_plugin.analysis import dose_operator
    >>> study = load_study("study", machine="machine.txt", grid=10)
    >>> operator = dose_operator(study, structures=["Target"], quality="draft")
    >>> residual_gy = operator.dose @ operator.protons - 60 * operator.mask.ravel()
    >>> (operator.dose.T @ residual_gy).shape == (study.spot_count,)
    True
    """
    found, sizes = compute_spot_doses(
        DoseOperator, _operators, study, structures, scenarios, biology, weightings, progress, Settings(**settings)
    )
    others = tuple(replace(other, own_bytes=size) for other, size in zip(found.others, sizes[1:], strict=True))
    return replace(found, own_bytes=sizes[0], others=others)


def _operators(engine: PlanEngine, *arguments: Any) -> tuple[dict[str, Any], int]:
    operators = engine.operators(*arguments)
    return operators.of, operators.nbytes
