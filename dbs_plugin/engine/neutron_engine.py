"""The engine with the dose of neutrons added."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dbs_plugin.engine.memory import require_memory
from dbs_plugin.engine.nuclear.neutrons import neutron_dose_gy
from dbs_plugin.engine.plan_engine import PlanEngine, Report
from dbs_plugin.engine.results import Deposition
from heterogeneity.grid import Grid
from heterogeneity.phantom import Phantom

_BYTES_PER_VOXEL = 8  # the neutrons' dose, and the sum
_APERTURE_WARNING = "The neutrons made in apertures are left out, so the neutron dose is too low."


class NeutronEngine(PlanEngine):
    """Only `deposit` adds them. Spectra and influence matrices stay those of the protons."""

    def deposit(
        self,
        phantom: Phantom,
        grid: Grid,
        per_beam: bool = False,
        shift_mm: Sequence[float] = (0.0, 0.0, 0.0),
        progress: Report | None = None,
    ) -> Deposition:
        whole = super().deposit(phantom, grid, per_beam, shift_mm, progress)
        needed_bytes = _BYTES_PER_VOXEL * grid.voxel_count * (2 + len(whole.beams))
        require_memory(needed_bytes, "The neutron dose", "choose a coarser --grid")
        total_gy, beams = np.zeros(grid.shape, np.float32), dict(whole.beams)
        for field in self.fields:
            dose_gy = neutron_dose_gy(replace(field, isocenter_mm=field.isocenter_mm - shift_mm), phantom, grid)
            total_gy += dose_gy
            if beam := beams.get(field.beam_number):
                beams[field.beam_number] = _with_neutrons(beam, dose_gy, bool(field.apertures))
        return replace(_with_neutrons(whole, total_gy, any(field.apertures for field in self.fields)), beams=beams)


def _with_neutrons(deposition: Deposition, dose_gy: np.ndarray, has_apertures: bool) -> Deposition:
    earlier_gy = deposition.neutron_dose_gy
    return replace(
        deposition,
        dose_gy=deposition.dose_gy + dose_gy,
        neutron_dose_gy=dose_gy if earlier_gy is None else earlier_gy + dose_gy,
        warnings=tuple(dict.fromkeys((*deposition.warnings, *[_APERTURE_WARNING] * has_apertures))),
    )
