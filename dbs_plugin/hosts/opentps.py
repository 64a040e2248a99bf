"""A dose calculator for OpenTPS, which takes the place of its `MCsquareDoseCalculator`."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from opentps.core.data import ROIContour, SparseBeamlets
from opentps.core.data.images import DoseImage, LETImage, ROIMask
from opentps.core.data.plan import ProtonPlan
from opentps.core.processing.doseCalculation.abstractDoseCalculator import AbstractDoseCalculator, ProgressInfo
from opentps.core.processing.doseCalculation.abstractDoseInfluenceCalculator import AbstractDoseInfluenceCalculator
from opentps.core.processing.imageProcessing.resampler3D import resampleImage3D
from scipy.sparse import csc_matrix

from dbs_plugin.engine.settings import Settings
from dbs_plugin.hosts.opentps_beams import read_equipment, steer
from dbs_plugin.hosts.steering import PROTONS_PER_WEIGHT
from dbs_plugin.hosts.tallies import Columns, HostJob, beam_columns, spot_columns
from dicom_io import arguments, limits
from dicom_io.ct import ct_from_image
from dicom_io.errors import InputError
from dicom_io.files.image_files import check_geometry
from heterogeneity.grid import Grid

__all__ = ["DBSDoseCalculator"]

_OUTSIDE_HU = -1024  # what OpenTPS puts outside `overwriteOutsideROI`


class DBSDoseCalculator(AbstractDoseCalculator, AbstractDoseInfluenceCalculator):
    """Dose, LET and beamlets of a `ProtonPlan`, in OpenTPS's units and on its scoring grid.

    Parameters
    ----------
    quality, let_in, let_of, threads
        As for `compute_dose`.
    dose_to : {"water", "medium"}, default "water"
        OpenTPS's MCsquare gives dose to water.

    Attributes
    ----------
    beamModel : BDL
        From OpenTPS's `readBDL`.
    ctCalibration : AbstractCTCalibration
        From OpenTPS's `readScanner`.
    scoringGridSize, scoringVoxelSpacing, scoringOrigin : three numbers, optional
        The dose grid. Each is by default that of the plan's design, or else the CT's.
    overwriteOutsideROI : ROIContour or ROIMask, optional
        All outside it is taken as air.

    Examples
    --------
    >>> from dbs_plugin.hosts.examples.opentps_phantom import design_plan
    >>> from dbs_plugin.hosts.opentps import DBSDoseCalculator
    >>> calculator = DBSDoseCalculator(quality="draft")
    >>> ct, plan, calculator.beamModel, calculator.ctCalibration = design_plan()
    >>> calculator.computeDose(ct, plan).gridSize.tolist() == ct.gridSize.tolist()
    True
    """

    beamModel: Any = None
    ctCalibration: Any = None
    scoringGridSize: Any = None
    scoringVoxelSpacing: Any = None
    scoringOrigin: Any = None
    overwriteOutsideROI: Any = None

    def __init__(
        self,
        *,
        quality: str = Settings.quality,
        dose_to: str = "water",
        let_in: str = Settings.let_in,
        let_of: str = Settings.let_of,
        threads: int | None = None,
    ) -> None:
        super().__init__()
        self.quality, self.dose_to, self.let_in, self.let_of, self.threads = quality, dose_to, let_in, let_of, threads

    def computeDose(self, ct: Any, plan: Any, roi: Any = None) -> Any:
        """Compute the plan's dose.

        Parameters
        ----------
        ct : CTImage
        plan : ProtonPlan
        roi : optional
            It has no effect, as with MCsquare.

        Returns
        -------
        DoseImage
            Physical dose in Gy, of all the plan's fractions.
        """
        grid, columns = self._forward(ct, plan)
        return _image(DoseImage, columns.dose.sum(axis=1), grid, ct)

    def computeDoseAndLET(self, ct: Any, plan: Any, roi: Any = None) -> tuple[Any, Any]:
        """Compute the plan's dose and LET.

        Parameters
        ----------
        ct, plan, roi
            As for `computeDose`.

        Returns
        -------
        DoseImage, LETImage
            As from `computeDose`, and the dose-averaged LET in keV/µm.
        """
        grid, columns = self._forward(ct, plan)
        dose_gy = columns.dose.sum(axis=1)
        let_kev_um = np.divide(columns.dose_let.sum(axis=1), dose_gy, out=np.zeros_like(dose_gy), where=dose_gy > 0)
        return _image(DoseImage, dose_gy, grid, ct), _image(LETImage, let_kev_um, grid, ct)

    def computeBeamlets(self, ct: Any, plan: Any, roi: Any = None) -> Any:
        """Compute the dose of each spot, whatever MU it has now.

        Parameters
        ----------
        ct : CTImage
        plan : ProtonPlan
        roi : ROIContour, ROIMask or a list of these, optional
            Only the voxels of these structures get dose.

        Returns
        -------
        SparseBeamlets
            Gy per MU, with a column for each of `plan.spotMUs` and the rows in OpenTPS's order.
        """
        _check(ct, plan)
        grid = self._grid(ct, plan)
        job = self._job(ct, plan, np.ones(len(plan.spotMUs)), grid, roi)
        protons_per_mu = np.concatenate([layer.protons for field in job.steering.fields for layer in field.layers])
        factors = protons_per_mu[np.argsort(job.steering.spot_indices)] / PROTONS_PER_WEIGHT
        matrix = csc_matrix(self._run(spot_columns, job).dose, dtype=np.float32)
        matrix.data *= np.repeat(factors.astype(np.float32), np.diff(matrix.indptr))
        beamlets = SparseBeamlets()
        beamlets.setUnitaryBeamlets(matrix)
        beamlets.doseGridSize, beamlets.doseSpacing, beamlets.doseOrigin = grid.size, grid.spacing_mm, grid.origin_mm
        return beamlets

    def _forward(self, ct: Any, plan: Any) -> tuple[Grid, Columns]:
        _check(ct, plan)
        grid = self._grid(ct, plan)
        fractions = arguments.whole_number("numberOfFractionsPlanned", plan.numberOfFractionsPlanned, 1)
        return grid, self._run(beam_columns, self._job(ct, plan, plan.spotMUs * fractions, grid))

    def _grid(self, ct: Any, plan: Any) -> Grid:
        def chosen(name: str, of_ct: Any) -> tuple[float, ...]:
            given = getattr(self, name)
            if given is None:
                given = getattr(plan.planDesign, name) if plan.planDesign else of_ct
            return arguments.numbers(name, [given] * 3 if np.isscalar(given) else given, 3)

        size = tuple(arguments.whole_number("scoringGridSize", n, 1) for n in chosen("scoringGridSize", ct.gridSize))
        grid = Grid(size, chosen("scoringVoxelSpacing", ct.spacing), chosen("scoringOrigin", ct.origin))
        check_geometry(grid, "The scoring grid")
        limits.check_grid_size(size, "The scoring grid")
        return grid

    def _job(self, ct: Any, plan: Any, mu: np.ndarray, grid: Grid, roi: Any = None) -> HostJob:
        settings = Settings(self.quality, self.dose_to, self.let_in, self.let_of, self.threads)
        equipment = read_equipment(self.beamModel, self.ctCalibration, plan)
        steering, calibration = steer(plan, equipment, mu), equipment.calibration
        ct_grid = Grid(*(tuple(np.asarray(part).tolist()) for part in (ct.gridSize, ct.spacing, ct.origin)))
        check_geometry(ct_grid, "The CT")
        hu = ct.imageArray
        if self.overwriteOutsideROI is not None:
            hu = np.where(_mask(self.overwriteOutsideROI, ct_grid), hu, _OUTSIDE_HU)
        scan = ct_from_image(ct_grid.image(np.ascontiguousarray(hu.T)))
        said = *calibration.warnings, *scan.warnings, *calibration.range_warnings(scan.image), *_position(ct, plan)
        kept = np.flip(_mask(roi, grid), (0, 1)).ravel("F") if roi else np.ones(grid.voxel_count, bool)
        return HostJob(steering, settings, calibration.phantom(scan.image), _turned(grid), kept, said)

    def _run(self, compute: Callable[..., Columns], job: HostJob) -> Columns:
        def tell(done: float, status: Any = ProgressInfo.Status.RUNNING) -> None:
            info = ProgressInfo()
            info.status, info.progressPercentage = status, 100 * done
            self.progressEvent.emit(info)

        columns = compute(job, tell)
        tell(1.0, ProgressInfo.Status.IDLE)
        for note in columns.warnings:  # `warnings.warn` shows a sentence once, so a second patient's would be lost
            warnings.warn_explicit(note, UserWarning, __file__, 1, __name__)
        return columns


def _check(ct: Any, plan: Any) -> None:
    if not isinstance(plan, ProtonPlan) or plan.scanMode != "MODULATED":
        raise InputError("The DBS calculator takes a ProtonPlan of scanned spots, whose scanMode is MODULATED.")
    if np.ndim(getattr(ct, "imageArray", ())) != 3:
        raise InputError("The DBS calculator takes one CTImage of three dimensions; for a 4D CT, give it each phase.")
    if np.any(ct.angles):
        raise InputError("The CT has angles, which OpenTPS's dose grids cannot follow; resample it without them.")


def _position(ct: Any, plan: Any) -> list[str]:
    setups = getattr(plan, "patientSetupSequence", ())
    stated = {getattr(ct, "patientPosition", ""), *(setup.get("PatientPosition") for setup in setups)}
    return [
        f"The patient lies {position}, but OpenTPS aims every beam as for HFS, and so does this dose; "
        "dbs dose follows the patient's position."
        for position in sorted(filter(None, stated - {"HFS"}))
    ]


def _turned(grid: Grid) -> Grid:
    """The same voxels, counted as OpenTPS's beamlets count them: x fastest, and x and y from their far ends."""
    corner_mm = grid.points_mm(np.array([grid.size[0] - 1, grid.size[1] - 1, 0]))
    return Grid(grid.size, grid.spacing_mm, tuple(corner_mm.tolist()), (-1.0, 0.0, 0.0, 0.0, -1.0, 0.0, 0.0, 0.0, 1.0))


def _image(kind: type, rows: np.ndarray, grid: Grid, ct: Any) -> Any:
    values = np.ascontiguousarray(np.flip(rows.reshape(grid.size, order="F"), (0, 1)))
    image = kind(imageArray=values, origin=grid.origin_mm, spacing=grid.spacing_mm)
    image.patient = ct.patient
    return image


def _mask(roi: Any, grid: Grid) -> np.ndarray:
    """The union of structures, [x, y, z], by the calls that give OpenTPS's objectives their voxels."""
    place = {"gridSize": np.array(grid.size), "spacing": np.array(grid.spacing_mm), "origin": np.array(grid.origin_mm)}
    union = np.zeros(grid.size, bool)
    for one in roi if isinstance(roi, Sequence) else [roi]:
        if not isinstance(one, ROIContour | ROIMask):
            raise InputError(f"A structure must be an ROIContour or an ROIMask, and not a {type(one).__name__}.")
        mask = one.getBinaryMask(**place) if isinstance(one, ROIContour) else resampleImage3D(one, **place)
        union |= mask.imageArray.astype(bool)
    if not union.any():
        raise InputError("The structures that were given hold no voxel of the grid.")
    return union
