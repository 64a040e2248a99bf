"""The shell and Python blocks of each page run in their order. A block that is headed with a file name is saved.

The tutorial installs the package itself, so `run_tutorial.py` runs it instead.
"""

import importlib.util
import os
import re
import shutil
import socket
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from support.host_tools import require_host, require_opentps

from dbs_plugin import __version__

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOT_RUN = {
    "python3 -m venv": "it installs the package; .ci/run does that",
    "SLURMCluster": "it needs a cluster",
    "/path/to/matRad": "it needs a copy of matRad",
    "python benchmarks/": "benchmarks need an idle machine",
}
HOSTS = {
    "pyradplan.md": importlib.util.find_spec("pyRadPlan"),
    "slicer.md": importlib.util.find_spec("slicer"),
    "matrad.md": shutil.which("octave-cli"),
}


def blocks_of(page):
    return re.findall(r"(?ms)^```(\w*) ?(\S*)\n(.*?)^```", page.read_text(encoding="utf-8"))


def runnable(page):
    if page.name == "tutorial.md":
        return []
    blocks = [(kind, code) for kind, _, code in blocks_of(page) if kind in ("sh", "python")]
    return [(kind, code) for kind, code in blocks if not any(words in code for words in NOT_RUN)]


def run_shell(code, folder):
    with socket.socket() as probe:  # Dask's usual port may be someone else's
        probe.bind(("127.0.0.1", 0))
        code = code.replace("8786", str(probe.getsockname()[1]))
    path = os.pathsep.join([sysconfig.get_path("scripts"), str(Path(sys.executable).parent), os.environ["PATH"]])
    log = folder.parent / "shell.log"
    with log.open("w") as file:
        script = f"trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT\n{code}"
        shell = subprocess.Popen(
            ["bash", "-ec", script], cwd=folder, env=os.environ | {"PATH": path}, stdout=file, stderr=file
        )
    assert shell.wait() == 0, code + log.read_text(errors="replace")[-2000:]


@pytest.mark.skipif(sys.platform == "win32", reason="the examples are for a POSIX shell")
@pytest.mark.parametrize("page", [page for page in PAGES if runnable(page)], ids=lambda page: page.name)
def test_the_examples_run(page, in_sample):
    if page.name == "opentps.md":
        require_opentps()
    require_host(HOSTS.get(page.name, True), f"The host of {page.name}")
    for _, name, text in blocks_of(page):
        if name:
            Path(name).write_text(text, encoding="utf-8")
    for kind, code in runnable(page):
        if kind == "python":
            exec(compile(code, page.name, "exec"), {})
        else:
            run_shell(code, in_sample.parents[1] if code.startswith("cd dbs-demo") else in_sample)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_command_hides_in_a_block_of_no_language(page):
    assert [
        code for kind, _, code in blocks_of(page) if not kind and re.match(r"(dbs|python|import|from) ", code)
    ] == []


def test_the_contents_lead_to_every_page():
    linked = set(re.findall(r"\]\(([\w-]+\.md)\)", (ROOT / "docs/index.md").read_text(encoding="utf-8")))
    assert linked == {page.name for page in PAGES} - {"README.md", "index.md"}


def test_the_citation_is_of_this_version():
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda page: page.name)
def test_the_files_that_a_page_names_exist(page):
    named = re.findall(r"`((?:dbs_plugin|dicom_io|heterogeneity|tests|benchmarks)/[\w/.]*)`", page.read_text("utf-8"))
    assert [name for name in named if not (ROOT / name).exists()] == []
