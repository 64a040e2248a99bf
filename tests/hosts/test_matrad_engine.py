"""The class inside the real matRad, against its own pencil beam. MATRAD_ROOT names a copy of matRad's source."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from support.host_tools import centroid_mm, distal_depth_mm, run_octave

from dbs_plugin.cli import dbs
from dbs_plugin.job.sample import sample_directory

pytestmark = pytest.mark.skipif(not os.environ.get("MATRAD_ROOT"), reason="MATRAD_ROOT names no copy of matRad")

SCRIPT = r"""
setenv('DBS_COMMAND', '');  % the installed files know the program
cfg = matRad_rc();
cfg.disableGUI = true;
cfg.logLevel = 1;

function [ct, cst] = patient(hu, spacing, first)
    ct = struct('cubeDim', size(hu), 'numOfCtScen', 1, 'cubeHU', {{hu}});
    for a = 1:3
        ct.resolution.('xyz'(a)) = spacing(a);
        ct.('xyz'(a)) = first(a) + spacing(a) * (0:size(hu, [2 1 3](a)) - 1);
    end
    cst = {0, 'BODY', 'OAR', {(1:numel(hu))'}, struct('Priority', 1, 'alphaX', 0.1, 'betaX', 0.05), {}};
end

function stf = beam(machineName, gantry, couch, isoCenter, positions, energyIndices)
    machine = matRad_loadMachine(struct('radiationMode', 'protons', 'machine', machineName));
    turn = matRad_getRotationMatrix(gantry, couch)';
    count = numel(energyIndices);
    sad = machine.meta.SAD;
    stf = struct('gantryAngle', gantry, 'couchAngle', couch, 'isoCenter', isoCenter, 'radiationMode', 'protons', ...
        'machine', machineName, 'SAD', sad, 'bixelWidth', 5, 'numOfRays', count, 'totalNumOfBixels', count, ...
        'numOfBixelsPerRay', ones(1, count), 'sourcePoint_bev', [0 -sad 0], 'sourcePoint', [0 -sad 0] * turn);
    for r = 1:count
        at = [positions(r, 1) 0 positions(r, 2)];
        target = 2 * at + [0 sad 0];
        stf.ray(r) = struct('rayPos_bev', at, 'rayPos', at * turn, 'targetPoint_bev', target, ...
            'targetPoint', target * turn, 'energy', machine.data(energyIndices(r)).energy, 'focusIx', 1, ...
            'rangeShifter', struct('ID', 0, 'eqThickness', 0, 'sourceRashiDistance', 0));
    end
end

function pln = plan(engine, ct, stf)
    pln = struct('radiationMode', 'protons', 'machine', stf(1).machine, 'bioModel', 'none', 'multScen', 'nomScen');
    pln.propDoseCalc = struct('engine', engine, 'doseGrid', struct('resolution', ct.resolution));
    if strcmp(engine, 'HongPB')
        pln.propDoseCalc.lateralModel = 'auto';
        pln.propDoseCalc.dosimetricLateralCutOff = 1;
        pln.propDoseCalc.geometricLateralCutOff = 100;
    end
end

function curves = depthDoses(matrix, ct)
    curves = reshape(sum(reshape(full(matrix), ct.cubeDim(1), [], size(matrix, 2)), 2), ct.cubeDim(1), []);
end

hu = zeros(70, 64, 48);
hu(11:20, 29:end, :) = 1000;
[ct, cst] = patient(hu, [2.5 2 3], [-60 -100 40]);
stf = [beam('Generic', 37, 25, [25 -35 110], [12 -20; -15 6], [31 27]), ...
       beam('Generic', 220, 300, [25 -35 110], [12 -20], 31)];
[tank, tankCst] = patient(zeros(220, 25, 25), [4 1 4], [-48 0.5 -48]);
straight = beam('Generic', 0, 0, [0 100 0], zeros(3, 2), [11 31 61]);
legacy = beam('Generic_Legacy', 0, 0, [0 100 0], zeros(2, 2), [31 61]);
shifted = beam('Generic', 0, 0, [0 100 0], [0 0], 61);
shifted.ray.rangeShifter = struct('ID', 1, 'eqThickness', 40, 'sourceRashiDistance', 9800);

for engine = {'DBS', 'HongPB'}
    name = engine{1};
    out.(name).class = class(DoseEngines.matRad_DoseEngineBase.getEngineFromPln(plan(name, ct, stf)));
    dij = matRad_calcDoseInfluence(ct, cst, stf, plan(name, ct, stf));
    out.(name).oblique = dij.physicalDose{1};
    out.(name).labels = [dij.beamNum dij.rayNum dij.bixelNum];
    for each = {'straight', straight; 'legacy', legacy; 'shifted', shifted}'
        dij = matRad_calcDoseInfluence(tank, tankCst, each{2}, plan(name, tank, each{2}));
        out.(name).(each{1}) = depthDoses(dij.physicalDose{1}, tank);
    end
end

pln = plan('DBS', ct, stf);
pln.propDoseCalc.doseGrid.resolution = struct('x', 4, 'y', 3, 'z', 5);
pln.bioModel = 'MCN';
w = [100; 300; 200];
out.forward = matRad_calcDoseForward(ct, cst, stf, pln, w);
out.byDij = matRad_calcCubes(w, matRad_calcDoseInfluence(ct, cst, stf, pln));
out.plain = dbs_calcDose(ct, stf, w).physicalDose;

one = beam('Generic', 0, 0, [0 100 0], [0 0], 31);
pln = plan('DBS', tank, one);
pln.bioModel = 'MCN';
result = matRad_calcDoseForward(tank, tankCst, one, pln, 500);
out.peak = [result.physicalDose(97, 13, 13), result.LET(97, 13, 13), result.RBExDose(97, 13, 13)];

pln = plan('DBS', tank, one);
pln.propDoseCalc.quality = 'draft';
pln.multScen = matRad_WorstCaseScenarios(tank);
pln.multScen.rangeAbsSD = 2;
pln.multScen.shiftSD = [4 1 1];
dij = matRad_calcDoseInfluence(tank, tankCst, one, pln);
out.scenarios.dose = [dij.physicalDose{find(pln.multScen.scenMask)}];
out.scenarios.shift = pln.multScen.isoShift;
out.scenarios.range = pln.multScen.relRangeShift;
out.scenarios.loss = pln.multScen.absRangeShift;

phases = tank;
phases.numOfCtScen = 2;
phases.cubeHU{2} = tank.cubeHU{1};
phases.cubeHU{2}(11:30, :, :) = -1000;
phasesCst = tankCst;
phasesCst{1, 4} = repmat(tankCst{1, 4}, 1, 2);
pln = plan('DBS', phases, one);
pln.multScen = matRad_NominalScenario(phases);
dij = matRad_calcDoseInfluence(phases, phasesCst, one, pln);
out.phases = depthDoses([dij.physicalDose{:}], tank);

own = beam('own', 0, 0, [0 100 0], [0 0], 2);
for engine = {'DBS', 'HongPB'}
    dij = matRad_calcDoseInfluence(tank, tankCst, own, plan(engine{1}, tank, own));
    out.(engine{1}).own = depthDoses(dij.physicalDose{1}, tank);
end

[box, boxCst] = patient(zeros(40, 13, 9), [4 2 4], [-24 1 -16]);
inside = false(40, 13, 9);
inside(25:29, 6:8, 5) = true;
goal = struct(DoseObjectives.matRad_SquaredDeviation(100, 2));
boxCst = [{0, 'Target', 'TARGET', {find(inside)}, struct('Priority', 1, 'alphaX', 0.5, 'betaX', 0.05), {goal}}; boxCst];
boxCst{2, 5}.Priority = 2;
[x, energy] = meshgrid(-16:8:16, 13:21);
spots = beam('Generic', 0, 0, [0 55 0], [x(:), 0 * x(:)], energy(:));
pln = plan('DBS', box, spots);
pln.numOfFractions = 1;
pln.propDoseCalc.quality = 'draft';
pln.propDoseCalc.rbeModel = 'wedenberg';
pln.propOpt = struct('quantityOpt', 'effect', 'optimizer', 'simulannealbnd');
pln.multScen = matRad_WorstCaseScenarios(box);
pln.multScen.shiftSD = [5 0.1 0.1];
pln.multScen.rangeRelSD = 5;
dij = matRad_calcDoseInfluence(box, boxCst, spots, pln);
for robustness = {'none', 'COWC'}
    boxCst{1, 6}{1}.robustness = robustness{1};
    w = matRad_fluenceOptimization(dij, boxCst, pln).w;
    least = @(s) min(matRad_calcCubes(w, dij, s).RBExDose(inside));
    out.optimised.(robustness{1}) = arrayfun(least, find(pln.multScen.scenMask));
end
out.ownModel.alpha = dij.mAlphaDose{1} * w;
pln.multScen = 'nomScen';
out.ownModel.forward = matRad_calcDoseForward(box, boxCst, spots, pln, w).RBExDose;
pln.bioModel = 'WED';
try
    matRad_calcDoseInfluence(box, boxCst, spots, pln);
catch problem
    out.ownModel.both = problem.message;
end
pln.propDoseCalc.rbeModel = '';
out.matRadsModel.alpha = matRad_calcDoseInfluence(box, boxCst, spots, pln).mAlphaDose{1} * w;
out.matRadsModel.forward = matRad_calcDoseForward(box, boxCst, spots, pln, w).RBExDose;

out.example = evalc('dbs_exampleEngine();');
"""
# Octave has none of matRad's solvers. A projected gradient descent on matRad's cost takes the place of one.
SOLVER = """
classdef matRad_OptimizerSimulannealbnd < handle
    properties
        wResult
        resultInfo
    end
    methods
        function this = optimize(this, w, problem, dij, cst)
            cost = @(x) problem.matRad_objectiveFunction(x, dij, cst);
            step = norm(w) / norm(problem.matRad_objectiveGradient(w, dij, cst));
            for iteration = 1:150
                [before, slope] = deal(cost(w), problem.matRad_objectiveGradient(w, dij, cst));
                step = 2 * step;
                while cost(max(w - step * slope, 0)) > before
                    step = step / 2;
                end
                w = max(w - step * slope, 0);
            end
            this.wResult = w;
        end
        function available = isAvailable(this)
            available = true;
        end
    end
end
"""
DEPTHS_MM = np.arange(0.5, 220)


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("matrad")
    ignored = shutil.ignore_patterns(".git", "docs")
    root = shutil.copytree(Path(os.environ["MATRAD_ROOT"]), folder / "source", ignore=ignored)
    assert CliRunner().invoke(dbs, ["hosts", "install-matrad", str(root)]).exit_code == 0
    convert = [
        "machine",
        "convert",
        str(sample_directory() / "machine.txt"),
        str(root / "userdata/machines/protons_own.mat"),
    ]
    assert CliRunner().invoke(dbs, [*convert, "--energies", "110,120,130"]).exit_code == 0
    (root / "matRad/optimization/optimizer/matRad_OptimizerSimulannealbnd.m").write_text(SOLVER)
    return run_octave(SCRIPT, folder, root)


def cube(column, rows_columns_slices):
    return column.reshape(rows_columns_slices, order="F").transpose(2, 0, 1)


def test_matrad_finds_the_class(out):
    assert out["DBS"]["class"] == "DoseEngines.matRad_ParticleDBSEngine"
    np.testing.assert_array_equal(out["DBS"]["labels"], out["HongPB"]["labels"])


@pytest.mark.parametrize("column", range(3))
def test_oblique_spots_lie_where_the_pencil_beam_puts_them(out, column):
    axes_mm = -60 + 2.5 * np.arange(64), -100 + 2 * np.arange(70), 40 + 3 * np.arange(48)
    doses = (cube(out[name]["oblique"] @ np.eye(3)[column], (70, 64, 48)) for name in ("DBS", "HongPB"))
    ours_mm, theirs_mm = (centroid_mm(dose, *axes_mm) for dose in doses)
    assert np.linalg.norm(ours_mm - theirs_mm) < 1.5


@pytest.mark.parametrize(("case", "count"), [("straight", 3), ("legacy", 2), ("shifted", 1)])
def test_ranges_in_water_agree_with_the_pencil_beam(out, case, count):
    ours, theirs = (out[name][case].reshape(220, count).T for name in ("DBS", "HongPB"))
    expected_mm = [distal_depth_mm(DEPTHS_MM, curve) for curve in theirs]
    assert [distal_depth_mm(DEPTHS_MM, curve) for curve in ours] == pytest.approx(expected_mm, abs=1)


def test_dose_in_water_agrees_with_the_pencil_beam(out):
    np.testing.assert_allclose(out["DBS"]["straight"].sum(0), out["HongPB"]["straight"].sum(0), rtol=0.03)


def test_dose_behind_a_shifter_agrees_with_the_pencil_beam(out):
    assert out["DBS"]["shifted"].sum() == pytest.approx(out["HongPB"]["shifted"].sum(), rel=0.03)


def test_forward_dose_is_the_dij_times_the_weights(out):
    for name in ("physicalDose", "physicalDose_beam2"):
        np.testing.assert_allclose(out["forward"][name], out["byDij"][name], atol=0.005 * out["byDij"][name].max())
    assert out["forward"]["RBExDose"].max() == pytest.approx(out["byDij"]["RBExDose"].max(), rel=0.01)


def test_the_plain_function_takes_machine_and_hlut_from_matrad(out):
    expected = out["DBS"]["oblique"] @ [100, 300, 200]
    np.testing.assert_allclose(out["plain"].ravel(order="F"), expected, atol=0.005 * expected.max())


def test_matrads_let_model_gets_our_let(out):
    dose_gy, let, weighted_gy = out["peak"]
    # McNamara's model with matRad's coefficients, for α/β = 2 Gy.
    rbe_max, rbe_min = 0.999064 + 0.35605 * let / 2, 1.1012 - 0.0038703 * np.sqrt(2) * let
    assert weighted_gy == pytest.approx(np.sqrt(1 + 2 * dose_gy * rbe_max + (dose_gy * rbe_min) ** 2) - 1, rel=0.005)
    assert let > 3


def test_scenarios_shift_the_isocentre_and_scale_the_range(out):
    scenarios = out["scenarios"]
    doses = [cube(column, (220, 25, 25)) for column in scenarios["dose"].toarray().T]
    lateral_mm = np.arange(-48, 49, 4)
    found_mm = [centroid_mm(dose, lateral_mm, DEPTHS_MM, lateral_mm)[0] for dose in doses]
    assert found_mm == pytest.approx(scenarios["shift"][:, 0], abs=0.2)
    ranges_mm = np.array([distal_depth_mm(DEPTHS_MM, dose.sum((0, 2))) for dose in doses])
    assert ranges_mm * (1 + scenarios["range"]) + scenarios["loss"] == pytest.approx(ranges_mm[0], abs=0.3)
    assert np.ptp(found_mm) > 7
    assert np.ptp(ranges_mm) > 5


def test_each_phase_of_a_4d_ct_has_its_own_matrix(out):
    full_mm, with_air_mm = (distal_depth_mm(DEPTHS_MM, curve) for curve in out["phases"].T)
    assert with_air_mm - full_mm == pytest.approx(20, abs=0.3)


def test_matrads_pencil_beam_on_our_base_data_gives_our_dose(out):
    ours, theirs = (out[name]["own"].ravel() for name in ("DBS", "HongPB"))
    assert distal_depth_mm(DEPTHS_MM, theirs) == pytest.approx(distal_depth_mm(DEPTHS_MM, ours), abs=1)
    assert theirs.sum() == pytest.approx(ours.sum(), rel=0.03)


def test_our_wedenberg_model_is_matrads(out):
    for name in ("alpha", "forward"):
        expected = out["matRadsModel"][name]
        np.testing.assert_allclose(out["ownModel"][name], expected, atol=1e-4 * expected.max())
    assert "only one of pln.bioModel" in out["ownModel"]["both"]


def test_matrad_optimises_the_weighted_dose_over_our_scenarios(out):
    nominal_gy, robust_gy = out["optimised"]["none"], out["optimised"]["COWC"]
    assert nominal_gy[0] > 0.95 * 2 and nominal_gy.min() < 0.9 * 2 < robust_gy.min()


def test_the_example_reaches_its_prescription(out):
    least_gy, most_gy = (float(word) for word in out["example"].split("target: ")[1].split()[0:3:2])
    assert 1.8 < least_gy < 2 < most_gy < 2.2
