"""Start-up and exit of the `dbs` process, which can take as long as the calculation. None of it suits a library."""

from __future__ import annotations

import atexit
import gc
import io
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

_ALLOCATIONS_BETWEEN_COLLECTIONS = 100_000  # imports make a million objects and no garbage
# A library, a name that it has once it has started, and what it imports if it can: together 0.2 s. SimpleITK decodes
# compressed pixels here, nothing is downloaded, and numba only looks at SciPy's version.
_UNUSED_EXTRAS = (
    ("pydicom", "dcmread", {"PIL", "gdcm", "jpeg_ls", "libjpeg", "openjpeg", "pylibjpeg", "requests", "rle", "tqdm"}),
    ("numba", "njit", {"scipy"}),
)


@contextmanager
def short_lived() -> Iterator[None]:
    """Collect garbage seldom, and end without taking every module apart."""
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin on the cores that the engine needs
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name in another script must not end a batch
        sys.stdout.reconfigure(errors="backslashreplace")
    sys.meta_path.insert(0, _HideExtras())
    status: list[int] = []
    atexit.register(_leave, status)  # registered first, so it runs after the libraries' own handlers
    try:
        yield
    except SystemExit as end:
        if isinstance(end.code, int):
            status.append(end.code)
        raise


@contextmanager
def without_collecting() -> Iterator[None]:
    """For importing and compiling, which make many objects that last. Later collections pass them over too."""
    if gc.get_threshold()[0] != _ALLOCATIONS_BETWEEN_COLLECTIONS:  # the process is not ours, and may run for long
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _leave(status: list[int]) -> None:
    if status:
        with suppress(OSError, ValueError, AttributeError):  # on a closed stream, leave the usual way
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(status[0])


class _HideExtras:
    """While a library starts, it does not find its `_UNUSED_EXTRAS`. Whoever imports them later does."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        for library, sign_of_end, extras in _UNUSED_EXTRAS:
            if name in extras and library in sys.modules and not hasattr(sys.modules[library], sign_of_end):
                raise ModuleNotFoundError(name, name=name)


def with_deep_stack(function: Callable[[], object]) -> None:
    """Call a function with room for all its nested calls in one piece of the interpreter's stack.

    CPython maps that stack in pieces of 16 kB, and unmaps each on return. A loop that calls across the end of a piece
    pays for that every time, which cost numba's import 0.2 s. A frame of over half a megabyte gets a whole one.
    """

    def call() -> None:
        function()

    call.__code__ = call.__code__.replace(co_stacksize=2**16)
    call()
