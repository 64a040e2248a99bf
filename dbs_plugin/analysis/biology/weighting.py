"""RBE-weighted dose, dose × LET and the dose above an LET, all tallied in the march that gives the dose."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dbs_plugin.analysis.biology.rbe_models import Function, RBEModel, rbe_model
from dbs_plugin.analysis.histograms import LET_COUNTS_FROM
from dbs_plugin.analysis.let import let_in_water_kev_um
from dbs_plugin.analysis.places import structure_mask, structure_warnings
from dbs_plugin.analysis.volume import DOSE_LET_DESCRIPTION, GY, GY_KEV_UM, GY_RBE, Volume, near_maximum
from dbs_plugin.engine.results import Deposition
from dbs_plugin.engine.settings import Settings
from dbs_plugin.job.compute import compute_dose
from dbs_plugin.job.output import DoseResult
from dbs_plugin.job.study import Study
from dicom_io import arguments
from dicom_io.dose.context import Quantity
from dicom_io.errors import InputError

DEFAULT_ALPHA_BETA_GY = 2.0
_RAMP = 0.02
LET_KEY = "LET in water"
Model = RBEModel | str | float | os.PathLike[str]


class Biology:
    """What to weight the dose with: RBE models, and LET.

    Parameters
    ----------
    rbe : str, float, path, RBEModel or a list of these, default ()
        A published model ("constant", "mcnamara", "wedenberg", "carabe", "unkelbach", "rorvik" or "mkm"), a constant
        RBE, the path of a table, or what `custom_rbe` or `mkm_rbe` returns.
    alpha_beta_gy : float, optional
        The photons' α/β. By default it is 2 Gy, with a warning.
    alpha_beta_of : dict of str to float, optional
        α/β in Gy inside the structures named. Where they overlap, the later one holds.
    dose_let : bool, default False
        Give dose × LETd too, in Gy·keV/µm.
    above_let_kev_um : list of float, default ()
        For each, give the dose of the protons above that LET too.
    fractions : int, optional
        The number of fractions for the dose per fraction, in place of the plan's.

    Raises
    ------
    InputError
        If a model is unknown, a value is not positive, or α/β is given and no model depends on it.

    Examples
    --------
    >>> from dbs_plugin.analysis import Biology
    >>> biology = Biology(["constant", "mcnamara"], alpha_beta_gy=2, alpha_beta_of={"Target": 10})
    >>> [model.name for model in biology.models]
    ['1.1', 'mcnamara']
    """

    def __init__(
        self,
        rbe: Model | Iterable[Model] = (),
        *,
        alpha_beta_gy: float | None = None,
        alpha_beta_of: Mapping[str, float] | None = None,
        dose_let: bool = False,
        above_let_kev_um: Iterable[float] = (),
        fractions: int | None = None,
    ) -> None:
        given = [rbe] if isinstance(rbe, str) or not isinstance(rbe, Iterable) else list(dict.fromkeys(rbe))
        self.models = tuple(map(rbe_model, given))
        self.alpha_beta_gy = None if alpha_beta_gy is None else arguments.number("alpha_beta_gy", alpha_beta_gy)
        self.alpha_beta_of = {
            name: arguments.number(f"α/β of {name!r}", value) for name, value in dict(alpha_beta_of or {}).items()
        }
        self.dose_let = arguments.switch("dose_let", dose_let)
        lets = above_let_kev_um if isinstance(above_let_kev_um, Iterable) else [above_let_kev_um]
        self.above_let_kev_um = tuple(dict.fromkeys(arguments.number("An LET threshold", let) for let in lets))
        self.fractions = None if fractions is None else arguments.whole_number("The number of fractions", fractions, 1)
        self._check()

    def _check(self) -> None:
        names = [model.name for model in self.models]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"Two RBE models are named {repeated[0]}; each needs a name of its own for its file.")
        ratios = [value for value in (self.alpha_beta_gy, *self.alpha_beta_of.values()) if value is not None]
        for what, values in (("α/β", ratios), ("An LET threshold", self.above_let_kev_um)):
            if wrong := [value for value in values if not 0 < value < math.inf]:
                raise InputError(f"{what} must be positive, not {wrong[0]:g}.")
        if ratios and not self._uses_alpha_beta:
            raise InputError("α/β was given, but no RBE model that depends on it; add one, such as --rbe mcnamara.")

    @property
    def _uses_alpha_beta(self) -> bool:
        return any(model.uses_alpha_beta for model in self.models)

    def compute(self, study: Study, **options: Any) -> BiologyResult:
        """Compute the dose, the LET and the weighted maps, all in one pass.

        Parameters
        ----------
        study : Study
            From `load_study`.
        **options
            `quality` and the other keywords of `compute_dose` that do not concern reading.

        Returns
        -------
        BiologyResult
            The maps, and the physical result.

        Raises
        ------
        InputError
            If a structure of `alpha_beta_of` is unknown, or as `compute_dose` does.

        Examples
        --------
        >>> from dbs_plugin import load_study
        >>> from dbs_plugin.analysis import Biology
        >>> study = load_study("study", machine="machine.txt", calibration="calibration.csv", grid=5)
        >>> result = Biology(1.1).compute(study, quality="draft")
        >>> print(f"{result.maps['dose_rbe_1.1'].values.max() / result.physical.deposition.dose_gy.max():.2f}")
        1.10
        """
        alpha_beta_gy = self._alpha_beta_map_gy(study)
        let_in = Settings(let_in=options.get("let_in", Settings.let_in)).let_in
        physical = compute_dose(
            study, weightings={**(options.pop("weightings", None) or {}), **self._weightings(let_in)}, **options
        )
        maps = self._maps(physical, physical.deposition, alpha_beta_gy)
        warnings = *physical.warnings, *structure_warnings(study, self.alpha_beta_of), *self._warnings(physical)
        return BiologyResult(self, physical, maps, alpha_beta_gy, tuple(dict.fromkeys(warnings)))

    def _weightings(self, let_in: str) -> dict[str, Function]:
        found = {mean_key(model, one): one for model in self.models for one in model.functions}
        if let_in == "water":  # the engine's own LETd serves
            found.pop(LET_KEY, None)
        return found | {f"above {let:g}": _share_above(let) for let in self.above_let_kev_um}

    def _alpha_beta_map_gy(self, study: Study) -> np.ndarray:
        found = np.full(study.grid.shape, self.alpha_beta_gy or DEFAULT_ALPHA_BETA_GY, np.float32)
        for name, value_gy in self.alpha_beta_of.items():
            found[structure_mask(study, name)] = value_gy
        return found

    def _maps(self, physical: DoseResult, tallies: Deposition, alpha_beta_gy: np.ndarray) -> dict[str, Volume]:
        grid, dose_gy = physical.study.grid, tallies.dose_gy
        fraction_gy = dose_gy / np.float32(self.fractions or physical.study.fractions)
        maps = {}
        for model in self.models:
            means = [_mean(tallies, mean_key(model, function)) for function in model.functions]
            weighted = (dose_gy * model.rbe(fraction_gy, alpha_beta_gy, *means)).astype(np.float32)
            maps[f"dose_rbe_{model.name}"] = Volume(weighted, grid, f"Dose × RBE, {model.name}", GY_RBE)
        if self.dose_let:
            maps["dose_let"] = Volume(dose_gy * tallies.let_d_kev_um, grid, "Dose × LETd", GY_KEV_UM)
        for let in self.above_let_kev_um:
            above_gy = tallies.proton_dose_gy * np.clip(tallies.dose_means[f"above {let:g}"], 0, 1)
            maps[f"dose_above_{let:g}"] = Volume(above_gy, grid, f"Proton dose above {let:g} keV/µm", GY)
        return maps

    def _warnings(self, physical: DoseResult) -> tuple[str, ...]:
        found, tallies, plan = [], physical.deposition, physical.study.plan
        if self._uses_alpha_beta and self.alpha_beta_gy is None:
            where = "outside the structures named" if self.alpha_beta_of else "everywhere"
            found.append(f"α/β is taken as {DEFAULT_ALPHA_BETA_GY:g} Gy {where}; --alpha-beta sets it.")
        if self._uses_alpha_beta and plan is None and self.fractions is None:
            found.append("No plan gives the number of fractions, so the RBE is that of a single one.")
        if self._uses_alpha_beta and plan is not None and len(plan.fraction_groups) > 1:
            found.append(
                "The RBE takes each voxel's dose as spread evenly over the fractions of all fraction groups; "
                "for each group's own dose per fraction, compute them one by one with --fraction-group."
            )
        if physical.settings.let_of == "primary" and any(model.functions for model in self.models):
            found.append("With --let-of primary the RBE leaves out secondary protons, and is too low in the plateau.")
        if tallies.neutron_dose_gy is not None and self.models:
            found.append("The neutrons' dose gets the protons' RBE, which is far too low for it.")
        for model in self.models:
            if count := np.count_nonzero(_mean(tallies, LET_KEY)[_dosed(tallies)] > model.highest_let_kev_um):
                found.append(
                    f"In {count:,} voxels with dose, LETd exceeds the {model.highest_let_kev_um:g} keV/µm "
                    f"up to which the model {model.name} was fitted."
                )
        return tuple(found)


def mean_key(model: RBEModel, function: Function) -> str:
    """The name of the engine's weighting."""
    return LET_KEY if function is let_in_water_kev_um else f"{model.name} {model.functions.index(function)}"


def _mean(tallies: Deposition, key: str) -> np.ndarray:
    return tallies.dose_means.get(key, tallies.let_d_kev_um) if key == LET_KEY else tallies.dose_means[key]


def _dosed(tallies: Deposition) -> np.ndarray:
    return tallies.dose_gy > LET_COUNTS_FROM * near_maximum(tallies.dose_gy)


def _share_above(threshold_kev_um: float) -> Function:
    """The engine tabulates a weighting, and would move a sharp step to between two of its points; a ramp stays put."""
    ends_kev_um = threshold_kev_um * (1 - _RAMP), threshold_kev_um * (1 + _RAMP)
    return lambda energy_mev: np.interp(let_in_water_kev_um(energy_mev), ends_kev_um, (0, 1))


@dataclass(frozen=True, eq=False)
class BiologyResult:
    """Weighted doses of the whole course. `Biology.compute` returns one.

    Attributes
    ----------
    maps : dict of str to Volume
        By the stem of each one's file: "dose_rbe_NAME" in Gy(RBE), "dose_let" and "dose_above_LET".
    physical : DoseResult
        The physical dose and the LET.
    alpha_beta_gy : numpy.ndarray
        The α/β of each voxel, [z, y, x].
    warnings : tuple of str
        Those of `physical`, and the models' own.

    Examples
    --------
    >>> from dbs_plugin import load_study
    >>> from dbs_plugin.analysis import Biology
    >>> study = load_study("study", machine="machine.txt", calibration="calibration.csv", grid=5)
    >>> result = Biology("unkelbach", dose_let=True).compute(study, quality="draft")
    >>> {stem: volume.unit for stem, volume in result.maps.items()}
    {'dose_rbe_unkelbach': 'Gy(RBE)', 'dose_let': 'Gy·keV/µm'}
    """

    biology: Biology
    physical: DoseResult
    maps: dict[str, Volume]
    alpha_beta_gy: np.ndarray
    warnings: tuple[str, ...]

    def maps_of(self, tallies: Deposition) -> dict[str, Volume]:
        """The same maps for another deposition of `physical.engine`."""
        return self.biology._maps(self.physical, tallies, self.alpha_beta_gy)

    def negative_limit_counts(self) -> dict[str, int]:
        """By model, in how many voxels with dose RBEmax or RBEmin falls below 0, where there are any."""
        tallies, counts = self.physical.deposition, {}
        for model in self.biology.models:
            dosed = _dosed(tallies)
            means = [_mean(tallies, mean_key(model, function))[dosed] for function in model.functions]
            counts[model.name] = int(np.sum(np.minimum(*model.limits(self.alpha_beta_gy[dosed], *means)) < 0))
        return {name: count for name, count in counts.items() if count}

    def record(self) -> dict[str, Any]:
        """What run.json holds under "biology"."""
        biology = self.biology
        record: dict[str, Any] = {
            "models": {model.name: model.description for model in biology.models},
            "maps": {stem: volume.title for stem, volume in self.maps.items()},
        }
        if biology._uses_alpha_beta:
            record["alpha_beta_gy"] = biology.alpha_beta_gy or DEFAULT_ALPHA_BETA_GY
            record["alpha_beta_gy_by_structure"] = biology.alpha_beta_of
            record["fractions"] = biology.fractions or self.physical.study.fractions
        return record

    def write(self, directory: str | os.PathLike[str], formats: Iterable[str] | str = (), **extras: Any) -> list[Path]:
        """Write what `DoseResult.write` does, and an RT Dose for each of `maps`: all of them, or none.

        Parameters
        ----------
        directory : str or path
            The folder. It is made if need be. An earlier result in it is replaced, and other files are left alone.
        formats : str or list of str, default ()
            Image formats to write too, of "nrrd", "nii" and "mha".
        **extras
            `extra_maps`, `extra_writers` and `extra_record`, as for `DoseResult.write`.

        Returns
        -------
        list of pathlib.Path
            The files that were written.

        Raises
        ------
        InputError
            If a file that is no part of an earlier result, or is one of the inputs, would be replaced.
        OSError
            If the folder cannot be written. It is then as it was before.

        Examples
        --------
        >>> from dbs_plugin import load_study
        >>> from dbs_plugin.analysis import Biology
        >>> study = load_study("study", machine="machine.txt", calibration="calibration.csv", grid=5)
        >>> sorted(path.name for path in Biology("unkelbach").compute(study, quality="draft").write("biology"))
        ['dose.dcm', 'dose_rbe_unkelbach.dcm', 'let_d.dcm', 'let_t.dcm', 'run.json']
        """
        maps = [(stem, volume.values, quantity_of(volume)) for stem, volume in self.maps.items()]
        maps += extras.pop("extra_maps", ())
        record = {"biology": self.record(), **extras.pop("extra_record", {})}
        physical = replace(self.physical, warnings=self.warnings)
        return physical.write(directory, formats, extra_maps=maps, extra_record=record, **extras)


def quantity_of(volume: Volume, prefix: str = "") -> Quantity:
    """How an RT Dose names one of the maps."""
    if volume.unit == GY_KEV_UM:
        return Quantity(DOSE_LET_DESCRIPTION, units="RELATIVE")
    label = volume.label.replace("×", "x").replace("µ", "u")
    return Quantity(f"{prefix}{label}, {volume.unit}", dose_type="EFFECTIVE" if volume.unit == GY_RBE else "PHYSICAL")
