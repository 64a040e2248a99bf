"""Influence matrices: a sparse column for each spot."""

from typing import Any, NamedTuple

import numpy as np

from dbs_plugin.engine.influence.spot_groups import GroupDose
from dbs_plugin.engine.workers import Workers
from heterogeneity.arrays import empty, zeros
from heterogeneity.marching.simd import kernel


class Columns(NamedTuple):
    """Those of a group of spots, one after another."""

    spots: np.ndarray
    starts: np.ndarray
    voxels: np.ndarray
    values: np.ndarray  # [quantity, entry]

    @property
    def nbytes(self) -> int:
        return self.voxels.nbytes + self.values.nbytes

    @property
    def later_bytes(self) -> int:
        """What they take again in the matrices, each of which has indices of its own."""
        return 2 * self.values.nbytes


def columns_of(dose: GroupDose) -> Columns:
    return Columns(dose.spots, *_by_spot(dose.voxels, dose.values, len(dose.spots), dose.least_gy / 2))


@kernel
def _by_spot(
    voxels: np.ndarray, values: np.ndarray, spots: int, least_gy: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    starts = zeros(spots + 1, np.int64)
    for i in range(len(voxels)):
        for spot in range(spots):
            starts[spot + 1] += values[0, i, spot] > least_gy
    for spot in range(spots):
        starts[spot + 1] += starts[spot]
    kept, entries = empty(starts[-1], np.int32), empty((len(values), starts[-1]), np.float32)
    ends = starts.copy()
    for i in range(len(voxels)):
        for spot in range(spots):
            if values[0, i, spot] > least_gy:
                entry = np.uint64(ends[spot])
                kept[entry] = voxels[i]
                for quantity in range(len(values)):
                    entries[quantity, entry] = values[quantity, i, spot]
                ends[spot] += 1
    return starts, kept, entries


def assembled(groups: list[Any], voxel_count: int, workers: Workers) -> list[Any]:
    """A matrix for each quantity. It empties the list of `Columns` as it goes, to spare memory."""
    from scipy.sparse import csc_array

    counts = np.zeros(1 + sum(len(group.spots) for group in groups), np.int64)
    for group in groups:
        counts[1 + group.spots] = np.diff(group.starts)
    starts = np.cumsum(counts).astype(np.int32 if counts.sum() < 2**31 else np.int64)
    arrays = [(np.empty(starts[-1], np.float32), np.empty(starts[-1], starts.dtype)) for _ in groups[0].values]

    def move(part: range) -> None:
        for index in part:
            group, groups[index] = groups[index], None
            for spot, first, end in zip(group.spots, group.starts[:-1], group.starts[1:], strict=True):
                where = slice(starts[spot], starts[spot + 1])
                for (values, voxels), own in zip(arrays, group.values, strict=True):
                    values[where], voxels[where] = own[first:end], group.voxels[first:end]

    workers.over(len(groups), move)
    return [csc_array((*pair, starts.copy()), (voxel_count, len(starts) - 1)) for pair in arrays]
