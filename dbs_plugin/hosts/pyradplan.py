"""A dose engine for pyRadPlan. Importing this module registers it, and a planning problem, under the name "DBS"."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import SimpleITK as sitk
from pyRadPlan.core import ComputeCancelledError
from pyRadPlan.ct import default_hlut, validate_ct
from pyRadPlan.dose.engines import DoseEngineBase, register_engine
from pyRadPlan.optimization.problems import register_problem
from pyRadPlan.plan import validate_pln

from dbs_plugin.analysis.biology.rbe_models import rbe_model
from dbs_plugin.analysis.planning.scenario_doses import is_said
from dbs_plugin.engine.settings import Settings
from dbs_plugin.hosts.patient import phantom_of_hu, phantom_of_stopping_ratios
from dbs_plugin.hosts.pyradplan_problem import DBSProblem
from dbs_plugin.hosts.pyradplan_scenarios import ErrorScenarios, errors_of
from dbs_plugin.hosts.steering import SPOT, Beam, steer
from dbs_plugin.hosts.tallies import HostJob, HostRBE, beam_matrices, spot_matrices
from dbs_plugin.machines.base_data import BaseData, EnergyData, Focus, entrance_gaussians
from dicom_io.errors import InputError
from dicom_io.fields import SourceGaussian
from heterogeneity.grid import Grid
from heterogeneity.materials import AIR
from heterogeneity.phantom import Phantom

__all__ = ["DBSEngine", "ErrorScenarios"]

_RENAMED = {"dose": "physical_dose", "dose_let": "let_dose"}


class DBSEngine(DoseEngineBase):
    """Forward dose and Dij with LET, in Gy per 10⁶ protons. Its attributes are set through `pln.prop_dose_calc`.

    The Dij has a matrix for each setup and range error of `pln.mult_scen`, on each phase of the CT.

    Attributes
    ----------
    quality, dose_to, let_in, let_of, threads
        As for `compute_dose`.
    calibration : str or path, optional
        A calibration's file, or "schneider". By default the CT is taken as water at the stopping powers of `hlut`.
    bio_model : str, float, path or RBEModel, optional
        An RBE model, as `Biology` takes it. It adds α and √β, from each structure's `alpha_x` and `beta_x`.
    calc_let : bool, default True
        Give dose × LET too.
    hlut : array, optional
        Hounsfield units against stopping power ratio. By default it is pyRadPlan's own table.
    use_given_eq_density_cube : bool, default False
        Take the CT's values as stopping power ratios.
    ignore_outside_densities : bool, default True
        Take all that lies outside the structures as air.

    Examples
    --------
    >>> from dbs_plugin.hosts.pyradplan import DBSEngine
    >>> from pyRadPlan import IonPlan
    >>> pln = IonPlan(radiation_mode="protons", machine="Generic")
    >>> pln.prop_dose_calc = {"engine": DBSEngine.short_name, "quality": "draft"}
    >>> DBSEngine(pln).quality
    'draft'
    """

    short_name: ClassVar[str] = "DBS"
    name: ClassVar[str] = "Deterministic Boltzmann solver"
    possible_radiation_modes: ClassVar[list[str]] = ["protons"]

    # `Settings` checks these.
    quality: str = Settings.quality
    dose_to: str = Settings.dose_to
    let_in: str = Settings.let_in
    let_of: str = Settings.let_of
    threads: int | None = None
    calibration: str | Path | None = None  # a file, or "schneider"; None takes the CT as water by `hlut`
    bio_model: Any = None

    # These mean what they do in pyRadPlan's pencil beam.
    calc_let: bool = True
    calc_bio_dose: bool = False
    hlut: Any = None
    use_given_eq_density_cube: bool = False
    ignore_outside_densities: bool = True
    voxel_sub_ix: Any

    def assign_properties_from_pln(self, pln: Any, warn_when_property_changed: bool = False) -> None:
        # The base class takes "engine" out of the plan, whose next calculation would be the pencil beam's.
        pln = validate_pln(pln)
        copy = pln.model_copy(update={"prop_dose_calc": dict(pln.prop_dose_calc)})
        super().assign_properties_from_pln(copy, warn_when_property_changed)

    def _calc_dose(self, ct: Any, cst: Any, stf: Any) -> Any:
        settings = Settings(self.quality, self.dose_to, self.let_in, self.let_of, self.threads)
        if any(beam.radiation_mode != "protons" for beam in stf.beams):
            raise InputError("The DBS engine takes protons, and this plan has other particles.")
        phases = _phases(ct, cst)
        if len(phases) > 1 and self._calc_dose_direct:
            raise InputError(
                "pyRadPlan's forward dose would show the first phase of this 4D CT alone; use calc_dose_influence."
            )
        given_voxels, notes = self.voxel_sub_ix, list[str]()
        matrices: dict[tuple[int, ...], dict[str, Any]] = {}
        compute = beam_matrices if self._calc_dose_direct else spot_matrices
        with self.progress("Percent", 100) as level:
            for phase, (own_ct, own_cst) in enumerate(phases):
                self.voxel_sub_ix = given_voxels  # the base class fills it from the structures, which move
                dij = self._init_dose_calc(own_ct, own_cst, stf)
                if not phase:
                    first = dij
                    # pyRadPlan's forward dose shows the first scenario alone.
                    errors = errors_of(self.mult_scen, len(phases))[: 1 if self._calc_dose_direct else None]
                    beams = [_beam(beam, self._calc_dose_direct) for beam in stf.beams]
                    steering = steer(beams, _base_data(self._machine))
                phantom, said = self._phantom(own_ct)
                grid, rbe = _grid(dij["dose_grid"]), self._rbe(dij, first)
                nominal = HostJob(steering, settings, phantom, grid, self._vdose_grid_mask, said, rbe)
                for index, error in enumerate(errors):
                    tick = self._ticker(level, len(matrices), len(phases) * len(errors))
                    matrices[phase, *error.place], said = compute(error.applied_to(nominal), tick)
                    prefix = f"Phase {phase}: " * bool(phase) + f"Scenario {index}: " * bool(index)
                    notes += [prefix + note for note in said if not is_said(note, notes)]
        for note in notes:  # `warnings.warn` shows a sentence once a process, so a second patient's would be lost
            warnings.warn_explicit(note, UserWarning, __file__, 1, __name__)
        first |= _containers(matrices, self.calc_let)
        first["beam_num"], first["ray_num"], first["bixel_num"] = _column_labels(stf, self._calc_dose_direct)
        return self._finalize_dose(first)

    def _rbe(self, dij: dict[str, Any], first: dict[str, Any]) -> HostRBE | None:
        if self.bio_model is None or str(self.bio_model).lower() == "none":
            if self.calc_bio_dose:
                raise InputError("calc_bio_dose needs an RBE model; give one as bio_model, such as 'mcnamara'.")
            return None
        if not all(np.array_equal(dij[name], first[name]) for name in ("alphax", "betax")):
            raise InputError("A Dij holds one map of α and β, and those of this 4D CT's phases differ; omit bio_model.")
        return HostRBE(rbe_model(self.bio_model), dij["alphax"], dij["betax"])

    def _phantom(self, ct: Any) -> tuple[Phantom, tuple[str, ...]]:
        grid = Grid.of_image(ct.cube_hu)
        notes: tuple[str, ...] = ()
        if self.calibration is not None:
            if self.hlut is not None or self.use_given_eq_density_cube:
                raise InputError("Give the DBS engine one of calibration, hlut and use_given_eq_density_cube.")
            phantom, notes = phantom_of_hu(ct.cube_hu, self.calibration)
        else:
            hlut = default_hlut() if self.hlut is None else np.asarray(self.hlut, float)
            ratios = ct.cube_hu if self.use_given_eq_density_cube else ct.compute_wet(hlut)
            phantom = phantom_of_stopping_ratios(sitk.GetArrayViewFromImage(ratios), grid)
        if self.ignore_outside_densities:
            phantom = phantom.filled(~self._vct_grid_mask.reshape(grid.shape), AIR)
        return phantom, notes

    def _ticker(self, level: Any, part: int, parts: int) -> Callable[[float], None]:
        def tick(done: float) -> None:
            level.update(round(100 * (part + done) / parts))
            if not self.checkpoint():
                raise ComputeCancelledError("The dose calculation was cancelled.")

        return tick


def _containers(matrices: dict[tuple[int, ...], dict[str, Any]], has_let: bool) -> dict[str, np.ndarray]:
    """Each quantity's matrices by phase, shift and range error, with None where the model has no such scenario."""
    shape = np.max(list(matrices), axis=0) + 1
    containers = {name: np.empty(shape, object) for name in matrices[0, 0, 0] if has_let or name != "dose_let"}
    for place, of in matrices.items():
        for name, container in containers.items():
            container[place] = of[name]
    return {_RENAMED.get(name, name): container for name, container in containers.items()}


def _phases(ct: Any, cst: Any) -> list[tuple[Any, Any]]:
    """The CT and the structures of each phase, as pyRadPlan sets a calculation up in three dimensions only."""
    if ct.cube_hu.GetDimension() == 3:
        return [(ct, cst)]
    phases = []
    for index in range(ct.num_of_ct_scen):
        own = validate_ct(cube_hu=ct.cube_hu[:, :, :, index])
        masks = [voi.mask[:, :, :, index] if voi.mask.GetDimension() == 4 else voi.mask for voi in cst.vois]
        vois = [
            voi.model_copy(update={"mask": mask, "grid": own.grid}) for voi, mask in zip(cst.vois, masks, strict=True)
        ]
        phases.append((own, cst.model_copy(update={"vois": vois, "ct_image": own})))
    return phases


def _grid(grid: Any) -> Grid:
    vectors = (grid.resolution_vector, grid.origin, grid.direction_vector)
    return Grid(tuple(grid.dimensions), *(tuple(vector.tolist()) for vector in vectors))


def _beam(beam: Any, is_weighted: bool) -> Beam:
    spots = [
        (
            ray.ray_pos_bev[0],
            ray.ray_pos_bev[2],
            spot.energy,
            spot.focus_ix,
            spot.range_shifter.eq_thickness,
            spot.range_shifter.source_rashi_distance,
            spot.weight if is_weighted else 1.0,
        )
        for ray in beam.rays
        for spot in ray.beamlets
    ]
    return Beam(beam.gantry_angle, beam.couch_angle, beam.iso_center, beam.sad, np.array(spots, SPOT))


def _column_labels(stf: Any, is_by_beam: bool) -> np.ndarray:
    """Beam, ray and bixel of each column, from 0."""
    if is_by_beam:
        return np.tile(np.arange(len(stf.beams)), (3, 1))
    labels = [
        (beam_index, ray_index, spot_index)
        for beam_index, beam in enumerate(stf.beams)
        for ray_index, ray in enumerate(beam.rays)
        for spot_index in range(len(ray.beamlets))
    ]
    return np.transpose(labels)


def _base_data(machine: Any) -> BaseData:
    rows = tuple(_energy_data(machine, energy) for energy in machine.energies)
    return BaseData(machine.name, machine.sad, machine.bams_to_iso_dist, rows, machine.fit_air_offset)


def _energy_data(machine: Any, energy_mev: float) -> EnergyData:
    foci = tuple(Focus(focus.dist, focus.sigma, _emittance(focus.emittance)) for focus in machine.foci[energy_mev])
    spectrum = (machine.spectra[energy_mev].mean, machine.spectra[energy_mev].sigma) if machine.spectra else None
    if not machine.has_pb_kernels:
        return EnergyData(float(energy_mev), foci, spectrum)
    kernel = machine.pb_kernels[energy_mev]
    entrance = entrance_gaussians(kernel.sigma, kernel.sigma_1, kernel.sigma_2, kernel.weight)
    return EnergyData(float(energy_mev), foci, spectrum, kernel.depths + kernel.offset, kernel.idd, entrance)


def _emittance(given: Any) -> tuple[SourceGaussian, ...]:
    if given is None:
        return ()
    pairs = (given.sigma_x, given.sigma_y), (given.div_x, given.div_y), (given.corr_x, given.corr_y)
    return (SourceGaussian(1.0, *pairs),)


register_engine(DBSEngine)
register_problem(DBSProblem)
