"""A spectrum for each voxel with dose, small enough for a page."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from dbs_plugin.analysis.report.backdrop import Backdrop
from dbs_plugin.analysis.report.viewer.packing import packed, packed_mask
from dbs_plugin.analysis.spectra.binned import Spectra
from dbs_plugin.analysis.volume import Volume, near_maximum

SPECTRA_FROM = 0.02  # of the near-maximum dose
MOST_SPECTRA = 160_000
_SHADES = 255


def spectra_region(dose: Volume, backdrop: Backdrop) -> Volume:
    """The voxels that get a spectrum. Where the dose grid has too many, they are those of a coarser one."""
    least_gy, grid = SPECTRA_FROM * near_maximum(dose.values), dose.grid
    while (count := np.count_nonzero(region := (dose.on(grid) > least_gy) & backdrop.holds(grid))) > MOST_SPECTRA:
        grid = dose.grid.respaced(float(np.ceil(2 * np.cbrt(grid.voxel_volume_mm3 * count / MOST_SPECTRA) + 0.01) / 2))
    return replace(dose, values=region, grid=grid)


def packed_spectra(region: Volume, spectra: Spectra) -> dict[str, Any]:
    """A byte a bin: the square root of its dose, relative to the voxel's highest bin.

    Dose is stored, and not fluence, since the few slow protons that set the LET would round to none.
    """
    edges_mev, dose_gy = spectra.energy_edges_mev, np.maximum(spectra.dose_gy, 0)
    highest_gy = dose_gy.max(1, keepdims=True)
    roots = np.rint(_SHADES * np.sqrt(dose_gy / np.where(highest_gy > 0, highest_gy, 1))).astype(np.uint8)
    single = Spectra(edges_mev, np.eye(len(edges_mev) - 1))
    return {
        "region": packed_mask(region),
        "roots": packed(roots.T),
        "scalesGy": packed((highest_gy / _SHADES**2).astype("<f4")),
        "energyEdgesMev": edges_mev.tolist(),
        "letEdgesKevUm": single.let_edges_kev_um.tolist(),
        "gyMm2": single.proton_dose_gy.tolist(),
        "letKevUm": single.let_d_kev_um.tolist(),
        "letShares": (single.let_dose_gy / single.proton_dose_gy[:, None]).round(4).tolist(),
    }
