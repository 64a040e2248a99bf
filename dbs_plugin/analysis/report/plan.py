"""What was computed, from what and how: the sections that the pages on a study share."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dbs_plugin.analysis.report import html
from dbs_plugin.analysis.report.html import Markup, number, tag
from dbs_plugin.engine.results import EnergyBalance
from dbs_plugin.job.result import ComputedDose
from dbs_plugin.job.study import Study
from dicom_io.plan import Beam, Plan
from heterogeneity.grid import Grid

_ROLES = {"ct": "CT", "structures": "Structure set", "grid": "Dose grid"}
_FILE_OPTIONS = ("machine", "calibration", "grid_like", "plan", "structures", "series")  # the inputs name them


def subtitle(study: Study) -> str:
    label = f"Plan {study.plan.label}" if study.plan and study.plan.label else "Unlabelled plan"
    return f"{label}, in a water tank" if study.options.get("phantom") == "water" else label


def beams_section(study: Study) -> list[Markup]:
    beams = (study.plan or Plan.from_fields(study.fields)).beams
    header = ["Beam", "Gantry", "Couch", "Isocentre (mm, LPS)", "Energy (MeV)", "Layers", "Spots"]
    header += ["Meterset per fraction", "Protons in the course", "Devices"]
    return [html.table(header, map(_beam_row, beams), (0, 9))]


def _beam_row(beam: Beam) -> list[str]:
    gantry, couch = ("–" if angle is None else f"{angle:.4g}°" for angle in (beam.gantry_deg, beam.couch_deg))
    tilts = [f"{name} {angle:g}°" for name, angle in (("pitch", beam.pitch_deg), ("roll", beam.roll_deg)) if angle]
    return [
        f"{beam.number}: {beam.name}" if beam.name else str(beam.number),
        gantry if beam.directions == 1 else f"{beam.directions} directions from {gantry}",
        ", ".join([couch, *tilts]),
        ", ".join(f"{value:z.1f}" for value in beam.isocenter_mm),
        "{:.1f}–{:.1f}".format(*beam.energy_range_mev),
        str(beam.layers),
        f"{beam.spots:,}",
        "–" if beam.meterset is None else f"{beam.meterset:.6g} {beam.meterset_unit}",
        f"{beam.protons:.3e}",
        "; ".join(beam.devices) or "none",
    ]


def biology_facts(record: Mapping[str, Any]) -> Markup:
    about = dict(record["models"])
    if "alpha_beta_gy" in record:
        named = [f"{value:g} Gy in {name}" for name, value in record["alpha_beta_gy_by_structure"].items()]
        about["α/β"] = ", ".join([*named, f"{record['alpha_beta_gy']:g} Gy {'elsewhere' if named else 'everywhere'}"])
        about["Dose per fraction"] = f"each voxel's physical dose, divided by {record['fractions']}"
    return html.facts(about)


def provenance_section(result: ComputedDose) -> list[Markup]:
    study, settings = result.study, result.settings
    parts = {"Machine": study.machine_label, "Calibration": study.calibration}
    about = {name: part.name + " (the default)" * part.is_default for name, part in parts.items() if part}
    about |= {
        "Phantom": _described(study.phantom.grid),
        "Dose grid": _described(study.grid),
        "Settings": f"quality {settings.quality}; dose to {settings.dose_to}; "
        f"LET of {settings.let_of} protons in {settings.let_in}",
        "Options": "; ".join(_option(*item) for item in study.options.items() if item[0] not in _FILE_OPTIONS)
        or "none",
        "Energy": _balance(result.deposition.energy),
        "Time": f"{study.load_time_s:.1f} s to read, {result.compute_time_s:.1f} s to compute the dose",
    }
    return [html.facts(about), *_inputs(study)]


def _described(grid: Grid) -> str:
    return f"{' × '.join(map(str, grid.size))} voxels of {' × '.join(f'{step:.4g}' for step in grid.spacing_mm)} mm"


def _option(name: str, value: Any) -> str:
    return f"{name.replace('_', '-')} {', '.join(map(str, value)) if isinstance(value, list | tuple) else value}"


def _balance(energy: EnergyBalance) -> str:
    shares = {
        "deposited": energy.deposited_mev,
        "lost upstream of the patient": energy.upstream_mev,
        "to neutrons, photons and nuclear binding": energy.neutral_mev,
        "escaped": energy.escaped_mev,
        "unaccounted for": energy.unaccounted_mev,
    }
    return ", ".join(f"{number(100 * mev / (energy.incident_mev or 1))}% {name}" for name, mev in shares.items())


def _inputs(study: Study) -> list[Markup]:
    """Folders are left out, since they are often named after the patient."""
    rows = []
    for role in dict.fromkeys(source.role for source in study.sources):
        first, *others = sources = [source for source in study.sources if source.role == role]
        together = hashlib.sha256("".join(sorted(source.sha256 for source in sources)).encode()).hexdigest()
        name, digest = (f"{len(sources)} files", together) if others else (Path(first.name).name, first.sha256)
        rows.append([_ROLES.get(role, role.capitalize()), name, tag("code", digest)])
    how = html.note("For several files, the hash is that of their sorted hashes, joined.")
    return [html.table(["Input", "File", "SHA-256"], rows, (0, 1, 2)), how] if rows else []
