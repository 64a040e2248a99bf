"""What keeps the first compilation short."""

import numpy as np
import pytest
from numba import njit

from heterogeneity.arrays import empty, zeros
from heterogeneity.helpers import compiled_helper


def test_a_helper_is_compiled_once_for_all_constants_and_only_into_its_caller():
    @compiled_helper()
    def scaled(x, factor):
        return x * factor

    assert njit(lambda x: scaled(x, 2) + scaled(x, 5))(1.5) == 10.5
    (compiled,) = scaled.overloads.values()
    assert not list(compiled.library.get_defined_functions())


def test_a_helper_refuses_a_call_from_python():
    @compiled_helper()
    def doubled(x):
        return 2 * x

    assert njit(lambda x: doubled(x))(1.5) == 3
    with pytest.raises(TypeError, match="doubled is a helper"):
        doubled(1.5)


def test_kernels_make_arrays_as_numpy_does():
    @njit
    def made(rows):
        for _ in range(3):  # so that the memory is not fresh
            dirty = empty((rows, 3, 5), np.int16)
            dirty[:] = 7
        return dirty, zeros((rows, 3, 5), np.int16), zeros(rows, np.float64), zeros((0, 8), np.float32)

    expected = np.full((4, 3, 5), 7, np.int16), np.zeros((4, 3, 5), np.int16), np.zeros(4), np.zeros((0, 8), np.float32)
    for found, own in zip(made(4), expected, strict=True):
        np.testing.assert_array_equal(found, own, strict=True)
        assert found.flags.c_contiguous
