"""Quadrature nodes for three Gaussian vectors in the plane and one scalar."""

import math
from bisect import bisect_left
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

GOLDEN = (math.sqrt(5) - 1) / 2
_PLASTIC = 1.324717957244746  # the real root of x³ = x + 1, the plane's counterpart of the golden ratio
PLANE_STEPS = np.array([1 / _PLASTIC, 1 / _PLASTIC**2])
RULES_FILE = Path(__file__).parent / "data" / "rules.npz"  # made by make_rules.py
RULE_SIZES = (16, 20, 24, 32, 40, 48, 56, 64, 72, 84, 96, 112, 128, 160, 192, 256, 320, 400, 512)
_BETWEEN_SIZES = [math.sqrt(smaller * larger) for smaller, larger in pairwise(RULE_SIZES)]


class Rule(NamedTuple):
    weights: np.ndarray  # sum to 1
    vectors: np.ndarray  # [node, vector, (x, y)]; the first vector is the most evenly covered
    scalars: np.ndarray
    hands: np.ndarray  # see `pair_hands`


def evenly(count: int, steps: np.ndarray, start: float | np.ndarray = 0.0) -> np.ndarray:
    """[point, dimension]: a Kronecker sequence in the unit cube."""
    return (start + np.arange(0.5, count)[:, None] * steps) % 1


def rule_size(wanted: float) -> int:
    """The nearest of RULE_SIZES."""
    return RULE_SIZES[bisect_left(_BETWEEN_SIZES, wanted)]


def pair_hands(pairs: int) -> np.ndarray:
    """The sense in which each pair's rays turn, ±1. Half turn either way, or a dose would have a twist."""
    return (-1.0) ** np.arange(pairs)


@cache
def gaussian_rule(count: int) -> Rule:
    """Opposite pairs of nodes, exact for all moments up to the second. A pair shares its scalar and hand."""
    with np.load(RULES_FILE) as stored:
        first = sum(RULE_SIZES[: RULE_SIZES.index(count)]) // 2
        pairs = stored["arr_0"][first : first + count // 2].astype(float)
    weights, points = pairs[:, 0] / (2 * pairs[:, 0].sum()), pairs[:, 1:7]
    scalars, hands = np.tile(pairs[:, 7], 2), np.tile(pair_hands(count // 2), 2)
    return Rule(np.tile(weights, 2), np.vstack([points, -points]).reshape(count, 3, 2), scalars, hands)
