"""OpenTPS's plan, beam model and calibration in the engine's terms, as it hands them to its own MCsquare."""

from __future__ import annotations

import copy
import hashlib
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from opentps.core.io.mcsquareIO import writeCTCalibrationAndBDL

from dbs_plugin.hosts.steering import Steering
from dicom_io.calibration import Calibration, read_calibration
from dicom_io.calibration.mcsquare import read_material
from dicom_io.errors import InputError
from dicom_io.fields import Field, Layer, RangeShifter
from dicom_io.machine import Machine
from dicom_io.machine.bdl import parse_bdl
from heterogeneity.materials import Material

# What OpenTPS passes over when it reads an RT Ion Plan.
_DROPPED_DEVICES = {
    "NumberOfBlocks": "apertures",
    "NumberOfCompensators": "compensators",
    "NumberOfBoli": "boli",
    "NumberOfRangeModulators": "range modulators",
    "IonBeamLimitingDeviceSequence": "collimators",
}
_DROPPED_ANGLES = {"TableTopPitchAngle": "the couch's pitch", "TableTopRollAngle": "the couch's roll"}
_calibration_of_digest: dict[bytes, Calibration] = {}


@dataclass(frozen=True, eq=False)
class Equipment:
    machine: Machine
    calibration: Calibration
    shifters: dict[str, tuple[Material, float]]  # by ID: the material, and the usual water-equivalent thickness in mm


def read_equipment(beam_model: Any, ct_calibration: Any, plan: Any) -> Equipment:
    """By way of the files that OpenTPS writes for MCsquare, since it keeps a calibration's tables private."""
    if not hasattr(beam_model, "protonsMU") or not hasattr(ct_calibration, "convertHU2RSP"):
        raise InputError(
            "Set the calculator's beamModel to what OpenTPS's readBDL returns, and its ctCalibration to what "
            "readScanner returns."
        )
    bare = copy.copy(beam_model)
    bare.rangeShifters = []  # they are read below, with OpenTPS's own materials
    with tempfile.TemporaryDirectory() as temporary:
        scanner, library, table = (Path(temporary, name) for name in ("ctCalibration", "Materials", "beamModel"))
        scanner.mkdir()
        library.mkdir()
        writeCTCalibrationAndBDL(ct_calibration, str(scanner), str(library), bare, str(table))
        shifters = {  # where both have an ID, the beam model's holds
            one.ID: (read_material(library, one.material.name).with_density(one.density), one.WET)
            for one in (*_listed(plan.rangeShifter), *beam_model.rangeShifters[::-1])
        }
        return Equipment(parse_bdl(table.read_text(), "beamModel"), _calibration(scanner, library), shifters)


def _calibration(scanner: Path, library: Path) -> Calibration:
    """Reading its materials takes longer than a small plan's dose, so the same files are read only once."""
    files = [*scanner.iterdir(), library / "list.dat", *library.glob("*/Material_*"), *library.glob("*/G4_*")]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(files))).digest()
    if digest not in _calibration_of_digest:
        _calibration_of_digest[digest] = read_calibration(scanner)
    return _calibration_of_digest[digest]


def steer(plan: Any, equipment: Equipment, mu: np.ndarray) -> Steering:
    """Fields of the spots that have any of `mu`, which is in the order of `plan.spotMUs`."""
    fields: list[Field] = []
    spot_indices, first_spot, warnings = [], 0, list(_dropped(plan))
    for number, beam in enumerate(plan.beams, 1):
        by_shifters: dict[tuple[RangeShifter, ...], list[tuple[Layer, np.ndarray]]] = {}
        for layer in beam.layers:
            positions_mm = np.asarray(layer.spotXY, float)
            used = np.flatnonzero(mu[first_spot : first_spot + len(positions_mm)])
            if len(used):
                ours = equipment.machine.layer(float(layer.nominalEnergy), positions_mm[used], mu=mu[first_spot + used])
                shifters = _shifters(beam, number, layer.rangeShifterSettings, equipment)
                by_shifters.setdefault(shifters, []).append((ours, first_spot + used))
            first_spot += len(positions_mm)
        couch_deg = beam.couchAngle or getattr(beam, "patientSupportAngle", 0.0)
        if couch_deg != beam.couchAngle:
            warnings.append(
                f"Beam {number} has the couch at {couch_deg:g}°, as in its DICOM file. OpenTPS left its couchAngle at "
                "0, so MCsquare's dose lies elsewhere; set couchAngle to patientSupportAngle."
            )
        for shifters, layers in by_shifters.items():
            aim = {"gantry_deg": beam.gantryAngle, "couch_deg": couch_deg, "shifters": shifters, "beam_number": number}
            fields.append(equipment.machine.field([layer for layer, _ in layers], beam.isocenterPosition, **aim))
            spot_indices += [indices for _, indices in layers]
    if not fields:
        raise InputError(" ".join(["The plan has no spot with any MU.", *warnings]))
    return Steering(tuple(fields), np.concatenate(spot_indices), len(plan.beams), tuple(warnings))


def _listed(shifters: Any) -> list[Any]:
    """OpenTPS holds none, one or a list."""
    return [one for one in (shifters if isinstance(shifters, list) else [shifters]) if one is not None]


def _shifters(beam: Any, number: int, settings: Any, equipment: Equipment) -> tuple[RangeShifter, ...]:
    listed, setting = _listed(beam.rangeShifter), str(settings.rangeShifterSetting)
    if len(listed) > 1:
        raise InputError(f"Beam {number} has {len(listed)} range shifters, and OpenTPS keeps the setting of only one.")
    if setting == "OUT":
        return ()
    if setting != "IN":
        raise InputError(f"Beam {number} has the rangeShifterSetting {setting!r}; make it 'IN' or 'OUT'.")
    if not listed:
        raise InputError(f"Beam {number} has a layer whose range shifter is IN, but no rangeShifter.")
    name, nozzle_mm = listed[0].ID, equipment.machine.nozzle_distance_mm
    if name not in equipment.shifters:
        raise InputError(f"Beam {number} has the range shifter {name!r}; add it to the beamModel's rangeShifters.")
    material, usual_mm = equipment.shifters[name]
    given_mm = settings.rangeShifterWaterEquivalentThickness
    water_mm = float(usual_mm if given_mm is None else given_mm)
    distance_mm = float(settings.isocenterToRangeShifterDistance)
    if not (0 < water_mm < np.inf and 0 < distance_mm <= nozzle_mm):
        raise InputError(
            f"The range shifter of beam {number} is {water_mm:g} mm thick and {distance_mm:g} mm from the isocentre; "
            f"it needs a thickness, and a place between the isocentre and the nozzle at {nozzle_mm:g} mm."
        )
    return (RangeShifter(name, material, water_mm, distance_mm),)


def _dropped(plan: Any) -> Iterator[str]:
    """A plan that came from DICOM still carries its beams as the file had them."""
    found: dict[str, None] = {}
    beams = [one for one in getattr(plan, "ionBeamSequence", ()) if one.get("TreatmentDeliveryType") == "TREATMENT"]
    if len(plan.beams) < len(beams):  # version 2.0.0 keeps only the last, and only if that has a range shifter
        found[f"{len(beams) - len(plan.beams)} of its {len(beams)} beams"] = None
    for beam in beams:
        found |= {what: None for keyword, what in _DROPPED_DEVICES.items() if beam.get(keyword)}
        for point in beam.IonControlPointSequence:
            found |= {what: None for keyword, what in _DROPPED_ANGLES.items() if point.get(keyword)}
        if len({point.get("GantryAngle") for point in beam.IonControlPointSequence} - {None}) > 1:
            found["the gantry's rotation within a beam"] = None
        if beam.get("PrimaryDosimeterUnit") == "NP":
            found["the unit of its metersets, which are protons and not MU"] = None
    if found:
        yield (
            f"OpenTPS holds the plan without {' and '.join(found)}, so its dose is not that of the DICOM file; "
            "dbs dose reads the file itself."
        )
