"""The parts of planes that hold values."""

import numpy as np

from heterogeneity.marching.bounds import bounds_of, clear, find_bounds, grown, shrunk, whole
from heterogeneity.marching.simd import leaf_kernel

SHAPE = 7, 12, 15


def cells_in(bounds):
    _, row, column = np.indices(SHAPE)
    first_row, end_row, first_column, end_column = bounds.T[..., None, None]
    return (first_row <= row) & (row < end_row) & (first_column <= column) & (column < end_column)


def block(*where):
    mask = np.zeros(SHAPE, bool)
    mask[where] = True
    return mask


@leaf_kernel
def find_all(values, blocks, bounds):
    for plane in range(len(bounds)):
        find_bounds(values, blocks, plane, bounds)


def test_bounds_take_in_values_of_either_sign_in_any_channel_and_one_cell_more():
    values, bounds = np.zeros((3, *SHAPE, 8), np.float32), np.empty((7, 4), np.int64)
    values[0, 2, 3, 4, 7], values[1, 2, 6, 14, 0], values[2, 5, 5, 5, 0] = -1, 1, 1
    find_all(values, 2, bounds)
    assert np.array_equal(cells_in(bounds), block(2, slice(2, 8), slice(3, 15)))


def test_clearing_spares_what_lies_outside():
    values, mask = np.ones((2, *SHAPE, 8), np.float32), block(slice(1, 3), slice(4, 9), slice(0, 6))
    clear(values, bounds_of(mask))
    assert np.array_equal(values, np.broadcast_to(~mask[..., None], values.shape))


def test_they_grow_as_far_as_the_grid_goes_and_shrink_back_except_from_its_sides():
    wider = grown(bounds_of(block(3, slice(5, 7), slice(1, 4))), 1, 2, SHAPE)
    assert np.array_equal(cells_in(wider), block(slice(2, 5), slice(3, 9), slice(0, 6)))
    assert np.array_equal(cells_in(shrunk(wider, 1, 2, SHAPE)), block(3, slice(5, 7), slice(0, 4)))
    assert cells_in(shrunk(whole(SHAPE), 1, 2, SHAPE)).all()
