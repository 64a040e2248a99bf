"""Interpolation of the solver's tables."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dbs_plugin.physics.tables import Floats
from heterogeneity.compiled import compiled
from heterogeneity.helpers import compiled_helper


def monotone_cubic(nodes: NDArray[np.floating], rows: Floats, at: NDArray[np.floating]) -> Floats:
    """Interpolate `rows` (nodes, channels) to (len(at), channels), holding the ends. It needs three nodes.

    The curve has a continuous slope and never overshoots, so what is positive or cumulative stays so.
    """
    slopes, result = np.empty(rows.shape), np.empty((len(at), rows.shape[1]))
    _hermite(_plain(nodes), _plain(rows), _plain(at), slopes, result)
    return result


def rebin(edges: Floats, cumulative: Floats, new_edges: Floats) -> Floats:
    """The counts between ascending `new_edges`, from the `cumulative` count at `edges`, by `monotone_cubic`'s curve."""
    counts = np.empty(len(new_edges) - 1)
    _rebin(_plain(edges), _plain(cumulative), _plain(new_edges), counts)
    return counts


def look_up(table: Floats, position: Floats) -> Floats:
    """Linear interpolation at fractional indices: held before the table, and 0 beyond it."""
    result = np.empty(position.shape)
    _linear(_plain(table), _plain(position).ravel(), result.ravel())
    return result


def _plain(array: NDArray[Any]) -> Floats:
    """numba would compile once more for a strided or a read-only array."""
    return array if array.flags.carray and array.dtype == float else np.array(array, float, order="C")


@compiled(nogil=True, error_model="numpy")
def _linear(table: Floats, position: Floats, result: Floats) -> None:
    for k in range(len(position)):
        at = max(position[k], 0.0)
        i = int(min(at, len(table) - 2))
        result[k] = table[i] + (at - i) * (table[i + 1] - table[i]) if at < len(table) - 1 else 0.0


@compiled(nogil=True, fastmath={"contract", "arcp"}, error_model="numpy")
def _hermite(nodes: Floats, rows: Floats, at: Floats, slopes: Floats, result: Floats) -> None:
    last, channels = len(nodes) - 1, rows.shape[1]
    for i in range(last + 1):
        middle = min(max(i, 1), last - 1)
        x, x0, x1, x2 = nodes[i], nodes[middle - 1], nodes[middle], nodes[middle + 1]
        for c in range(channels):
            slopes[i, c] = _slope(x, x0, x1, x2, rows[middle - 1, c], rows[middle, c], rows[middle + 1, c])
    i = 0
    for k in range(len(at)):  # the points mostly ascend, so each search starts where the last one ended
        while i < last - 1 and at[k] > nodes[i + 1]:
            i += 1
        while i > 0 and at[k] < nodes[i]:
            i -= 1
        rise, leave, arrive = _basis(at[k], nodes[i], nodes[i + 1])
        for c in range(channels):
            value = rows[i, c] * (1 - rise) + rows[i + 1, c] * rise
            result[k, c] = value + leave * slopes[i, c] + arrive * slopes[i + 1, c]


@compiled(nogil=True, fastmath={"contract", "arcp"}, error_model="numpy")
def _rebin(nodes: Floats, values: Floats, at: Floats, counts: Floats) -> None:
    """Slopes are found only where they are needed: spectra are narrow, and their lattices long."""
    last, i, known, start, stop, below = len(nodes) - 1, 0, -1, 0.0, 0.0, 0.0
    for k in range(len(at)):
        if nodes[0] < at[k] < nodes[last]:
            while at[k] > nodes[i + 1]:
                i += 1
            for n in range(max(i, known + 1), i + 2):
                m, known = min(max(n, 1), last - 1), n
                start = stop
                stop = _slope(nodes[n], nodes[m - 1], nodes[m], nodes[m + 1], values[m - 1], values[m], values[m + 1])
            rise, leave, arrive = _basis(at[k], nodes[i], nodes[i + 1])
            value = values[i] * (1 - rise) + values[i + 1] * rise + leave * start + arrive * stop
        else:
            value = values[0] if at[k] <= nodes[0] else values[last]
        if k:
            counts[k - 1] = max(value - below, 0.0)
        below = value


@compiled_helper(fastmath={"contract", "arcp"}, error_model="numpy")
def _slope(x: float, x0: float, x1: float, x2: float, y0: float, y1: float, y2: float) -> float:
    """At `x`, one of three nodes: the slope of their parabola, limited to three times the secants that meet there."""
    left, right = (y1 - y0) / (x1 - x0), (y2 - y1) / (x2 - x1)
    slope = left + (2 * x - x1 - x0) / (x2 - x0) * (right - left)
    left, right = right if x > x1 else left, left if x < x1 else right
    return min(max(slope, min(3 * max(left, right), 0.0)), max(3 * min(left, right), 0.0))


@compiled_helper(fastmath={"contract", "arcp"}, error_model="numpy")
def _basis(x: float, start: float, stop: float) -> tuple[float, float, float]:
    """Hermite's weights of the value at `stop`, and of the slopes at `start` and at `stop`."""
    width = stop - start
    t = min(max((x - start) / width, 0.0), 1.0)
    return t * t * (3 - 2 * t), width * t * (1 - t) * (1 - t), width * t * t * (t - 1)
