"""dbs_calcDose.m under Octave, with no matRad."""

import re
import shutil

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.io import loadmat, savemat
from scipy.sparse import hstack
from support.host_tools import beam_frame, centroid_mm, distal_depth_mm, require_host, run_octave

from dbs_plugin.cli import dbs
from dbs_plugin.hosts import matrad
from dbs_plugin.hosts.locations import MATRAD_FUNCTIONS
from dbs_plugin.hosts.matrad_request import read_request
from dicom_io.errors import InputError

require_host(shutil.which("octave-cli"), "Octave")

X_MM, Y_MM, Z_MM = np.arange(-60, 91, 2.5), np.arange(-99.5, 21), np.arange(40, 170, 3)
ISOCENTER_MM = (25, -50, 110)
SCRIPT = r"""
ct = struct('x', -60:2.5:90, 'y', -99.5:20.5, 'z', 40:3:169, 'resolution', struct('x', 2.5, 'y', 1, 'z', 3));
ct.cube = {ones(121, 61, 44)};
ct.cube{1}(11:30, ct.x > 25, ct.z < 110) = 1.5;
machine.meta = struct('name', 'Zürich', 'radiationMode', 'protons', 'SAD', 1e5, 'BAMStoIsoDist', 200);
circle = struct('type', 'bigaussian', 'sigmaX', 3, 'sigmaY', 3, 'divX', 0, 'divY', 0, 'corrX', 0, 'corrY', 0);
oval = struct('type', 'bigaussian', 'sigmaX', [3 3], 'sigmaY', [6 6], 'divX', [0 0], 'divY', [0 0], ...
    'corrX', [0 0], 'corrY', [0 0]);
focus = struct('dist', [0 2e5; 0 2e5], 'sigma', [3 3; 5 5], 'emittance', [circle oval]);
focus.emittance(2).weight = 0.25;
spectra = struct('type', 'gaussian', 'mean', {80 100}, 'sigma', 0.5);
machine.data = struct('energy', {80 100}, 'energySpectrum', num2cell(spectra), 'initFocus', focus);
stf = struct('radiationMode', 'protons', 'gantryAngle', {0 220}, 'couchAngle', {0 300}, ...
    'isoCenter', [25 -50 110], 'SAD', 1e5);
stf(1).ray = struct('rayPos_bev', {[20 0 -20], [-20 0 20]}, 'energy', {100, [100 80]}, 'focusIx', {1, [2 1]});
stf(2).ray = struct('rayPos_bev', [12 0 -7], 'energy', 100, 'minMU', 0.5);

out.dij = dbs_calcDose(ct, stf, [], 'machine', machine);
out.cubes = dbs_calcDose(ct, stf, [100 200 0 300], 'machine', machine);

ct.cubeHU = {zeros(121, 61, 44)};
out.dense = dbs_calcDose(ct, stf, [0 1 0 0], 'machine', machine, 'calibration', 'µ.csv', 'rangeLossMm', 5).physicalDose;

out.weighted = dbs_calcDose(ct, stf(2), 300, 'machine', machine, 'rbeModel', 1.2, 'alphaX', 0.5, 'betaX', 0.04);

function text = failure(varargin)
    text = 'no error';
    try
        dbs_calcDose(varargin{:});
    catch problem
        text = problem.message;
    end
end
out.fails.weights = failure(ct, stf, [1 2], 'machine', machine);
out.fails.machine = failure(ct, stf, []);
out.fails.option = failure(ct, stf, [], 'machine', machine, 'qualty', 'fine');
out.fails.command = failure(ct, stf, [], 'machine', machine, 'command', fullfile(pwd, 'absent'));
out.fails.negative = failure(ct, stf, [1 -1 1 1], 'machine', machine);
out.fails.tissue = failure(ct, stf, [], 'machine', machine, 'rbeModel', 'mkm');
out.fails.cube = failure(rmfield(ct, 'cube'), stf, [], 'machine', machine);
out.fails.carbon = failure(ct, setfield(stf, {2}, 'radiationMode', 'carbon'), [], 'machine', machine);

% As matRad's DICOM importer leaves it: an entry for each control point, and no distance.
imported = stf(2);
imported.ray.rangeShifter = struct('ID', {0 0}, 'eqThickness', 0, 'sourceRashiDistance', []);
out.imported = dbs_calcDose(ct, imported, 300, 'machine', machine).physicalDose;
[imported.ray.rangeShifter.eqThickness] = deal(41);
out.fails.shifter = failure(ct, imported, 300, 'machine', machine);

failure(ct, stf, [], 'machine', machine, 'command', fullfile(pwd, 'keep-request'));
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("octave")


@pytest.fixture(scope="module")
def out(folder):
    (folder / "keep-request").write_text('#!/bin/sh\ncp "$3" request.mat\n')
    (folder / "keep-request").chmod(0o755)
    (folder / "µ.csv").write_text("HU,stopping power ratio\n-1000,0.001\n0,1.05\n2000,2.2\n")
    (folder / "temporary files").mkdir()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TMPDIR", str(folder / "temporary files"))
        return run_octave(SCRIPT, folder, MATRAD_FUNCTIONS)


@pytest.fixture
def request_content(out, folder):
    return {name: value for name, value in loadmat(folder / "request.mat").items() if not name.startswith("__")}


def spot_dose(out, column):
    """[z, y, x], from a column in MATLAB's order of a (y, x, z) cube."""
    return (out["dij"]["physicalDose"] @ np.eye(4)[column]).reshape((121, 61, 44), order="F").transpose(2, 0, 1)


@pytest.mark.parametrize(
    ("column", "angles_deg", "position_mm"),
    [(0, (0, 0), (20, -20)), (1, (0, 0), (-20, 20)), (2, (0, 0), (-20, 20)), (3, (220, 300), (12, -7))],
)
def test_each_column_lies_on_its_ray(out, column, angles_deg, position_mm):
    from_isocenter_mm = centroid_mm(spot_dose(out, column), X_MM, Y_MM, Z_MM) - ISOCENTER_MM
    assert beam_frame(*angles_deg)[:2] @ from_isocenter_mm == pytest.approx(position_mm, abs=0.5)


def test_ranges_are_icru_90s_less_what_lies_in_the_way(out):
    ranges_mm = [distal_depth_mm(Y_MM + 100, spot_dose(out, column).sum((0, 2))) for column in range(2)]
    open_mm = 77.59 - 0.16  # 100 MeV, behind 150 mm of air
    assert ranges_mm == pytest.approx([open_mm - 20 * 0.5, open_mm], abs=0.5)


def test_a_calibration_and_a_range_error_shorten_the_range(out):
    assert distal_depth_mm(Y_MM + 100, out["dense"].sum((1, 2))) == pytest.approx((77.43 - 5) / 1.05, abs=0.5)


def test_a_weight_is_a_million_protons(out):
    joules = spot_dose(out, 1).sum() * 2.5 * 1 * 3 * 1e-6
    assert 0.95 < joules / (1e6 * 100 * 1.602e-13) < 1  # neutrons and binding take the rest


def test_the_focus_index_chooses_the_emittance(out):
    entrance = spot_dose(out, 1)[:, 0]
    area_mm2 = entrance.sum() * 2.5 * 3
    sigma_x_mm, sigma_z_mm = (
        area_mm2 / (entrance.sum(axis).max() * step_mm * np.sqrt(2 * np.pi)) for axis, step_mm in ((0, 3), (1, 2.5))
    )
    assert (sigma_x_mm, sigma_z_mm) == pytest.approx((3, 6), rel=0.06)


def test_cubes_are_the_dij_times_the_weights(out):
    cubes, weights = out["cubes"], np.array([100, 200, 0, 300])
    dose = cubes["physicalDose"].ravel(order="F")
    np.testing.assert_allclose(out["dij"]["physicalDose"] @ weights, dose, atol=0.005 * dose.max())
    is_high = dose > 0.2 * dose.max()
    let = (out["dij"]["mLETDose"] @ weights)[is_high] / dose[is_high]
    np.testing.assert_allclose(cubes["LET"].ravel(order="F")[is_high], let, rtol=0.05)
    second = cubes["physicalDose_beam2"].transpose(2, 0, 1)
    np.testing.assert_allclose(second, 300 * spot_dose(out, 3), atol=0.005 * dose.max())


def test_an_rbe_model_gives_alpha_and_root_beta(out):
    cubes = out["weighted"]
    np.testing.assert_allclose(cubes["alphaDose"], 1.2 * 0.5 * cubes["physicalDose"], rtol=1e-5, atol=1e-12)
    np.testing.assert_allclose(cubes["sqrtBetaDose"], 1.2 * 0.2 * cubes["physicalDose"], rtol=1e-5, atol=1e-12)


def test_columns_are_labelled_as_in_matrad(out):
    labels = [out["dij"][name].tolist() for name in ("beamNum", "rayNum", "bixelNum", "minMU")]
    assert labels == [[1, 1, 1, 2], [1, 2, 2, 1], [1, 1, 2, 1], [0, 0, 0, 0.5]]


@pytest.mark.parametrize(
    ("case", "message"),
    [
        ("weights", "2 weights for the 4 spots"),
        ("machine", "give the option 'machine'"),
        ("option", "no option 'qualty'"),
        ("command", "set DBS_COMMAND"),
        ("negative", "Beam 1 of the stf has a negative weight"),
        ("tissue", "rbeModel, alphaX and betaX go together"),
        ("cube", "no stopping power ratios"),
        ("carbon", "only protons"),
    ],
)
def test_bad_input_is_named(out, case, message):
    assert message in out["fails"][case]


def test_an_stf_from_matrads_dicom_importer(out):
    expected = out["cubes"]["physicalDose_beam2"]
    np.testing.assert_allclose(out["imported"], expected, atol=1e-5 * expected.max())
    assert "range shifter of 41 mm with no sourceRashiDistance" in out["fails"]["shifter"]


def test_a_dij_and_a_forward_dose_get_the_same_warnings(request_content, tmp_path):
    request_content["ct"]["cube"][0, 0][:] = 0.2  # so light that the protons pass through
    said = []
    for task in ("dose", "dij"):
        savemat(tmp_path / "request.mat", request_content | {"task": task})
        matrad.answer(tmp_path / "request.mat", tmp_path / "result.mat")
        said.append([bytes(text.ravel()).decode() for text in loadmat(tmp_path / "result.mat")["warnings"].ravel()])
    assert said[0] == said[1] and any("leave the CT before they stop" in one for one in said[0])


def test_no_temporary_file_is_left(out, folder):
    assert list((folder / "temporary files").iterdir()) == []


def test_a_large_result_is_written_in_blocks(out, folder, tmp_path, monkeypatch):
    monkeypatch.setattr(matrad, "_BLOCK_ENTRIES", 1)
    matrad.answer(folder / "request.mat", tmp_path / "result.mat")
    result = loadmat(tmp_path / "result.mat")
    assert result["blocks"] == 4
    joined = hstack([result[f"dose{number}"] for number in range(1, 5)])
    np.testing.assert_allclose(np.ravel(joined.sum(0)), np.ravel(out["dij"]["physicalDose"].sum(0)), rtol=1e-4)


def test_another_version_is_refused(request_content, tmp_path):
    savemat(tmp_path / "request.mat", {**request_content, "version": 2})
    with pytest.raises(InputError, match="format version 2"):
        read_request(tmp_path / "request.mat")


def test_an_uneven_or_falling_axis_is_refused(request_content, tmp_path):
    request_content["ct"]["z"][0, 0] = request_content["ct"]["z"][0, 0][:, ::-1]
    savemat(tmp_path / "request.mat", request_content)
    with pytest.raises(InputError, match="CT's z does not rise"):
        read_request(tmp_path / "request.mat")


@pytest.mark.parametrize("length", [0, 50, 1000, 100_000])
def test_a_truncated_request_gives_a_sentence_and_no_result(out, folder, tmp_path, length):
    (tmp_path / "cut.mat").write_bytes((folder / "request.mat").read_bytes()[:length])
    done = CliRunner().invoke(dbs, ["hosts", "run-matrad", str(tmp_path / "cut.mat"), "-o", str(tmp_path / "r.mat")])
    assert done.exit_code == 1
    assert "cut.mat" in done.stderr
    assert not (tmp_path / "r.mat").exists()


def test_the_example_shows_the_bone_pulling_the_peak_back(tmp_path, capfd):
    assert CliRunner().invoke(dbs, ["hosts", "example", "matrad", "-o", str(tmp_path)]).exit_code == 0
    open_mm, behind_bone_mm = map(int, re.findall(r"at (\d+) mm", capfd.readouterr().out))
    assert open_mm - behind_bone_mm == pytest.approx(20 * 0.6, abs=2)
    assert loadmat(tmp_path / "cubes.mat", simplify_cells=True)["cubes"]["physicalDose"].shape == (80, 41, 41)
