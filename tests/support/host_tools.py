"""Starting the hosts, and measuring a beam without the code under test."""

import importlib
import importlib.util
import os
import shutil
import subprocess

import numpy as np
import pytest
from scipy.io import loadmat


def require_host(is_present, name):
    if not is_present:
        if os.environ.get("DBS_REQUIRE_HOSTS"):
            pytest.fail(f"{name} is not installed")
        pytest.skip(f"{name} is not installed", allow_module_level=True)


def import_host(name):
    require_host(importlib.util.find_spec(name), name)
    return importlib.import_module(name)


def require_opentps():
    """OpenTPS asks for NumPy 1, so no extra installs it. `.ci/opentps` does, and lets no test of it skip."""
    if not importlib.util.find_spec("opentps"):
        if os.environ.get("DBS_REQUIRE_OPENTPS"):
            pytest.fail("OpenTPS is not installed")
        pytest.skip("OpenTPS is not installed", allow_module_level=True)


def run_octave(script, folder, *paths):
    """Run a script, and return the struct `out` that it leaves."""
    require_host(shutil.which("octave-cli"), "Octave")
    (folder / "script.m").write_text(f"out = struct();\n{script}\nsave('-v6', 'out.mat', 'out');\n")
    arguments = ["octave-cli", "--quiet", "--no-history", "--norc", *(f"--path={path}" for path in paths), "script.m"]
    done = subprocess.run(arguments, cwd=folder, capture_output=True, text=True, errors="replace", check=False)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    return loadmat(folder / "out.mat", simplify_cells=True)["out"]


def beam_frame(gantry_deg, couch_deg):
    """Rows: gantry x, gantry y and the direction of travel in LPS, for a supine patient (IEC 61217)."""
    gantry, couch = np.radians([gantry_deg, couch_deg])
    across = [np.cos(gantry) * np.cos(couch), np.sin(gantry), -np.cos(gantry) * np.sin(couch)]
    along = [-np.sin(gantry) * np.cos(couch), np.cos(gantry), np.sin(gantry) * np.sin(couch)]
    return np.array([across, [np.sin(couch), 0, np.cos(couch)], along])


def centroid_mm(dose, x_mm, y_mm, z_mm):
    """Of a [z, y, x] dose."""
    return np.array([dose.sum((0, 1)) @ x_mm, dose.sum((0, 2)) @ y_mm, dose.sum((1, 2)) @ z_mm]) / dose.sum()


def distal_depth_mm(depths_mm, dose, level=0.8):
    last = np.flatnonzero(dose >= level * dose.max())[-1]
    return np.interp(level * dose.max(), dose[[last + 1, last]], depths_mm[[last + 1, last]])
