"""Moments of the fluence spectrum on the dose grid, and the dose and LET that follow from them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dbs_plugin.engine.media import PhantomMedia
from dbs_plugin.engine.scoring.channels import (
    DOSE,
    DOSE_TREND,
    FLUENCE,
    LET,
    LET2,
    LET2_TREND,
    LET2_TREND2,
    LET_TREND,
    Channels,
)
from dbs_plugin.engine.scoring.tallies import FieldValues
from dbs_plugin.engine.settings import Settings
from dbs_plugin.engine.workers import Workers
from dbs_plugin.physics.constants import GY_PER_MEV_MM3
from heterogeneity.grid import Grid
from heterogeneity.marching.fan import PROPERTIES, FanGrid, aligned_zeros
from heterogeneity.marching.resample import mass_mean_adder
from heterogeneity.marching.runs import Runs, no_spans, voxel_means, widen_spans
from heterogeneity.marching.simd import LEAST_DIVISOR, WIDTH, inlined, leaf_kernel

FAINT_SHARE = 0.001  # of the highest dose; below it a voxel is read at its centre, which is quicker
_LEAST_RATIO_SHARE = 1 / 32  # for channels that are divided by one another, and so must stay well clear of zero

DOSE_MAP, LET_D_MAP, LET_T_MAP, PROTON_DOSE_MAP, FIRST_MEAN_MAP = range(5)


class VoxelMoments:
    """Sums over fields of each channel's mean over a voxel's mass."""

    def __init__(self, media: PhantomMedia, grid: Grid, channels: Channels) -> None:
        self.media, self.grid, self.channels = media, grid, channels
        self._least_shares = least_shares(channels)
        self.sums = new_sums(len(self.channels.values), grid.voxel_count)
        self._spans = no_spans(grid)

    def add(self, field: FieldValues, workers: Workers) -> None:
        runs = Runs.of_spans(widen_spans(no_spans(self.grid), self.grid, field.wide.fan), self.grid)
        faint = FAINT_SHARE * float(field.narrow.values[0, :, ::2, ::2, DOSE].max())
        add = voxel_adder(field, self.media, self.grid, self._least_shares, faint)
        workers.over(len(runs.lengths), lambda part: add(runs.part(part), self.sums))
        widen_spans(self._spans, self.grid, field.wide.fan)

    def new_voxel_count(self, fan: FanGrid) -> int:
        """How many voxels a fan reaches that no earlier one has."""
        spans = self._spans, widen_spans(self._spans.copy(), self.grid, fan)
        before, after = (int(Runs.of_spans(one, self.grid).lengths.sum()) for one in spans)
        return after - before

    def maps(self, settings: Settings, mean_count: int, workers: Workers) -> tuple[list[np.ndarray], float]:
        """The maps, in the order of the *_MAP indices, and the energy on the grid in MeV."""
        maps = np.zeros((FIRST_MEAN_MAP + mean_count, self.grid.voxel_count), np.float32)
        runs = Runs.of_spans(self._spans, self.grid)

        def fill(part: range) -> float:
            own = runs.part(part)
            packed, means = own.packed(), np.empty((own.lengths.sum(), PROPERTIES), np.float32)
            voxel_means(self.media.phantom, self.media.for_dose, self.grid, packed, means)
            return fill_maps(self.sums, own, means, packed.first_slots, settings, self.channels, maps)

        energy_mev = sum(workers.over(len(runs.lengths), fill)) * self.grid.voxel_volume_mm3
        return list(maps.reshape(len(maps), *self.grid.shape)), energy_mev


def voxel_adder(
    field: FieldValues, media: PhantomMedia, grid: Grid, shares: np.ndarray, faint: float
) -> Callable[[Runs, np.ndarray], None]:
    """`mass_mean_adder` for a field, with its `least_shares`."""
    return mass_mean_adder(
        field.narrow, field.wide, media.phantom, media.for_dose, grid, shares, faint, field.positive_weights
    )


def add_exactly(
    field: FieldValues, media: PhantomMedia, grid: Grid, runs: Runs, sums: np.ndarray, workers: Workers
) -> None:
    """Add the bins of a spectrum in some voxels. None is held at zero, or they would add to more than the dose."""
    add = voxel_adder(field, media, grid, np.zeros(0, np.float32), 0.0)
    workers.over(len(runs.lengths), lambda part: add(runs.part(part), sums))


def bytes_per_voxel(channels: Channels, mean_count: int) -> int:
    """For the sums of a voxel that gets dose, its maps, and the copies of them that writing makes."""
    return 4 * (-(-len(channels.values) // WIDTH) * WIDTH + 2 * (FIRST_MEAN_MAP + mean_count))


def least_shares(channels: Channels) -> np.ndarray:
    """How far below the nearest cell's value each channel may be interpolated; see `mass_mean_adder`."""
    shares = np.full(-(-len(channels.values) // WIDTH) * WIDTH, _LEAST_RATIO_SHARE, np.float32)
    shares[DOSE], shares[np.flatnonzero(channels.values.min(axis=1) < 0)] = 0, -np.inf
    return shares


def new_sums(channel_count: int, slots: int) -> np.ndarray:
    return aligned_zeros(-(-channel_count // WIDTH), slots, WIDTH)  # pages that stay untouched take no memory


def fill_maps(
    sums: np.ndarray,
    runs: Runs,
    means: np.ndarray,
    mean_slots: np.ndarray,
    settings: Settings,
    channels: Channels,
    maps: np.ndarray,
) -> float:
    """Fill maps[map, slot], and return the energy density summed over the voxels, in MeV/mm³.

    `means` has the voxels' means of `PhantomMedia.for_dose`, each run's from its entry in `mean_slots` on.
    """
    in_medium = settings.dose_to == "medium", settings.let_in == "medium"
    return _fill_maps(sums, runs, means, mean_slots, *in_medium, channels.per_dose_bounds, maps)


@inlined
def _dose_mean(sums: np.ndarray, slot: np.uint64, channel: int, bounds: np.ndarray) -> float:
    """A channel over LET's, held within the values that it averages: in the faintest voxels both are rounding."""
    mean = sums[channel // WIDTH, slot, channel % WIDTH] / sums[0, slot, LET]
    return min(max(mean, bounds[channel, 0]), bounds[channel, 1])


@leaf_kernel
def _fill_maps(
    sums: np.ndarray,
    runs: Runs,
    means: np.ndarray,
    mean_slots: np.ndarray,
    dose_to_medium: bool,
    let_in_medium: bool,
    bounds: np.ndarray,
    maps: np.ndarray,
) -> float:
    energy_mev_mm3 = 0.0
    for run in range(len(runs.lengths)):
        for step in range(runs.lengths[run]):
            slot, own = np.uint64(runs.first_slots[run] + step), np.uint64(mean_slots[run] + step)
            in_water = sums[0, slot, DOSE]
            if in_water <= 0:
                continue
            density, stopping, slope, stopping2 = means[own, 0], means[own, 1], means[own, 2], means[own, 3]
            trend = min(max(sums[0, slot, DOSE_TREND] / in_water, bounds[DOSE_TREND, 0]), bounds[DOSE_TREND, 1])
            in_medium = max((stopping + slope * trend) * in_water, 0.0)
            energy_mev_mm3 += in_medium
            maps[DOSE_MAP, slot] = GY_PER_MEV_MM3 * (in_medium / density if dose_to_medium else in_water)
            if sums[0, slot, LET] < LEAST_DIVISOR:
                continue
            maps[PROTON_DOSE_MAP, slot] = GY_PER_MEV_MM3 * sums[0, slot, LET]
            for mean in range(FIRST_MEAN_MAP, len(maps)):
                maps[mean, slot] = _dose_mean(sums, slot, len(bounds) - len(maps) + mean, bounds)
            let_d = _dose_mean(sums, slot, LET2, bounds)
            let_t = min(1 / _dose_mean(sums, slot, FLUENCE, bounds), let_d)
            if let_in_medium:
                tilt = slope / stopping
                first = 1 + tilt * _dose_mean(sums, slot, LET_TREND, bounds)
                trends = 2 * _dose_mean(sums, slot, LET2_TREND, bounds) + tilt * _dose_mean(
                    sums, slot, LET2_TREND2, bounds
                )
                let_d, let_t = stopping2 * max(let_d + tilt * trends, 0) / (stopping * first), stopping * first * let_t
            maps[LET_D_MAP, slot], maps[LET_T_MAP, slot] = let_d, let_t
    return energy_mev_mm3
