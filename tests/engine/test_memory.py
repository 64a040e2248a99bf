"""Work that would not fit is refused before it is done."""

import subprocess
import sys

import psutil
import pytest
from support.engine_cases import field, lattice, layer, water

from dbs_plugin import InputError
from dbs_plugin.engine import memory
from dbs_plugin.engine.influence import spot_groups
from dbs_plugin.engine.plan_engine import PlanEngine
from dbs_plugin.engine.settings import Settings

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="these limits are Linux's")


def leave(monkeypatch, free_bytes, counts_untouched=False):
    monkeypatch.setattr(memory, "rooms", lambda: [memory.Room(free_bytes, "this test", counts_untouched)])


def test_no_more_is_free_than_the_machine_has():
    assert 0 < memory.free_bytes() < psutil.virtual_memory().total


@on_linux
@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/slurm/job/step", {"slurm/job/memory.max": "6000000000", "slurm/job/step/memory.max": "max"}),
        ("0::/", {"memory.max": "6000000000"}),
        ("5:cpu:/x\n4:memory:/docker/abc", {"memory/memory.limit_in_bytes": "6000000000"}),
    ],
)
def test_a_containers_limit_counts(monkeypatch, tmp_path, membership, files):
    for name, text in (files | {"own": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    (room,) = (room for room in memory.rooms() if "container" in room.limit)
    assert room.free_bytes == pytest.approx(6e9 - psutil.Process().memory_info().rss, abs=5e7)


@on_linux
@pytest.mark.parametrize("kind", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_the_processs_own_limit_counts(kind):
    script = (
        f"import resource; from dbs_plugin.engine.memory import free_bytes; resource.setrlimit(resource.{kind}, "
        "(10**9, 10**9)); print(free_bytes())"
    )
    assert 5e8 < float(subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout) < 1e9


def test_influence_matrices_are_refused_from_a_few_columns(monkeypatch):
    phantom, marched, transport = water(), [], spot_groups.transport
    engine = PlanEngine([field(layer(80, lattice(20)))], Settings("draft"))
    needed_bytes = 28 * engine.influence(phantom, phantom.grid)[0].nnz
    monkeypatch.setattr(spot_groups, "transport", lambda *given, **more: marched.append(1) or transport(*given, **more))
    leave(monkeypatch, 0.8 * needed_bytes)
    with pytest.raises(InputError, match=r"influence matrices would need about .* this test has room .*coarser --grid"):
        engine.influence(phantom, phantom.grid)
    assert len(marched) <= 8
    leave(monkeypatch, 1.25 * needed_bytes)
    assert engine.influence(phantom, phantom.grid)[0].shape[1] == 81


@pytest.mark.parametrize("counts_untouched", [False, True])
def test_a_dose_grid_that_would_not_fit_is_refused(monkeypatch, counts_untouched):
    phantom, engine = water(), PlanEngine([field(layer(80, lattice(40)))], Settings("draft"))
    leave(monkeypatch, 2e8, counts_untouched)
    assert engine.deposit(phantom, phantom.grid).dose_gy.max() > 0
    with pytest.raises(InputError, match=r"would need about .* GB of memory.*coarser --grid"):
        engine.deposit(phantom, phantom.grid.respaced(0.5))  # 12 million voxels
