"""Setup and range errors in pyRadPlan, which defines what a scenario model holds and has only the nominal one."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field
from pyRadPlan.scenarios import ScenarioModel

from dbs_plugin.analysis.planning.scenarios import Scenario, standard_scenarios, with_nominal_first
from dbs_plugin.hosts.tallies import HostJob
from dicom_io.errors import InputError


class ErrorScenarios(ScenarioModel):
    """A scenario model for `pln.mult_scen`, from a list of setup and range errors of equal weight.

    Attributes
    ----------
    scenarios : list of Scenario
        By default, `standard_scenarios()`. The nominal one is put first. A shift moves the patient, so pyRadPlan's
        `iso_shift` is its opposite.

    Examples
    --------
    >>> from dbs_plugin.analysis import standard_scenarios
    >>> from dbs_plugin.hosts.pyradplan import ErrorScenarios
    >>> ErrorScenarios(scenarios=standard_scenarios(setup_mm=0, range_percent=3)).rel_range_shift.tolist()
    [0.0, 0.03, -0.03]
    """

    name: ClassVar[str] = "Setup and range errors"
    short_name: ClassVar[str] = "DBS_errors"

    scenarios: Any = Field(default_factory=standard_scenarios)

    def update_scenarios(self) -> np.ndarray:
        errors = with_nominal_first(self.scenarios)
        phases, phase_weights = np.transpose(self.ct_scen_prob)
        self._ct_scen_ix = phases.astype(int)
        self._num_of_available_ct_scen = int(phases.max()) + 1
        # Each error counts as a shift of its own, so that the matrices lie in the order of the list, with no gaps.
        self._tot_num_shift_scen, self._tot_num_range_scen = len(errors), 1
        self._scen_mask = np.zeros((self._num_of_available_ct_scen, len(errors), 1), bool)
        self._scen_mask[self._ct_scen_ix] = True
        self._linear_mask = np.argwhere(self._scen_mask)
        phase, error, _ = self._linear_mask.T
        self._tot_num_scen = len(phase)
        self._iso_shift = 0.0 - np.array([one.shift_mm for one in errors])[error]
        self._rel_range_shift = np.array([one.density_percent / 100 for one in errors])[error]
        self._abs_range_shift = np.zeros(len(phase))
        weights = np.bincount(self._ct_scen_ix, phase_weights)[phase]
        self._scen_prob = self._scen_weight = weights / weights.sum()
        self._scen_for_prob = np.column_stack([phase, self._iso_shift, self._abs_range_shift, self._rel_range_shift])
        return self._scen_for_prob

    def extract_single_scenario(self, scen_num: int) -> ScenarioModel:
        if scen_num:
            raise NotImplementedError("Only the nominal scenario can stand alone.")
        return self.model_validate({"scenarios": [Scenario()], "ct_scen_prob": [(int(self._linear_mask[0, 0]), 1.0)]})


class Error(NamedTuple):
    """As pyRadPlan's pencil beam has it: a depth in water becomes (1 + relative) × depth + absolute."""

    place: tuple[int, int]  # the indices of shift and of range in a Dij
    isocenter_shift_mm: tuple[float, ...]
    relative: float
    absolute_mm: float

    def applied_to(self, job: HostJob) -> HostJob:
        steering = job.steering.with_isocenters_moved(np.array(self.isocenter_shift_mm))
        phantom = job.phantom.with_density_scaled(1 + self.relative)
        return job._replace(steering=steering.with_range_loss(self.absolute_mm), phantom=phantom)


def errors_of(model: ScenarioModel, phase_count: int) -> list[Error]:
    """Those of any scenario model, each once and in the order of a Dij."""
    places = np.reshape(model.linear_mask, (-1, 3)).tolist()
    if (last := max(phase for phase, _, _ in places)) >= phase_count:
        raise InputError(f"The scenario model names phase {last}, and the CT has only {phase_count}.")
    columns = np.reshape(model.iso_shift, (-1, 3)), np.ravel(model.rel_range_shift), np.ravel(model.abs_range_shift)
    if any(len(column) != len(places) or not np.isfinite(column).all() for column in columns):
        raise InputError("The scenario model needs a finite shift and range errors for each row of its linear_mask.")
    if abs(columns[1]).max() > 0.5:
        raise InputError("A relative range error must lie within ±0.5; it is a fraction such as 0.035.")
    errors = sorted(
        {
            Error((place[1], place[2]), tuple(shift_mm.tolist()), float(relative), float(absolute_mm))
            for place, shift_mm, relative, absolute_mm in zip(places, *columns, strict=True)
        }
    )
    if len({error.place for error in errors}) < len(errors) or errors[0].place != (0, 0):
        raise InputError(
            "The scenario model must begin with shift 0 and range 0, and give every phase the same errors."
        )
    return errors
