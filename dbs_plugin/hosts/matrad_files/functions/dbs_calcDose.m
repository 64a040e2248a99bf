function result = dbs_calcDose(ct, stf, w, varargin)
% DBS_CALCDOSE  Proton dose and LET from the deterministic Boltzmann solver.
%
%   cubes = dbs_calcDose(ct, stf, w, ...)   w has a weight for each spot, in 1e6 protons
%   dij   = dbs_calcDose(ct, stf, [], ...)  the influence matrices, per 1e6 protons
%
%   cubes has physicalDose (Gy) and LET (dose-averaged, keV/um) as (y, x, z) cubes on
%   cubes.doseGrid, and the same for each beam as physicalDose_beam1, LET_beam1 and so on.
%   dij has physicalDose{1} and mLETDose{1}, and is what matRad_calcCubes takes.
%   With rbeModel, cubes has alphaDose and sqrtBetaDose too, and dij has mAlphaDose{1} and mSqrtBetaDose{1}.
%
%   Options, as pairs of name and value:
%     machine       matRad's machine struct; by default matRad loads the one that stf names
%     doseGrid      struct with resolution.x/y/z, and x, y, z if wanted; by default the CT's grid
%     calibration   a calibration file or 'schneider', for real tissues from ct.cubeHU;
%                   by default the CT is water, of matRad's stopping power ratios
%     useGivenEqDensityCube   take those ratios from ct.cube; the default without matRad
%     ctVoxels      linear indices of the patient in the CT, outside which is air; by default all
%     doseVoxels    linear indices of the dose voxels to fill; by default all
%     ctScenario    which of the CT's cubes; by default 1
%     densityScale  a factor on every density, as a relative range error is; by default 1
%     rangeLossMm   an absolute range error: energies are lowered so that ranges in water are
%                   this much shorter; by default 0
%     rbeModel      an RBE model as for `dbs dose --rbe`: a name, a number or a table's file
%     alphaX, betaX the photons' alpha (1/Gy) and beta (1/Gy^2) for it: one value, or one for each dose voxel
%     quality, doseTo, letIn, letOf, threads   as for `dbs dose`
%     command       the dbs program; by default $DBS_COMMAND, else the one that was recorded by
%                   `dbs hosts install-matrad`, else dbs on the PATH

options = dbs_options(varargin);
if ~all(strcmp({stf.radiationMode}, 'protons'))
    error('dbs:input', 'The stf is not for protons, and only protons are modelled.');
end
[beams, labels] = dbs_beams(stf, w);
[ctGrid, doseGrid] = dbs_grids(ct, options.doseGrid);

request.format = 'dbs-matrad-request';
request.version = 1;
request.task = 'dose';
if isempty(w)
    request.task = 'dij';
end
request.beams = beams;
request.machine = machineOf(stf, options.machine);
request.ct = withCube(withKept(ctGrid, options.ctVoxels), ct, options);
request.doseGrid = withKept(doseGrid, options.doseVoxels);
for name = {'quality', 'doseTo', 'letIn', 'letOf', 'threads', 'densityScale', 'rangeLossMm'}
    request.options.(name{1}) = options.(name{1});
end
for name = {'calibration', 'rbeModel'}  % as bytes, since MATLAB, Octave and SciPy store text beyond ASCII differently
    request.options.(name{1}) = uint8([]);
    if ~isempty(options.(name{1}))
        request.options.(name{1}) = unicode2native(options.(name{1}), 'UTF-8');
    end
end
request.doseGrid = withTissues(request.doseGrid, options);

matrices = dbs_run(request, options.command);

if isempty(w)
    result = labels;
    result.ctGrid = ctGrid;
    for name = fieldnames(matrices)'
        result.(name{1}) = {matrices.(name{1})};
    end
else
    result = withCubes(struct('w', w(:)), '', matrices, 1:numel(stf), doseGrid);
    for beam = 1:numel(stf)
        result = withCubes(result, sprintf('_beam%d', beam), matrices, beam, doseGrid);
    end
end
result.doseGrid = doseGrid;
end

function machine = machineOf(stf, machine)
if ~isempty(machine)
    return
end
if ~exist('matRad_loadMachine', 'file') || ~isfield(stf, 'machine')
    error('dbs:input', 'No machine can be loaded without matRad and stf.machine; give the option ''machine''.');
end
if numel(unique({stf.machine})) > 1
    error('dbs:input', 'The beams of the stf name different machines.');
end
machine = matRad_loadMachine(stf(1));
end

function grid = withKept(grid, voxels)
grid.kept = zeros(grid.dimensions, 'uint8');
grid.kept(voxels) = 1;
end

function grid = withCube(grid, ct, options)
if ~isempty(options.calibration)
    if options.useGivenEqDensityCube
        error('dbs:input', 'Give only one of calibration and useGivenEqDensityCube.');
    end
    grid.cubeHU = single(ct.cubeHU{options.ctScenario});
    return
end
% As in matRad, HU come first: ct.cube may be older than they are.
if ~options.useGivenEqDensityCube && isfield(ct, 'cubeHU') && exist('matRad_calcWaterEqD', 'file')
    ct = matRad_calcWaterEqD(ct, 'protons');
end
if ~isfield(ct, 'cube')
    error('dbs:input', 'The ct has no stopping power ratios in ct.cube; give those, or the option ''calibration''.');
end
grid.cube = single(ct.cube{options.ctScenario});
end

function grid = withTissues(grid, options)
for name = {'alphaX', 'betaX'}
    values = options.(name{1});
    if isempty(values) ~= isempty(options.rbeModel) || ~any(numel(values) == [0 1 grid.numOfVoxels])
        error('dbs:input', 'rbeModel, alphaX and betaX go together, with one %s or one for each dose voxel.', name{1});
    elseif ~isempty(values)
        grid.(name{1}) = reshape(double(full(values(:))) .* ones(grid.numOfVoxels, 1), grid.dimensions);
    end
end
end

function result = withCubes(result, suffix, matrices, beams, grid)
cube = @(matrix) reshape(full(sum(matrix(:, beams), 2)), grid.dimensions);
dose = cube(matrices.physicalDose);
let = cube(matrices.mLETDose) ./ dose;
let(dose == 0) = 0;
result.(['physicalDose' suffix]) = dose;
result.(['LET' suffix]) = let;
if isfield(matrices, 'mAlphaDose')
    result.(['alphaDose' suffix]) = cube(matrices.mAlphaDose);
    result.(['sqrtBetaDose' suffix]) = cube(matrices.mSqrtBetaDose);
end
end
