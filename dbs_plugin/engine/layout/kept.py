"""Fields that a dose has laid out, kept for the spectra or the spots' doses that follow it."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from dbs_plugin.engine.layout.layers import ReadyField
from dbs_plugin.engine.memory import free_bytes

_MOST_BYTES, _MOST_FREE_SHARE = 5e8, 0.1
_IS_KEEPING = ContextVar("is_keeping", default=False)


@contextmanager
def keeping_layouts() -> Iterator[None]:
    """An engine that deposits a dose within this keeps its fields for one more use. Others free that memory."""
    token = _IS_KEEPING.set(True)
    try:
        yield
    finally:
        _IS_KEEPING.reset(token)


class KeptFields:
    """Each is found by the very objects that it was made from, and by a value."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, tuple[ReadyField, object]] = {}

    def offer(self, ready: ReadyField, objects: tuple[object, ...], value: Hashable) -> None:
        """It is kept if that was asked for, and there is room."""
        if _IS_KEEPING.get():
            layouts = [ready.layout, *(other.layout for other, _ in self._kept.values())]
            if sum(layout.nbytes for layout in layouts) <= min(_MOST_BYTES, _MOST_FREE_SHARE * free_bytes()):
                self._kept[(*map(id, objects), value)] = ready, objects  # while they are held, no other has their ids

    def take(self, objects: tuple[object, ...], value: Hashable) -> ReadyField | None:
        return self._kept.pop((*map(id, objects), value), (None,))[0]
