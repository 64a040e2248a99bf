"""The first run's compilation, shared among several processes. Numba compiles one kernel at a time in each.

`kernels.json` lists the kernels of a plain dose with their arguments' types, the slowest to compile first. The helpers
leave their code in numba's cache. Whatever the list lacks, or a helper fails at, is compiled when it is needed.
"""

from __future__ import annotations

import importlib
import json
import os
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
from numba import from_dtype, types
from numba.core import event

from dbs_plugin.cli.process import short_lived, with_deep_stack, without_collecting

KERNELS_FILE = Path(__file__).with_name("kernels.json")  # made by make_kernel_list.py
_MOST_PROCESSES = 4  # with more, all would wait for the slowest kernel


def described(kernel: Any, arguments: Any) -> list[Any]:
    """An entry of the list."""
    return [_name(kernel.py_func), [_describe(one) for one in arguments]]


def _name(thing: Any) -> str:
    return f"{thing.__module__}:{thing.__qualname__}"


def _named(name: str) -> Any:
    module, attribute = name.split(":")
    return getattr(importlib.import_module(module), attribute)


def _describe(numba_type: Any) -> Any:
    if isinstance(numba_type, types.Array):
        return ["array", _describe(numba_type.dtype), numba_type.ndim, numba_type.layout, not numba_type.mutable]
    if isinstance(numba_type, types.Omitted):
        return ["omitted", numba_type.value]
    if isinstance(numba_type, types.Record):
        return ["record", json.loads(json.dumps(numba_type.dtype.descr))]
    if isinstance(numba_type, types.BaseTuple):
        items: Any = numba_type
        return [_name(getattr(numba_type, "instance_class", tuple)), *map(_describe, items)]
    return "boolean" if numba_type == types.boolean else str(numba_type)


def _type(description: Any) -> Any:
    if isinstance(description, str):
        return getattr(types, description)
    kind, *parts = description
    if kind == "array":
        return types.Array(_type(parts[0]), *parts[1:])
    if kind == "omitted":
        return types.Omitted(*parts)
    if kind == "record":
        return from_dtype(np.dtype([(name, code, *map(tuple, shape)) for name, code, *shape in parts[0]]))
    return types.BaseTuple.from_types(list(map(_type, parts)), _named(kind))


def kernel_and_types(entry: list[Any]) -> tuple[Any, tuple[Any, ...]]:
    return _named(entry[0]), tuple(map(_type, entry[1]))


def _compile(entry: list[Any]) -> None:
    with suppress(Exception):  # the run itself meets the same fault, and reports it
        kernel, argument_types = kernel_and_types(entry)
        kernel.compile(argument_types)


class _Sharer(event.Listener):
    """When a listed kernel has to be compiled, this process and its helpers take all the others before it goes on."""

    def __init__(self, helper_count: int) -> None:
        self._helper_count = helper_count
        self._first: Any = None
        self._threads: list[threading.Thread] = []
        self._waiting: deque[list[Any]] = deque()

    def on_start(self, compilation: event.Event) -> None:
        if self._first is None:
            entries = json.loads(KERNELS_FILE.read_bytes())
            if (entry := described(compilation.data["dispatcher"], compilation.data["args"])) in entries:
                self._first = compilation.data["dispatcher"]
                self._waiting.extend(other for other in entries if other != entry)
                for own in islice(self._entries(), self._helper_count):
                    self._threads.append(threading.Thread(target=self._feed_helper, args=[own]))
                    self._threads[-1].start()

    def on_end(self, compilation: event.Event) -> None:
        if compilation.data["dispatcher"] is self._first:
            threads, self._threads = self._threads, []
            try:
                has_compiled = compilation.data["args"] in self._first.overloads  # and was not interrupted
                with without_collecting():
                    for entry in self._entries() if has_compiled else ():
                        _compile(entry)
            finally:
                self._waiting.clear()
                for thread in threads:
                    thread.join()

    def _entries(self) -> Iterator[list[Any]]:
        with suppress(IndexError):
            while True:
                yield self._waiting.popleft()

    def _feed_helper(self, first: list[Any]) -> None:
        command = [sys.executable, "-P", "-m", __name__]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}  # it must find this very package
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        with suppress(OSError), subprocess.Popen(command, env=environment, text=True, **pipes) as helper:
            assert helper.stdin and helper.stdout
            for entry in chain([first], self._entries()):
                print(json.dumps(entry), file=helper.stdin, flush=True)
                if not helper.stdout.readline():
                    break


@contextmanager
def shared_compilation(cores: int) -> Iterator[None]:
    if cores < 2:
        yield
        return
    with event.install_listener("numba:compile", _Sharer(min(cores, _MOST_PROCESSES) - 1)):
        yield


def _help() -> None:
    """Compile each entry of the input, and answer with an empty line."""
    for line in sys.stdin:
        _compile(json.loads(line))
        print(flush=True)


if __name__ == "__main__":
    with short_lived(), without_collecting():
        with_deep_stack(_help)
        sys.exit(0)
