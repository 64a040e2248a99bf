"""The solver's result for one energy in water, as the tables that rays read by water-equivalent depth."""

import math
from typing import NamedTuple

import numpy as np

from dbs_plugin.engine.media import stopping_trend
from dbs_plugin.engine.scoring.channels import LOWEST_MEV, Channels, energy_grid_mev, group_count, group_shares
from dbs_plugin.physics.moliere import moliere_b, scatterers
from dbs_plugin.physics.nuclear import cross_sections_per_mm
from dbs_plugin.physics.stopping import csda_range_mm, energy_at_range_mev, stopping_power_mev_mm
from dbs_plugin.physics.straggling import straggling_mev2_mm
from dbs_plugin.physics.tables import running_sum
from dbs_plugin.solver.coulomb import mean_energy_mev, solve_coulomb
from dicom_io.fields import NO_TAIL, EnergyTail
from heterogeneity.marching.depth_table import DepthTable, cumulative_rows
from heterogeneity.materials import WATER

_INTERVALS = 600
_DOSE_ROWS_PER_INTERVAL = 4  # more would crowd the cache
_LAST_PROTONS_SHARE = 2e-4
_LEAST_BIN_SHARE = 1e-4  # of the most that a bin holds at any depth
_SPREAD_SIGMAS = 4.5
# Beyond the mean range, rates are held at this share of it: those still moving there are the less straggled.
_LEAST_RESIDUAL_RANGE = 0.01


class Tables(NamedTuple):
    """For the two kinds of ray."""

    core: DepthTable  # protons that have had no nuclear collision
    elastic: DepthTable  # protons that have not been absorbed; a ray reads it once it has scattered


def highest_energy_mev(energy_mev: float, energy_sigma_mev: float) -> float:
    return energy_mev + _SPREAD_SIGMAS * energy_sigma_mev


def _energy_rows(of_depth_mev: np.ndarray) -> np.ndarray:
    """The energy that a proton carries at each step of depth, as `carried_energy_mev` reads it. It ends at 0."""
    rows = np.zeros((len(of_depth_mev), 4), np.float32)
    rows[:-1, 0], rows[:-1, 1] = of_depth_mev[:-1], np.diff(of_depth_mev)
    return rows


class Solution:
    """Arrays run over `depth_mm`, or over the intervals between."""

    def __init__(self, energy_mev: float, energy_sigma_mev: float, tail: EnergyTail = NO_TAIL) -> None:
        self.energy_mev = energy_mev
        self._coulomb = solve_coulomb(energy_mev, energy_sigma_mev, tail=tail)
        self.incident_mev = mean_energy_mev(self._coulomb.problem)
        self.end_mm = self._depth_of_last_protons_mm()
        self.range_mm = float(csda_range_mm(WATER, np.array([energy_mev]))[0])
        self.depth_mm = np.linspace(0, self.end_mm, _INTERVALS + 1)
        self.step_mm = self.end_mm / _INTERVALS
        self.row_mm = self.step_mm / _DOSE_ROWS_PER_INTERVAL
        self.mean_energy_mev = energy_at_range_mev(WATER, self.residual_mm(self.depth_mm))

        highest_mev = highest_energy_mev(energy_mev, energy_sigma_mev)
        grid_mev = energy_grid_mev(highest_mev + 1)
        nuclear = cross_sections_per_mm(WATER, grid_mev)
        moments = [np.ones_like(grid_mev), stopping_power_mev_mm(WATER, grid_mev)]
        moments += [nuclear.hydrogen + nuclear.inelastic, nuclear.elastic]
        rises = self._rises(grid_mev, np.vstack([moments, group_shares(grid_mev, group_count(highest_mev))]))
        path_mm, lost_mev = rises[:, 0], rises[:, 1]
        collisions = rises[:, 2:4] / np.maximum(path_mm / self.step_mm, 1e-6)[:, None]
        optical_depth = np.vstack([[0, 0], np.cumsum(collisions, axis=0)])
        unabsorbed, self.unscattered = np.exp(-optical_depth).T
        self._unabsorbed_between, self._unscattered_between = np.exp(collisions / 2 - optical_depth[1:]).T[:, :, None]
        carried_mev = unabsorbed * np.append(np.cumsum(lost_mev[::-1])[::-1], 0)
        self.unabsorbed_energy, self.unscattered_energy = (
            _energy_rows(carried_mev * own) for own in (1, self.unscattered)
        )

        self.scatterers_per_mm = scatterers(WATER, self.mean_energy_mev, 1.0)
        self.rates = self._rates(np.append(collisions[:, 0], 0) / self.step_mm)
        self._covariances_mm = self._range_covariances_mm(energy_sigma_mev)
        self.group_fluence = self._tables(rises[:, 4:], rises[:, 4:], 1)
        self.group_track_mm = running_sum((rises[:, 4:] * self._unabsorbed_between).T).T

    def tables(self, channels: Channels, local: np.ndarray) -> Tables:
        """`local` is what collisions leave on the spot, which goes with the rays."""
        values = np.vstack([channels.values + local, channels.values * channels.of_secondaries[:, None] + local])
        if not channels.primaries_only:
            values = values[: len(local)]
        rises = self._rises(channels.energy_mev, values)
        if not channels.has_dose:  # most bins are all but empty at any one depth, and rays skip those that are
            rises[np.abs(rises) < _LEAST_BIN_SHARE * np.abs(rises).max(axis=0)] = 0
        return self._tables(rises[:, : len(local)], rises[:, -len(local) :], _DOSE_ROWS_PER_INTERVAL)

    def _depth_of_last_protons_mm(self) -> float:
        """The solver's far tail is faint, and in lung it is a long way to march."""
        depth_mm = np.linspace(0, self._coulomb.end_mm, _INTERVALS // 3)
        track_mm = self._coulomb.cumulative_moments(depth_mm, np.array([LOWEST_MEV, 400.0]), np.ones((1, 2)))[:, 0]
        return float(depth_mm[np.count_nonzero(np.diff(track_mm) > _LAST_PROTONS_SHARE * depth_mm[1])])

    def _rises(self, energy_mev: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.diff(self._coulomb.cumulative_moments(self.depth_mm, energy_mev, values), axis=0)

    def _tables(self, core_rises: np.ndarray, elastic_rises: np.ndarray, rows: int) -> Tables:
        core = cumulative_rows(core_rises * (self._unabsorbed_between * self._unscattered_between), rows)
        elastic = cumulative_rows(elastic_rises * self._unabsorbed_between, rows)
        return Tables(*(DepthTable(self.step_mm, self.range_mm, self.rates, *rows) for rows in (core, elastic)))

    def _rates(self, absorption_per_mm: np.ndarray) -> np.ndarray:
        energy_mev = self.mean_energy_mev
        variance_mm = straggling_mev2_mm(WATER, energy_mev) / stopping_power_mev_mm(WATER, energy_mev) ** 2
        columns = stopping_trend(energy_mev), self._scattering_per_mm(), absorption_per_mm, variance_mm
        return np.stack(columns, axis=1).astype(np.float32)

    def _scattering_per_mm(self) -> np.ndarray:
        """The scattering power T whose Fermi–Eyges moment is the solver's σ² = B(z)·∫(z − z′)² dχc².

        B grows with ln z, and the mean of ln(z′/z) under the weight (z − z′)² is −11/6. That gives T its shape;
        its scale is set by the solver's width near the end of the range.
        """
        chi_c2, screening, _ = self.scatterers_per_mm
        summed = np.cumsum(chi_c2)
        screening = np.cumsum(chi_c2 * screening) / summed
        b = np.maximum(moliere_b(summed * self.step_mm, screening), math.e)
        power = chi_c2 * (b + 11 / 6 * b / (b - 1))
        depth_mm = 0.9 * self.range_mm
        moment = np.trapezoid(power * np.maximum(depth_mm - self.depth_mm, 0) ** 2, dx=self.step_mm)
        return power * float(self._coulomb.track.radial_spread(np.array([depth_mm]))[0][0]) ** 2 / moment

    def _range_covariances_mm(self, energy_sigma_mev: float) -> np.ndarray:
        """[(at a depth, from there on), row]: minus the covariance of a proton's range with ln of its scattering power.

        From a depth on, each part of the path counts by what it adds to the displacement at the end of the range.
        """
        spread_mm = energy_sigma_mev / float(stopping_power_mev_mm(WATER, np.array([self.energy_mev]))[0])
        variance_mm2 = spread_mm**2 + np.cumsum(self.rates[:, 3]) * self.step_mm
        at_depth_mm = variance_mm2 * np.gradient(np.log(self.scatterers_per_mm[0]), self.step_mm)
        weights = self.rates[:, 1] * np.maximum(self.range_mm - self.depth_mm, 0) ** 2
        later = np.cumsum([(weights * at_depth_mm)[::-1], weights[::-1]], axis=1)[:, ::-1]
        return np.array([at_depth_mm, later[0] / np.maximum(later[1], 1e-30)])

    def range_covariances_mm(self, entrance_mm: float) -> tuple[float, float]:
        """For the scattering before a depth, taken at half of it, and for that after it. See `shortfall_mm`."""
        before, after = (min(int(mm / self.step_mm + 0.5), _INTERVALS) for mm in (entrance_mm / 2, entrance_mm))
        return float(self._covariances_mm[0, before]), float(self._covariances_mm[1, after])

    def residual_mm(self, depth_mm: np.ndarray) -> np.ndarray:
        """The mean range that is left to the protons which reach these depths."""
        return np.maximum(self.range_mm - depth_mm, _LEAST_RESIDUAL_RANGE * self.range_mm)

    def rates_at(self, depth_mm: float) -> list[float]:
        return self.rates[min(int(depth_mm / self.step_mm + 0.5), _INTERVALS)].tolist()

    def scattered_mm(self, depth_mm: float, path_mm: float) -> float:
        """Roughly the σ that a further path in water adds: for choosing margins and nodes, not for transport."""
        path_mm = max(path_mm, 0.0)
        return math.sqrt(self.rates_at(depth_mm + path_mm / 3)[1] * path_mm**3 / 3)
