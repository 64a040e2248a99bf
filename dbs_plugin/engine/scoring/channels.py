"""What is tallied. Every channel is a moment ∫ Φ(E)·f(E) dE of the fluence spectrum."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dbs_plugin.engine.media import stopping_trend
from dbs_plugin.engine.settings import Settings
from dbs_plugin.physics.stopping import stopping_power_mev_mm
from heterogeneity.materials import WATER

EnergyFunction = Callable[[np.ndarray], np.ndarray]

# With S water's stopping power and g the trend of stopping power ratios, f is:
DOSE, DOSE_TREND, FLUENCE, LET, LET2 = range(5)  # S and S·g of all charged particles; 1, S and S² of protons
LET_TREND, LET2_TREND, LET2_TREND2 = range(5, 8)  # S·g, S²·g and S²·g², for LET in the medium

LOWEST_MEV = 1e-3
GROUP_WIDTH_MEV = 10.0  # the fluence that makes secondaries is tallied in hat functions about 2, 3, 4... widths
_POINTS_PER_DECADE = 110
_EDGE_WIDTH = 1e-6  # relative; a bin's edge is a ramp this narrow


@dataclass(frozen=True, eq=False)
class Channels:
    energy_mev: np.ndarray  # ascending; the functions are linear in between
    values: np.ndarray  # [channel, energy]
    has_dose: bool  # the first two are DOSE and DOSE_TREND, which count every charged particle
    primaries_only: bool  # in the other channels

    @cached_property
    def per_dose_bounds(self) -> np.ndarray:
        """[channel, (least, most)] of f over LET's."""
        per_dose = self.values / self.values[LET]
        return np.column_stack([per_dose.min(axis=1), per_dose.max(axis=1)])

    @property
    def of_secondaries(self) -> np.ndarray:
        """By channel, 1 if protons count after a nuclear collision, else 0."""
        return self.of_deuterons if self.primaries_only else np.ones(len(self.values))

    @property
    def of_deuterons(self) -> np.ndarray:
        return (np.arange(len(self.values)) <= DOSE_TREND) * float(self.has_dose)


def energy_grid_mev(highest_mev: float) -> np.ndarray:
    """The same points, whatever the highest energy."""
    return LOWEST_MEV * 10 ** (
        np.arange(np.log10(highest_mev / LOWEST_MEV) * _POINTS_PER_DECADE + 1) / _POINTS_PER_DECADE
    )


def _tabulated(function: EnergyFunction, energy_mev: np.ndarray, name: str) -> np.ndarray:
    values = np.broadcast_to(np.asarray(function(energy_mev.copy()), float), energy_mev.shape)
    if not np.isfinite(values).all():
        raise ValueError(f"{name} is not finite at {energy_mev[~np.isfinite(values)][0]:.4g} MeV")
    return values


def dose_channels(highest_mev: float, settings: Settings, weightings: Mapping[str, EnergyFunction]) -> Channels:
    """Dose and LET, and last S·f for each weighting f."""
    energy_mev = energy_grid_mev(highest_mev)
    s, g = stopping_power_mev_mm(WATER, energy_mev), stopping_trend(energy_mev)
    values = [s, s * g, np.ones_like(s), s, s * s]
    if settings.let_in == "medium":
        values += [s * g, s * s * g, s * s * g * g]
    values += [s * _tabulated(f, energy_mev, f"the weighting {name!r}") for name, f in weightings.items()]
    return Channels(energy_mev, np.array(values), True, settings.let_of == "primary")


def bin_channels(highest_mev: float, settings: Settings, edges_mev: np.ndarray) -> Channels:
    """The fluence between each pair of edges."""
    energy_mev = energy_grid_mev(highest_mev)
    inner_mev = edges_mev[(edges_mev > energy_mev[0]) & (edges_mev < energy_mev[-1])]
    energy_mev = np.unique(np.concatenate([energy_mev, inner_mev * (1 - _EDGE_WIDTH), inner_mev]))
    values = (energy_mev >= edges_mev[:-1, None]) & (energy_mev < edges_mev[1:, None])
    return Channels(energy_mev, values.astype(float), False, settings.let_of == "primary")


def group_count(highest_mev: float) -> int:
    return max(1, math.ceil(highest_mev / GROUP_WIDTH_MEV) - 1)


def highest_channel_mev(groups: int) -> float:
    """Where the last of so many groups ends."""
    return GROUP_WIDTH_MEV * (groups + 2)


def group_shares(energy_mev: np.ndarray, groups: int) -> np.ndarray:
    """[group, energy]"""
    return np.maximum(1 - np.abs(energy_mev / GROUP_WIDTH_MEV - np.arange(2, groups + 2)[:, None]), 0)
