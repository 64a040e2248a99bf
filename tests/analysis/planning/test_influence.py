import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from support.analysis_maps import csv_rows, run_dbs
from support.analysis_sample import run_on_sample, sample
from support.analysis_tank import tank
from support.box_study import Box

from dbs_plugin import InputError, compute_dose, load_study
from dbs_plugin.analysis import Biology, compute_influence, read_influence


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("influence")
    run_on_sample("influence", out, "--quality", "standard")
    return out


def test_the_files_alone_give_the_forward_dose(folder):
    record, maps = json.loads((folder / "influence.json").read_text("utf-8")), compute_dose(sample()).deposition
    protons = np.array([float(row["protons"]) for row in csv_rows(folder / "spots.csv")])
    for name, forward in (("dose", maps.dose_gy), ("dose_let", maps.dose_gy * maps.let_d_kev_um)):
        found = (sparse.load_npz(folder / f"{name}.npz") @ protons).reshape(record["grid"]["size"][::-1])
        assert np.abs(found - forward).max() < 0.005 * forward.max()
    with np.load(folder / "dose.npz") as arrays:
        about = json.loads(arrays["about"].item())
    assert (about["unit"], about["format_version"]) == ("Gy per proton", 1)


def test_what_is_read_back_gives_the_dose_of_one_beam(folder):
    influence, study = read_influence(folder), sample()
    number, fields = list(study.beams.items())[-1]
    forward = compute_dose(replace(study, fields=fields)).deposition.dose_gy
    found = influence.dose_gy(influence.protons * (influence.spots["beam"] == number))
    assert influence.grid == study.grid
    assert np.abs(found - forward).max() < 0.005 * forward.max()


def test_each_column_lies_where_its_spot_is():
    influence = compute_influence(tank(3), quality="draft")
    points_mm = influence.grid.points_mm(np.argwhere(np.ones(influence.grid.shape))[:, ::-1])
    centroids_mm = influence.dose.T @ points_mm / influence.dose.sum(0)[:, None]
    assert centroids_mm[:, 0] == pytest.approx(influence.spots["x_mm"], abs=0.2)
    assert centroids_mm[:, 2] == pytest.approx(influence.spots["y_mm"], abs=0.2)


def test_another_version_is_refused(tmp_path):
    (tmp_path / "influence.json").write_text('{"format": "dbs-plugin influence", "format_version": 2}')
    with pytest.raises(InputError, match="not version 1"):
        read_influence(tmp_path)


def test_the_command_takes_structures_scenarios_and_models(tmp_path):
    box, out = Box(tmp_path), tmp_path / "out"
    files = [box.study, *(word for name, path in box.options.items() for word in (f"--{name}", path)), "-o", out]
    run_dbs("influence", *files, "--grid", 10, "--structure", "Slab", "--range", 3, "--rbe", "mkm", "--alpha-beta", 3)
    influence, study = read_influence(out), load_study(box.study, grid=10, **box.options)
    assert [str(scenario) for scenario in influence.scenarios] == ["nominal", "density +3%", "density -3%"]
    assert np.array_equal(influence.mask, study.structures.mask("Slab", study.grid))
    expected = Biology("mkm", alpha_beta_gy=3).compute(study).maps["dose_rbe_mkm"].values * influence.mask
    assert influence.rbe_dose_gy(influence.protons) == pytest.approx(expected, abs=0.005 * float(expected.max()))
