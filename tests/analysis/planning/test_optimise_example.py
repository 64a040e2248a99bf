import runpy
from pathlib import Path

import pytest
from support.box_study import Box

from dbs_plugin import InputError
from dbs_plugin.job.sample import sample_directory

MAIN = runpy.run_path(str(Path(__file__).parents[3] / "examples/optimise_plan.py"))["main"]


def test_it_covers_the_target_lowers_the_let_and_writes_that_plan(tmp_path):
    folder = sample_directory()
    files = [folder / "study", "--machine", folder / "machine.txt", "--calibration", folder / "calibration.csv"]
    choices = "--target", "Target", "--organ", "Lung_L", "--prescription", 50, "--grid", 6, "-o", tmp_path
    figures, share = MAIN(list(map(str, [*files, *choices])))
    given, dose, let = figures.values()
    for plan in (dose, let):
        assert 0.95 * 50 < plan["target D98%, Gy"] < plan["target D2%, Gy"] < 1.05 * 50 < given["target D98%, Gy"]
    for name in ("organ LETd, keV/um", "organ dose x LET, top 2%"):
        assert let[name] < 0.97 * dose[name]
    assert share < 0.005


def test_it_says_what_it_takes_for_structures_that_are_not_named(tmp_path, capsys):
    box = Box(tmp_path)
    words = [f"--{name}={path}" for name, path in box.options.items()] + [str(box.study), "--grid=4"]
    _, share = MAIN([*words, "--iterations=4", f"--output={tmp_path / 'out'}"])
    said = capsys.readouterr().out
    assert "No --target" in said and "No --organ" in said and share < 0.005
    with pytest.raises(InputError, match="Liver"):
        MAIN([*words, "--organ=Liver", f"--output={tmp_path / 'out'}"])
