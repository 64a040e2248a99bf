"""A comparison, as a page of its own or as a section of the dose report."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dbs_plugin.analysis.comparison.compared import Compared
from dbs_plugin.analysis.comparison.gamma import GAMMA_LIMIT
from dbs_plugin.analysis.comparison.profiles import axis_profiles
from dbs_plugin.analysis.comparison.result import ComparisonData
from dbs_plugin.analysis.histograms import Histogram
from dbs_plugin.analysis.report import html, plots
from dbs_plugin.analysis.report.backdrop import Backdrop
from dbs_plugin.analysis.report.html import Markup, number, tag
from dbs_plugin.analysis.report.legends import structure_colours
from dbs_plugin.analysis.report.maps import Maps
from dbs_plugin.analysis.report.overlays import (
    DOSE_SHOWN_FROM,
    GAMMA_COLOURS,
    Isodoses,
    Overlay,
    Prescription,
    difference_overlay,
    dose_overlay,
    isodoses_of,
    prescription_of,
)
from dbs_plugin.analysis.report.plots import DIFFERENCE, EVALUATED, REFERENCE
from dbs_plugin.analysis.report.tables import metrics_table
from dbs_plugin.analysis.report.viewer.section import viewer_section
from dbs_plugin.analysis.volume import GY, GY_KEV_UM, GY_RBE, KEV_UM, with_unit
from dicom_io.ct import read_ct
from dicom_io.dose.rt_dose import read_rt_dose
from dicom_io.errors import InputError
from dicom_io.files.input_file import InputFile
from dicom_io.files.inputs import find_inputs
from dicom_io.plan.model import Aim
from dicom_io.plan.reader import read_aims_and_prescription


def write_comparison_report(
    path: str | os.PathLike[str], comparison: ComparisonData, ct: Any = None, prescription_gy: float | None = None
) -> None:
    """`ct` is a folder or a file that holds the CT to draw over, and may hold the plan."""
    rates = {
        f"pass gamma at {one.criterion}": f"{one.pass_percent:.1f}%"
        for one in comparison.gammas
        if not one.criterion.local
    }
    top = [
        html.tiles({**rates, "evaluated over reference, at high dose": number(comparison.ratio, 3)}),
        html.warning_box(comparison.warnings),
    ]
    backdrop, planned = _backdrop(comparison, ct)
    overlays = comparison_overlays(comparison, backdrop, prescription_of(None, prescription_gy) or planned)
    colours = structure_colours(comparison.structures, [one.structure for one in comparison.histograms])
    outlines = {name: colours[name] for name in plots.dosed_structures(comparison.histograms)}
    maps = Maps(backdrop, _centre_mm(comparison, backdrop), outlines)
    sections = {"Viewer": viewer_section(maps, overlays, colours), **comparison_sections(comparison, maps, overlays)}
    subtitle = f"{Path(comparison.b.name).name} against {Path(comparison.a.name).name}"
    html.write_page(path, "Dose comparison", subtitle, top, sections)


def _centre_mm(comparison: ComparisonData, backdrop: Backdrop) -> np.ndarray:
    """The comparison's own, unless that lies in air, as a Monte Carlo dose's highest voxels may."""
    is_inside = backdrop.inside(comparison.centre_mm[None])[0]
    return comparison.centre_mm if is_inside else backdrop.centre_mm(comparison.a.volume)


def _backdrop(comparison: ComparisonData, source: Any) -> tuple[Backdrop, Prescription | None]:
    a = comparison.a
    if source is None:
        return Backdrop(a.volume.grid, structures=comparison.structures), None
    found = find_inputs(source)
    ct = read_ct(found, None, a.frame_of_reference_uid)
    frames = (a.frame_of_reference_uid, comparison.b.frame_of_reference_uid)
    if None not in frames and ct.frame_of_reference_uid not in (None, *frames):
        raise InputError(f"{source}: the CT is in the frame of reference of neither dose.")
    aims, planned_gy = _of_plan(a, found.plans)
    is_of_course = a.summation == "PLAN" and a.scale == 1
    planned = Prescription(planned_gy, "the plan's prescription") if planned_gy and is_of_course else None
    return replace(Backdrop.of_ct(ct.image, a.volume.grid, comparison.structures), aims=aims), planned


def _of_plan(reference: Compared, plans: Sequence[InputFile]) -> tuple[tuple[Aim, ...], float | None]:
    """The beams and the prescription of the plan that the reference's RT Dose names, if that can be read."""
    if reference.summation not in ("PLAN", "FRACTION_SESSION"):
        return (), None
    named = {uid for file in reference.files[:1] if plans for uid in read_rt_dose(file).plan_uids}
    for file in plans:
        with suppress(InputError):  # no figure of the comparison depends on the plan
            plan = file.dataset()
            is_in_place = plan.get("FrameOfReferenceUID") == reference.frame_of_reference_uid
            if plan.get("SOPInstanceUID") in named and is_in_place:
                return read_aims_and_prescription(plan, file.name)
    return (), None


def comparison_overlays(
    comparison: ComparisonData, backdrop: Backdrop, prescription: Prescription | None
) -> list[Overlay]:
    """The reference and the evaluated map on one scale, their difference, and each global gamma.

    Only voxels in the patient set the scales.
    """
    a, b, grid = comparison.a.volume, comparison.b.volume, comparison.difference.grid
    judged = ~np.isnan(comparison.gammas[0].values) & ~np.isnan(comparison.difference.values)
    scaling = inside if (inside := judged & backdrop.holds(grid)).any() else judged
    common = dose_overlay(a.values[scaling], isodoses=_isodoses(comparison, a.values[scaling], prescription))
    sides = [
        replace(
            common,
            values=one.values,
            label=with_unit(name, one.unit),
            shown=one.values > DOSE_SHOWN_FROM * common.top,
            grid=one.grid,
        )
        for name, one in ((REFERENCE, a), (EVALUATED, b))
    ]
    reach = float(np.percentile(np.abs(comparison.difference.values[scaling]), 99)) or 0.01 * comparison.normalisation
    gammas = [
        Overlay(one.values, f"Gamma, {one.criterion}", GAMMA_COLOURS, GAMMA_LIMIT, grid=grid)
        for one in comparison.gammas
        if not one.criterion.local
    ]
    return [*sides, difference_overlay(replace(comparison.difference, label=DIFFERENCE), judged, reach), *gammas]


def _isodoses(comparison: ComparisonData, judged: np.ndarray, prescription: Prescription | None) -> Isodoses | None:
    """The same levels for both sides, since they are compared number for number."""
    sides = comparison.a, comparison.b
    units = {side.volume.unit for side in sides}
    if units & {KEV_UM, GY_KEV_UM}:
        return None
    is_physical = GY_RBE not in units and any(side.volume.unit == GY and side.scale == 1 for side in sides)
    unit = (GY if is_physical else GY_RBE) if prescription else comparison.unit
    return isodoses_of(replace(comparison.a.volume, values=judged, unit=unit), prescription)


def comparison_sections(comparison: ComparisonData, maps: Maps, overlays: Sequence[Overlay]) -> dict[str, list[Markup]]:
    x, y, z = centre_mm = _centre_mm(comparison, maps.backdrop)
    along_axes = axis_profiles(comparison.a.volume, comparison.b.volume, centre_mm)
    comparison = replace(comparison, profiles=(*along_axes, *comparison.profiles[len(along_axes) :]))
    profiles = f"Profiles along the patient's axes through ({x:z.1f}, {y:z.1f}, {z:z.1f}) mm."
    return {
        "Agreement": _agreement(comparison),
        "Maps": _maps(comparison, maps, overlays),
        "Profiles": [html.picture(plots.profile_panels(comparison), profiles)],
        "Volume histograms": _histograms(comparison),
    }


def _described(side: Compared) -> Markup:
    parts = [Path(side.name).name, side.volume.unit or "unit not stated", side.summation]
    parts += [f"scaled by {side.scale:g}"] * (side.scale != 1)
    digest = [" · SHA-256 ", tag("code", side.sha256[:16])] if side.sha256 else []
    return html.joined([" · ".join(filter(None, parts)), *digest])


def _agreement(comparison: ComparisonData) -> list[Markup]:
    first, spread = comparison.gammas[0], comparison.difference_percent
    where = f" within {comparison.within}" if comparison.within else ""
    about = {
        REFERENCE: _described(comparison.a),
        EVALUATED: _described(comparison.b),
        "Normalisation dose": f"{comparison.normalisation:.4g} {comparison.unit}",
        "Voxels judged": f"{first.judged.size:,}{where}, where the reference has at least "
        f"{first.criterion.threshold_percent:g}% of the normalisation dose",
        DIFFERENCE: f"mean {spread['mean']:+z.2f}% of the normalisation dose, rms {spread['rms']:.2f}%; 95% of the "
        f"voxels lie between {spread['percentile_2.5']:+z.2f}% and {spread['percentile_97.5']:+z.2f}%",
    }
    half = len(comparison.gammas) // 2
    rows = [
        [str(pair[0].criterion).removesuffix(" global")]
        + [number(figure) for one in pair for figure in (one.pass_percent, one.judged.mean())]
        for pair in zip(comparison.gammas[:half], comparison.gammas[half:], strict=True)
    ]
    header = ["Criterion", "Global: pass (%)", "Global: mean gamma", "Local: pass (%)", "Local: mean gamma"]
    caption = f"Gamma and difference over the voxels judged. Gamma above {GAMMA_LIMIT:g} counts as {GAMMA_LIMIT:g}."
    return [html.facts(about), html.table(header, rows), html.picture(plots.agreement_panels(comparison), caption)]


def _maps(comparison: ComparisonData, maps: Maps, overlays: Sequence[Overlay]) -> list[Markup]:
    """Of several gammas, the middle one is drawn."""
    gammas = [one for one in overlays if one.is_stepped]
    drawn = [*(one for one in overlays if not one.is_stepped), gammas[len(gammas) // 2]]
    caption = "Difference and gamma are painted in the voxels judged."
    in_air = ~maps.backdrop.holds(comparison.difference.grid)[~np.isnan(comparison.gammas[0].values)]
    if in_air.mean() >= 0.001:
        caption += f" Of those, {in_air.mean():.1%} lie outside the patient, and count in the pass rates all the same."
    return maps.pictures(drawn, caption)


def _named(histograms: Iterable[Histogram]) -> list[Histogram]:
    """The tables that are stored call the sides A and B, and their LET maps "LET of A" and "LET of B"."""
    return [replace(one, label=REFERENCE if one.label.endswith("A") else EVALUATED) for one in histograms]


def _histograms(comparison: ComparisonData) -> list[Markup]:
    doses, lets = _named(comparison.histograms), _named(comparison.let_histograms)
    if not doses:
        return []
    colours = structure_colours(comparison.structures, [one.structure for one in doses])
    plotted = {name: colours[name] for name in plots.dosed_structures(doses)}
    of_dose = with_unit({KEV_UM: "LET", GY_KEV_UM: "Dose × LETd"}.get(comparison.unit, "Dose"), comparison.unit)
    whose = (
        "" if len({one.label for one in lets}) != 1 else f" that goes with the {lets[0].label.split()[0].lower()} dose"
    )
    of_let = with_unit(f"LET{whose or ' where there is dose'}", KEV_UM)
    caption = "Cumulative histograms. A curve is left out where dose off its grid could change it."
    parts = [html.picture(plots.histogram_panels({of_dose: doses, of_let: lets}, plotted), caption, plotted)]
    parts += [tag("h3", of_dose), metrics_table(doses, colours)]
    return parts + ([tag("h3", of_let), metrics_table(lets, colours, of_let=True)] if lets else [])
