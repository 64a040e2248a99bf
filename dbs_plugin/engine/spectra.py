"""Fluence spectra in voxels: a channel for each bin, in a few marches."""

import math
from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dbs_plugin.engine.layout.layers import ReadyField
from dbs_plugin.engine.media import PhantomMedia
from dbs_plugin.engine.memory import free_bytes, require_memory
from dbs_plugin.engine.nuclear.emission import emission_tables
from dbs_plugin.engine.scoring.bins import tallied_bins
from dbs_plugin.engine.scoring.channels import bin_channels, highest_channel_mev
from dbs_plugin.engine.scoring.voxel_moments import add_exactly, new_sums
from dbs_plugin.engine.settings import Settings
from dbs_plugin.engine.solution import Solution
from dbs_plugin.engine.transport import Lookups, tally_bytes, transport
from dbs_plugin.engine.workers import Workers
from heterogeneity.grid import Grid
from heterogeneity.marching.runs import Runs
from heterogeneity.marching.simd import WIDTH

_LEAST_BINS_PER_PASS = 48
_MOST_TALLY_BYTES = 3e8  # of a thread, unless that leaves a pass fewer bins; fresh memory is slower than a further pass
_BYTES_PER_BIN = 12  # a float32 as it is tallied, summed and divided


class _Passes(NamedTuple):
    """Each tallies some of the bins. The first has one more block, of modes.

    The slow protons that stay at a collision go with the rays. They would fill many bins at every step, but their
    spectrum changes little with the beam's energy. So the rays tally its strongest modes, from which the bins follow.
    """

    bins: list[slice]
    lookups: list[Lookups]
    of_modes: np.ndarray  # [mode, bin]


class SpectrumTally:
    """The spectra in some voxels. `groups` is the number of energy groups that make secondaries."""

    def __init__(self, edges_mev: np.ndarray, solutions: Collection[Solution], groups: int, settings: Settings) -> None:
        self._bins = tallied_bins(edges_mev, min(solution.range_mm for solution in solutions))
        self._solutions, self._groups, self._settings = solutions, groups, settings
        self._passes: dict[int, _Passes] = {}  # by their number of bins

    def fluence_mm2(
        self, fields: Iterable[ReadyField], media: PhantomMedia, grid: Grid, runs: Runs, workers: Workers
    ) -> np.ndarray:
        """[voxel of the packed runs, bin]"""
        (tallied, asked), voxels = self._bins.division.shape, int(runs.lengths.sum())
        require_memory(_BYTES_PER_BIN * asked * voxels, "The spectra", "choose smaller structures or a coarser --grid")
        fluence = np.zeros((voxels, tallied), np.float32)
        for ready in fields if voxels else ():
            passes = self._passes_for(ready, workers)
            for bins, lookups in zip(passes.bins, passes.lookups, strict=True):
                require_memory(tally_bytes(ready, lookups), "The spectra", "choose a coarser --grid")
                sums = new_sums(lookups.kernels.totals.shape[2] * WIDTH, voxels)
                add_exactly(transport(ready, lookups, workers), media, grid, runs, sums, workers)
                workers.over(voxels, partial(_add_pass, sums, bins, passes.of_modes, fluence))
        return fluence @ self._bins.division

    def _passes_for(self, ready: ReadyField, workers: Workers) -> _Passes:
        count, bin_bytes = len(self._bins.division), 4 * math.prod(ready.layout.narrow.fan.shape)
        most = max(min(_MOST_TALLY_BYTES, free_bytes() / (4 * workers.count)) / bin_bytes, _LEAST_BINS_PER_PASS)
        each = WIDTH * math.ceil(count / math.ceil(count / most) / WIDTH)
        if each not in self._passes:
            self._passes[each] = self._new_passes(
                [slice(i, min(i + each, count)) for i in range(0, count, each)], workers
            )
        return self._passes[each]

    def _new_passes(self, bins: list[slice], workers: Workers) -> _Passes:
        highest_mev, counts = highest_channel_mev(self._groups), [one.stop - one.start for one in bins]
        whole = bin_channels(highest_mev, self._settings, self._bins.edges_mev)
        channels = [replace(whole, values=whole.values[one]) for one in bins]
        channels[0] = replace(whole, values=np.pad(channels[0].values, ((0, -counts[0] % WIDTH + WIDTH), (0, 0))))
        emissions = workers.run(partial(emission_tables, one, self._groups) for one in channels)
        modes, of_modes = _strongest_modes(np.vstack([one.local[:n] for one, n in zip(emissions, counts, strict=True)]))
        lookups: list[Lookups] = []
        for own, emission in zip(channels, emissions, strict=True):
            local = np.zeros(own.values.shape)
            if not lookups:
                local[-WIDTH:] = modes
            tables = workers.run(partial(solution.tables, own, local) for solution in self._solutions)
            lookups.append(Lookups(dict(zip(self._solutions, tables, strict=True)), emission.kernels, True))
        return _Passes(bins, lookups, of_modes)


def _add_pass(sums: np.ndarray, bins: slice, of_modes: np.ndarray, fluence: np.ndarray, part: range) -> None:
    voxels = slice(part.start, part.stop)
    fluence[voxels, bins] += np.hstack(list(sums[:, voxels]))[:, : bins.stop - bins.start]
    if bins.start == 0:
        fluence[voxels] += np.einsum("vm,mb->vb", sums[-1, voxels], of_modes)  # `@` would start threads of its own


def _strongest_modes(local: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From local[bin, energy], one block of modes[mode, energy] and their amounts [mode, bin].

    Each bin counts by the root of its height, since the faintest, at the lowest energies, weigh most in LET.
    """
    scales = np.sqrt(np.abs(local).max(axis=1, keepdims=True)) + 1e-30
    _, vectors = np.linalg.eigh((local / scales) @ (local / scales).T)
    vectors = np.pad(vectors[:, ::-1], ((0, 0), (0, WIDTH)))[:, :WIDTH]
    modes = vectors.T @ (local / scales)
    heights = np.abs(modes).max(axis=1, keepdims=True)
    return modes / (heights + 1e-30), ((vectors * scales).T * heights).astype(np.float32)
