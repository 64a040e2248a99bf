"""One field from its entrance to the moments of its fluence spectrum."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import chain, zip_longest
from typing import NamedTuple

import numpy as np

from dbs_plugin.engine.layout.field_layout import Layout
from dbs_plugin.engine.layout.layers import Bundle, ReadyField, ReadyLayer
from dbs_plugin.engine.layout.sharing import thread_shares
from dbs_plugin.engine.memory import free_bytes
from dbs_plugin.engine.nuclear.emission import Kernels
from dbs_plugin.engine.nuclear.secondaries import ENTERING, ESCAPING, NEUTRAL, Sources, spread
from dbs_plugin.engine.nuclear.shifter_sources import screens_of, shifter_sources
from dbs_plugin.engine.quality import cut_sigmas
from dbs_plugin.engine.scoring.tallies import (
    SPLINE_BLUR_CELLS2,
    FieldEnergy,
    FieldValues,
    Finish,
    Merged,
    Summed,
    Tally,
    added_up,
    merged,
)
from dbs_plugin.engine.solution import Solution, Tables
from dbs_plugin.engine.source.lattice import UNTHINNED, Spots
from dbs_plugin.engine.source.launch import carried_energy_mev, launch
from dbs_plugin.engine.source.walls import cross_block
from dbs_plugin.engine.workers import Workers
from heterogeneity.marching.deposits import CHANNELS_SUM, DEPOSIT_BLUR_CELLS2, Split
from heterogeneity.marching.fan import aligned_zeros
from heterogeneity.marching.legs import NO_LEGS, THICK_PER_LEG, Legs
from heterogeneity.marching.march import Track, march
from heterogeneity.marching.simd import WIDTH

_TALLY_BUDGET_BYTES = 2**32  # every thread has tallies of its own; beyond this, fewer threads march
_COARSE_RAYS_PER_BAND = 2  # of secondaries; a plan then differs by 0.03% rms of its maximum from one with eight
_ALL_CHANNELS = np.array([CHANNELS_SUM])


class Lookups(NamedTuple):
    """All that depends on the channels."""

    tables: Mapping[Solution, Tables]
    kernels: Kernels
    is_spectrum: bool


class Apart(NamedTuple):
    """For one layer of up to eight spots, each of which has some channels to itself too, in a further block."""

    channels: np.ndarray
    voxel_radius_mm: float  # the halo is added to the narrow cells only where such voxels meet the narrow rays
    zeros: Callable[..., np.ndarray]  # makes the tallies from their shapes


_TOGETHER = Apart(np.zeros(0, np.int64), math.inf, aligned_zeros)


def tally_bytes(ready_field: ReadyField, lookups: Lookups) -> int:
    """What one thread's tallies take."""
    return sum(4 * math.prod(shape) for pair in _tally_shapes(ready_field, lookups, 0).values() for shape in pair)


def _tally_shapes(ready_field: ReadyField, lookups: Lookups, spot_blocks: int) -> dict[str, list[tuple[int, ...]]]:
    """By grid, the shapes of a thread's tally in its planes and in its legs."""
    blocks = dict.fromkeys(("narrow", "wide", "secondary"), int(lookups.kernels.totals.shape[2]) + spot_blocks)
    of_groups = max(len(ready.solution.group_fluence.core.cumulative) for ready in ready_field.layers)
    blocks["sources"] = of_groups + bool(spot_blocks)
    shapes = {}
    for grid, count in blocks.items():
        planes, *across = getattr(ready_field.layout, grid).fan.shape
        in_legs = THICK_PER_LEG * len(_tallied_legs(ready_field.layout, grid, lookups).clearances_mm)
        shapes[grid] = [(count, own, *across, WIDTH) for own in (planes, in_legs)]
    return shapes


def _legs(layout: Layout, grid: str) -> Legs:
    is_thin = grid == "narrow" or (grid == "wide" and not layout.short_cuts.coarse_halo)
    return layout.legs if is_thin else NO_LEGS


def _tallied_legs(layout: Layout, grid: str, lookups: Lookups) -> Legs:
    """A spectrum changes too fast along a leg, and is tallied in the thin planes."""
    return NO_LEGS if lookups.is_spectrum else _legs(layout, grid)


def transport(
    ready_field: ReadyField,
    lookups: Lookups,
    workers: Workers,
    advance: Callable[[float], None] = lambda _share: None,
    apart: Apart = _TOGETHER,
    meanwhile: Sequence[Callable[[], object]] = (),
) -> FieldValues:
    """`advance` is told of each share of the march that is done, from any thread. `Workers.run` has `meanwhile`."""
    layout, by_spot = ready_field.layout, apart.channels
    shapes = _tally_shapes(ready_field, lookups, len(by_spot))
    budget_bytes = min(_TALLY_BUDGET_BYTES, free_bytes() / 2) if workers.count > 1 else math.inf
    threads = int(max(min(budget_bytes / tally_bytes(ready_field, lookups), workers.count), 1))
    tallies = {grid: [apart.zeros(threads, *shape) for shape in pair] for grid, pair in shapes.items()}
    shares = thread_shares(ready_field.layers, threads)

    def march_share(thread: int) -> np.ndarray:
        energy_mev = np.zeros(2)
        for ready, bundle in shares[thread]:
            if workers.stopping:
                break
            own = (tally[thread] for tally in tallies[bundle.grid])
            energy_mev += _march_bundle(ready_field, ready, bundle, lookups, by_spot, *own)
            advance(1 / sum(map(len, shares)))
        return energy_mev

    later = (part[1].make_nodes for parts in zip_longest(*(share[1:] for share in shares)) for part in parts if part)
    marched_mev = workers.run((partial(march_share, i) for i in range(threads)), chain(later, meanwhile))
    entering_mev, unstopped_mev = np.sum(marched_mev, axis=0).tolist()
    (sources,) = added_up([(tallies["sources"][0], shapes["sources"][0][0] - bool(len(by_spot)))], workers)
    terms_mev = _spread(ready_field, lookups.kernels, sources, by_spot, tallies["secondary"][0], workers)
    energy = FieldEnergy(
        entering=entering_mev + terms_mev[ENTERING],
        neutral=terms_mev[NEUTRAL],
        escaped=unstopped_mev + terms_mev[ESCAPING],
        unstopped=unstopped_mev,
    )
    stages: list[Merged] = []
    counts_energy, blocks = not (lookups.is_spectrum or len(by_spot)), lookups.kernels.totals.shape[2]
    grids = {"secondary": layout.sources, "wide": layout.wide, "narrow": layout.narrow}
    summed = added_up([(tally, blocks) for grid in grids for tally in tallies[grid]], workers)
    for (grid, sampled), in_planes, in_legs in zip(grids.items(), summed[::2], summed[1::2], strict=True):
        filters = _is_sharpened(grid, layout), grid == "narrow" and layout.short_cuts.checkerboard
        finish = Finish(counts_energy, grid != "secondary", *filters, apart.voxel_radius_mm)
        tally = Tally(in_planes, in_legs, _tallied_legs(layout, grid, lookups))
        stages.append(merged(tally, sampled, finish, stages[-1] if stages else None, workers))
        energy.deposited += stages[-1].inside_mev
        energy.escaped += stages[-1].beside_mev
    written = sources, *summed[1::2], *(stage.values[1:] for stage in stages)
    positive_weights = layout.resolution.positive_weights(layout.short_cuts)
    return FieldValues(stages[2].values, stages[1].values, energy, positive_weights, written)


def _spread(
    ready_field: ReadyField,
    kernels: Kernels,
    sources: Summed,
    by_spot: np.ndarray,
    tallies: np.ndarray,
    workers: Workers,
) -> list[float]:
    """Add the secondaries of the shifters and the patient to tallies[thread], and return their terms of energy."""
    (field, layers, blocks, layout), apart = ready_field, bool(len(by_spot))
    (fan, rates), (fluence, bounds) = layout.secondary, sources
    groups = fluence[: len(fluence) - apart]
    in_patient = Sources(
        groups, bounds, rates, fan.middles_mm, np.diff(fan.edges_mm), np.zeros(len(bounds)), fluence[-1]
    )
    rays_per_band = _COARSE_RAYS_PER_BAND if layout.short_cuts.coarse_halo else WIDTH
    both = shifter_sources(field, layers, fan, len(groups), apart), in_patient
    setting = len(tallies), fan, layout.sources.matter, kernels, screens_of(blocks, fan), by_spot

    def spread_share(thread: int) -> np.ndarray:
        return np.sum([spread(sources, rays_per_band, thread, *setting, tallies[thread]) for sources in both], axis=0)

    return np.sum(workers.run(partial(spread_share, i) for i in range(len(tallies))), axis=0).tolist()


def _is_sharpened(grid: str, layout: Layout) -> bool:
    """Undoing the blur lets the rays start with the spots' true width, and so meet the right matter."""
    return grid == "wide" and layout.resolution.sharpens_halo


def _blur_cells2(grid: str, layout: Layout) -> float:
    """The variance that tallying and reading add, and that nothing undoes."""
    if grid == "narrow":  # undone as the dose grid is filled, which keeps the shadows of heterogeneities sharp too
        return layout.resolution.positive_blur_cells2 if layout.short_cuts.checkerboard else 0.0
    if grid == "sources":  # deposited as a source, and again as secondaries
        return 2 * DEPOSIT_BLUR_CELLS2 + SPLINE_BLUR_CELLS2
    return 0.0 if _is_sharpened(grid, layout) else DEPOSIT_BLUR_CELLS2 + SPLINE_BLUR_CELLS2


def _march_bundle(
    ready_field: ReadyField,
    ready: ReadyLayer,
    bundle: Bundle,
    lookups: Lookups,
    by_spot: np.ndarray,
    tally: np.ndarray,
    legs_tally: np.ndarray,
) -> tuple[float, float]:
    """Return the energy in MeV that enters the fan, and that which passes through it."""
    layout, solution, is_source = ready_field.layout, ready.solution, bundle.grid == "sources"
    sampled, nodes = getattr(layout, bundle.grid), bundle.nodes
    tables = solution.group_fluence if is_source else lookups.tables[solution]
    table = tables.elastic if bundle.is_elastic else tables.core
    spots = Spots(ready.layer.positions_mm, ready.layer.protons, bool(len(by_spot)))
    thinning = ready.thinning if bundle.grid == "narrow" else UNTHINNED
    cut = cut_sigmas(layout.area_mm2, bundle.is_elastic)
    rays, node_of_ray, shares = launch(nodes, spots, sampled.fan, _blur_cells2(bundle.grid, layout), cut, thinning)
    for block in ready_field.blocks:
        rays, node_of_ray = cross_block(rays, node_of_ray, nodes, sampled.fan, block, solution, ready.entrance)
    energy_rows = solution.unabsorbed_energy if bundle.is_elastic else solution.unscattered_energy

    def carried_mev() -> float:
        # The rays that make secondaries are the same protons over again, and must not count twice.
        return 0.0 if is_source else carried_energy_mev(rays, bundle.is_elastic, solution.step_mm, energy_rows)

    entering_mev = carried_mev()
    in_legs = layout.narrow_thick if bundle.grid == "narrow" else layout.sources
    is_thick = bundle.grid == "wide" and layout.short_cuts.coarse_halo
    detail = sampled if is_source else layout.narrow_thick if is_thick else layout.narrow
    thin = Track(sampled.fan, sampled.matter, detail, tally, sampled.fan.edges_mm)
    thick = Track(in_legs.fan, in_legs.matter, layout.narrow_thick, legs_tally, in_legs.fan.edges_mm)
    if lookups.is_spectrum:  # the same paths, so that the bins add up to the dose
        thick = thick._replace(tally=tally, tally_edges_mm=sampled.fan.edges_mm)
    # Spots share the spectrum of a source, so there they need only the sum over its groups.
    split = Split(_ALL_CHANNELS if is_source and len(by_spot) else by_spot, shares)
    march(rays, thin, thick, _legs(layout, bundle.grid), table, bundle.is_elastic, split)
    return entering_mev, carried_mev()
