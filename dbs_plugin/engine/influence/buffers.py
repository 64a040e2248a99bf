"""Memory that is used again for each group of spots. Fresh pages would cost a fifth of the time."""

import math
from collections.abc import Callable, Iterable
from queue import SimpleQueue
from typing import TypeVar

import numpy as np

from heterogeneity.marching.bounds import clear
from heterogeneity.marching.fan import aligned_zeros

Made = TypeVar("Made")
Kept = TypeVar("Kept")

_SPARE_ROOM = 1.25  # in a buffer that grows, so that it seldom has to


class Buffers:
    """Each call of `zeros` since `reset` has a buffer of its own."""

    def __init__(self) -> None:
        self._arrays: list[np.ndarray] = []
        self._lent: list[np.ndarray] = []
        self._bounded: dict[int, tuple[np.ndarray, np.ndarray]] = {}  # by their addresses

    def reset(self) -> None:
        for array in self._lent:
            if bounded := self._bounded.get(array.ctypes.data):
                clear(*bounded)
            else:
                array.view(np.uint8).fill(0)  # bytes are cleared the quickest
        self._lent, self._bounded = [], {}

    def zeros(self, *shape: int) -> np.ndarray:
        size, turn = math.prod(shape), len(self._lent)
        if turn == len(self._arrays) or len(self._arrays[turn]) < size:
            self._arrays[turn : turn + 1] = [aligned_zeros(int(_SPARE_ROOM * size))]
        self._lent.append(self._arrays[turn][:size])
        return self._lent[-1].reshape(shape)

    def note_bounds(self, written: Iterable[tuple[np.ndarray, np.ndarray]]) -> None:
        """Some of the arrays are zero outside these bounds, and need no clearing there."""
        self._bounded = {values.ctypes.data: (values, bounds) for values, bounds in written if values.size}


class BufferPool:
    """So many sets of buffers. Further threads wait for one, which bounds the memory."""

    def __init__(self, count: int) -> None:
        self._free: SimpleQueue[Buffers] = SimpleQueue()
        for _ in range(count):
            self._free.put(Buffers())

    def lend(self, make: Callable[[Buffers], Made], keep: Callable[[Made], Kept]) -> Kept:
        """Make something in the buffers, and return what is kept of it."""
        buffers = self._free.get()
        try:
            buffers.reset()
            return keep(make(buffers))
        finally:
            self._free.put(buffers)
