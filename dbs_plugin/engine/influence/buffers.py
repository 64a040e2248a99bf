"""Memory that is used again for each group of spots. Fresh pages would cost a fifth of the time."""

import math
from collections.abc import Callable
from queue import SimpleQueue
from typing import TypeVar

import numpy as np

from heterogeneity.marching.fan import aligned_zeros

Made = TypeVar("Made")
Kept = TypeVar("Kept")

_SPARE_ROOM = 1.25  # in a buffer that grows, so that it seldom has to


class Buffers:
    """Each call of `zeros` since `reset` has a buffer of its own."""

    def __init__(self) -> None:
        self._arrays: list[np.ndarray] = []
        self._used = 0

    def reset(self) -> None:
        self._used = 0

    def zeros(self, *shape: int) -> np.ndarray:
        size, turn = math.prod(shape), self._used
        self._used += 1
        if turn == len(self._arrays) or len(self._arrays[turn]) < size:
            self._arrays[turn : turn + 1] = [aligned_zeros(int(_SPARE_ROOM * size))]
        else:
            self._arrays[turn][:size].view(np.uint8).fill(0)  # bytes are cleared the quickest
        return self._arrays[turn][:size].reshape(shape)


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
