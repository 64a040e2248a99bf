"""The choice of planes along a beam, from a first coarse look at the matter: thin only where protons stop."""

from typing import NamedTuple

import numpy as np

from dbs_plugin.engine.quality import SPLITS
from dbs_plugin.engine.source.typical_path import TypicalPath

PROBE_REFINEMENT = 2  # so that an air channel a few millimetres wide shows how far protons come
_GAS_RATIO = 0.05  # a stopping power ratio
_GAS_PLANES_JOINED = 4
_PEAK_APPROACH_MM = 15.0  # water-equivalent; before it, depth dose is nearly straight
_FIRST_MATTER_MM = 2.0
_SHARP_PEAK_ROUGHNESS_MM = 0.5  # in smoother matter nothing blunts the peaks, and they take one plane more


class Planes(NamedTuple):
    thick_edges_mm: np.ndarray
    thin_edges_mm: np.ndarray  # these hold all the thick ones
    roughness_mm: float
    stretch: float  # of the longer paths through matter, over their water-equivalent length
    path: TypicalPath


def _depths_mm(stopping: np.ndarray, edges_mm: np.ndarray) -> np.ndarray:
    """Water-equivalent, at each plane's far face."""
    return np.cumsum(stopping * np.diff(edges_mm).astype(np.float32)[:, None, None], axis=0)


def planes_to_stop(stopping: np.ndarray, edges_mm: np.ndarray, depth_mm: float) -> int:
    """The planes after which every line is well past a depth: a curved ray may find a lighter way than any line."""
    least_mm = _depths_mm(stopping, edges_mm).min(axis=(1, 2))
    return min(int(np.searchsorted(least_mm, 1.08 * depth_mm + 8)) + 1, len(least_mm))


def choose_planes(
    stopping: np.ndarray, edges_mm: np.ndarray, is_lit: np.ndarray, shortest_mm: float, longest_mm: float
) -> Planes:
    """`stopping[plane, row, column]` covers the field on refined cells; `is_lit` marks coarse ones near its spots.

    The layers' residual ranges run from `shortest_mm` to `longest_mm`.
    """
    depths_mm = _depths_mm(stopping, edges_mm)
    lit_lines = is_lit.repeat(PROBE_REFINEMENT, axis=0).repeat(PROBE_REFINEMENT, axis=1)
    lit_mm, lit_stopping = depths_mm[:, lit_lines], stopping[:, lit_lines]
    start_mm = lit_mm - lit_stopping * np.diff(edges_mm)[:, None]
    is_stopping = (lit_mm > shortest_mm - _PEAK_APPROACH_MM) & (start_mm < longest_mm + _PEAK_APPROACH_MM)
    ratio = np.sum(lit_stopping * is_stopping, axis=1) / np.maximum(is_stopping.sum(axis=1), 1)
    is_gas = stopping.max(axis=(1, 2)) < _GAS_RATIO
    roughness_mm = _roughness_mm(depths_mm, is_lit, longest_mm)
    most = SPLITS + (roughness_mm < _SHARP_PEAK_ROUGHNESS_MM)
    splits = np.clip(np.ceil(most * ratio - 0.5), np.where(is_stopping.any(axis=1) & ~is_gas, 2, 1), most)
    padded = np.pad(splits, 1)
    splits = np.maximum(splits, np.maximum(padded[2:], padded[:-2]) - 1).astype(int)  # no sudden change

    # Gas counts only between matter and matter.
    is_on_way = (lit_mm > _FIRST_MATTER_MM) & (start_mm < longest_mm) & (start_mm < lit_mm[-1] - _FIRST_MATTER_MM)
    lengths_mm = np.sum(is_on_way * np.diff(edges_mm)[:, None], axis=0)
    stretch = float(np.percentile(lengths_mm, 80)) / max(longest_mm, _PEAK_APPROACH_MM)

    is_kept = ~is_gas | ~np.append(False, is_gas[:-1]) | (np.arange(len(is_gas)) % _GAS_PLANES_JOINED == 0)
    is_kept |= (splits > 1) | np.append(False, splits[:-1] > 1)
    thin_mm = [np.linspace(edges_mm[i], edges_mm[i + 1], splits[i], endpoint=False) for i in np.nonzero(is_kept)[0]]
    thick_mm = np.append(edges_mm[:-1][is_kept], edges_mm[-1])
    path = TypicalPath.through(edges_mm, lit_mm)
    return Planes(thick_mm, np.concatenate([*thin_mm, edges_mm[-1:]]), roughness_mm, stretch, path)


def _roughness_mm(depths_mm: np.ndarray, is_lit: np.ndarray, longest_mm: float) -> float:
    """The rms gap between a line's depth and the mean of its four neighbours', over the second half of the range."""
    parts = range(PROBE_REFINEMENT)
    depths_mm = np.mean([depths_mm[:, j::PROBE_REFINEMENT, i::PROBE_REFINEMENT] for j in parts for i in parts], axis=0)
    middle_mm = depths_mm[:, 1:-1, 1:-1]
    around_mm = depths_mm[:, 2:, 1:-1] + depths_mm[:, :-2, 1:-1] + depths_mm[:, 1:-1, 2:] + depths_mm[:, 1:-1, :-2]
    counted = is_lit[1:-1, 1:-1] & (middle_mm < longest_mm) & (middle_mm > min(longest_mm, middle_mm.max()) / 2)
    return float(np.sqrt(np.mean((middle_mm - around_mm / 4)[counted] ** 2))) if counted.any() else 0.0
