"""Keeps the API reference from showing a wrong default."""

import re

import griffe

_CHOICES = re.compile(r"(?m)^(\S.* : )\{(.*?)\}")
_SHARED_ENTRY = re.compile(r"(?m)^(\**\w+(?:, \**\w+)+)((?: : .*)?(?:\n    .*)+)")


class TrueDefaults(griffe.Extension):
    """Griffe takes the first of `{"a", "b"}` for the default, and gives parameters in one entry the first one's."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            text = _CHOICES.sub(r"\1Literal[\2]", obj.docstring.value)
            obj.docstring.value = _SHARED_ENTRY.sub(_entry_for_each, text)


def _entry_for_each(shared: re.Match[str]) -> str:
    return "\n".join(name + shared[2] for name in shared[1].split(", "))
