"""A field's layers, made ready for the march."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from dbs_plugin.engine.layout.field_layout import Layout, footprint_mm2, is_wide
from dbs_plugin.engine.quality import layer_importances
from dbs_plugin.engine.solution import Solution
from dbs_plugin.engine.source.apertures import Block
from dbs_plugin.engine.source.bundles import core_nodes, elastic_nodes
from dbs_plugin.engine.source.collisions import CollisionGrid
from dbs_plugin.engine.source.quadrature import rule_size
from dbs_plugin.engine.source.typical_path import TypicalPath
from dbs_plugin.engine.source.upstream import Entrance, drifted, entrance_at
from dicom_io.fields import Field, Layer, SourceGaussian

_Source = tuple[Field, SourceGaussian, Solution, Entrance, TypicalPath]


class Bundle(NamedTuple):
    """Nodes of one kind. They are made when a thread first needs them, so that the others march meanwhile."""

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
    rim_of_mm: np.ndarray  # the spots beyond which the rays' lattice is thinned: the whole layer's, or none
    node_work: float  # in proportion to the time that a node takes


class ReadyField(NamedTuple):
    field: Field
    layers: Sequence[ReadyLayer]
    blocks: Sequence[Block]
    layout: Layout


def ready_layers(field: Field, solutions: Sequence[Solution], layout: Layout) -> list[ReadyLayer]:
    importances = layer_importances([solution.range_mm for solution in solutions])
    return [_ready_layer(field, layout, *own) for own in zip(field.layers, solutions, importances, strict=True)]


def _ready_layer(field: Field, layout: Layout, layer: Layer, solution: Solution, importance: float) -> ReadyLayer:
    entrance = entrance_at(field, solution, float(layout.wide.fan.edges_mm[0]))
    depth_mm = entrance.depths_mm[-1]
    shifter_mm2 = drifted(entrance.shifter_moments, max(-entrance.z_mm, 0))[2]
    scattered_mm2 = (shifter_mm2 + solution.scattered_mm(depth_mm, solution.range_mm - depth_mm) ** 2) / 2
    area_mm2 = footprint_mm2(layer.positions_mm)
    count = layout.resolution.nodes(area_mm2, scattered_mm2, layout.area_mm2, len(field.layers), importance)
    elastic_count = layout.resolution.elastic_nodes(count, len(field.layers), importance)
    core_rounds, elastic_rounds = layout.resolution.rounds(layout.area_mm2)
    collisions, bundles = cache(partial(CollisionGrid, solution)), []

    def core(source: _Source, count: int, rounds: int, grid: str) -> Bundle:
        return Bundle(cache(partial(core_nodes, *source, count, rounds)), range(count * rounds), grid, False)

    def elastic(source: _Source, count: int, rounds: int, grid: str) -> Bundle:
        return Bundle(
            cache(lambda: elastic_nodes(*source, count, collisions(), rounds)), range(count * rounds), grid, True
        )

    for gaussian in layer.gaussians if depth_mm < solution.end_mm else ():
        source = field, gaussian, solution, entrance, layout.path
        on_wide = is_wide(gaussian, layer, layout.wide.fan.pitch_mm)
        own = rule_size(count * gaussian.weight ** (1 if on_wide else 0.5))
        scattered = rule_size(elastic_count * gaussian.weight)
        bundles += [
            core(source, own, core_rounds, "wide" if on_wide else "narrow"),
            elastic(source, scattered, elastic_rounds, "wide"),
            core(source, rule_size(own / 4), 1, "sources"),
            elastic(source, rule_size(scattered / 8), 1, "sources"),
        ]
    rim_of_mm = layer.positions_mm[: None if layout.resolution.thins_rims(len(field.layers)) else 0]
    node_work = area_mm2 * float(np.interp(max(solution.end_mm - depth_mm, 1), *layout.path[::-1]))
    return ReadyLayer(layer, solution, entrance, tuple(bundles), rim_of_mm, node_work)
