"""The page of a robustness analysis."""

from __future__ import annotations

import os
from dataclasses import replace

import numpy as np

from dbs_plugin.analysis.planning.result import Band, RobustnessData
from dbs_plugin.analysis.planning.worst import is_target, worst_index
from dbs_plugin.analysis.report import html, plots
from dbs_plugin.analysis.report.backdrop import Backdrop
from dbs_plugin.analysis.report.html import Markup, number, tag
from dbs_plugin.analysis.report.legends import structure_colours
from dbs_plugin.analysis.report.maps import Maps
from dbs_plugin.analysis.report.overlays import DOSE_SHOWN_FROM, Overlay, dose_overlay, isodoses_of, prescription_of
from dbs_plugin.analysis.report.plan import beams_section, biology_facts, provenance_section, subtitle
from dbs_plugin.analysis.report.tables import DOSE_NOTE, WORST_NOTE, metric_name
from dbs_plugin.analysis.report.viewer.section import viewer_section
from dbs_plugin.analysis.volume import near_maximum, with_unit

_MOST_TARGET_COLUMNS = 3
_OF_TARGETS = ("D95%", "D2%")


def write_robustness_report(
    path: str | os.PathLike[str], robustness: RobustnessData, prescription_gy: float | None = None
) -> None:
    study, scenarios, nominal = robustness.result.study, robustness.scenarios, robustness.nominal
    figures = {
        "scenarios": str(len(scenarios)),
        "largest shift": f"{max(sum(part**2 for part in one.shift_mm) for one in scenarios) ** 0.5:.3g} mm",
        "largest density error": f"{max(abs(one.density_percent) for one in scenarios):g}%",
        "near-maximum dose with no error": f"{near_maximum(nominal.values):.3g} {nominal.unit}",
    }
    overlays, backdrop = _overlays(robustness, prescription_gy), Backdrop.of_study(study)
    colours = structure_colours(study.structures, robustness.bands)
    dosed = plots.dosed_structures([band.histograms[0] for band in robustness.bands.values()])
    maps = Maps(backdrop, backdrop.centre_mm(nominal), {name: colours[name] for name in dosed})
    caption = "Each voxel takes its own worst scenario, so neither extreme map is the dose of any one scenario."
    sections = {
        "Viewer": viewer_section(maps, overlays, colours),
        "Scenarios": _scenarios(robustness),
        "Worst cases": _worst_cases(robustness, colours) if robustness.bands else [],
        "Maps": maps.pictures(overlays, caption),
        "Biology": [biology_facts(robustness.biology)] if robustness.biology else [],
        "Beams": beams_section(study),
        "Provenance": provenance_section(robustness.result),
    }
    top = [html.tiles(figures), html.warning_box(robustness.warnings)]
    html.write_page(path, "Robustness to setup and range errors", subtitle(study), top, sections)


def _overlays(robustness: RobustnessData, prescription_gy: float | None) -> list[Overlay]:
    nominal = robustness.nominal
    isodoses = isodoses_of(nominal, prescription_of(robustness.result.study.plan, prescription_gy))
    common = dose_overlay(robustness.maximum.values, isodoses=isodoses)
    maps = {"Nominal dose": nominal, "Voxel-wise minimum": robustness.minimum, "Voxel-wise maximum": robustness.maximum}
    return [
        replace(
            common, values=one.values, label=with_unit(name, one.unit), shown=one.values > DOSE_SHOWN_FROM * common.top
        )
        for name, one in maps.items()
    ]


def _scenarios(robustness: RobustnessData) -> list[Markup]:
    structures = robustness.result.study.structures
    targets = [name for name in robustness.bands if is_target(structures, name)][:_MOST_TARGET_COLUMNS]
    columns = {f"{name} {metric}": robustness.bands[name].metric(metric) for name in targets for metric in _OF_TARGETS}
    rows = [
        [
            str(one),
            *(f"{error:+g}" if error else "0" for error in (*one.shift_mm, one.density_percent)),
            *(number(values[index]) for values in columns.values()),
        ]
        for index, one in enumerate(robustness.scenarios)
    ]
    header = ["Scenario", *(f"Shift in {axis} (mm)" for axis in "xyz"), "Density error (%)", *columns]
    how = "The patient moves by the shift: +x is left, +y posterior and +z superior. More density shortens the range."
    return [html.table(header, rows), html.note(how + f" Doses are in {robustness.nominal.unit}." * bool(columns))]


def _worst_cases(robustness: RobustnessData, colours: dict[str, str]) -> list[Markup]:
    structures, nominal = robustness.result.study.structures, robustness.nominal
    figures, plotted = plots.band_panels(robustness.bands, structures, nominal.title)
    header = "Metric", "Nominal", "Lowest", "Highest", "Worst scenario"
    tables = {
        html.swatch(name, colours[name]): html.table(
            header,
            [
                _worst_row(robustness, band, metric, is_target(structures, name))
                for metric in band.histograms[0].metrics
            ],
            (0, 4),
        )
        for name, band in robustness.bands.items()
    }
    return [
        html.picture(figures, "The line is the nominal scenario, and the band spans them all.", plotted),
        html.note(f"Doses are in {nominal.unit}. {WORST_NOTE} {DOSE_NOTE}"),
        html.cards(tables),
    ]


def _worst_row(robustness: RobustnessData, band: Band, metric: str, of_target: bool) -> list[object]:
    values = band.metric(metric)
    worst, ends = worst_index(values, metric, of_target), [number(values.min()), number(values.max())]
    if np.isnan(values[worst]) or ends[0] == ends[1]:
        return [metric_name(metric), number(values[0]), *ends, "not known" if np.isnan(values[worst]) else "all alike"]
    marked = [tag("b", end) if end == number(values[worst]) else end for end in ends]
    return [metric_name(metric), number(values[0]), *marked, str(robustness.scenarios[worst])]
