"""The steps from files and objects to a study, which gather warnings and sources as they go."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from pydicom import Dataset

from dbs_plugin.job import frames
from dbs_plugin.job.carrying import Link, Registrations, carried
from dbs_plugin.job.choices import Choice, choose_plan, choose_structures
from dbs_plugin.job.dose_grid import DEFAULT_SPACING_MM, GridChoice
from dbs_plugin.job.given import Given, only
from dbs_plugin.job.keywords import PathLike
from dbs_plugin.job.sources import Source, sources_of
from dbs_plugin.job.study import Study
from dbs_plugin.machines import load_machine
from dicom_io.calibration import Calibration, read_calibration
from dicom_io.ct import CT, ct_from_image, read_ct
from dicom_io.errors import InputError
from dicom_io.files.input_file import InputFile, reading
from dicom_io.files.inputs import Inputs
from dicom_io.files.patients import patient_warnings
from dicom_io.machine import Machine
from dicom_io.plan import Plan, PlanOptions, read_plan
from dicom_io.structures.overrides import Override, apply_overrides
from dicom_io.structures.structure_set import StructureSet
from heterogeneity.phantom import Phantom

_REGISTERED = "registered"  # stands for the frame of a CT that names none, to which a registration has carried the plan


class Materials(NamedTuple):
    """The options that change the phantom by structure."""

    overrides: list[str | Override]
    body: str | None
    plan_overrides: bool


class WantedStructures(NamedTuple):
    choice: Choice
    are_carried: bool  # by the registration that carries the plan


@dataclass
class Loader:
    given: Given
    found: Inputs
    ignore_frames: bool
    warnings: list[str]
    is_delivered: bool = False
    sources: list[Source] = field(default_factory=list)
    plan: Dataset | Plan = field(init=False)
    plan_name: str = "The plan"
    plan_options: PlanOptions = field(init=False)
    machine: Machine | None = None
    records: list[InputFile] = field(default_factory=list)
    link: Link | None = None  # from the plan's frame of reference to the CT's

    def note_files(self, role: str, files: Iterable[InputFile | Path]) -> None:
        self.sources += sources_of(role, files)

    def find_plan(self, wanted: Choice, machine: PathLike | Machine | None, options: PlanOptions) -> None:
        plan = only(self.given.plans, "plans")
        if plan is None:
            file, warnings = choose_plan(self.found, wanted)
            plan, self.plan_name = file.dataset(), file.name
            self.warnings += warnings
            self.note_files("plan", [file])
        elif wanted is not None:
            raise InputError("A plan is given as an object, so the option plan has nothing to choose.")
        self.plan, self.plan_options = plan, options
        if isinstance(plan, Dataset):
            self.machine = machine if isinstance(machine, Machine) else load_machine(machine)
            self.note_files("machine", [file for file in self.machine.files if file is not None])
        elif machine is not None or options != PlanOptions() or self.is_delivered:
            raise InputError("A Plan or Field is in protons already, so a machine and plan options cannot apply.")

    def in_tank(self, grid: GridChoice, isocenter_depth_mm: float) -> Study:
        from dbs_plugin.job.tank import into_tank

        if self.given.anatomy:
            raise InputError("Both an image and --phantom water are given; give one of them.")
        # How the patient lies makes no difference here, so a plan that does not say is not refused.
        self.plan_options = replace(self.plan_options, patient_position=self.plan_options.patient_position or "HFS")
        plan = self._read_plan(None)
        self.warnings += [warning for warning in plan.warnings if "--patient-position" not in warning]
        plan, tank, said = into_tank(plan, grid.spacing_mm or DEFAULT_SPACING_MM, isocenter_depth_mm)
        self.warnings.append(said)
        dose_grid = grid.on(tank.grid) if grid.grid else tank.grid
        return Study(tank, plan.fields, dose_grid, plan=plan, machine=self.machine)

    def in_patient(
        self,
        calibration: PathLike | Calibration | None,
        series: str | None,
        wanted: WantedStructures,
        materials: Materials,
        grid: GridChoice,
    ) -> Study:
        ct, used_calibration, phantom = self._anatomy(series, calibration)
        dose_grid = grid.on(phantom.grid)
        plan = self._read_plan(ct.patient_position if ct else None)
        self.warnings += plan.warnings
        ct_frame = ct.frame_of_reference_uid if ct else None
        is_needed = bool(materials.overrides) or materials.body is not None or materials.plan_overrides
        is_needed |= wanted.choice is not None or wanted.are_carried
        structures = self._find_structures(wanted.choice, plan.dataset, ct_frame, is_needed)
        plan_frame = frames.plan_frame_uid(plan, structures)
        plan = self._placed(plan, plan_frame, ct_frame)
        if plan.dataset is not None or ct is not None:
            self.warnings += frames.isocenter_warnings(plan.fields, phantom.grid)
        frame = ct_frame or (_REGISTERED if self.link else plan_frame)
        if grid.file:
            self._check_frame("dose grid", grid.file.name, grid.frame_of_reference_uid, frame)
        if structures and self.link and structures.frame_of_reference_uid == plan_frame and wanted.are_carried:
            self.note_files("structures", [structures.file])
            structures = structures.carried(self.link.matrix, ct_frame)
        elif wanted.are_carried and self.link:
            raise InputError("--carry-structures needs a structure set in the plan's frame of reference.")
        else:
            if self.link:  # the CT may have structures of its own
                structures = self._find_structures(wanted.choice, None, ct_frame, is_needed)
            structures = structures and self._usable(structures.drawn_on(ct), frame, is_needed)
        if structures:
            phantom, warnings = apply_overrides(phantom, structures, *materials)
            self.warnings += warnings
        self._check_patient(ct, plan, structures, grid)
        return Study(phantom, plan.fields, dose_grid, ct, used_calibration, plan, self.machine, structures)

    def _check_patient(self, ct: CT | None, plan: Plan, structures: StructureSet | None, grid: GridChoice) -> None:
        headers = {
            "the CT": [file.header for file in ct.files] if ct else [],
            "the plan": [plan.dataset] if plan.dataset else [],
            "the treatment record": [file.header for file in self.records],
            "the file of --grid-like": [grid.file.header] if grid.file else [],
        }
        with reading(self.found.name):
            ids = {part: [header.get("PatientID") for header in found] for part, found in headers.items()}
        self.warnings += patient_warnings(ids | {"the structure set": [structures.patient_id] if structures else []})

    def _anatomy(
        self, series: str | None, calibration: PathLike | Calibration | None
    ) -> tuple[CT | None, Calibration | None, Phantom]:
        ct = only(self.given.anatomy, "images or phantoms")
        if ct is not None and series is not None:
            raise InputError("An image is given as an object, so the option series has nothing to choose.")
        if isinstance(ct, Phantom):
            if calibration is not None:
                raise InputError("A Phantom holds materials already, so a calibration cannot apply.")
            return None, None, ct
        if not isinstance(calibration, Calibration):
            calibration = read_calibration(calibration)
        if ct is None:
            with reading(self.plan_name):
                frame = self.plan.get("FrameOfReferenceUID") if isinstance(self.plan, Dataset) else None
            ct = read_ct(self.found, series, frame)
        elif not isinstance(ct, CT):
            ct = ct_from_image(ct)
        self.warnings += [*calibration.warnings, *ct.warnings, *calibration.range_warnings(ct)]
        self.note_files("calibration", calibration.files)
        self.note_files("ct", ct.files)
        return ct, calibration, calibration.phantom(ct)

    def _read_plan(self, patient_position: str | None) -> Plan:
        if isinstance(self.plan, Plan):
            return self.plan
        assert self.machine is not None
        with reading(self.plan_name):
            plan = read_plan(self.plan, self.plan_name, self.machine, self.plan_options, patient_position)
            if self.is_delivered:
                plan = self._as_delivered(plan, self.machine)
            elif self.found.records or any(file.is_named for file in self.found.tables):
                self.warnings.append("The dose is the plan's; --delivered takes the records or logs among the inputs.")
        # Warnings go into logs and results, and exports are often named after the patient.
        return replace(
            plan, warnings=tuple(warning.replace(self.plan_name, "The plan", 1) for warning in plan.warnings)
        )

    def _as_delivered(self, plan: Plan, machine: Machine) -> Plan:
        from dicom_io.records.delivered_plan import delivered_plan
        from dicom_io.records.reader import read_deliveries

        assert plan.dataset is not None
        beams, files = read_deliveries(self.found, plan.dataset, self.warnings)
        self.note_files("record", files)
        self.records = [file for file in files if file in self.found.records]
        return delivered_plan(plan, self.plan_name, beams, machine, self.plan_options)

    def _placed(self, plan: Plan, plan_frame: str | None, ct_frame: str | None) -> Plan:
        """The plan in the CT's coordinates."""
        is_placed = self.ignore_frames or self.plan_options.isocenter_mm is not None
        registrations = Registrations(self.found)
        if plan.dataset is not None and not is_placed:
            self.link = registrations.of_plan(plan_frame, ct_frame, self.warnings)
        elif registrations.named:
            self.warnings.append("The registration is not applied, since the plan is placed by an option or in memory.")
        if self.link is None:
            self.warnings += frames.check_plan_frame(plan, self.plan_name, plan_frame, ct_frame, is_placed)
            return plan
        plan, said = carried(plan, self.link.matrix)
        self.warnings.append(said)
        self.note_files("registration", [self.link.file])
        return plan

    def _find_structures(
        self, wanted: Choice, plan: Dataset | None, frame: str | None, is_needed: bool
    ) -> StructureSet | None:
        structures = only(self.given.structures, "structure sets")
        if structures is None:
            structures, warnings = choose_structures(self.found, wanted, plan, frame, is_needed)
            self.warnings += warnings
        if structures is None and is_needed:
            raise InputError(f"{self.found.name}: there is no RT Structure Set, which overrides and --body need.")
        return structures

    def _usable(self, structures: StructureSet, frame: str | None, is_needed: bool) -> StructureSet | None:
        if frames.differ(structures.frame_of_reference_uid, frame) and self.link:
            said = (
                "The structure set is not in this CT's frame of reference; --carry-structures moves it with the plan."
            )
            if is_needed:
                raise InputError(said)
            self.warnings.append(said)
            return None
        if frames.differ(structures.frame_of_reference_uid, frame) and not (is_needed or self.ignore_frames):
            self.warnings.append("The structure set is in another frame of reference than the CT, and is not used.")
            return None
        self._check_frame("structure set", structures.file.name, structures.frame_of_reference_uid, frame)
        self.note_files("structures", [structures.file])
        return structures

    def _check_frame(self, what: str, name: str, frame_uid: str | None, ct_frame_uid: str | None) -> None:
        self.warnings += frames.check_frame(what, name, frame_uid, ct_frame_uid, self.ignore_frames)
