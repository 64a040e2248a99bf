import json
import shutil

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from support.analysis_maps import Page, box_structures, centred_grid, csv_rows, run_dbs, sampled
from support.ct_builder import FRAME_UID
from support.plan_builder import ion_beam, ion_plan, item, plan_bytes
from support.structure_builder import prism, structure_set

from dbs_plugin.analysis import compare
from dicom_io.dose.rt_dose import DoseContext, Quantity, write_rt_dose
from dicom_io.errors import InputError
from heterogeneity.grid import Grid

GRID = centred_grid((25, 21, 21), (2.5, 2.5, 2.5))
FLIPPED = Grid((71, 61, 41), (1.0, 1.0, 1.5), (35.0, 30.0, -30.0), (-1, 0, 0, 0, -1, 0, 0, 0, 1))


def _hill(points):
    return 60 * np.exp(-((points / (22, 18, 18)) ** 2).sum(-1))


def _dose(path, factor=1.0, quantity=None, frame_uid=FRAME_UID, grid=GRID, **tags):
    context = DoseContext(frame_of_reference_uid=frame_uid)
    write_rt_dose(path, factor * sampled(grid, _hill).values, grid, quantity or Quantity.dose(), context)
    dataset = pydicom.dcmread(path)
    dataset.update(tags)
    dataset.save_as(path)
    return path


def test_one_dose_on_two_grids_agrees_with_itself(tmp_path):
    found = compare(_dose(tmp_path / "a.dcm"), sampled(FLIPPED, _hill).image)
    assert [gamma.pass_percent for gamma in found.gammas] == [100] * 6
    assert found.ratio == pytest.approx(1, abs=0.005)
    assert not found.warnings


def test_the_command_writes_what_a_known_difference_gives(tmp_path):
    box_structures(tmp_path, {"<b>": (-10, 10), "=1+1": (0, 5)})
    a, b, out = _dose(tmp_path / "a.dcm"), _dose(tmp_path / "b.dcm", 1.025), tmp_path / "out"
    options = ["--gamma", "2%/0.001mm", "--structures", tmp_path / "RS.dcm", "--metric", "V50Gy", "--report"]
    printed = run_dbs("compare", a, b, "-o", out, *options, "--point", "0,0,0", "--line", "-5,-5,0", "5,5,0")

    hill = sampled(GRID, _hill).values
    passing = 100 * np.mean(0.025 * hill[hill >= 6] <= 0.02 * 60)  # so short a distance leaves only the dose
    record = json.loads((out / "comparison.json").read_text("utf-8"))
    assert [one["pass_percent"] for one in record["gamma"]] == pytest.approx([passing, 0], abs=0.3)
    assert record["b_over_a"] == pytest.approx(1.025, abs=1e-4)
    assert "B / A is 1.0250" in printed
    assert sitk.GetArrayFromImage(sitk.ReadImage(out / "difference.nrrd")) == pytest.approx(0.025 * hill, abs=2e-3)
    for row in csv_rows(out / "profiles.csv"):
        point_mm = np.array([float(row[f"{axis}_mm"]) for axis in "xyz"])
        if np.abs(point_mm).max() <= 25:  # between voxel centres
            assert float(row["a"]) == pytest.approx(_hill(point_mm), abs=0.5)
    rows = csv_rows(out / "comparison_metrics.csv")
    means = {row["map"]: float(row["value"]) for row in rows if (row["structure"], row["metric"]) == ("'=1+1", "mean")}
    assert means["B"] / means["A"] == pytest.approx(1.025, abs=1e-4)
    page = Page(out / "comparison.html")
    assert "<b>" in page.texts
    assert f"{record['gamma'][0]['pass_percent']:.1f}%" in page.texts


@pytest.mark.parametrize(
    ("factor", "details", "said"),
    [
        (1.1, {"quantity": Quantity.effective("1.1")}, "B is EFFECTIVE (RBE-weighted) dose and A is PHYSICAL"),
        (1.1, {}, "like RBE-weighted against physical dose; --scale-a 1.1"),
        (
            1 / 5,
            {"DoseSummationType": "FRACTION_SESSION"},
            "B is one fraction (FRACTION_SESSION) and A the whole course",
        ),
        (1 / 5, {}, "about 5 fractions against one; --scale-b 5 "),
        (1 / 30, {}, "about 30 fractions against one; --scale-b 30 "),
        (1.1 / 30, {"quantity": Quantity.effective("1.1")}, "about 30 fractions against one; --scale-b 27.273 "),
        (100, {}, "like cGy against Gy"),
        (1.5, {}, "B is 1.5 times A"),
        (1, {"DoseSummationType": "BEAM"}, "B is the dose of single beams"),
        (1, {"DoseUnits": "RELATIVE"}, "B is in RELATIVE units"),
        (1, {"frame_uid": "1.2.3"}, "different frames of reference"),
        (1, {"grid": centred_grid((9, 21, 21), (2.5, 2.5, 2.5))}, "lie off B's grid"),
    ],
)
def test_unlike_doses_are_noticed(tmp_path, factor, details, said):
    assert said in run_dbs("compare", _dose(tmp_path / "a.dcm"), _dose(tmp_path / "b.dcm", factor, **details))


def test_two_rbe_weighted_doses_a_tenth_apart_are_not_taken_for_physical_against_weighted(tmp_path):
    a, b = (_dose(tmp_path / f"{factor}.dcm", factor, Quantity.effective("1.1")) for factor in (1, 1.1))
    assert compare(a, b).warnings == ()


def test_a_scale_settles_a_mismatch_and_is_said(tmp_path):
    b = _dose(tmp_path / "b.dcm", 1.1, Quantity.effective("1.1"))
    found = compare(_dose(tmp_path / "a.dcm"), b, scale_a=1.1)
    assert found.gammas[-1].pass_percent == 100
    assert [sentence.endswith("scales A by 1.1.") for sentence in found.warnings] == [True]


def test_dose_where_the_reference_has_none_is_said():
    a = sampled(GRID, lambda points: 60.0 * (points[..., 0] < 0))
    assert "unseen by gamma" in " ".join(compare(a, sampled(GRID, lambda points: 60 + 0 * points[..., 0])).warnings)


def test_within_a_structure_nothing_else_counts(tmp_path):
    spoilt = sampled(GRID, lambda points: _hill(points) * np.where(points[..., 0] > 15, 2, 1))
    structures = box_structures(tmp_path, {"Box": (-11, 11)})
    assert compare(sampled(GRID, _hill), spoilt).gammas[2].pass_percent < 95
    assert compare(sampled(GRID, _hill), spoilt, structures=structures, within="box").gammas[2].pass_percent == 100


def test_result_folders_bring_their_let(tmp_path):
    for name, factor in (("a", 0.05), ("b", 0.06)):
        (tmp_path / name).mkdir()
        _dose(tmp_path / name / "dose.dcm")
        _dose(tmp_path / name / "let_d.dcm", factor, Quantity.let("dose"))
    found = compare(tmp_path / "a", tmp_path / "b", structures=box_structures(tmp_path, {"Box": (-10, 10)}))
    mean_gy = found.histograms[0].metrics["mean"]
    assert [one.metrics["mean"] for one in found.let_histograms] == pytest.approx(
        [0.05 * mean_gy, 0.06 * mean_gy], 1e-3
    )


@pytest.mark.parametrize(
    ("details", "message"),
    [({"quantity": Quantity.let("dose")}, "cannot be compared"), ({"factor": 0}, "no value above 0")],
)
def test_what_cannot_be_compared_is_refused_and_nothing_written(tmp_path, details, message):
    a, b = _dose(tmp_path / "a.dcm"), _dose(tmp_path / "b.dcm", **details)
    assert message in run_dbs("compare", a, b, "-o", tmp_path / "out", exit_code=1)
    assert not (tmp_path / "out").exists()


def test_another_patients_structures_are_refused(tmp_path):
    a = _dose(tmp_path / "a.dcm")
    with pytest.raises(InputError, match="frame of reference of neither"):
        compare(a, a, structures=box_structures(tmp_path, {"Box": (0, 5)}, frame_uid="1.2.3"))


def _field(folder, number, factor, plan_uid="1.2.9", grid=GRID):
    folder.mkdir(exist_ok=True)
    plan = item(SOPInstanceUID=plan_uid)
    values, context = factor * sampled(grid, _hill).values, DoseContext(plan, frame_of_reference_uid=FRAME_UID)
    write_rt_dose(folder / f"RD.{plan_uid}.{number}.dcm", values, grid, Quantity.dose(), context, number)


def test_an_export_with_a_file_for_each_field_is_their_sum(tmp_path):
    export, whole = tmp_path / "export", _dose(tmp_path / "whole.dcm")
    plan = ion_plan(*(ion_beam(number=number) for number in (1, 2, 3)))
    _field(export, 1, 0.2, plan.SOPInstanceUID)
    _field(export, 2, 0.3, plan.SOPInstanceUID)
    _dose(export / "let.dcm", 0.1, Quantity.let("dose"))
    assert "beams 1, 2 were summed; without their plan" in compare(export, whole).warnings[0]
    (export / "RP.dcm").write_bytes(plan_bytes(plan))
    assert "that of beam 3 is missing" in compare(export, whole).warnings[0]
    _field(export, 3, 0.5, plan.SOPInstanceUID)
    for source in (export, sorted(export.iterdir()), shutil.make_archive(tmp_path / "export", "zip", export)):
        found = compare(source, whole)
        assert not found.warnings and np.abs(found.difference.values).max() < 0.002
    _field(export, 4, 0.5, "1.2.8")
    with pytest.raises(InputError, match="not one plan's fields"):
        compare(export, whole)


def test_fields_on_grids_of_their_own_are_summed_on_one_that_holds_them(tmp_path):
    for number, first_mm in ((1, -30.0), (2, 2.5)):  # the left and the right part of GRID
        _field(tmp_path / "export", number, 1, grid=Grid((14 - number, 21, 21), GRID.spacing_mm, (first_mm, -25, -25)))
    found = compare(tmp_path / "export", _dose(tmp_path / "whole.dcm"))
    assert found.difference.grid == GRID and np.abs(found.difference.values).max() < 0.002


def test_an_rt_dose_with_points_and_isodose_curves_is_read(tmp_path):
    curves = structure_set({"iso": [[(0, 0, 0)]], "50%": prism((-9, 9), (-9, 9), [0])})
    tags = {name: curves[name].value for name in ("StructureSetROISequence", "ROIContourSequence")}
    found = compare(_dose(tmp_path / "a.dcm", **tags), _dose(tmp_path / "b.dcm"))
    assert not found.difference.values.any()


@pytest.mark.parametrize(
    ("units", "comment", "description", "per_kev_um", "warnings"),
    [
        ("GY", "LET", "", 1, 0),  # matRad
        ("GY", "LET_beam1", "matRad_dose", 1, 0),
        ("RELATIVE", "", "Scorer_1 [MeV/mm/(g/cm3)]", 1, 0),  # TOPAS
        ("", "", "ProtonLET [MeV/cm]", 10, 0),
        ("GY", "", "", 1, 1),
    ],
)
def test_let_as_other_programs_label_it(tmp_path, units, comment, description, per_kev_um, warnings):
    tags = {"DoseUnits": units, "DoseComment": comment, "SeriesDescription": description}
    a, let = _dose(tmp_path / "a.dcm"), _dose(tmp_path / "let.dcm", 0.05 * per_kev_um, **tags)
    found = compare(a, a, let=(let, None), structures=box_structures(tmp_path, {"Box": (-10, 10)}))
    assert found.let_histograms[0].metrics["mean"] == pytest.approx(0.05 * found.histograms[0].metrics["mean"], 1e-3)
    assert len(found.warnings) == warnings


def test_a_file_that_says_it_is_a_dose_is_not_taken_for_let(tmp_path):
    a = _dose(tmp_path / "a.dcm")
    with pytest.raises(InputError, match="holds Gy, where LET is needed"):
        compare(a, a, let=(a, None))


def test_a_hot_voxel_as_the_normalisation_and_another_patient_are_said(tmp_path):
    noisy = sampled(GRID, _hill)
    noisy.values[2, 2, 2] = 600
    assert "is 10" in compare(noisy, sampled(GRID, _hill)).warnings[0]
    a, b = (_dose(tmp_path / f"{name}.dcm", PatientID=f"SECRET{name}") for name in "ab")
    (warning,) = compare(a, b).warnings
    assert "Patient IDs differ" in warning and "SECRET" not in warning
