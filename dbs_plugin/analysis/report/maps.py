"""The maps of a page: a picture for each plane, with scales and legends as text, so that they fit any screen."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.colors import to_hex
from matplotlib.ticker import MaxNLocator

from dbs_plugin.analysis.report import html
from dbs_plugin.analysis.report.backdrop import Backdrop
from dbs_plugin.analysis.report.html import Markup, tag
from dbs_plugin.analysis.report.overlays import Overlay, colour_table
from dbs_plugin.analysis.report.planes import VIEWS, Plane

_BANDS = 32  # of a colour scale; an even number leaves its middle sharp
_MARKS = (
    "Numbered arrows are the beams; ⊗ is one that runs into the picture, and ⊙ out of it. The isocentre is a +, or an "
    "× where it lies in another plane."
)


class Maps:
    """Three planes through one point, with the outlines of the structures in `colours`."""

    def __init__(self, backdrop: Backdrop, centre_mm: np.ndarray, colours: Mapping[str, str]) -> None:
        self.backdrop, self.centre_mm, self.colours = backdrop, centre_mm, colours
        self._planes = [Plane(backdrop, view, centre_mm, colours) for view in VIEWS]

    def pictures(self, overlays: Sequence[Overlay], caption: str) -> list[Markup]:
        return [*map(self._row, overlays), html.note(f"{caption} {marks_note(self.backdrop)}")]

    def _row(self, overlay: Overlay) -> Markup:
        planes = (
            tag(
                "div",
                plane.title,
                html.image(plane.figure(overlay), f"{overlay.label}. {plane.title}"),
                style=f"flex-grow:{100 * plane.aspect:.2f}",
            )
            for plane in self._planes
        )
        legends = key_of(overlay), html.legend(self.colours, "Structures")
        return tag("figure", tag("h3", overlay.label), tag("div", *planes, class_="planes"), *legends)


def marks_note(backdrop: Backdrop) -> str:
    air = "" if backdrop.patient.values.all() else "The air around the patient is not painted."
    return f"{air} {_MARKS if backdrop.aims else ''}".strip()


def key_of(overlay: Overlay) -> Markup:
    """The colour scale, and any isodose lines."""
    table = colour_table(overlay.colormap)
    shades = table[len(table) // _BANDS // 2 :: len(table) // _BANDS]
    stops = ",".join(f"{to_hex(rgb)} 0 {100 * (band + 1) / _BANDS:g}%" for band, rgb in enumerate(shades))
    values = np.array(MaxNLocator(6, steps=(1, 2, 5, 10)).tick_values(overlay.bottom, overlay.top))
    shares = (values - overlay.bottom) / (overlay.top - overlay.bottom)
    ticks = (
        tag("span", f"{round(value, 12):zg}", style=f"left:{share:.2%}")
        for value, share in zip(values, shares, strict=True)
        if -1e-6 < share < 1 + 1e-6
    )
    scale = tag(
        "div", tag("div", style=f"background:linear-gradient(90deg,{stops})"), tag("div", *ticks), class_="scale"
    )
    if overlay.is_stepped:
        return html.joined([scale, html.note("Blue passes, with a gamma of at most 1. Yellow and red fail.")])
    if overlay.isodoses is None:
        return scale
    lines = (
        tag("span", tag("i", class_="line", style=f"background:{colour}"), name)
        for name, _, colour in overlay.isodoses.lines
    )
    return html.joined(
        [scale, tag("div", tag("b", "Isodoses"), *lines, class_="legend"), html.note(f"{overlay.isodoses}.")]
    )
