"""The viewer's part of a page. Names are written here, escaped; the program adds only numbers and plain text."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib.resources import files
from typing import Any

import numpy as np

from dbs_plugin.analysis.report import html
from dbs_plugin.analysis.report.backdrop import Backdrop, part_of
from dbs_plugin.analysis.report.html import Markup, Script, tag
from dbs_plugin.analysis.report.maps import Maps, key_of, marks_note
from dbs_plugin.analysis.report.overlays import WASH_OPACITY, WINDOW_HU, Overlay, colour_table, decimals_for
from dbs_plugin.analysis.report.planes import BEAM_COLOUR, VIEWS, beam_marks, edge_colour
from dbs_plugin.analysis.report.viewer import packing
from dbs_plugin.analysis.report.viewer.spectra import SPECTRA_FROM, packed_spectra
from dbs_plugin.analysis.spectra.binned import Spectra
from dbs_plugin.analysis.volume import Volume
from heterogeneity.grid import Grid

_PROGRAM = ("volumes.js", "contours.js", "plane.js", "spectrum.js", "viewer.js")
_WINDOWS_HU = {
    "Wide": (sum(WINDOW_HU) // 2, WINDOW_HU[1] - WINDOW_HU[0]),
    "Soft tissue": (40, 400),
    "Brain": (40, 80),
    "Lung": (-600, 1500),
    "Bone": (400, 1800),
}  # level and width
_WITHOUT = "The viewer needs scripts, and a screen. The pictures below show the same maps."


def viewer_section(
    maps: Maps,
    overlays: Sequence[Overlay],
    colours: Mapping[str, str] | None = None,
    spectra: tuple[Volume, Spectra] | None = None,
) -> list[Markup]:
    """It opens where `maps` meet, with their outlines on. `colours` has every structure that can be turned on.

    `spectra` is a region, and a spectrum for each of its voxels.
    """
    backdrop, colours = maps.backdrop, maps.colours if colours is None else colours
    hu = backdrop.hu and packing.binned(packing.within_bounds(backdrop.hu, backdrop.bounds_mm))
    sliced = hu.grid if hu else backdrop.grid
    structures = backdrop.structures
    masks = {name: packing.structure_mask(structures, name, sliced) for name in colours if structures}
    drawn = {name: mask for name, mask in masks.items() if mask}
    packed_maps, kept_grids = zip(*(_map(overlay, backdrop, len(overlays)) for overlay in overlays), strict=True)
    anchor_mm, step_mm = packing.slices_of(sliced)
    data = {
        "views": [
            view._asdict() | dict(zip(("arrows", "endOn"), beam_marks(backdrop.aims, view), strict=True))
            for view in VIEWS
        ],
        "boundsMm": backdrop.bounds_mm.tolist(),
        "centreMm": np.asarray(maps.centre_mm, float).tolist(),
        "anchorMm": anchor_mm.tolist(),
        "stepMm": step_mm.tolist(),
        "beamColour": BEAM_COLOUR,
        "isocentersMm": list(dict.fromkeys(aim.isocenter_mm for aim in backdrop.aims)),
        "ct": hu and packing.packed_values(hu, 1.0),
        "patient": packing.packed_mask(backdrop.patient),
        "maps": packed_maps,
        "structures": [
            {
                "name": name,
                "colour": colours[name],
                "edge": edge_colour(colours[name]),
                "mask": packing.packed_mask(mask),
            }
            for name, mask in drawn.items()
        ],
        "spectra": spectra and packed_spectra(*spectra),
    }
    sizes = [("The CT is averaged over voxels of", hu.grid, backdrop.hu.grid)] if hu and backdrop.hu else []
    sizes += [
        (f"{overlay.label} keeps one value in every", grid, overlay.grid or backdrop.grid)
        for overlay, grid in zip(overlays, kept_grids, strict=True)
    ]
    sizes += [("Spectra are of voxels of", spectra[0].grid, backdrop.grid)] if spectra else []
    between = ", where maps on another grid are interpolated" * (len(set(kept_grids)) > 1)
    body = (
        _controls(overlays, hu is not None),
        tag("div", *(_plane(view.name, "xyz"[view.normal]) for view in VIEWS), class_="planes"),
        tag("div", *(tag("div", key_of(overlay)) for overlay in overlays), id="keys"),
        _structures({name: colours[name] for name in drawn}, maps.colours),
        tag("div", _values(overlays, hu is not None), *[_spectrum()] * bool(spectra), id="findings"),
        html.note(
            "Scroll or use the sliders to change planes, and click to move the cross. Values are those at the centre "
            f"of the shown map's voxel{between}. {marks_note(backdrop)} {_coarsened(sizes)}"
        ),
    )
    folder = files(__package__)
    return [
        tag("style", Markup(folder.joinpath("viewer.css").read_text("utf-8"))),
        tag("p", _WITHOUT, class_="note", id="no-viewer"),
        tag("div", *body, id="viewer", hidden=""),
        # With no "<" in it, no name can end the element.
        tag("script", Markup(json.dumps(data).replace("<", "\\u003c")), type="application/json", id="viewer-data"),
        Script("\n".join(['"use strict";', *(folder.joinpath(name).read_text("utf-8") for name in _PROGRAM)])),
    ]


def _map(overlay: Overlay, backdrop: Backdrop, count: int) -> tuple[dict[str, Any], Grid]:
    """One of `count` maps, and the grid on which the page keeps it."""
    whole = Volume(overlay.values, overlay.grid or backdrop.grid, "")
    is_shown = np.ones(whole.grid.shape, bool) if overlay.shown is None else overlay.shown
    volume, shown = (packing.within_bounds(one, backdrop.bounds_mm) for one in (whole, replace(whole, values=is_shown)))
    packed, kept = packing.fitted(volume, count)
    shown, isodoses = part_of(shown, kept), overlay.isodoses
    return {
        "volume": packed,
        "shown": packing.packed_mask(shown),
        "colours": np.rint(255 * colour_table(overlay.colormap)).astype(int).ravel().tolist(),
        "bottom": float(overlay.bottom),
        "top": float(overlay.top),
        "isStepped": overlay.is_stepped,
        "decimals": min(decimals_for(overlay.top), max(math.floor(-math.log10(packed["step"])), 0)),
        "full": isodoses and isodoses.full,
        "isodoses": [{"level": level, "colour": colour} for _, level, colour in isodoses.lines] if isodoses else [],
    }, shown.grid


def _coarsened(sizes: Sequence[tuple[str, Grid, Grid]]) -> str:
    """A sentence for each thing that the page holds more coarsely than it was computed."""
    sentences = (
        f"{words} {' × '.join(f'{step_mm:.3g}' for step_mm in kept.spacing_mm)} mm."
        for words, kept, whole in sizes
        if not np.allclose(kept.spacing_mm, whole.spacing_mm)
    )
    return " ".join(dict.fromkeys(sentences))


def _choice(label: str, key: str, options: Mapping[str, str]) -> Markup:
    return tag(
        "label", label, tag("select", *(tag("option", text, value=value) for value, text in options.items()), id=key)
    )


def _input(label: str, key: str, kind: str, **attributes: str) -> Markup:
    return tag("label", label, tag("input", id=key, type=kind, **attributes))


def _switch(label: object, is_on: bool = True, **attributes: str) -> Markup:
    return tag("label", tag("input", type="checkbox", **attributes, **({"checked": ""} if is_on else {})), label)


def _controls(overlays: Sequence[Overlay], has_ct: bool) -> Markup:
    level_hu, width_hu = next(iter(_WINDOWS_HU.values()))
    window = (
        _choice("CT window", "window", {f"{level} {width}": name for name, (level, width) in _WINDOWS_HU.items()}),
        _input("Level (HU)", "level", "number", value=str(level_hu)),
        _input("Width (HU)", "width", "number", value=str(width_hu), min="1"),
    )
    return tag(
        "div",
        _choice("Map", "map", {str(index): overlay.label for index, overlay in enumerate(overlays)}),
        _choice("Planes", "planes", {"all": "All three"} | {str(index): view.name for index, view in enumerate(VIEWS)}),
        _choice("Zoom", "zoom", {str(factor): f"{factor}×" for factor in (1, 2, 4)}),
        *window * has_ct,
        _input("Colour wash", "opacity", "range", min="0", max="1", step="0.05", value=str(WASH_OPACITY)),
        tag("div", _switch("Isodoses", id="isodoses"), _switch("Beams", id="beams"), class_="legend"),
        class_="controls",
    )


def _plane(name: str, axis: str) -> Markup:
    place = _input(f"{name}, {axis} (mm)", f"at-{axis}", "number", step="any")
    slider = tag("input", type="range", **{"aria-label": f"{name} plane"})
    return tag("div", place, tag("canvas", tabindex="0", role="img", **{"aria-label": f"{name} plane"}), slider)


def _structures(colours: Mapping[str, str], outlined: Mapping[str, str]) -> Markup:
    switches = [_switch(html.swatch(name, colour), name in outlined) for name, colour in colours.items()]
    return tag("div", *[tag("b", "Structures")] * bool(switches), *switches, class_="legend", id="structures")


def _values(overlays: Sequence[Overlay], has_ct: bool) -> Markup:
    def row(name: str, **attributes: str) -> Markup:
        return tag("tr", tag("td", name, class_="text"), tag("td", **attributes))

    rows = [row("Voxel at x, y, z (mm)", id="place"), *(row(overlay.label, class_="value") for overlay in overlays)]
    rows += [row("CT (HU)", id="hu")] * has_ct + [row("Inside", id="inside")]
    return tag("div", tag("h3", "Values", id="values-title"), tag("table", *rows), id="values")


def _spectrum() -> Markup:
    none = f"A spectrum is kept only in the patient, where the dose exceeds {SPECTRA_FROM:.0%} of its near-maximum."
    plots = (tag("canvas", role="img", **{"aria-label": f"{name} spectrum"}) for name in ("Energy", "LET"))
    return tag(
        "div",
        tag("h3", "Spectrum at the cross"),
        tag("p", none, class_="note", id="no-spectrum"),
        tag("div", tag("p", class_="note", id="spectrum-figures"), tag("div", *plots), id="spectrum"),
    )
