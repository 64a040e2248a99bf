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
from heterogeneity.arrays import empty, zeros
from heterogeneity.marching.simd import (
    LANE_NUMBERS,
    LEAST_DIVISOR,
    WIDTH,
    any_below,
    array_helper,
    at_most,
    from_zero_on,
    inlined,
    kernel,
    leaf_kernel,
    load,
    store,
    total,
)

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


@kernel
def _pack(voxels: np.ndarray, values: np.ndarray, spots: int, spread_gy: float, level_gy: float) -> Any:
    near, far = empty(len(voxels), np.uint32), empty(len(voxels), np.uint32)
    opens_run, near_count, far_count = empty(len(voxels), np.bool_), 0, 0
    is_used, run_count, last_voxel = from_zero_on(spots - 1 - load(LANE_NUMBERS, 0)), 0, -2
    for i in range(len(voxels)):
        doses_gy = load(values, i * WIDTH)
        mean_gy = total(doses_gy) / spots
        off_gy = (doses_gy - mean_gy) * is_used
        if any_below(at_most(off_gy, 0 - off_gy), -spread_gy) or mean_gy > level_gy:
            near[near_count], near_count = i, near_count + 1
        else:
            far[far_count], opens_run[far_count] = i, voxels[i] != last_voxel + 1 or voxels[i] % _SLAB_VOXELS == 0
            far_count, run_count, last_voxel = far_count + 1, run_count + opens_run[far_count], voxels[i]

    near_voxels, run_voxels = empty(near_count, np.int32), empty(run_count, np.int32)
    run_starts, run = empty(run_count + 1, np.int32), 0
    for i in range(near_count):
        near_voxels[i] = voxels[near[i]]
    for i in range(far_count):
        if opens_run[i]:
            run_voxels[run], run_starts[run], run = voxels[far[i]], i, run + 1
    run_starts[-1] = far_count

    near_codes, far_codes = (
        empty((len(values), near_count, WIDTH), np.int16),
        empty((len(values), far_count), np.int16),
    )
    scales, kept = empty((len(values), 2), np.float64), empty(max(near_count * WIDTH, far_count), np.float32)
    for quantity in range(len(values)):
        first = quantity * values.shape[1] * WIDTH
        for i in range(near_count):
            store(kept, i * WIDTH, load(values, first + np.int64(near[i]) * WIDTH))
        scales[quantity, 0] = _encode(kept, near_codes[quantity].reshape(-1))
        for i in range(far_count):
            kept[i] = total(load(values, first + np.int64(far[i]) * WIDTH)) * np.float32(1 / spots)
        scales[quantity, 1] = _encode(kept, far_codes[quantity])
    return near_voxels, near_codes, run_voxels, run_starts, far_codes, scales


@array_helper
def _encode(values: np.ndarray, codes: np.ndarray) -> float:
    """Fill the codes from as many of the values, and return their scale."""
    bits, highest_bits = values.view(np.int32), np.int32(0)
    for i in range(len(codes)):  # the bits of magnitudes are in their order, and compare as vectors
        highest_bits = max(highest_bits, np.int32(bits[i] & 0x7FFFFFFF))
    highest = max(float(np.int32(highest_bits).view(np.float32)), LEAST_DIVISOR)
    per_value = np.float32(_LARGEST_CODE / highest)
    for i in range(len(codes)):
        codes[i] = np.rint(values[i] * per_value)
    return highest / _LARGEST_CODE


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
    weights, summed, codes = zeros(WIDTH, np.float64), 0.0, group.near_codes[quantity]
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
