"""The page of a dose that is summed over images."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from dbs_plugin.analysis.planning.worst import is_target
from dbs_plugin.analysis.report import html, plots
from dbs_plugin.analysis.report.backdrop import Backdrop
from dbs_plugin.analysis.report.html import Markup, number
from dbs_plugin.analysis.report.legends import structure_colours
from dbs_plugin.analysis.report.maps import Maps
from dbs_plugin.analysis.report.overlays import (
    Overlay,
    difference_overlay,
    dose_overlay,
    isodoses_of,
    let_overlay,
    prescription_of,
)
from dbs_plugin.analysis.report.plan import beams_section, provenance_section, subtitle
from dbs_plugin.analysis.report.tables import DOSE_NOTE, WORST_NOTE, metric_name
from dbs_plugin.analysis.report.viewer.section import viewer_section
from dbs_plugin.analysis.volume import GY, Volume, near_maximum
from dbs_plugin.delivery.result import Interplay, SummedDoseData
from dicom_io.errors import InputError
from dicom_io.structures.structure_set import StructureSet

_LEFT_OUT = ("min", "D50%", "D5%", "max", "D0.03cc")  # of the usual metrics, for the length of the table
_SETTINGS = {
    "courses": "Courses simulated",
    "starts": "Points of the cycle at which a beam can start",
    "seed": "Random seed",
    "period_s": "Breathing period (s)",
    "cycles": "Breathing cycles given",
    "times": "Times of the spots",
    "layer_switch_s": "Energy switch (s)",
    "spot_switch_s": "Spot switch (s)",
    "scan_speed_mm_s": "Scanning speed in x and y (mm/s)",
    "mu_per_s": "Meterset rate (MU/s)",
}


def write_page(path: Path, summed: SummedDoseData, prescription_gy: float | None = None) -> None:
    study, interplay = summed.result.study, summed.interplay
    motions_mm = [image.quality.largest_motion_mm for image in summed.images if image.quality]
    figures = {
        "images": str(len(summed.images)),
        "largest motion where the dose is": f"{max(motions_mm, default=0):.1f} mm",
        "near-maximum physical dose": f"{near_maximum(summed.result.deposition.dose_gy):.3g} Gy",
    }
    dose = Volume(summed.result.deposition.dose_gy, study.grid, "Summed dose", GY)
    overlays, backdrop, structures = (
        _overlays(summed, dose, prescription_gy),
        Backdrop.of_study(study),
        study.structures,
    )
    colours = structure_colours(structures, _drawable(structures) if structures else ())
    targets = {name: colour for name, colour in colours.items() if is_target(structures, name)}
    maps = Maps(backdrop, backdrop.centre_mm(dose), targets)
    sections = {
        "Viewer": viewer_section(maps, overlays, colours),
        "Dose": maps.pictures(overlays, "All maps lie on the reference image."),
        "Interplay": list(_interplay(summed, interplay)) if interplay else [],
        "Images": list(_images(summed)),
        "Beams": beams_section(study),
        "Provenance": provenance_section(summed.result),
    }
    title = "Dose under breathing" if summed.how["kind"] == "breathing" else "Accumulated dose"
    html.write_page(path, title, subtitle(study), [html.tiles(figures), html.warning_box(summed.warnings)], sections)


def _drawable(structures: StructureSet) -> Iterator[str]:
    """The dose needs no structure, so a faulty one is only left off the maps."""
    for name in structures.names:
        with suppress(InputError):
            structures.corners_mm(name)
            yield name


def _overlays(summed: SummedDoseData, dose: Volume, prescription_gy: float | None) -> list[Overlay]:
    isodoses = isodoses_of(dose, prescription_of(summed.result.study.plan, prescription_gy))
    wash = dose_overlay(dose.values, dose.title, isodoses)
    change = replace(dose, values=dose.values - summed.static.values, label="Change from the reference image alone")
    sizes_gy = abs(change.values)
    overlays = [
        wash,
        difference_overlay(change, sizes_gy > 0.01 * wash.top, max(near_maximum(sizes_gy), 0.01 * wash.top)),
        let_overlay(summed.result.deposition.let_d_kev_um, dose.values),
    ]
    if summed.interplay:
        deviation = dose_overlay(summed.interplay.deviation.values, "Interplay: rms of the courses about the mean (Gy)")
        overlays.append(replace(deviation, colormap="magma"))
    return overlays


def _interplay(summed: SummedDoseData, interplay: Interplay) -> Iterator[Markup]:
    yield html.facts(
        {
            _SETTINGS.get(key, key.capitalize()): str(value).strip("()")
            for key, value in summed.how["interplay"].items()
            if value
        }
    )
    if not interplay.bands:
        return
    structures = summed.result.study.structures
    figures, plotted = plots.band_panels(interplay.bands, structures, interplay.minimum.title)
    yield html.picture(
        figures, "The line is the mean over the cycle, and the band spans it and all the courses.", plotted
    )
    yield html.note(
        f"Doses are in Gy. {WORST_NOTE} {DOSE_NOTE} run.json has the time at which each beam of a course starts."
    )
    rows: dict[str, list[list[str]]] = {name: [] for name in interplay.bands}
    for one in summed.worst_cases:
        if one.metric not in _LEFT_OUT:
            values = map(number, (one.at_rest, one.mean, one.least, one.most))
            rows[one.structure].append([metric_name(one.metric), *values, one.course])
    header = "Metric", "At rest", "Mean over the cycle", "Lowest", "Highest", "Worst course"
    colours = structure_colours(structures, rows)
    yield html.cards({html.swatch(name, colours[name]): html.table(header, own, (0, 5)) for name, own in rows.items()})


def _images(summed: SummedDoseData) -> Iterator[Markup]:
    rows = [
        [
            one.label,
            f"{one.share:.1%}",
            one.deformation,
            *(map(number, one.quality, (1, 3, 1, 2, 1, 2)) if one.quality else "–" * 6),
        ]
        for one in summed.images
    ]
    of_quality = (
        "Largest motion (mm)",
        "Mean density difference (g/cm³)",
        "Volume where tissues mismatch (%)",
        "Volume that folds (%)",
        "Volume with no deformation (%)",
        "Energy kept (%)",
    )
    yield html.table(("Image", "Share of the dose", "Deformation", *of_quality), rows, (0, 2))
    yield html.note(
        "All but the energy are of the tissue with over 10% of the highest dose. A small difference in density shows "
        "that edges meet; it cannot show that uniform tissue went to the right place."
    )
