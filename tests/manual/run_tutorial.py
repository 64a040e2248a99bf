"""Build the wheel, and run the tutorial as written in a new folder: `python3 tests/manual/run_tutorial.py FOLDER`.

The tutorial makes its own environment, so this needs only Python and pip. Each line of output that the page shows must
be printed by the commands above it.
"""

import math
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
_NUMBER = re.compile(r"[+-]?\d+(?:\.\d+)?")
_END_OF_BLOCK = "--- end of a block ---"


def missing_from(wheel: Path) -> list[str]:
    """Every file of the packages must ship, whatever its kind, and so must the sample without its scripts."""
    wanted = [path for name in ("dbs_plugin", "dicom_io", "heterogeneity") for path in (ROOT / name).rglob("*")]
    wanted += [path for path in (ROOT / "sample_data").rglob("*") if path.suffix != ".py"]
    names = {path.relative_to(ROOT).as_posix() for path in wanted if path.is_file() and "__pycache__" not in path.parts}
    with zipfile.ZipFile(wheel) as archive:
        shipped = {name.replace("dbs_plugin/sample_data/", "sample_data/") for name in archive.namelist()}
    return sorted(names - shipped)


def is_same_line(shown: str, printed: str) -> bool:
    """The last digits depend on the processor and on the libraries' versions."""
    if _NUMBER.sub("#", shown).split() != _NUMBER.sub("#", printed).split():
        return False
    pairs = zip(_NUMBER.findall(shown), _NUMBER.findall(printed), strict=True)
    return all(math.isclose(float(a), float(b), rel_tol=0.003, abs_tol=0.03) for a, b in pairs)


def run_page(page: str, folder: Path) -> list[str]:
    """The lines that the page shows, but that were not printed. One shell runs all the blocks, as a reader's does."""
    steps = re.findall(r"(?s)```sh\n(.*?)```\s*(?:```text\n(.*?)```)?", page)
    script = "".join(f"{commands}echo '{_END_OF_BLOCK}'\n" for commands, _ in steps)
    # Nothing of the clone may be in reach. Compiling every library's modules would only cost time.
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"} | {"PIP_COMPILE": "no"}
    done = subprocess.run(
        ["bash", "-ec", script], cwd=folder, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    )
    output = done.stdout.decode(errors="replace")
    print(output)
    if done.returncode:
        sys.exit("A command of the tutorial failed.")
    return [
        line
        for (_, shown), printed in zip(steps, output.split(_END_OF_BLOCK)[:-1], strict=True)
        for line in filter(None, shown.splitlines())
        if not any(is_same_line(line, other) for other in printed.splitlines())
    ]


def main(folder: Path) -> None:
    folder.mkdir(parents=True)
    subprocess.run([sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", ROOT], cwd=folder, check=True)
    (wheel,) = folder.glob("*.whl")
    if missing := missing_from(wheel):
        sys.exit(f"The wheel lacks {', '.join(missing)}.")
    if unseen := run_page((ROOT / "docs/tutorial.md").read_text(encoding="utf-8"), folder):
        sys.exit("The tutorial shows lines that its commands do not print:\n" + "\n".join(unseen))
    print(f"The tutorial ran as written, from {wheel.name}.")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
