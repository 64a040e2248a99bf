"""What run.json and `dbs inspect --json` hold. Keys are only ever added."""

from __future__ import annotations

from dataclasses import asdict, replace
from datetime import UTC, datetime
from typing import Any

import numpy as np

from dbs_plugin.engine.results import Deposition, EnergyBalance
from dbs_plugin.job.folders import described, grid_record
from dbs_plugin.job.result import ComputedDose
from dbs_plugin.job.study import Study
from dicom_io.plan import Plan


def study_record(study: Study) -> dict[str, Any]:
    plan, machine, calibration = study.plan or Plan.from_fields(study.fields), study.machine_label, study.calibration
    return {
        "warnings": list(study.warnings),
        "machine": machine and {"name": machine.name, "is_default": machine.is_default},
        "calibration": calibration and {"name": calibration.name, "is_default": calibration.is_default},
        "options": dict(study.options),
        "plan": plan.summary() | {"spots": study.spot_count, "protons": study.protons},
        "phantom_grid": grid_record(study.phantom.grid),
        "grid": grid_record(study.grid),
        "inputs": [{"role": source.role, "name": source.name, "sha256": source.sha256} for source in study.sources],
    }


def run_record(result: ComputedDose) -> dict[str, Any]:
    of_study = study_record(result.study)
    inputs = of_study.pop("inputs")  # last, since a CT is hundreds of files
    beam = None if result.beam_number is None else result.study.beams[result.beam_number]
    of_run = {
        "warnings": list(result.warnings),
        "settings": asdict(result.settings),
        "neutrons": result.deposition.neutron_dose_gy is not None,
        "beam_number": result.beam_number,
        "protons": result.study.protons if beam is None else replace(result.study, fields=beam).protons,
        "figures": key_figures(result.deposition),
        "energy_balance": _balance_record(result.deposition.energy),
        "timings_s": {"load": result.study.load_time_s, "compute": result.compute_time_s},
        "inputs": inputs,
    }
    return described("run", {"created": datetime.now(UTC).isoformat(timespec="seconds")} | of_study | of_run)


def key_figures(deposition: Deposition) -> dict[str, float]:
    """The high-dose region is where the dose exceeds half its maximum."""
    top_gy = float(deposition.dose_gy.max())
    high = deposition.dose_gy > top_gy / 2
    dose_gy, let_d = deposition.dose_gy[high].astype(float), deposition.let_d_kev_um[high]
    return {
        "max_dose_gy": top_gy,
        "high_region_dose_gy": float(dose_gy.mean()) if top_gy else 0.0,
        "high_region_let_d_kev_um": float(np.average(let_d, weights=dose_gy)) if top_gy else 0.0,
    }


def _balance_record(energy: EnergyBalance) -> dict[str, float]:
    return asdict(energy) | {"unaccounted_mev": energy.unaccounted_mev}
