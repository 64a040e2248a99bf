"""The optional dose of neutrons."""

import json
from dataclasses import replace

import numpy as np
import pydicom
import pytest
from click.testing import CliRunner
from support.engine_cases import box, field, lattice, layer, water

from dbs_plugin import compute_dose
from dbs_plugin.cli import dbs
from dbs_plugin.engine.nuclear import neutrons
from dbs_plugin.engine.nuclear.neutrons import neutron_dose_gy
from dbs_plugin.job.sample import copy_sample
from dbs_plugin.physics.constants import GY_PER_MEV_MM3
from dbs_plugin.physics.neutrons import ENERGIES_MEV, collisions, kerma_in_water_mev_mm, neutron_yields
from dbs_plugin.physics.nuclear import inelastic_emission
from dbs_plugin.physics.tables import midpoints
from dicom_io.fields import Aperture, RangeShifter
from heterogeneity.materials import MATERIALS, WATER

SQUARE_MM = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) * 20.0


@pytest.fixture(autouse=True)
def few_rays(monkeypatch):
    monkeypatch.setattr(neutrons, "_RAYS_PER_FIELD", 2**15)


def test_kerma_coefficients_are_a_little_below_icru_46():
    """Those of muscle. Elastic recoils of nuclei and the reactions' resonances are missing."""
    muscle, icru_fgy_m2 = MATERIALS["muscle"], {2.1: 3.14, 5.0: 4.55, 14.5: 6.71, 29.0: 7.28}
    per_fluence = np.interp(list(icru_fgy_m2), ENERGIES_MEV, collisions(muscle)[0]) / muscle.density_g_cm3
    assert per_fluence * GY_PER_MEV_MM3 * 1e9 / list(icru_fgy_m2.values()) == pytest.approx([0.9] * 4, abs=0.1)


def test_a_neutron_that_breaks_no_nucleus_deposits_all_its_energy():
    slow = (ENERGIES_MEV > 0.5) & (ENERGIES_MEV < 3)
    deposited_mev = kerma_in_water_mev_mm().sum(axis=0)
    assert deposited_mev[slow] == pytest.approx(ENERGIES_MEV[slow], rel=0.01)
    assert np.all(deposited_mev <= 1.001 * ENERGIES_MEV)


@pytest.mark.parametrize("energy_mev", [60, 100, 160, 250])
def test_neutrons_leave_a_binding_energy_of_a_few_nucleons(energy_mev):
    emission = inelastic_emission(WATER, energy_mev)
    share = neutron_yields(WATER, energy_mev).sum(axis=1) @ midpoints(emission.fraction_edges)
    assert 16 < (emission.neutral_fraction - share) * energy_mev < 40


def test_the_dose_beyond_the_peak_is_that_of_monte_carlo():
    """A field of 100 mm and 160 MeV, 15 to 35 mm beyond its peak. MCNP, TOPAS and FLUKA have 1.2 to 1.7e-14 Gy a proton
    there, in solid water (Bassler and others, doi 10.5281/zenodo.10641085)."""
    phantom = water(300, 210, (5.0, 5.0, 5.0))
    dose_gy = neutron_dose_gy(field(layer(160.0, lattice(47.5), protons=1 / 400)), phantom, phantom.grid)
    assert 1e-14 < dose_gy[28:32, 38:, 28:32].mean() < 1.7e-14


def test_the_dose_turns_with_the_beam_and_does_not_depend_on_the_grid():
    phantom = water(120, 120, (4.0, 4.0, 4.0))
    spot = layer(100.0, [(20, 0)])
    along_y = neutron_dose_gy(field(spot), phantom, phantom.grid)
    along_x = neutron_dose_gy(field(spot, gantry_deg=90, isocenter_mm=(60, 60, 0)), phantom, phantom.grid)
    assert along_y.sum(axis=(0, 1)).argmax() in (19, 20)
    assert np.abs(np.rot90(along_y, -1, (1, 2)) - along_x).max() < 0.02 * along_y.max()
    finer = neutron_dose_gy(field(spot), phantom, box(120, 120, (2.0, 4.0, 1.0)))
    assert np.abs(finer.reshape(30, 4, 30, 30, 2).mean(axis=(1, 4)) - along_y).max() < 0.01 * along_y.max()


def test_a_shifter_of_water_on_the_skin_is_more_water():
    whole, rest = water(200, 160, (8.0, 8.0, 8.0)), water(200, 120, (8.0, 8.0, 8.0))
    spots = layer(140.0, lattice(20))
    wanted = neutron_dose_gy(field(spots), whole, whole.grid)[9:16, 5:, 9:16].mean(axis=(0, 2))
    shifted = field(spots, shifters=(RangeShifter("", WATER, 40.0, 0.0),), nozzle_distance_mm=40.0)
    assert neutron_dose_gy(shifted, rest, rest.grid)[9:16, :, 9:16].mean(axis=(0, 2)) == pytest.approx(wanted, rel=0.05)


def test_protons_that_an_aperture_stops_make_no_neutrons_in_the_patient():
    phantom, aperture = water(160, 100, (8.0, 8.0, 8.0)), Aperture("", MATERIALS["brass"], 60, 0, (SQUARE_MM,))
    both = field(layer(100.0, [(0, 0), (50, 0)]), apertures=(aperture,), nozzle_distance_mm=60.0)
    alone = neutron_dose_gy(replace(both, layers=(layer(100.0),), apertures=()), phantom, phantom.grid)
    found = compute_dose(phantom, both, grid=phantom.grid, quality="draft", neutrons=True)
    assert found.deposition.neutron_dose_gy.sum() == pytest.approx(alone.sum(), rel=0.02)
    assert any("neutrons made in apertures" in warning for warning in found.warnings)


def test_the_option_adds_to_each_beam_and_leaves_let_alone():
    phantom = water(120, 120, (6.0, 6.0, 6.0))
    fields = field(layer()), field(layer(), gantry_deg=90, isocenter_mm=(60, 60, 0), beam_number=2)
    without, found = (
        compute_dose(phantom, *fields, grid=phantom.grid, quality="draft", per_beam=True, neutrons=wanted).deposition
        for wanted in (False, True)
    )
    assert without.neutron_dose_gy is None and found.neutron_dose_gy.min() > 0
    assert found.dose_gy == pytest.approx(without.dose_gy + found.neutron_dose_gy)
    assert found.dose_gy == pytest.approx(found.beams[1].dose_gy + found.beams[2].dose_gy, abs=1e-3)
    assert found.neutron_dose_gy == pytest.approx(found.beams[1].neutron_dose_gy + found.beams[2].neutron_dose_gy)
    assert np.array_equal(found.let_d_kev_um, without.let_d_kev_um)


def test_the_command_records_it_and_others_refuse_it(tmp_path):
    sample = copy_sample(tmp_path / "sample")
    words = [str(sample / "study"), "-o", str(tmp_path / "out"), "--grid", "10", "--quality", "draft", "--neutrons"]
    done = CliRunner().invoke(dbs, ["dose", *words, "--rbe", "1.1"])
    assert done.exit_code == 0 and "protons' RBE" in done.output
    assert json.loads((tmp_path / "out/run.json").read_text())["neutrons"] is True
    assert "with neutrons" in pydicom.dcmread(tmp_path / "out/dose.dcm").DoseComment
    for command in ("influence", "spectra"):
        refused = CliRunner().invoke(dbs, [command, *words])
        assert refused.exit_code == 2 and "--neutrons" in refused.output
