"""Quadrature nodes over everything that sets a proton's path but where it enters.

A node is one value of the source's angle, the range shifters' scattering, the patient's scattering vector ξ and,
for elastic rays, a collision. Given the node, the entry point is a Gaussian about each spot. `launch` covers that
with a lattice which all the layer's spots share.
"""

import itertools
import math

import numpy as np

from dbs_plugin.engine.solution import Solution
from dbs_plugin.engine.source.collisions import CollisionGrid, Collisions
from dbs_plugin.engine.source.detours import add_detours, add_shortfalls
from dbs_plugin.engine.source.quadrature import GOLDEN, PLANE_STEPS, evenly, gaussian_rule
from dbs_plugin.engine.source.spot import Spot
from dbs_plugin.engine.source.tail import ALL_PROTONS, Band, tail_stretch

# Lengths and slopes are in beam coordinates at the entrance plane.
NODE = np.dtype(
    [
        ("weight", "f8"),
        ("offset_mm", "f8", 2),  # of the Gaussian's centre from the spot's axis
        ("waist_mm", "f8", 2),  # its σ
        ("lattice_shift", "f8", 2),  # in cells
        ("parity", "f8"),  # 0 to 3: which of the lattice's points it keeps in a thinned rim
        ("slope", "f8", 2),  # relative to the line from the scanning magnets through the entry point
        ("xi", "f8", 2),
        ("hand", "f8"),  # the sense in which ξ turns on the way, ±1
        ("angle_moment", "f8"),  # the shifters' scattering that is independent of the offset
        ("straggle", "f8"),
        ("detour", "f8"),  # the share by which its path in the patient is longer than the mean one
        ("depth_mm", "f8"),
        ("kink_depth_mm", "f8"),
        ("kink_span_mm", "f8"),
        ("kink", "f8", 2),  # a change of slope that is still to come
        ("secant", "f8"),
        ("recoil_mm", "f8"),
        ("peak_span_mm", "f8"),
        ("bend_z_mm", "f8", 2),  # where the shifters' scattering and an upstream collision changed the slope
        ("bend", "f8", (2, 2)),  # and by how much
    ]
)

# benchmarks/convergence.py shows what the numbers below trade.
# Each node's own Gaussian, its waist, is widened to this if the spot allows. A wider one hides the separate nodes, but
# loses the link between a proton's position and its direction.
_WANTED_WAIST_MM = 2.0
# The same trade for large spots: the waist over the distance between the central nodes.
_WAIST_PER_GAP = 1.8
# At most this share of a spot's variance goes into that widening. With more, the spot is too wide between the entrance
# and the peak.
_MOST_MOVED_SHARE = 0.6
# Behind an aperture, the widening may add this much to the spread of directions, in rad. More blurs the penumbra.
_MOST_ADDED_SLOPE = 0.001
# Elastic collisions in a range shifter land far apart. This share of their spread widens each, so that they merge.
_UPSTREAM_SMOOTHING = 0.3


def elastic_nodes(spot: Spot, count: int, grid: CollisionGrid, rounds: int) -> np.ndarray:
    """Protons that scatter elastically on a nucleus heavier than hydrogen. Each round has `count` nodes."""
    nodes = _round_of(spot, count, _phase(spot.solution), ALL_PROTONS)
    nodes["weight"] /= rounds
    parts = []
    for step, phase in zip(_shuffles(rounds), evenly(rounds, PLANE_STEPS, _phase(spot.solution)), strict=True):
        # Shuffle the rule's rings among the collisions. Opposite nodes get like ones, so the spot keeps its centre.
        shuffled = nodes.reshape(2, -1).T[evenly(count // 2, step)[:, 0].argsort()].ravel()
        parts.append(_collided(shuffled, grid.nodes(shuffled["weight"], phase), spot))
    return _joined(parts)


def _shuffles(rounds: int) -> np.ndarray:
    """A step for each round. Roots of primes have no common measure, and the collisions' own steps take 2 and 5."""
    primes = (n for n in itertools.count(3, 2) if n != 5 and all(n % factor for factor in range(3, n, 2)))
    return np.sqrt(list(itertools.islice(primes, rounds)))[:, None]


def _collided(nodes: np.ndarray, collisions: Collisions, spot: Spot) -> np.ndarray:
    nodes["weight"] = nodes["weight"].sum() * collisions.shares
    nodes["kink_depth_mm"], nodes["kink"], nodes["secant"] = collisions.depth_mm, collisions.kink, collisions.secant
    nodes["recoil_mm"], nodes["peak_span_mm"] = collisions.recoil_mm, collisions.peak_span_mm
    # No interval may straddle the entrance, or its ray would cross the air gap half bent.
    past_entrance_mm = collisions.depth_mm - spot.entrance.depths_mm[-1]
    nodes["kink_span_mm"] = np.minimum(collisions.depth_span_mm, 2 * np.abs(past_entrance_mm))
    is_upstream = past_entrance_mm < 0
    if is_upstream.any():
        nodes[is_upstream] = _collided_upstream(nodes[is_upstream], spot)
    return nodes


def _collided_upstream(nodes: np.ndarray, spot: Spot) -> np.ndarray:
    entrance = spot.entrance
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


def _phase(solution: Solution) -> float:
    """Turns each layer's nodes differently, so that the layers' errors do not line up."""
    return solution.energy_mev * 1000 * GOLDEN % 1


def core_nodes(spot: Spot, count: int, rounds: int, band: Band) -> np.ndarray:
    """Protons that have had no nuclear collision. Each round has `count` nodes, turned another way."""
    phases = _phase(spot.solution) + np.arange(rounds) / (2 * rounds)  # half a turn gives the same nodes
    parts = [_round_of(spot, count, phase, band) for phase in phases.tolist()]
    nodes = _joined(parts)
    nodes["weight"] /= rounds
    return nodes


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate(parts) if len(parts) > 1 else parts[0]  # joining records is slow


def _round_of(spot: Spot, count: int, phase: float, band: Band) -> np.ndarray:
    solution, entrance, shifter_mm, shifter_slope = spot.solution, spot.entrance, spot.shifter_mm, spot.shifter_slope
    depth_mm, (flight_mm, patient_mm, turn_rad) = entrance.depths_mm[-1], spot.flight
    rule, turn = gaussian_rule(count), 2 * math.pi * phase
    vectors = rule.vectors @ np.array([[math.cos(turn), math.sin(turn)], [-math.sin(turn), math.cos(turn)]])
    radii = np.hypot(*vectors[:, 0].T)
    if band != ALL_PROTONS:
        vectors[:, 0] *= (band.radii(radii) / radii)[:, None]
        radii = band.radii(radii)
    for axis, basis in enumerate(spot.bases):
        stretch = tail_stretch(radii, basis[0, 1:], entrance.spread, band.most_reduced_radius)
        tail = (vectors[:, 0, axis] * stretch)[:, None] * (0, *basis[0, 1:])
        vectors[:, :, axis] = vectors[:, :, axis] @ basis + tail
    source, shifter, patient = vectors[:, 0], vectors[:, 1] / math.sqrt(2), vectors[:, 2] / math.sqrt(2)

    nodes = np.zeros(count, NODE)
    nodes["weight"] = rule.weights * (spot.weight * (band.outer - band.inner))
    nodes["offset_mm"] = source * spot.offset_mm + shifter * shifter_mm
    nodes["slope"] = source * spot.slope + shifter * (shifter_slope - shifter_mm * spot.fan_rate_per_mm)
    nodes["waist_mm"], nodes["straggle"], nodes["hand"] = spot.waist_mm, rule.scalars, rule.hands
    nodes["xi"] = _turned(patient * entrance.patient_scale, -turn_rad * rule.hands)  # the flight turns it back
    nodes["lattice_shift"] = evenly(count, PLANE_STEPS, phase)
    nodes["angle_moment"], nodes["secant"], nodes["parity"] = spot.angle_moment, 1, np.arange(count) % 4
    # Rays read the nearest row of a table. Starting them evenly over a row keeps the rounding from showing as ripple.
    nodes["depth_mm"] = depth_mm + solution.row_mm * (evenly(count, np.array([GOLDEN]))[:, 0] - 0.5)
    if shifter_mm:
        nodes["bend_z_mm"][:, 0] = entrance.z_mm - shifter_mm / shifter_slope
        nodes["bend"][:, 0] = shifter * shifter_slope
    add_detours(nodes, source * spot.slope + shifter * shifter_slope, patient * (patient_mm / flight_mm))
    in_shifters_mm, in_patient_mm = solution.range_covariances_mm(depth_mm)
    add_shortfalls(nodes, patient, in_patient_mm)
    if shifter_mm:
        add_shortfalls(nodes, shifter, in_shifters_mm)
    _widen_waists(nodes, flight_mm, spot.has_aperture)
    return nodes


def _turned(vectors: np.ndarray, angles_rad: np.ndarray) -> np.ndarray:
    turned = (vectors @ (1, 1j)) * np.exp(1j * angles_rad)
    return np.column_stack([turned.real, turned.imag])


def _widen_waists(nodes: np.ndarray, flight_mm: float, has_aperture: bool) -> None:
    """Waists narrower than the gaps between the nodes would show as separate beamlets.

    Move variance from the offsets into the waists, such that a spot's size stays exact at the entrance and after
    the flight. The slopes grow for it, less so with more nodes.
    """
    weights, offset_mm = nodes["weight"] / nodes["weight"].sum(), nodes["offset_mm"]
    final_mm = offset_mm + nodes["slope"] * flight_mm
    offset_mm2, final_mm2 = weights @ offset_mm**2 + 1e-12, weights @ final_mm**2 + 1e-12
    share = np.where(weights @ (offset_mm * final_mm) > 0, _MOST_MOVED_SHARE, 0)  # none across a focus
    if has_aperture:  # the slopes set its penumbra
        slope = np.sqrt(weights @ nodes["slope"] ** 2)
        share = np.minimum(share, 1 - (slope / (slope + _MOST_ADDED_SLOPE)) ** 2)
    wanted_mm2 = np.maximum(_WAIST_PER_GAP**2 * 2 * math.pi / len(nodes) * offset_mm2, _WANTED_WAIST_MM**2)
    moved_mm2 = np.clip(wanted_mm2 - nodes["waist_mm"][0] ** 2, 0, share * np.minimum(offset_mm2, final_mm2))
    nodes["offset_mm"] *= np.sqrt(1 - moved_mm2 / offset_mm2)
    nodes["slope"] = (final_mm * np.sqrt(1 - moved_mm2 / final_mm2) - nodes["offset_mm"]) / flight_mm
    nodes["waist_mm"] = np.sqrt(nodes["waist_mm"] ** 2 + moved_mm2)
