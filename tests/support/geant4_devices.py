"""A spot behind a range shifter and a small field behind an aperture, in water, beside Geant4."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.optimize import brentq
from support.engine_cases import box, coordinates, deposit, field, lattice, layer

from dbs_plugin.physics.stopping import csda_range_mm
from dicom_io.fields import Aperture, RangeShifter
from heterogeneity.materials import MATERIALS, WATER
from heterogeneity.phantom import Phantom

# The grids of Geant4's results. Rings are as wide as a voxel.
GRIDS = {"shifter_spot": box(120, 108, (2.0, 4.0, 2.0)), "aperture": box(60, 84, (1.0, 2.0, 1.0))}
_NOZZLE = {"source_distances_mm": (2000.0, 2000.0), "nozzle_distance_mm": 400.0}
_DENSITY_IN_GEANT4 = 0.9977  # it made up for the shorter ranges of its Bethe formula with lower densities


def _as_in_geant4(material):
    """With that density, and the I-value that gives the same range. It then scatters a little less."""

    def thinned(i_ev):
        return replace(material, density_g_cm3=_DENSITY_IN_GEANT4 * material.density_g_cm3, i_ev=i_ev)

    return thinned(brentq(lambda i_ev: csda_range_mm(thinned(i_ev), 150) - csda_range_mm(material, 150), 60, 90))


def _water(*arguments):
    return Phantom.uniform(box(*arguments), _as_in_geant4(WATER))


def _plate(water_equivalent_mm, distance_mm):
    return RangeShifter("plate", _as_in_geant4(MATERIALS["polycarbonate"]), water_equivalent_mm, distance_mm)


def _layer(energy_mev, positions_mm, protons):
    source = {"divergence_rad": (0.003, 0.003), "correlation": (0.3, 0.3)}
    return layer(energy_mev, positions_mm, protons, sigma_mev=0.007 * energy_mev, **source)


def _shifter_spot():
    shifter = _plate(57.0, 250.0)
    return _water(240, 116, (4.0, 2.0, 4.0)), field(_layer(150.0, [(0, 0)], 1e10), shifters=(shifter,), **_NOZZLE)


def _aperture():
    spots_mm, turn = lattice(15)[np.hypot(*lattice(15).T) < 16], np.radians(np.arange(0, 360, 3))
    protons = {125.0: 1e9, 121.5: 3.6e8, 118.0: 2.9e8, 114.5: 2.2e8, 111.0: 1.9e8}
    outline_mm = 12.0965 * np.column_stack([np.cos(turn), np.sin(turn)])
    return _water(150, 100, (3.0, 2.0, 3.0)), field(
        *(_layer(energy_mev, spots_mm, each) for energy_mev, each in protons.items()),
        isocenter_mm=(0, 60, 0),
        shifters=(_plate(40.0, 170.0),),
        apertures=(Aperture("block", MATERIALS["brass"], 30.0, 120.0, (outline_mm,)),),
        **_NOZZLE,
    )


def ring_sums(values, grid):
    """[depth, ring]: sums over the voxels whose centres lie in each ring about the beam's axis."""
    x, _, z = coordinates(grid)[:, :, 0]
    ring = (np.hypot(x, z) / grid.spacing_mm[0]).astype(int)
    return np.einsum("zyx,zxr->yr", values.astype(float), ring[..., None] == np.arange(grid.size[0] // 2))


class Rings:
    """Sums of dose and of dose × LETd, as [depth, ring]."""

    def __init__(self, name, quality="standard"):
        self.grid = GRIDS[name]
        phantom, beam = {"shifter_spot": _shifter_spot, "aperture": _aperture}[name]()
        found = deposit(phantom, beam, grid=self.grid, quality=quality)
        self.energy = found.energy
        dose_gy = found.dose_gy * _DENSITY_IN_GEANT4  # the energy over the nominal mass
        self.ours = np.array([ring_sums(dose_gy * factor, self.grid) for factor in (1, found.let_d_kev_um)])
        with np.load(Path(__file__).parents[1] / "engine" / "geant4" / "devices.npz") as file:
            self.geant4 = file[name].astype(float)

    def ratios(self, depths_mm, radii_mm):
        """Our mean dose and LETd over Geant4's, between two depths and two radii."""
        across_mm, along_mm, _ = self.grid.spacing_mm
        rows = slice(*(round(end_mm / along_mm) for end_mm in depths_mm))
        rings = slice(*(round(end_mm / across_mm) for end_mm in radii_mm))
        dose, dose_let = self.ours[:, rows, rings].sum(axis=(1, 2)) / self.geant4[:, rows, rings].sum(axis=(1, 2))
        return dose, dose_let / dose
