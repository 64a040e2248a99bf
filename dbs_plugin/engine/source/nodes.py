"""Quadrature nodes over everything that sets a proton's path but where it enters.

A node is one value of the source's angle, the range shifters' scattering, the patient's scattering vector ξ and,
for elastic rays, a collision. Given the node, the entry point is a Gaussian about each spot. `launch` covers that
with a lattice which all the layer's spots share.
"""

import math
from typing import NamedTuple

import numpy as np

from dbs_plugin.engine.source.detours import detour_in_patient, detour_in_shifters, shortfall_mm
from dbs_plugin.engine.source.quadrature import GOLDEN, PLANE_STEPS, Rule, gaussian_rule
from dbs_plugin.engine.source.spot import Spot
from dbs_plugin.engine.source.tail import ALL_PROTONS, Band, Tail, tail_of, tail_stretch
from dbs_plugin.physics.moliere import Spread
from heterogeneity.marching.simd import helper, leaf_kernel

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

_SOURCE, _SHIFTER, _PATIENT, _SLOPE = range(4)  # a node's reduced vectors, and its whole slope at the entrance


class _Widening(NamedTuple):
    """See `_widen_waists`."""

    least_mm2: float
    per_offset_mm2: float
    most_share: float
    most_slope: float  # 0 if there is no limit


def round_of(spot: Spot, spread: Spread, count: int, phase: float, band: Band) -> np.ndarray:
    """So many nodes for a band of a spot's protons, turned by the share `phase` of a circle."""
    rule, nodes = gaussian_rule(count), np.zeros(count, NODE)
    if band != ALL_PROTONS:
        radii, rule = np.hypot(*rule.vectors[:, 0].T), rule._replace(vectors=rule.vectors.copy())
        rule.vectors[:, 0] *= (band.radii(radii) / radii)[:, None]
    widening = _Widening(
        _WANTED_WAIST_MM**2,
        _WAIST_PER_GAP**2 * 2 * math.pi / count,
        _MOST_MOVED_SHARE,
        _MOST_ADDED_SLOPE * spot.has_aperture,  # the slopes set its penumbra
    )
    tail = tail_of(spot.bases[:, 0, 1:], spread, band.most_reduced_radius)
    _fill_round(spot, rule, tail, widening, phase, band.outer - band.inner, np.empty((4, 2)), nodes)
    return nodes


@leaf_kernel
def _fill_round(
    spot: Spot,
    rule: Rule,
    tail: Tail,
    widening: _Widening,
    phase: float,
    share: float,
    parts: np.ndarray,
    nodes: np.ndarray,
) -> None:
    (flight_mm, patient_mm, turn_rad), (in_shifters_mm, in_patient_mm) = spot.flight, spot.covariances_mm
    mean_detour = mean_excess_mm = mean_in_shifters = 0.0
    for i in range(len(nodes)):
        _find_parts(rule.vectors[i], 2 * math.pi * phase, spot.bases, tail, parts)
        node, weight, back_rad = nodes[i], rule.weights[i], -turn_rad * rule.hands[i]  # the flight turns ξ back
        node.weight, node.straggle, node.hand = weight * spot.weight * share, rule.scalars[i], rule.hands[i]
        node.angle_moment, node.secant, node.parity = spot.angle_moment, 1.0, i & 3
        xi = _turned(parts[_PATIENT], back_rad)
        for axis in range(2):
            source, shifter = parts[_SOURCE, axis], parts[_SHIFTER, axis]
            parts[_SLOPE, axis] = source * spot.slope[axis] + shifter * spot.shifter_slope
            node.offset_mm[axis] = source * spot.offset_mm[axis] + shifter * spot.shifter_mm
            node.slope[axis] = parts[_SLOPE, axis] - shifter * spot.shifter_mm * spot.fan_rate_per_mm[axis]
            node.xi[axis], node.bend[0, axis] = xi[axis] * spot.patient_scale, shifter * spot.shifter_slope
            node.lattice_shift[axis] = (phase + (i + 0.5) * PLANE_STEPS[axis]) % 1
        node.detour = detour_in_patient(parts[_SLOPE], parts[_PATIENT], patient_mm / flight_mm)
        node.depth_mm = shortfall_mm(parts[_PATIENT], in_patient_mm)
        if spot.shifter_mm:
            node.bend_z_mm[0] = spot.z_mm - spot.shifter_mm / spot.shifter_slope
            node.depth_mm += shortfall_mm(parts[_SHIFTER], in_shifters_mm)
        mean_detour, mean_excess_mm = mean_detour + weight * node.detour, mean_excess_mm + weight * node.depth_mm
        mean_in_shifters += weight * detour_in_shifters(node.bend[0])
    for i in range(len(nodes)):
        # Rays read a table's nearest row. Starting them evenly over a row keeps the rounding from showing as ripple.
        node, depth_mm = nodes[i], spot.depth_mm + spot.row_mm * ((i + 0.5) * GOLDEN % 1 - 0.5)
        node.depth_mm += depth_mm * (1 + detour_in_shifters(node.bend[0]) - mean_in_shifters) - mean_excess_mm
        node.detour -= mean_detour
    for axis in range(2):
        _widen_waists(nodes, rule.weights, axis, spot.waist_mm[axis], flight_mm, widening)


@helper
def _turned(vector: np.ndarray, angle_rad: float) -> tuple[float, float]:
    cosine, sine = math.cos(angle_rad), math.sin(angle_rad)
    return vector[0] * cosine - vector[1] * sine, vector[0] * sine + vector[1] * cosine


@helper
def _find_parts(vectors: np.ndarray, turn_rad: float, bases: np.ndarray, tail: Tail, parts: np.ndarray) -> None:
    """From a rule's three vectors, the source's in units of its σ, and the other two in units of their widths."""
    first, second, third = _turned(vectors[0], turn_rad), _turned(vectors[1], turn_rad), _turned(vectors[2], turn_rad)
    for axis in range(2):
        stretch = tail_stretch(tail, axis, math.sqrt(first[0] * first[0] + first[1] * first[1]))
        for part in range(3):
            own = first[axis] * bases[axis, 0, part]
            whole = own + second[axis] * bases[axis, 1, part] + third[axis] * bases[axis, 2, part]
            parts[part, axis] = whole if part == _SOURCE else (whole + own * stretch) / math.sqrt(2)


@helper
def _widen_waists(
    nodes: np.ndarray, weights: np.ndarray, axis: int, waist_mm: float, flight_mm: float, widening: _Widening
) -> None:
    """Waists narrower than the gaps between the nodes would show as separate beamlets.

    Move variance from the offsets into the waists, such that a spot's size stays exact at the entrance and after
    the flight. The slopes grow for it, less so with more nodes.
    """
    offset_mm2, cross_mm, slope2 = 1e-12, 0.0, 0.0
    for i in range(len(nodes)):
        offset_mm, slope = nodes[i].offset_mm[axis], nodes[i].slope[axis]
        offset_mm2, cross_mm = (
            offset_mm2 + weights[i] * offset_mm * offset_mm,
            cross_mm + weights[i] * offset_mm * slope,
        )
        slope2 += weights[i] * slope * slope
    final_mm2 = max(offset_mm2 + flight_mm * (2 * cross_mm + flight_mm * slope2), 1e-12)
    share = widening.most_share if offset_mm2 + flight_mm * cross_mm > 0 else 0.0  # none across a focus
    if widening.most_slope:
        kept = math.sqrt(slope2) / (math.sqrt(slope2) + widening.most_slope)
        share = min(share, 1 - kept * kept)
    wanted_mm2 = max(widening.per_offset_mm2 * offset_mm2, widening.least_mm2) - waist_mm * waist_mm
    moved_mm2 = min(max(wanted_mm2, 0.0), share * min(offset_mm2, final_mm2))
    for i in range(len(nodes)):
        node = nodes[i]
        final_mm = (node.offset_mm[axis] + node.slope[axis] * flight_mm) * math.sqrt(1 - moved_mm2 / final_mm2)
        node.offset_mm[axis] *= math.sqrt(1 - moved_mm2 / offset_mm2)
        node.slope[axis] = (final_mm - node.offset_mm[axis]) / flight_mm
        node.waist_mm[axis] = math.sqrt(waist_mm * waist_mm + moved_mm2)
