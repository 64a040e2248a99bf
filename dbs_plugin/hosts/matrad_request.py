"""The MAT file in which dbs_calcDose.m asks for a calculation. docs/matrad.md describes the format."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dbs_plugin.analysis.biology.rbe_models import rbe_model
from dbs_plugin.engine.settings import Settings
from dbs_plugin.hosts.patient import phantom_of_hu, phantom_of_stopping_ratios
from dbs_plugin.hosts.steering import SPOT, Beam, steer
from dbs_plugin.hosts.tallies import HostJob, HostRBE
from dbs_plugin.machines.matrad_structs import Struct, base_data_of, load_mat, structs, vector
from dicom_io.errors import InputError
from heterogeneity.grid import Grid
from heterogeneity.materials import AIR
from heterogeneity.phantom import Phantom

FORMAT, VERSION = "dbs-matrad-request", 1
_AXIS_TOLERANCE_VOXELS = 0.02


@dataclass(frozen=True, eq=False)
class Request:
    wants_dij: bool
    job: HostJob


def read_request(path: Path) -> Request:
    content = load_mat(path)
    if str(content.get("format")) != FORMAT:
        raise InputError(f"{path} is not a request of dbs_calcDose.")
    if not np.array_equal(content.get("version", 0), VERSION):
        raise InputError(
            f"{path} has format version {content.get('version')}, and this dbs reads {VERSION}; "
            "`dbs hosts install-matrad` renews matRad's files."
        )
    try:
        return _request(content)
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"The ct, stf or machine in {path} lacks the field {error}.") from error
    except (ValueError, TypeError, IndexError) as error:
        raise InputError(f"{path} cannot be used: {error}.") from error


def _request(content: Struct) -> Request:
    options = content["options"]
    threads = int(options["threads"]) or None
    settings = Settings(options["quality"], options["doseTo"], options["letIn"], options["letOf"], threads)
    steering = steer([_beam(beam) for beam in structs(content["beams"])], base_data_of(content["machine"]))
    steering = steering.with_range_loss(float(options["rangeLossMm"]))
    phantom, warnings = _phantom(content["ct"], options)
    grid = _grid(content["doseGrid"], "dose grid")
    kept = _cube(content["doseGrid"]["kept"], grid).ravel() != 0
    wants_dij = {"dij": True, "dose": False}[content["task"]]
    return Request(wants_dij, HostJob(steering, settings, phantom, grid, kept, warnings, _rbe(content, grid)))


def _rbe(content: Struct, grid: Grid) -> HostRBE | None:
    if not (name := _text(content["options"].get("rbeModel", ()))):
        return None
    alpha_gy, beta_gy2 = (_cube(content["doseGrid"][key], grid).ravel().astype(float) for key in ("alphaX", "betaX"))
    return HostRBE(rbe_model(name), alpha_gy, beta_gy2)


def _text(utf8: np.ndarray) -> str:
    return np.asarray(utf8, np.uint8).tobytes().decode()


def _phantom(ct: Struct, options: Struct) -> tuple[Phantom, tuple[str, ...]]:
    grid = _grid(ct, "CT")
    warnings: tuple[str, ...] = ()
    if "cubeHU" in ct:
        phantom, warnings = phantom_of_hu(grid.image(_cube(ct["cubeHU"], grid)), _text(options["calibration"]))
    else:
        phantom = phantom_of_stopping_ratios(_cube(ct["cube"], grid), grid)
    phantom = phantom.with_density_scaled(float(options["densityScale"]))
    return phantom.filled(_cube(ct["kept"], grid) == 0, AIR), warnings


def _grid(given: Struct, name: str) -> Grid:
    axes = [vector(given[axis]) for axis in "xyz"]
    spacing_mm = tuple(float(given["resolution"][axis]) for axis in "xyz")
    for label, centres_mm, step_mm in zip("xyz", axes, spacing_mm, strict=True):
        offsets_mm = centres_mm - centres_mm[0] - step_mm * np.arange(len(centres_mm))
        if not (step_mm > 0 and np.abs(offsets_mm).max() <= _AXIS_TOLERANCE_VOXELS * step_mm):
            raise InputError(f"The {name}'s {label} does not rise in even steps of its resolution, {step_mm:g} mm.")
    return Grid(tuple(len(axis) for axis in axes), spacing_mm, tuple(float(axis[0]) for axis in axes))


def _cube(values: np.ndarray, grid: Grid) -> np.ndarray:
    """matRad's (y, x, z) cube as [z, y, x]. Loading has dropped its axes of length one."""
    columns, rows, slices = grid.size
    if np.shape(values) != tuple(length for length in (rows, columns, slices) if length > 1):
        raise InputError(f"A cube of size {np.shape(values)} does not fit its y, x and z: {(rows, columns, slices)}.")
    return np.ascontiguousarray(np.reshape(values, (rows, columns, slices)).transpose(2, 0, 1))


def _beam(given: Struct) -> Beam:
    spots = vector(given["spots"]).view(SPOT)
    spots["focus"] -= 1
    isocenter_mm = vector(given["isoCenter"]).reshape(3)
    return Beam(float(given["gantryAngle"]), float(given["couchAngle"]), isocenter_mm, float(given["SAD"]), spots)
