"""The steering information (stf) that matRad and pyRadPlan share, as the engine's fields."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dbs_plugin.machines.base_data import BaseData
from dbs_plugin.physics.stopping import csda_range_mm, energy_at_range_mev
from dicom_io.errors import InputError
from dicom_io.fields import Field, Layer, RangeShifter
from dicom_io.geometry import beam_axes
from heterogeneity.materials import WATER, material_named

PROTONS_PER_WEIGHT = 1e6
SPOT = np.dtype(
    [
        ("x_mm", float),  # the beam's-eye view's x and z in the isocentre plane, which are IEC gantry x and y
        ("z_mm", float),
        ("energy_mev", float),
        ("focus", float),  # from 0
        ("shifter_water_mm", float),
        ("shifter_from_source_mm", float),
        ("weight", float),
    ]
)


@dataclass(frozen=True, eq=False)
class Beam:
    gantry_deg: float
    couch_deg: float
    isocenter_mm: np.ndarray  # LPS
    source_distance_mm: float
    spots: np.ndarray  # of SPOT, ray by ray: the order of the host's weights


@dataclass(frozen=True, eq=False)
class Steering:
    fields: tuple[Field, ...]  # their beam numbers count from 1
    spot_indices: np.ndarray  # for each spot of the fields, its place in the host's order
    beam_count: int
    warnings: tuple[str, ...]

    def with_isocenters_moved(self, shift_mm: np.ndarray) -> Steering:
        """The hosts' setup error, which moves the beams and not the patient."""
        return replace(
            self, fields=tuple(replace(one, isocenter_mm=one.isocenter_mm + shift_mm) for one in self.fields)
        )

    def with_range_loss(self, loss_mm: float) -> Steering:
        """Energies lowered so that every range in water is this much shorter: matRad's absolute range error."""

        def lowered(layer: Layer) -> Layer:
            mean_mev = float(energy_at_range_mev(WATER, csda_range_mm(WATER, layer.energy_mev) - loss_mm))
            sigma_mev = layer.energy_sigma_mev * mean_mev / layer.energy_mev
            return replace(layer, energy_mev=mean_mev, energy_sigma_mev=sigma_mev)

        if loss_mm == 0:
            return self
        fields = (replace(field, layers=tuple(map(lowered, field.layers))) for field in self.fields)
        return replace(self, fields=tuple(fields))


def steer(beams: Sequence[Beam], machine: BaseData) -> Steering:
    """Fields of the spots that have any weight."""
    energy_and_sigma_mev = functools.cache(machine.energy_and_sigma_mev)
    gaussians = functools.cache(machine.gaussians)
    fields, spot_indices, first_spot = [], [], 0
    for number, beam in enumerate(beams, 1):
        _check(beam, number)
        layers_by_setup: dict[tuple[float, float, bool], list[tuple[Layer, np.ndarray]]] = {}
        for (water_mm, from_source_mm, nominal_mev, focus_index), members in _groups(beam.spots):
            row = machine.row(nominal_mev)
            focus = machine.focus(row, round(focus_index))
            spots = beam.spots[members]
            positions_mm = np.column_stack([spots["x_mm"], spots["z_mm"]])
            protons = spots["weight"] * PROTONS_PER_WEIGHT
            layer = Layer(nominal_mev, *energy_and_sigma_mev(row), gaussians(row, focus), positions_mm, protons)
            # An emittance holds in vacuum, whereas a table of spot sizes includes the scattering in air.
            setup = (water_mm, from_source_mm, bool(focus.emittance))
            layers_by_setup.setdefault(setup, []).append((layer, first_spot + members))
        for (water_mm, from_source_mm, air_scatters), layers in layers_by_setup.items():
            shifters = _shifters(beam, number, water_mm, from_source_mm, machine)
            fields.append(_field(beam, number, machine, tuple(layer for layer, _ in layers), shifters, air_scatters))
            spot_indices += [indices for _, indices in layers]
        first_spot += len(beam.spots)
    if not fields:
        raise InputError("The stf has no spot with a weight above zero.")
    return Steering(tuple(fields), np.concatenate(spot_indices), len(beams), _warnings(machine, fields))


def _check(beam: Beam, number: int) -> None:
    numbers = np.concatenate([[beam.gantry_deg, beam.couch_deg], beam.isocenter_mm, beam.spots.view(float)])
    if not np.isfinite(numbers).all() or not beam.source_distance_mm > 0:
        raise InputError(f"Beam {number} of the stf has an angle, position, energy or weight that is no number.")
    if (beam.spots["weight"] < 0).any() or (beam.spots["shifter_water_mm"] < 0).any():
        raise InputError(f"Beam {number} of the stf has a negative weight or range shifter thickness.")


def _groups(spots: np.ndarray) -> list[tuple[list[float], np.ndarray]]:
    """Each combination of shifter, energy and focus, with the indices of its spots that have weight."""
    weighted = np.flatnonzero(spots["weight"] > 0)
    from_source_mm = np.where(spots["shifter_water_mm"] > 0, spots["shifter_from_source_mm"], 0.0)
    keys = np.column_stack([spots["shifter_water_mm"], from_source_mm, spots["energy_mev"], spots["focus"]])[weighted]
    return [(key.tolist(), weighted[(keys == key).all(axis=1)]) for key in np.unique(keys, axis=0)]


def _shifters(
    beam: Beam, number: int, water_mm: float, from_source_mm: float, machine: BaseData
) -> tuple[RangeShifter, ...]:
    if water_mm == 0:
        return ()
    distance_mm = beam.source_distance_mm - from_source_mm
    if not 0 < distance_mm < machine.nozzle_distance_mm:
        raise InputError(
            f"A range shifter of beam {number} is {from_source_mm:g} mm from the source (sourceRashiDistance), "
            "which is not between the nozzle and the isocentre."
        )
    return (RangeShifter("range shifter", material_named("pmma"), water_mm, distance_mm),)


def _field(
    beam: Beam,
    number: int,
    machine: BaseData,
    layers: tuple[Layer, ...],
    shifters: tuple[RangeShifter, ...],
    air_scatters: bool,
) -> Field:
    return Field(
        beam_number=number,
        name=f"beam {number}",
        isocenter_mm=np.asarray(beam.isocenter_mm, float),
        axes=beam_axes(beam.gantry_deg, beam.couch_deg),  # the hosts know only head first, supine
        source_distances_mm=(beam.source_distance_mm,) * 2,
        nozzle_distance_mm=machine.nozzle_distance_mm,
        layers=layers,
        shifters=shifters,
        air_scatters=air_scatters,
    )


def _warnings(machine: BaseData, fields: Sequence[Field]) -> tuple[str, ...]:
    if all(machine.row(layer.nominal_energy_mev).spectrum for field in fields for layer in field.layers):
        return ()
    return (f"Machine {machine.name} has no energy spectrum; mean and spread were matched to its depth doses.",)
