"""`PlanEngine.warnings`, which spectra and the spots' doses take in place of a whole dose."""

import numpy as np
import pytest
from support.engine_cases import box, field, lattice, layer, water

from dbs_plugin.engine import plan_engine
from dbs_plugin.engine.plan_engine import PlanEngine
from dbs_plugin.engine.settings import Settings


def spread_out(*more):
    return field(*(layer(energy_mev, lattice(10)) for energy_mev in range(60, 90, 5)), *more)


def counted(monkeypatch, name):
    calls, function = [], getattr(plan_engine, name)
    monkeypatch.setattr(plan_engine, name, lambda *given, **more: calls.append(given) or function(*given, **more))
    return calls


def node_count(ready):
    return sum(len(bundle.part) for one in ready.layers for bundle in one.bundles)


# A 200 MeV proton leaves 70 mm of water with 166 MeV, and the six layers bring 435 MeV: so 0.4, 1.5 and 2.6% leave.
@pytest.mark.parametrize(("protons", "marches", "warns"), [(1e7, 1, False), (4.4e7, 2, False), (8e7, 2, True)])
def test_few_nodes_serve_only_far_from_the_limit(monkeypatch, protons, marches, warns):
    phantom, engine = water(100, 70), PlanEngine([spread_out(layer(200, lattice(10), protons))])
    calls = counted(monkeypatch, "transport")
    found = engine.warnings(phantom, phantom.grid)
    assert len(calls) == marches and len(found) == warns
    assert found == engine.deposit(phantom, phantom.grid).warnings
    assert node_count(calls[0][0]) < node_count(calls[-1][0]) / 2


def test_a_grid_that_misses_the_dose_is_told_of():
    phantom = water(100, 70)
    (warning,) = PlanEngine([spread_out()], Settings("draft")).warnings(phantom, box(100, 30))
    assert warning.startswith("The dose grid holds only")


@pytest.mark.parametrize(("shift_mm", "is_same_phantom", "layouts"), [(0, True, 1), (3, True, 2), (0, False, 2)])
def test_the_field_is_laid_out_anew_only_for_another_patient(monkeypatch, shift_mm, is_same_phantom, layouts):
    phantom, settings = water(100, 70), Settings("draft")
    other = phantom if is_same_phantom else phantom.with_density_scaled(1.1)
    expected = PlanEngine([spread_out()], settings).matrices(other, phantom.grid, shift_mm=(shift_mm, 0, 0))["dose"]
    engine, calls = PlanEngine([spread_out()], settings), counted(monkeypatch, "lay_out")
    engine.warnings(phantom, phantom.grid)
    found = engine.matrices(other, phantom.grid, shift_mm=(shift_mm, 0, 0))["dose"]
    assert len(calls) == layouts and np.array_equal(found.data, expected.data)
