"""Make `kernels.json` anew, after a kernel's arguments have changed: python -m dbs_plugin.cli.make_kernel_list"""

import json
import os
import tempfile


def write_list() -> None:
    """Compile the sample's dose into an empty cache, and note the kernels that Python calls."""
    with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
        from numba.core import event

        from dbs_plugin.cli.compiling import KERNELS_FILE, described
        from dbs_plugin.job.compute import compute_dose
        from dbs_plugin.job.sample import load_sample

        with event.install_recorder("numba:compile") as recorder:
            compute_dose(load_sample(), threads=1)
    starts_s, timed = [], []
    for time_s, one in recorder.buffer:
        if one.is_start:
            starts_s.append(time_s)
        elif (start_s := starts_s.pop()) and not starts_s:
            timed.append((time_s - start_s, json.dumps(described(one.data["dispatcher"], one.data["args"]))))
    KERNELS_FILE.write_text("[\n" + ",\n".join(line for _, line in sorted(timed, reverse=True)) + "\n]\n", "utf-8")


if __name__ == "__main__":
    write_list()
