"""A plan that has been read: its fields for the engine, and its beams for people."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dicom_io import arguments
from dicom_io.errors import InputError
from dicom_io.fields import Field
from dicom_io.machine.model import check_spots

if TYPE_CHECKING:
    from pydicom import Dataset


@dataclass(frozen=True)
class Beam:
    """A summary. Angles and isocentre are those at the beam's start; a beam built from fields has no angles."""

    number: int
    name: str
    isocenter_mm: tuple[float, ...]
    energy_range_mev: tuple[float, float]  # nominal
    layers: int
    spots: int
    protons: float  # for the whole course
    devices: tuple[str, ...]  # in words
    fractions: int
    meterset: float | None = None  # of one fraction; the mean, if fraction groups differ
    meterset_unit: str | None = None  # MU, or NP for protons
    gantry_deg: float | None = None
    couch_deg: float | None = None
    pitch_deg: float | None = None
    roll_deg: float | None = None
    patient_position: str | None = None
    directions: int = 1  # more in an arc
    machine_name: str = ""  # as the plan has it

    @classmethod
    def of_fields(cls, fields: Sequence[Field], fractions: int, **details: Any) -> Beam:
        layers = [layer for field in fields for layer in field.layers]
        energies = [layer.nominal_energy_mev for layer in layers]
        return cls(
            number=fields[0].beam_number,
            name=fields[0].name,
            isocenter_mm=tuple(map(float, fields[0].isocenter_mm)),
            energy_range_mev=(min(energies), max(energies)),
            layers=len(layers),
            spots=sum(len(layer.protons) for layer in layers),
            protons=float(sum(layer.protons.sum() for layer in layers)),
            devices=tuple(dict.fromkeys(device for field in fields for device in _devices(field))),
            fractions=fractions,
            directions=len({np.asarray(field.axes).tobytes() for field in fields}),
            **details,
        )


class Aim(NamedTuple):
    """One direction of a beam, in patient coordinates."""

    beam_number: int
    isocenter_mm: tuple[float, ...]
    direction: tuple[float, ...]  # of travel, a unit vector


@dataclass(frozen=True)
class BeamDifference:
    """How one beam of one fraction was delivered. Positions are from the nearest planned spot of the layer."""

    fraction: int | str
    beam: int
    meterset_percent: float  # of the planned one
    interruptions: int
    position_rms_mm: float  # weighted by meterset
    position_worst_mm: float


@dataclass(frozen=True, eq=False)
class Delivered:
    """What a plan that was made from records knows beside its fields. Arrays run over its spots."""

    fraction: np.ndarray  # from 0
    start_s: np.ndarray  # NaN where the records have no times, as is the duration
    duration_s: np.ndarray
    differences: tuple[BeamDifference, ...]


@dataclass(frozen=True, eq=False)
class Plan:
    """`read_plan` gives one from DICOM, and `Plan.from_fields` from fields in memory.

    Attributes
    ----------
    fields : tuple of Field
        In the order of the plan's beams and control points.
    beams : tuple of Beam
        A summary of each beam: its `number`, `name`, angles, `spots` and `protons`.
    fractions : int
        The number of fractions in the course.
    spots : int
        The number of spots.
    protons : float
        The number of protons in the whole course.
    prescription_gy : float or None
        The highest dose that the plan prescribes to a target, for `fractions`. Proton plans state it in Gy(RBE).
    warnings : tuple of str
        What was assumed or left out while reading.
    delivered : Delivered or None
        With `delivered=True`, its `differences` say how each beam of each fraction departed from the plan.

    Examples
    --------
    >>> from dbs_plugin import load_study
    >>> [beam.number for beam in load_study("study", machine="machine.txt").plan.beams]
    [1, 2]
    """

    fields: tuple[Field, ...]  # in the order of the plan's beams and control points
    beams: tuple[Beam, ...]
    fractions: int  # summed over `fraction_groups`
    fraction_groups: tuple[int, ...] = ()  # the numbers of those that were used
    is_whole_course: bool = True  # false if options left out a fraction group or changed the number of fractions
    label: str = ""
    dataset: Dataset | None = None
    frame_of_reference_uid: str | None = None
    is_device_based: bool = False  # TREATMENT_DEVICE geometry: only a frame of reference ties it to a CT
    warnings: tuple[str, ...] = ()
    delivered: Delivered | None = None
    prescription_per_fraction_gy: float | None = None  # the mean, if fraction groups differ

    @classmethod
    def from_fields(cls, fields: Iterable[Field], fractions: int = 1, label: str = "") -> Plan:
        """Make a plan in memory.

        Parameters
        ----------
        fields : list of Field
            Their protons are those of the whole course. Fields that share a `beam_number` are one beam.
        fractions : int, default 1
            In how many fractions the course is given. It changes the RBE, and not the physical dose.
        label : str, optional
            The plan's name.

        Returns
        -------
        Plan
            An input for `compute_dose` and `load_study`.

        Raises
        ------
        InputError
            If there is no field or no fraction, or a field's geometry or spots are unsound.

        Examples
        --------
        >>> from dicom_io.machine import read_machine
        >>> from dicom_io.plan import Plan
        >>> machine = read_machine("machine.txt")
        >>> field = machine.field([machine.layer(150, [(-5, 0), (5, 0)], protons=1e9)], (0, 0, 0))
        >>> plan = Plan.from_fields([field], fractions=30)
        >>> plan.spots, plan.protons
        (2, 2000000000.0)
        """
        fields = tuple(fields)
        if not fields or not arguments.number("fractions", fractions) >= 1:
            raise InputError("A plan needs at least one field and one fraction.")
        beams: dict[int, list[Field]] = {}
        for field in fields:
            _check_field(field)
            beams.setdefault(field.beam_number, []).append(field)
        return cls(fields, tuple(Beam.of_fields(parts, fractions) for parts in beams.values()), fractions, label=label)

    @property
    def spots(self) -> int:
        return sum(beam.spots for beam in self.beams)

    @property
    def protons(self) -> float:
        """For the whole course."""
        return sum(beam.protons for beam in self.beams)

    @property
    def prescription_gy(self) -> float | None:
        return self.prescription_per_fraction_gy and self.prescription_per_fraction_gy * self.fractions

    @property
    def spot_protons(self) -> np.ndarray:
        """Each spot's protons in the order of fields, layers and spots, which an influence matrix's columns have."""
        return np.concatenate([layer.protons for field in self.fields for layer in field.layers])

    def summary(self) -> dict[str, Any]:
        """Plain values, fit for JSON."""
        return {
            "label": self.label,
            "fractions": self.fractions,
            "fraction_groups": list(self.fraction_groups),
            "spots": self.spots,
            "protons": self.protons,
            "beams": [asdict(beam) for beam in self.beams],
        } | ({"delivery": list(map(asdict, self.delivered.differences))} if self.delivered else {})


def _devices(field: Field) -> list[str]:
    shifters = [
        f"range shifter {shifter.name}: {shifter.water_equivalent_mm:.4g} mm water-equivalent of "
        f"{shifter.material.name}, {shifter.distance_mm:.4g} mm from the isocentre"
        for shifter in field.shifters
    ]
    return shifters + [
        f"{'aperture' if block.is_opening else 'block'} {block.name}: {block.thickness_mm:.4g} mm of "
        f"{block.material.name}, {block.distance_mm:.4g} mm from the isocentre"
        for block in field.apertures
    ]


def _check_field(field: Field) -> None:
    where = f"The field of beam {field.beam_number}"
    if np.shape(field.isocenter_mm) != (3,) or not np.isfinite(field.isocenter_mm).all():
        raise InputError(f"{where} needs an isocentre of three finite numbers.")
    axes = np.asarray(field.axes)
    if axes.shape != (3, 3) or not np.allclose(axes @ axes.T, np.eye(3), atol=1e-5) or np.linalg.det(axes) > 0:
        raise InputError(f"{where} needs perpendicular unit axes: gantry x, gantry y and the direction of travel.")
    if not all(0 <= field.nozzle_distance_mm < distance for distance in field.source_distances_mm):
        raise InputError(f"{where} needs its nozzle between the isocentre and the source.")
    if not field.layers:
        raise InputError(f"{where} has no layers.")
    for layer in field.layers:
        check_spots(np.asarray(layer.positions_mm), np.asarray(layer.protons), where)
