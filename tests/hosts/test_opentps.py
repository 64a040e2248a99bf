"""The calculator in the real opentps-core, against the MCsquare that comes with it."""

# ruff: noqa: E402

import shutil

import numpy as np
import pytest
import SimpleITK as sitk
from support.box_study import box_beam, box_plan, run_dbs, write_plan
from support.host_tools import distal_depth_mm, require_opentps
from support.plan_builder import item

require_opentps()

from opentps.core.data.plan import PhotonPlan, ProtonPlanDesign, RangeShifter
from opentps.core.io import mcsquareIO
from opentps.core.io.dicomIO import readDicomPlan
from opentps.core.io.scannerReader import readScanner
from support.opentps_cases import (
    BEAM_MODEL,
    STOCK,
    beam_of,
    box_mask,
    centre_mm,
    lopsided_ct,
    mcsquare,
    ours,
    plan_of,
    weighted,
)

from dbs_plugin import InputError
from dbs_plugin.analysis import compare
from dbs_plugin.hosts.opentps import DBSDoseCalculator

OWN_GRID = {"scoringGridSize": [30, 26, 22], "scoringVoxelSpacing": [4, 5, 5], "scoringOrigin": [-45, -95, 30]}


def two_beams():
    """The second beam's middle layer alone passes a range shifter, so the engine takes its spots in another order."""
    spots = {115.0: [(-6, -12, 0.5)], 150.0: [(-10, 12, 4.0)], 100.0: [(15, 0, 1.0), (0, 0, 0.0)]}
    return plan_of(beam_of(), beam_of(spots, gantry=250.0, couch=340.0, shifted=[150.0]), fractions=3)


def in_body(image):
    """MCsquare's dose in air is noise."""
    image.imageArray = image.imageArray * (lopsided_ct().imageArray > -900)
    return image


def as_sitk(image):
    found = sitk.GetImageFromArray(image.imageArray.T.astype(np.float32))
    found.SetOrigin(image.origin.tolist())
    found.SetSpacing(image.spacing.tolist())
    return found


def test_dose_and_let_lie_where_mcsquare_puts_them(tmp_path):
    ct = lopsided_ct()
    theirs, their_let = map(in_body, mcsquare(tmp_path, 1e5).computeDoseAndLET(ct, two_beams()))
    dose, let = map(in_body, ours("standard").computeDoseAndLET(ct, two_beams()))
    assert centre_mm(dose) == pytest.approx(centre_mm(theirs), abs=0.5)
    assert dose.imageArray.sum() == pytest.approx(theirs.imageArray.sum(), rel=0.015)
    assert compare(as_sitk(theirs), as_sitk(dose), criteria=[(2, 2)]).gammas[0].pass_percent > 98
    # MCsquare's LET is in the voxel's own matter, and in the plateau up to 30% above that of other codes.
    water = (ct.imageArray == 0) & (theirs.imageArray > 0.2 * theirs.imageArray.max())
    assert 1 < np.median(their_let.imageArray[water] / let.imageArray[water]) < 1.3
    assert np.corrcoef(let.imageArray[water], their_let.imageArray[water])[0, 1] > 0.9


def test_each_beamlet_has_mcsquares_rows_and_unit(tmp_path, monkeypatch):
    monkeypatch.setattr(mcsquareIO, "_print_memory_usage", lambda matrix: None)  # a log that today's SciPy refuses
    theirs = mcsquare(tmp_path, 1e4, **OWN_GRID).computeBeamlets(lopsided_ct(), two_beams())
    found = ours(**OWN_GRID).computeBeamlets(lopsided_ct(), two_beams())
    assert found.shape == theirs.shape == (30 * 26 * 22, 7)
    for mu in np.eye(7):
        own, other = weighted(found, mu), weighted(theirs, mu)
        assert centre_mm(own) == pytest.approx(centre_mm(other), abs=1)
        assert own.imageArray.sum() == pytest.approx(other.imageArray.sum(), rel=0.015)
        assert np.corrcoef(found.toSparseMatrix() @ mu, theirs.toSparseMatrix() @ mu)[0, 1] > 0.99


def test_beamlets_times_mu_are_one_fraction_and_leave_the_plan_alone():
    plan, calculator, told = two_beams(), ours(**OWN_GRID), []
    calculator.progressEvent.connect(lambda info: told.append(info.progressPercentage))
    beamlets = calculator.computeBeamlets(lopsided_ct(), plan)
    assert plan.spotMUs.tolist() == [3, 1, 2, 0.5, 4, 1, 0] and told == sorted(told) and told[0] < told[-1] == 100
    plan.planDesign = ProtonPlanDesign()  # which holds the grid as well as a calculator does
    plan.planDesign.setScoringParameters(*OWN_GRID.values())
    course, fraction = ours().computeDose(lopsided_ct(), plan), weighted(beamlets, plan.spotMUs)
    assert course.origin.tolist() == fraction.origin.tolist() == OWN_GRID["scoringOrigin"]
    assert abs(3 * fraction.imageArray - course.imageArray).max() < 0.02 * course.imageArray.max()


def test_beamlets_keep_to_the_structures_given():
    masks = [box_mask((12, 22), (24, 36), (18, 24)), box_mask((30, 40), (10, 20), (14, 24))]
    whole, cut = (weighted(ours().computeBeamlets(lopsided_ct(), plan_of(), roi), [1, 1, 1]) for roi in (None, masks))
    assert all(whole.imageArray[mask.imageArray].max() > 0.1 * whole.imageArray.max() for mask in masks)
    assert np.array_equal(cut.imageArray, whole.imageArray * (masks[0].imageArray | masks[1].imageArray))


def test_all_outside_the_chosen_structure_is_air():
    body, plan, emptied = box_mask((0, 56), (12, 60), (0, 34)), plan_of(beam_of(gantry=0.0, couch=0.0)), lopsided_ct()
    emptied.imageArray[:, :12] = -1024
    dose = ours(overwriteOutsideROI=body).computeDose(lopsided_ct(), plan)
    assert np.array_equal(dose.imageArray, ours().computeDose(emptied, plan).imageArray)


def test_a_calibration_that_was_edited_counts(tmp_path):
    """A tenth more density leaves the range at 1 / 1.1 of what it was."""
    scanner = shutil.copytree(STOCK / "Scanners" / "UCL_Toshiba", tmp_path / "scanner")
    plan, depths_mm = plan_of(beam_of({115.0: [(-40, 0, 1.0)]}, gantry=0.0, couch=0.0)), []
    for density in (1.0, 1.1):
        (scanner / "HU_Density_Conversion.txt").write_text(f"# HU density\n-1000 0.0012\n0 {density}\n3000 2.5\n")
        dose = in_body(ours(ctCalibration=readScanner(str(scanner))).computeDose(lopsided_ct(), plan))
        depths_mm.append(distal_depth_mm(2.5 * (np.arange(60) - 3.5), dose.imageArray.sum((0, 2))))
    assert depths_mm[1] == pytest.approx(depths_mm[0] / 1.1, abs=1)


def test_opentps_optimises_a_plan_with_our_beamlets(tmp_path):
    done = run_dbs("hosts", "example", "opentps", "-o", tmp_path)
    assert done.exit_code == 0 and "Target: D95" in done.stdout
    dose_gy = sitk.GetArrayFromImage(sitk.ReadImage(tmp_path / "dose.nrrd")).T
    assert dose_gy[15:20, 25:30, 9:14] == pytest.approx(60, rel=0.05)  # the forward dose of the MU that it found


def test_what_opentps_drops_from_a_dicom_plan_is_restored_or_named(tmp_path):
    beam = box_beam(mu=1, number=2, isocenter=(15, -40, 85), gantry=40, couch=25)
    beam.NumberOfBlocks, beam.NumberOfRangeShifters = 1, 1
    beam.RangeShifterSequence = [item(RangeShifterID="RS_Block", RangeShifterType="BINARY")]
    dataset = box_plan(box_beam(), beam)
    dataset.SeriesDescription = "plan"
    dataset.PatientSetupSequence[0].PatientPosition = "FFS"
    with pytest.warns(UserWarning) as caught:
        dose = ours().computeDose(lopsided_ct(), readDicomPlan(str(write_plan(tmp_path / "RP.dcm", dataset))))
    said = " ".join(str(one.message) for one in caught)
    assert "couch at 25°" in said and "without 1 of its 2 beams and apertures" in said and "lies FFS" in said
    by_hand = ours().computeDose(lopsided_ct(), plan_of(beam_of({100.0: [(0, 0, 1.0)]})))
    assert centre_mm(dose) == pytest.approx(centre_mm(by_hand), abs=0.01)


def shifted_plan(shifter=BEAM_MODEL.rangeShifters[0], **settings):
    beam = beam_of({150.0: [(0, 0, 1.0)]}, shifted=[150.0])
    beam.rangeShifter = shifter
    vars(beam.layers[0].rangeShifterSettings).update(settings)
    return plan_of(beam)


@pytest.mark.parametrize(
    ("plan", "attributes", "words"),
    [
        (PhotonPlan(), {}, "ProtonPlan"),
        (plan_of(beam_of({100.0: [(0, 0, 0.0)]})), {}, "no spot with any MU"),
        (plan_of(beam_of({100.0: [(0, 0, -1.0)]})), {}, "negative"),
        (plan_of(beam_of({260.0: [(0, 0, 1.0)]})), {}, "not 260 MeV"),
        (shifted_plan(None), {}, "no rangeShifter"),
        (shifted_plan(RangeShifter()), {}, "add it to the beamModel"),
        (shifted_plan([RangeShifter(), RangeShifter()]), {}, "2 range shifters"),
        (shifted_plan(rangeShifterSetting="40"), {}, "'IN' or 'OUT'"),
        (shifted_plan(isocenterToRangeShifterDistance=0.0), {}, "0 mm from the isocentre"),
        (plan_of(), {"beamModel": "bdl.txt"}, "readBDL"),
        (plan_of(), {"ctCalibration": None}, "readScanner"),
        (plan_of(), {"scoringVoxelSpacing": 0}, "spacing is not positive"),
        (plan_of(), {"overwriteOutsideROI": box_mask((0, 0), (0, 0), (0, 0))}, "no voxel"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_computed_is_refused_by_name(plan, attributes, words):
    with pytest.raises(InputError, match=words):
        ours(**attributes).computeDose(lopsided_ct(), plan)


def test_a_turned_ct_is_refused():
    ct = lopsided_ct()
    ct.angles = (0, 0, 10)
    with pytest.raises(InputError, match="angles"):
        DBSDoseCalculator().computeDose(ct, plan_of())
