"""Make the sample's files beside this script: `python sample_data/make_sample.py`.

Everything is invented, and describes no patient, scanner or beam line.
"""

from dataclasses import replace
from pathlib import Path

import dicom_files
import numpy as np
import pencil_beam
import pydicom
import thorax
import treatment_files
from dicom_files import CLINICAL_RBE, PRESCRIPTION_GY_RBE, Beam
from scipy.optimize import minimize
from tank_measurements import write_measurements

from dbs_plugin import Study, load_study
from dbs_plugin.engine.plan_engine import PlanEngine
from dbs_plugin.engine.settings import Settings
from dbs_plugin.physics.stopping import csda_range_mm
from dicom_io.calibration import read_calibration
from dicom_io.geometry import beam_axes
from dicom_io.machine import read_machine
from heterogeneity.grid import Grid, centres_of
from heterogeneity.materials import MATERIALS, WATER
from heterogeneity.phantom import Phantom

HERE = Path(__file__).parent
STUDY, MACHINE, CALIBRATION = HERE / "study", HERE / "machine.txt", HERE / "calibration.csv"
TARGET_DOSE_GY = PRESCRIPTION_GY_RBE / CLINICAL_RBE
ENERGIES_MEV = np.arange(70.0, 151.0, 2.5)
MEASURED_ENERGIES_MEV = (70, 95, 125, 160, 195, 230)
SPOT_PITCH_MM = 7.0
SPOT_MARGIN_MM = 7.0
LEAST_SPOT_MU = 0.02
AROUND_TARGET = Grid((32, 32, 32), (3.0, 3.0, 3.0), tuple(centre - 46.5 for centre in thorax.TARGET.centre_mm))
EXPORTED_GRID = Grid((58, 74, 40), (3.0, 3.0, 3.0), (-6.0, -109.5, -58.5))


def write_machine() -> None:
    """MCsquare's beam data library format, with smooth curves of a plausible size."""
    names = ["Weight{}", *(f"{name}{{}}{axis}" for axis in "xy" for name in ("SpotSize", "Divergence", "Correlation"))]
    header = ["NominalEnergy", "MeanEnergy", "EnergySpread", "ProtonsMU"]
    header += [name.format(gaussian) for gaussian in (1, 2) for name in names]
    rows = []
    for energy in range(70, 231, 10):
        scale = 100 / energy
        optics = [3.6 * scale**0.45, 0.004 * scale**0.9, 0.3] * 2
        values = [energy, energy + 0.4, 1.1 * scale**0.8, 1e7 * scale**-0.75, 1, *optics, 0, *optics]
        rows.append("\t".join(f"{value:.4g}" for value in values))
    lines = [
        "--UPenn beam model (double gaussian)--", "# An invented machine for the sample study", "",
        "Nozzle exit to Isocenter distance", "450", "",
        "SMX to Isocenter distance", f"{dicom_files.SOURCE_DISTANCES_MM[0]:g}", "",
        "SMY to Isocenter distance", f"{dicom_files.SOURCE_DISTANCES_MM[1]:g}", "",
        "Range Shifter parameters", f"RS_ID = {dicom_files.SHIFTER_ID}", "RS_type = binary", "RS_material = 64",
        "RS_density = 1.19", f"RS_WET = {dicom_files.SHIFTER_WET_MM:g}", "",
        "Beam parameters", f"{len(rows)} energies", "", "\t".join(header), *rows,
    ]  # fmt: skip
    MACHINE.write_text("\n".join(lines) + "\n")


def write_calibration() -> None:
    elements = ("H", "C", "N", "O", "Na", "Mg", "P", "S", "Cl", "Ar", "K", "Ca")
    rows = [(-1000, 0.0012, "air"), (-950, 0.05, "lung"), (-200, 0.8, "adipose"), (-90, 0.94, "adipose")]
    rows += [(0, 1.0, "muscle"), (45, 1.05, "muscle"), (300, 1.2, "bone"), (1500, 1.92, "bone")]
    lines = ["hu,density_g_cm3,material,i_ev," + ",".join(elements)]
    for hu, density, name in rows:
        shares = (f"{dict(MATERIALS[name].mass_fractions).get(symbol, 0):.6g}" for symbol in elements)
        lines.append(f"{hu},{density},{name},{MATERIALS[name].i_ev:g}," + ",".join(shares))
    CALIBRATION.write_text("\n".join(lines) + "\n")


def place_spots(phantom: Phantom, name: str, gantry_deg: float, has_shifter: bool) -> Beam:
    """A square lattice of spots, at each energy that stops in or near the target. Density stands for stopping power."""
    axes, density = beam_axes(gantry_deg, 0), phantom.density_g_cm3()
    reach_mm = thorax.TARGET.radii_mm[0] + SPOT_MARGIN_MM
    depths_mm = np.arange(-200.0, 60.0)
    ranges_mm = csda_range_mm(WATER, ENERGIES_MEV) - dicom_files.SHIFTER_WET_MM * has_shifter
    spots = []
    for x_mm, y_mm in SPOT_PITCH_MM * (np.indices((11, 11)).reshape(2, -1).T - 5):
        points_mm = thorax.TARGET.centre_mm + x_mm * axes[0] + y_mm * axes[1] + depths_mm[:, None] * axes[2]
        near = np.linalg.norm(points_mm - thorax.TARGET.centre_mm, axis=1) < reach_mm
        if near.any():
            x, y, z = np.clip(phantom.grid.indices(points_mm).round().astype(int), 0, np.add(phantom.grid.size, -1)).T
            water_mm = np.cumsum(density[z, y, x])[near]
            useful = (ranges_mm > water_mm[0] - 4) & (ranges_mm < water_mm[-1] + 6)
            spots += [(energy, x_mm, y_mm, 1.0) for energy in ENERGIES_MEV[useful]]
    return Beam(name, gantry_deg, has_shifter, np.array(sorted(spots, key=lambda spot: (-spot[0], spot[2], spot[1]))))


def optimise(study: Study, beams: list[Beam]) -> list[Beam]:
    """Least squares: each beam gives about half of a uniform target dose, and little to the tissue around it."""
    dose_per_proton, _ = PlanEngine(study.fields, Settings()).influence(study.phantom, study.grid)
    protons = np.concatenate([layer.protons for field in study.fields for layer in field.layers])
    per_mu = dose_per_proton.multiply(protons / TARGET_DOSE_GY).tocsr()  # the plan in `study` has 1 MU in every spot
    centres_mm = study.grid.points_mm(np.stack(np.indices(study.grid.shape)[::-1], -1)).reshape(-1, 3)
    level = thorax.TARGET.level(centres_mm)
    target, around = per_mu[level < 1.08], per_mu[(level > 1.4) & (level < 1.9)]
    in_first = np.arange(len(protons)) < len(beams[0].spots)
    terms = [(target, 1.0, 1.0), (around, 0.0, 0.004)]  # matrix, dose wanted, importance
    terms += [(target.multiply(own).tocsr(), 0.5, 0.3) for own in (in_first, ~in_first)]

    def cost(mu: np.ndarray) -> tuple[float, np.ndarray]:
        total, slope = 0.0, np.zeros(len(mu))
        for matrix, wanted, importance in terms:
            miss = matrix @ mu - wanted
            total += importance * miss @ miss
            slope += 2 * importance * (matrix.T @ miss)
        return total, slope

    mu = np.full(len(protons), 1 / (target @ np.ones(len(protons))).mean())
    bounds: list[tuple[float, float | None]] = [(0, None)] * len(mu)
    for _ in range(2):  # the second pass makes up for the spots that are too weak to keep
        mu = minimize(cost, mu, jac=True, bounds=bounds, method="L-BFGS-B", options={"maxiter": 60}).x
        bounds = [(LEAST_SPOT_MU, None) if weight >= LEAST_SPOT_MU else (0, 0) for weight in mu]
    spots = np.column_stack([np.vstack([beam.spots[:, :3] for beam in beams]), mu.round(4)])
    kept = mu >= LEAST_SPOT_MU
    return [replace(beam, spots=spots[own & kept]) for beam, own in zip(beams, (in_first, ~in_first), strict=True)]


def write_exported_dose() -> None:
    study = load_study(STUDY, machine=MACHINE, calibration=CALIBRATION, grid=EXPORTED_GRID)
    in_body = thorax.BODY.level(centres_of(EXPORTED_GRID)).reshape(EXPORTED_GRID.shape) < 1
    dose_gy_rbe = CLINICAL_RBE * pencil_beam.dose_to_water_gy(study) * in_body
    dicom_files.write_dose(STUDY / "RD.dcm", dose_gy_rbe, EXPORTED_GRID)


def main() -> None:
    hu = thorax.hounsfield()
    write_machine()
    write_measurements(HERE / "measurements", read_machine(MACHINE), MEASURED_ENERGIES_MEV, (40, 96))
    write_calibration()
    dicom_files.write_ct(STUDY / "ct", hu)
    dicom_files.write_structures(STUDY / "RS.dcm")
    phantom = read_calibration(CALIBRATION).phantom(thorax.GRID.image(hu))
    beams = [place_spots(phantom, "Anterior oblique", 40, False), place_spots(phantom, "Posterior", 170, True)]
    dicom_files.write_plan(STUDY / "RP.dcm", beams)
    beams = optimise(load_study(STUDY, machine=MACHINE, calibration=CALIBRATION, grid=AROUND_TARGET), beams)
    dicom_files.write_plan(STUDY / "RP.dcm", beams)
    write_exported_dose()
    treatment_files.write_all(HERE, pydicom.dcmread(STUDY / "RP.dcm"))


if __name__ == "__main__":
    main()
