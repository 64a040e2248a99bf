classdef matRad_ParticleDBSEngine < DoseEngines.matRad_DoseEngineBase
    % Proton dose and LET from the deterministic Boltzmann solver, by way of dbs_calcDose.
    % Choose it with pln.propDoseCalc.engine = 'DBS'; its properties are set in pln.propDoseCalc too.

    properties (Constant)
        shortName = 'DBS';
        name = 'Deterministic Boltzmann solver';
        possibleRadiationModes = {'protons'};
    end

    properties
        % See dbs_calcDose.
        quality = 'standard';
        doseTo = 'medium';
        letIn = 'water';
        letOf = 'all';
        threads = 0;
        calibration = '';
        rbeModel = '';
        command = '';

        % These mean what they do in matRad's pencil beam.
        calcLET = true;
        useGivenEqDensityCube = false;
        ignoreOutsideDensities = true;
    end

    methods
        function this = matRad_ParticleDBSEngine(pln)
            if nargin < 1
                pln = [];
            end
            this = this@DoseEngines.matRad_DoseEngineBase(pln);
        end
    end

    methods (Access = protected)
        function dij = calcDose(this, ct, cst, stf)
            dij = this.initDoseCalc(ct, cst, stf);
            scenarios = this.multScen;
            hasMatRadsModel = isa(this.bioModel, 'matRad_LQBasedModel');
            if ~isempty(this.rbeModel) && ~isa(this.bioModel, 'matRad_EmptyBiologicalModel')
                error('dbs:input', 'Give only one of pln.bioModel and pln.propDoseCalc.rbeModel.');
            end
            isBiological = hasMatRadsModel || ~isempty(this.rbeModel);
            names = {'physicalDose', 'mLETDose', 'mAlphaDose', 'mSqrtBetaDose'};
            names = names([true, this.calcLET || isBiological, isBiological, isBiological]);
            for name = names
                dij.(name{1}) = cell(size(scenarios.scenMask));
            end
            if isBiological
                [dij.ax, dij.bx] = matRad_getPhotonLQMParameters(this.cstDoseGrid, dij.doseGrid.numOfVoxels, ...
                    this.VdoseGrid);
            end

            for s = 1:scenarios.totNumScen
                at = scenarios.linearMask(s, :);
                [part, labels] = this.calcScenario(ct, stf, dij, s);
                if hasMatRadsModel
                    part = this.withBiology(part, dij.ax{at(1)}, dij.bx{at(1)});
                end
                for name = names
                    dij.(name{1}){at(1), at(2), at(3)} = part.(name{1});
                end
                this.progressUpdate(s, scenarios.totNumScen);
            end
            for name = fieldnames(labels)'
                dij.(name{1}) = labels.(name{1});
            end
        end

        function [part, labels] = calcScenario(this, ct, stf, dij, s)
            % The matrices of one scenario, with a column for each spot or beam, and the columns' labels.
            for b = 1:numel(stf)
                stf(b).isoCenter = stf(b).isoCenter + this.multScen.isoShift(s, :);
            end
            options = {'machine', this.machine, 'doseGrid', this.doseGrid, 'doseVoxels', this.VdoseGrid, ...
                'ctScenario', this.multScen.linearMask(s, 1), 'densityScale', 1 + this.multScen.relRangeShift(s), ...
                'rangeLossMm', this.multScen.absRangeShift(s)};
            for name = {'quality', 'doseTo', 'letIn', 'letOf', 'threads', 'calibration', 'command', ...
                    'useGivenEqDensityCube'}
                options = [options, name, {this.(name{1})}]; %#ok<AGROW>
            end
            if this.ignoreOutsideDensities
                options = [options, {'ctVoxels', this.VctGrid}];
            end
            if ~isempty(this.rbeModel)
                phase = this.multScen.linearMask(s, 1);
                options = [options, {'rbeModel', this.rbeModel, 'alphaX', dij.ax{phase}, 'betaX', dij.bx{phase}}];
            end

            if this.calcDoseDirect
                cubes = dbs_calcDose(ct, stf, this.directWeights, options{:});
                for b = numel(stf):-1:1
                    dose = cubes.(sprintf('physicalDose_beam%d', b));
                    let = cubes.(sprintf('LET_beam%d', b));
                    part.physicalDose(:, b) = dose(:);
                    part.mLETDose(:, b) = dose(:) .* let(:);
                    if ~isempty(this.rbeModel)
                        part.mAlphaDose(:, b) = reshape(cubes.(sprintf('alphaDose_beam%d', b)), [], 1);
                        part.mSqrtBetaDose(:, b) = reshape(cubes.(sprintf('sqrtBetaDose_beam%d', b)), [], 1);
                    end
                end
                labels = struct('beamNum', (1:numel(stf))', 'rayNum', (1:numel(stf))', 'bixelNum', (1:numel(stf))');
            else
                own = dbs_calcDose(ct, stf, [], options{:});
                names = intersect(fieldnames(own), {'physicalDose', 'mLETDose', 'mAlphaDose', 'mSqrtBetaDose'});
                for name = names(:)'
                    part.(name{1}) = own.(name{1}){1};
                end
                labels = rmfield(own, [names(:)', {'ctGrid', 'doseGrid', 'numOfScenarios'}]);
            end
        end

        function part = withBiology(this, part, alphaX, betaX)
            % matRad's own LET-based model, applied to every entry of the matrices.
            [voxels, columns, dose] = find(part.physicalDose);
            [height, width] = size(part.physicalDose);
            kernel.LET = full(part.mLETDose(part.physicalDose ~= 0)) ./ dose;
            bixel = struct('radDepths', zeros(size(dose)), 'physicalDose', dose, ...
                'vAlphaX', alphaX(voxels), 'vBetaX', betaX(voxels));
            bixel = this.bioModel.calcBiologicalQuantitiesForBixel(bixel, kernel);
            part.mAlphaDose = sparse(voxels, columns, dose .* bixel.alpha, height, width);
            part.mSqrtBetaDose = sparse(voxels, columns, dose .* sqrt(bixel.beta), height, width);
        end
    end

    methods (Static)
        function [available, msg] = isAvailable(pln, machine)
            if nargin < 2
                machine = matRad_loadMachine(pln);
            end
            available = strcmp(pln.radiationMode, 'protons') && strcmp(machine.meta.radiationMode, 'protons') ...
                && all(isfield(machine.data, {'energy', 'initFocus'}));
            msg = '';
            if ~available
                msg = 'The DBS engine needs a proton machine with energies and initFocus.';
            end
        end

        function quantities = providedQuantities(~)
            quantities = {'physicalDose', 'LET'};
        end
    end
end
