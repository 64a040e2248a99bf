"""Dose and LET, with what they were computed from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

from dbs_plugin.engine.results import Deposition
from dbs_plugin.engine.settings import Settings
from dbs_plugin.job.study import Study
from heterogeneity.itk import sitk

if TYPE_CHECKING:
    from dbs_plugin.engine.plan_engine import PlanEngine


@dataclass(frozen=True, eq=False)
class ComputedDose:
    """The data of a `DoseResult`, which documents them and adds the writing."""

    study: Study
    settings: Settings
    deposition: Deposition  # the same maps as [z, y, x] arrays, and the energy balance
    engine: PlanEngine  # holds the solved energies, for further tallies of the same plan
    warnings: tuple[str, ...]
    compute_time_s: float
    beam_number: int | None = None  # None for the whole plan

    @cached_property
    def dose(self) -> sitk.Image:
        """Physical dose in Gy, for every fraction together."""
        return self.study.grid.image(self.deposition.dose_gy)

    @cached_property
    def let_d(self) -> sitk.Image:
        """Dose-averaged LET in keV/µm."""
        return self.study.grid.image(self.deposition.let_d_kev_um)

    @cached_property
    def let_t(self) -> sitk.Image:
        """Track-averaged LET in keV/µm."""
        return self.study.grid.image(self.deposition.let_t_kev_um)

    @cached_property
    def beams(self) -> dict[int, Self]:
        """Each beam's own result, by beam number. Empty without `per_beam`."""
        return {
            number: replace(self, deposition=deposition, beam_number=number)
            for number, deposition in self.deposition.beams.items()
        }
