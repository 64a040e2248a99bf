"""A stand-in for a planning system's dose: ray casting with Gaussian spots, as analytical proton engines do it.

Each voxel takes the depth dose at its own water-equivalent depth, and the width that a spot has at that depth in water.
So it does not see how protons spread in lung, and it has no halo. The depth doses are those of our own solver.
"""

import numpy as np
from scipy.ndimage import map_coordinates

from dbs_plugin import Study
from dbs_plugin.machines.beam import MachineBeam
from dbs_plugin.physics.stopping import csda_range_mm, energy_at_range_mev, stopping_power_mev_mm
from dicom_io.fields import Field
from heterogeneity.grid import centres_of
from heterogeneity.materials import WATER

_GY_PER_MEV_MM3 = 1.602176634e-7  # in water
_PROTON_MEV = 938.272
_WATER_RADIATION_LENGTH_MM = 360.8
_LONGEST_PATH_MM = 300


def dose_to_water_gy(study: Study) -> np.ndarray:
    """Physical dose of the whole course, [z, y, x] on the study's grid."""
    points_mm = centres_of(study.grid).reshape(-1, 3)
    return sum(_field_gy(study, field, points_mm) for field in study.fields).reshape(study.grid.shape)


def _water_depths_mm(study: Study, direction: np.ndarray, points_mm: np.ndarray) -> np.ndarray:
    phantom = study.phantom
    per_density = np.array([stopping_power_mev_mm(one, 100.0) / one.density_g_cm3 for one in phantom.materials])
    per_density /= stopping_power_mev_mm(WATER, 100.0)
    ratio = phantom.density_g_cm3() * per_density[phantom.material_of_medium][phantom.medium_of_voxel]
    upstream = (phantom.grid.indices(points_mm - mm * direction) for mm in np.arange(0.5, _LONGEST_PATH_MM))
    return sum(map_coordinates(ratio, indices.T[::-1], order=1) for indices in upstream)


def _scattering_moments(energy_mev: float, depths_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fermi–Eyges moments in water along one axis, with the constant of Highland (NIM 129, 497, 1975)."""
    left_mev = energy_at_range_mev(WATER, np.maximum(csda_range_mm(WATER, energy_mev) - depths_mm, 1.0))
    pv_mev = left_mev * (left_mev + 2 * _PROTON_MEV) / (left_mev + _PROTON_MEV)
    step_mm = depths_mm[1]
    angle = np.cumsum((14.1 / pv_mev) ** 2 / _WATER_RADIATION_LENGTH_MM) * step_mm
    cross = np.cumsum(angle) * step_mm
    return angle, cross, 2 * np.cumsum(cross) * step_mm


def _field_gy(study: Study, field: Field, points_mm: np.ndarray) -> np.ndarray:
    assert study.machine is not None
    x_mm, y_mm, behind_mm = field.axes @ (points_mm - field.isocenter_mm).T
    water_mm = _water_depths_mm(study, field.axes[2], points_mm) + sum(s.water_equivalent_mm for s in field.shifters)
    widening = 1 + behind_mm / np.array(field.source_distances_mm)[:, None]
    dose_gy = np.zeros(len(points_mm))
    for layer in field.layers:
        beam = MachineBeam(study.machine, layer.nominal_energy_mev)
        depths_mm = beam.depths_mm()
        angle, cross, radius = _scattering_moments(layer.energy_mev, depths_mm)
        variance_mm2 = beam.core_mm() ** 2 + np.interp(water_mm, depths_mm, radius)
        for shifter in field.shifters:  # its angles act over the whole way to the voxel, not only over the water
            at_exit = [np.interp(shifter.water_equivalent_mm, depths_mm, moment) for moment in (angle, cross)]
            lever_mm, wet_mm = shifter.distance_mm + behind_mm, water_mm - shifter.water_equivalent_mm
            variance_mm2 += at_exit[0] * (lever_mm**2 - wet_mm**2) + 2 * at_exit[1] * (lever_mm - wet_mm)
        fluence = np.zeros(len(points_mm))
        for (x, y), protons in zip(layer.positions_mm, layer.protons, strict=True):
            squared_mm2 = (x_mm - x * widening[0]) ** 2 + (y_mm - y * widening[1]) ** 2
            fluence += protons * np.exp(-squared_mm2 / (2 * variance_mm2)) / (2 * np.pi * variance_mm2)
        mev_mm = beam.pencil.depth_dose(depths_mm)
        dose_gy += fluence * np.interp(water_mm + beam.air.water_mm(0.0), depths_mm, mev_mm, right=0)
    return dose_gy * _GY_PER_MEV_MM3
