"""The bins in which a spectrum is tallied: no narrower, in residual range, than anything that it can hold.

At low energies the bins that users ask for are a few µm of range wide. There the fluence per unit of range hardly
changes, so fewer bins are tallied and then divided.
"""

from typing import NamedTuple

import numpy as np

from dbs_plugin.physics.stopping import csda_range_mm
from heterogeneity.materials import WATER

_WIDEST_JOINED_RANGE_SHARE = 0.006  # of the shortest range of a layer: about half of its straggling
# Nuclei evaporate protons of a few MeV, so towards zero the bins narrow: each ends within this factor of its start.
_MOST_RANGE_RATIO = 3.0
_FLAT_BELOW_MEV = 0.25


class TalliedBins(NamedTuple):
    edges_mev: np.ndarray  # some of those that were asked for
    division: np.ndarray  # [tallied bin, bin asked for]


def tallied_bins(edges_mev: np.ndarray, shortest_range_mm: float) -> TalliedBins:
    from scipy.interpolate import CubicSpline

    ranges_mm = np.where(edges_mev > 0, csda_range_mm(WATER, np.maximum(edges_mev, 1e-9)), 0)
    kept, widest_mm = [0], _WIDEST_JOINED_RANGE_SHARE * shortest_range_mm
    for i in range(1, len(edges_mev) - 1):
        start_mm, end_mm = ranges_mm[kept[-1]], ranges_mm[i + 1]
        is_flat = end_mm <= _MOST_RANGE_RATIO * start_mm or edges_mev[i + 1] <= _FLAT_BELOW_MEV
        if not is_flat or end_mm - start_mm > widest_mm:
            kept.append(i)
    kept.append(len(edges_mev) - 1)
    along_mm = ranges_mm - ranges_mm[0]
    if len(kept) < 3 or len(kept) == len(edges_mev) or not np.all(np.diff(along_mm) > 0):
        return TalliedBins(edges_mev, np.eye(len(edges_mev) - 1, dtype=np.float32))

    # The mean fluence per unit of range, from the first edge on, is smooth in the logarithm of range.
    knots_mm = along_mm[kept[1:]]
    means = np.tri(len(knots_mm)) / knots_mm[:, None]
    below = CubicSpline(np.log(knots_mm), means)(np.log(np.maximum(along_mm, knots_mm[0]))) * along_mm[:, None]
    division = np.diff(below, axis=0).T
    return TalliedBins(edges_mev[kept], np.where(np.abs(division) > 1e-9, division, 0).astype(np.float32))
