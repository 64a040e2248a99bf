"""Optimise a plan's spot weights for dose and then against high LET in an organ, write it, and check the file.

dbs demo -o demo && cd demo/sample
python ../../examples/optimise_plan.py study --machine machine.txt --calibration calibration.csv -o optimised \\
    --target Target --organ Lung_L
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin on the cores that the operator needs

import numpy as np
import SimpleITK as sitk
from scipy import ndimage
from scipy.optimize import Bounds, minimize

from dbs_plugin import InputError, load_study
from dbs_plugin.analysis import dose_operator, write_plan
from dicom_io.dose.rt_dose import read_rt_dose

# Costs are means over voxels, of doses in units of the prescription. The target's has the weight 1.
ORGAN_WEIGHT = 0.02
TISSUE_WEIGHT = 0.02
LET_WEIGHT = 0.03
LET_SCALE_UM_KEV = 0.04  # makes dose × LET a dose, as in Unkelbach's model

TISSUE_LEVEL = 0.05  # of the prescription: normal tissue is the rest of what the given plan takes above it
TARGET_LEVEL = 0.8  # of the given plan's highest dose, where no target is named
RIM_MM = 10.0


def optimise(operator, start, voxels, weights, goals_gy, cost_per_proton, iterations):
    """Protons that minimise Σ weights × (dose − goals)² + cost_per_proton @ protons.

    Each step takes one product with the operator and one with its transpose.
    """
    unit = start.mean()  # L-BFGS-B wants variables near 1
    slopes = np.zeros(operator.dose.shape[0], np.float32)

    def cost_and_gradient(x):
        protons = (unit * x).astype(np.float32)
        miss_gy = (operator.dose @ protons)[voxels] - goals_gy
        slopes[voxels] = 2 * weights * miss_gy
        cost = np.sum(weights * miss_gy**2) + cost_per_proton @ protons
        return cost, unit * (operator.dose.T @ slopes + cost_per_proton)

    options = {"maxiter": iterations, "ftol": 0, "gtol": 0}
    found = minimize(cost_and_gradient, start / unit, jac=True, method="L-BFGS-B", bounds=Bounds(0), options=options)
    print(f"{found.nit} iterations, with {found.nfev} products and as many with the transpose")
    return unit * found.x


def target_and_organ(study, operator, target_name, organ_name):
    """Two masks in the order of the operator's rows. What is not named comes from the given plan's dose."""
    if (target_name or organ_name) and study.structures is None:
        raise InputError("A structure was named, but no RT Structure Set is among the inputs.")
    dose_gy = operator.dose_gy(operator.protons)
    if target_name:
        target = study.structures.mask(target_name, study.grid)
    else:
        print(f"No --target: it is where the given plan has over {TARGET_LEVEL:.0%} of its highest dose.")
        target = dose_gy > TARGET_LEVEL * dose_gy.max()
    if organ_name:
        organ = study.structures.mask(organ_name, study.grid) & ~target
    else:
        print(f"No --organ: it is the quarter of a {RIM_MM:g} mm rim of the target where the given LET is highest.")
        steps = max(round(RIM_MM / np.mean(study.grid.spacing_mm)), 1)
        organ = ndimage.binary_dilation(target, iterations=steps) & ~target & (dose_gy > TISSUE_LEVEL * dose_gy.max())
        if organ.any():
            let_kev_um = (operator.dose_let @ operator.protons)[organ.ravel()] / dose_gy[organ]
            organ[organ] = let_kev_um >= np.percentile(let_kev_um, 75)
    if not (dose_gy[target].any() and dose_gy[organ].any()):
        raise InputError("The target and the organ outside it each need voxels that the given plan reaches.")
    return target.ravel(), organ.ravel()


def optimised_plans(operator, target, organ, prescription_gy, iterations):
    """The given weights, those for dose, and those for dose and LET. Each stage has half of the iterations."""
    given_gy = operator.dose @ operator.protons
    mean_gy = given_gy[target].mean()
    prescription_gy = prescription_gy or mean_gy
    print(f"The prescription is {prescription_gy:.4g} Gy.")
    tissue = (given_gy > TISSUE_LEVEL * mean_gy) & ~target & ~organ
    parts = (1.0, target), (ORGAN_WEIGHT, organ), (TISSUE_WEIGHT, tissue)
    weights = sum(weight * mask / max(mask.sum(), 1) for weight, mask in parts) / prescription_gy**2
    voxels = np.flatnonzero(weights)
    terms = voxels, weights[voxels], prescription_gy * target[voxels].astype(float)
    start = operator.protons * prescription_gy / mean_gy
    for_dose = optimise(operator, start, *terms, np.zeros(len(start)), iterations // 2)

    # The organ's mean dose × LET, in which a voxel counts by the square of what it has now, so that hot spots count
    # most. That is linear in the protons, so one product with the transpose serves for every iteration.
    emphasis = ((operator.dose_let @ for_dose) * organ) ** 2
    per_proton = operator.dose_let.T @ (emphasis / emphasis.sum()) * LET_WEIGHT * LET_SCALE_UM_KEV / prescription_gy
    for_let = optimise(operator, for_dose, *terms, per_proton, iterations - iterations // 2)
    return {"given": operator.protons, "dose": for_dose, "dose and LET": for_let}


def figures_of(operator, protons, target, organ):
    dose_gy, dose_let = operator.dose @ protons, (operator.dose_let @ protons)[organ]
    return {
        "target D98%, Gy": np.percentile(dose_gy[target], 2),
        "target D2%, Gy": np.percentile(dose_gy[target], 98),
        "organ mean, Gy": dose_gy[organ].mean(),
        "organ LETd, keV/um": dose_let.sum() / dose_gy[organ].sum(),
        "organ dose x LET, top 2%": np.percentile(dose_let, 98),
    }


def difference_from_dbs_dose(arguments, plan_path, dose_image):
    """The largest difference between `dbs dose` of the new plan and the optimiser's dose, as a share of the maximum."""
    options = [f"--{name}={value}" for name, value in study_options(arguments).items()]
    options += [f"--plan={plan_path}", f"--quality={arguments.quality}", f"--output={arguments.output}"]
    subprocess.run([sys.executable, "-m", "dbs_plugin", "dose", *options, "--", *arguments.inputs], check=True)
    stored = read_rt_dose(arguments.output / "dose.dcm").image  # its axes may run otherwise than the grid's
    stored = sitk.Resample(stored, dose_image, interpolator=sitk.sitkNearestNeighbor)
    forward_gy = sitk.GetArrayFromImage(stored)
    return float(np.abs(forward_gy - sitk.GetArrayFromImage(dose_image)).max() / forward_gy.max())


def study_options(arguments):
    return {name: value for name in ("machine", "calibration", "grid") if (value := getattr(arguments, name))}


def parsed(words):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("inputs", nargs="+", help="the CT, the plan and any structures, as for dbs dose")
    parser.add_argument("-o", "--output", type=Path, required=True, help="folder for RP.dcm and its dose")
    for name in ("machine", "calibration", "grid"):
        parser.add_argument(f"--{name}", help="as for dbs dose")
    parser.add_argument("--quality", default="standard", help="as for dbs dose")
    parser.add_argument("--target", help="a structure; by default the given plan's high dose")
    parser.add_argument("--organ", help="a structure; by default the target's rim, where the LET is highest")
    parser.add_argument("--prescription", type=float, help="in Gy; by default the given plan's mean in the target")
    parser.add_argument("--iterations", type=int, default=200, help="of both stages together; by default 200")
    arguments = parser.parse_args(words)
    if arguments.iterations < 2 or not (arguments.prescription is None or 0 < arguments.prescription < np.inf):
        parser.error("--iterations must be at least 2, and --prescription positive")
    return arguments


def main(words=None):
    arguments = parsed(words)
    study = load_study(*arguments.inputs, **study_options(arguments))
    operator = dose_operator(study, quality=arguments.quality)
    for warning in operator.warnings:
        print("Warning:", warning, file=sys.stderr)
    target, organ = target_and_organ(study, operator, arguments.target, arguments.organ)
    plans = optimised_plans(operator, target, organ, arguments.prescription, arguments.iterations)
    figures = {name: figures_of(operator, protons, target, organ) for name, protons in plans.items()}
    print(f"{'':26}", *(f"{name:>13}" for name in figures))
    for figure in figures["given"]:
        print(f"{figure:26}", *(f"{values[figure]:13.3f}" for values in figures.values()), flush=True)

    protons = plans["dose and LET"]
    path = write_plan(arguments.output / "RP.dcm", study, protons)
    share = difference_from_dbs_dose(arguments, path, study.grid.image(operator.dose_gy(protons)))
    print(f"dbs dose of {path} differs from the optimiser's dose by at most {share:.2%} of the maximum.")
    return figures, share


if __name__ == "__main__":
    try:
        main()
    except (InputError, OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"Error: {error}")
