"""A plan under setup and range errors. It is read, and its energies are solved, once."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np

from dbs_plugin.analysis import histograms
from dbs_plugin.analysis.biology.weighting import Biology
from dbs_plugin.analysis.histograms import Histogram
from dbs_plugin.analysis.planning.output import Robustness
from dbs_plugin.analysis.planning.result import Band
from dbs_plugin.analysis.planning.scenario_doses import Progress, deposit_in, new_warnings, share_of
from dbs_plugin.analysis.planning.scenarios import Scenario, standard_scenarios, total_warnings, with_nominal_first
from dbs_plugin.analysis.volume import GY, Volume
from dbs_plugin.engine.results import Deposition
from dbs_plugin.job.keywords import SettingsKeywords
from dbs_plugin.job.study import Study
from dicom_io import arguments
from dicom_io.errors import InputError


def compute_robustness(
    study: Study,
    scenarios: Iterable[Scenario] | None = None,
    *,
    biology: Biology | None = None,
    names: Iterable[str] | None = None,
    metrics: Sequence[str] = (),
    progress: Progress | None = None,
    **settings: Unpack[SettingsKeywords],
) -> Robustness:
    """Compute the dose under setup and range errors.

    Parameters
    ----------
    study : Study
        From `load_study`.
    scenarios : list of Scenario, optional
        By default, `standard_scenarios()`. The nominal scenario is added if it is missing.
    biology : Biology, optional
        With one RBE model, it makes the dose RBE-weighted. By default the dose is physical.
    names : list of str, optional
        The structures that get DVH bands. By default all do.
    metrics : list of str, default ()
        DVH metrics to add to the usual ones, such as "V20" or "D1cc".
    progress : callable, optional
        Is called with the fraction done, from 0 to 1. It may raise an exception to cancel.
    **settings
        `quality`, `dose_to`, `let_in`, `let_of` and `threads`, as for `compute_dose`.

    Returns
    -------
    Robustness
        The nominal dose, each voxel's least and greatest, and the DVH bands.

    Raises
    ------
    InputError
        If a scenario, structure or metric is wrong, or `biology` has other than one model.

    Examples
    --------
    >>> from dbs_plugin import load_study
    >>> from dbs_plugin.analysis import Scenario, compute_robustness
    >>> study = load_study("study", machine="machine.txt", calibration="calibration.csv", grid=5)
    >>> found = compute_robustness(study, [Scenario((0, 0, 8))], names=["Target"], quality="draft")
    >>> nominal_gy, shifted_gy = found.bands["Target"].metric("D95%")
    >>> bool(shifted_gy < nominal_gy)
    True
    """
    chosen = with_nominal_first(standard_scenarios() if scenarios is None else scenarios)
    metrics = arguments.texts("metrics", metrics)
    if biology and (len(biology.models) != 1 or biology.dose_let or biology.above_let_kev_um):
        raise InputError("Robustness is of one dose: give one RBE model, or none.")
    histograms.check_metrics(metrics)
    sampled = histograms.sample_structures(study.structures, names)
    first = (biology or Biology()).compute(study, progress=share_of(progress, 0, len(chosen)), **settings)
    warnings = [*first.warnings, *total_warnings(chosen)]

    def dose_of(tallies: Deposition) -> Volume:
        physical = Volume(tallies.dose_gy, study.grid, f"Dose to {first.physical.settings.dose_to}", GY)
        return next(iter(first.maps_of(tallies).values()), physical)

    dose = nominal = dose_of(first.physical.deposition)
    least, most, step = nominal.values.copy(), nominal.values.copy(), histograms.level_step([nominal])
    found: dict[str, list[Histogram]] = {}
    for index, scenario in enumerate(chosen):
        if index:
            tallies = deposit_in(scenario, first.physical, share_of(progress, index, len(chosen)))
            dose = dose_of(tallies)
            warnings += new_warnings(scenario, tallies.warnings, warnings)
        least, most = np.minimum(least, dose.values), np.maximum(most, dose.values)
        labelled = [replace(dose, label=str(scenario))]
        for curve in histograms.histograms_of(labelled, sampled, (*histograms.METRICS, *metrics), step)[0]:
            found.setdefault(curve.structure, []).append(curve)
    bands = {name: Band(tuple(curves)) for name, curves in found.items()}
    warnings += [warning for structure in sampled for warning in structure.warnings]
    warnings += filter(None, (next((one.warning for one in curves if one.note), "") for curves in found.values()))
    return Robustness(
        result=first.physical,
        scenarios=chosen,
        nominal=nominal,
        minimum=replace(nominal, values=least),
        maximum=replace(nominal, values=most),
        bands=bands,
        biology=first.record() if biology else None,
        warnings=tuple(dict.fromkeys(warnings)),
    )
