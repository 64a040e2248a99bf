"""Dose, dose × LETd, α and √β as the hosts keep them: a row per voxel, and a column per beam or per spot."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dbs_plugin.analysis.biology.rbe_models import RBEModel
from dbs_plugin.analysis.biology.weighting import Biology, BiologyResult
from dbs_plugin.engine.settings import Settings
from dbs_plugin.hosts.steering import PROTONS_PER_WEIGHT, Steering
from dbs_plugin.job.frames import isocenter_warnings
from dbs_plugin.job.study import Study
from dicom_io.errors import InputError
from heterogeneity.grid import Grid
from heterogeneity.phantom import Phantom

if TYPE_CHECKING:
    from scipy.sparse import csc_array

Progress = Callable[[float], Any] | None


class HostRBE(NamedTuple):
    """One of our models, with the host's α and β of photons for each dose voxel."""

    model: RBEModel
    alpha_gy: np.ndarray  # per Gy; 0, as β is, where the host has no tissue
    beta_gy2: np.ndarray


class HostJob(NamedTuple):
    """A host's calculation, in the engine's terms."""

    steering: Steering
    settings: Settings
    phantom: Phantom
    grid: Grid
    kept: np.ndarray  # the dose voxels to report, in [z, y, x] order; the other rows are zero
    warnings: tuple[str, ...]  # of the CT and its calibration
    rbe: HostRBE | None = None


class Columns(NamedTuple):
    dose: Any  # Gy
    dose_let: Any  # Gy·keV/µm
    warnings: tuple[str, ...]  # all that `dbs dose` would give


def beam_columns(job: HostJob, progress: Progress = None) -> Columns:
    """Dense arrays with a column for each beam."""
    of, warnings = beam_matrices(job, progress)
    return Columns(of["dose"], of["dose_let"], warnings)


def spot_columns(job: HostJob, progress: Progress = None) -> Columns:
    """A sparse column for each spot, per 10⁶ protons and in the host's order. Warnings are for equal weights."""
    of, warnings = spot_matrices(job, progress)
    return Columns(of["dose"], of["dose_let"], warnings)


def beam_matrices(job: HostJob, progress: Progress = None) -> tuple[dict[str, Any], tuple[str, ...]]:
    """Those of `beam_columns` by name, with "alpha_dose" and "sqrt_beta_dose" if the job has an RBE model."""
    forward = _forward(job, per_beam=True, progress=progress)
    tallies, shape = forward.physical.deposition, (job.grid.voxel_count, job.steering.beam_count)
    of = {name: np.zeros(shape, np.float32) for name in ("dose", "dose_let", *tallies.dose_means)}
    for number, beam in tallies.beams.items():
        of["dose"][:, number - 1] = dose_gy = beam.dose_gy.ravel() * job.kept
        for name, means in {"dose_let": beam.let_d_kev_um, **beam.dose_means}.items():
            of[name][:, number - 1] = dose_gy * means.ravel()
    return _with_biology(of, job.rbe), forward.warnings


def spot_matrices(job: HostJob, progress: Progress = None) -> tuple[dict[str, Any], tuple[str, ...]]:
    """Those of `spot_columns` by name, with "alpha_dose" and "sqrt_beta_dose" if the job has an RBE model."""

    def for_host(per_proton: csc_array) -> csc_array:
        matrix = per_proton[:, np.argsort(job.steering.spot_indices)]
        matrix.data *= np.float32(PROTONS_PER_WEIGHT)
        matrix.eliminate_zeros()
        return matrix

    forward = _forward(job)
    mask = np.asarray(job.kept, bool).reshape(job.grid.shape)
    of = forward.physical.engine.matrices(job.phantom, job.grid, mask, progress=progress)
    of = {name: for_host(of.pop(name)) for name in list(of)}  # each matrix is freed before the next is copied
    return _with_biology(of, job.rbe), forward.warnings


def _forward(job: HostJob, **options: Any) -> BiologyResult:
    fields = job.steering.fields
    warnings = *job.steering.warnings, *job.warnings, *isocenter_warnings(fields, job.phantom.grid)
    study = Study(job.phantom, fields, job.grid, warnings=warnings)
    return _biology(job.rbe).compute(study, **asdict(job.settings), **options)


def _biology(rbe: HostRBE | None) -> Biology:
    """It serves for the model's weightings and warnings. The host's own α/β is applied afterwards, voxel by voxel."""
    if rbe is None:
        return Biology()
    values = np.array([rbe.alpha_gy, rbe.beta_gy2])
    if not (np.isfinite(values).all() and values.any() and np.all((values > 0) == values.any(axis=0))):
        raise InputError(f"The RBE model {rbe.model.name} needs a positive α and β of photons in every structure.")
    return Biology(rbe.model, alpha_beta_gy=1 if rbe.model.uses_alpha_beta else None, fractions=1)


def _with_biology(of: dict[str, Any], rbe: HostRBE | None) -> dict[str, Any]:
    found = {name: of[name] for name in ("dose", "dose_let")}
    if rbe is not None:
        from dbs_plugin.analysis.biology.linear import limit_doses

        ratios_gy = np.divide(rbe.alpha_gy, rbe.beta_gy2, out=np.ones(len(rbe.beta_gy2)), where=rbe.beta_gy2 > 0)
        factors = rbe.alpha_gy, np.sqrt(rbe.beta_gy2)
        found["alpha_dose"], found["sqrt_beta_dose"] = limit_doses(rbe.model, of, ratios_gy, factors)
    return found
