"""What more threads cost and can gain, and the memory of the dose operator. Run it on an idle machine.

    python benchmarks/threads_and_memory.py INPUT... --machine FILE --calibration FILE

Each peak of memory is that of a process of its own. The threads need not have cores, as only their memory is measured.
"""

import argparse
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from multiprocessing import get_context
from unittest.mock import patch

from numba.core.dispatcher import Dispatcher

from dbs_plugin import compute_dose, load_study
from dbs_plugin.analysis import dose_operator
from dbs_plugin.job.study import Study


def study_of(given: argparse.Namespace) -> Study:
    return load_study(*given.inputs, machine=given.machine, calibration=given.calibration)


def time_and_peak(given: argparse.Namespace, job: str, threads: int) -> tuple[float, float]:
    study, start = study_of(given), time.perf_counter()
    {"compute_dose": compute_dose, "dose_operator": dose_operator}[job](study, threads=threads)
    return time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


def serial_share(study: Study) -> float:
    """The share of `compute_dose`, on one thread, outside the kernels that release the interpreter's lock."""
    compute_dose(study)
    in_kernels_s: list[float] = []

    def timed(kernel: Dispatcher, *arguments: object) -> object:
        start = time.perf_counter()
        result = kernel(*arguments)
        in_kernels_s.append(time.perf_counter() - start)
        return result

    ours = [module for name, module in sys.modules.items() if name.startswith(("dbs_plugin", "heterogeneity"))]
    with ExitStack() as patches:
        for module in ours:
            for name, one in list(vars(module).items()):
                if isinstance(one, Dispatcher) and one.targetoptions.get("nogil"):
                    patches.enter_context(patch.object(module, name, partial(timed, one)))
        whole_s = sum(compute_dose(study, threads=1).compute_time_s for _ in range(3))
    return 1 - sum(in_kernels_s) / whole_s


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("inputs", nargs="+", metavar="INPUT")
    parser.add_argument("--machine")
    parser.add_argument("--calibration")
    given = parser.parse_args()
    for job, threads in (("compute_dose", 2), ("compute_dose", 32), ("dose_operator", 2), ("dose_operator", 32)):
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            time_s, peak_mb = process.submit(time_and_peak, given, job, threads).result()
        print(f"{job:14}{threads:3} threads {time_s:7.1f} s {peak_mb:7.0f} MB at the peak", flush=True)
    share = serial_share(study_of(given))
    gains = (f"{1 / (share + (1 - share) / threads):.1f} on {threads}" for threads in (2, 8, 32))
    print(f"serial share {share:.1%}, which by Amdahl's law allows a speed-up of {', '.join(gains)} threads")


if __name__ == "__main__":
    main()
