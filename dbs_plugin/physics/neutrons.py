"""Fast neutrons: what a proton's reaction emits, and their kerma along a straight line.

The reaction tables hold no neutrons. But carbon and oxygen have as many neutrons as protons, and nuclear forces treat
the two alike. So a reaction emits one neutron fewer than protons, with the protons' energies and angles, and a
neutron's reaction is the mirror image of a proton's.
"""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from dbs_plugin.physics.constants import AVOGADRO_PER_MOL, CM3_PER_MM3, MAX_TABLE_MEV
from dbs_plugin.physics.nuclear import cross_sections_per_mm, inelastic_emission
from dbs_plugin.physics.tables import Floats, midpoints, row_weights
from heterogeneity.elements import ELEMENTS
from heterogeneity.materials import WATER, Material

ENERGIES_MEV = np.append(0.0, np.geomspace(0.1, MAX_TABLE_MEV, 72))
DEPTH_STEP_MM = 1.0
_DEPTH_STEPS = 1000
_MM2_PER_MILLIBARN = 1e-25
_RECOIL_LEVELS = (np.arange(64) + 0.5) / 64


def neutron_yields(material: Material, energy_mev: float) -> Floats:
    """Neutrons from one inelastic reaction of a proton, in the bins of `inelastic_emission`."""
    protons = inelastic_emission(material, energy_mev).protons
    return protons * (1 - 1 / max(protons.sum(), 1.0))


def hydrogen_per_mm(material: Material, energy_mev: ArrayLike) -> Floats:
    """n–p collisions, with the cross section of NASA's HZETRN code. It holds from 0.1 MeV up."""
    millibarn = 38 + 12500 * np.exp(-1.187 * np.maximum(np.asarray(energy_mev, float) - 0.1, 0) ** 0.35)
    moles_cm3 = dict(material.mass_fractions).get("H", 0.0) * material.density_g_cm3 / ELEMENTS["H"].molar_mass_g
    return millibarn * _MM2_PER_MILLIBARN * moles_cm3 * CM3_PER_MM3 * AVOGADRO_PER_MOL


def collisions(material: Material) -> tuple[Floats, Floats]:
    """Per mm and at each of ENERGIES_MEV: the kerma in MeV, and the change of the spectrum as (from, to).

    An n–p collision shares the energy evenly at random. Elastic collisions with nuclei take little, and are left out.
    """
    hydrogen = hydrogen_per_mm(material, ENERGIES_MEV)
    inelastic = cross_sections_per_mm(material, ENERGIES_MEV).inelastic
    kerma_mev_mm, change = hydrogen * ENERGIES_MEV / 2, -np.diag(hydrogen + inelastic)
    for i, energy_mev in enumerate(ENERGIES_MEV.tolist()):
        mirrored = inelastic_emission(material, energy_mev)
        each_mev = midpoints(mirrored.fraction_edges) * energy_mev
        charged_mev = (neutron_yields(material, energy_mev) + mirrored.deuterons).sum(1) @ each_mev
        kerma_mev_mm[i] += inelastic[i] * (charged_mev + mirrored.local_fraction * energy_mev)
        change[i] += inelastic[i] * mirrored.protons.sum(1) @ row_weights(ENERGIES_MEV, each_mev)
        change[i] += hydrogen[i] * row_weights(ENERGIES_MEV, _RECOIL_LEVELS * energy_mev).mean(0)
    return kerma_mev_mm, change


@cache
def kerma_in_water_mev_mm() -> Floats:
    """(depth step, starting energy), for one neutron and all that come of it, if none changes its direction."""
    kerma_mev_mm, change = collisions(WATER)
    rows = [kerma_mev_mm]
    for _ in range(_DEPTH_STEPS):
        rows.append(rows[-1] + DEPTH_STEP_MM * change @ rows[-1])
    return np.array(rows)
