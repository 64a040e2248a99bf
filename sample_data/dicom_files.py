"""The sample's CT, structures, plan and dose as DICOM. UIDs and dates are fixed, so the files come out the same."""

import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import thorax
from pydicom import Dataset, uid
from pydicom.dataset import FileMetaDataset

from heterogeneity.grid import Grid

FRACTIONS = 30
PRESCRIPTION_GY_RBE = 66.0
CLINICAL_RBE = 1.1
SHIFTER_ID = "RS40"
SHIFTER_WET_MM = 40.0
SOURCE_DISTANCES_MM = (1900.0, 2300.0)
_SHIFTER_DISTANCE_MM = 200.0
_DATE, _TIME = "20260101", "120000"


@dataclass
class Beam:
    name: str
    gantry_deg: float
    has_shifter: bool
    spots: np.ndarray  # rows of nominal energy (MeV), x and y (mm) and MU a fraction; energies falling


def _uid(label: str) -> str:
    return f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, 'dbs-plugin sample ' + label).int}"


def _item(**values: Any) -> Dataset:
    item = Dataset()
    item.update(values)
    return item


def _reference(sop_class: str, label: str) -> Dataset:
    return _item(ReferencedSOPClassUID=sop_class, ReferencedSOPInstanceUID=_uid(label))


def _save(path: Path, sop_class: str, modality: str, label: str, **values: Any) -> None:
    dataset = _item(
        SOPClassUID=sop_class, SOPInstanceUID=_uid(label), Modality=modality, Manufacturer="dbs-plugin",
        PatientName="Thorax^Synthetic", PatientID="DBS-SAMPLE", PatientBirthDate="", PatientSex="O",
        StudyInstanceUID=_uid("study"), StudyID="1", StudyDate=_DATE, StudyTime=_TIME, AccessionNumber="",
        ReferringPhysicianName="", SeriesInstanceUID=_uid(f"{modality} series"),
        SeriesNumber=("CT", "RTSTRUCT", "RTPLAN", "RTDOSE").index(modality) + 1,
        SeriesDescription="Synthetic thorax", FrameOfReferenceUID=_uid("frame"), PositionReferenceIndicator="",
        **values,
    )  # fmt: skip
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    path.parent.mkdir(parents=True, exist_ok=True)
    dataset.save_as(path, enforce_file_format=True)


def _slice_positions_mm() -> list[float]:
    grid = thorax.GRID
    return [grid.origin_mm[2] + index * grid.spacing_mm[2] for index in range(grid.size[2])]


def write_ct(folder: Path, hu: np.ndarray) -> None:
    grid = thorax.GRID
    for index, z_mm in enumerate(_slice_positions_mm()):
        _save(
            folder / f"CT{index:02}.dcm", uid.CTImageStorage, "CT", f"slice {index}",
            ImageType=["DERIVED", "SECONDARY", "AXIAL"], InstanceNumber=index + 1, AcquisitionNumber=1, KVP=120,
            BodyPartExamined="CHEST", PatientPosition="HFS", ImagePositionPatient=[*grid.origin_mm[:2], z_mm],
            ImageOrientationPatient=[1, 0, 0, 0, 1, 0], PixelSpacing=list(grid.spacing_mm[1::-1]),
            SliceThickness=grid.spacing_mm[2], Rows=grid.size[1], Columns=grid.size[0], SamplesPerPixel=1,
            PhotometricInterpretation="MONOCHROME2", BitsAllocated=16, BitsStored=16, HighBit=15,
            PixelRepresentation=1, RescaleIntercept=0, RescaleSlope=1, PixelData=hu[index].astype("<i2").tobytes(),
        )  # fmt: skip


def _contours(shape: thorax.Shape) -> list[Dataset]:
    outlines = [(index, shape.outline_mm(z_mm)) for index, z_mm in enumerate(_slice_positions_mm())]
    return [
        _item(
            ContourImageSequence=[_reference(uid.CTImageStorage, f"slice {index}")],
            ContourGeometricType="CLOSED_PLANAR",
            NumberOfContourPoints=len(outline),
            ContourData=(outline.round(2) + 0).ravel().tolist(),
        )
        for index, outline in outlines
        if outline is not None
    ]


def write_structures(path: Path) -> None:
    slices = [_reference(uid.CTImageStorage, f"slice {index}") for index in range(thorax.GRID.size[2])]
    study = _reference("1.2.840.10008.3.1.2.3.1", "study")
    study.RTReferencedSeriesSequence = [_item(SeriesInstanceUID=_uid("CT series"), ContourImageSequence=slices)]
    frame = _item(FrameOfReferenceUID=_uid("frame"), RTReferencedStudySequence=[study])
    regions, contours, observations = [], [], []
    for number, (name, (shape, kind, colour)) in enumerate(thorax.STRUCTURES.items(), 1):
        regions.append(
            _item(
                ROINumber=number, ReferencedFrameOfReferenceUID=_uid("frame"), ROIName=name, ROIGenerationAlgorithm=""
            )
        )
        contours.append(
            _item(ReferencedROINumber=number, ROIDisplayColor=list(colour), ContourSequence=_contours(shape))
        )
        observations.append(
            _item(ObservationNumber=number, ReferencedROINumber=number, RTROIInterpretedType=kind, ROIInterpreter="")
        )
    _save(
        path, uid.RTStructureSetStorage, "RTSTRUCT", "structures",
        OperatorsName="", StructureSetLabel="Thorax", StructureSetDate=_DATE, StructureSetTime=_TIME,
        ReferencedFrameOfReferenceSequence=[frame], StructureSetROISequence=regions,
        ROIContourSequence=contours, RTROIObservationsSequence=observations,
    )  # fmt: skip


def _control_points(beam: Beam) -> list[Dataset]:
    """A pair for each layer: the first holds the weights, and the second closes it."""
    points: list[Dataset] = []
    delivered_mu = 0.0
    for energy_mev in dict.fromkeys(beam.spots[:, 0].tolist()):
        layer = beam.spots[beam.spots[:, 0] == energy_mev]
        for weights_mu in (layer[:, 3], np.zeros(len(layer))):
            point = _item(
                ControlPointIndex=len(points), NominalBeamEnergy=energy_mev, ScanSpotTuneID="Standard",
                CumulativeMetersetWeight=round(delivered_mu, 4), NumberOfScanSpotPositions=len(layer),
                ScanSpotPositionMap=layer[:, 1:3].ravel().tolist(), ScanSpotMetersetWeights=weights_mu.tolist(),
                NumberOfPaintings=1,
            )  # fmt: skip
            points.append(point)
            delivered_mu += float(weights_mu.sum())
    first = _item(
        GantryAngle=beam.gantry_deg, GantryRotationDirection="NONE", GantryPitchAngle=0.0,
        GantryPitchRotationDirection="NONE", BeamLimitingDeviceAngle=0, BeamLimitingDeviceRotationDirection="NONE",
        PatientSupportAngle=0, PatientSupportRotationDirection="NONE", TableTopPitchAngle=0.0,
        TableTopPitchRotationDirection="NONE", TableTopRollAngle=0.0, TableTopRollRotationDirection="NONE",
        TableTopVerticalPosition=None, TableTopLongitudinalPosition=None, TableTopLateralPosition=None,
        SnoutPosition=_SHIFTER_DISTANCE_MM, IsocenterPosition=list(thorax.TARGET.centre_mm),
    )  # fmt: skip
    if beam.has_shifter:
        setting = _item(
            ReferencedRangeShifterNumber=1, RangeShifterSetting="IN",
            IsocenterToRangeShifterDistance=_SHIFTER_DISTANCE_MM, RangeShifterWaterEquivalentThickness=SHIFTER_WET_MM,
        )  # fmt: skip
        first.RangeShifterSettingsSequence = [setting]
    points[0].update(first)
    return points


def _ion_beam(number: int, beam: Beam) -> Dataset:
    points = _control_points(beam)
    item = _item(
        BeamNumber=number, BeamName=beam.name, BeamType="STATIC", RadiationType="PROTON", ScanMode="MODULATED",
        ModulatedScanModeType="STATIONARY", TreatmentMachineName="Sample", PrimaryDosimeterUnit="MU",
        TreatmentDeliveryType="TREATMENT", VirtualSourceAxisDistances=list(SOURCE_DISTANCES_MM),
        ReferencedPatientSetupNumber=1, PatientSupportType="TABLE", NumberOfWedges=0, NumberOfCompensators=0,
        NumberOfBoli=0, NumberOfBlocks=0, NumberOfLateralSpreadingDevices=0, NumberOfRangeModulators=0,
        NumberOfRangeShifters=int(beam.has_shifter), NumberOfControlPoints=len(points), IonControlPointSequence=points,
        FinalCumulativeMetersetWeight=points[-1].CumulativeMetersetWeight,
    )  # fmt: skip
    if beam.has_shifter:
        item.RangeShifterSequence = [_item(RangeShifterNumber=1, RangeShifterID=SHIFTER_ID, RangeShifterType="BINARY")]
    return item


def write_plan(path: Path, beams: list[Beam]) -> None:
    items = [_ion_beam(number, beam) for number, beam in enumerate(beams, 1)]
    metersets = [
        _item(ReferencedBeamNumber=item.BeamNumber, BeamMeterset=item.FinalCumulativeMetersetWeight) for item in items
    ]
    group = _item(
        FractionGroupNumber=1, NumberOfFractionsPlanned=FRACTIONS, NumberOfBeams=len(items),
        NumberOfBrachyApplicationSetups=0, ReferencedBeamSequence=metersets,
    )  # fmt: skip
    prescription = _item(
        DoseReferenceNumber=1, DoseReferenceStructureType="SITE", DoseReferenceDescription="Target",
        DoseReferenceType="TARGET", TargetPrescriptionDose=PRESCRIPTION_GY_RBE,
    )  # fmt: skip
    _save(
        path, uid.RTIonPlanStorage, "RTPLAN", "plan",
        OperatorsName="", RTPlanLabel="Lung", RTPlanDate=_DATE, RTPlanTime=_TIME, RTPlanGeometry="PATIENT",
        ReferencedStructureSetSequence=[_reference(uid.RTStructureSetStorage, "structures")],
        PatientSetupSequence=[_item(PatientSetupNumber=1, PatientPosition="HFS")],
        DoseReferenceSequence=[prescription], FractionGroupSequence=[group], IonBeamSequence=items,
    )  # fmt: skip


def write_dose(path: Path, dose_gy_rbe: np.ndarray, grid: Grid) -> None:
    """The RBE-weighted dose of the whole plan, as a planning system exports it."""
    scaling = 0.002
    _save(
        path, uid.RTDoseStorage, "RTDOSE", "dose",
        OperatorsName="", InstanceNumber=1, DoseUnits="GY", DoseType="EFFECTIVE", DoseSummationType="PLAN",
        DoseComment="Simple pencil beam, RBE 1.1; of no real planning system",
        ReferencedRTPlanSequence=[_reference(uid.RTIonPlanStorage, "plan")],
        ImagePositionPatient=list(grid.origin_mm), ImageOrientationPatient=[1, 0, 0, 0, 1, 0],
        PixelSpacing=list(grid.spacing_mm[1::-1]), SliceThickness=grid.spacing_mm[2],
        Rows=grid.size[1], Columns=grid.size[0], NumberOfFrames=grid.size[2], FrameIncrementPointer=0x3004000C,
        GridFrameOffsetVector=[index * grid.spacing_mm[2] for index in range(grid.size[2])],
        SamplesPerPixel=1, PhotometricInterpretation="MONOCHROME2", BitsAllocated=16, BitsStored=16, HighBit=15,
        PixelRepresentation=0, DoseGridScaling=scaling,
        PixelData=(dose_gy_rbe / scaling).round().astype("<u2").tobytes(),
    )  # fmt: skip
