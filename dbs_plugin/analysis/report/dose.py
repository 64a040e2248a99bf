"""The report of a dose calculation."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from dbs_plugin.analysis.biology.weighting import BiologyResult
from dbs_plugin.analysis.comparison.result import ComparisonData
from dbs_plugin.analysis.histograms import LET_COUNTS_FROM, LET_METRICS, Histogram, histograms_of, sample_structures
from dbs_plugin.analysis.places import point_place
from dbs_plugin.analysis.provenance import input_paths
from dbs_plugin.analysis.report import html, plots
from dbs_plugin.analysis.report.backdrop import Backdrop
from dbs_plugin.analysis.report.comparison import comparison_overlays, comparison_sections
from dbs_plugin.analysis.report.html import Markup, number, tag
from dbs_plugin.analysis.report.legends import structure_colours
from dbs_plugin.analysis.report.maps import Maps
from dbs_plugin.analysis.report.overlays import (
    Overlay,
    Prescription,
    dose_overlay,
    isodoses_of,
    let_overlay,
    prescription_of,
)
from dbs_plugin.analysis.report.plan import beams_section, biology_facts, provenance_section, subtitle
from dbs_plugin.analysis.report.tables import NEAR_MAXIMUM_NOTE, metrics_table
from dbs_plugin.analysis.report.viewer.section import viewer_section
from dbs_plugin.analysis.report.viewer.spectra import spectra_region
from dbs_plugin.analysis.spectra.binned import Spectra
from dbs_plugin.analysis.spectra.result import SpectraData
from dbs_plugin.analysis.spectra.tally import tally_spectra
from dbs_plugin.analysis.volume import GY, GY_RBE, KEV_UM, Volume, near_maximum, with_unit
from dbs_plugin.job.output import DoseResult

_MOST_SPECTRA = 6
_MOST_OUTLINES = 18
_BINS_JOINED = 3


def write_report(
    path: str | os.PathLike[str],
    result: DoseResult | BiologyResult,
    *,
    comparison: ComparisonData | None = None,
    names: Iterable[str] | None = None,
    prescription_gy: float | None = None,
) -> tuple[str, ...]:
    """Write one self-contained HTML page on a result, with a viewer of its maps.

    Parameters
    ----------
    path : str or path
        The file to write.
    result : DoseResult or BiologyResult
        Of the whole plan, from `compute_dose` or `Biology.compute`.
    comparison : Comparison, optional
        From `compare`; it gets a section.
    names : list of str, optional
        The structures to show. By default all are shown.
    prescription_gy : float, optional
        The dose in Gy(RBE) of which the isodose lines are percentages. By default it is the plan's.

    Returns
    -------
    tuple of str
        The warnings that the DVHs add to those of the result.

    Raises
    ------
    InputError
        If a structure is unknown, the prescription is not positive, or `path` is one of the inputs.
    ValueError
        If the result is that of a single beam.

    Examples
    --------
    >>> from dbs_plugin import compute_dose
    >>> from dbs_plugin.analysis import write_report
    >>> result = compute_dose("study", machine="machine.txt", grid=5, quality="draft")
    >>> write_report("report.html", result, names=["Target", "Heart"])
    ()
    """
    biology, physical = (result, result.physical) if isinstance(result, BiologyResult) else (None, result)
    if physical.beam_number is not None:
        raise ValueError("a report is of the whole plan, not of one beam's result")
    page = _DosePage(physical, names, prescription_of(physical.study.plan, prescription_gy))
    overlays = page.overlays()
    of_biology = page.biology_overlays(biology) if biology else []
    of_comparison = page.comparison_overlays(comparison) if comparison else []
    region = spectra_region(page.dose, page.maps.backdrop)
    spectra, of_voxels = page.tally(region)
    sections = {
        "Viewer": viewer_section(
            page.maps,
            [*overlays, *of_biology, *of_comparison],
            page.colours,
            (region, of_voxels) if of_voxels else None,
        ),
        "Dose and LET": page.planes(overlays),
        "Volume histograms": page.histograms(),
        "Biology": page.biology(biology, of_biology) if biology and biology.maps else [],
        "Spectra": _spectra(spectra),
        "Beams": beams_section(physical.study),
        "Comparison": _comparison(comparison, page.maps, of_comparison) if comparison else [],
        "Provenance": provenance_section(physical),
    }
    warnings = [*result.warnings, *page.warnings]
    warnings += [f"Comparison: {sentence}" for sentence in (comparison.warnings if comparison else ())]
    top = [html.tiles(page.key_figures()), html.note(NEAR_MAXIMUM_NOTE), html.warning_box(warnings)]
    html.write_page(path, "Proton dose and LET", subtitle(physical.study), top, sections, input_paths(physical.study))
    return tuple(page.warnings)


def _comparison(comparison: ComparisonData, maps: Maps, overlays: Sequence[Overlay]) -> list[Markup]:
    sections = comparison_sections(comparison, maps, [one for one in overlays if one.isodoses is None])
    return [part for name, parts in sections.items() if parts for part in (tag("h3", name, class_="part"), *parts)]


def _spectra(spectra: SpectraData) -> list[Markup]:
    found, edges_mev = spectra.places, spectra.places.energy_edges_mev
    fluence = found.fluence_mm2.sum(1)
    mean_mev = found.fluence_mm2 @ (edges_mev[1:] + edges_mev[:-1]) / 2 / np.where(fluence > 0, fluence, np.nan)
    rows = [
        [name, number(volume_cm3), f"{total:.2e}", number(mean, 0)]
        for name, volume_cm3, total, mean in zip(spectra.names, spectra.volumes_cm3, fluence, mean_mev, strict=True)
    ]
    header = ["Place", "Volume (cm³)", "Proton fluence (1/mm²)", "Mean energy (MeV)"]
    caption = (
        f"Spectra of {spectra.settings.let_of} protons where the planes meet, and over the structures with the "
        "highest mean dose. Each curve has unit area."
    )
    figures, colours = plots.spectrum_panels(spectra)
    return [html.picture(figures, caption, colours), html.table(header, rows)]


class _DosePage:
    """The sections that share the maps, the structures and their colours."""

    def __init__(self, result: DoseResult, names: Iterable[str] | None, prescription: Prescription | None) -> None:
        self.result, self.study, self.prescription = result, result.study, prescription
        grid, settings = self.study.grid, result.settings
        self.dose = Volume(result.deposition.dose_gy, grid, f"Dose to {settings.dose_to}", GY)
        self.let = Volume(result.deposition.let_d_kev_um, grid, "LETd", KEV_UM)
        self.sampled = sample_structures(self.study.structures, names)
        self.dvhs, self.warnings = histograms_of([self.dose], self.sampled)
        self.colours = structure_colours(self.study.structures, [one.name for one in self.sampled])
        self.plotted = {name: self.colours[name] for name in plots.dosed_structures(self.dvhs)}
        outlined, backdrop = self._by_dose()[:_MOST_OUTLINES], Backdrop.of_study(self.study)
        outlines = {name: colour for name, colour in self.plotted.items() if name in outlined}
        self.maps = Maps(backdrop, backdrop.centre_mm(self.dose), outlines)

    def key_figures(self) -> dict[str, str]:
        dose, study = self.dose.values, self.study
        high = dose >= 0.9 * near_maximum(dose)
        high_cm3 = high.sum() * study.grid.voxel_volume_mm3 / 1000
        return {
            "beams": str(len(study.beams)),
            "spots": f"{study.spot_count:,}",
            "fractions": str(study.fractions),
            **({"prescription": f"{self.prescription.dose_gy_rbe:.4g} {GY_RBE}"} if self.prescription else {}),
            "near-maximum physical dose": f"{near_maximum(dose):.4g} Gy",
            "high-dose volume (over 90% of the near-maximum)": f"{high_cm3:,.0f} cm³",
            "mean LETd in the high-dose volume": f"{self.let.values[high].mean():.2f} keV/µm",
        }

    def _by_dose(self) -> list[str]:
        plotted = [one for one in self.dvhs if one.structure in self.plotted]
        return [one.structure for one in sorted(plotted, key=lambda one: -one.least_mean)]

    def _dose_overlay(self, dose: Volume) -> Overlay:
        return dose_overlay(dose.values, dose.title, isodoses_of(dose, self.prescription))

    def overlays(self) -> list[Overlay]:
        return [self._dose_overlay(self.dose), let_overlay(self.let.values, self.dose.values)]

    def comparison_overlays(self, comparison: ComparisonData) -> list[Overlay]:
        """The evaluated dose is on the page already. Once it is scaled, the prescription may be of other fractions."""
        reference, _, *others = comparison_overlays(
            comparison, self.maps.backdrop, self.prescription if comparison.b.scale == 1 else None
        )
        return [reference, *others]

    def planes(self, overlays: Sequence[Overlay]) -> list[Markup]:
        settings = self.result.settings
        caption = (
            f"Physical dose of the whole course, with no RBE, and dose-averaged LET of {settings.let_of} protons in "
            f"{settings.let_in}, shown where the dose exceeds {LET_COUNTS_FROM:.0%} of its near-maximum."
        )
        return self.maps.pictures(overlays, caption)

    def _curves(self, groups: Mapping[str, Sequence[Histogram]]) -> Markup:
        caption = "Cumulative histograms. Structures with next to no dose or volume are not drawn."
        return html.picture(plots.histogram_panels(groups, self.plotted), caption, self.plotted)

    def histograms(self) -> list[Markup]:
        if not self.dvhs:
            return []
        lvhs, warnings = histograms_of([self.let], self.sampled, LET_METRICS, dose=self.dose)
        self.warnings += [warning for warning in warnings if warning not in self.warnings]
        parts = [self._curves({self.dose.title: self.dvhs, self.let.title: lvhs})]
        parts += [tag("h3", self.dose.title), metrics_table(self.dvhs, self.colours)]
        if lvhs:
            parts += [tag("h3", self.let.title), metrics_table(lvhs, self.colours, of_let=True)]
        return parts

    def biology_overlays(self, result: BiologyResult) -> list[Overlay]:
        """Each RBE-weighted dose, the RBE of the first, and the other maps."""
        weighted = [one for one in result.maps.values() if one.unit == GY_RBE]
        overlays = [*map(self._dose_overlay, weighted), *(rbe for one in weighted[:1] for rbe in self._rbe(one))]
        return overlays + [dose_overlay(one.values, one.title) for one in result.maps.values() if one.unit != GY_RBE]

    def biology(self, result: BiologyResult, overlays: Sequence[Overlay]) -> list[Markup]:
        weighted = [one for one in result.maps.values() if one.unit == GY_RBE]
        others = [one for one in result.maps.values() if one.unit != GY_RBE]
        caption = "The first model is drawn; the viewer and the histograms hold them all." * (len(weighted) > 1)
        drawn = [overlays[0], *overlays[max(len(weighted), 1) :]]
        parts = [
            biology_facts(result.record()),
            *self.maps.pictures(drawn, caption or "Doses are of the whole course."),
        ]
        groups = {with_unit("RBE-weighted dose", GY_RBE): weighted} | {one.title: [one] for one in others}
        dosed = [one for one in self.sampled if one.name in self.plotted]
        for index, (title, maps) in enumerate((title, maps) for title, maps in groups.items() if maps and dosed):
            found = histograms_of(maps, dosed)[0]
            parts += [
                tag("h3", title),
                *[self._curves({title: found})] * (index == 0),
                metrics_table(found, self.colours),
            ]
        return parts

    def _rbe(self, weighted: Volume) -> list[Overlay]:
        """No map, if the RBE is constant."""
        dose = self.dose.values
        shown = dose > LET_COUNTS_FROM * near_maximum(dose)
        rbe = np.divide(weighted.values, dose, out=np.full_like(dose, np.nan), where=shown)
        low, high = np.percentile(rbe[shown], (0.5, 99.5)) if shown.any() else (1, 1)
        label = weighted.label.removeprefix("Dose × ")
        return [Overlay(rbe, label, "viridis", high, shown, min(low, 1.0))] * bool(high - low > 0.01)

    def tally(self, region: Volume) -> tuple[SpectraData, Spectra | None]:
        """The spectra of the page's places, and those of the voxels of a region, in one pass if their grids agree."""
        study = self.study
        places = dict([point_place(study, self.maps.centre_mm.round(1))])
        if study.structures is not None:
            names = [name for name in self._by_dose() if study.structures.kind(name) != "EXTERNAL"][:_MOST_SPECTRA]
            voxels = {name: np.flatnonzero(study.structures.mask(name, study.grid)) for name in names}
            places |= {name: found for name, found in voxels.items() if len(found)}
        whole = {"": np.flatnonzero(region.values)}  # no structure is without a name
        if not region.values.any():
            return tally_spectra(self.result, places, bins_joined=_BINS_JOINED), None
        if region.grid != study.grid:
            coarse = replace(self.result, study=replace(study, grid=region.grid))
            of_voxels = tally_spectra(coarse, whole, region.values, _BINS_JOINED).voxels
            return tally_spectra(self.result, places, bins_joined=_BINS_JOINED), of_voxels
        both = tally_spectra(self.result, places | whole, region.values, _BINS_JOINED)
        named = replace(both.places, fluence_mm2=both.places.fluence_mm2[:-1])
        return replace(both, names=both.names[:-1], places=named, volumes_cm3=both.volumes_cm3[:-1]), both.voxels
