"""Scenarios, α and √β in the real pyRadPlan, and its optimiser on them."""

import numpy as np
import pytest
import SimpleITK as sitk
from support.host_tools import centroid_mm, distal_depth_mm, import_host

from dbs_plugin.analysis import Scenario
from dicom_io.errors import InputError

pyradplan = import_host("pyRadPlan")

from pyRadPlan.cst import StructureSet, create_voi  # noqa: E402
from pyRadPlan.optimization.objectives import SquaredDeviation, SquaredOverdosing  # noqa: E402
from pyRadPlan.optimization.problems import get_problem_from_pln  # noqa: E402
from pyRadPlan.scenarios import NominalScenario  # noqa: E402
from support.pyradplan_cases import beam, patient, plan, steering  # noqa: E402

from dbs_plugin.hosts.pyradplan import ErrorScenarios  # noqa: E402

SHAPE = (9, 40, 13)
ERRORS = [Scenario((6, 0, 0)), Scenario((-6, 0, 0)), Scenario(density_percent=7), Scenario(density_percent=-7)]
STF = steering(beam(0, 0, (0, 55, 0), {(x, 0): range(12, 21) for x in range(-16, 17, 8)}))
TARGET = np.zeros(SHAPE, bool)
TARGET[4, 24:29, 5:8] = True


def case(quantity="physical_dose", dose_gy=2.0):
    """A target of α/β = 10 Gy in a body of 2 Gy."""
    ct, cst = patient(np.zeros(SHAPE), (4.0, 2.0, 4.0), (-24.0, 1.0, -16.0))
    mask = sitk.GetImageFromArray(TARGET.astype(np.uint8))
    mask.CopyInformation(ct.cube_hu)
    target = create_voi(voi_type="TARGET", name="Target", ct_image=ct, mask=mask, alpha_x=0.5, beta_x=0.05)
    target.objectives = [SquaredDeviation(priority=100, d_ref=dose_gy, quantity=quantity)]
    cst.vois[0].objectives = [SquaredOverdosing(priority=10, d_max=0, quantity=quantity)]
    return ct, StructureSet(vois=[target, cst.vois[0]], ct_image=ct)


def plan_of(ct, scenarios=None, **options):
    pln = plan("DBS", ct, quality="draft", **options)
    pln.prop_opt = {"solver": "scipy", "max_iter": 200, "display": False, "convert_dose_objectives": False}
    if scenarios is not None:
        pln.mult_scen = scenarios
    return pln


@pytest.fixture(scope="module")
def dij():
    ct, cst = case()
    pln = plan_of(ct, ErrorScenarios(scenarios=ERRORS), bio_model="mcnamara")
    pln.prop_dose_calc["quality"] = "standard"
    return pyradplan.calc_dose_influence(ct, cst, STF, pln)


def optimised(dij, quantity="physical_dose", dose_gy=2.0, **problem):
    ct, cst = case(quantity, dose_gy)
    pln = plan_of(ct, ErrorScenarios(scenarios=ERRORS))
    pln.prop_opt |= problem
    weights = pyradplan.fluence_optimization(ct, cst, STF, dij, pln)
    return [dij.get_result_arrays_from_intensity(weights, index) for index in range(1 + len(ERRORS))]


def test_a_shift_moves_the_patient_and_a_density_error_scales_the_range(dij):
    grid, central = dij.dose_grid, np.eye(45)[22]
    doses = [(matrix @ central).reshape(SHAPE) for matrix in dij.physical_dose.flat]
    assert [centroid_mm(dose, grid.x, grid.y, grid.z)[0] for dose in doses] == pytest.approx([0, -6, 6, 0, 0], abs=0.5)
    ranges_mm = np.array([distal_depth_mm(grid.y, dose.sum((0, 2))) for dose in doses])
    assert ranges_mm * [1, 1, 1, 1.07, 0.93] == pytest.approx(ranges_mm[0], abs=0.5)


class Deeper(NominalScenario):
    """A user's model, in the layout of matRad's: a second range scenario, with an absolute error."""

    def update_scenarios(self):
        super().update_scenarios()
        self._linear_mask, self._iso_shift = np.array([[0, 0, 0], [0, 1, 1]]), np.array([[0.0, 0, 0], [4, 0, 0]])
        self._rel_range_shift, self._abs_range_shift = np.zeros(2), np.array([0, 6.0])


def test_any_scenario_model_is_followed():
    ct, cst = case()
    found = pyradplan.calc_dose_influence(
        ct, cst, steering(beam(0, 0, (0, 55, 0), {(0, 0): [16]})), plan_of(ct, Deeper())
    )
    assert [matrix is None for matrix in found.physical_dose.flat] == [False, True, True, False]
    nominal, other = (found.physical_dose.flat[index].toarray().reshape(SHAPE) for index in (0, 3))
    assert centroid_mm(other, ct.grid.x, ct.grid.y, ct.grid.z)[0] == pytest.approx(4, abs=0.3)
    ranges_mm = [distal_depth_mm(ct.grid.y, dose.sum((0, 2))) for dose in (nominal, other)]
    assert ranges_mm[0] - ranges_mm[1] == pytest.approx(6, abs=0.5)


@pytest.mark.parametrize("power", [1, 8])
def test_a_robust_plan_covers_the_target_in_every_scenario_and_a_nominal_one_does_not(dij, power):
    plans = optimised(dij), optimised(dij, problem="DBS", scenario_power=power)
    nominal, robust = ([result["physical_dose"][TARGET.ravel()].min() for result in results] for results in plans)
    assert nominal[0] > 0.9 * 2 and min(nominal) < 0.7 * 2
    assert min(robust) > 0.9 * 2


@pytest.mark.parametrize("quantity", ["physical_dose", "rbe_x_dose"])
def test_the_robust_cost_has_the_gradient_that_it_reports(dij, quantity):
    ct, cst = case(quantity)
    pln = plan_of(ct, ErrorScenarios(scenarios=ERRORS))
    pln.prop_opt |= {"problem": "DBS", "scenario_power": 4, "max_iter": 1}
    problem, rng = get_problem_from_pln(pln), np.random.default_rng(0)
    problem.solve(ct, cst, STF, dij)
    weights, step = 20 * rng.random(45), 0.1 * rng.random(45)
    rise = problem._objective_function(weights + step) - problem._objective_function(weights - step)
    assert problem._objective_gradient(weights) @ step == pytest.approx(rise / 2, rel=1e-3)


def test_a_robust_problem_refuses_a_dij_of_other_scenarios(dij):
    ct, cst = case()
    pln = plan_of(ct)
    pln.prop_opt["problem"] = "DBS"
    with pytest.raises(InputError, match="it has 5, and the model 1"):
        pyradplan.fluence_optimization(ct, cst, STF, dij, pln)


def mcnamara_gy(dose_gy, let_kev_um, ratio_gy):
    """Equation 8 of McNamara et al. 2015."""
    high = 0.99064 + 0.35605 * let_kev_um / ratio_gy
    low = 1.1012 - 0.0038703 * np.sqrt(ratio_gy) * let_kev_um
    return (np.sqrt(ratio_gy**2 + 4 * dose_gy * ratio_gy * high + 4 * (low * dose_gy) ** 2) - ratio_gy) / 2


@pytest.mark.parametrize(
    ("problem", "quantity", "goal"), [("DBS", "rbe_x_dose", 2.0), ("nonlin_fluence", "effect", 0.5 * 2 + 0.05 * 2**2)]
)
def test_a_variable_rbe_plan_gives_the_target_its_weighted_dose(dij, problem, quantity, goal):
    result, inside = optimised(dij, quantity, goal, problem=problem)[0], TARGET.ravel()
    assert result["rbe_x_dose"][inside] == pytest.approx(2, rel=0.05)
    assert result["physical_dose"][inside].max() < 2 / 1.08
    expected_gy = mcnamara_gy(result["physical_dose"], result["let"], np.where(inside, 10, 2))
    has_let = result["let"] > 0
    assert result["rbe_x_dose"][has_let] == pytest.approx(expected_gy[has_let], rel=1e-4)


def test_forward_dose_and_dij_agree_on_a_model_of_the_spectrum():
    (ct, cst), stf, weights = case(), steering(beam(0, 0, (0, 55, 0), {(0, 0): [14, 18]})), np.array([30.0, 60])
    pln = plan("DBS", ct, bio_model="mkm")
    direct = sitk.GetArrayFromImage(pyradplan.calc_dose_forward(ct, cst, stf, pln, weights)["rbe_x_dose"]).ravel()
    by_dij = pyradplan.calc_dose_influence(ct, cst, stf, pln).get_result_arrays_from_intensity(weights)
    assert np.abs(by_dij["rbe_x_dose"] - direct).max() < 0.005 * direct.max()
    assert by_dij["rbe"].reshape(SHAPE)[4, 30, 6] > by_dij["rbe"].reshape(SHAPE)[4, 2, 6] > 1


def test_what_cannot_give_alpha_and_beta_is_named():
    ct, cst = case()
    with pytest.raises(InputError, match="needs an RBE model"):
        pyradplan.calc_dose_influence(ct, cst, STF, plan_of(ct, calc_bio_dose=True))
    cst.vois[0].beta_x = 0.0
    with pytest.raises(InputError, match="positive α and β"):
        pyradplan.calc_dose_influence(ct, cst, STF, plan_of(ct, bio_model="wedenberg"))
