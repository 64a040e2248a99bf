"""A study to dose and LET."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from typing import Any, Unpack

import numpy as np

from dbs_plugin.engine.neutron_engine import NeutronEngine
from dbs_plugin.engine.plan_engine import PlanEngine
from dbs_plugin.engine.settings import Settings
from dbs_plugin.job.keywords import StudyKeywords
from dbs_plugin.job.loading import load_study
from dbs_plugin.job.output import DoseResult
from dbs_plugin.job.study import Study
from dicom_io import arguments
from dicom_io.errors import InputError


def compute_dose(
    *inputs: Any,
    quality: str = "standard",
    dose_to: str = "medium",
    let_in: str = "water",
    let_of: str = "all",
    threads: int | None = None,
    per_beam: bool = False,
    neutrons: bool = False,
    weightings: Mapping[str, Callable[[np.ndarray], np.ndarray]] | None = None,
    progress: Callable[[float], Any] | None = None,
    **study_options: Unpack[StudyKeywords],
) -> DoseResult:
    """Compute the dose and LET of a plan, for the whole course.

    Parameters
    ----------
    *inputs
        One `Study`, or whatever `load_study` takes: folders, files, zips, and data in memory.
    quality : {"draft", "standard", "fine"}, default "standard"
        How many rays are followed, and on how fine a lattice.
    dose_to : {"medium", "water"}, default "medium"
        Whose stopping power turns fluence into dose.
    let_in : {"water", "medium"}, default "water"
        LET in water of unit density, or in each voxel's material at its own density.
    let_of : {"all", "primary"}, default "all"
        The protons that LET counts: all, or only those that have had no nuclear collision.
    threads : int, optional
        By default, one for each core that the process may use.
    per_beam : bool, default False
        Keep each beam's own maps too, in `result.beams`.
    neutrons : bool, default False
        Add an estimate of the neutrons' dose, which `result.deposition.neutron_dose_gy` also holds apart. LET stays
        that of the protons.
    weightings : dict of str to callable, optional
        Functions of an array of proton energies in MeV. The dose-weighted mean of each comes back under its name in
        `result.deposition.dose_means`.
    progress : callable, optional
        Is called with the fraction done, from 0 to 1. It may raise an exception to cancel.
    **study_options
        `machine`, `calibration`, `grid` and the other keywords of `load_study`.

    Returns
    -------
    DoseResult
        Dose in Gy and LET in keV/µm. Read its `warnings`: they are not printed.

    Raises
    ------
    InputError
        If an input or an option cannot be used, or the work would not fit in memory.
    TypeError
        If a keyword is unknown, or a `Study` comes with further inputs or reading options.

    Examples
    --------
    >>> from dbs_plugin import compute_dose
    >>> result = compute_dose("study", machine="machine.txt", calibration="calibration.csv", quality="draft")
    >>> target = result.study.structures.mask("Target", result.study.grid)
    >>> print(f"{result.deposition.dose_gy[target].mean():.0f} Gy")
    60 Gy
    >>> result.warnings
    ()
    """
    settings = Settings(quality, dose_to, let_in, let_of, threads)
    per_beam, neutrons = arguments.switch("per_beam", per_beam), arguments.switch("neutrons", neutrons)
    if not (progress is None or callable(progress)):
        raise InputError(f"progress must be a function of the fraction done, not {progress!r}.")
    if weightings and not (isinstance(weightings, Mapping) and all(map(callable, weightings.values()))):
        raise InputError("weightings must be a dict of names and functions of energy.")
    study = _as_study(inputs, study_options)
    start = time.perf_counter()
    engine = (NeutronEngine if neutrons else PlanEngine)(study.fields, settings, weightings=weightings or {})
    deposition = engine.deposit(study.phantom, study.grid, per_beam=per_beam, progress=progress)
    warnings = (*study.warnings, *deposition.warnings)
    return DoseResult(study, settings, deposition, engine, warnings, time.perf_counter() - start)


def _as_study(inputs: tuple[Any, ...], options: Mapping[str, Any]) -> Study:
    if not any(isinstance(given, Study) for given in inputs):
        return load_study(*inputs, **options)
    if len(inputs) > 1 or options:
        extra = ", ".join(options) or "further inputs"
        raise TypeError(f"a Study is read already, so {extra} cannot apply; give them to load_study")
    return inputs[0]
