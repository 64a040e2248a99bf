"""The structures' colours, and names in any script on a picture file."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from matplotlib.text import Text

    from dicom_io.structures.structure_set import StructureSet

LUMINANCE = (0.299, 0.587, 0.114)  # of red, green and blue (ITU-R BT.601)
_PALEST = 0.62  # luminance of a line that still shows on white
_LONGEST_NAME = 40
_OWN_FAMILY = "DejaVu Sans"  # it comes with Matplotlib


def structure_colours(structures: StructureSet | None, names: Iterable[str]) -> dict[str, str]:
    """The file's own colours as #rrggbb, darkened where pale, and replaced where an earlier structure has the same."""
    from matplotlib import colormaps
    from matplotlib.colors import to_hex

    if structures is None:
        return {}
    spare, found = list(colormaps["tab20"](np.r_[0:20:2, 1:20:2])[:, :3]), {}
    taken = [np.full(3, np.inf)]
    for name in structures.names:
        own = np.array(structures.color(name)) / 255
        shades = [rgb * _PALEST / max(rgb @ LUMINANCE, _PALEST) for rgb in (own, *spare)]
        taken.append(next((rgb for rgb in shades if np.abs(rgb - taken).sum(1).min() > 0.15), shades[0]))
        found[name] = to_hex(tuple(taken[-1]))
    return {name: found[structures.resolve(name)] for name in names}


def add_legend(figure: Figure, colours: Mapping[str, str], place: Any, columns: int = 1) -> None:
    """For picture files. A page writes its names as text, which the reader's own fonts draw."""
    from matplotlib.lines import Line2D

    if not colours:
        return
    lines = [Line2D([], [], color=colour) for colour in colours.values()]
    legend = figure.legend(lines, [""] * len(lines), loc=place, ncols=columns, frameon=False)
    for text, name in zip(legend.get_texts(), colours, strict=True):
        text.set_text(" ".join(name.split())[:_LONGEST_NAME])
        make_drawable(text)


def make_drawable(text: Text) -> None:
    """Give a text the fonts that it needs. A character that no font here has is written as its number."""
    found = {character: _family_with(character) for character in text.get_text()}
    text.set(
        text="".join(character if found[character] else f"[U+{ord(character):04X}]" for character in text.get_text()),
        fontfamily=list(dict.fromkeys([_OWN_FAMILY, *filter(None, found.values())])),
        parse_math=False,  # a name is text, whatever dollar signs it holds
    )


@cache
def _family_with(character: str) -> str | None:
    from matplotlib.font_manager import FontProperties, findfont, fontManager, get_font

    plain = {font.name for font in fontManager.ttflist if (font.style, font.weight) == ("normal", 400)}
    for family in sorted(plain, key=lambda name: (name != _OWN_FAMILY, "Sans" not in name, name)):
        if not family.startswith("Last Resort"):  # it has a box for every character
            try:
                if get_font(findfont(FontProperties(family=[family]))).get_char_index(ord(character)):
                    return family
            except (OSError, RuntimeError):  # a font that cannot be opened
                continue
    return None
