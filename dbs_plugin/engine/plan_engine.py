"""The engine's entry point: dose, LET, spectra and influence matrices of a plan's fields in a phantom."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dbs_plugin.engine.balance import FieldRecord, balance_of, energy_warnings
from dbs_plugin.engine.checks import checked_field
from dbs_plugin.engine.influence.gathering import Form, gathered
from dbs_plugin.engine.influence.matrices import assembled, columns_of
from dbs_plugin.engine.influence.operators import Operators, operators_of, packed
from dbs_plugin.engine.influence.spot_groups import Group, Scoring, spot_groups
from dbs_plugin.engine.layout.field_layout import lay_out
from dbs_plugin.engine.layout.kept import KeptFields
from dbs_plugin.engine.layout.layers import ReadyField, ready_layers, with_few_nodes
from dbs_plugin.engine.media import PhantomMedia
from dbs_plugin.engine.memory import require_memory
from dbs_plugin.engine.nuclear.emission import emission_tables
from dbs_plugin.engine.progress import Progress
from dbs_plugin.engine.quality import has_many_layers
from dbs_plugin.engine.results import Deposition
from dbs_plugin.engine.scoring.channels import (
    EnergyFunction,
    dose_channels,
    group_count,
    highest_channel_mev,
)
from dbs_plugin.engine.scoring.voxel_moments import FIRST_MEAN_MAP, VoxelMoments, bytes_per_voxel
from dbs_plugin.engine.settings import Quality, Settings
from dbs_plugin.engine.solution import Solution, Tables, highest_energy_mev
from dbs_plugin.engine.source.apertures import blocks_of
from dbs_plugin.engine.spectra import SpectrumTally
from dbs_plugin.engine.transport import Lookups, tally_bytes, transport
from dbs_plugin.engine.workers import Ahead, Workers
from dicom_io.errors import InputError
from dicom_io.fields import EnergyTail, Field, Layer
from heterogeneity.grid import Grid
from heterogeneity.marching.runs import Runs
from heterogeneity.phantom import Phantom

_CAUTION = 2.0  # on the limits of the warnings, where only a few nodes are marched
_ROOM_FOR_NEXT_FIELD = 4  # with so many times the memory of a field, the next is laid out while it ends

Report = Callable[[float], object]
_Energy = tuple[float, float, EnergyTail]


class PlanEngine:
    """Solves each energy once and keeps it, so that further phantoms, grids and shifts cost only their march.

    A weighting is a function of proton energy whose mean over the dose is tallied along with it. Where a method
    takes `progress`, that is called with the fraction done, from the calling thread, and may raise to cancel.
    Whoever wants spectra or influence matrices calls `deposit` or `warnings` first, so that one study gets the same
    warnings on every route.
    """

    def __init__(
        self,
        fields: Sequence[Field],
        settings: Settings | None = None,
        weightings: Mapping[str, EnergyFunction] | None = None,
    ) -> None:
        self.fields = tuple(field for field in map(checked_field, fields) if field.layers)
        if not self.fields:
            raise InputError("The plan has no spots.")
        self.settings = settings or Settings()
        self.quality: str | Quality = self.settings.quality
        self._weightings = dict(weightings or {})
        energies = (_energy_of(layer) for field in self.fields for layer in field.layers)
        self._groups = group_count(max(highest_energy_mev(*energy[:2]) for energy in energies))
        self._channels = dose_channels(highest_channel_mev(self._groups), self.settings, self._weightings)
        self._solutions: dict[_Energy, Solution] = {}
        self._emission = emission_tables(self._channels, self._groups)
        self._tables: dict[Solution, Tables] = {}
        self._dose_lookups = Lookups(self._tables, self._emission.kernels, False)
        self._kept = KeptFields()

    def deposit(
        self,
        phantom: Phantom,
        grid: Grid,
        per_beam: bool = False,
        shift_mm: Sequence[float] = (0.0, 0.0, 0.0),
        progress: Report | None = None,
    ) -> Deposition:
        """Dose and LET. `shift_mm` moves the patient, and the grid with it, in patient coordinates."""
        return self._deposit(phantom, grid, shift_mm, per_beam, progress)[0]

    def warnings(self, phantom: Phantom, grid: Grid, shift_mm: Sequence[float] = (0.0, 0.0, 0.0)) -> tuple[str, ...]:
        """Those of `deposit`. The fields stay laid out for the spectra or the matrices that follow.

        Where the fields have many layers, a few nodes show the flow of energy. Near any limit, all are marched.
        """
        if all(has_many_layers(len(field.layers)) for field in self.fields):
            rough, records = self._deposit(phantom, grid, shift_mm, keeps=True, marched=with_few_nodes)
            if not any(energy_warnings(records, rough.energy, _CAUTION)):
                return rough.warnings
            del rough
        return self._deposit(phantom, grid, shift_mm, keeps=True)[0].warnings

    def _deposit(
        self,
        phantom: Phantom,
        grid: Grid,
        shift_mm: Sequence[float],
        per_beam: bool = False,
        progress: Report | None = None,
        keeps: bool = False,
        marched: Callable[[ReadyField], ReadyField] = lambda ready: ready,
    ) -> tuple[Deposition, list[FieldRecord]]:
        done, media = Progress(progress), PhantomMedia(phantom)
        numbers = [field.beam_number for field in self.fields] if per_beam else []
        voxel_bytes = (1 + len(set(numbers))) * bytes_per_voxel(self._channels, len(self._weightings))
        remedy = "choose a coarser --grid" + ", or do without --per-beam" * per_beam
        require_memory(0, "The dose grid", remedy, reserved_bytes=voxel_bytes * grid.voxel_count)
        whole, *others = (VoxelMoments(media, grid, self._channels) for _ in range(1 + len(set(numbers))))
        of_beam = dict(zip(dict.fromkeys(numbers), others, strict=True))
        records: list[FieldRecord] = []
        with Workers(self.settings.threads, done.report) as workers:
            coming = [
                Ahead(partial(self._ready_field, one, media, grid, workers, shift_mm), workers) for one in self.fields
            ]
            for field in self.fields:
                ready, lookups = coming.pop(0).result(), self._dose_lookups
                needed_bytes = voxel_bytes * whole.new_voxel_count(ready.layout.wide.fan) + tally_bytes(ready, lookups)
                room_bytes = require_memory(needed_bytes, f"Beam {field.beam_number}", remedy)
                has_room = room_bytes > _ROOM_FOR_NEXT_FIELD * (needed_bytes * workers.count + ready.layout.nbytes)
                advance, following = done.part(self._share(field)), [one.start for one in coming[:has_room]]
                values = transport(marched(ready), lookups, workers, advance, meanwhile=following)
                records.append(FieldRecord(field.beam_number, _sent_mev(ready), values.energy, ready.layout.warnings))
                if keeps:
                    self._kept.offer(ready, (field, phantom), (grid, self.quality, *shift_mm))
                del ready  # the dose grid and the next field need the memory
                for moments in filter(None, (whole, of_beam.get(field.beam_number))):
                    moments.add(values, workers)
                del values
            beams = {
                number: self._deposition(moments, [r for r in records if r.beam_number == number], workers)
                for number, moments in of_beam.items()
            }
            result = replace(self._deposition(whole, records, workers), beams=beams)
        done.finish()
        return result, records

    def aimed(self, fields: Sequence[Field]) -> PlanEngine:
        """For other fields of the same energies, which are not solved anew."""
        other = copy.copy(self)
        other.fields = tuple(field for field in map(checked_field, fields) if field.layers)
        return other

    def spectra(self, phantom: Phantom, grid: Grid, edges_mev: np.ndarray, mask: np.ndarray) -> np.ndarray:
        """[voxel of the mask, bin]: proton fluence in 1/mm², averaged over each voxel's mass.

        The bins are interpolated as the dose is, so that they add up to it. Beside a sharp line one may be negative.
        """
        edges_mev = np.asarray(edges_mev, float)
        if edges_mev.ndim != 1 or len(edges_mev) < 2 or not np.all(np.diff(edges_mev) > 0):
            raise InputError("The edges of a spectrum must be two or more rising energies.")
        runs, media = _runs_of(mask, grid).packed(), PhantomMedia(phantom)
        with Workers(self.settings.threads) as workers:
            solutions = dict.fromkeys(one for field in self.fields for one in self._solutions_of(field, workers))
            tally = SpectrumTally(edges_mev, solutions, self._groups, self.settings)
            fields = (self._ready_field(field, media, grid, workers) for field in self.fields)
            return tally.fluence_mm2(fields, media, grid, runs, workers)

    def influence(self, phantom: Phantom, grid: Grid, progress: Report | None = None) -> tuple[Any, Any]:
        """Sparse dose in Gy and dose × LETd in Gy·keV/µm, per proton: [voxel in C order, spot in the fields' order]."""
        matrices = self.matrices(phantom, grid, progress=progress)
        return matrices["dose"], matrices["dose_let"]

    def matrices(
        self,
        phantom: Phantom,
        grid: Grid,
        mask: np.ndarray | None = None,
        shift_mm: Sequence[float] = (0.0, 0.0, 0.0),
        progress: Report | None = None,
    ) -> dict[str, Any]:
        """Sparse "dose", "dose_let", and dose × each weighting's mean under its name. Rows off the mask are empty."""
        groups = self._groups_of_spots(
            Form("The influence matrices", columns_of), phantom, grid, mask, shift_mm, progress
        )
        with Workers(self.settings.threads) as workers:
            return dict(zip(self._quantities, assembled(groups, grid.voxel_count, workers), strict=True))

    def operators(
        self,
        phantom: Phantom,
        grid: Grid,
        mask: np.ndarray | None = None,
        shift_mm: Sequence[float] = (0.0, 0.0, 0.0),
        progress: Report | None = None,
    ) -> Operators:
        """What `matrices` gives, as linear operators."""
        groups = self._groups_of_spots(Form("The dose operator", packed), phantom, grid, mask, shift_mm, progress)
        return operators_of(groups, self._quantities, grid.voxel_count, self.settings.threads)

    @property
    def _quantities(self) -> tuple[str, ...]:
        return "dose", "dose_let", *self._weightings

    def _groups_of_spots(
        self,
        form: Form,
        phantom: Phantom,
        grid: Grid,
        mask: np.ndarray | None,
        shift_mm: Sequence[float],
        progress: Report | None,
    ) -> list[Any]:
        done, media, wanted = Progress(progress), PhantomMedia(phantom), None if mask is None else _runs_of(mask, grid)
        scoring = Scoring(media, grid, self.settings, self._channels, len(self._weightings), wanted)
        firsts = np.cumsum([0, *(sum(len(layer.protons) for layer in field.layers) for field in self.fields)]).tolist()
        with Workers(self.settings.threads, done.report) as workers:

            def groups_of(field: Field, first_spot: int) -> list[Group]:
                ready = self._ready_field(field, media, grid, workers, shift_mm)
                return spot_groups(ready, first_spot, self._dose_lookups, scoring, workers)

            fields = [partial(groups_of, *pair) for pair in zip(self.fields, firsts, strict=False)]
            groups = gathered(fields, firsts[-1], form, workers, done)
        done.finish()
        return groups

    def _solutions_of(self, field: Field, workers: Workers) -> list[Solution]:
        return workers.in_turn(partial(self._solution, _energy_of(layer)) for layer in field.layers)

    def _solution(self, energy: _Energy) -> Solution:
        if energy not in self._solutions:
            solution = Solution(*energy)
            self._tables[solution] = solution.tables(self._channels, self._emission.local)
            self._solutions[energy] = solution
        return self._solutions[energy]

    def _ready_field(
        self, field: Field, media: PhantomMedia, grid: Grid, workers: Workers, shift_mm: Sequence[float] = (0, 0, 0)
    ) -> ReadyField:
        if not np.isfinite(shift_mm).all():
            raise InputError(f"The shift {tuple(shift_mm)} mm is not finite.")
        if kept := self._kept.take((field, media.phantom), (grid, self.quality, *shift_mm)):
            return kept
        field = replace(field, isocenter_mm=field.isocenter_mm - shift_mm)
        solutions = self._solutions_of(field, workers)
        layout = lay_out(field, solutions, media, grid, self.quality, workers)
        return ReadyField(field, ready_layers(field, solutions, layout), blocks_of(field.apertures), layout)

    def _share(self, field: Field) -> float:
        return len(field.layers) / sum(len(each.layers) for each in self.fields)

    def _deposition(self, moments: VoxelMoments, records: list[FieldRecord], workers: Workers) -> Deposition:
        maps, on_grid_mev = moments.maps(self.settings, len(self._weightings), workers)
        balance = balance_of(records, on_grid_mev)
        warnings = [*(warning for record in records for warning in record.warnings), *energy_warnings(records, balance)]
        means = dict(zip(self._weightings, maps[FIRST_MEAN_MAP:], strict=True))
        dose, let_d, let_t, proton_dose = maps[:FIRST_MEAN_MAP]
        return Deposition(dose, let_d, let_t, proton_dose, means, balance, tuple(dict.fromkeys(warnings)))


def _runs_of(mask: np.ndarray, grid: Grid) -> Runs:
    if np.shape(mask) != grid.shape:
        raise InputError(f"A mask of shape {np.shape(mask)} does not fit a grid of shape {grid.shape}.")
    return Runs.of_mask(np.asarray(mask, bool))


def _sent_mev(ready: ReadyField) -> float:
    return float(sum(one.solution.incident_mev * one.layer.protons.sum() for one in ready.layers))


def _energy_of(layer: Layer) -> _Energy:
    return float(layer.energy_mev), float(layer.energy_sigma_mev), EnergyTail(*layer.tail)
