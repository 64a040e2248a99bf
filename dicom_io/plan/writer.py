"""A copy of an RT Ion Plan with new spot weights, as an unapproved research plan."""

from __future__ import annotations

import copy
from collections import defaultdict
from datetime import datetime
from itertools import groupby
from pathlib import Path

import numpy as np
from pydicom import Dataset, dcmwrite, uid
from pydicom.dataset import FileMetaDataset
from pydicom.valuerep import format_number_as_ds

from dicom_io.dose.context import fitted
from dicom_io.errors import InputError
from dicom_io.files.input_file import reading
from dicom_io.machine import Machine
from dicom_io.plan.beams import beam_points
from dicom_io.plan.control_points import ControlPoint
from dicom_io.plan.fractions import FractionGroup, read_fraction_groups
from dicom_io.plan.items import Item
from dicom_io.plan.model import Plan
from dicom_io.plan.options import PlanOptions
from dicom_io.plan.segments import Segment, is_line_scanning, read_segments, reconcile_weights

_MISPLACED_SHARE = 1e-5  # of a beam's meterset; rounding the weights to single precision stays far below it

# At any depth: doses, prescriptions, times and signatures that belong to the old weights.
_OF_OLD_WEIGHTS = (
    "DoseReferenceSequence ReferencedDoseReferenceSequence ReferencedDoseReferenceUID ReferencedDoseSequence "
    "PrescriptionDescription BeamDose BeamDoseType BeamDoseMeaning BeamDoseSpecificationPoint AlternateBeamDose "
    "AlternateBeamDoseType BeamDosePointDepth BeamDosePointEquivalentDepth BeamDosePointSSD "
    "BeamDoseVerificationControlPointSequence DoseCalibrationConditionsSequence DoseCalibrationConditionsVerifiedFlag "
    "DepthDoseParametersSequence BeamDeliveryDurationLimit PlannedVerificationImageSequence "
    "StartCumulativeMetersetWeight EndCumulativeMetersetWeight DigitalSignaturesSequence MACParametersSequence"
)
# At the top level only, since a beam names its treatment machine with some of the same attributes.
_OF_OLD_INSTANCE = (
    "ReviewDate ReviewTime ReviewerName InstanceCreatorUID InstanceCoercionDateTime SOPInstanceStatus "
    "SOPAuthorizationDateTime SOPAuthorizationComment AuthorizationEquipmentCertificationNumber ContentDate "
    "ContentTime OriginalAttributesSequence ContributingEquipmentSequence StationName DeviceSerialNumber DeviceUID "
    "DateOfLastCalibration TimeOfLastCalibration OperatorIdentificationSequence ReferencedSeriesSequence "
    "ReferencedPerformedProcedureStepSequence StudiesContainingOtherReferencedInstancesSequence"
)


def reweighted_plan(
    plan: Plan, protons: np.ndarray, machine: Machine, options: PlanOptions, software_version: str
) -> Dataset:
    """`protons` are for the whole course, in the order of `plan.spot_protons`. The others are what it was read with."""
    if plan.dataset is None or plan.delivered is not None:
        raise InputError("New weights need an RT Ion Plan to copy, and these spots come from memory or from records.")
    protons = _checked(protons, plan.spots)
    with reading("the plan"):
        dataset = Dataset(copy.deepcopy(plan.dataset))
        dataset.remove_private_tags()  # vendors keep checksums, spot limits and dose rates of the old weights there
        whole = Item(dataset, "The plan", [])
        numbered = {
            int(beam.required("BeamNumber")): beam
            for sequence in ("IonBeamSequence", "BeamSequence")
            for beam in whole.items(sequence)
        }
        groups, _ = read_fraction_groups(whole, list(numbered), options)
        _keep_groups(dataset, groups, [beam.number for beam in plan.beams])
        by_beam = np.split(protons, np.cumsum([beam.spots for beam in plan.beams])[:-1])
        for summary, own in zip(plan.beams, by_beam, strict=True):
            beam = numbered[summary.number].within(f"beam {summary.number}")
            delivering = [group for group in groups if summary.number in group.metersets]
            meterset = _reweight(beam, own / summary.fractions, delivering, machine, options)
            _set_metersets(dataset, summary.number, meterset, delivering, options)
        _remove_stale(dataset)
        _mark_as_research(dataset, plan.label, software_version)
    return dataset


def save_plan(path: Path, dataset: Dataset) -> None:
    """In implicit VR, which every system must read, and which alone holds a layer of over 8,191 spots."""
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    dcmwrite(path, dataset, enforce_file_format=True)


def _checked(protons: np.ndarray, spot_count: int) -> np.ndarray:
    values = np.asarray(protons)
    if values.dtype.kind not in "iuf" or values.shape != (spot_count,):
        raise InputError(f"protons must be a list of {spot_count:,} numbers, one for each spot of the plan.")
    if len(wrong := np.flatnonzero(~((values >= 0) & (values <= np.finfo(np.float32).max)))):
        raise InputError(f"Spot {wrong[0]} has {values[wrong[0]]:g} protons; it needs a finite number from 0 up.")
    if not values.any():
        raise InputError("Every spot has 0 protons, so the plan would deliver nothing.")
    return values.astype(float)


def _keep_groups(dataset: Dataset, groups: list[FractionGroup], computed_beams: list[int]) -> None:
    """The copy holds the course that was computed, so that its dose needs no choice of group or of fractions."""
    if groups[0].number is None:
        group = _item(FractionGroupNumber=1, NumberOfBeams=len(computed_beams), NumberOfBrachyApplicationSetups=0)
        group.ReferencedBeamSequence = [_item(ReferencedBeamNumber=number) for number in computed_beams]
        dataset.FractionGroupSequence = [group]
    elif len(groups) < len(dataset.FractionGroupSequence):
        (chosen,) = groups
        items = dataset.FractionGroupSequence
        of_others = {int(one.ReferencedBeamNumber) for item in items for one in item.get("ReferencedBeamSequence", ())}
        of_others -= set(chosen.metersets)
        dataset.FractionGroupSequence = [item for item in items if item.FractionGroupNumber == chosen.number]
        dataset.IonBeamSequence = [beam for beam in dataset.IonBeamSequence if int(beam.BeamNumber) not in of_others]
    for item, kept in zip(dataset.FractionGroupSequence, groups, strict=True):
        item.NumberOfFractionsPlanned = kept.fractions


def _set_metersets(
    dataset: Dataset, beam_number: int, mean_meterset: float, groups: list[FractionGroup], options: PlanOptions
) -> None:
    """Fraction groups that share a beam keep the ratio of their metersets."""
    stated = np.array([group.metersets[beam_number] or 0.0 for group in groups])
    if options.weights_as_meterset or not stated.any():
        stated = np.ones(len(groups))
    metersets = mean_meterset * stated / np.average(stated, weights=[group.fractions for group in groups])
    references = [
        reference
        for group in dataset.FractionGroupSequence
        for reference in group.get("ReferencedBeamSequence", ())
        if reference.ReferencedBeamNumber == beam_number
    ]
    for reference, meterset in zip(references, metersets, strict=True):
        reference.BeamMeterset = _decimal(meterset)


def _reweight(
    beam: Item, fraction_protons: np.ndarray, groups: list[FractionGroup], machine: Machine, options: PlanOptions
) -> float:
    """Write one fraction's meterset as the spot weights, all paintings together, and return their sum."""
    points = beam_points(beam, options)
    if not options.weights_as_meterset:
        number = int(beam.required("BeamNumber"))
        points = reconcile_weights(beam, points, [group.metersets[number] for group in groups])
    segments = read_segments(beam, points)
    is_mu = beam.term("PrimaryDosimeterUnit") == "MU"
    by_segment = np.split(fraction_protons, np.cumsum([len(segment.weights) for segment in segments])[:-1])
    wanted = {
        segment: protons / (machine.protons_per_mu(segment.point.energy_mev) if is_mu else 1)
        for segment, protons in zip(segments, by_segment, strict=True)
    }
    weights = {point: np.zeros(len(point.weights)) for point in points}
    for point, run in groupby(segments, key=lambda segment: segment.point):
        parts = list(run)
        weights[point] = np.concatenate([wanted[part] for part in parts])
        if len(parts) > 1 or is_line_scanning(beam):
            weights[point] = _rejoined(point, np.concatenate([part.weights for part in parts]), weights[point])
    meterset = _write_points(beam.dataset, weights)
    _check_delivers(beam, wanted, options)
    return meterset


def _rejoined(point: ControlPoint, old_pieces: np.ndarray, new_pieces: np.ndarray) -> np.ndarray:
    """The reader cuts lines, and spots of a turning beam, into pieces in their order. Each spot gets its own back."""
    spot_ends, old_ends, new_ends = (np.cumsum([0, *values]) for values in (point.weights, old_pieces, new_pieces))
    weights = np.diff(np.interp(spot_ends, old_ends, new_ends))
    return np.where(weights > 1e-12 * new_ends[-1], weights, 0)


def _write_points(beam: Dataset, weights: dict[ControlPoint, np.ndarray]) -> float:
    """A layer's weights add up to its step in the cumulative weight, and a control point ends it (PS3.3 C.8.8.25)."""
    points, items, total = list(weights), list[Dataset](), 0.0
    for point, following in zip(points, [*points[1:], None], strict=True):
        own = [(point.item.dataset, weights[point].astype(np.float32))]
        if weights[point].any() and (following is None or following.energy_mev != point.energy_mev):
            own.append((_closing_point(point.item.dataset), np.zeros(len(point.weights), np.float32)))
        for item, values in own:
            item.ControlPointIndex, item.CumulativeMetersetWeight = len(items), _decimal(total)
            if len(values):
                item.NumberOfScanSpotPositions = len(values)
                item.add_new("ScanSpotPositionMap", "FL", point.positions_mm.ravel().tolist())
                item.add_new("ScanSpotMetersetWeights", "FL", values.tolist())
            items.append(item)
            total += float(values.sum(dtype=float))
    beam.IonControlPointSequence, beam.NumberOfControlPoints = items, len(items)
    beam.FinalCumulativeMetersetWeight = _decimal(total)
    return total


def _closing_point(opening: Dataset) -> Dataset:
    keywords = "NominalBeamEnergy", "ScanSpotTuneID", "NumberOfPaintings"
    return _item(**{keyword: opening.get(keyword) for keyword in keywords if keyword in opening})


def _check_delivers(beam: Item, wanted: dict[Segment, np.ndarray], options: PlanOptions) -> None:
    """Read the beam again, for not every set of weights can be written for lines or for a beam that turns."""
    written = {segment: -segment.weights for segment in read_segments(beam, beam_points(beam, options))}
    missing: dict[tuple[object, ...], float] = defaultdict(float)
    for segment, weights in (wanted | written).items():
        for (x_mm, y_mm), weight in zip(segment.positions_mm.tolist(), weights.tolist(), strict=True):
            missing[segment.point.item.dataset.ControlPointIndex, segment.angles, x_mm, y_mm] += weight
    if sum(map(abs, missing.values())) > _MISPLACED_SHARE * sum(weights.sum() for weights in wanted.values()):
        raise beam.error(
            "it scans lines or turns while the beam is on, and a plan cannot hold these weights; "
            "scale each line, and each layer that turns, as a whole"
        )


def _remove_stale(dataset: Dataset) -> None:
    stale = set(_OF_OLD_WEIGHTS.split())
    dataset.walk(lambda item, element: item.__delitem__(element.tag) if element.keyword in stale else None)
    for keyword in _OF_OLD_INSTANCE.split():
        dataset.pop(keyword, None)


def _mark_as_research(dataset: Dataset, old_label: str, software_version: str) -> None:
    """The RT General Plan and Approval modules (PS3.3 C.8.8.9, C.8.8.16), and a new instance in a new series."""
    dataset.SOPClassUID = uid.RTIonPlanStorage
    dataset.pop("ReferencedRTPlanSequence", None)
    if old_uid := dataset.get("SOPInstanceUID"):
        reference = _item(ReferencedSOPClassUID=dataset.SOPClassUID, ReferencedSOPInstanceUID=old_uid)
        reference.RTPlanRelationship = "PREDECESSOR"
        dataset.ReferencedRTPlanSequence = [reference]
    dataset.SOPInstanceUID, dataset.SeriesInstanceUID = uid.generate_uid(None), uid.generate_uid(None)
    dataset.PlanIntent, dataset.ApprovalStatus, dataset.RTPlanLabel = "RESEARCH", "UNAPPROVED", "RESEARCH"
    dataset.RTPlanName = fitted(f"RESEARCH {old_label}")
    dataset.SeriesDescription = dataset.RTPlanDescription = "Research only, not for treatment: new spot weights"
    dataset.Manufacturer = dataset.ManufacturerModelName = "dbs-plugin"
    dataset.SoftwareVersions, dataset.OperatorsName = fitted(software_version), ""
    now = datetime.now()
    dataset.InstanceCreationDate = dataset.SeriesDate = dataset.RTPlanDate = now.strftime("%Y%m%d")
    dataset.InstanceCreationTime = dataset.SeriesTime = dataset.RTPlanTime = now.strftime("%H%M%S")


def _item(**values: object) -> Dataset:
    item = Dataset()
    for keyword, value in values.items():
        setattr(item, keyword, value)
    return item


def _decimal(value: float) -> str:
    return format_number_as_ds(float(value))
