"""A field's layers, made ready for the march."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dbs_plugin.engine.layout.field_layout import Layout, footprint_mm2, is_wide
from dbs_plugin.engine.solution import Solution
from dbs_plugin.engine.source.apertures import Block
from dbs_plugin.engine.source.bundles import core_nodes, elastic_nodes
from dbs_plugin.engine.source.collisions import CollisionGrid
from dbs_plugin.engine.source.quadrature import rule_size
from dbs_plugin.engine.source.upstream import Entrance, drifted, entrance_at
from dicom_io.fields import Field, Layer


class Bundle(NamedTuple):
    nodes: np.ndarray
    grid: str  # the part of the layout that it crosses: "narrow", "wide" or "sources"
    is_elastic: bool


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


def ready_layer(field: Field, layer: Layer, solution: Solution, layout: Layout) -> ReadyLayer:
    entrance = entrance_at(field, solution, float(layout.wide.fan.edges_mm[0]))
    depth_mm = entrance.depths_mm[-1]
    shifter_mm2 = drifted(entrance.shifter_moments, max(-entrance.z_mm, 0))[2]
    scattered_mm2 = (shifter_mm2 + solution.scattered_mm(depth_mm, solution.range_mm - depth_mm) ** 2) / 2
    area_mm2 = footprint_mm2(layer.positions_mm)
    count = layout.resolution.nodes(area_mm2, scattered_mm2, layout.area_mm2)
    elastic_count = layout.resolution.elastic_nodes(count, len(field.layers))
    bundles, collisions = [], CollisionGrid(solution)
    for gaussian in layer.gaussians:
        if entrance.depths_mm[-1] >= solution.end_mm:
            continue
        source = field, gaussian, solution, entrance, layout.path
        on_wide = is_wide(gaussian, layer, layout.wide.fan.pitch_mm)
        own = rule_size(count * gaussian.weight ** (1 if on_wide else 0.5))
        elastic = elastic_nodes(*source, rule_size(elastic_count * gaussian.weight), collisions)
        bundles += [
            Bundle(core_nodes(*source, own), "wide" if on_wide else "narrow", False),
            Bundle(elastic, "wide", True),
            Bundle(core_nodes(*source, rule_size(own / 4)), "sources", False),
            Bundle(elastic_nodes(*source, rule_size(len(elastic) / 8), collisions), "sources", True),
        ]
    rim_of_mm = layer.positions_mm[: None if layout.resolution.thins_rims(len(field.layers)) else 0]
    node_work = area_mm2 * float(np.interp(max(solution.end_mm - depth_mm, 1), *layout.path[::-1]))
    return ReadyLayer(layer, solution, entrance, tuple(bundles), rim_of_mm, node_work)
