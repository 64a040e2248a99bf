"""Show what each tuned number of the engine buys. Run it on an idle machine.

    python benchmarks/convergence.py [NAME...]

Each number is set below and above its own value, with all others as they are. The dose at `standard` is compared with
that at `fine`, over the voxels with more than 10% of the maximum: the rms and the largest difference, in percent of the
maximum. A number is well chosen if spending more changes little, and spending less costs accuracy.
"""

import sys
import time
from collections.abc import Iterator
from typing import Any
from unittest.mock import patch

import numpy as np

from dbs_plugin.engine import quality
from dbs_plugin.engine.plan_engine import PlanEngine
from dbs_plugin.engine.settings import QUALITIES, Settings
from dbs_plugin.engine.source import bundles, nodes
from dbs_plugin.job.sample import load_sample
from dbs_plugin.job.study import Study
from dicom_io.fields import RangeShifter
from heterogeneity.grid import Grid
from heterogeneity.materials import MATERIALS, WATER
from heterogeneity.phantom import Phantom

FACTORS = (0.6, 1.5)
NUMBERS = {
    quality: "_NODES_TIMES_ROOT_AREA_MM _LEAST_NODES _MOST_NODES _FIELD_ELASTIC_NODES _LEAST_ELASTIC_NODES "
    "_ELASTIC_PER_NODE _LONE_AREA_MM2 _FULL_ROUGHNESS_MM _FILLED_VARIANCE_MM2 _PROXIMAL_AND_DISTAL _COARSE_STEPS "
    "_ORDINARY_FIELD_MM2 _FINEST_SCALE",
    nodes: "_WANTED_WAIST_MM _WAIST_PER_GAP _MOST_MOVED_SHARE",
    bundles: "_UPSTREAM_SMOOTHING",
}


def studies() -> dict[str, Study]:
    """The sample thorax, and the hardest case for the nodes: one spot, widened by a distant range shifter."""
    thorax = load_sample()
    assert thorax.machine is not None
    tank = Grid((80, 60, 80), (2.0, 2.0, 2.0), (-79.0, 1.0, -79.0))
    shifter = RangeShifter("plate", MATERIALS["pmma"], 50.0, 250.0)
    spot = thorax.machine.field([thorax.machine.layer(150, [(0, 0)], protons=1e9)], (0, 0, 0), shifters=[shifter])
    return {"thorax": thorax, "spot": Study(Phantom.uniform(tank, WATER), (spot,), tank)}


def dose_and_seconds(study: Study, name: str) -> tuple[np.ndarray, float]:
    start = time.perf_counter()
    dose_gy = PlanEngine(study.fields, Settings(name)).deposit(study.phantom, study.grid).dose_gy
    return dose_gy, time.perf_counter() - start


def variants() -> Iterator[tuple[str, Any]]:
    """A label, and a context in which the number has that value."""
    standard = QUALITIES["standard"]
    for name in ("cell_scale", "node_factor", "halo_share"):
        for factor in FACTORS:
            changed = standard._replace(**{name: factor * getattr(standard, name)})
            yield f"{name} × {factor}", patch.dict(QUALITIES, standard=changed)
    for module, names in NUMBERS.items():
        for name in names.split():
            for factor in FACTORS:
                yield f"{name} × {factor}", patch.object(module, name, np.multiply(getattr(module, name), factor))


def main(wanted: list[str]) -> None:
    cases = studies()
    references = {name: dose_and_seconds(study, "fine")[0] for name, study in cases.items()}

    def print_row(label: str) -> None:
        cells = []
        for name, study in cases.items():
            (dose_gy, seconds), fine_gy = dose_and_seconds(study, "standard"), references[name]
            percent = 100 * (dose_gy - fine_gy)[fine_gy > 0.1 * fine_gy.max()] / fine_gy.max()
            cells.append(f"{np.sqrt(np.mean(percent**2)):8.2f}{np.abs(percent).max():8.2f}{seconds:7.2f}")
        print(f"{label:34}", *cells, flush=True)

    print(" " * 34, *(f"{name + ' rms':>10} worst      s" for name in cases))
    print_row("as they are")
    for label, context in variants():
        if not wanted or label.split()[0] in wanted:
            with context:
                print_row(label)


if __name__ == "__main__":
    main(sys.argv[1:])
