import hashlib
import json
import subprocess
import sys
from dataclasses import replace

import pytest
from support.analysis_maps import Page, box_structures
from support.analysis_sample import run_on_sample, sample, sample_mask, sample_result
from support.analysis_tank import tank

from dbs_plugin import compute_dose
from dbs_plugin.analysis import write_report
from dbs_plugin.job.sample import sample_directory
from dicom_io.dose.rt_dose import DoseContext, Quantity, write_rt_dose
from dicom_io.plan import Plan


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out, study = tmp_path_factory.mktemp("report"), sample()
    clinical = 1.1 * 1.01 * sample_result().deposition.dose_gy
    context = DoseContext(ct_header=study.ct.header)
    write_rt_dose(out / "tps.dcm", clinical, study.grid, Quantity.effective("1.1"), context)
    run_on_sample(
        "dose",
        out,
        "--report",
        "--rbe",
        "constant",
        "--rbe",
        "carabe",
        "--compare",
        out / "tps.dcm",
        "--prescription",
        66,
    )
    return out


def test_the_tables_hold_the_results_figures(folder):
    page, maps, tumour = Page(folder / "report.html"), sample_result().deposition, sample_mask("Tumour")
    dose_row, let_row, *_ = (row for row in page.rows if row[0] == "Tumour")
    assert float(dose_row[1]) == pytest.approx(28.7, rel=0.02)  # a sphere of 19 mm
    assert float(dose_row[6]) == pytest.approx(maps.dose_gy[tumour].mean(), rel=0.01)
    assert float(let_row[4]) == pytest.approx(maps.let_d_kev_um[tumour].mean(), rel=0.02)
    for beam in sample().plan.beams:
        assert any(row[0] == f"{beam.number}: {beam.name}" and f"{beam.protons:.3e}" in row for row in page.rows)
    assert hashlib.sha256((sample_directory() / "study/RP.dcm").read_bytes()).hexdigest() in page.texts
    assert any("α/β is taken as 2 Gy" in text for text in page.texts)


def test_isodoses_are_of_the_prescription_given(folder, tmp_path):
    assert {"95% = 57.0 Gy", "95% = 62.7 Gy(RBE)"} <= set(Page(folder / "report.html").texts)
    assert "--prescription is for" in run_on_sample("dose", tmp_path, "--prescription", 66, exit_code=2)
    assert "no positive dose" in run_on_sample("dose", tmp_path, "--report", "--prescription", "nan", exit_code=2)


def test_an_effective_reference_meets_the_weighted_dose(folder):
    record = json.loads((folder / "run.json").read_text("utf-8"))["comparison"]
    assert record["b_over_a"] == pytest.approx(1 / 1.01, abs=1e-4)
    assert not record["warnings"]
    assert ["2%/2 mm", "100.00"] in [row[:2] for row in Page(folder / "report.html").rows]


def test_the_page_stands_alone_and_names_no_patient_or_folder(folder):
    page, text = Page(folder / "report.html"), (folder / "report.html").read_text("utf-8")
    assert all(link.startswith(("data:image/", "#")) for link in page.links)
    assert len(page.pictures) == 5 * 3 + 12  # maps in three planes, and plots
    assert all(len(picture) > 5000 for picture in page.pictures)
    for private in (sample().ct.header.PatientName, sample_directory(), folder):
        assert str(private) not in text


def test_text_from_files_stays_text(tmp_path):
    names = ["<b>", "<script>alert(1)</script>", '"><img src=x>', "$^^$", "_under", "脳幹"]
    study = tank(3)
    fields = (replace(study.fields[0], name="<i>beam"),)
    structures = box_structures(tmp_path, {name: (-12 + index, 5) for index, name in enumerate(names)})
    plan = Plan.from_fields(fields, label="</p><u>")
    study = replace(study, fields=fields, plan=plan, structures=structures, warnings=("<hr>",))
    write_report(tmp_path / "report.html", compute_dose(study, quality="draft"))
    page = Page(tmp_path / "report.html")
    assert {*names, "1: <i>beam", "<hr>"} <= set(page.texts)
    assert not {"u", "hr"} & set(page.tags)
    assert page.tags.count("script") == 2  # the viewer, and its data
    assert page.tags.count("img") == len(page.pictures) == 2 * 3 + 4


def test_a_study_with_no_files_or_structures_has_a_report(tmp_path):
    write_report(tmp_path / "report.html", compute_dose(tank(1), quality="draft"))
    assert ["1: square", "–", "–"] in [row[:3] for row in Page(tmp_path / "report.html").rows]


def test_plain_dose_pays_for_none_of_this():
    code = "import sys, dbs_plugin.cli.dose as d; d.dose_analysis.DoseAnalysis(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "dbs_plugin.cli.dose_analysis" in loaded
    assert not [name for name in loaded if name.startswith(("matplotlib", "dbs_plugin.analysis"))]
