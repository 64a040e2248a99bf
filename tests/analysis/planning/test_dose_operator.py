"""The operator and the matrices against the forward dose, which is computed without either."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator
from support.analysis_sample import sample, sample_mask
from support.analysis_tank import tank

from dbs_plugin import InputError, compute_dose
from dbs_plugin.analysis import (
    Biology,
    Scenario,
    compute_influence,
    custom_rbe,
    dose_operator,
    mkm_rbe,
    read_influence,
)

SHARE_OF_MAXIMUM = 0.003
WEIGHTED_SHARE_OF_MAXIMUM = 0.005  # as for the matrices of dose × LET
MODELS = [
    *("constant", "mcnamara", "wedenberg", "carabe", "unkelbach", "rorvik", "mkm"),
    custom_rbe("plain", of="let", rbe=lambda let: 1 + 0.2 * np.sqrt(let)),
    custom_rbe("both", of="energy", rbe_max=lambda mev: 1 + 9 / (3 + mev), rbe_min=lambda mev: 1 + 2 / (5 + mev)),
]
BIOLOGY = Biology(MODELS, alpha_beta_gy=2, alpha_beta_of={"Target": 10})
SLOW = {"Slow / 20 MeV": lambda energy_mev: np.exp(-energy_mev / 20)}


def with_protons(study, protons):
    rest = iter(protons)
    fields = (
        replace(f, layers=tuple(replace(one, protons=np.fromiter(rest, float, len(one.protons))) for one in f.layers))
        for f in study.fields
    )
    return replace(study, fields=tuple(fields))


def assert_close(found, expected, share=SHARE_OF_MAXIMUM):
    assert np.abs(np.ravel(found) - expected.ravel()).max() < share * expected.max()


@pytest.fixture(scope="module")
def operator():
    return dose_operator(sample(), biology=BIOLOGY, weightings=SLOW)


@pytest.fixture(scope="module")
def random_protons(operator):
    return np.random.default_rng(1).exponential(operator.protons.mean(), len(operator.protons))


@pytest.fixture(scope="module")
def random_forward(random_protons):
    return BIOLOGY.compute(with_protons(sample(), random_protons), weightings=SLOW)


@pytest.mark.parametrize("case", ["plan", "deepest layer", "shallowest layer"])
def test_it_gives_the_forward_dose(operator, case):
    spots, protons = operator.spots, operator.protons
    if case != "plan":
        in_field = spots["field"] == (0 if case == "deepest layer" else spots["field"].max())
        energy_mev = (np.max if case == "deepest layer" else np.min)(spots["energy_mev"][in_field])
        protons = protons.mean() * (in_field & (spots["energy_mev"] == energy_mev))
    forward = compute_dose(with_protons(sample(), protons)).deposition
    assert_close(operator.dose @ protons, forward.dose_gy)
    assert_close(operator.dose_let @ protons, forward.dose_gy * forward.let_d_kev_um, WEIGHTED_SHARE_OF_MAXIMUM)


def test_it_gives_the_forward_dose_of_random_weights(operator, random_protons, random_forward):
    forward = random_forward.physical.deposition
    assert_close(operator.dose @ random_protons, forward.dose_gy)
    assert_close(operator.dose_let @ random_protons, forward.dose_gy * forward.let_d_kev_um, WEIGHTED_SHARE_OF_MAXIMUM)
    for name in SLOW:
        expected = forward.dose_gy * forward.dose_means[name]
        assert_close(operator.weighted[name] @ random_protons, expected, WEIGHTED_SHARE_OF_MAXIMUM)


@pytest.mark.parametrize("model", [model.name for model in BIOLOGY.models])
def test_alpha_and_root_beta_give_each_models_weighted_dose(operator, random_protons, random_forward, model):
    expected = random_forward.maps[f"dose_rbe_{model}"].values
    assert_close(operator.rbe_dose_gy(random_protons, model), expected, WEIGHTED_SHARE_OF_MAXIMUM)


def test_alpha_follows_the_tissue_as_wedenberg_has_it(operator):
    dose, dose_let = operator.dose @ operator.protons, operator.dose_let @ operator.protons
    expected = dose + 0.434 * dose_let / np.where(sample_mask("Target").ravel(), 10, 2)
    assert_close(operator.weighted["rbe_max_wedenberg"] @ operator.protons, expected, 1e-5)
    assert_close(operator.weighted["rbe_min_wedenberg"] @ operator.protons, dose, 1e-5)


def test_the_transpose_is_exact_to_rounding(operator):
    rng = np.random.default_rng(2)
    further = [operator.weighted[name] for name in (*SLOW, "rbe_max_mkm", "rbe_min_mcnamara")]
    for one in (operator.dose, operator.dose_let, *further):
        assert isinstance(one, LinearOperator) and one.shape == (sample().grid.voxel_count, sample().spot_count)
        protons, residual = rng.normal(size=one.shape[1]), rng.normal(size=one.shape[0])
        dose, gradient = (one @ protons).astype(float), (one.T @ residual).astype(float)
        # Any fault shows against the root of the sum of squares, as the terms have random signs.
        assert abs(dose @ residual - protons @ gradient) < 1e-5 * np.linalg.norm(dose)
    assert operator.nbytes > 0


@pytest.mark.parametrize("compute", [dose_operator, compute_influence])
def test_a_scenario_is_the_plan_on_a_moved_and_denser_patient(compute):
    study, scenario, done = tank(3), Scenario((6, 0, -3), density_percent=5), []
    mask = np.indices(study.grid.shape)[1] > 40
    found = compute(study, structures=mask, scenarios=[scenario], progress=done.append)
    (field,) = study.fields
    fields = (replace(field, isocenter_mm=np.array([-6.0, 0, 3])),)
    moved = replace(study, fields=fields, phantom=study.phantom.with_density_scaled(1.05))
    assert list(found.scenarios) == [Scenario(), scenario] and done == sorted(done) and done[-1] == 1
    for part, case in zip(found.scenarios.values(), (study, moved), strict=True):
        dose_gy = part.dose_gy(found.protons)
        assert_close(dose_gy, compute_dose(case).deposition.dose_gy * mask)
        assert not dose_gy[~mask].any() and not (part.dose.T @ (~mask.ravel()).astype(np.float32)).any()


def test_spots_of_no_weight_have_their_columns():
    study = tank(3)
    operator = dose_operator(with_protons(study, [1e8] + [0] * 8))
    assert_close(operator.dose @ study.fields[0].layers[0].protons, compute_dose(study).deposition.dose_gy)


def test_a_model_gets_the_let_in_water_whatever_the_let_is_in():
    study = tank(1)
    study = replace(study, phantom=study.phantom.with_density_scaled(1.5))
    biology = Biology("wedenberg", alpha_beta_gy=2, fractions=5)
    found = compute_influence(study, biology=biology, let_in="medium")
    assert_close(found.rbe_dose_gy(found.protons), biology.compute(study).maps["dose_rbe_wedenberg"].values)


def test_scenarios_and_negative_alpha_are_warned_of():
    biology = Biology(mkm_rbe(photon_specific_energy_gy=4), alpha_beta_gy=2, fractions=1)
    found = dose_operator(tank(1), scenarios=[Scenario(density_percent=-40)], biology=biology, quality="draft")
    said = " ".join(found.warnings)
    assert "With density -40%: Protons of beam 1 leave the CT" in said and "mkm gives a negative α" in said


def test_a_folder_keeps_every_matrix_under_any_name(tmp_path):
    weightings = {"../a": np.sqrt, "../A": np.log, "é": np.ones_like}
    scenarios = [Scenario((1, 2, 3), 4, "mine")]
    biology = Biology("mcnamara", alpha_beta_gy=3, fractions=4)
    found = compute_influence(tank(1), scenarios=scenarios, biology=biology, weightings=weightings, quality="draft")
    assert {path.parent for path in found.write(tmp_path / "out")} == {tmp_path / "out"}
    again = read_influence(tmp_path / "out")
    assert list(again.scenarios) == [Scenario(), *scenarios]
    for old, new in zip(found.scenarios.values(), again.scenarios.values(), strict=True):
        assert list(new.weighted) == [*weightings, "rbe_max_mcnamara", "rbe_min_mcnamara"]
        assert not any((new.weighted[name] != matrix).nnz for name, matrix in old.weighted.items())
        assert np.array_equal(new.rbe_dose_gy(new.protons), old.rbe_dose_gy(old.protons))
    (tmp_path / "out" / "scenario_1_dose_let.npz").unlink()
    with pytest.raises(InputError, match="scenario_1_dose_let"):
        read_influence(tmp_path / "out")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"structures": ["Heart"]}, "no RT Structure Set"),
        ({"structures": np.ones((2, 2, 2), bool)}, "dose grid's shape"),
        ({"scenarios": [(3, 0, 0)]}, "Scenario objects"),
        ({"biology": "mcnamara"}, "must be a Biology"),
        ({"biology": Biology(above_let_kev_um=[4])}, "in weightings"),
        ({"weightings": {"dose": np.sqrt}}, "'dose' is taken"),
        ({"weightings": {"mine": 2}}, "functions of energy"),
    ],
)
def test_bad_arguments_are_named(keywords, message):
    with pytest.raises(InputError, match=message):
        dose_operator(tank(1), **keywords)
