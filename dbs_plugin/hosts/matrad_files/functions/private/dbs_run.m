function matrices = dbs_run(request, command)
% Hand a request to the dbs program through files. The matrices are sparse, with a row for each voxel.

folder = tempname();
mkdir(folder);
files = {fullfile(folder, 'request.mat'), fullfile(folder, 'result.mat')};
cleanup = onCleanup(@() remove(folder));
save(files{1}, '-v6', '-struct', 'request');

command = findCommand(command);
[status, output] = system([quoted(command) ' hosts run-matrad ' quoted(files{1}) ' -o ' quoted(files{2}) ' 2>&1']);
if any(status == [126 127 9009])  % the shells' codes for a program that cannot be started
    error('dbs:command', 'Cannot start %s; set DBS_COMMAND or the option ''command'' to the dbs program.', command);
elseif status ~= 0 || ~exist(files{2}, 'file')
    error('dbs:failed', 'dbs failed. %s', strtrim(output));
end

result = load(files{2});
if ~strcmp(result.format, 'dbs-matrad-result') || result.version ~= 1
    error('dbs:version', 'These files do not match the dbs program; run `dbs hosts install-matrad` again.');
end
for i = 1:numel(result.warnings)
    warning('dbs:warning', '%s', native2unicode(result.warnings{i}, 'UTF-8'));
end
matrices = struct('physicalDose', joined(result, 'dose'), 'mLETDose', joined(result, 'letDose'));
if isfield(result, 'alphaDose1')
    matrices.mAlphaDose = joined(result, 'alphaDose');
    matrices.mSqrtBetaDose = joined(result, 'sqrtBetaDose');
elseif ~isempty(request.options.rbeModel)
    error('dbs:version', 'The dbs program is too old for the option ''rbeModel''; upgrade it.');
end
end

function command = findCommand(command)
recorded = fullfile(fileparts(fileparts(mfilename('fullpath'))), 'dbs_command.txt');
if isempty(command)
    command = getenv('DBS_COMMAND');
end
if isempty(command) && exist(recorded, 'file')
    command = strtrim(fileread(recorded));
end
if isempty(command)
    command = 'dbs';
end
end

function text = quoted(text)
if ispc
    text = ['"' text '"'];
else
    text = ['''' strrep(text, '''', '''\''''') ''''];
end
end

function matrix = joined(result, name)
blocks = arrayfun(@(i) result.(sprintf('%s%d', name, i)), 1:double(result.blocks), 'UniformOutput', false);
matrix = [blocks{:}];
end

function remove(folder)
if exist('OCTAVE_VERSION', 'builtin')
    confirm_recursive_rmdir(false, 'local');
end
rmdir(folder, 's');
end
