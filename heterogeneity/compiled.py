"""Numba kernels whose code on disk is renewed when any source that they depend on changes.

Numba itself looks only at the file that defines a kernel. A function or constant from another file is compiled into
the kernel, and would stay there after it was edited.
"""

import hashlib
import re
import zlib
from collections.abc import Callable
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys

_PACKAGES = ("dbs_plugin", "dicom_io", "heterogeneity")
_IMPORT = re.compile(r"^(?:from ([\w.]+) import (\([^)]*\)|.*)|import ([\w.]+))", re.MULTILINE)


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator like `numba.njit(cache=True, **options)`, whose cache follows the kernel's imports.

    Parameters
    ----------
    **options
        Passed to `numba.njit`.

    Returns
    -------
    callable
        The decorator.
    """

    options["no_cfunc_wrapper"] = True  # no kernel is passed as a function pointer, and the wrappers are slow to make

    def decorate(function: Callable[..., Any]) -> Any:
        kernel: Any = njit(**options)(function)
        if kernel is not function:  # as it is with NUMBA_DISABLE_JIT
            kernel._cache = _LateCache(function)  # what cache=True does; numba has no public hook for this
        return kernel

    return decorate


class _LateCache:
    """A `_KernelCache` that is made on first use. Each takes a millisecond, and a run calls few of the kernels."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, source = function, Path(function.__code__.co_filename)
        # The sources are read now. Later they may have been edited, and no longer be those of this function.
        self._stamp = _digest(source, source.parents[function.__module__.count(".")])

    @cached_property
    def _cache(self) -> "_KernelCache":
        return _KernelCache(self._function, self._stamp)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)


class _KernelCache(FunctionCache):
    def __init__(self, function: Callable[..., Any], stamp: str) -> None:
        super().__init__(function)
        self._cache_file = _KernelFiles(self._cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba's own first imports all of its compiler, which takes 0.3 s. Stored code needs only the runtime."""
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


class _KernelFiles(IndexDataCacheFile):
    def save(self, key: Any, data: Any) -> None:
        """Numba numbers the files, so two processes that compile at once can store different code under one name."""
        name = self._data_name(zlib.crc32(repr(key).encode()))
        self._save_data(name, data)
        self._save_index(self._load_index() | {key: name})


@cache
def _digest(source: Path, root: Path) -> str:
    """Of a source file and of the project's files that it imports at its top level, directly or not."""
    found, waiting = {source}, [source]
    while waiting:
        new = _imported_files(waiting.pop(), root) - found
        found |= new
        waiting += new
    return hashlib.sha256("".join(sorted(map(_text, found))).encode()).hexdigest()


@cache
def _imported_files(source: Path, root: Path) -> frozenset[Path]:
    files = []
    for package, names, module in _IMPORT.findall(_text(source)):
        if (package or module).split(".")[0] in _PACKAGES:
            path = root.joinpath(*(package or module).split("."))
            if path.is_dir():
                files += [path / "__init__.py", *(path / f"{name}.py" for name in re.findall(r"\w+", names))]
            else:
                files.append(path.with_suffix(".py"))
    return frozenset(file for file in files if file.is_file())


@cache
def _text(source: Path) -> str:
    return source.read_text(encoding="utf-8")
