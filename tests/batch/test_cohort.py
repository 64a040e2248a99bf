"""The cohort's table, on boxes of water whose exported doses are known multiples of ours."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pydicom
import pytest
from pydicom.uid import generate_uid
from support.batch_tools import QUICK, cohort, statuses, summary, write_studies
from support.box_study import ENERGY_MEV, JOULE_PER_MEV, Box, run_dbs, run_json
from support.ct_builder import FRAME_UID, save
from support.structure_builder import prism, structure_set

from dbs_plugin.batch import worker
from dbs_plugin.batch.worker import run_task
from dbs_plugin.cli import batch as command

V1 = Path(__file__).parents[1] / "released" / "v1"
STRUCTURES = {"Entrance": prism((-6, 6), (4, 16), [-4, 0, 4]), "=Peak": prism((-4, 4), (70, 76), [0, 4])}
GAMMA = "gamma_1pct_1mm_global_pass_percent"


@pytest.fixture(autouse=True, scope="module")
def in_this_process():
    """Starting a process costs more than a box's dose, and the runners have tests of their own."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(command, "run_locally", lambda tasks, jobs: (run_task(task) for task in tasks))
        yield


def studies_of(box, count):
    studies = write_studies(box.root / "studies", count)
    for study in studies:
        save(structure_set(STRUCTURES, FRAME_UID), study / "RS.dcm")
    return studies


def export(box, study, factor, name="RD.dcm", plan_uid=None, **attributes):
    """Our own dose times a factor, as a planning system's. The result that it came from stays in the study."""
    if not (study / "ours").exists():
        assert run_dbs("dose", study, "-o", study / "ours", *box.flags, *QUICK).exit_code == 0
    dose = pydicom.dcmread(study / "ours" / "dose.dcm")
    dose.DoseGridScaling = f"{float(dose.DoseGridScaling) * factor:.8e}"
    dose.update({"ManufacturerModelName": "Planner", "SOPInstanceUID": generate_uid(), **attributes})
    if plan_uid:
        dose.ReferencedRTPlanSequence[0].ReferencedSOPInstanceUID = plan_uid
    dose.save_as(study / name)


def batch(box, *options, source="studies"):
    return run_dbs("batch", box.root / source, "-o", box.out, *box.flags, *QUICK, *options)


@pytest.fixture
def box(tmp_path):
    return Box(tmp_path)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """s1 is zipped, with another plan's dose beside its own; s2's is twice ours, and s3's EFFECTIVE.

    s4 has only another plan's, s5 has only a result of ours and no structures, and s6 has no plan.
    """
    box = Box(tmp_path_factory.mktemp("cohort"))
    s1, s2, s3, s4, s5, s6 = studies_of(box, 6)
    export(box, s1, 1)
    export(box, s1, 3, "boost.dcm", plan_uid="1.2.99")
    shutil.make_archive(s1, "zip", s1)
    shutil.rmtree(s1)
    export(box, s2, 2)
    export(box, s3, 1.1, DoseType="EFFECTIVE")
    export(box, s4, 1, plan_uid="1.2.99")
    export(box, s5, 1)
    for path in (s5 / "RD.dcm", s5 / "RS.dcm", s6 / "RP.dcm"):
        path.unlink()
    box.asked = ["--rbe", 1.1, "--dose-let", "--metric", "V0Gy", "--compare", "--gamma", "1/1"]
    box.done = batch(box, *box.asked)
    return box


def test_a_litre_of_water_holds_the_protons_energy(box):
    [study] = studies_of(box, 1)
    save(structure_set({"Litre": prism((-50, 50), (0, 100), np.arange(-48, 49, 4))}, FRAME_UID), study / "RS.dcm")
    batch(box, "--dvh")
    litre = cohort(box.out)["s1", "Litre"]
    assert float(litre["volume_cm3"]) == pytest.approx(1000, rel=1e-4)
    assert float(litre["dose_mean_gy"]) == pytest.approx(1e6 * ENERGY_MEV * JOULE_PER_MEV, rel=0.05)


def test_each_row_has_the_dose_and_let_of_its_study_and_structure(finished):
    rows = cohort(finished.out)
    for mu in (1, 2, 3, 4):
        entrance, peak = rows[f"s{mu}", "Entrance"], rows[f"s{mu}", "'=Peak"]
        mean_gy, let_kev_um = float(entrance["dose_mean_gy"]), float(entrance["let_d_mean_kev_um"])
        assert mean_gy == pytest.approx(mu * float(rows["s1", "Entrance"]["dose_mean_gy"]), rel=1e-4)
        assert float(entrance["dose_rbe_1.1_mean_gy_rbe"]) == pytest.approx(1.1 * mean_gy, rel=1e-4)
        assert float(entrance["dose_let_mean_gy_kev_um"]) == pytest.approx(mean_gy * let_kev_um, rel=0.1)
        assert float(entrance["dose_V0Gy_percent"]) == 100
        # The stopping power is 0.78 keV/µm at 92 MeV, and 2.6 at 20 MeV; secondary protons add to that.
        assert 0.78 < let_kev_um < 1.3 and 2.6 < float(peak["let_d_L50%_kev_um"]) < 6


def test_each_study_meets_the_dose_of_its_own_plan_and_kind(finished):
    same, double, effective = (cohort(finished.out)[name, "Entrance"] for name in ("s1", "s2", "s3"))
    assert [row["compared"] for row in (same, double, effective)] == ["dose", "dose", "dose_rbe_1.1"]
    ratios = [float(row["ours_over_reference"]) for row in (same, double, effective)]
    assert ratios == pytest.approx([1, 0.5, 1], abs=1e-3)
    assert float(same[GAMMA]) == float(effective[GAMMA]) == 100 and float(double[GAMMA]) < 50
    assert float(double["reference_D2%_gy"]) == pytest.approx(2 * float(double["dose_D2%_gy"]), rel=0.01)
    assert "about 2 fractions" in double["warnings"] and same["warnings"] == ""
    assert effective["reference_mean_gy"] == "" and float(effective["reference_mean_gy_rbe"]) > 0


def test_what_a_study_lacks_leaves_empty_cells_and_a_reason(finished):
    rows = cohort(finished.out)
    assert finished.done.exit_code == 1 and "5 computed, 1 failed, 2 not compared" in finished.done.stdout
    assert rows["s4", "Entrance"][GAMMA] == "" and "another plan" in rows["s4", "Entrance"]["note"]
    assert "no RT Dose" in rows["s5", ""]["note"] and "no structure" in rows["s5", ""]["note"]
    assert "no RT Dose" in summary(finished.out)["s5"]["error"] and (finished.out / "s5" / "dose.dcm").is_file()
    assert rows["s6", ""]["status"] == "failed" and "no RT Ion Plan" in rows["s6", ""]["note"]


def test_resuming_gives_the_same_table_without_computing(finished):
    before = cohort(finished.out)
    (finished.out / "cohort.csv").unlink()
    batch(finished, *finished.asked)
    assert statuses(finished.out) == ["up to date"] * 5 + ["failed"]
    assert {key: row | {"status": before[key]["status"]} for key, row in cohort(finished.out).items()} == before


def test_a_manifest_gives_each_study_its_own_analysis(box):
    s1, _ = studies_of(box, 2)
    export(box, s1, 0.4)
    (box.root / "twice.csv").write_text("energy_mev,rbe\n0,2\n300,2\n")
    (box.root / "list.csv").write_text(
        "input;structure;rbe;compare;compare-with;scale-a;report;prescription;dose-rate\n"
        "studies/s1;entrance|Bladder;twice.csv;;studies/s1/RD.dcm;2,5;yes;0,0123;yes\n"
        "studies/s2;;;no;;;;;\n"
    )
    done = batch(box, "--compare", "--gamma", "1/1", source="list.csv")
    rows = cohort(box.out)
    assert done.exit_code == 0 and "not compared" not in done.stdout
    assert list(rows)[:2] == [("s1", "entrance"), ("s1", "Bladder")] and "'Bladder'" in rows["s1", "Bladder"]["note"]
    entrance = rows["s1", "entrance"]
    assert float(entrance[GAMMA]) == 100 and rows["s2", "Entrance"][GAMMA] == ""
    assert float(entrance["dose_rbe_twice_mean_gy_rbe"]) == pytest.approx(2 * float(entrance["dose_mean_gy"]), rel=1e-4)
    page, record = (box.out / "s1" / "report.html").read_text(encoding="utf-8"), run_json(box.out / "s1")
    assert "0.0123" in page and "1%/1 mm" in page and "twice" in page and not (box.out / "s2" / "report.html").exists()
    assert {"metrics.csv", "histograms.csv", "rate_scanned_beam1.dcm"} <= set(record["files"])
    assert set() < set(record["dose_rate"]["warnings"]) <= set(record["warnings"])


def test_an_edited_rbe_table_is_computed_again(box, monkeypatch):
    studies_of(box, 1)
    monkeypatch.chdir(box.root)
    for rbe in (2, 3):
        Path("own.csv").write_text(f"energy_mev,rbe\n0,{rbe}\n300,{rbe}\n")
        batch(box, "--rbe", "own.csv")
        row = cohort(box.out)["s1", "Entrance"]
        assert float(row["dose_rbe_own_mean_gy_rbe"]) == pytest.approx(rbe * float(row["dose_mean_gy"]), rel=1e-4)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--rbe mcnamra", "no RBE model"),
        ("--rbe mcnamara --alpha-beta Bladder=3", "Bladder"),
        ("--metric D200%", "no metric"),
        ("--gamma 2/2", "are for --compare"),
        ("--compare --gamma 0/2", "positive"),
        ("--compare-with missing.dcm", "missing.dcm"),
        (f"--compare-with {V1 / 'batch/box/let_d.dcm'}", "needs a dose"),
        ("--prescription 60", "--report"),
        ("--motion --rbe 1.1", "cannot be given with --motion"),
    ],
    ids=lambda text: text[:20],
)
def test_a_wrong_option_fails_the_study_by_name(finished, tmp_path, options, words):
    (tmp_path / "list.csv").write_text(f"input\n{finished.study}\n")
    given = options.split(maxsplit=1 if "with" in options else -1)
    assert run_dbs("batch", tmp_path / "list.csv", "-o", tmp_path, *finished.flags, *given).exit_code == 1
    assert words in cohort(tmp_path)["study", ""]["note"]


def test_a_users_file_of_that_name_stays_and_our_own_never_goes_stale(box):
    studies_of(box, 1)
    box.out.mkdir()
    (box.out / "cohort.csv").write_text("my patients")
    assert batch(box).exit_code == 0 and "not part of an earlier result" in batch(box, "--dvh").stderr
    assert (box.out / "cohort.csv").read_text() == "my patients"
    (box.out / "cohort.csv").unlink()
    batch(box, "--dvh")
    assert ("s1", "Entrance") in cohort(box.out)
    batch(box)
    assert list(cohort(box.out)) == [("s1", "")]


def test_a_batch_that_the_released_version_stored_resumes(tmp_path, monkeypatch):
    """Only the number of the version makes its results out of date; no option that has come since does."""
    monkeypatch.setattr(worker, "__version__", "0.1.0")
    monkeypatch.setattr(command, "run_locally", lambda tasks, _: (run_task(replace(t, version="0.1.0")) for t in tasks))
    (tmp_path / "list.csv").write_text(f"input,grid\n{V1 / 'studies' / 'box.zip'},10\n")
    files = ["--machine", V1 / "machine.txt", "--calibration", V1 / "calibration.csv"]
    out = shutil.copytree(V1 / "batch", tmp_path / "out")
    assert run_dbs("batch", tmp_path / "list.csv", "-o", out, *files, "--quality", "draft").exit_code == 0
    assert summary(out)["box"] == summary(V1 / "batch")["box"] | {"status": "up to date"}
