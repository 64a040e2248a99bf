"""The dose of each spot, from the same rays and tables as for a whole field.

Neighbouring spots of a layer share most of their rays, so up to eight are transported together, one in each lane of a
vector. Each has its own tally of dose and of every weighted dose. The ratios that turn those into a voxel's values,
such as that of the stopping powers, are the group's.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dbs_plugin.engine.influence.buffers import BufferPool, Buffers
from dbs_plugin.engine.influence.reach import reach_of
from dbs_plugin.engine.layout.field_layout import margins_mm
from dbs_plugin.engine.layout.layers import ReadyField, ReadyLayer
from dbs_plugin.engine.media import PhantomMedia
from dbs_plugin.engine.memory import free_bytes
from dbs_plugin.engine.scoring.channels import DOSE, LET, LET2, Channels
from dbs_plugin.engine.scoring.voxel_moments import (
    DOSE_MAP,
    FIRST_MEAN_MAP,
    LET_D_MAP,
    fill_maps,
    least_shares,
    voxel_adder,
)
from dbs_plugin.engine.settings import Settings
from dbs_plugin.engine.transport import Apart, Lookups, tally_bytes, transport
from dbs_plugin.engine.workers import Workers
from dbs_plugin.physics.constants import GY_PER_MEV_MM3
from heterogeneity.grid import Grid
from heterogeneity.marching.fan import PROPERTIES
from heterogeneity.marching.runs import Runs, flagged_runs, no_spans, voxel_means, widen_spans
from heterogeneity.marching.simd import LEAST_DIVISOR, WIDTH, at_least, leaf_kernel, load, store, total

# A group drops its faintest voxels, which are most of them and lie far out in the halo. In a small field most of
# that halo falls outside the target, so a group may drop more.
_LOST_IN_FIELD_SHARE = 0.002
_HALO_AREA_MM2 = 150.0**2
_LEAST_COVERAGE = 0.4
# In a field, a layer's protons that stray beyond its own margin still fall within that of the others.
_WIDER_CORE = 1.5


class Scoring(NamedTuple):
    """What the spots' doses are of, and where."""

    media: PhantomMedia
    grid: Grid
    settings: Settings
    channels: Channels
    mean_count: int  # the last so many channels are weighted doses
    wanted: Runs | None  # the voxels, if not all


class GroupDose(NamedTuple):
    """Per proton. The arrays are used again for the next group, so whatever is kept must be copied."""

    spots: np.ndarray  # their numbers in the plan, by lane
    voxels: np.ndarray  # ascending
    values: np.ndarray  # [(dose, dose × LETd, each weighted dose), place in `voxels`, lane]; it may have spare places
    least_gy: float  # about the faintest dose that was kept, for one spot
    peak_gy: float  # about the highest of one spot, whether in the wanted voxels or not


class Group(NamedTuple):
    spot_count: int
    compute: Callable[[Callable[[GroupDose], Any]], Any]  # hands the dose to a function, and returns what that does


def neighbours(positions_mm: np.ndarray, spots: np.ndarray) -> Iterator[np.ndarray]:
    """Some spots in as few groups as can be, each of them compact: they are halved across their longer side."""
    groups = math.ceil(len(spots) / WIDTH)
    if groups == 1:
        yield spots
        return
    own_mm = positions_mm[spots].T
    spots = spots[np.lexsort(own_mm[np.argsort(np.ptp(own_mm, axis=1))])]
    first = round(len(spots) * (groups // 2) / groups)
    yield from neighbours(positions_mm, spots[:first])
    yield from neighbours(positions_mm, spots[first:])


def spot_groups(
    ready_field: ReadyField, first_spot: int, lookups: Lookups, scoring: Scoring, workers: Workers
) -> list[Group]:
    """The groups of a field, whose first spot has this number in the plan."""
    field, layers, _, layout = ready_field
    media, grid, settings, channels, mean_count, wanted = scoring
    means, unlit = np.zeros((grid.voxel_count, PROPERTIES), np.float32), no_spans(grid)
    lit = Runs.of_spans(widen_spans(unlit.copy(), grid, layout.wide.fan), grid, wanted)
    workers.over(len(lit.lengths), lambda part: voxel_means(media.phantom, media.for_dose, grid, lit.part(part), means))
    by_spot = np.array([DOSE, LET2, *range(len(channels.values) - mean_count, len(channels.values))])
    shares = np.concatenate([least_shares(channels), least_shares(channels)[by_spot].repeat(WIDTH)])
    is_signed, radius_mm = channels.values[by_spot].min(axis=1) < 0, math.hypot(*grid.spacing_mm) / 2
    width_mm, height_mm = np.ptp(np.vstack([ready.layer.positions_mm for ready in layers]), axis=0)
    dropped_share = _LOST_IN_FIELD_SHARE / np.clip(width_mm * height_mm / _HALO_AREA_MM2, _LEAST_COVERAGE, 1)

    # A group takes at most what the whole field would, in each block.
    most_bytes = (tally_bytes(ready_field, lookups) + 8 * WIDTH * int(lit.lengths.sum())) * (1 + len(by_spot))
    pool = BufferPool(int(min(max(free_bytes() / 2 // most_bytes, 1), workers.count)))

    def compute(
        ready: ReadyLayer, margins: np.ndarray, spots: np.ndarray, first_of_layer: int, buffers: Buffers
    ) -> GroupDose:
        positions_mm = ready.layer.positions_mm[spots]
        own = ready._replace(layer=replace(ready.layer, positions_mm=positions_mm, protons=np.ones(len(spots))))
        window = layout.window(positions_mm.min(axis=0), positions_mm.max(axis=0), margins)
        part = ready_field._replace(layers=[own], layout=window)
        values = transport(part, lookups, Workers(1), apart=Apart(by_spot, radius_mm, buffers.zeros))
        buffers.note_bounds(values.written)
        reach = reach_of(values, len(by_spot), dropped_share, radius_mm)
        runs = Runs.of_spans(widen_spans(unlit.copy(), grid, window.wide.fan), grid, wanted)
        runs = flagged_runs(runs, grid, window.wide.fan, reach.flags).packed()
        slots = int(runs.lengths.sum())
        sums, maps = (
            buffers.zeros(len(shares) // WIDTH, slots, WIDTH),
            buffers.zeros(FIRST_MEAN_MAP + mean_count, slots),
        )
        voxel_adder(values, media, grid, shares, reach.faint)(runs.in_bands(grid), sums)
        fill_maps(sums, runs, means, runs.first_voxels, settings, channels, maps)
        voxels, of_spots = buffers.zeros(slots).view(np.int32), sums[-len(by_spot) :]
        count = _keep_lit(sums[0], maps, runs, is_signed, of_spots, voxels)
        least_gy, peak_gy = GY_PER_MEV_MM3 * reach.least / len(spots), GY_PER_MEV_MM3 * reach.spot_peak
        return GroupDose(first_of_layer + spots, voxels[:count], of_spots, least_gy, peak_gy)

    groups = []
    for ready in layers:
        margins = margins_mm(field, ready.layer, ready.solution, ready.entrance, layout.resolution, layout.stretch)
        margins[0] *= _WIDER_CORE
        for spots in neighbours(ready.layer.positions_mm, np.arange(len(ready.layer.protons))):
            groups.append(Group(len(spots), partial(pool.lend, partial(compute, ready, margins, spots, first_spot))))
        first_spot += len(ready.layer.protons)
    return groups


@leaf_kernel
def _keep_lit(
    sums: np.ndarray, maps: np.ndarray, runs: Runs, is_signed: np.ndarray, of_spots: np.ndarray, voxels: np.ndarray
) -> int:
    """Turn the spots' moments into their doses, and move the voxels that have any to the front. Return their number.

    `sums[slot, channel]` and `maps` are those of the whole group.
    """
    count, block_size = 0, of_spots.shape[1] * WIDTH
    for run in range(len(runs.lengths)):
        for step in range(runs.lengths[run]):
            slot = runs.first_slots[run] + step
            own, dose_gy = sums[np.uint64(slot)], maps[DOSE_MAP, np.uint64(slot)]
            if dose_gy <= 0 or own[DOSE] < LEAST_DIVISOR:
                continue
            doses = at_least(load(of_spots, slot * WIDTH), 0)  # held at zero, they must add to no more than the group's
            store(of_spots, count * WIDTH, doses * (dose_gy / max(total(doses), own[DOSE])))
            for block in range(1, len(of_spots)):
                moments = load(of_spots, block * block_size + slot * WIDTH)
                if is_signed[block]:  # the sum over the spots says nothing of the scale
                    factor = dose_gy / own[LET] if own[LET] > LEAST_DIVISOR else 0.0
                else:
                    moments = at_least(moments, 0)
                    mean = maps[LET_D_MAP if block == 1 else FIRST_MEAN_MAP + block - 2, np.uint64(slot)]
                    factor = dose_gy / max(total(moments), LEAST_DIVISOR) * mean
                store(of_spots, block * block_size + count * WIDTH, moments * factor)
            voxels[count] = runs.first_voxels[run] + step
            count += 1
    return count
