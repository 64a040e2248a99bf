"""The entry point for spectra: from a study and the places that a user names."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np

from dbs_plugin.analysis.places import point_place, structure_mask, structure_warnings
from dbs_plugin.analysis.spectra.output import PlanSpectra
from dbs_plugin.analysis.spectra.tally import tally_spectra, voxel_mask
from dbs_plugin.engine.settings import Settings
from dbs_plugin.job.checked import checked_plan
from dbs_plugin.job.keywords import SettingsKeywords
from dbs_plugin.job.study import Study
from dicom_io import arguments
from dicom_io.errors import InputError

MOST_REGION_VOXELS = 2_000_000


def compute_spectra(
    study: Study,
    *,
    points_mm: Iterable[Sequence[float]] = (),
    structures: Iterable[str] | str = (),
    region: str | np.ndarray | None = None,
    **settings: Unpack[SettingsKeywords],
) -> PlanSpectra:
    """Compute the protons' energy and LET spectra at points, over structures, and in every voxel of a region.

    Parameters
    ----------
    study : Study
        From `load_study`.
    points_mm : list of (float, float, float), default ()
        Points in patient coordinates (LPS). Each stands for the voxel of the dose grid that holds it.
    structures : str or list of str, default ()
        Structures over whose voxels the spectrum is averaged.
    region : str or numpy.ndarray, optional
        A structure's name, or a bool [z, y, x] mask on the dose grid. Each of its voxels keeps its own spectrum, and
        their mean is one of the places too.
    **settings
        `quality`, `let_of` and `threads`, as for `compute_dose`.

    Returns
    -------
    PlanSpectra
        Fluence and dose by energy and by LET in water, for the whole course.

    Raises
    ------
    InputError
        If no place is given, a place is off the dose grid or unknown, or the region is too large.

    Examples
    --------
    >>> from dbs_plugin import load_study
    >>> from dbs_plugin.analysis import compute_spectra
    >>> study = load_study("study", machine="machine.txt", calibration="calibration.csv", grid=5)
    >>> spectra = compute_spectra(study, points_mm=[(76, 18, 0)], structures="Target", quality="draft")
    >>> spectra.names
    ('(76, 18, 0) mm', 'Target')
    """
    names = arguments.texts("structures", structures)
    places = dict(point_place(study, point_mm) for point_mm in points_mm)
    places |= dict(_structure_place(study, name) for name in names)
    mask = None
    if region is not None:
        name, voxels = _structure_place(study, region) if isinstance(region, str) else _mask_place(study, region)
        if len(voxels) > MOST_REGION_VOXELS:
            raise InputError(
                f"{name} has {len(voxels):,} voxels, more than the {MOST_REGION_VOXELS:,} whose spectra can be kept; "
                "choose a smaller region or a coarser --grid."
            )
        places[name], mask = voxels, voxel_mask(study, voxels)
    if not places:
        raise InputError("Spectra need a place: give --point, --structure or --region.")
    chosen = Settings(**settings)
    if chosen.let_in != "water":
        raise InputError("Spectra give LET in water; leave out --let-in medium.")
    spectra = tally_spectra(checked_plan(study, chosen), places, mask)
    used = [*names, *([region] if isinstance(region, str) else [])]
    warnings = tuple(dict.fromkeys((*spectra.warnings, *structure_warnings(study, used))))
    return PlanSpectra(**vars(replace(spectra, warnings=warnings)))


def _structure_place(study: Study, name: str) -> tuple[str, np.ndarray]:
    voxels = np.flatnonzero(structure_mask(study, name))
    assert study.structures is not None
    return study.structures.resolve(name), voxels


def _mask_place(study: Study, mask: np.ndarray) -> tuple[str, np.ndarray]:
    mask = np.asarray(mask)
    if mask.dtype != bool or mask.shape != study.grid.shape or not mask.any():
        raise InputError(f"A region must be a bool array of shape {study.grid.shape} with at least one voxel set.")
    return "the region", np.flatnonzero(mask)
