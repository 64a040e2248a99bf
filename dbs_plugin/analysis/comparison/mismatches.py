"""Noticing that the two sides of a comparison are not the same kind of thing."""

from __future__ import annotations

import math

import numpy as np

from dbs_plugin.analysis.comparison.compared import Compared
from dbs_plugin.analysis.volume import GY, GY_RBE, KEV_UM, near_maximum
from dicom_io.errors import InputError

_CLINICAL_RBE = 1.1
_RATIO_TOLERANCE = 0.035
_MOST_FRACTIONS = 50


def stated_mismatches(a: Compared, b: Compared) -> list[str]:
    """What the sources themselves say is different. Different quantities are refused."""
    units = {a.volume.unit, b.volume.unit} - {""}
    if len(units - {"relative"}) == 2 and units != {GY, GY_RBE}:
        raise InputError(f"{a.name} holds {a.volume.unit} and {b.name} holds {b.volume.unit}: they cannot be compared.")
    found = []
    if a.frame_of_reference_uid and b.frame_of_reference_uid not in (None, a.frame_of_reference_uid):
        found.append("A and B are in different frames of reference; their coordinates were taken to be the same.")
    for one, other in ((a, b), (b, a)):
        found += _stated(one, other)
    return found


def _stated(one: Compared, other: Compared) -> list[str]:
    first, second = one.volume.label, other.volume.label
    scaled = ", ".join(f"{side.volume.label} by {side.scale:g}" for side in (one, other) if side.scale != 1)
    found = []

    def remedy(advice: str) -> str:
        return f"as asked, the comparison scales {scaled}." if scaled else f"neither was scaled, and {advice}."

    if (one.volume.unit, other.volume.unit) == (GY, GY_RBE):
        advice = f"--scale-{first.lower()} 1.1 settles it for a constant RBE"
        found.append(f"{second} is EFFECTIVE (RBE-weighted) dose and {first} is PHYSICAL; {remedy(advice)}")
    if one.volume.unit == "relative" and other.volume.unit not in ("relative", ""):
        advice = f"--scale-{first.lower()} converts it"
        found.append(f"{first} is in RELATIVE units and {second} in {other.volume.unit}; {remedy(advice)}")
    if one.is_one_fraction and other.summation and not other.is_one_fraction:
        advice = f"--scale-{first.lower()} takes the number of fractions"
        found.append(f"{first} is one fraction ({one.summation}) and {second} the whole course; {remedy(advice)}")
    if one.summation.startswith("BEAM") and other.summation and not other.summation.startswith("BEAM"):
        found.append(f"{first} is the dose of single beams ({one.summation}), and {second} is not ({other.summation}).")
    return found


def dose_ratio(a: np.ndarray, b: np.ndarray) -> float:
    """B over A, summed where either is above half of its own near-maximum. Both are given at the same points."""
    if not min(a.max(), b.max()) > 0:
        return math.nan
    high = (a >= near_maximum(a) / 2) | (b >= near_maximum(b) / 2)
    return float(b[high].sum(dtype=float) / a[high].sum(dtype=float))


def apparent_mismatches(a: Compared, b: Compared, ratio: float) -> list[str]:
    """What the ratio of B to A suggests, since exports often label one fraction as the plan, and images say nothing."""
    if not 0 < ratio < math.inf or KEV_UM in (a.volume.unit, b.volume.unit):
        return []
    (low, high), ratio = (a, b) if ratio > 1 else (b, a), max(ratio, 1 / ratio)
    units = low.volume.unit, high.volume.unit
    if units in ((GY, GY_RBE), (GY_RBE, GY)) and a.scale == b.scale:
        rbes = [_CLINICAL_RBE if units[0] == GY else 1 / _CLINICAL_RBE]
    elif units == (GY_RBE, GY_RBE):  # two models of RBE may well differ by a tenth
        rbes = [1.0]
    else:  # a dose times 1.1 is often labelled PHYSICAL
        rbes = [1.0, _CLINICAL_RBE, 1 / _CLINICAL_RBE]
    counts = (*range(1, _MOST_FRACTIONS + 1), 100)
    fits = ((min(counts, key=lambda count: abs(ratio / (count * rbe) - 1)), rbe) for rbe in rbes)
    count, rbe = next(((n, rbe) for n, rbe in fits if abs(ratio / (n * rbe) - 1) < _RATIO_TOLERANCE), (0, 1.0))
    start = f"{high.volume.label} is {ratio:.3g} times {low.volume.label} in the high-dose region"
    option = f"--scale-{low.volume.label.lower()} {low.scale * count * rbe:.5g} would settle it"
    if count == 100:
        return [f"{start}, like cGy against Gy; {option}."]
    if count > 1:
        return [f"{start}, like a course of about {count} fractions against one; {option}."]
    if count == 1:
        return [f"{start}, like RBE-weighted against physical dose; {option}."] if rbe > 1 and len(rbes) > 1 else []
    return [f"{start}."] if ratio > 1.2 else []
