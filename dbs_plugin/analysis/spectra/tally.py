"""Spectra from further marches of a plan whose warnings are known."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from dbs_plugin.analysis.spectra.result import SpectraData
from dbs_plugin.analysis.spectra.settling import settled
from dbs_plugin.engine.memory import require_memory
from dbs_plugin.engine.plan_engine import PlanEngine
from dbs_plugin.job.checked import CheckedPlan
from dbs_plugin.job.result import ComputedDose
from dbs_plugin.job.study import Study

_VOXELS_A_MARCH = 400_000
_BYTES_PER_BIN = 16  # a float32, and three copies of it while the spectra are joined, settled and written


def tally_spectra(
    result: ComputedDose | CheckedPlan,
    places: dict[str, np.ndarray],
    region: np.ndarray | None = None,
    bins_joined: int = 1,
) -> SpectraData:
    """`places` are the flat indices of voxels, ascending, by name. The region's voxels must be among them.

    Time grows with the number of bins, so a picture alone is better served by joining them.
    """
    study = result.study
    edges_mev = energy_edges_mev(study)
    edges_mev = np.append(edges_mev[:-1:bins_joined], edges_mev[-1])
    if region is not None:
        region_bytes = _BYTES_PER_BIN * len(edges_mev) * int(np.count_nonzero(region))
        require_memory(region_bytes, "The region's spectra", "choose a smaller region or a coarser --grid")
    sums, kept = np.zeros((len(places), len(edges_mev) - 1)), []
    for voxels, fluence in _marches(result.engine, study, edges_mev, np.unique(np.concatenate(list(places.values())))):
        for row, own in enumerate(places.values()):
            sums[row] += fluence[np.isin(voxels, own, assume_unique=True)].sum(0, dtype=float)
        if region is not None:
            kept.append(fluence[region.ravel()[voxels]])
    counts = np.array([len(own) for own in places.values()])
    empty = [f"No proton reaches {name}." for name, row in zip(places, sums, strict=True) if not row.sum() > 0]
    return SpectraData(
        study,
        result.settings,
        tuple(places),
        settled(edges_mev, sums / counts[:, None]),
        tuple((counts * study.grid.voxel_volume_mm3 / 1000).tolist()),
        region,
        settled(edges_mev, np.concatenate(kept)) if kept else None,
        (*result.warnings, *empty),
    )


def _marches(
    engine: PlanEngine, study: Study, edges_mev: np.ndarray, voxels: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """A large structure is taken in parts, which bounds the memory."""
    for part in np.array_split(voxels, math.ceil(len(voxels) / _VOXELS_A_MARCH)):
        yield part, engine.spectra(study.phantom, study.grid, edges_mev, voxel_mask(study, part))


def energy_edges_mev(study: Study) -> np.ndarray:
    """Bins in which the stopping power changes little: finer, in ratio, where a spectrum can be a narrow line."""
    top_mev = max(layer.energy_mev + 6 * layer.energy_sigma_mev for part in study.fields for layer in part.layers)
    edges_mev = np.concatenate(
        [[0], np.geomspace(0.02, 10, 40, endpoint=False), np.arange(10, 70), 70 * 1.015 ** np.arange(130)]
    )
    return edges_mev[: np.searchsorted(edges_mev, top_mev) + 2]


def voxel_mask(study: Study, voxels: np.ndarray) -> np.ndarray:
    mask = np.zeros(study.grid.shape, bool)
    mask.flat[voxels] = True
    return mask
