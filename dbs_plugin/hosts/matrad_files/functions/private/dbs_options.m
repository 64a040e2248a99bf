function options = dbs_options(pairs)
% The options of dbs_calcDose, from pairs of name and value. As an index, ':' is every voxel.

options = struct('machine', [], 'doseGrid', [], 'calibration', '', 'useGivenEqDensityCube', false, ...
    'ctVoxels', ':', 'doseVoxels', ':', 'ctScenario', 1, 'densityScale', 1, 'rangeLossMm', 0, ...
    'rbeModel', '', 'alphaX', [], 'betaX', [], ...
    'quality', 'standard', 'doseTo', 'medium', 'letIn', 'water', 'letOf', 'all', 'threads', 0, 'command', '');
names = fieldnames(options);
if mod(numel(pairs), 2) ~= 0
    error('dbs:input', 'Options come in pairs of name and value.');
end
for i = 1:2:numel(pairs)
    known = strcmpi(pairs{i}, names);
    if ~any(known)
        error('dbs:input', 'There is no option ''%s''; there are %s.', pairs{i}, strjoin(names', ', '));
    end
    value = pairs{i + 1};
    if isa(value, 'string')  % a MAT file would hold it as an object
        value = char(value);
    end
    options.(names{known}) = value;
end
if isnumeric(options.rbeModel)
    options.rbeModel = num2str(options.rbeModel, 10);
end
if isempty(options.threads)
    options.threads = 0;
end
end
