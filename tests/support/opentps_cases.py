"""A lopsided phantom and small plans as OpenTPS's objects, and its own MCsquare to compute them."""

import os
import subprocess
from pathlib import Path

import numpy as np
from opentps.core.data.images import CTImage, ROIMask
from opentps.core.data.plan import PlanProtonBeam, PlanProtonLayer, ProtonPlan
from opentps.core.io.mcsquareIO import readBDL
from opentps.core.io.scannerReader import readScanner
from opentps.core.processing.doseCalculation.protons import MCsquare
from opentps.core.processing.doseCalculation.protons.mcsquareDoseCalculator import MCsquareDoseCalculator
from support.host_tools import centroid_mm

from dbs_plugin.hosts.opentps import DBSDoseCalculator

STOCK = Path(MCsquare.__path__[0])
BEAM_MODEL = readBDL(str(STOCK / "BDL" / "BDL_default_DN_RangeShifter.txt"))
CALIBRATION = readScanner(str(STOCK / "Scanners" / "UCL_Toshiba"))
PLACE = {"origin": (-60.0, -110.0, 15.0), "spacing": (3.0, 2.5, 4.0)}
SIZE = (56, 60, 34)
ISOCENTER_MM = (15.0, -40.0, 85.0)
SPOTS = {100.0: [(-18, 4, 3.0), (12, -16, 1.0)], 115.0: [(20, 14, 2.0)]}  # by MeV: x, y and MU


def lopsided_ct():
    """Water with bone and lung in the oblique beam's way. No flip or swap of its axes leaves it as it is."""
    hu = np.full(SIZE, -1000.0)
    hu[2:-3, 4:-2, 1:-1] = 0
    hu[34:46, 8:14, 4:16] = 900
    hu[24:36, 15:23, 15:26] = -700
    return CTImage(imageArray=hu, **PLACE)


def box_mask(x, y, z):
    inside = np.zeros(SIZE, bool)
    inside[slice(*x), slice(*y), slice(*z)] = True
    return ROIMask(imageArray=inside, **PLACE)


def beam_of(spots=SPOTS, gantry=40.0, couch=25.0, shifted=()):
    """The energies in `shifted` pass the beam model's range shifter."""
    beam = PlanProtonBeam()
    beam.gantryAngle, beam.couchAngle, beam.isocenterPosition = gantry, couch, list(ISOCENTER_MM)
    beam.rangeShifter = BEAM_MODEL.rangeShifters[0] if shifted else None
    for energy_mev, rows in spots.items():
        layer = PlanProtonLayer(energy_mev)
        layer.appendSpot(*np.transpose(rows))
        if energy_mev in shifted:
            layer.rangeShifterSettings.rangeShifterSetting = "IN"
            layer.rangeShifterSettings.isocenterToRangeShifterDistance = 200.0
        beam.appendLayer(layer)
    return beam


def plan_of(*beams, fractions=1):
    plan = ProtonPlan()
    plan.numberOfFractionsPlanned = fractions  # first, since OpenTPS divides the MU that are there
    for beam in beams or [beam_of()]:
        plan.appendBeam(beam)
    return plan


def ours(quality="draft", **attributes):
    return _equipped(DBSDoseCalculator(quality=quality), **attributes)


class _SeededMCsquare(MCsquareDoseCalculator):
    def __init__(self, folder):
        super().__init__()
        self.simulationDirectory = str(folder)  # its results are still looked for in the user's workspace
        self._doseFilePath, self._letFilePath = (f"{self._workDir}/{name}.mhd" for name in ("Dose", "LET"))

    @property
    def _generalMCsquareConfig(self):
        config = super()._generalMCsquareConfig
        config["RNG_Seed"], config["Num_Threads"] = 1, 1
        return config

    @property
    def _beamletComputationConfig(self):
        config = super()._beamletComputationConfig
        config["Dose_Sparse_Threshold"] = 0.0  # OpenTPS would leave out the halo
        return config

    def _startMCsquare(self):
        """In the wheel, the shell script that starts it has Windows line ends, and the program may not be run."""
        folder = Path(self._mcsquareSimuDir)
        (folder / "MCsquare_linux").chmod(0o755)
        materials = {"MCsquare_Materials_Dir": self._materialFolder}
        subprocess.run([folder / "MCsquare_linux"], cwd=folder, env=os.environ | materials, check=True)


def mcsquare(folder, primaries, **attributes):
    return _equipped(_SeededMCsquare(folder), nbPrimaries=primaries, **attributes)


def _equipped(calculator, **attributes):
    for name, value in ({"beamModel": BEAM_MODEL, "ctCalibration": CALIBRATION} | attributes).items():
        setattr(calculator, name, value)
    return calculator


def centre_mm(image):
    axes = (
        start + step * np.arange(n) for start, step, n in zip(image.origin, image.spacing, image.gridSize, strict=True)
    )
    return centroid_mm(image.imageArray.T.astype(float), *axes)


def weighted(beamlets, mu):
    """The dose that OpenTPS itself makes of beamlets."""
    beamlets._weights = mu
    return beamlets.toDoseImage()
