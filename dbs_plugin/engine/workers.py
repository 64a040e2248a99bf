"""The threads that run the engine's kernels, which release the interpreter's lock."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from typing import TypeVar

T = TypeVar("T")

_HEARTBEAT_S = 0.1
_PIECES_PER_THREAD = 8


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers:
    """A context in which tasks run on `count` threads. The heartbeat is called from the waiting thread."""

    def __init__(self, count: int | None, heartbeat: Callable[[], None] = lambda: None) -> None:
        self.count = count or available_cores()
        self.heartbeat = heartbeat
        self.stopping = False  # long tasks look at this between their steps
        self._pool: ThreadPoolExecutor | None = None

    def __enter__(self) -> Workers:
        self._pool = ThreadPoolExecutor(self.count, "dbs")
        return self

    def __exit__(self, *_: object) -> None:
        self.stopping = True
        if self._pool:
            self._pool.shutdown(cancel_futures=True)

    def run(self, tasks: Iterable[Callable[[], T]]) -> list[T]:
        """The tasks' results, in order. Outside the context they run one by one in the calling thread."""
        if self._pool is None:
            return [task() for task in tasks]
        return self._wait_for([self._pool.submit(task) for task in tasks])

    def in_turn(self, tasks: Iterable[Callable[[], T]]) -> list[T]:
        """Run tasks that are mostly Python in the calling thread. Several threads would only fight for the lock."""
        found = []
        for task in tasks:
            found.append(task())
            self.heartbeat()
        return found

    def over(self, count: int, task: Callable[[range], T]) -> list[T]:
        """Run a short task on pieces of range(count). The calling thread takes part, as others are slow to wake."""
        if self._pool is None or self.count == 1 or count < 2:
            return [task(range(count))]
        pieces, found = min(count, _PIECES_PER_THREAD * self.count), dict[int, T]()
        waiting = iter(range(pieces))

        def take_pieces() -> None:
            for i in waiting:
                if not self.stopping:
                    found[i] = task(range(count * i // pieces, count * (i + 1) // pieces))

        others = [self._pool.submit(take_pieces) for _ in range(min(self.count, pieces) - 1)]
        take_pieces()
        self._wait_for([other for other in others if not other.cancel()])
        self.heartbeat()
        return [found[i] for i in range(pieces)]

    def _wait_for(self, futures: list[Future[T]]) -> list[T]:
        pending = set(futures)
        while pending:
            done, pending = wait(pending, _HEARTBEAT_S, FIRST_EXCEPTION)
            for future in done:
                future.result()
            self.heartbeat()
        return [future.result() for future in futures]
