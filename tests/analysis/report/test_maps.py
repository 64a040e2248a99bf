import json
import shutil
import warnings
from dataclasses import replace

import numpy as np
import pydicom
import pytest
from matplotlib.figure import Figure
from support.analysis_maps import Page, box_structures, centred_grid, sampled
from support.analysis_sample import sample
from support.host_tools import beam_frame
from support.plan_builder import item
from support.structure_builder import prism, structure_set

from dbs_plugin.analysis import compare
from dbs_plugin.analysis.report.backdrop import Backdrop
from dbs_plugin.analysis.report.legends import add_legend
from dbs_plugin.analysis.report.overlays import GAMMA_COLOURS, Overlay, isodoses_of, prescription_of
from dbs_plugin.analysis.report.planes import VIEWS, beam_marks
from dbs_plugin.analysis.report.viewer.packing import structure_mask
from dbs_plugin.analysis.volume import Volume
from dbs_plugin.job.sample import sample_directory
from dicom_io.errors import InputError
from dicom_io.plan.model import Aim
from dicom_io.structures.structure_set import read_structures

GRID = centred_grid((40, 40, 10), (2.0, 2.0, 2.0))


def test_gamma_breaks_at_one():
    steps = np.array([0.98, 0.99, 1.0, 1.0001, 1.01])
    jumps = np.abs(np.diff(Overlay(steps, "", GAMMA_COLOURS, 2.0).colours(steps), axis=0)).max(1)
    assert jumps[2] > 0.5 and np.delete(jumps, 2).max() < 0.03


def test_a_prescription_is_rbe_weighted_and_the_users_comes_first():
    plan, dose = replace(sample().plan, prescription_per_fraction_gy=2.2), np.full(GRID.shape, 50.0)
    physical, weighted = Volume(dose, GRID, "", "Gy"), Volume(dose, GRID, "", "Gy(RBE)")
    assert isodoses_of(physical, prescription_of(plan, None)).full == pytest.approx(60)  # 30 fractions
    assert isodoses_of(weighted, prescription_of(plan, None)).full == pytest.approx(66)
    assert isodoses_of(physical, prescription_of(plan, 44)).full == pytest.approx(40)
    assert "100% is 50.0 Gy: the near-maximum" in str(isodoses_of(physical, prescription_of(None, None)))
    for wrong in (0, -1, np.nan, np.inf, "60"):
        with pytest.raises(InputError, match="The prescription must be"):
            prescription_of(plan, wrong)


def test_lung_at_the_surface_is_patient_and_a_pillow_is_not():
    def hu(points_mm):
        x, y, _ = np.moveaxis(points_mm, -1, 0)
        return np.select([np.abs(y) > 20, np.abs(y) > 10, x > 0], [-1000, -930, -750], 0)

    backdrop = Backdrop.of_ct(sampled(GRID, hu).image, GRID, None)
    assert backdrop.inside(np.array([(-9, 0, 0), (39, 0, 0), (0, 15, 0), (0, 30, 0)])).tolist() == [1, 1, 0, 0]


def test_a_body_outline_hides_no_tissue_beyond_it(tmp_path):
    image = sampled(GRID, lambda points_mm: np.where(points_mm[..., 0] > 0, 0, -1000)).image
    backdrop = Backdrop.of_ct(image, GRID, box_structures(tmp_path, {"Body": (-10, 10)}))
    assert backdrop.inside(np.array([(-5, 0, 0), (30, 0, 0), (-30, 0, 0)])).tolist() == [1, 1, 0]


def test_beams_are_projected_into_each_view():
    angles_deg = {1: 0, 2: 90, 3: 90}
    aims = [Aim(number, (0, 0, 0), tuple(beam_frame(gantry, 0)[2])) for number, gantry in angles_deg.items()]
    (axial, none), (_, coronal), (_, sagittal) = (beam_marks(aims, view) for view in VIEWS)
    assert [(np.round(one.along).tolist(), one.label) for one in axial] == [([0, 1], "1"), ([-1, 0], "2, 3")]
    assert (none, coronal, sagittal) == ("", "⊗ 1", "⊗ 2  ⊗ 3")  # seen from the front, and from the patient's left


def test_a_marker_smaller_than_a_voxel_keeps_its_outline(tmp_path):
    structure_set({"Marker": prism((0.1, 0.7), (0.1, 0.7), [1])}).save_as(tmp_path / "RS.dcm", enforce_file_format=True)
    mask = structure_mask(read_structures(tmp_path / "RS.dcm"), "Marker", GRID)
    assert np.multiply(mask.grid.size, mask.grid.spacing_mm)[:2] == pytest.approx(0.6, abs=0.08)


@pytest.mark.parametrize("is_its_plan", [True, False])
def test_a_comparison_takes_beams_and_prescription_from_the_references_own_plan(tmp_path, is_its_plan):
    shutil.copytree(sample_directory() / "study", folder := tmp_path / "study")
    plan = pydicom.dcmread(folder / "RP.dcm")
    plan.DoseReferenceSequence = [item(DoseReferenceType="TARGET", TargetPrescriptionDose=70)]
    plan.SOPInstanceUID = plan.SOPInstanceUID if is_its_plan else "1.2.3"
    plan.save_as(folder / "RP.dcm")
    compare(folder / "RD.dcm", folder / "RD.dcm", criteria=[(3, 3)]).write(tmp_path / "out", report=True, ct=folder)
    texts = Page(tmp_path / "out" / "comparison.html").texts
    assert ("95% = 66.5 Gy(RBE)" in texts) == is_its_plan
    axial = json.loads(next(text for text in texts if text.startswith('{"views"')))["views"][0]
    gantries_deg = [beam.IonControlPointSequence[0].GantryAngle for beam in plan.IonBeamSequence]
    expected = [beam_frame(float(gantry_deg), 0)[2, :2] for gantry_deg in gantries_deg] * is_its_plan
    np.testing.assert_allclose([along for _, along, _ in axial["arrows"]], expected, atol=1e-6)


def test_a_picture_file_draws_any_name_with_no_warning(tmp_path, caplog):
    names = ["脳幹", "Ствол", "$^^$", "\U0010fffd", "_under"]
    figure = Figure()
    add_legend(figure, dict.fromkeys(names, "#000000"), "center")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        figure.savefig(tmp_path / "names.png")
    drawn = [text.get_text() for text in figure.legends[0].get_texts()]
    assert drawn[0] in ("脳幹", "[U+8133][U+5E79]")  # by whether a font here has them
    assert drawn[1:] == ["Ствол", "$^^$", "[U+10FFFD]", "_under"]
    assert not [record for record in caplog.records if record.levelname == "WARNING"]
