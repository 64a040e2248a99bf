"""Models of proton RBE. docs/biology.md says where each coefficient was checked.

Each gives RBEmax = α/αx and RBEmin = √(β/βx), the limits at no dose and at a very high one. In a mixed field, α and √β
are dose means over the protons, so a model needs only dose means of functions of energy.
"""

from __future__ import annotations

import functools
import math
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dbs_plugin.analysis.biology.microdosimetry import saturation_gy, specific_energy_gy
from dbs_plugin.analysis.let import let_in_water_kev_um
from dbs_plugin.analysis.storage import numeric_columns
from dicom_io import arguments
from dicom_io.errors import InputError
from dicom_io.files.text_tables import Table, find_table, parse_number, read_text, refuse_total_row

Function = Callable[[np.ndarray], np.ndarray]
Limits = tuple[Any, Any]  # RBEmax and RBEmin, as arrays or numbers

_RORVIK_HELD_FROM_KEV_UM = 37.0  # the measurements end near here, and beyond it the fitted quartic falls steeply
_HIGHEST_RBE = 10.0  # of a constant, and of a function's least value
_NO_PERCENT = "it is a factor such as 1.1, not a percentage"
_MKM_ENERGIES_MEV = (0.001, 400.0, 160)


@dataclass(frozen=True, eq=False)
class RBEModel:
    """Get one from `rbe_model`, `custom_rbe` or `mkm_rbe`."""

    name: str
    description: str
    functions: tuple[Function, ...]  # of proton energy in MeV
    limits: Callable[..., Limits]  # of α/β in Gy and the dose mean of each of `functions`; linear in those means
    uses_alpha_beta: bool = True
    highest_let_kev_um: float = math.inf  # LETd up to which it was fitted

    def rbe(self, fraction_dose_gy: Any, alpha_beta_gy: Any, *means: Any) -> np.ndarray:
        """The photon dose of equal effect in the linear-quadratic model, over the proton dose."""
        return rbe_of_limits(fraction_dose_gy, alpha_beta_gy, *self.limits(alpha_beta_gy, *means))


def rbe_of_limits(fraction_dose_gy: Any, alpha_beta_gy: Any, rbe_max: Any, rbe_min: Any) -> np.ndarray:
    effect = alpha_beta_gy * np.maximum(rbe_max, 0) + fraction_dose_gy * np.maximum(rbe_min, 0) ** 2
    # The usual root of the quadratic, rearranged so that it holds down to no dose.
    return 2 * effect / (alpha_beta_gy + np.sqrt(alpha_beta_gy**2 + 4 * fraction_dose_gy * effect))


def _mcnamara(alpha_beta_gy: Any, let_d: Any) -> Limits:
    return 0.99064 + 0.35605 * let_d / alpha_beta_gy, 1.1012 - 0.0038703 * np.sqrt(alpha_beta_gy) * let_d


def _wedenberg(alpha_beta_gy: Any, let_d: Any) -> Limits:
    return 1 + 0.434 * let_d / alpha_beta_gy, 1.0


def _carabe(alpha_beta_gy: Any, let_d: Any) -> Limits:
    scaled = 2.686 * let_d / alpha_beta_gy
    return 0.843 + 0.154 * scaled, 1.09 + 0.006 * scaled


def _unkelbach(_: Any, let_d: Any) -> Limits:
    return (1 + 0.04 * let_d,) * 2


def _raised_alpha(alpha_beta_gy: Any, rise_gy: Any) -> Limits:
    """β is the photons', and α/β exceeds theirs by `rise_gy`."""
    return 1 + rise_gy / alpha_beta_gy, 1.0


def rorvik_weight_gy(let_kev_um: np.ndarray) -> np.ndarray:
    return np.polyval([-9.92e-5, 0.00564, -0.0808, 0.578, 0], np.minimum(let_kev_um, _RORVIK_HELD_FROM_KEV_UM))


def _of_let(function: Function) -> Function:
    return lambda energy_mev: function(let_in_water_kev_um(energy_mev))


def _constant(value: float) -> RBEModel:
    if not 0 < value <= _HIGHEST_RBE:
        raise InputError(f"A constant RBE must be positive and at most {_HIGHEST_RBE:g}, not {value:g}; {_NO_PERCENT}.")
    return RBEModel(f"{value:g}", f"A constant RBE of {value:g}", (), lambda _: (value, value), False)


def mkm_rbe(
    domain_radius_um: float = 0.32,
    nucleus_radius_um: float = 3.9,
    beta_gy2: float = 0.0615,
    photon_specific_energy_gy: float = 0.0,
    name: str = "mkm",
) -> RBEModel:
    """Make the modified microdosimetric kinetic model, α = α₀ + β·z*. The defaults are those of HSG cells.

    Parameters
    ----------
    domain_radius_um : float, default 0.32
        The radius of a domain.
    nucleus_radius_um : float, default 3.9
        The radius of the cell nucleus.
    beta_gy2 : float, default 0.0615
        β, in Gy⁻².
    photon_specific_energy_gy : float, default 0
        z* of the reference radiation. At 0, its α is α₀.
    name : str, default "mkm"
        Names the map and its file.

    Returns
    -------
    RBEModel
        For `Biology`.

    Raises
    ------
    InputError
        If β is not positive, or the domain is not smaller than the nucleus.

    Examples
    --------
    >>> from dbs_plugin.analysis import Biology, mkm_rbe
    >>> Biology(mkm_rbe(domain_radius_um=0.3, name="small domain"), alpha_beta_gy=2).models[0].name
    'small_domain'
    """
    arguments.numbers(
        "The MKM's parameters", (domain_radius_um, nucleus_radius_um, beta_gy2, photon_specific_energy_gy), 4
    )
    if not (0 < domain_radius_um < nucleus_radius_um < math.inf and 0 < beta_gy2 < math.inf):
        raise InputError("The MKM needs a positive β and a domain that is smaller than the nucleus.")
    z0_gy = saturation_gy(domain_radius_um, nucleus_radius_um, beta_gy2)

    @functools.cache
    def table() -> tuple[np.ndarray, np.ndarray]:
        energies_mev = np.geomspace(*_MKM_ENERGIES_MEV)
        tracks = zip(energies_mev, let_in_water_kev_um(energies_mev), strict=True)
        return np.log(energies_mev), np.log([specific_energy_gy(*track, domain_radius_um, z0_gy) for track in tracks])

    def z_star_gy(energy_mev: np.ndarray) -> np.ndarray:
        log_energy = np.log(np.maximum(energy_mev, _MKM_ENERGIES_MEV[0]))
        return np.exp(np.interp(log_energy, *table()))

    def limits(alpha_beta_gy: Any, mean_gy: Any) -> Limits:
        return _raised_alpha(alpha_beta_gy, mean_gy - photon_specific_energy_gy)

    description = (
        f"Modified MKM, from the energy spectrum (domain {domain_radius_um:g} µm, nucleus {nucleus_radius_um:g} µm, "
        f"β {beta_gy2:g} Gy⁻², photons' z* {photon_specific_energy_gy:g} Gy)"
    )
    return RBEModel(_file_safe(name), description, (z_star_gy,), limits)


def custom_rbe(
    name: str,
    *,
    of: str,
    rbe: Function | None = None,
    rbe_max: Function | None = None,
    rbe_min: Function | None = None,
) -> RBEModel:
    """Make an RBE model from functions of a single proton's energy or LET.

    Parameters
    ----------
    name : str
        Names the map and its file.
    of : {"energy", "let"}
        What the functions take: an array of energies in MeV, or of LETs in water in keV/µm.
    rbe : callable, optional
        The RBE. Its dose-weighted mean multiplies the dose.
    rbe_max : callable, optional
        α/αx, in place of `rbe`. Its dose-weighted mean enters the linear-quadratic model.
    rbe_min : callable, optional
        √(β/βx), to go with `rbe_max`. By default it is 1.

    Returns
    -------
    RBEModel
        For `Biology`.

    Raises
    ------
    InputError
        Unless either `rbe` or `rbe_max` is given. A negative or infinite value is refused when the dose is computed.

    Examples
    --------
    >>> from dbs_plugin.analysis import custom_rbe
    >>> custom_rbe("mine", of="let", rbe=lambda let: 1 + 0.05 * let).description
    "The user's RBE by LET: mine"
    """
    of = arguments.choice("of", of, ("energy", "let"))
    if (rbe is None) == (rbe_max is None) or (rbe is not None and rbe_min is not None):
        raise InputError("Give either rbe, or rbe_max with or without rbe_min.")
    if not all(function is None or callable(function) for function in (rbe, rbe_max, rbe_min)):
        raise InputError(f"The RBE model {name} needs functions; for a constant RBE, give Biology the number.")
    given = [_checked(function, name) for function in (rbe, rbe_max, rbe_min) if function is not None]
    functions = tuple(map(_of_let, given) if of == "let" else given)
    description = f"The user's {'RBE' if rbe else 'RBEmax and RBEmin'} by {'LET' if of == 'let' else of}: {name}"
    if rbe is not None:
        return RBEModel(_file_safe(name), description, functions, lambda _, mean: (mean, mean), False)
    return RBEModel(_file_safe(name), description, functions, lambda _, high, low=1.0: (high, low))


def _checked(function: Function, name: str) -> Function:
    def values(argument: np.ndarray) -> np.ndarray:
        found = np.broadcast_to(np.asarray(function(argument), float), np.shape(argument))
        if (wrong := ~np.isfinite(found) | (found < 0)).any():
            raise InputError(
                f"The RBE model {name} gives {found[wrong][0]:g} at {np.asarray(argument)[wrong][0]:g}; "
                "it must be finite and not negative for every proton, down to rest."
            )
        if found.size > 1 and found.min() > _HIGHEST_RBE:
            raise InputError(f"The RBE model {name} gives at least {found.min():g} for every proton; {_NO_PERCENT}.")
        return found.copy()

    return values


def _file_safe(name: str) -> str:
    return re.sub(r"[^a-z0-9.-]+", "_", name.lower()).strip("_.")[:32] or "custom"


def _published() -> dict[str, RBEModel]:
    let_d = (let_in_water_kev_um,)
    models = (
        RBEModel("mcnamara", "McNamara et al. 2015, from LETd", let_d, _mcnamara, highest_let_kev_um=20),
        RBEModel("wedenberg", "Wedenberg et al. 2013, from LETd", let_d, _wedenberg, highest_let_kev_um=30),
        RBEModel("carabe", "Carabe et al. 2012, from LETd", let_d, _carabe),
        RBEModel("unkelbach", "Unkelbach et al. 2016, from LETd", let_d, _unkelbach, uses_alpha_beta=False),
        RBEModel("rorvik", "Rørvik et al. 2017, from the LET spectrum", (_of_let(rorvik_weight_gy),), _raised_alpha),
        mkm_rbe(),
    )
    return {"constant": _constant(1.1), **{model.name: model for model in models}}


def rbe_model(model: RBEModel | str | float | os.PathLike[str]) -> RBEModel:
    """A published model by its name, a constant by its value, or the model of a CSV table by its path."""
    if isinstance(model, RBEModel):
        return model
    if not isinstance(model, str | os.PathLike):
        return _constant(arguments.number("An RBE", model))
    published = _published()
    if isinstance(model, str):
        if (key := model.strip().lower().replace("ø", "o")) in published:
            return published[key]
        if (value := parse_number(model)) is not None:
            return _constant(value)
    if not Path(model).is_file():
        raise InputError(f"{model} is no RBE model; give a number, a table's file or one of {', '.join(published)}.")
    return _table_model(Path(model))


def _table_model(path: Path) -> RBEModel:
    text = read_text(path)
    meanings = {"energy_mev": "energy", "let_kev_um": "let", "let_kev_μm": "let"}
    table = next(filter(None, (find_table(text, str(path), [column]) for column in meanings)), None)
    if table is None:
        raise InputError(f"{path} has no header row that names energy_mev or let_kev_um.")
    argument = next(column for column in table.columns if column in meanings)
    columns = sorted((numeric_columns(table) | {name for name in table.columns if name.startswith("rbe")}) - {argument})
    if columns not in (["rbe"], ["rbe_max"], ["rbe_max", "rbe_min"]):
        raise InputError(
            f"{path} must have, beside {argument}, either a column rbe or rbe_max and perhaps rbe_min; "
            f"it has {', '.join(columns) or 'none'}."
        )
    refuse_total_row(
        np.column_stack([table.numbers(column) for column in (argument, *columns)]), table.rows, table.name
    )
    functions = {column: _interpolation(table, argument, column) for column in columns}
    return custom_rbe(path.stem, of=meanings[argument], **functions)


def _interpolation(table: Table, argument: str, column: str) -> Function:
    """Linear between rows, and held beyond the ends."""
    points, values = table.numbers(argument), table.numbers(column)
    steps = np.diff(points)
    if len(points) < 2 or not (np.all(steps > 0) or np.all(steps < 0)):
        raise InputError(f"{table.name} needs two or more rows, in which {argument} rises or falls throughout.")
    if min(points.min(), values.min()) < 0:
        raise InputError(f"{table.name} holds a negative number.")
    order = np.argsort(points)
    return lambda wanted: np.interp(wanted, points[order], values[order])
