"""How a map is coloured, and where its isodose lines lie. The pictures and the viewer both follow this."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dbs_plugin.analysis.comparison.gamma import GAMMA_LIMIT
from dbs_plugin.analysis.histograms import LET_COUNTS_FROM
from dbs_plugin.analysis.volume import GY, GY_RBE, Volume, near_maximum
from dicom_io import arguments
from dicom_io.errors import InputError
from heterogeneity.grid import Grid

if TYPE_CHECKING:
    from dicom_io.plan import Plan

CLINICAL_RBE = 1.1  # ICRU 78, at which proton doses are prescribed
DOSE_SHOWN_FROM = 0.05  # of the near-maximum dose
WASH_OPACITY = 0.55
WINDOW_HU = (-1000, 800)
_ISODOSE_COLOURS = {
    107: "#ff7bff",
    100: "#ff4d4d",
    95: "#4dff4d",
    80: "#ffe14d",
    50: "#4df0ff",
    30: "#8fa8ff",
    10: "#d0d0d0",
}  # by percent
GAMMA_COLOURS = "gamma"
_SHADES = 256
_LET_KEPT_FROM = 0.005  # of the near-maximum dose; the LET of the faint rest would take most of a page's room


class Prescription(NamedTuple):
    dose_gy_rbe: float
    source: str  # in words


class Isodoses(NamedTuple):
    """What 100% is on a map."""

    full: float
    unit: str
    meaning: str

    @property
    def lines(self) -> list[tuple[str, float, str]]:
        """The name, the level and the colour of each."""
        levels = {percent: self.full * percent / 100 for percent in _ISODOSE_COLOURS}
        return [(f"{one}% = {self._dose(level)}", level, _ISODOSE_COLOURS[one]) for one, level in levels.items()]

    def _dose(self, level: float) -> str:
        return f"{level:.{decimals_for(self.full) - 1}f} {self.unit}".strip()

    def __str__(self) -> str:
        return f"100% is {self._dose(self.full)}: {self.meaning}"


def decimals_for(top: float) -> int:
    """Those that give a scale's top four digits."""
    return max(3 - math.floor(math.log10(top)), 1)


@dataclass(frozen=True, eq=False)
class Overlay:
    """A map, [z, y, x], in colour."""

    values: np.ndarray
    label: str  # quantity and unit
    colormap: str
    top: float
    shown: np.ndarray | None = None  # bool, like `values`; the CT shows through elsewhere
    bottom: float = 0.0
    grid: Grid | None = None  # the study's dose grid by default
    isodoses: Isodoses | None = None

    @property
    def is_stepped(self) -> bool:
        """Gamma is drawn voxel by voxel, since a value between two voxels would blur what passes."""
        return self.colormap == GAMMA_COLOURS

    def colours(self, values: np.ndarray) -> np.ndarray:
        """RGB from 0 to 1. A value on the border of two shades takes the lower, so a gamma of 1 passes."""
        shades = np.ceil((np.nan_to_num(values) - self.bottom) / (self.top - self.bottom) * _SHADES) - 1
        return colour_table(self.colormap)[np.clip(shades, 0, _SHADES - 1).astype(int)]


@cache
def colour_table(colormap: str) -> np.ndarray:
    """(shades, RGB). Gamma's runs through blues up to 1, and jumps to yellow and red above."""
    from matplotlib import colormaps

    if colormap != GAMMA_COLOURS:
        return colormaps[colormap](np.linspace(0, 1, _SHADES))[:, :3]
    passing = round(_SHADES / GAMMA_LIMIT)
    halves = (
        colormaps["Blues"](np.linspace(0.95, 0.35, passing)),
        colormaps["autumn"](np.linspace(0.8, 0, _SHADES - passing)),
    )
    return np.vstack(halves)[:, :3]


def prescription_of(plan: Plan | None, given_gy: float | None) -> Prescription | None:
    """The one that the user gave, or else the plan's."""
    if given_gy is not None:
        if not 0 < arguments.number("The prescription", given_gy) < math.inf:
            raise InputError(f"The prescription must be a positive dose in {GY_RBE}, not {given_gy:g}.")
        return Prescription(float(given_gy), "the prescription")
    if plan is None or not plan.prescription_gy:
        return None
    part = "" if plan.is_whole_course else " for the fractions computed"
    return Prescription(plan.prescription_gy, f"the plan's prescription{part}")


def isodoses_of(dose: Volume, prescription: Prescription | None) -> Isodoses:
    """On a physical dose, the lines lie where a planning system draws them on 1.1 times that dose."""
    if prescription is None:
        meaning = "the near-maximum dose, since no prescription is known; --prescription gives one"
        return Isodoses(near_maximum(dose.values) or 1.0, dose.unit, meaning)
    dose_gy_rbe, source = prescription
    if dose.unit != GY:
        return Isodoses(dose_gy_rbe, dose.unit, source)
    return Isodoses(
        dose_gy_rbe / CLINICAL_RBE, GY, f"{source}, {dose_gy_rbe:.4g} {GY_RBE}, at an RBE of {CLINICAL_RBE}"
    )


def dose_overlay(dose: np.ndarray, label: str = "Dose (Gy)", isodoses: Isodoses | None = None) -> Overlay:
    top = near_maximum(dose)
    return Overlay(dose, label, "turbo", top or 1.0, dose > DOSE_SHOWN_FROM * top, isodoses=isodoses)


def let_overlay(let_kev_um: np.ndarray, dose: np.ndarray, label: str = "LETd (keV/µm)") -> Overlay:
    """LET is shown only where there is dose to speak of; elsewhere a few slow protons set it."""
    from scipy.ndimage import maximum_filter

    shown = dose > LET_COUNTS_FROM * (top_gy := near_maximum(dose))
    is_kept = maximum_filter(dose > _LET_KEPT_FROM * top_gy, 3)  # with a rim to interpolate from
    top = float(np.ceil(np.percentile(let_kev_um[shown], 99.5))) if shown.any() else 1.0
    return Overlay(np.where(is_kept, let_kev_um, np.nan), label, "plasma", top, shown)


def difference_overlay(difference: Volume, shown: np.ndarray, reach: float) -> Overlay:
    """Blue is less, and red more."""
    return Overlay(difference.values, difference.title, "RdBu_r", reach, shown, -reach, difference.grid)
