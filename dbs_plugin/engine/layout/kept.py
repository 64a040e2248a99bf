"""Fields that are laid out, kept for the spectra or the spots' doses that follow."""

from collections.abc import Hashable

from dbs_plugin.engine.layout.layers import ReadyField
from dbs_plugin.engine.memory import free_bytes

_MOST_BYTES, _MOST_FREE_SHARE = 5e8, 0.1


class KeptFields:
    """Each is found by the very objects that it was made from, and by a value."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, tuple[ReadyField, object]] = {}

    def offer(self, ready: ReadyField, objects: tuple[object, ...], value: Hashable) -> None:
        """It is kept if there is room."""
        layouts = [ready.layout, *(other.layout for other, _ in list(self._kept.values()))]
        if sum(layout.nbytes for layout in layouts) <= min(_MOST_BYTES, _MOST_FREE_SHARE * free_bytes()):
            self._kept[(*map(id, objects), value)] = ready, objects  # while they are held, no other has their ids

    def take(self, objects: tuple[object, ...], value: Hashable) -> ReadyField | None:
        return self._kept.pop((*map(id, objects), value), (None,))[0]
