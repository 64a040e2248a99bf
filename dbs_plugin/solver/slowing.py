"""The paper's iteration for the spectrum, Φ_{i+1}(E) = ∫ Φ_i(E′) Φ(E|E′) dE′, in one material.

The spectrum lives on a lattice of residual range that moves with the mean proton. Slowing down is then no motion at
all, only straggling moves protons between cells, and nothing is smeared by rebinning.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dbs_plugin.physics.constants import MAX_TABLE_MEV, MIN_TABLE_MEV
from dbs_plugin.physics.kinematics import beta2, max_electron_energy_mev
from dbs_plugin.physics.stopping import csda_range_mm, energy_at_range_mev, stopping_power_mev_mm
from dbs_plugin.physics.straggling import straggling_mev2_mm
from dbs_plugin.physics.tables import Floats, bracket, bracket_one, midpoints, running_integral, running_sum
from dbs_plugin.solver.interpolation import rebin
from dbs_plugin.solver.step_kernels import step_kernels
from dbs_plugin.solver.track import step_paths_mm
from heterogeneity.arrays import empty
from heterogeneity.compiled import compiled
from heterogeneity.materials import Material

_CELLS_PER_SIGMA = 16  # of the final spread in range
_SIGMAS_BELOW, _SIGMAS_ABOVE = 8.0, 6.0  # of the straggling to come; Vavilov's tail is on the slow side


class Spectrum(NamedTuple):
    """The number of protons below each of some ascending energies."""

    energy_mev: Floats
    cumulative: Floats


class RangeTables(NamedTuple):
    """A material's tables, against energy and residual range. Integrals run from rest."""

    energy_mev: Floats
    range_mm: Floats
    stopping_mev_mm: Floats
    range_variance_mm2: Floats


@lru_cache(maxsize=256)
def range_tables(material: Material) -> RangeTables:
    energy = np.append(0.0, np.geomspace(MIN_TABLE_MEV, MAX_TABLE_MEV, 640))
    range_mm, stopping = csda_range_mm(material, energy), stopping_power_mev_mm(material, energy)
    return RangeTables(
        energy, range_mm, stopping, running_integral(straggling_mev2_mm(material, energy) / stopping**2, range_mm)
    )


@dataclass(frozen=True)
class Slowing:
    """Spectra in one material until every proton has stopped, as if the material had no end."""

    material: Material
    incident: Spectrum
    range_mm: float  # the mean residual range at path 0
    cell_mm: float
    first_cell: int  # cell j has the residual range `range_mm − path + (first_cell + j) · cell_mm`
    paths_mm: Floats
    protons: Floats  # (path, cell); those with no range left have stopped
    sigma_mm: float  # the final spread in range

    @cached_property
    def edges_mm(self) -> Floats:
        """Residual ranges of the cells' edges at path 0."""
        return self.range_mm + (self.first_cell - 0.5 + np.arange(self.protons.shape[1] + 1)) * self.cell_mm

    def protons_at(self, path_mm: float) -> Floats:
        """The paper's interpolation: on this lattice its two energy shifts are already made."""
        step, weight = bracket_one(self.paths_mm, path_mm)
        return self.protons[step] * (1 - weight) + self.protons[step + 1] * weight

    def spectrum_at(self, path_mm: float) -> Spectrum:
        """Of the protons that are still moving."""
        edges, cumulative = self.edges_mm - path_mm, running_sum(self.protons_at(path_mm))
        stopped = np.interp(0.0, edges, cumulative)
        first = max(np.count_nonzero(edges <= 0) - 1, 0)
        return Spectrum(
            energy_at_range_mev(self.material, edges[first:]), np.maximum(cumulative[first:] - stopped, 0.0)
        )

    def stations(self, smooth: bool) -> NDArray[np.int64]:
        """Paths, in whole cells, at which to take moments: close together at the start and around the peak.

        Unless the functions of energy are `smooth`, stations are also closer than the spectrum is wide.
        """
        sigma, end = self.sigma_mm / self.cell_mm, math.ceil(self.paths_mm[-1] / self.cell_mm)
        peak, cells = self.range_mm / self.cell_mm, np.arange(end + 1)
        widest = np.minimum(cells / 3, peak / 30) if smooth else sigma * np.minimum(0.6, np.sqrt(cells / peak))
        spacing = np.minimum(widest, sigma / 8 + np.abs(peak - cells) / 10) * _CELLS_PER_SIGMA / sigma  # refined too
        passed = np.cumsum(1 / np.maximum(spacing, 1.0)).astype(int)
        return np.concatenate(([0], 1 + np.flatnonzero(passed[1:-1] > passed[:-2]), [end]))

    def cell_means(self, last_station: int, ranges_mm: Floats, values: Floats, to_come: bool = False) -> Floats:
        """The mean of each f in every cell that the lattice passes, as (channel, cell).

        `values[c]` is f at the ascending residual `ranges_mm`. With `to_come`, f is first integrated over the range.
        """
        cells = self.protons.shape[1]
        edges = self.range_mm + (self.first_cell - 0.5 + np.arange(-last_station, cells + 1)) * self.cell_mm
        means = np.empty((len(values), len(edges) - 1))
        _cell_means(ranges_mm, np.ascontiguousarray(values.T), edges, to_come, means)
        return means

    def moments(self, stations: NDArray[np.int64], cell_means: Floats) -> Floats:
        """Σ protons × f(E), as (station, channel)."""
        result, steps = np.empty((len(stations), len(cell_means))), bracket(self.paths_mm, stations * self.cell_mm)
        _weigh(self.protons, *steps, stations[-1] - stations, cell_means, result)
        return result


def slow_down(
    material: Material,
    incident: list[Spectrum],
    removal_per_mm: Floats,
    exit_mm: float,
    vavilov_steps: int | None,
    refinement: float,
) -> list[Slowing]:
    """Iterate from each `incident` spectrum, on the lattice of the first. A step ends at the path `exit_mm`.

    Each population loses protons at its row of `removal_per_mm`, which is on the energies of `range_tables`.
    """
    medium = range_tables(material)
    range_mm, sigma, cell, first, last = _lattice(material, incident[0], refinement)
    edges = range_mm + (np.arange(first, last + 2) - 0.5) * cell
    mean_mev = float(energy_at_range_mev(material, range_mm))
    paths = step_paths_mm(material, mean_mev, sigma / 2 / refinement, edges[-1], refinement)
    if exit_mm < edges[-1]:
        paths = np.union1d(paths, [exit_mm])
    integrals = np.vstack((medium.range_variance_mm2 / cell**2, running_integral(removal_per_mm, medium.range_mm)))
    by_step = np.empty((len(integrals), len(paths) - 1, len(edges) - 1))
    _over_steps(medium.range_mm, integrals, midpoints(edges), paths, by_step)
    variances, optical_depths = by_step[0], by_step[1:]
    extremes = np.stack((variances.min(1), variances.max(1)), 1)
    blend = (variances - extremes[:, :1]) / (extremes[:, 1:] - extremes[:, :1] + 1e-300)
    energy = np.maximum(energy_at_range_mev(material, range_mm - midpoints(paths)), MIN_TABLE_MEV)
    largest_loss = max_electron_energy_mev(energy) / (stopping_power_mev_mm(material, energy) * cell)
    kernels = step_kernels(extremes, largest_loss, beta2(energy), vavilov_steps)

    populations = []
    for spectrum, optical_depth in zip(incident, optical_depths, strict=True):
        protons = np.zeros((len(paths), len(edges) - 1))
        protons[0] = rebin(csda_range_mm(material, spectrum.energy_mev), spectrum.cumulative, edges)
        _iterate(protons, kernels, blend, np.exp(-optical_depth))
        populations.append(Slowing(material, spectrum, range_mm, cell, first, paths, protons, sigma))
    return populations


def _lattice(material: Material, incident: Spectrum, refinement: float) -> tuple[float, float, float, int, int]:
    """Mean range, final spread, cell size, and the first and last cell."""
    medium = range_tables(material)
    ranges, shares = csda_range_mm(material, incident.energy_mev), incident.cumulative / incident.cumulative[-1]
    centres, weights = midpoints(ranges), np.diff(shares)
    mean = float((centres * weights).sum())
    straggling = math.sqrt(np.interp(mean, medium.range_mm, medium.range_variance_mm2))
    # A low-energy tail adds much variance, but leaves the peak as sharp. These quantiles of a Gaussian lie σ apart.
    distal = float(np.diff(np.interp([0.6, 0.9], shares, ranges))[0])
    sigma = math.sqrt(min(((centres - mean) ** 2 * weights).sum(), (1.5 * distal) ** 2) + straggling**2)
    # With a whole number of cells, zero range lies at a cell's centre. S² is then averaged rightly at the track's end.
    cell = mean / math.ceil(mean / sigma * _CELLS_PER_SIGMA * refinement)
    shortest, longest = ranges[np.searchsorted(shares, 1e-8) - 1], ranges[np.searchsorted(shares, 1 - 1e-8)]
    first = math.floor(min(shortest - mean - 3 * straggling, -_SIGMAS_BELOW * straggling) / cell) - 1
    last = math.ceil(max(longest - mean + 2 * straggling, _SIGMAS_ABOVE * straggling) / cell) + 1
    return mean, sigma, cell, first, last


@compiled(nogil=True, error_model="numpy")
def _over_steps(ranges: Floats, integrals: Floats, centres: Floats, paths: Floats, falls: Floats) -> None:
    """Fill `falls` (integral, step, cell) with what each of `integrals`, linear between `ranges`, loses in a step."""
    before, last = empty((len(integrals), len(centres)), np.float64), len(ranges) - 1
    below, weight = empty(len(centres), np.uintp), empty(len(centres), np.float64)
    for step in range(len(paths)):
        i = 0
        for j in range(len(centres)):
            residual = min(max(centres[j] - paths[step], 0.0), ranges[last])
            while residual > ranges[i + 1]:
                i += 1
            below[j], weight[j] = i, (residual - ranges[i]) / (ranges[i + 1] - ranges[i])
        for c in range(len(integrals)):
            lower, upper, previous, fall = integrals[c], integrals[c, 1:], before[c], falls[c, max(step - 1, 0)]
            for j in range(len(centres)):
                value = lower[below[j]] + weight[j] * (upper[below[j]] - lower[below[j]])
                fall[j] = previous[j] - value if step else 0.0
                previous[j] = value


@compiled(nogil=True, fastmath=True)
def _iterate(protons: Floats, kernels: Floats, blend: Floats, survival: Floats) -> None:
    """Each cell's kernel is the blend of the step's two that has its own variance. The end cells keep what leaves."""
    cells, length = protons.shape[1], kernels.shape[2]
    middle = length // 2
    slow, fast, spread = empty(cells, np.float64), empty(cells, np.float64), empty(cells + length, np.float64)
    for step in range(len(kernels)):
        for j in range(cells):
            kept = protons[step, j] * survival[step, j]
            fast[j] = kept * blend[step, j]
            slow[j] = kept * (1 - blend[step, j])
        for j in range(cells + length):
            spread[j] = 0.0
        for k in range(length):
            of_slow, of_fast, target = kernels[step, 0, k], kernels[step, 1, k], spread[k:]
            if of_slow + of_fast > 0:
                for j in range(cells):
                    target[j] += of_slow * slow[j] + of_fast * fast[j]
        inside, after = spread[middle:], protons[step + 1]
        for j in range(cells):
            after[j] = inside[j]
        for k in range(middle):
            after[0] += spread[k]
            after[cells - 1] += inside[cells + k]


@compiled(nogil=True, fastmath={"contract"}, error_model="numpy")
def _cell_means(ranges: Floats, values: Floats, edges: Floats, integrate: bool, means: Floats) -> None:
    """Exact means over each cell of functions, or of their integrals from 0.

    The functions are linear between `ranges`, held beyond them, and 0 for a negative range.
    """
    above, last, low = 0, len(ranges) - 1, 0.0
    integrals, mean = empty(values.shape[1], np.float64), empty(values.shape[1], np.float64)
    for c in range(len(integrals)):
        integrals[c] = mean[c] = 0.0
    for cell in range(len(edges) - 1):
        top, width = edges[cell + 1], edges[cell + 1] - edges[cell]
        while low < top:
            while above <= last and ranges[above] <= low:
                above += 1
            high = top if above > last else min(top, ranges[above])
            i, j = max(above - 1, 0), min(above, last)
            per_mm = 1 / (ranges[j] - ranges[i]) if j > i else 0.0
            start, stop, length = (low - ranges[i]) * per_mm, (high - ranges[i]) * per_mm, high - low
            share, lower, upper = length / width, values[i], values[j]
            for c in range(len(mean)):
                first, second = lower[c] + start * (upper[c] - lower[c]), lower[c] + stop * (upper[c] - lower[c])
                if integrate:
                    mean[c] += share * (integrals[c] + length * (first / 3 + second / 6))
                    integrals[c] += length * (first + second) / 2
                else:
                    mean[c] += share * (first + second) / 2
            low = high
        for c in range(len(mean)):
            means[c, cell], mean[c] = mean[c], 0.0


@compiled(nogil=True, fastmath=True)
def _weigh(
    protons: Floats, step: NDArray[np.intp], weight: Floats, first: NDArray[np.int64], means: Floats, result: Floats
) -> None:
    """`means` is (channel, cell), so that each sum runs along contiguous memory."""
    counts = empty(protons.shape[1], np.float64)
    for k in range(len(result)):
        before, after = protons[step[k]], protons[step[k] + 1]
        for j in range(len(counts)):
            counts[j] = before[j] * (1 - weight[k]) + after[j] * weight[k]
        for c in range(len(means)):
            total, row = 0.0, means[c, first[k] :]
            for j in range(len(counts)):
                total += counts[j] * row[j]
            result[k, c] = total
