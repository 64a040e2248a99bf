"""A field's layers, made ready for the march."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from dbs_plugin.engine.layout.field_layout import Layout, footprint_mm2, is_wide
from dbs_plugin.engine.quality import layer_importances
from dbs_plugin.engine.solution import Solution
from dbs_plugin.engine.source.apertures import Block
from dbs_plugin.engine.source.bundles import core_nodes, elastic_nodes
from dbs_plugin.engine.source.collisions import CollisionGrid
from dbs_plugin.engine.source.lattice import Thinning
from dbs_plugin.engine.source.quadrature import rule_size
from dbs_plugin.engine.source.spot import Spot, spot_of
from dbs_plugin.engine.source.tail import ALL_BUT_FAR_TAIL, ALL_PROTONS, FAR_TAIL, Band
from dbs_plugin.engine.source.upstream import Entrance, drifted, entrance_at
from dicom_io.fields import Field, Layer


class Bundle(NamedTuple):
    """Nodes of one kind. They are made on first use, so that the march need not wait for them all."""

    make_nodes: Callable[[], np.ndarray]
    part: range  # of those nodes
    grid: str  # the part of the layout that it crosses: "narrow", "wide" or "sources"
    is_elastic: bool

    @property
    def nodes(self) -> np.ndarray:
        return np.ascontiguousarray(self.make_nodes()[self.part.start : self.part.stop : self.part.step])


class ReadyLayer(NamedTuple):
    layer: Layer
    solution: Solution
    entrance: Entrance
    bundles: tuple[Bundle, ...]
    thinning: Thinning  # of the narrow rays; it is the whole layer's for any part of its spots
    node_work: float  # in proportion to the time that a node takes


class ReadyField(NamedTuple):
    field: Field
    layers: Sequence[ReadyLayer]
    blocks: Sequence[Block]
    layout: Layout


def ready_layers(field: Field, solutions: Sequence[Solution], layout: Layout) -> list[ReadyLayer]:
    importances = layer_importances([solution.range_mm for solution in solutions])
    return [_ready_layer(field, layout, *own) for own in zip(field.layers, solutions, importances, strict=True)]


def with_few_nodes(ready: ReadyField) -> ReadyField:
    """The same cells, and an eighth of the nodes, or the smallest rule."""
    sizes = ready.layout.resolution
    layout = ready.layout._replace(resolution=replace(sizes, node_factor=sizes.node_factor / 8))
    return ready._replace(layers=ready_layers(ready.field, [one.solution for one in ready.layers], layout))


def _ready_layer(field: Field, layout: Layout, layer: Layer, solution: Solution, importance: float) -> ReadyLayer:
    entrance = entrance_at(field, solution, float(layout.wide.fan.edges_mm[0]))
    depth_mm, sizes, short_cuts = entrance.depths_mm[-1], layout.resolution, layout.short_cuts
    shifter_mm2 = drifted(entrance.shifter_moments, max(-entrance.z_mm, 0))[2]
    scattered_mm2 = (shifter_mm2 + solution.scattered_mm(depth_mm, solution.range_mm - depth_mm) ** 2) / 2
    area_mm2 = footprint_mm2(layer.positions_mm)
    count = sizes.nodes(area_mm2, scattered_mm2, layout.area_mm2, len(field.layers), importance)
    elastic_count = sizes.elastic_nodes(count, len(field.layers), importance)
    core_rounds, elastic_rounds = sizes.rounds(layout.area_mm2)
    far_count = sizes.far_tail_nodes(layout.area_mm2) if field.shifters and not field.apertures else 0
    collisions, bundles = cache(partial(CollisionGrid, solution)), []
    for gaussian in layer.gaussians if depth_mm < solution.end_mm else ():
        spot = cache(partial(spot_of, field, gaussian, solution, entrance, layout.path))
        core, elastic = partial(_core, spot, entrance), partial(_elastic, spot, entrance, collisions)
        if is_wide(gaussian, layer, layout.wide.fan.pitch_mm):
            own = rule_size(count * gaussian.weight)
            bundles.append(core("wide", own, core_rounds))
        else:
            own = rule_size(count * gaussian.weight**0.5)
            band = ALL_BUT_FAR_TAIL if far_count else ALL_PROTONS
            bundles.append(core("narrow", rule_size(own * short_cuts.node_factor), core_rounds, band))
            bundles += [core("wide", far_count, 1, FAR_TAIL)] if far_count else []
        scattered = rule_size(elastic_count * gaussian.weight)
        bundles.append(elastic("wide", scattered, elastic_rounds))
        bundles += [core("sources", rule_size(own / 4), 1), elastic("sources", rule_size(scattered / 8), 1)]
    thinning = Thinning(layer.positions_mm[: None if short_cuts.thin_rims else 0], short_cuts.checkerboard)
    node_work = area_mm2 * float(np.interp(max(solution.end_mm - depth_mm, 1), *layout.path[::-1]))
    return ReadyLayer(layer, solution, entrance, tuple(bundles), thinning, node_work)


def _core(
    spot: Callable[[], Spot], entrance: Entrance, grid: str, count: int, rounds: int, band: Band = ALL_PROTONS
) -> Bundle:
    return Bundle(cache(lambda: core_nodes(spot(), entrance, count, rounds, band)), range(count * rounds), grid, False)


def _elastic(
    spot: Callable[[], Spot],
    entrance: Entrance,
    collisions: Callable[[], CollisionGrid],
    grid: str,
    count: int,
    rounds: int,
) -> Bundle:
    nodes = cache(lambda: elastic_nodes(spot(), entrance, count, collisions(), rounds))
    return Bundle(nodes, range(count * rounds), grid, True)
