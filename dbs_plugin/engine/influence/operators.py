"""Linear operators from the spots' protons to dose, in a small part of a matrix's memory.

Near a group of spots, each voxel keeps a value for each of them. Further out their halos are faint and nearly the same,
and a voxel keeps only their mean. Values are 16-bit integers, on one scale for the near voxels and one for the far.
Products are summed in double precision from the same numbers both ways, so the transpose is exact.
"""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from dbs_plugin.engine.influence.spot_groups import GroupDose
from dbs_plugin.engine.workers import Workers, available_cores
from heterogeneity.marching.simd import WIDTH, inlined, kernel, leaf_kernel

# Shares of a spot's peak. A voxel is far if no spot's dose is further from their mean than the first, which is then the
# largest error of one spot alone, and if that mean is below the second, which keeps the far scale fine.
_FAR_SPREAD_SHARE = 0.001
_FAR_LEVEL_SHARE = 0.02
_LARGEST_CODE = 2**15 - 1
_SLAB_VOXELS = 4096  # no run crosses a multiple of this, so that threads can divide the voxels there
_MOST_THREADS = 8  # a product is bound by the memory's speed


class Packed(NamedTuple):
    """A group of spots."""

    spots: np.ndarray
    near_voxels: np.ndarray
    near_codes: np.ndarray  # [quantity, voxel, lane]
    run_voxels: np.ndarray  # the first of each run of far voxels
    run_starts: np.ndarray  # where its codes begin, and last where they all end
    far_codes: np.ndarray  # [quantity, voxel]
    scales: np.ndarray  # [quantity, (near, far)]

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self)

    @property
    def later_bytes(self) -> int:
        """The operators use these very arrays."""
        return 0


class Operators(NamedTuple):
    of: dict[str, Any]  # scipy's LinearOperator, by quantity
    nbytes: int


def packed(dose: GroupDose) -> Packed:
    levels_gy = _FAR_SPREAD_SHARE * dose.peak_gy, _FAR_LEVEL_SHARE * dose.peak_gy
    return Packed(dose.spots, *_pack(dose.voxels, dose.values, len(dose.spots), *levels_gy))


@inlined
def _mean(values: np.ndarray, quantity: int, i: int, spots: int) -> Any:
    summed = np.float32(0)
    for lane in range(WIDTH):
        summed += values[quantity, i, lane]
    return summed / spots


@kernel
def _pack(voxels: np.ndarray, values: np.ndarray, spots: int, spread_gy: float, level_gy: float) -> Any:
    is_near, opens_run = np.empty(len(voxels), np.bool_), np.empty(len(voxels), np.bool_)
    scales, near_count, run_count = np.zeros((len(values), 2)), 0, 0
    for i in range(len(voxels)):
        mean_gy, off_gy = _mean(values, 0, i, spots), 0.0
        for spot in range(spots):
            off_gy = max(off_gy, abs(values[0, i, spot] - mean_gy))
        is_near[i] = off_gy > spread_gy or mean_gy > level_gy
        follows = i > 0 and not is_near[i - 1] and voxels[i] == voxels[i - 1] + 1 and voxels[i] % _SLAB_VOXELS > 0
        opens_run[i] = not is_near[i] and not follows
        near_count, run_count = near_count + is_near[i], run_count + opens_run[i]
        for quantity in range(len(values)):
            if is_near[i]:
                for spot in range(spots):
                    scales[quantity, 0] = max(scales[quantity, 0], abs(values[quantity, i, spot]) / _LARGEST_CODE)
            else:
                scales[quantity, 1] = max(scales[quantity, 1], abs(_mean(values, quantity, i, spots)) / _LARGEST_CODE)

    near_voxels, near_codes = np.empty(near_count, np.int32), np.empty((len(values), near_count, WIDTH), np.int16)
    run_voxels, run_starts = np.empty(run_count, np.int32), np.empty(run_count + 1, np.int32)
    far_codes = np.empty((len(values), len(voxels) - near_count), np.int16)
    for quantity in range(len(values)):
        per_near, per_far = 1 / max(scales[quantity, 0], 1e-300), 1 / max(scales[quantity, 1], 1e-300)
        near = far = run = 0
        for i in range(len(voxels)):
            if is_near[i]:
                near_voxels[near] = voxels[i]
                for lane in range(WIDTH):
                    near_codes[quantity, near, lane] = np.rint(values[quantity, i, lane] * per_near)
                near += 1
                continue
            if opens_run[i]:
                run_voxels[run], run_starts[run] = voxels[i], far
                run += 1
            far_codes[quantity, far] = np.rint(_mean(values, quantity, i, spots) * per_far)
            far += 1
    run_starts[-1] = far_codes.shape[1]
    return near_voxels, near_codes, run_voxels, run_starts, far_codes, scales


@inlined
def _first_from(voxels: np.ndarray, voxel: int) -> int:
    low, high = 0, len(voxels)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if voxels[middle] < voxel else (low, middle)
    return low


@kernel
def _add_product(group: Packed, quantity: int, protons: np.ndarray, first: int, end: int, result: np.ndarray) -> None:
    """Add a group's dose to the voxels from `first` to before `end`."""
    weights, summed, codes = np.zeros(WIDTH), 0.0, group.near_codes[quantity]
    for lane in range(len(group.spots)):
        weights[lane] = protons[group.spots[lane]] * group.scales[quantity, 0]
        summed += protons[group.spots[lane]] * group.scales[quantity, 1]
    for i in range(_first_from(group.near_voxels, first), _first_from(group.near_voxels, end)):
        value, own = 0.0, np.uint64(i)
        for lane in range(WIDTH):
            value += codes[own, lane] * weights[lane]
        result[np.uint32(group.near_voxels[own])] += value
    far_codes = group.far_codes[quantity]
    for run in range(_first_from(group.run_voxels, first), _first_from(group.run_voxels, end)):
        start, voxel = np.uint64(group.run_starts[run]), np.uint64(group.run_voxels[run])
        for step in range(np.uint64(group.run_starts[run + 1]) - start):
            result[voxel + step] += far_codes[start + step] * summed


@leaf_kernel
def _transposed_product(group: Packed, quantity: int, of_voxels: np.ndarray, result: np.ndarray) -> None:
    """Fill in the group's spots."""
    codes, far_codes, far = group.near_codes[quantity], group.far_codes[quantity], 0.0
    for run in range(len(group.run_voxels)):
        start, voxel = np.uint64(group.run_starts[run]), np.uint64(group.run_voxels[run])
        for step in range(np.uint64(group.run_starts[run + 1]) - start):
            far += far_codes[start + step] * of_voxels[voxel + step]
    a = b = c = d = e = f = g = h = 0.0  # as plain numbers they stay in registers
    for i in range(len(codes)):
        x, own = of_voxels[np.uint32(group.near_voxels[i])], codes[i]
        a, b, c, d = a + own[0] * x, b + own[1] * x, c + own[2] * x, d + own[3] * x
        e, f, g, h = e + own[4] * x, f + own[5] * x, g + own[6] * x, h + own[7] * x
    near = a, b, c, d, e, f, g, h
    for lane in range(len(group.spots)):
        result[group.spots[lane]] = near[lane] * group.scales[quantity, 0] + far * group.scales[quantity, 1]


def operators_of(groups: list[Packed], names: Sequence[str], voxel_count: int, threads: int | None) -> Operators:
    from scipy.sparse.linalg import LinearOperator

    shape = voxel_count, sum(len(group.spots) for group in groups)
    bounds = _even_bounds(groups, voxel_count, min(threads or available_cores(), _MOST_THREADS))
    of = {
        name: LinearOperator(
            shape,
            matvec=partial(_product, groups, quantity, bounds),
            rmatvec=partial(_transposed, groups, quantity, len(bounds) - 1, shape[1]),
            dtype=float,
        )
        for quantity, name in enumerate(names)
    }
    return Operators(of, sum(group.nbytes for group in groups))


def _even_bounds(groups: list[Packed], voxel_count: int, parts: int) -> list[int]:
    """Voxels that divide the work of a product into equal parts."""
    slabs = voxel_count // _SLAB_VOXELS + 1
    work = np.cumsum(sum(np.bincount(group.near_voxels[::64] // _SLAB_VOXELS, minlength=slabs) for group in groups))
    inner = np.searchsorted(work, work[-1] * np.arange(1, parts) / parts) * _SLAB_VOXELS
    return [0, *inner.tolist(), voxel_count]


def _real(vector: np.ndarray) -> np.ndarray:
    return np.require(np.ravel(vector).astype(float, casting="same_kind", copy=False), requirements=("C", "W"))


def _product(groups: list[Packed], quantity: int, bounds: list[int], protons: np.ndarray) -> np.ndarray:
    protons, result = _real(protons), np.zeros(bounds[-1])

    def add(first: int, end: int) -> None:
        for group in groups:
            _add_product(group, quantity, protons, first, end, result)

    with Workers(len(bounds) - 1) as workers:
        workers.run(partial(add, *pair) for pair in pairwise(bounds))
    return result


def _transposed(groups: list[Packed], quantity: int, threads: int, spots: int, of_voxels: np.ndarray) -> np.ndarray:
    of_voxels, result = _real(of_voxels), np.empty(spots)

    def fill(first: int) -> None:
        for group in groups[first::threads]:
            _transposed_product(group, quantity, of_voxels, result)

    with Workers(threads) as workers:
        workers.run(partial(fill, first) for first in range(threads))
    return result
