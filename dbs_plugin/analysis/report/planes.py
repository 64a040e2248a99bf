"""Maps drawn over the CT in three planes. Figures are made without pyplot, so no screen is needed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dbs_plugin.analysis.report.backdrop import AIR_HU, Backdrop, mask_at
from dbs_plugin.analysis.report.legends import LUMINANCE, add_legend, structure_colours
from dbs_plugin.analysis.report.overlays import WASH_OPACITY, WINDOW_HU, Overlay, colour_table
from dbs_plugin.analysis.volume import Volume
from dicom_io.plan.model import Aim
from heterogeneity.grid import Grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from dbs_plugin.job.study import Study

BEAM_COLOUR = "#ffd633"
_PIXELS_ACROSS = 480
_FIGURE_WIDTH_IN, _ROW_WIDTH_IN = 13.0, 11.5
_IN_PLANE_MM = 1.5  # an isocentre further from a plane is drawn as a projection
_END_ON = 0.25  # a beam with less of its direction in the plane is seen end on
_SCALES_MM = (5, 10, 20, 50, 100, 200)


class View(NamedTuple):
    name: str
    across: int  # patient axes: x = 0, y = 1, z = 2
    upward: int
    normal: int
    sides: str  # left, right, top and bottom of the picture


VIEWS = (View("Axial", 0, 1, 2, "RLAP"), View("Coronal", 0, 2, 1, "RLSI"), View("Sagittal", 1, 2, 0, "APSI"))


class Arrow(NamedTuple):
    """A beam as one view sees it."""

    target_mm: tuple[float, ...]  # the isocentre, (x, y, z)
    along: tuple[float, ...]  # a unit vector, across and upward
    label: str


def beam_marks(aims: Sequence[Aim], view: View) -> tuple[list[Arrow], str]:
    """The arrows, and the signs of the beams that are seen end on. Beams that coincide in this view share an arrow."""
    numbers: dict[tuple[float, ...], list[int]] = {}
    arrows, end_on, axes = {}, {}, [view.across, view.upward]
    for aim in aims:
        along = np.array(aim.direction)[axes]
        if (length := np.hypot(*along)) < _END_ON:
            is_away = aim.direction[view.normal] * (-1 if view.normal == 0 else 1) > 0
            end_on[aim.beam_number] = "⊗" if is_away else "⊙"
            continue
        key = (*np.round(np.array(aim.isocenter_mm)[axes]), *np.round(20 * along / length))
        arrows[key] = Arrow(aim.isocenter_mm, tuple((along / length).tolist()), "")
        is_named = any(aim.beam_number in others for others in numbers.values())  # an arc is named once
        numbers.setdefault(key, []).extend([aim.beam_number] * (not is_named))
    labelled = [arrow._replace(label=", ".join(map(str, numbers[key]))) for key, arrow in arrows.items()]
    return labelled, "  ".join(f"{sign} {number}" for number, sign in end_on.items())


def edge_colour(colour: str) -> str:
    """What sets an outline of this colour off best."""
    return "black" if np.dot(list(bytes.fromhex(colour[1:])), LUMINANCE) > 0.3 * 255 else "white"


class Plane:
    """One cut through a backdrop, on which any number of overlays are drawn. Its arrays are [upward, across]."""

    def __init__(self, backdrop: Backdrop, view: View, centre_mm: np.ndarray, colours: Mapping[str, str]) -> None:
        self.backdrop, self.view, self._axes = backdrop, view, [view.across, view.upward]
        low, high = backdrop.bounds_mm
        pixel_mm = float((high - low).max() / _PIXELS_ACROSS)
        size, origin = np.rint((high - low) / pixel_mm).astype(int), low + pixel_mm / 2
        size[view.normal], origin[view.normal] = 1, centre_mm[view.normal]
        grid = Grid(tuple(size.tolist()), (pixel_mm,) * 3, tuple(origin.tolist()))
        self._points_mm = grid.points_mm(np.moveaxis(np.indices(grid.shape)[::-1], 0, -1).squeeze(2 - view.normal))
        self._low_mm, self._span_mm = low[self._axes], size[self._axes] * pixel_mm
        self._extent_mm = tuple(np.column_stack([self._low_mm, self._low_mm + self._span_mm]).ravel())
        self.position_mm, self.aspect = float(origin[view.normal]), float(self._span_mm[0] / self._span_mm[1])
        hu = backdrop.hu.at(self._points_mm) if backdrop.hu else np.full(self._points_mm.shape[:2], np.nan)
        self._grey = np.interp(np.nan_to_num(hu, nan=AIR_HU), WINDOW_HU, (0, 1))[..., None]
        self._patient = backdrop.inside(self._points_mm)
        structures = backdrop.structures
        masks = (structures.mask(name, grid).squeeze(2 - view.normal) for name in colours if structures)
        self._outlines = [
            (_smoothed(inside), colour)
            for inside, colour in zip(masks, colours.values(), strict=True)
            if inside.any() and not inside.all()
        ]

    @property
    def title(self) -> str:
        return f"{self.view.name}, {'xyz'[self.view.normal]} = {self.position_mm:z.1f} mm"

    def figure(self, overlay: Overlay) -> Figure:
        """This plane alone, with no margin. Three side by side have letters of one size."""
        from matplotlib.figure import Figure

        spans_mm = np.ptp(self.backdrop.bounds_mm, axis=0)
        height_in = _ROW_WIDTH_IN / sum(spans_mm[view.across] / spans_mm[view.upward] for view in VIEWS)
        figure = Figure(figsize=(height_in * self.aspect, height_in), facecolor="black")
        self.draw(figure.add_axes((0, 0, 1, 1)), overlay)
        return figure

    def draw(self, axes: Axes, overlay: Overlay) -> None:
        volume = Volume(overlay.values, overlay.grid or self.backdrop.grid, "")
        values = _nearest(volume, self._points_mm) if overlay.is_stepped else volume.at(self._points_mm)
        values[~self._patient] = np.nan
        painted = ~np.isnan(values)
        if overlay.shown is not None:
            painted &= mask_at(replace(volume, values=overlay.shown), self._points_mm)
        opacity = WASH_OPACITY * painted[..., None]
        picture = self._grey * (1 - opacity) + overlay.colours(values) * opacity
        axes.imshow(picture, origin="lower", extent=self._extent_mm, interpolation="bilinear")
        for _, level, colour in overlay.isodoses.lines if overlay.isodoses else ():
            if (values > level).any() and (values < level).any():
                self._contour(axes, values, level, colour, 0.9, _edged(1.6, "#00000080"))
        for inside, colour in self._outlines:
            self._contour(axes, inside, 0.5, colour, 1.5, _edged(2.8, edge_colour(colour)))
        self._draw_beams(axes)
        self._draw_scale_and_sides(axes)
        left, right, low, high = self._extent_mm
        axes.set(xlim=(left, right), ylim=(high, low) if self.view.upward == 1 else (low, high))
        axes.set_axis_off()

    def _contour(self, axes: Axes, values: np.ndarray, level: float, colour: str, width: float, edge: Any) -> None:
        lines = axes.contour(values, [level], origin="lower", colors=[colour], linewidths=width, extent=self._extent_mm)
        lines.set_path_effects(edge)

    def _draw_beams(self, axes: Axes) -> None:
        style: dict[str, Any] = {"color": BEAM_COLOUR, "path_effects": _edged(2.4), "linewidth": 1.2}
        for point_mm in np.array(list(dict.fromkeys(aim.isocenter_mm for aim in self.backdrop.aims))):
            is_here = abs(point_mm[self.view.normal] - self.position_mm) <= _IN_PLANE_MM
            axes.plot(*point_mm[self._axes], "+" if is_here else "x", markersize=11 if is_here else 6, **style)
        arrows, end_on = beam_marks(self.backdrop.aims, self.view)
        for arrow in arrows:
            self._draw_arrow(axes, arrow, style)
        _write(axes, 0.02, 0.95, end_on, BEAM_COLOUR, "left")

    def _draw_arrow(self, axes: Axes, arrow: Arrow, style: dict[str, Any]) -> None:
        """From near the picture's edge, towards the isocentre."""
        target, along = np.array(arrow.target_mm)[self._axes], np.array(arrow.along)
        unit_mm = 0.01 * float(np.sqrt(self._span_mm.prod()))
        behind = np.where(along > 0, self._low_mm + 9 * unit_mm, self._low_mm + self._span_mm - 9 * unit_mm)
        reach_mm = min((target[axis] - behind[axis]) / along[axis] for axis in (0, 1) if abs(along[axis]) > 1e-6)
        tail = target - max(reach_mm, 10 * unit_mm) * along
        tip, side = tail + 9 * unit_mm * along, 1.3 * unit_mm * along[::-1] * (1, -1)
        axes.plot(*np.transpose([tip, target]), color=BEAM_COLOUR, linewidth=0.7, linestyle=(0, (4, 4)))
        barb = tip - 3 * unit_mm * along
        axes.plot(*np.transpose([tail, tip, barb + side, tip, barb - side]), **style)
        hanging = "center" if abs(along[1]) < 0.5 else "left" if along[1] > 0 else "right"  # away from the arrow
        place = np.clip((tail + 2 * side - self._low_mm) / self._span_mm, 0.03, 0.97)
        _write(axes, place[0], 1 - place[1] if self.view.upward == 1 else place[1], arrow.label, BEAM_COLOUR, hanging)

    def _draw_scale_and_sides(self, axes: Axes) -> None:
        length_mm = max((mm for mm in _SCALES_MM if mm <= self._span_mm[0] / 4), default=1)
        left = 0.96 - length_mm / self._span_mm[0]
        across, upward = (left, left, 0.96, 0.96), (0.055, 0.04, 0.04, 0.055)
        axes.plot(across, upward, color="white", linewidth=1.2, transform=axes.transAxes, path_effects=_edged(2.4))
        _write(axes, 0.96, 0.09, f"{length_mm} mm", "white", "right")
        for side, (x, y) in zip(self.view.sides, ((0.02, 0.5), (0.98, 0.5), (0.5, 0.975), (0.5, 0.025)), strict=True):
            _write(axes, x, y, side, "white")


def _nearest(volume: Volume, points_mm: np.ndarray) -> np.ndarray:
    from scipy.ndimage import map_coordinates

    coordinates = np.moveaxis(volume.grid.indices(points_mm)[..., ::-1], -1, 0)
    return map_coordinates(volume.values, coordinates, np.float32, order=0, mode="grid-constant", cval=np.nan)


def _smoothed(inside: np.ndarray) -> np.ndarray:
    """Takes the pixels' stairs out of an outline, and leaves every pixel on its own side of it."""
    from scipy.ndimage import uniform_filter

    share = uniform_filter(inside.astype(np.float32), 3)
    return np.where(inside, np.maximum(share, 0.6), np.minimum(share, 0.4))


def _edged(width: float, colour: str = "black") -> list[Any]:
    """A border that sets a line off from whatever is under it."""
    from matplotlib.patheffects import withStroke

    return [withStroke(linewidth=width, foreground=colour)]


def _write(axes: Axes, x: float, y: float, text: str, colour: str, side: str = "center") -> None:
    axes.text(x, y, text, transform=axes.transAxes, color=colour, size=9, ha=side, va="center", path_effects=_edged(2))


def planes_figure(
    scene: Study | Backdrop,
    overlays: Sequence[Overlay],
    centre_mm: Sequence[float] | np.ndarray | None = None,
    outlines: Sequence[str] = (),
) -> Figure:
    """One picture with a row of three planes for each overlay, and the structures named in `outlines`.

    The planes meet at `centre_mm` (LPS), by default in the first overlay's high region.
    """
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import ListedColormap, Normalize
    from matplotlib.figure import Figure

    backdrop = scene if isinstance(scene, Backdrop) else Backdrop.of_study(scene)
    if centre_mm is None:
        centre_mm = backdrop.centre_mm(Volume(overlays[0].values, overlays[0].grid or backdrop.grid, ""))
    colours = structure_colours(backdrop.structures, outlines)
    planes = [Plane(backdrop, view, np.asarray(centre_mm, float), colours) for view in VIEWS]
    aspects = [plane.aspect for plane in planes]
    row_height_in = min((_FIGURE_WIDTH_IN - 1.2) / sum(aspects), 4.5)
    if isodoses := overlays[0].isodoses:
        colours |= {name: colour for name, _, colour in isodoses.lines}
    size_in = (row_height_in * sum(aspects) + 1.2, row_height_in * len(overlays) + 0.5 + 0.25 * -(-len(colours) // 6))
    figure = Figure(figsize=size_in, layout="constrained")
    rows = figure.subplots(len(overlays), 3, squeeze=False, width_ratios=aspects)
    for row, overlay in zip(rows, overlays, strict=True):
        for axes, plane in zip(row, planes, strict=True):
            plane.draw(axes, overlay)
        scale = ScalarMappable(Normalize(overlay.bottom, overlay.top), ListedColormap(colour_table(overlay.colormap)))
        figure.colorbar(scale, ax=list(row), pad=0.01, shrink=0.95).set_label(overlay.label, parse_math=False)
    for axes, plane in zip(rows[0], planes, strict=True):
        axes.set_title(plane.title, fontsize=11)
    add_legend(figure, colours, "outside lower center", 6)
    return figure
