"""The parts of a page. Any text that is not `Markup` is escaped, so nothing from a user's file becomes a tag."""

from __future__ import annotations

import base64
import hashlib
import html
import io
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from importlib.resources import files
from pathlib import Path

from matplotlib.figure import Figure

from dbs_plugin._version import __version__
from dicom_io.files.atomic import staged_file

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_VOID = ("img", "meta", "input")
_WIDE_IN = 8.0  # a wider figure scrolls on a narrow screen, since its letters would be too small


class Markup(str):
    """HTML that is safe as it stands."""


class Script(Markup):
    """Our own program, as a part of a section. The page's policy lets a browser run it, by its hash, and no other."""

    @property
    def source(self) -> str:
        return f"'sha256-{base64.b64encode(hashlib.sha256(self.encode()).digest()).decode()}'"


def joined(parts: Iterable[object]) -> Markup:
    return Markup("".join(part if isinstance(part, Markup) else html.escape(str(part)) for part in parts))


def tag(name: str, /, *children: object, **attributes: str) -> Markup:
    """`class_` stands for class."""
    written = "".join(f' {key.rstrip("_")}="{html.escape(value)}"' for key, value in attributes.items())
    return Markup(f"<{name}{written}>" + ("" if name in _VOID else f"{joined(children)}</{name}>"))


def note(text: str) -> Markup:
    return tag("p", text, class_="note")


def swatch(name: str, colour: str) -> Markup:
    return tag("span", tag("i", class_="swatch", style=f"background:{colour}"), tag("bdi", name), class_="named")


def legend(colours: Mapping[str, str], title: str = "") -> Markup:
    """Names are text of the page, so the reader's own fonts draw them, in any script."""
    names = [swatch(name, colour) for name, colour in colours.items()]
    return tag("div", *[tag("b", title)] * bool(title), *names, class_="legend") if names else Markup()


def cards(parts: Mapping[Markup, Markup]) -> Markup:
    """Each under its heading, side by side where there is room."""
    return tag("div", *(tag("div", tag("h3", heading), part) for heading, part in parts.items()), class_="cards")


def number(value: float, decimals: int = 2) -> str:
    return f"{value:z,.{decimals}f}" if math.isfinite(value) else "–"


def table(header: Sequence[str], rows: Iterable[Sequence[object]], text_columns: Iterable[int] = (0,)) -> Markup:
    styles = [{"class_": "text"} if column in text_columns else {} for column in range(len(header))]

    def line(cell: str, row: Sequence[object]) -> Markup:
        return tag("tr", *(tag(cell, value, **style) for value, style in zip(row, styles, strict=True)))

    body = tag("tbody", *(line("td", row) for row in rows))
    return tag("div", tag("table", tag("thead", line("th", header)), body), class_="table")


def facts(pairs: Mapping[str, object]) -> Markup:
    return tag("dl", *(part for name, value in pairs.items() for part in (tag("dt", name), tag("dd", value))))


def tiles(figures: Mapping[str, str]) -> Markup:
    return tag(
        "div", *(tag("div", tag("b", value), tag("span", name)) for name, value in figures.items()), class_="tiles"
    )


def warning_box(sentences: Iterable[str]) -> Markup:
    items = [tag("li", sentence) for sentence in dict.fromkeys(sentences)]
    return tag("div", tag("b", "Warnings"), tag("ul", *items), class_="warnings") if items else note("No warnings.")


def image(figure: Figure, description: str) -> Markup:
    """Line plots are drawings, and planes are pixels. Neither can act on the page from within an <img>."""
    buffer = io.BytesIO()
    if any(axes.images for axes in figure.axes):
        kind = "jpeg"
        figure.savefig(buffer, format=kind, dpi=170, pil_kwargs={"quality": 85, "subsampling": 0})
    else:
        kind = "svg+xml"
        figure.savefig(buffer, format="svg")
    return tag("img", src=f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}", alt=description)


def picture(figures: Figure | Sequence[Figure], caption: str, colours: Mapping[str, str] | None = None) -> Markup:
    """Figures side by side where there is room, with a legend of `colours` under them."""
    figures = [figures] if isinstance(figures, Figure) else figures
    layout = "wide" if any(figure.get_figwidth() > _WIDE_IN for figure in figures) else "panels"
    images = tag("div", *(image(figure, caption) for figure in figures), class_=layout)
    return tag("figure", images, legend(colours or {}), tag("figcaption", caption), class_="plots")


def write_page(
    path: str | os.PathLike[str],
    title: str,
    subtitle: str,
    top: Iterable[Markup],
    sections: Mapping[str, Sequence[Markup]],
    inputs: Iterable[Path] = (),
) -> None:
    """Empty sections are left out."""
    filled = {f"section-{index}": name for index, name in enumerate(sections) if sections[name]}
    made = f"dbs-plugin {__version__}, {datetime.now().astimezone():%Y-%m-%d %H:%M %Z}"
    scripts = [part.source for parts in sections.values() for part in parts if isinstance(part, Script)]
    policy = f"{_POLICY}; script-src {' '.join(scripts)}" if scripts else _POLICY
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", content=policy, **{"http-equiv": "Content-Security-Policy"}),
        tag("title", title),
        tag("style", Markup(files(__package__).joinpath("page.css").read_text("utf-8"))),
    )
    body = tag(
        "body",
        tag("header", tag("h1", title), tag("p", f"{subtitle} · For research; not for clinical use")),
        tag("nav", *(tag("a", name, href=f"#{key}") for key, name in filled.items())),
        tag("main", *top, *(_section(key, name, sections[name]) for key, name in filled.items())),
        tag("footer", f"{made}. This is research software and no medical device."),
    )
    with staged_file(path, inputs) as staged:
        staged.write_text(f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n", "utf-8", "replace")


def _section(key: str, name: str, parts: Sequence[Markup]) -> Markup:
    return tag(
        "section", tag("h2", name), *(tag("script", one) if isinstance(one, Script) else one for one in parts), id=key
    )
