"""Optimise a proton plan in OpenTPS with the DBS calculator's beamlets, on a phantom with bone and lung."""

from pathlib import Path
from typing import Any

import numpy as np
from opentps.core.data import DVH
from opentps.core.data.images import CTImage, ROIMask
from opentps.core.data.plan import FidObjective, ProtonPlanDesign
from opentps.core.io.mcsquareIO import readBDL
from opentps.core.io.scannerReader import readScanner
from opentps.core.processing.doseCalculation.doseCalculationConfig import DoseCalculationConfig
from opentps.core.processing.planOptimization.planOptimization import IntensityModulationOptimizer

from dbs_plugin.hosts.opentps import DBSDoseCalculator
from dicom_io.files.image_files import save_image
from heterogeneity.grid import Grid

PRESCRIPTION_GY = 60.0


def design_plan() -> tuple[Any, Any, Any, Any]:
    """The CT, a plan of two beams with its objectives, and OpenTPS's own beam model and calibration."""
    config = DoseCalculationConfig()
    beam_model, calibration = readBDL(config.bdlFile), readScanner(config.scannerFolder)
    place = {"origin": (-90.0, -80.0, -50.0), "spacing": (4.0, 4.0, 4.0)}
    hu = np.full((46, 42, 26), -1000, np.int16)  # OpenTPS's arrays are indexed [x, y, z]
    hu[2:-2, 2:-2] = 0
    hu[8:16, 8:12] = 900
    hu[30:38, 14:24] = -700
    ct = CTImage(imageArray=hu, **place)
    target = ROIMask(imageArray=np.zeros(hu.shape, bool), name="Target", **place)
    target.imageArray[15:20, 25:30, 9:14] = True

    design = ProtonPlanDesign()
    design.ct, design.calibration = ct, calibration
    design.gantryAngles, design.couchAngles = [340.0, 70.0], [0.0, 10.0]
    design.spotSpacing, design.layerSpacing, design.targetMargin = 9.0, 8.0, 4.0
    design.defineTargetMaskAndPrescription(target, PRESCRIPTION_GY)
    design.objectives.addFidObjective(target, FidObjective.Metrics.DMIN, PRESCRIPTION_GY)
    design.objectives.addFidObjective(target, FidObjective.Metrics.DMAX, PRESCRIPTION_GY)
    plan = design.buildPlan()
    plan.numberOfFractionsPlanned = 30
    return ct, plan, beam_model, calibration


def optimise() -> tuple[Any, Any, Any]:
    """The optimised plan, and its dose and LET."""
    calculator = DBSDoseCalculator(quality="draft")
    ct, plan, calculator.beamModel, calculator.ctCalibration = design_plan()
    plan.planDesign.beamlets = calculator.computeBeamlets(ct, plan)
    IntensityModulationOptimizer("Scipy_L-BFGS-B", plan, maxiter=50).optimize()
    return plan, *calculator.computeDoseAndLET(ct, plan)


def main(folder: Path) -> None:
    plan, dose, let = optimise()
    folder.mkdir(parents=True, exist_ok=True)
    grid = Grid(*(tuple(part.tolist()) for part in (dose.gridSize, dose.spacing, dose.origin)))
    save_image(grid.image(dose.imageArray.T), folder / "dose.nrrd")
    save_image(grid.image(let.imageArray.T), folder / "let_d.nrrd")
    dvh = DVH(plan.planDesign.targetMask, dose)
    print(f"Target: D95 {dvh.D95:.1f} Gy, mean {dvh.Dmean:.1f} Gy, D5 {dvh.D5:.1f} Gy")
    print(f"Dose and LET are in {folder}")


if __name__ == "__main__":
    main(Path("dbs-example"))
