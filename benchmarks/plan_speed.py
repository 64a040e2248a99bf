"""Time the plan engine on a study, and a peer beside it. Run it on an idle machine.

    python benchmarks/plan_speed.py [--peer COMMAND] [--large-plan RP.dcm] INPUT... --machine FILE --calibration FILE

With no INPUT it takes the embedded sample. Times are medians of wall-clock time, with the compiled code cached and
every energy solved anew. The peer's COMMAND is timed as a whole, once, and multiplied by --peer-scale.
"""

import argparse
import os
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np

from dbs_plugin import compute_dose, load_study
from dbs_plugin.analysis import compute_influence, compute_spectra, dose_operator
from dbs_plugin.job.sample import sample_directory
from dbs_plugin.job.study import Study
from dicom_io.fields import Field
from heterogeneity.grid import Grid
from heterogeneity.phantom import Phantom

DBS = [sys.executable, "-m", "dbs_plugin"]


def seconds(job: Callable[[], object]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def medians_s(jobs: dict[str, Callable[[], object]], repeats: int) -> dict[str, float]:
    """The jobs take turns, so that a drift in the machine's speed spares their ratios. The first turn warms up."""
    turns = [[seconds(job) for job in jobs.values()] for _ in range(repeats + 1)][1:]
    return dict(zip(jobs, map(statistics.median, zip(*turns, strict=True)), strict=True))


def run(command: list[str], peaks_mb: list[float]) -> None:
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{shlex.join(command)} failed")
    peaks_mb.append(usage.ru_maxrss / 1024)


def with_ten_times_the_spots(field: Field) -> Field:
    """Each spot becomes a ring of ten, 2 mm from it."""
    angles = np.arange(10) * np.pi / 5
    ring_mm = 2 * np.column_stack([np.cos(angles), np.sin(angles)])
    layers = [
        replace(
            layer, positions_mm=np.vstack(layer.positions_mm[:, None] + ring_mm), protons=layer.protons.repeat(10) / 10
        )
        for layer in field.layers
    ]
    return replace(field, layers=tuple(layers))


def with_twelve_times_the_voxels(phantom: Phantom) -> Phantom:
    grid, parts = phantom.grid, np.array([2, 2, 3])
    origin_mm = grid.points_mm(0.5 / parts - 0.5)
    finer = Grid(tuple((grid.size * parts).tolist()), tuple(grid.spacing_mm / parts), tuple(origin_mm), grid.direction)
    return replace(phantom, grid=finer, medium_of_voxel=phantom.medium_of_voxel.repeat(3, 0).repeat(2, 1).repeat(2, 2))


def jobs_in_memory(study: Study) -> dict[str, Callable[[], object]]:
    def job(
        phantom: Phantom = study.phantom, fields: tuple[Field, ...] = study.fields, **settings: object
    ) -> Callable[[], object]:
        return partial(compute_dose, Study(phantom, fields, study.grid), **settings)

    return {
        "compute_dose": job(),
        "draft": job(quality="draft"),
        "one thread": job(threads=1),
        "two threads": job(threads=2),
        "10 times the spots": job(fields=tuple(map(with_ten_times_the_spots, study.fields))),
        "12 times the CT's voxels": job(phantom=with_twelve_times_the_voxels(study.phantom)),
    }


def planning_times_s(study: Study) -> dict[str, float]:
    """Medians of three. Each job includes finding its warnings."""
    operator, dose_gy = dose_operator(study), compute_dose(study).deposition.dose_gy
    jobs = {
        "dose_operator": partial(dose_operator, study),
        "product and transpose": lambda: operator.dose.T @ (operator.dose @ operator.protons),
        "influence matrices": partial(compute_influence, study),
        "spectra above 10%": partial(compute_spectra, study, region=dose_gy > 0.1 * dose_gy.max()),
    }
    return medians_s(jobs, 3)


def first_demo_s() -> float:
    """With no compiled code."""
    with tempfile.TemporaryDirectory() as folder, patch.dict(os.environ, NUMBA_CACHE_DIR=f"{folder}/kernels"):
        return seconds(partial(run, [*DBS, "demo", "-o", f"{folder}/out"], []))


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("inputs", nargs="*", metavar="INPUT")
    parser.add_argument("--machine")
    parser.add_argument("--calibration")
    parser.add_argument("--large-plan", help="another plan, timed in a water tank with the same machine")
    parser.add_argument("--peer", metavar="COMMAND")
    parser.add_argument("--peer-scale", type=float, default=1.0, help="protons that the peer needs, over those it ran")
    parser.add_argument("--process-only", action="store_true", help="time `dbs dose` alone")
    parser.add_argument("--repeats", type=int, default=5)
    found = parser.parse_args()
    if not found.inputs:
        folder = sample_directory()
        found.inputs, found.machine, found.calibration = (
            [folder / "study"],
            folder / "machine.txt",
            folder / "calibration.csv",
        )
    return found


def main() -> None:
    given = arguments()
    options = {name: value for name in ("machine", "calibration") if (value := getattr(given, name))}
    peaks_mb: list[float] = []
    with tempfile.TemporaryDirectory() as out:
        command = [*DBS, "dose", *map(str, given.inputs), "-o", out, *(f"--{k}={v}" for k, v in options.items())]
        jobs = {"dbs dose": partial(run, command, peaks_mb), "dbs --help": partial(run, [*DBS, "--help"], [])}
        times_s = medians_s(jobs, given.repeats)
    if not given.process_only:
        study = load_study(*given.inputs, **options)
        jobs = jobs_in_memory(study)
        if given.large_plan:
            jobs["large plan"] = partial(
                compute_dose, load_study(given.large_plan, phantom="water", machine=given.machine)
            )
        times_s |= medians_s(jobs, given.repeats)
        times_s |= planning_times_s(study)
        times_s["the first dbs demo"] = first_demo_s()
    peer_s = given.peer_scale * seconds(partial(run, shlex.split(given.peer), [])) if given.peer else 0
    for name, time_s in times_s.items():
        print(f"{name:26}{time_s:8.3f} s", f"{peer_s / time_s:7.0f} times faster than the peer" * bool(peer_s))
    print(f"{'peak memory of dbs dose':26}{max(peaks_mb[1:]):7.0f} MB")
    if peer_s:
        print(f"{'peer':26}{peer_s:7.0f} s")


if __name__ == "__main__":
    main()
