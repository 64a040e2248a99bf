"""A planning problem for pyRadPlan that reads every scenario of a Dij. Its own reads the first alone."""

from typing import Any

import numpy as np
from pyRadPlan.optimization.problems import NonLinearFluencePlanningProblem
from pyRadPlan.quantities import RBExDose

from dicom_io import arguments
from dicom_io.errors import InputError


class _WeightedDose(RBExDose):
    """The gradient of pyRadPlan 0.5.0's own is not that of its value, so that a line search stops early."""

    def _compute_chain_derivative_single_scenario(self, d_quantity: np.ndarray, scenario_index: int) -> np.ndarray:
        effect, alpha, beta = self.dependencies["effect"], self._dij.alphax, self._dij.betax
        # The photons' effect αD + βD² rises with D by α + 2βD, which is this root.
        slope = np.sqrt(alpha**2 + 4 * beta * effect.compute(self._w_cache).flat[scenario_index])
        by_effect = np.divide(np.ravel(d_quantity), slope, out=np.zeros(len(slope)), where=(beta > 0) & (slope > 0))
        return effect._compute_chain_derivative_single_scenario(by_effect[None], scenario_index)


class DBSProblem(NonLinearFluencePlanningProblem):
    """Minimises the power mean of pyRadPlan's own cost over the scenarios, by their weights in `pln.mult_scen`."""

    name = "Fluence planning problem over all scenarios"
    short_name = "DBS"

    def __init__(self, pln: Any = None) -> None:
        self.scenario_power = 1.0  # 1 gives the expected cost, and a large one approaches the worst case
        self.problem = self.short_name  # pyRadPlan warns of every key of prop_opt that is no attribute
        super().__init__(pln)

    def _initialize(self) -> None:
        if not 1 <= arguments.number("scenario_power", self.scenario_power) < np.inf:
            raise InputError(f"scenario_power must be a finite number from 1 up, not {self.scenario_power}.")
        places = [tuple(place) for place in np.reshape(self._mult_scen.linear_mask, (-1, 3)).tolist()]
        held = {place for place, matrix in np.ndenumerate(self._dij.physical_dose) if matrix is not None}
        if held != set(places):
            raise InputError(
                f"The Dij must be of the scenarios of pln.mult_scen; it has {len(held)}, and the model {len(places)}."
            )
        self._weights = np.ravel(self._mult_scen.scen_weight) / np.sum(self._mult_scen.scen_weight)
        self._parts = [self._problem_of(place) for place in places]
        super()._initialize()

    def _problem_of(self, place: tuple[int, ...]) -> NonLinearFluencePlanningProblem:
        alone = tuple(slice(index, index + 1) for index in place)
        part = NonLinearFluencePlanningProblem()
        part.apply_overlap, part.convert_dose_objectives = self.apply_overlap, self.convert_dose_objectives
        part._ct, part._cst, part._stf = self._ct, self._cst, self._stf
        part._dij = self._dij.model_copy(
            update={name: getattr(self._dij, name)[alone] for name in self._dij.quantities}
        )
        part._initialize()
        part._quantities = [
            _WeightedDose(one._dij, mode=one.mode, dependencies=one.dependencies) if isinstance(one, RBExDose) else one
            for one in part._quantities
        ]
        return part

    def _mean_and_slopes(self, fluence: np.ndarray) -> tuple[float, np.ndarray]:
        """The power mean of the scenarios' costs, and its derivative by each."""
        costs = np.array([float(part._objective_functions(fluence).sum()) for part in self._parts])
        if self.scenario_power == 1 or not costs.any():
            return float(self._weights @ costs), self._weights
        mean = costs.max() * (self._weights @ (costs / costs.max()) ** self.scenario_power) ** (1 / self.scenario_power)
        return float(mean), self._weights * (costs / mean) ** (self.scenario_power - 1)

    def _objective_functions(self, fluence: np.ndarray) -> np.ndarray:
        return np.array([self._mean_and_slopes(fluence)[0]])

    def _objective_jacobian(self, fluence: np.ndarray) -> np.ndarray:
        slopes = self._mean_and_slopes(fluence)[1]
        return slopes[None] @ np.vstack([part._objective_jacobian(fluence) for part in self._parts])
