"""Line plots: histograms, bands, spectra and profiles."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from dbs_plugin.analysis.comparison.gamma import GAMMA_LIMIT
from dbs_plugin.analysis.histograms import Histogram
from dbs_plugin.analysis.report.legends import add_legend, make_drawable, structure_colours
from dbs_plugin.analysis.volume import with_unit

if TYPE_CHECKING:
    from dbs_plugin.analysis.comparison.result import ComparisonData
    from dbs_plugin.analysis.planning.result import Band
    from dbs_plugin.analysis.spectra.result import SpectraData
    from dicom_io.structures.structure_set import StructureSet

_WIDTH_IN = 12.5
_STYLES: tuple[Any, ...] = ("-", "--", ":", "-.", (0, (6, 2, 1, 2, 1, 2)), (0, (8, 3)), (0, (1, 4)), (0, (3, 5)))
_POINT_COLOURS = ("#111111", "#7a5195", "#ef5675", "#003f5c", "#ffa600", "#488f31")
_A, _B = "#1f4e79", "#d1495b"
_POINTLIKE_CM3, _FEW_CURVES = 0.05, 6
_VOLUME = "Volume (%)"
_PANEL_WIDTH_IN = 5.0  # its letters can still be read on a phone
REFERENCE, EVALUATED, DIFFERENCE = "Reference A", "Evaluated B", "Evaluated − reference"

Panels = tuple[list[Figure], dict[str, str]]  # and the colour of each name, for the page's legend


def panels_figure(count: int, height_in: float = 4.2, columns: int | None = None) -> tuple[Figure, list[Axes]]:
    columns = columns or count
    rows = -(-count // columns)
    figure = Figure(figsize=(_WIDTH_IN, height_in * rows), layout="constrained")
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    return figure, list(map(_ruled, panels))


def _page_panels(count: int, height_in: float = 3.6) -> tuple[list[Figure], list[Axes]]:
    """A figure for each panel, so that a page can set them side by side or one under another."""
    figures = [Figure(figsize=(_PANEL_WIDTH_IN, height_in), layout="constrained") for _ in range(count)]
    return figures, [_ruled(figure.add_subplot()) for figure in figures]


def _ruled(axes: Axes) -> Axes:
    axes.grid(color="#e4e7eb", linewidth=0.7)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _name_structures(figure: Figure, colours: Mapping[str, str]) -> None:
    add_legend(figure, colours, "outside right upper", -(-len(colours) // 18))


def _end(levels: np.ndarray, percent: np.ndarray) -> float:
    """Where a curve is no longer seen; a few hot voxels do not stretch the axis."""
    return 1.05 * float(levels[np.argmax(percent < 0.1) or -1])


def histogram_panels(groups: Mapping[str, Sequence[Histogram]], colours: Mapping[str, str]) -> list[Figure]:
    """A panel for each group, under its axis label. Colour tells the structure, and the kind of line the map."""
    shown = {axis: [one for one in group if one.structure in colours] for axis, group in groups.items()}
    shown = {axis: group for axis, group in shown.items() if group}
    figures, panels = _page_panels(len(shown))
    for axes, (axis, group) in zip(panels, shown.items(), strict=True):
        labels = dict.fromkeys(one.label for one in group)
        styles = {label: _STYLES[index % len(_STYLES)] for index, label in enumerate(labels)}
        for one in group:
            axes.plot(one.levels, one.percent, color=colours[one.structure], linestyle=styles[one.label], linewidth=1.4)
        axes.set(xlabel=axis, ylabel=_VOLUME, ylim=(0, 102), xlim=(0, max(_end(h.levels, h.percent) for h in group)))
        if len(styles) > 1:
            lines = [Line2D([], [], color="#333333", linestyle=style) for style in styles.values()]
            key = axes.legend(
                lines, styles, loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, fontsize=9
            )
            for text in key.get_texts():
                make_drawable(text)
        make_drawable(axes.xaxis.label)
    return figures


def dosed_structures(histograms: Sequence[Histogram]) -> list[str]:
    """Those whose curves would not just lie along the axes; among many, markers and chamber points are left out too."""
    top = max((one.least_d2 for one in histograms), default=0)
    volumes_cm3 = {one.structure: one.volume_cm3 for one in histograms if one.least_d2 >= 0.02 * top}
    large = [name for name, volume_cm3 in volumes_cm3.items() if volume_cm3 >= _POINTLIKE_CM3]
    return large if large and len(volumes_cm3) > _FEW_CURVES else list(volumes_cm3)


def bands_figure(bands: Mapping[str, Band], structures: StructureSet | None, title: str) -> Figure:
    """For a file of its own."""
    figure, (axes,) = panels_figure(1, 5.0)
    _name_structures(figure, _draw_bands(axes, bands, structures, title))
    return figure


def band_panels(bands: Mapping[str, Band], structures: StructureSet | None, title: str) -> Panels:
    figures, (axes,) = _page_panels(1)
    return figures, _draw_bands(axes, bands, structures, title)


def _draw_bands(axes: Axes, bands: Mapping[str, Band], structures: StructureSet | None, title: str) -> dict[str, str]:
    """A band's first histogram is its line."""
    names = dosed_structures([one for band in bands.values() for one in band.histograms])
    colours, ends = structure_colours(structures, names), []
    for name, colour in colours.items():
        levels, percent = bands[name].levels, bands[name].percent
        axes.fill_between(levels, percent.min(0), percent.max(0), color=colour, alpha=0.22, linewidth=0)
        axes.plot(levels, percent[0], color=colour, linewidth=1.4)
        ends.append(_end(levels, percent.max(0)))
    axes.set(xlabel=title, ylabel=_VOLUME, xlim=(0, max(ends)), ylim=(0, 102))
    make_drawable(axes.xaxis.label)
    return colours


def spectra_figure(spectra: SpectraData) -> Figure:
    """For a file of its own."""
    figure, (by_energy, by_let) = panels_figure(2)
    _name_structures(figure, _draw_spectra(by_energy, by_let, spectra))
    return figure


def spectrum_panels(spectra: SpectraData) -> Panels:
    figures, (by_energy, by_let) = _page_panels(2)
    return figures, _draw_spectra(by_energy, by_let, spectra)


def _draw_spectra(by_energy: Axes, by_let: Axes, spectra: SpectraData) -> dict[str, str]:
    """Each curve has unit area, so that places of unlike dose can be compared."""
    structures, places = spectra.study.structures, spectra.places
    known = structure_colours(structures, [name for name in spectra.names if structures and name in structures.names])
    colours = {
        name: known.get(name, _POINT_COLOURS[row % len(_POINT_COLOURS)]) for row, name in enumerate(spectra.names)
    }
    energies_mev, lets_kev_um = places.energy_edges_mev, places.let_edges_kev_um
    for colour, fluence, dose in zip(colours.values(), places.fluence_mm2, places.let_dose_gy, strict=True):
        if fluence.any():
            style: dict[str, Any] = {"color": colour, "linewidth": 1.4}
            by_energy.stairs(100 * fluence / fluence.sum() / np.diff(energies_mev), energies_mev, **style)
            by_let.stairs(dose / dose.sum() / np.diff(np.log10(lets_kev_um)), lets_kev_um, **style)
    by_energy.set(xlabel="Proton energy (MeV)", ylabel="Share of fluence (% per MeV)", xlim=(0, energies_mev[-1]))
    by_let.set(xlabel="LET in water (keV/µm)", ylabel="Share of dose (per decade)", xscale="log", xlim=(0.3, 100))
    by_let.xaxis.set_major_formatter("{x:g}")
    return colours


def profile_panels(comparison: ComparisonData) -> list[Figure]:
    figures, panels = _page_panels(len(comparison.profiles), 3.2)
    for axes, line in zip(panels, comparison.profiles, strict=True):
        axes.plot(line.positions_mm, line.a, color=_A, label=REFERENCE)
        axes.plot(line.positions_mm, line.b, color=_B, linestyle="--", label=EVALUATED)
        axes.set(xlabel=f"{line.axis} (mm)", ylabel=comparison.unit or "Value", ylim=(0, None))
        dosed = line.positions_mm[np.fmax(line.a, line.b) > 0.01 * comparison.normalisation]
        if len(dosed):
            axes.set_xlim(dosed[0] - 10, dosed[-1] + 10)
    panels[0].legend(frameon=False)
    return figures


def agreement_panels(comparison: ComparisonData) -> list[Figure]:
    """How gamma and the difference are distributed over the voxels judged."""
    figures, (gammas, differences) = _page_panels(2, 3.2)
    edges = np.linspace(0, GAMMA_LIMIT, 81)[1:-1]
    for gamma in comparison.gammas:
        if not gamma.criterion.local:
            share = 100 * np.searchsorted(np.sort(gamma.judged), edges, "right") / gamma.judged.size
            gammas.plot(edges, share, label=str(gamma.criterion))
    gammas.axvline(1, color="#333333", linewidth=0.8)
    gammas.set(xlabel="Gamma", ylabel="Voxels with this gamma or less (%)", xlim=(0, GAMMA_LIMIT), ylim=(0, 102))
    gammas.legend(frameon=False, loc="lower right")
    found = comparison.judged_differences
    reach = float(np.percentile(np.abs(found), 99.5)) or 0.01 * comparison.normalisation
    counts, bins = np.histogram(found, 81, (-reach, reach))
    differences.stairs(100 * counts / len(found), bins, fill=True, color=_A)
    differences.set(xlabel=with_unit(DIFFERENCE, comparison.unit), ylabel="Voxels (%)")
    return figures
