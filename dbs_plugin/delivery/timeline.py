"""When each spot is delivered: as the record has it, or as the machine's delivery model gives it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dbs_plugin.delivery.breathing import Breathing
from dbs_plugin.delivery.choices import REPAINTINGS
from dbs_plugin.job.study import Study
from dicom_io import arguments
from dicom_io.errors import InputError
from dicom_io.fields import Layer
from dicom_io.files.input_file import reading
from dicom_io.machine.model import DeliveryModel

_PROTONS_PER_S = 1e-9 / 1.602176634e-19  # 1 nA
_MOST_PAINTINGS = 100


class Run(NamedTuple):
    """Spots that follow one another with no change of energy."""

    spots: np.ndarray  # their indices in the plan
    protons: np.ndarray
    start_s: np.ndarray  # from the start of the run
    duration_s: np.ndarray
    pause_s: float  # before the run; a closed gate does not lengthen it


@dataclass(frozen=True, eq=False)
class Delivery:
    """One beam in one fraction, which the course holds so many times."""

    beam: int
    runs: tuple[Run, ...]
    count: int

    def events(self) -> Run:
        """All the runs as one, with no gate."""
        begins_s = np.cumsum([run.pause_s + _length_s(run) for run in self.runs]) - [
            _length_s(run) for run in self.runs
        ]
        runs = [run._replace(start_s=run.start_s + begin_s) for run, begin_s in zip(self.runs, begins_s, strict=True)]
        spots, protons, start_s, duration_s = (np.concatenate([run[part] for run in runs]) for part in range(4))
        return Run(spots, protons, start_s, duration_s, 0.0)

    def protons_by_phase(self, breathing: Breathing, begin_s: float, spot_count: int) -> np.ndarray:
        """[phase, spot of the plan], if the beam starts at this time of the breathing."""
        protons, time_s = np.zeros((spot_count, len(breathing.is_open))), begin_s
        for run in self.runs:
            clock_s = breathing.beam_clock_s(time_s + run.pause_s)
            np.add.at(
                protons, run.spots, run.protons[:, None] * breathing.phase_shares(clock_s + run.start_s, run.duration_s)
            )
            time_s = breathing.time_s(clock_s + _length_s(run))
        return protons.T


def _length_s(run: Run) -> float:
    return float((run.start_s + run.duration_s).max())


class Timing:
    """The deliveries of a study, and what had to be assumed for their times."""

    def __init__(self, study: Study, model: DeliveryModel | None, paintings: int | None, repainting: str) -> None:
        if not isinstance(model, DeliveryModel | None):
            raise InputError(f"delivery must be a DeliveryModel, not {model!r}.")
        self._study, self._recorded = study, study.plan.delivered if study.plan else None
        self.warnings: list[str] = []
        self.repainting = arguments.choice("--repainting", repainting, REPAINTINGS)
        if self._recorded and paintings is not None:
            raise InputError("The record has the spots as they were painted, so --paintings cannot apply.")
        self.paintings = (
            self._planned_paintings() if paintings is None else arguments.whole_number("--paintings", paintings, 1)
        )
        if self.paintings > _MOST_PAINTINGS:
            raise InputError(f"--paintings is at most {_MOST_PAINTINGS}.")
        self.is_recorded = self._recorded is not None and bool(np.isfinite(self._recorded.start_s).all())
        model = model or (study.machine.delivery if study.machine else None)
        self.model = model or DeliveryModel()
        if self._recorded and not self.is_recorded:
            self.warnings.append("Not every delivered spot has a time, so all times are those of the delivery model.")
        if model is None and not self.is_recorded:
            self.warnings.append(
                "The machine has no delivery model, so the times are typical ones and not yours: 1 s a layer, 2 ms a "
                "spot, scanning at 5 and 20 m/s, and 1 nA. machine.json takes your own under delivery."
            )
        self.deliveries = list(self._deliveries(self.model))

    def _planned_paintings(self) -> int:
        dataset = self._study.plan.dataset if self._study.plan and not self._recorded else None
        with reading("the plan"):
            beams = (dataset.get("IonBeamSequence") or ()) if dataset else ()
            counts = {
                int(n)
                for beam in beams
                for point in beam.get("IonControlPointSequence") or ()
                if (n := point.get("NumberOfPaintings"))
            }
        if len(counts) > 1:
            self.warnings.append(
                "The plan's layers differ in their paintings, and each is painted once; see --paintings."
            )
        return counts.pop() if len(counts) == 1 else 1

    def _deliveries(self, model: DeliveryModel) -> Iterator[Delivery]:
        layers_of: dict[int, list[tuple[Layer, np.ndarray]]] = {number: [] for number in self._study.beams}
        first = 0
        for field in self._study.fields:
            for layer in field.layers:
                layers_of[field.beam_number].append((layer, first + np.arange(len(layer.protons))))
                first += len(layer.protons)
        fractions = {beam.number: beam.fractions for beam in self._study.plan.beams} if self._study.plan else {}
        for number, layers in layers_of.items():
            if self._recorded is None:
                count = fractions.get(number, 1)
                runs = [
                    self._run(model, layer, spots, layer.protons > 0, count * self.paintings)
                    for layer, spots in layers
                    if layer.protons.any()
                ]
                if runs:
                    yield Delivery(number, _painted(runs, self.paintings, self.repainting, model), count)
                continue
            for fraction in np.unique(self._recorded.fraction):
                chosen = [
                    (layer, spots, (self._recorded.fraction[spots] == fraction) & (layer.protons > 0))
                    for layer, spots in layers
                ]
                runs = [self._run(model, layer, spots, own, 1) for layer, spots, own in chosen if own.any()]
                if runs:
                    yield Delivery(
                        number,
                        (self._as_recorded(runs),) if self.is_recorded else _painted(runs, 1, "layered", model),
                        1,
                    )

    def _run(self, model: DeliveryModel, layer: Layer, spots: np.ndarray, own: np.ndarray, parts: int) -> Run:
        protons, rate = np.asarray(layer.protons)[own] / parts, _PROTONS_PER_S
        if model.mu_per_s is not None:
            if self._study.machine is None:
                raise InputError("A delivery model in MU a second needs the plan as DICOM, with its machine.")
            rate = model.mu_per_s * self._study.machine.protons_per_mu(layer.nominal_energy_mev)
        moves_s = (abs(np.diff(np.asarray(layer.positions_mm)[own], axis=0)) / model.scan_speed_mm_s).max(axis=1)
        start_s = np.append(0, np.cumsum(protons[:-1] / rate + moves_s + model.spot_switch_s))
        return Run(spots[own], protons, start_s, protons / rate, model.layer_switch_s)

    def _as_recorded(self, runs: list[Run]) -> Run:
        """A spot whose duration the record does not show takes the model's."""
        assert self._recorded is not None
        spots, protons, _, modelled_s = (np.concatenate([run[part] for run in runs]) for part in range(4))
        start_s, duration_s = self._recorded.start_s[spots], self._recorded.duration_s[spots]
        if np.isnan(duration_s).any():
            self.warnings.append("The record does not show how long some spots took, so those take the model's time.")
        order = np.argsort(start_s, kind="stable")
        return Run(
            spots[order],
            protons[order],
            start_s[order] - start_s.min(),
            np.where(np.isnan(duration_s), modelled_s, duration_s)[order],
            0.0,
        )


def _painted(runs: list[Run], paintings: int, repainting: str, model: DeliveryModel) -> tuple[Run, ...]:
    if repainting == "volumetric":
        painted = runs * paintings
    else:
        painted = [
            run._replace(pause_s=model.spot_switch_s) if again else run for run in runs for again in range(paintings)
        ]
    return (painted[0]._replace(pause_s=0.0), *painted[1:])
