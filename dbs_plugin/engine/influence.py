"""Influence matrices: the same rays and tables as for a whole field, a spot at a time."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dbs_plugin.engine.layout.field_layout import margins_mm
from dbs_plugin.engine.layout.layers import ReadyField, ReadyLayer
from dbs_plugin.engine.media import PhantomMedia
from dbs_plugin.engine.memory import free_bytes, require_memory
from dbs_plugin.engine.scoring.channels import DOSE, Channels
from dbs_plugin.engine.scoring.voxel_moments import (
    DOSE_MAP,
    FAINT_SHARE,
    FIRST_MEAN_MAP,
    LET_D_MAP,
    fill_maps,
    least_shares,
    new_sums,
)
from dbs_plugin.engine.settings import Settings
from dbs_plugin.engine.source.quadrature import GOLDEN, evenly
from dbs_plugin.engine.transport import FieldValues, Lookups, transport
from dbs_plugin.engine.workers import Workers
from heterogeneity.grid import Grid
from heterogeneity.marching.fan import PROPERTIES, FanGrid
from heterogeneity.marching.resample import mass_mean_adder
from heterogeneity.marching.runs import Runs, no_spans, voxel_means, widen_spans

# A column drops its smallest entries, which are most of them and lie far out in the halo. In a small field most of
# that halo falls outside the target, so a column may drop more.
_LOST_IN_FIELD_SHARE = 0.002
_HALO_AREA_MM2 = 150.0**2
_LEAST_COVERAGE = 0.4
_PEAK_BYTES_PER_ENTRY = 32  # a value and an index in each matrix, and as much again while they are assembled
_SPOTS_TO_JUDGE = 8  # of each field
_SEGMENT_PLANES = 16
_LEVEL_SHIFT = 21  # keeps two bits of the mantissa: the histogram that finds them has four bins an octave


class Scoring(NamedTuple):
    """What the columns are of, and where."""

    media: PhantomMedia
    grid: Grid
    settings: Settings
    channels: Channels
    mean_count: int
    wanted: np.ndarray | None  # by voxel


class Operators(NamedTuple):
    of: dict[str, Any]
    nbytes: int


class Column(NamedTuple):
    voxels: np.ndarray
    values: np.ndarray  # [quantity, voxel]


def check_size(entries: float) -> None:
    """Refuse matrices of so many entries if they would not fit in memory."""
    remedy = "choose a coarser --grid, or a smaller one with --grid-like"
    require_memory(_PEAK_BYTES_PER_ENTRY * entries, "The influence matrices", remedy)


def surely_fits(entries: float) -> bool:
    return _PEAK_BYTES_PER_ENTRY * entries < free_bytes()


def expected_entries(tasks: Sequence[Callable[[], Column]], workers: Workers) -> float:
    """From a few columns spread through the layers, and off any pattern of the spots' rows."""
    places = np.unique((evenly(_SPOTS_TO_JUDGE, np.array([GOLDEN]))[:, 0] * len(tasks)).astype(int))
    return len(tasks) * float(np.mean([len(column.voxels) for column in workers.run(tasks[i] for i in places)]))


def column_tasks(
    ready_field: ReadyField, lookups: Lookups, scoring: Scoring, workers: Workers
) -> list[Callable[[], Column]]:
    """For each spot of a field, a function that computes its column."""
    field, layers, _, layout = ready_field
    media, grid, settings, channels, mean_count, wanted = scoring
    means = np.zeros((grid.voxel_count, PROPERTIES), np.float32)
    lit = Runs.of_spans(widen_spans(no_spans(grid), grid, layout.wide.fan), grid)
    workers.over(len(lit.lengths), lambda part: voxel_means(media.phantom, media.for_dose, grid, lit.part(part), means))
    unlit = no_spans(grid)
    channel_count, shares = len(channels.values), least_shares(channels)
    width_mm, height_mm = np.ptp(np.vstack([ready.layer.positions_mm for ready in layers]), axis=0)
    dropped_share = _LOST_IN_FIELD_SHARE / np.clip(width_mm * height_mm / _HALO_AREA_MM2, _LEAST_COVERAGE, 1)

    def column(ready: ReadyLayer, margins: np.ndarray, position_mm: np.ndarray) -> Column:
        spot = ready._replace(layer=replace(ready.layer, positions_mm=position_mm[None], protons=np.ones(1)))
        window = layout.window(position_mm, position_mm, margins, ready.solution.end_mm - ready.entrance.depths_mm[-1])
        values = transport(ready_field._replace(layers=[spot], layout=window), lookups, Workers(1))
        least, faint, fans = _kept(values, dropped_share)
        runs = Runs.of_spans(widen_spans(unlit.copy(), grid, *fans), grid).packed()
        voxels = runs.voxels()
        sums = new_sums(channel_count, len(voxels))
        maps = np.zeros((FIRST_MEAN_MAP + mean_count, len(voxels)), np.float32)
        mass_mean_adder(values.narrow, values.wide, media.phantom, media.for_dose, grid, shares, (least / 2, faint))(
            runs, sums
        )
        fill_maps(sums, runs, means, runs.first_voxels, settings, channels, maps)
        kept = np.flatnonzero(sums[0, :, DOSE] > least)
        kept = kept if wanted is None else kept[wanted[voxels[kept]]]
        quantities = maps[np.ix_([DOSE_MAP, LET_D_MAP, *range(FIRST_MEAN_MAP, len(maps))], kept)]
        quantities[1:] *= quantities[0]
        return Column(voxels[kept].astype(np.int32), quantities)

    tasks: list[Callable[[], Column]] = []
    for ready in layers:
        margins = margins_mm(field, ready.layer, ready.solution, ready.entrance, layout.resolution, layout.stretch)
        tasks += [partial(column, ready, margins, position_mm) for position_mm in ready.layer.positions_mm]
    return tasks


def _kept(values: FieldValues, dropped_share: float) -> tuple[float, float, list[FanGrid]]:
    """The levels below which a spot's dose is dropped and is faint, and parts of the fan that hold all that is kept."""
    fan, halo = values.wide.fan, np.ascontiguousarray(values.wide.values[0, ..., DOSE])
    thickness_mm = np.diff(fan.edges_mm)
    narrow = np.ascontiguousarray(values.narrow.values[0, ..., DOSE])
    whole = np.sum(narrow.sum(axis=(1, 2)) * thickness_mm * values.narrow.fan.cell_areas_mm2())
    levels = np.maximum(halo.view(np.int32), 0) >> _LEVEL_SHIFT  # a float's leading bits are a logarithmic scale
    below = np.cumsum(
        np.bincount(levels.ravel(), (halo * (thickness_mm * fan.cell_areas_mm2())[:, None, None]).ravel())
    )
    least = float(np.int32(np.searchsorted(below, dropped_share * whole) << _LEVEL_SHIFT).view(np.float32))
    fans = []
    for first in range(0, len(thickness_mm), _SEGMENT_PLANES):
        planes = slice(max(first - 1, 0), first + _SEGMENT_PLANES + 1)
        edges_mm, corners_mm = fan.edges_mm[first : first + _SEGMENT_PLANES + 1], []
        for part, dose in ((fan, halo), (values.narrow.fan, narrow)):
            above, (x_mm, y_mm, _) = dose[planes].max(axis=0) > least, part.centres_mm()
            if above.any():
                x_mm, y_mm = x_mm[above.any(axis=0)], y_mm[above.any(axis=1)]
                corners_mm += [(x_mm[0], y_mm[0]), (x_mm[-1], y_mm[-1])]
        if corners_mm:
            low_mm, high_mm = np.min(corners_mm, axis=0), np.max(corners_mm, axis=0)
            fans.append(fan.covering(low_mm, high_mm, fan.pitch_mm)._replace(edges_mm=edges_mm))
    return least, FAINT_SHARE * float(narrow.max()), fans


def matrices(columns: list[Column], grid: Grid) -> list[Any]:
    """Empties `columns` as it goes, so that they and the matrices are not both in memory."""
    from scipy.sparse import csc_array

    starts = np.cumsum([0, *(len(column.voxels) for column in columns)])
    starts = starts.astype(np.int32 if starts[-1] < 2**31 else np.int64)
    shape = grid.voxel_count, len(columns)
    voxels, values = np.empty(starts[-1], starts.dtype), np.empty((len(columns[0].values), starts[-1]), np.float32)
    while columns:
        where = slice(starts[len(columns) - 1], starts[len(columns)])
        voxels[where], values[:, where] = columns.pop()
    return [csc_array((row, voxels.copy() if i else voxels, starts.copy()), shape) for i, row in enumerate(values)]
