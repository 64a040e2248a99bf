"""What all the nodes of one Gaussian of a layer share: how it enters, and how it spreads until its peak."""

import math
from typing import NamedTuple

import numpy as np

from dbs_plugin.engine.solution import Solution
from dbs_plugin.engine.source.quadrature import GOLDEN
from dbs_plugin.engine.source.typical_path import Flight, TypicalPath
from dbs_plugin.engine.source.upstream import Entrance, source_moments
from dicom_io.fields import Field, SourceGaussian


class Spot(NamedTuple):
    """Pairs are for x and y, at the entrance plane."""

    z_mm: float
    depth_mm: float  # water-equivalent, upstream
    row_mm: float  # of the depth tables
    covariances_mm: tuple[float, float]  # `Solution.range_covariances_mm`
    patient_scale: float  # see `Entrance`
    phase: float  # turns each layer's nodes differently, so that the layers' errors do not line up
    weight: float  # its share of the layer's protons, less the shifters' excess of collisions
    has_aperture: bool
    fan_rate_per_mm: np.ndarray  # the slope of the line from the scanning magnets, per mm off the axis
    offset_mm: np.ndarray  # these three are the source's; see `_split_source`
    slope: np.ndarray
    waist_mm: np.ndarray
    shifter_mm: float  # the displacement that the shifters' scattering gives, and the slope that goes with it
    shifter_slope: float
    angle_moment: float  # the rest of their scattering
    flight: Flight  # to the peak, where the nodes are most evenly spread
    bases: np.ndarray  # [axis, vector of a rule, (source, shifter, patient)]


def spot_of(field: Field, gaussian: SourceGaussian, solution: Solution, entrance: Entrance, path: TypicalPath) -> Spot:
    depth_mm, fan_rate = float(entrance.depths_mm[-1]), 1 / (np.array(field.source_distances_mm) + entrance.z_mm)
    moments = source_moments(field, gaussian, entrance)
    offset_mm, slope, waist_mm = np.array([_split_source(moments[:, i], fan_rate[i]) for i in (0, 1)]).T.copy()
    shifter_angle, shifter_cross, shifter_radius = entrance.shifter_moments.tolist()
    shifter_mm = math.sqrt(shifter_radius)
    shifter_slope = shifter_cross / shifter_mm if shifter_mm else 0.0
    angle_moment = max(shifter_angle - shifter_slope**2, 0.0)
    flight = path.flight(solution, depth_mm, max(solution.range_mm - depth_mm, 1.0), angle_moment)

    # A rule's first vector is the most evenly spread. It goes to the total displacement, which shapes the spot.
    bases = []
    for axis in (0, 1):
        offsets_mm = np.array([math.sqrt(2) * offset_mm[axis], shifter_mm, 0])
        drifts_mm = np.array([math.sqrt(2) * slope[axis], shifter_slope, 0]) * flight.length_mm
        bases.append(_basis(offsets_mm + drifts_mm + (0, 0, flight.scattered_mm), offsets_mm))
    return Spot(
        float(entrance.z_mm),
        depth_mm,
        solution.row_mm,
        solution.range_covariances_mm(depth_mm),
        entrance.patient_scale,
        solution.energy_mev * 1000 * GOLDEN % 1,
        gaussian.weight * entrance.survival,
        bool(field.apertures),
        fan_rate,
        offset_mm,
        slope,
        waist_mm,
        shifter_mm,
        shifter_slope,
        angle_moment,
        flight,
        np.array(bases),
    )


def _split_source(moments: np.ndarray, fan_rate: float) -> tuple[float, float, float]:
    """Along one axis, position = offset·η + waist·n and relative slope = slope·η, for unit normals η and n."""
    angle, cross, position = moments.tolist()
    angle, cross = angle - 2 * fan_rate * cross + fan_rate**2 * position, cross - fan_rate * position
    slope = math.sqrt(max(angle, 0))
    offset_mm = math.copysign(min(abs(cross) / slope, math.sqrt(position)), cross) if slope else 0.0
    return offset_mm, slope, math.sqrt(max(position - offset_mm**2, 0))


def _basis(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Orthonormal rows: the first along `first`, and the second in its plane with `second`."""
    first = first / math.sqrt(first @ first)
    second = second - (second @ first) * first
    if second @ second < 1e-12:  # any other will do
        second = np.eye(3)[np.argmin(np.abs(first))]
        second = second - (second @ first) * first
    (a, b, c), (d, e, f) = first.tolist(), (second / math.sqrt(second @ second)).tolist()
    return np.array([[a, b, c], [d, e, f], [b * f - c * e, c * d - a * f, a * e - b * d]])
