import json

import numpy as np
import pytest
from support.analysis_maps import Page, csv_rows
from support.analysis_sample import run_on_sample, sample_mask, sample_result, stored
from support.analysis_tank import RANGE_MM, tank

from dbs_plugin import InputError
from dbs_plugin.analysis import Biology, Scenario, compute_robustness, standard_scenarios
from dbs_plugin.analysis.planning.scenarios import read_scenarios
from dbs_plugin.engine import plan_engine

HEADER = "shift_x_mm,shift_y_mm,shift_z_mm,density_percent\n"


def test_the_usual_scenarios_are_seven_positions_at_three_densities():
    usual = standard_scenarios()
    shifts = {(0, 0, 0), (3, 0, 0), (-3, 0, 0), (0, 3, 0), (0, -3, 0), (0, 0, 3), (0, 0, -3)}
    assert len(usual) == 21
    assert set(usual) == {Scenario(shift, error) for shift in shifts for error in (-3.5, 0, 3.5)}
    assert [len(standard_scenarios(*errors)) for errors in ((0, 3), (2, 0))] == [3, 7]


def _reach_mm(volume):
    """Where the dose on the axis falls through a fifth of the nominal peak's height."""
    depth_dose = volume.values[10, :, 10]
    return np.interp(
        -0.2 * depth_dose.max(), -depth_dose[depth_dose.argmax() :], np.arange(depth_dose.argmax(), 100) + 0.5
    )


def test_range_errors_scale_the_range_and_nothing_is_solved_twice(monkeypatch):
    solved, solution = [], plan_engine.Solution
    monkeypatch.setattr(plan_engine, "Solution", lambda *energy: solved.append(energy) or solution(*energy))
    seen = []
    found = compute_robustness(tank(3), standard_scenarios(0, 5), quality="draft", progress=seen.append)
    nominal_mm = _reach_mm(found.nominal)
    assert nominal_mm == pytest.approx(RANGE_MM + 1.7, abs=0.7)
    assert _reach_mm(found.maximum) == pytest.approx(nominal_mm / 0.95, abs=0.3)
    assert found.minimum.values[10, round(nominal_mm / 1.05) + 2, 10] < 0.02 * found.nominal.values.max()
    assert len(solved) == 1
    assert seen == sorted(seen)
    assert seen[-1] == pytest.approx(1)


def test_a_patient_moved_to_the_left_gets_the_dose_further_right():
    found = compute_robustness(tank(3), [Scenario((8, 0, 0))], biology=Biology(1.1), quality="draft")
    nominal = 1.1 * found.result.deposition.dose_gy
    moved = np.roll(nominal, -2, axis=2)  # two voxels toward −x
    for volume, pick in ((found.minimum, np.minimum), (found.maximum, np.maximum)):
        np.testing.assert_allclose(volume.values, pick(nominal, moved), atol=0.01 * nominal.max())
    assert found.nominal.unit == "Gy(RBE)"


def test_a_warning_is_given_once_with_the_scenario_that_first_caused_it():
    found = compute_robustness(tank(1), [Scenario(density_percent=error) for error in (-30, -40)], quality="draft")
    assert [sentence.split(" with ")[0] for sentence in found.warnings] == [
        "With density -30%: Protons of beam 1 leave the CT before they stop,"
    ]


def test_the_command_gives_bands_around_the_nominal_dose(tmp_path):
    (table := tmp_path / "errors.csv").write_text(f"{HEADER}0,0,8,0\n0,0,0,5\n")
    run_on_sample("robust", tmp_path, "--scenarios", table, "--structure", "Target", "--metric", "V57Gy", "--report")
    dose, target = sample_result().deposition.dose_gy, sample_mask("Target")
    nominal, least, most = (stored(tmp_path, f"dose_{name}") for name in ("nominal", "min", "max"))
    np.testing.assert_allclose(nominal, dose, atol=0.002)
    assert np.all((least <= dose + 0.002) & (dose <= most + 0.002))
    assert least[target].min() < 0.9 * dose[target].min()  # the plan has no margin for 8 mm

    rows = csv_rows(tmp_path / "scenario_metrics.csv")
    covered = {row["map"]: float(row["value"]) for row in rows if row["metric"] == "V57Gy"}
    assert list(covered) == ["nominal", "z +8 mm", "density +5%"]
    assert covered["z +8 mm"] < covered["nominal"]
    (band,) = (row for row in csv_rows(tmp_path / "bands.csv") if float(row["level"]) == 57)
    expected = covered["nominal"], min(covered.values()), max(covered.values())
    assert [float(band[f"{name}_percent"]) for name in ("nominal", "least", "most")] == pytest.approx(expected)
    shown = Page(tmp_path / "robustness.html").rows
    assert ["V57Gy (% of volume)", *(f"{value:.2f}" for value in expected), min(covered, key=covered.get)] in shown
    hottest, d95 = (
        {row["map"]: float(row["value"]) for row in rows if row["metric"] == one} for one in ("max", "D95%")
    )
    assert ("max", max(hottest, key=hottest.get)) in [(row[0], row[-1]) for row in shown if row]
    assert ["z +8 mm", "0", "0", "+8", "0", f"{d95['z +8 mm']:.2f}"] in [row[:6] for row in shown]
    assert len(json.loads((tmp_path / "robustness.json").read_text("utf-8"))["scenarios"]) == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER, "lists no scenario"),
        (f"{HEADER}0,0,0,103\n", "within ±50%"),
        (f"{HEADER}0,0,1\n", "line 2"),
        (f"roll_deg,{HEADER}1,0,0,0,0\n", "roll_deg, which is not modelled"),
    ],
)
def test_bad_tables_are_named(tmp_path, text, message):
    (path := tmp_path / "errors.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_scenarios(path)


def test_scenarios_keep_their_names_and_a_row_of_totals_is_questioned(tmp_path):
    rows = "planned,0,0,0,0,\n=left,2,0,0,1,2\nback,0,3,0,1,see above\nSum,2,3,0,2,\n"
    (tmp_path / "s.csv").write_text(f"name,{HEADER.strip()},Remarks\n{rows}")
    options = "--scenarios", tmp_path / "s.csv", "--structure", "Target", "--report"
    printed = run_on_sample("robust", tmp_path / "out", *options)
    assert "'Sum' is the sum of all the others" in printed
    record = json.loads((tmp_path / "out" / "robustness.json").read_text("utf-8"))
    assert [one["name"] for one in record["scenarios"]] == ["planned", "=left", "back", "Sum"]
    assert {row["map"] for row in csv_rows(tmp_path / "out" / "scenario_metrics.csv")} == {
        "planned",
        "'=left",
        "back",
        "Sum",
    }
    assert ["back", "0", "+3", "0", "+1"] in [row[:5] for row in Page(tmp_path / "out" / "robustness.html").rows]


def test_two_scenarios_cannot_share_a_name():
    with pytest.raises(InputError, match="Two scenarios are named 'a'"):
        compute_robustness(tank(), [Scenario((1, 0, 0), name="a"), Scenario((2, 0, 0), name="a")])
