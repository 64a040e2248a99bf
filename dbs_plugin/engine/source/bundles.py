"""The nodes of the two kinds of ray: protons that scatter elastically on a nucleus, and those that do not."""

import math

import numpy as np

from dbs_plugin.engine.source.collisions import CollisionGrid, Collisions
from dbs_plugin.engine.source.nodes import round_of
from dbs_plugin.engine.source.quadrature import PLANE_STEPS, evenly
from dbs_plugin.engine.source.spot import Spot
from dbs_plugin.engine.source.tail import ALL_PROTONS, Band
from dbs_plugin.engine.source.upstream import Entrance

# Elastic collisions in a range shifter land far apart. This share of their spread widens each, so that they merge.
_UPSTREAM_SMOOTHING = 0.3
# One for each round. Roots of primes have no common measure, and the collisions' own steps take 2 and 5.
_SHUFFLE_STEPS = np.sqrt([3, 7, 11, 13, 17, 19])[:, None]


def elastic_nodes(spot: Spot, entrance: Entrance, count: int, grid: CollisionGrid, rounds: int) -> np.ndarray:
    """Protons that scatter elastically on a nucleus heavier than hydrogen. Each round has `count` nodes."""
    nodes = round_of(spot, entrance.spread, count, spot.phase, ALL_PROTONS)
    nodes["weight"] /= rounds
    parts = []
    for step, phase in zip(_SHUFFLE_STEPS[:rounds], evenly(rounds, PLANE_STEPS, spot.phase), strict=True):
        # Shuffle the rule's rings among the collisions. Opposite nodes get like ones, so the spot keeps its centre.
        shuffled = nodes.take(np.add.outer(evenly(count // 2, step)[:, 0].argsort(), (0, count // 2)).ravel())
        parts.append(_collided(shuffled, grid.nodes(shuffled["weight"], phase), spot, entrance))
    return _joined(parts)


def _collided(nodes: np.ndarray, collisions: Collisions, spot: Spot, entrance: Entrance) -> np.ndarray:
    nodes["weight"] = nodes["weight"].sum() * collisions.shares
    nodes["kink_depth_mm"], nodes["kink"], nodes["secant"] = collisions.depth_mm, collisions.kink, collisions.secant
    nodes["recoil_mm"], nodes["peak_span_mm"] = collisions.recoil_mm, collisions.peak_span_mm
    # No interval may straddle the entrance, or its ray would cross the air gap half bent.
    past_entrance_mm = collisions.depth_mm - entrance.depths_mm[-1]
    nodes["kink_span_mm"] = np.minimum(collisions.depth_span_mm, 2 * np.abs(past_entrance_mm))
    is_upstream = past_entrance_mm < 0
    if is_upstream.any():
        nodes[is_upstream] = _collided_upstream(nodes.compress(is_upstream), spot, entrance)
    return nodes


def _collided_upstream(nodes: np.ndarray, spot: Spot, entrance: Entrance) -> np.ndarray:
    z_mm = np.interp(nodes["kink_depth_mm"], entrance.depths_mm, entrance.faces_mm)
    displacement_mm = nodes["kink"] * (entrance.z_mm - z_mm)[:, None]
    # The air gap spreads these few nodes far apart: widen each and draw them in, which keeps the variance.
    variance_mm2 = (nodes["weight"] @ displacement_mm**2).sum() / (2 * nodes["weight"].sum())
    nodes["waist_mm"] = np.sqrt(nodes["waist_mm"] ** 2 + _UPSTREAM_SMOOTHING**2 * variance_mm2)
    displacement_mm *= math.sqrt(1 - _UPSTREAM_SMOOTHING**2)
    nodes["weight"] *= entrance.elastic_gain
    nodes["offset_mm"] += displacement_mm
    nodes["slope"] -= displacement_mm * spot.fan_rate_per_mm
    nodes["depth_mm"] += (entrance.depths_mm[-1] - nodes["kink_depth_mm"]) * (nodes["secant"] - 1)
    nodes["bend_z_mm"][:, 1], nodes["bend"][:, 1] = z_mm, nodes["kink"]
    return nodes


def core_nodes(spot: Spot, entrance: Entrance, count: int, rounds: int, band: Band) -> np.ndarray:
    """Protons that have had no nuclear collision. Each round has `count` nodes, turned another way."""
    phases = spot.phase + np.arange(rounds) / (2 * rounds)  # half a turn gives the same nodes
    parts = [round_of(spot, entrance.spread, count, phase, band) for phase in phases.tolist()]
    nodes = _joined(parts)
    nodes["weight"] /= rounds
    return nodes


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate(parts) if len(parts) > 1 else parts[0]  # joining records is slow
