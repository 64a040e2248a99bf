"""Operators and matrices where there is little or nothing to keep, and with settings that change their ratios."""

from dataclasses import replace

import numpy as np
import pytest
from support.engine_cases import field, lattice, layer, uneven, water

from dbs_plugin.engine.influence.reach import reach_of
from dbs_plugin.engine.plan_engine import PlanEngine
from dbs_plugin.engine.scoring.tallies import FieldValues
from dbs_plugin.engine.settings import Settings
from dicom_io.fields import RangeShifter
from heterogeneity.marching.bounds import whole
from heterogeneity.marching.fan import FanGrid
from heterogeneity.marching.resample import FanValues
from heterogeneity.materials import MATERIALS

PLATE = RangeShifter("plate", MATERIALS["pmma"], 50.0, 60.0)


def both(engine, phantom, **options):
    return engine.operators(phantom, phantom.grid, **options).of, engine.matrices(phantom, phantom.grid, **options)


def test_a_layer_that_stops_in_the_shifter_gives_only_the_dose_of_its_secondaries():
    phantom, layers = water(80, 60), (layer(60, lattice(5)), layer(100, lattice(5)))
    engine = PlanEngine([field(*layers, shifters=(PLATE,), nozzle_distance_mm=200.0)], Settings("draft"))
    for found in both(engine, phantom):
        stopped, passing = (found["dose"] @ (np.arange(18) // 9 == i) for i in (0, 1))
        assert 0 <= stopped.min() <= stopped.max() < 1e-4 * passing.max()


def test_an_empty_mask_gives_zeros():
    phantom = water(60, 60)
    for found in both(
        PlanEngine([field(layer(70))], Settings("draft")), phantom, mask=np.zeros(phantom.grid.shape, bool)
    ):
        assert not (found["dose"] @ np.ones(1)).any() and found["dose"].T @ np.ones(phantom.grid.voxel_count) == [0]


@pytest.mark.parametrize("settings", [Settings(dose_to="water", let_in="medium"), Settings()])
def test_they_follow_the_settings_and_a_weighting_of_either_sign(settings):
    phantom, protons = uneven(), np.random.default_rng(4).uniform(0, 1e8, 81)
    signed = {"signed": lambda energy_mev: np.tanh((energy_mev - 40) / 30)}
    engine = PlanEngine([field(layer(90, lattice(20), protons, sigma_mev=0.9))], settings, signed)
    forward = engine.deposit(phantom, phantom.grid)
    means = {
        "dose": (1, 0.003),
        "dose_let": (forward.let_d_kev_um, 0.01),
        "signed": (forward.dose_means["signed"], 0.01),
    }
    for found in both(engine, phantom):
        for name, (mean, share) in means.items():
            expected = (forward.dose_gy * mean).ravel()
            assert np.abs(found[name] @ protons - expected).max() < share * np.abs(expected).max(), name


def test_a_group_inherits_nothing_from_the_one_that_had_its_memory_before():
    phantom, layers = uneven(), [layer(energy_mev, lattice(10), size_mm=5) for energy_mev in range(100, 65, -6)]
    plan = [field(*layers, shifters=(replace(PLATE, water_equivalent_mm=20.0),), nozzle_distance_mm=200.0)]
    one, three = (PlanEngine(plan, Settings(threads=n)).matrices(phantom, phantom.grid) for n in (1, 3))
    assert all(np.array_equal(one[name].data, three[name].data) for name in one)


def test_the_cells_around_a_bright_one_of_the_halo_are_kept_as_voxels_there_read_it():
    fans = [FanGrid(np.zeros(3), np.eye(3), np.zeros(2), mm, -8, -8, 16, 16, 5.0 * np.arange(9)) for mm in (1.6, 6.4)]
    narrow, wide = (FanValues(fan, np.zeros((3, *fan.shape, 8), np.float32), whole(fan.shape)) for fan in fans)
    narrow.values[:, 0] = 1
    wide.values[0, 5, 2, 3, 0], wide.values[0, 5, 12, 12, 0] = 3e-3, 3e-4
    flags = reach_of(FieldValues(narrow, wide, None, None, ()), 2, 1.0, 2.0).flags
    assert flags[4:7, 1:4, 2:5].all() and flags[5, 12, 12] and flags[3:].sum() == 27 + 1
