"""An RT Ion Plan as a whole: which beams treat, how often, and how the patient lies."""

from __future__ import annotations

from pydicom import Dataset

from dicom_io.fields import Field
from dicom_io.geometry import PATIENT_POSITIONS, beam_axes
from dicom_io.limits import check_spot_count
from dicom_io.machine import Machine
from dicom_io.machine.model import shifter_key
from dicom_io.plan.beams import beam_points, read_beam
from dicom_io.plan.fractions import read_fraction_groups
from dicom_io.plan.items import Item
from dicom_io.plan.model import Aim, Beam, Plan
from dicom_io.plan.options import PlanOptions
from dicom_io.plan.prescription import read_prescription_gy
from dicom_io.plan.segments import read_segments


def read_plan(
    dataset: Dataset,
    source_name: str,
    machine: Machine,
    options: PlanOptions | None = None,
    patient_position: str | None = None,
) -> Plan:
    """Turn an RT Ion Plan into fields, in protons for the whole course.

    Parameters
    ----------
    dataset : pydicom.Dataset
        The plan.
    source_name : str
        What messages call the file.
    machine : Machine
        From `read_machine`. Its own warnings are not repeated in the plan's.
    options : PlanOptions, optional
        What settles the things that the plan leaves open.
    patient_position : str, optional
        That of the CT, which serves where the plan has none.

    Returns
    -------
    Plan
        An input for `compute_dose` and `load_study`.

    Raises
    ------
    InputError
        If the plan is incomplete, or holds something that is not modelled.

    Examples
    --------
    >>> import pydicom
    >>> from dicom_io.machine import read_machine
    >>> from dicom_io.plan import read_plan
    >>> len(read_plan(pydicom.dcmread("study/RP.dcm"), "RP.dcm", read_machine("machine.txt")).beams)
    2
    """
    options = options or PlanOptions()
    plan = Item(dataset, source_name, [])
    beams, other_beams = _numbered_beams(plan)
    groups, is_whole_course = read_fraction_groups(plan, [*beams, *other_beams], options)
    fields: list[Field] = []
    summaries: list[Beam] = []
    for number, beam in beams.items():
        if not _is_treatment(beam):
            continue
        delivering = [group for group in groups if number in group.metersets]
        if not delivering:
            if options.fraction_group is None:
                beam.warn("it is in no fraction group, and is left out")
            continue
        position = _patient_position(plan, beam, options, (patient_position or "").strip().upper())
        beam_fields, summary = read_beam(beam, delivering, position, machine, options)
        fields += beam_fields
        summaries.append(summary)
        check_spot_count(sum(summary.spots for summary in summaries), source_name)
    if not any(summary.protons for summary in summaries):
        raise plan.error("no treatment beam delivers any protons")
    _check_options_apply(plan, list(beams.values()), options)
    _warn_of_setup(plan, summaries, options)
    fractions = sum(group.fractions for group in groups if any(b.number in group.metersets for b in summaries))
    prescription_gy = read_prescription_gy(plan, groups)
    return Plan(
        fields=tuple(fields),
        beams=tuple(summaries),
        fractions=fractions,
        fraction_groups=tuple(group.number for group in groups if group.number is not None),
        is_whole_course=is_whole_course,
        label=plan.text("RTPlanLabel"),
        dataset=dataset,
        frame_of_reference_uid=plan.text("FrameOfReferenceUID") or None,
        is_device_based=plan.term("RTPlanGeometry") == "TREATMENT_DEVICE",
        warnings=tuple(dict.fromkeys(plan.warnings)),
        prescription_per_fraction_gy=prescription_gy and prescription_gy / fractions,
    )


def read_aims_and_prescription(dataset: Dataset, source_name: str) -> tuple[tuple[Aim, ...], float | None]:
    """What a picture needs of a plan, which takes no machine. The prescription is in Gy, for the whole course."""
    options, plan = PlanOptions(), Item(dataset, source_name, [])
    beams, other_beams = _numbered_beams(plan)
    groups, _ = read_fraction_groups(plan, [*beams, *other_beams], options)
    aims = []
    for number, beam in beams.items():
        if _is_treatment(beam) and any(number in group.metersets for group in groups):
            position = _patient_position(plan, beam, options, "")
            for segment in read_segments(beam, beam_points(beam, options)):
                gantry_deg, couch_deg, pitch_deg, roll_deg, _ = segment.angles
                direction = beam_axes(gantry_deg, couch_deg, pitch_deg, roll_deg, position)[2]
                aims.append(Aim(number, segment.point.isocenter_mm, tuple(direction.tolist())))
    return tuple(dict.fromkeys(aims)), read_prescription_gy(plan, groups)


def _numbered_beams(plan: Item) -> tuple[dict[int, Item], dict[int, Item]]:
    """The ion beams, and any others, which may only be for setup."""
    ion_beams: dict[int, Item] = {}
    others: dict[int, Item] = {}
    for sequence, beams in (("IonBeamSequence", ion_beams), ("BeamSequence", others)):
        for item in plan.items(sequence):
            number = int(item.required("BeamNumber"))
            if number in ion_beams or number in others:
                raise plan.error(f"two beams have the number {number}")
            beams[number] = item.within(f"beam {number}")
    for beam in others.values():
        if _is_treatment(beam):
            particle = beam.term("RadiationType") or "unnamed"
            raise beam.error(f"only the protons of an RT Ion Plan are modelled, not the {particle} beam of an RT Plan")
    if not ion_beams:
        raise plan.error("there are no ion beams, so it is no RT Ion Plan or is cut short")
    return ion_beams, others


def _is_treatment(beam: Item) -> bool:
    kind = beam.term("TreatmentDeliveryType")
    if kind in ("", "TREATMENT", "CONTINUATION"):
        return True
    if not kind.endswith(("SETUP", "PORTFILM", "IMAGING")):
        raise beam.error(f"the Treatment Delivery Type {kind} does not say whether it treats")
    beam.warn(f"it is for setup or imaging ({kind}), and is left out")
    return False


def _patient_position(plan: Item, beam: Item, options: PlanOptions, scanned: str) -> str:
    setups = plan.items("PatientSetupSequence")
    number = beam.number("ReferencedPatientSetupNumber")
    own = [setup for setup in setups if number is not None and setup.number("PatientSetupNumber") == number] or setups
    if any(setup.items("ShieldingDeviceSequence") for setup in own):
        beam.warn("the shielding devices of its patient setup count only as far as the CT shows them")
    stated = {setup.term("PatientPosition") for setup in own} - {""}
    if options.patient_position:
        if stated - {options.patient_position}:
            plan.warn(f"the patient lies {options.patient_position} (--patient-position), which the plan does not say")
        return options.patient_position
    if len(stated) > 1:
        raise beam.error(f"the patient may lie {' or '.join(sorted(stated))}; give --patient-position")
    if not stated and any(setup.text("PatientAdditionalPosition") for setup in own):
        raise beam.error("the patient's position is described only in free text; give --patient-position")
    position = next(iter(stated), scanned)
    if position not in PATIENT_POSITIONS:
        raise beam.error(
            f"the patient position is {position or 'not stated'}; give a known one with --patient-position"
        )
    if beam.term("PatientSupportType") == "CHAIR" and position != "SITTING":
        raise beam.error(f"the patient is in a chair but the position is {position}; give --patient-position")
    if not stated:
        plan.warn(f"there is no patient position, so the CT's is used, {position}; --patient-position says otherwise")
    elif scanned and scanned != position:
        plan.warn(f"the patient is treated {position}, which is followed, but was scanned {scanned}")
    return position


def _check_options_apply(plan: Item, beams: list[Item], options: PlanOptions) -> None:
    names = [item.text("RangeShifterID") for beam in beams for item in beam.items("RangeShifterSequence")]
    for option in options.shifters:
        if shifter_key(option.name) not in map(shifter_key, names):
            known = ", ".join(map(repr, dict.fromkeys(names))) or "none"
            cause = f"--shifter names {option.name!r}, and the plan's range shifters are {known}"
            if names:
                raise plan.error(cause)
            plan.warn(cause)  # one set of options may serve a batch in which some plans have none


def _warn_of_setup(plan: Item, beams: list[Beam], options: PlanOptions) -> None:
    if options.isocenter_mm is not None:
        plan.warn(f"every beam is aimed at ({', '.join(f'{mm:g}' for mm in options.isocenter_mm)}) mm (--isocenter)")
    elif plan.term("RTPlanGeometry") == "TREATMENT_DEVICE":
        plan.warn("its geometry is TREATMENT_DEVICE, and its isocentres are taken as patient coordinates")
    if len(machines := sorted({beam.machine_name for beam in beams} - {""})) > 1:
        plan.warn(f"its beams are for the machines {', '.join(machines)}, and one beam model is used for all")
