"""New weights, written into a copy of a plan. Protons per MU are 1e4 times the energy."""

import copy
import io
import shutil
import subprocess

import numpy as np
import pydicom
import pytest
from pydicom.uid import ExplicitVRBigEndian, ExplicitVRLittleEndian
from support.host_tools import require_host
from support.plan_builder import BDL, add_shifter, change, fraction_group, ion_beam, ion_plan, item, plan_bytes, remove

from dbs_plugin import InputError, load_study
from dbs_plugin.analysis import write_plan
from dbs_plugin.job.sample import load_sample, sample_directory
from dicom_io.machine.bdl import parse_bdl
from dicom_io.plan import PlanOptions, read_plan
from dicom_io.plan.writer import reweighted_plan, save_plan

MACHINE = parse_bdl(BDL, "test.bdl")
PROTONS = np.array([3e6, 0, 6e6, 1.2e6, 12e6])  # 2, 0 and 4 MU at 150 MeV, and 1 and 10 MU at 120 MeV


def read(dataset, syntax=ExplicitVRLittleEndian, **options):
    dataset = pydicom.dcmread(io.BytesIO(plan_bytes(dataset, syntax)))
    return read_plan(dataset, "RP.dcm", MACHINE, PlanOptions(**options))


def rewritten(dataset, protons, syntax=ExplicitVRLittleEndian, **options):
    """The new file, read with no option."""
    plan, file = read(dataset, syntax, **options), io.BytesIO()
    before = copy.deepcopy(plan.dataset)
    save_plan(file, reweighted_plan(plan, protons, MACHINE, PlanOptions(**options), "1.0"))
    assert plan.dataset == before
    return read_plan(pydicom.dcmread(io.BytesIO(file.getvalue())), "RP.dcm", MACHINE)


def points(plan):
    return plan.IonBeamSequence[0].IonControlPointSequence


def assert_consistent(dataset):
    """PS3.3 C.8.8.25: the weights of a control point add up to the step to the next."""
    for beam in dataset.IonBeamSequence:
        own = beam.IonControlPointSequence
        cumulative = [point.CumulativeMetersetWeight for point in own]
        assert (cumulative[0], cumulative[-1]) == (0, beam.FinalCumulativeMetersetWeight)
        sums = [np.sum(point.ScanSpotMetersetWeights) for point in own]
        assert sums == pytest.approx([*np.diff(cumulative), 0], rel=1e-9)
        assert [point.ControlPointIndex for point in own] == list(range(beam.NumberOfControlPoints))


def test_the_weights_are_one_fractions_monitor_units():
    new = rewritten(ion_plan(fractions=2), PROTONS).dataset
    weights = [point.ScanSpotMetersetWeights for point in points(new)]
    assert weights == [[1, 0, 2], [0, 0, 0], [0.5, 5], [0, 0]]
    assert [point.CumulativeMetersetWeight for point in points(new)] == [0, 3, 3, 8.5]
    assert new.FractionGroupSequence[0].ReferencedBeamSequence[0].BeamMeterset == 8.5


def weights_of_one_painting(plan):
    for point in points(plan):
        change(point, NumberOfPaintings=2, ScanSpotMetersetWeights=[w / 2 for w in point.ScanSpotMetersetWeights])


def weights_repeated(plan):
    for start, end in zip(points(plan)[::2], points(plan)[1::2], strict=True):
        end.ScanSpotMetersetWeights = list(start.ScanSpotMetersetWeights)


def unpaired(plan):
    change(plan.IonBeamSequence[0], IonControlPointSequence=points(plan)[::2], NumberOfControlPoints=2)
    remove(points(plan), "CumulativeMetersetWeight")


def two_fields_in_a_beam(plan):
    add_shifter(plan.IonBeamSequence[0])
    points(plan)[2].GantryAngle = 90


ODDITIES = {
    "painted": lambda plan: [change(point, NumberOfPaintings=3) for point in points(plan)],
    "weights of one painting": weights_of_one_painting,
    "weights repeated": weights_repeated,
    "unpaired": unpaired,
    "out of order": lambda plan: points(plan).reverse(),
    "maps left out": lambda plan: remove(points(plan)[1::2], "ScanSpotPositionMap", "ScanSpotMetersetWeights"),
    "two fields in a beam": two_fields_in_a_beam,
    "in protons": lambda plan: change(plan.IonBeamSequence[0], PrimaryDosimeterUnit="NP"),
    "rescaled": lambda plan: change(plan, FractionGroupSequence=[fraction_group({1: 88}, 7)]),
}


@pytest.mark.parametrize("oddity", ODDITIES)
@pytest.mark.parametrize("protons", [PROTONS, PROTONS * [0, 0, 0, 1, 1], PROTONS * [1, 1, 1, 0, 0]])
def test_every_way_to_write_a_plan_comes_back_as_the_standard_has_it(oddity, protons):
    plan = ion_plan(fractions=3)
    ODDITIES[oddity](plan)
    old, new = read(plan), rewritten(plan, protons)
    assert new.spot_protons == pytest.approx(protons, rel=1e-6) and new.warnings == ()
    assert [field.axes.tolist() for field in new.fields] == [field.axes.tolist() for field in old.fields]
    assert {point.NumberOfPaintings for point in points(new.dataset)} == {points(plan)[0].NumberOfPaintings}
    assert_consistent(new.dataset)


def test_spots_layers_and_beams_of_no_weight_can_get_some():
    plan = ion_plan(ion_beam(((150, ((0, 0, 0), (5, 0, 0))), (120, ((0, 0, 0), (5, 0, 1))))), ion_beam(number=2))
    plan.FractionGroupSequence = [fraction_group({1: 0, 2: 16})]
    protons = np.array([1e6, 2e6, 3e6, 4e6, 0, 0, 0, 0, 0])
    new = rewritten(plan, protons)
    assert new.spot_protons == pytest.approx(protons, rel=1e-6)
    assert [beam.meterset for beam in new.beams] == pytest.approx([3 / 1.5 + 7 / 1.2, 0])


def two_groups():
    plan = ion_plan(ion_beam(), ion_beam(number=2))
    return change(plan, FractionGroupSequence=[fraction_group({1: 10}, 4), fraction_group({1: 20, 2: 5}, 3, 2)])


def test_groups_that_share_a_beam_keep_their_ratio():
    new = rewritten(two_groups(), np.tile(PROTONS, 2))
    metersets = [group.ReferencedBeamSequence[0].BeamMeterset for group in new.dataset.FractionGroupSequence]
    assert metersets == pytest.approx([1.7, 3.4])  # 4 × 1.7 + 3 × 3.4 is the 17 MU
    assert new.spot_protons == pytest.approx(np.tile(PROTONS, 2), rel=1e-6)


def test_the_copy_holds_the_course_that_options_chose():
    alone = rewritten(two_groups(), PROTONS, fraction_group=1, fractions=9)
    bare = ion_plan()
    del bare.FractionGroupSequence
    for new in (alone, rewritten(bare, PROTONS, fractions=9, weights_as_meterset=True)):
        assert (new.fractions, len(new.dataset.IonBeamSequence), new.warnings) == (9, 1, ())
        assert new.spot_protons == pytest.approx(PROTONS, rel=1e-6)


def test_lines_are_written_whole_or_refused():
    plan = ion_plan(ion_beam(((150, ((0, 0, 0), (2, 0, 1), (2, 3, 1), (3, 3, 1))),)))
    change(plan.IonBeamSequence[0], ScanMode="MODULATED_SPEC", ModulatedScanModeType="LINEAR")
    new = rewritten(plan, 1.5e6 * np.array([0, 1, 1, 0, 0, 0, 5]))
    assert points(new.dataset)[0].ScanSpotMetersetWeights == pytest.approx([0, 2, 0, 5])
    for uneven in ([0, 1, 2, 1, 1, 1, 1], [1, 1, 1, 1, 1, 1, 1]):
        with pytest.raises(InputError, match="beam 1: it scans lines"):
            rewritten(plan, 1.5e6 * np.array(uneven))


def test_a_layer_that_turns_is_scaled_whole_or_refused():
    plan = ion_plan()
    points(plan)[1].GantryAngle = 4
    old = read(plan).spot_protons
    factors = np.where(np.arange(len(old)) < len(old) - 2, 3, [0.5] * (len(old) - 1) + [7])
    weights = [point.ScanSpotMetersetWeights for point in points(rewritten(plan, old * factors).dataset)[::2]]
    assert np.concatenate(weights) == pytest.approx([3, 6, 9, 2, 42])
    with pytest.raises(InputError, match="turns while the beam is on"):
        rewritten(plan, old * np.linspace(1, 2, len(old)))


@pytest.mark.filterwarnings("ignore:The value for the data element")
@pytest.mark.parametrize("syntax", [ExplicitVRLittleEndian, ExplicitVRBigEndian])
def test_other_encodings_and_long_layers_survive(syntax):
    count = 9000 if syntax.is_little_endian else 5
    plan = ion_plan(ion_beam(((150, [(index % 100, index // 100, 1) for index in range(count)]),)))
    change(plan, SpecificCharacterSet="ISO_IR 100", PatientName="Århus^Søren", RTPlanLabel="Hø")
    new = rewritten(plan, 1e6 * np.arange(count), syntax)
    assert new.spot_protons == pytest.approx(1e6 * np.arange(count), rel=1e-6)
    assert new.fields[0].layers[0].positions_mm[-1].tolist() == [(count - 1) % 100, (count - 1) // 100]
    assert (new.dataset.PatientName, new.dataset.RTPlanName) == ("Århus^Søren", "RESEARCH Hø")


@pytest.fixture
def approved():
    plan = pydicom.dcmread(sample_directory() / "study" / "RP.dcm")
    change(plan, ApprovalStatus="APPROVED", ReviewDate="20240101", ReviewTime="1200", ReviewerName="A^B")
    change(plan, PlanIntent="CURATIVE", DoseReferenceSequence=[item(DoseReferenceNumber=1, TargetPrescriptionDose=60)])
    change(plan.FractionGroupSequence[0].ReferencedBeamSequence[0], BeamDose=1, BeamDeliveryDurationLimit=60)
    points(plan)[1].ReferencedDoseReferenceSequence = [item(CumulativeDoseReferenceCoefficient=0.1)]
    points(plan)[0].private_block(0x300B, "IMPAC", create=True).add_new(0x17, "FL", 31.0)
    return plan


def test_the_copy_is_a_new_unapproved_research_plan_with_nothing_of_the_old_weights(approved, tmp_path):
    study = load_study(approved, phantom="water", machine=sample_directory() / "machine.txt")
    new = pydicom.dcmread(write_plan(tmp_path / "new.dcm", study, study.plan.spot_protons / 3))
    assert (new.ApprovalStatus, new.PlanIntent, new.RTPlanLabel) == ("UNAPPROVED", "RESEARCH", "RESEARCH")
    assert approved.SOPInstanceUID != new.SOPInstanceUID == new.file_meta.MediaStorageSOPInstanceUID
    assert approved.SeriesInstanceUID != new.SeriesInstanceUID
    assert new.ReferencedRTPlanSequence[0].ReferencedSOPInstanceUID == approved.SOPInstanceUID
    for keyword in ("PatientID", "StudyInstanceUID", "FrameOfReferenceUID", "ReferencedStructureSetSequence"):
        assert new[keyword] == approved[keyword]
    words = ("Dose", "Review", "Duration")
    assert [one.name for one in new.iterall() if one.is_private or any(word in one.keyword for word in words)] == []
    assert_consistent(new)
    require_host(shutil.which("dciodvfy"), "dciodvfy")
    said = subprocess.run(["dciodvfy", tmp_path / "new.dcm"], capture_output=True, text=True, check=False).stderr
    assert said.split() == ["RTIonPlan"]


@pytest.mark.parametrize(
    ("protons", "message"),
    [
        (PROTONS[:4], "list of 5 numbers"),
        (["1"] * 5, "list of 5 numbers"),
        ([1, 1, -1, 1, 1], "Spot 2 has -1"),
        ([1, np.nan, 1, 1, 1], "Spot 1 has nan"),
        (np.zeros(5), "deliver nothing"),
    ],
)
def test_bad_weights_are_named(protons, message):
    with pytest.raises(InputError, match=message):
        rewritten(ion_plan(), protons)


def test_the_original_and_spots_of_no_plan_are_refused(tmp_path):
    folder = sample_directory()
    original = shutil.copy(folder / "study" / "RP.dcm", tmp_path)
    study = load_study(original, phantom="water", machine=folder / "machine.txt")
    with pytest.raises(InputError, match="one of the inputs"):
        write_plan(original, study, study.plan.spot_protons)
    delivered = load_study(folder / "study", folder / "treatment" / "record.dcm", machine=study.machine, delivered=True)
    for other in (load_study(*study.fields, load_sample().phantom), delivered):
        with pytest.raises(InputError, match="need an RT Ion Plan"):
            write_plan(tmp_path / "new.dcm", other, np.ones(other.spot_count))
