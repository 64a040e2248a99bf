"""What influence matrices and the dose operator share: what they hold, and how they are made."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Generic, Self, TypeVar

import numpy as np

from dbs_plugin.analysis.biology.linear import limit_doses
from dbs_plugin.analysis.biology.rbe_models import Function, rbe_of_limits
from dbs_plugin.analysis.biology.weighting import LET_KEY, Biology, BiologyResult, mean_key
from dbs_plugin.analysis.places import structure_mask, structure_warnings
from dbs_plugin.analysis.planning.scenario_doses import new_warnings, phantom_in, share_of, warnings_in
from dbs_plugin.analysis.planning.scenarios import Scenario, total_warnings, with_nominal_first
from dbs_plugin.analysis.provenance import input_paths, provenance
from dbs_plugin.engine.memory import require_memory
from dbs_plugin.engine.settings import Settings
from dbs_plugin.job.checked import CheckedPlan, checked_plan
from dbs_plugin.job.study import Study
from dicom_io import arguments
from dicom_io.errors import InputError
from heterogeneity.grid import Grid

SPOT = np.dtype(
    [("beam", "i4"), ("field", "i4"), ("energy_mev", "f8"), ("x_mm", "f8"), ("y_mm", "f8"), ("protons", "f8")]
)
Matrix = TypeVar("Matrix")
Progress = Callable[[float], Any] | None
# Of an engine and the arguments of its `matrices`: the matrices or operators by name, and their bytes.
Builder = Callable[..., tuple[dict[str, Any], int]]


@dataclass(frozen=True, eq=False)
class SpotDoses(Generic[Matrix]):
    """The data of an `Influence` and of a `DoseOperator`, which document them."""

    dose: Matrix
    dose_let: Matrix
    grid: Grid
    spots: np.ndarray
    record: dict[str, Any]  # inputs, settings and warnings
    inputs: tuple[Path, ...] = ()
    weighted: dict[str, Matrix] = field(default_factory=dict)
    mask: np.ndarray | None = None
    alpha_beta_gy: np.ndarray | None = None
    scenario: Scenario = field(default_factory=Scenario)
    others: tuple[Self, ...] = ()  # the further scenarios

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of the plan's own dose, and any that a scenario adds."""
        return tuple(self.record.get("warnings", ()))

    @property
    def protons(self) -> np.ndarray:
        """The plan's own weights, for the whole course."""
        return self.spots["protons"].copy()

    @property
    def scenarios(self) -> dict[Scenario, Self]:
        """The same for each scenario, the nominal one first."""
        return {self.scenario: replace(self, others=()), **{other.scenario: other for other in self.others}}

    def dose_gy(self, protons: np.ndarray) -> np.ndarray:
        """Compute the dose of any spot weights.

        Parameters
        ----------
        protons : numpy.ndarray
            The number of protons in each spot.

        Returns
        -------
        numpy.ndarray
            Dose in Gy, [z, y, x].

        Examples
        --------
        >>> from dbs_plugin import load_study
        >>> from dbs_plugin.analysis import dose_operator
        >>> operator = dose_operator(load_study("study", machine="machine.txt", grid=10), quality="draft")
        >>> first_beam_gy = operator.dose_gy(operator.protons * (operator.spots["beam"] == 1))
        >>> first_beam_gy.shape == operator.grid.shape
        True
        """
        return self._map(self.dose, protons)

    def rbe_dose_gy(self, protons: np.ndarray, model: str | None = None) -> np.ndarray:
        """Compute the RBE-weighted dose of any spot weights.

        Parameters
        ----------
        protons : numpy.ndarray
            The number of protons in each spot, for the whole course.
        model : str, optional
            The name of one of the models of `biology`, if it has several.

        Returns
        -------
        numpy.ndarray
            Dose × RBE in Gy(RBE), [z, y, x].

        Raises
        ------
        InputError
            If there is no such model.

        Examples
        --------
        >>> from dbs_plugin import load_study
        >>> from dbs_plugin.analysis import Biology, dose_operator
        >>> study = load_study("study", machine="machine.txt", grid=10)
        >>> found = dose_operator(study, structures=["Target"], biology=Biology(1.1), quality="draft")
        >>> print(f"{found.rbe_dose_gy(found.protons).max() / found.dose_gy(found.protons).max():.2f}")
        1.10
        """
        biology = self.record.get("biology") or {"models": ()}
        names = list(biology["models"])
        model = names[0] if model is None and len(names) == 1 else model
        if model not in names:
            raise InputError(f"Name one of the RBE models that `biology` was given: {', '.join(names) or 'none'}.")
        high_gy, low_gy = (self._map(self.weighted[name], protons) for name in _limit_names(str(model)))
        # These hold the dose already, so 1/fractions stands where the dose per fraction does for RBEmax and RBEmin.
        return rbe_of_limits(1 / biology["fractions"], self.alpha_beta_gy, high_gy, low_gy)

    def _map(self, matrix: Any, protons: np.ndarray) -> np.ndarray:
        return (matrix @ np.asarray(protons, matrix.dtype)).reshape(self.grid.shape)


Result = TypeVar("Result", bound=SpotDoses[Any])


def compute_spot_doses(
    kind: type[Result],
    build: Builder,
    study: Study,
    structures: Iterable[str] | np.ndarray | None,
    scenarios: Iterable[Scenario] | None,
    biology: Biology | None,
    weightings: Mapping[str, Function] | None,
    progress: Progress,
    settings: Settings,
) -> tuple[Result, list[int]]:
    """The result, and the bytes that the engine holds for each of its scenarios."""
    chosen = with_nominal_first(() if scenarios is None else scenarios)
    mask, names = _wanted_voxels(study, structures)
    biology = Biology() if biology is None else biology
    _check(biology, {} if weightings is None else weightings, progress)
    checked, of_biology, alpha_beta_gy = _checked(study, biology, weightings, settings)
    engine, phantoms = checked.engine, [phantom_in(scenario, study) for scenario in chosen]
    warnings = [*checked.warnings, *structure_warnings(study, names), *total_warnings(chosen)]
    for scenario, phantom in zip(chosen[1:], phantoms[1:], strict=True):
        warnings += new_warnings(scenario, warnings_in(scenario, phantom, study.grid, engine), warnings)
    record = provenance(study, settings, dict.fromkeys(warnings)) | {"structures": list(names)} | of_biology
    shared = study.grid, _spots(study), record, input_paths(study)
    parts, sizes = [], list[int]()
    for index, scenario in enumerate(chosen):
        if sizes:
            remedy = "choose fewer of them, fewer structures or a coarser --grid"
            require_memory(sizes[0] * (len(chosen) - index), "The further scenarios", remedy)
        tick = share_of(progress, index, len(chosen))
        of, size = build(engine, phantoms[index], study.grid, mask, scenario.shift_mm, tick)
        weighted = {name: of[name] for name in weightings or ()}
        for model in biology.models:
            weighted |= zip(_limit_names(model.name), limit_doses(model, of, np.asarray(alpha_beta_gy)), strict=True)
        parts.append(kind(of["dose"], of["dose_let"], *shared, weighted, mask, alpha_beta_gy, scenario))
        sizes.append(size)
    return replace(parts[0], others=tuple(parts[1:])), sizes


def _checked(
    study: Study, biology: Biology, weightings: Mapping[str, Function] | None, settings: Settings
) -> tuple[CheckedPlan, dict[str, Any], np.ndarray | None]:
    """The plan, what its RBE models add to the record, and their α/β. Their warnings need the dose itself."""
    if not (biology.models or biology.alpha_beta_of):
        return checked_plan(study, settings, weightings), {}, None
    forward = biology.compute(study, weightings=weightings, **asdict(settings))
    warnings = *forward.warnings, *_negative_limit_warnings(forward)
    checked = CheckedPlan(study, settings, forward.physical.engine, warnings)
    if not biology.models:
        return checked, {}, None
    record = forward.record() | {"fractions": biology.fractions or study.fractions}
    del record["maps"]
    return checked, {"biology": record}, forward.alpha_beta_gy


def _limit_names(model_name: str) -> tuple[str, str]:
    return f"rbe_max_{model_name}", f"rbe_min_{model_name}"


def _wanted_voxels(
    study: Study, structures: Iterable[str] | np.ndarray | None
) -> tuple[np.ndarray | None, tuple[str, ...]]:
    if isinstance(structures, np.ndarray) and structures.dtype.kind != "U":
        if structures.dtype != bool or structures.shape != study.grid.shape or not structures.any():
            raise InputError(f"A mask must be boolean, of the dose grid's shape {study.grid.shape}, and not empty.")
        return structures.copy(), ()
    names = arguments.texts("structures", structures)
    return (np.any([structure_mask(study, name) for name in names], axis=0) if names else None), names


def _check(biology: Biology, weightings: Mapping[str, Function], progress: Progress) -> None:
    if not isinstance(biology, Biology):
        raise InputError(f"biology must be a Biology, such as Biology('mcnamara'), not {biology!r}.")
    if biology.above_let_kev_um:
        raise InputError("The dose above an LET has no matrix of its own; give a function of energy in weightings.")
    if not (progress is None or callable(progress)):
        raise InputError(f"progress must be a function of the fraction done, not {progress!r}.")
    pairs = weightings.items() if isinstance(weightings, Mapping) else [(None, None)]
    if not all(isinstance(name, str) and callable(function) for name, function in pairs):
        raise InputError("weightings must be a dict of names and functions of energy.")
    taken = {"dose", "dose_let", LET_KEY}
    for model in biology.models:
        taken |= {*_limit_names(model.name), *(mean_key(model, function) for function in model.functions)}
    if clashes := sorted(taken & weightings.keys()):
        raise InputError(f"The name {clashes[0]!r} is taken by another matrix; give the weighting another.")


def _negative_limit_warnings(forward: BiologyResult) -> Iterator[str]:
    for name, count in forward.negative_limit_counts().items():
        yield (
            f"In {count:,} voxels with dose, the model {name} gives a negative α or √β. The matrices keep that sign, "
            "whereas an RBE-weighted dose takes it as 0."
        )


def _spots(study: Study) -> np.ndarray:
    rows = [
        (part.beam_number, index, layer.nominal_energy_mev, *position_mm, protons)
        for index, part in enumerate(study.fields)
        for layer in part.layers
        for position_mm, protons in zip(layer.positions_mm, layer.protons, strict=True)
    ]
    return np.array(rows, SPOT)
