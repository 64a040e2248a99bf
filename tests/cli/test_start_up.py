"""What keeps a `dbs` process short."""

import json
import os
import subprocess
import sys

from dbs_plugin import compute_dose
from dbs_plugin.cli.compiling import KERNELS_FILE, kernel_and_types
from dbs_plugin.job.sample import load_sample, sample_directory

KERNELS = """from heterogeneity.compiled import compiled

@compiled()
def first(x):
    return x + 1

@compiled()
def second(x):
    return 2 * x
"""
SHARED_RUN = """import json, pathlib
import two_kernels
from dbs_plugin.cli import compiling, console

compiling.KERNELS_FILE = pathlib.Path("kernels.json")
names = "second", "gone", "first"
compiling.KERNELS_FILE.write_text(json.dumps([[f"two_kernels:{name}", ["float64"]] for name in names]))
with console.show_progress("Dose"), compiling.shared_compilation(2):
    print(two_kernels.first(1.0), two_kernels.second(3.0), sum(two_kernels.second.stats.cache_hits.values()))
"""
LISTING_RUN = """import sys
from dbs_plugin import cli

cli.dbs.result_callback()(lambda _: print(*sys.modules))
cli.main()
"""


def python(*words, **options):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    return subprocess.run(
        [sys.executable, *words], capture_output=True, text=True, check=True, env=environment, **options
    )


def test_the_listed_kernels_are_those_that_a_dose_calls():
    compute_dose(load_sample())
    for entry in json.loads(KERNELS_FILE.read_bytes()):
        kernel, argument_types = kernel_and_types(entry)
        assert argument_types in kernel.signatures, "run python -m dbs_plugin.cli.make_kernel_list"


def test_a_helper_compiles_the_other_kernels_and_only_the_first_run_tells_of_it(tmp_path):
    (tmp_path / "two_kernels.py").write_text(KERNELS, encoding="utf-8")
    first, later = (python("-c", SHARED_RUN, cwd=tmp_path) for _ in range(2))
    assert first.stdout.split() == later.stdout.split() == ["2.0", "6.0", "1"]
    assert first.stderr.count("Compiling") == 1 and not later.stderr


def test_a_dose_from_dicom_imports_no_library_that_it_does_not_use(tmp_path):
    words = ["dose", sample_directory() / "study", "-o", tmp_path, "--quality", "draft", "--grid", "10"]
    for _ in range(2):  # the first may have to compile
        imported = set(python("-c", LISTING_RUN, *words).stdout.split())
    assert {"numba", "pydicom"} <= imported
    assert not imported & {"SimpleITK", "PIL", "gdcm", "requests", "matplotlib", "scipy", "numba.np.linalg"}
