"""The threads that run the engine's kernels, which release the interpreter's lock."""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_EXCEPTION, CancelledError, Future, ThreadPoolExecutor, wait
from typing import Generic, TypeVar

T = TypeVar("T")

_HEARTBEAT_S = 0.1
_PIECES_PER_THREAD = 8


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers:
    """A context in which tasks run on `count` threads. The heartbeat is called from the thread that made it."""

    def __init__(self, count: int | None, heartbeat: Callable[[], None] = lambda: None) -> None:
        self.count = count or available_cores()
        self.stopping = False  # long tasks look at this between their steps
        self._heartbeat, self._owner, self._next_beat_s = heartbeat, threading.get_ident(), 0.0
        self._pool: ThreadPoolExecutor | None = None

    def __enter__(self) -> Workers:
        self._pool = ThreadPoolExecutor(self.count, "dbs")
        return self

    def __exit__(self, *_: object) -> None:
        self.stopping = True
        if self._pool:
            self._pool.shutdown(cancel_futures=True)

    def run(self, tasks: Iterable[Callable[[], T]], meanwhile: Iterable[Callable[[], object]] = ()) -> list[T]:
        """The tasks' results, in order. Outside the context they run one by one in the calling thread.

        `meanwhile` is work that would be done anyway once it is needed. With several threads, the calling one does it
        now. That suits Python code: it then keeps no core waiting, and no two threads fight for the lock.
        """
        if self._pool is None:
            return [task() for task in tasks]
        futures = [self._pool.submit(task) for task in tasks]
        self.in_turn(meanwhile if self.count > 1 else ())
        return self.results(futures)

    def in_turn(self, tasks: Iterable[Callable[[], T]]) -> list[T]:
        """Run tasks that are mostly Python in the calling thread."""
        found = []
        for task in tasks:
            found.append(task())
            self._beat()
        return found

    def over(self, count: int, task: Callable[[range], T]) -> list[T]:
        """Run a short task on pieces of range(count). The calling thread takes part, as others are slow to wake."""
        if self._pool is None:
            return [task(range(count))]
        pieces, found = max(min(count, _PIECES_PER_THREAD * self.count), 1), dict[int, T]()
        waiting = iter(range(pieces))

        def take_pieces() -> None:
            for i in waiting:
                found[i] = task(range(count * i // pieces, count * (i + 1) // pieces))
                self._beat()

        others = [self._pool.submit(take_pieces) for _ in range(min(self.count, pieces) - 1)]
        take_pieces()
        self.results([other for other in others if not other.cancel()])
        return [found[i] for i in range(pieces)]

    def start(self, task: Callable[[], T]) -> Future[T] | None:
        """Give a task to the next thread that is free, if there are threads."""
        return self._pool.submit(task) if self._pool else None

    def results(self, futures: list[Future[T]]) -> list[T]:
        pending = set(futures)
        while pending:
            done, pending = wait(pending, _HEARTBEAT_S, FIRST_EXCEPTION)
            for future in done:
                future.result()
            self._beat()
        return [future.result() for future in futures]

    def _beat(self) -> None:
        if self.stopping:
            raise CancelledError
        if threading.get_ident() == self._owner and time.monotonic() >= self._next_beat_s:
            self._next_beat_s = time.monotonic() + _HEARTBEAT_S / 2
            self._heartbeat()


class Ahead(Generic[T]):
    """A task that may be started before its result is needed."""

    def __init__(self, task: Callable[[], T], workers: Workers) -> None:
        self._task, self._workers = task, workers
        self._future: Future[T] | None = None

    def start(self) -> None:
        self._future = self._workers.start(self._task)

    def result(self) -> T:
        return self._task() if self._future is None else self._workers.results([self._future])[0]
