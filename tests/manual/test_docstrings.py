"""Every public function and class describes its parameters, and has an example that runs."""

import doctest
import importlib
import inspect
import pkgutil
import re
from functools import reduce
from pathlib import Path

import pytest
from click.testing import CliRunner
from support.host_tools import import_host, require_opentps

import dbs_plugin
import dbs_plugin.analysis
from dbs_plugin.cli import dbs
from dbs_plugin.job.keywords import PlanKeywords, StudyKeywords
from dicom_io.plan.options import FLAGS

BUILT_BY_USERS = {
    "dbs_plugin": "compute_dose load_study solve_pencil Study DoseResult.write DoseResult.record",
    "dbs_plugin.analysis": " ".join(dbs_plugin.analysis.__all__) + " Biology.compute",
    "dbs_plugin.analysis.biology.weighting": "BiologyResult.write",
    "dbs_plugin.analysis.comparison.output": "Comparison.write",
    "dbs_plugin.analysis.planning.influence": "Influence.dose_gy Influence.write",
    "dbs_plugin.analysis.planning.output": "Robustness.write",
    "dbs_plugin.analysis.planning.result": "Band.metric",
    "dbs_plugin.analysis.planning.spot_doses": "SpotDoses.rbe_dose_gy",
    "dbs_plugin.analysis.spectra.output": "PlanSpectra.write",
    "dbs_plugin.commissioning": "commission Commissioning.write",
    "dbs_plugin.delivery": "compute_motion accumulate_dose compute_dose_rate",
    "dbs_plugin.delivery.output": "SummedDose.write SummedDose.displacement",
    "dbs_plugin.machines": "load_machine write_machine",
    "dbs_plugin.solver.pencil": "PencilBeam.depth_dose PencilBeam.fluence PencilBeam.let_t PencilBeam.let_d "
    "PencilBeam.spectrum PencilBeam.primary_angles PencilBeam.ring_dose PencilBeam.dose PencilBeam.energy_balance",
    "dicom_io.calibration": "read_calibration",
    "dicom_io.fields": "SourceGaussian EnergyTail Layer RangeShifter Aperture Field",
    "dicom_io.machine": "read_machine Machine.protons_per_mu Machine.layer Machine.field",
    "dicom_io.machine.model": "DeliveryModel",
    "dicom_io.plan": "read_plan PlanOptions ShifterOption Plan.from_fields",
    "dicom_io.structures.structure_set": "StructureSet.mask",
    "heterogeneity.grid": "Grid",
    "heterogeneity.materials": "Material.from_composition",
    "heterogeneity.phantom": "Phantom Phantom.uniform Phantom.filled Phantom.with_density_scaled",
}
SLOW_CALLS = [
    "dbs_plugin.commissioning.commission",
    "dbs_plugin.compute_dose",
    "dbs_plugin.delivery.compute_dose_rate",
    "dbs_plugin.delivery.compute_motion",
]
ROOT = Path(dbs_plugin.__file__).parents[1]
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for package in ("dbs_plugin", "dicom_io", "heterogeneity")
    for path in sorted((ROOT / package).rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


def described_in(function):
    section = re.search(r"(?s)Parameters\n-+\n(.*?)(\n\n|$)", inspect.getdoc(function))
    heads = re.findall(r"(?m)^\S[^:\n]*", section[1]) if section else []
    return {name.strip(" *") for head in heads for name in head.split(",")}


@pytest.mark.parametrize(("module", "name"), [(m, n) for m, names in BUILT_BY_USERS.items() for n in names.split()])
def test_the_docstring_has_every_parameter_and_an_example(module, name):
    function = reduce(getattr, name.split("."), importlib.import_module(module))
    parameters = set(inspect.signature(function).parameters) - {"self"}
    if name == "load_study":
        parameters = parameters - {"plan_options"} | set(PlanKeywords.__annotations__)
    assert described_in(function) == parameters
    assert ">>> " in function.__doc__ and (inspect.isclass(function) or "Returns\n" in function.__doc__)


def test_the_api_reference_lists_every_public_name():
    listed = re.findall(r"(?m)^\| `([\w.]+)`", (ROOT / "docs/api.md").read_text(encoding="utf-8"))
    found = [pkgutil.resolve_name(name) for name in listed if ".hosts." not in name]  # a host may not be installed
    public = [f"{module}.{name}" for module, names in BUILT_BY_USERS.items() for name in names.split()]
    assert [name for name in public if pkgutil.resolve_name(name) not in found] == []


def test_the_typed_keywords_are_those_of_load_study():
    assert set(PlanKeywords.__annotations__) == {flag.name[2:].replace("-", "_") for flag in FLAGS}
    assert set(StudyKeywords.__annotations__) == described_in(dbs_plugin.load_study) - {"inputs"}


@pytest.fixture
def slow_calls_remembered(monkeypatch):
    """A module's examples often begin with the same slow call. It runs once, and the others go on from its result."""

    def remembered(function):
        calls = {}

        def call(*arguments, **options):
            values = (*arguments, *options, *options.values())
            key = tuple(value if isinstance(value, str | int) else id(value) for value in values)
            if key not in calls:
                calls[key] = function(*arguments, **options), values  # kept alive, so that no id is used twice
            return calls[key][0]

        return call

    for package, name in (dotted.rsplit(".", 1) for dotted in SLOW_CALLS):
        monkeypatch.setattr(f"{package}.{name}", remembered(getattr(importlib.import_module(package), name)))


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_give_what_they_show(module, in_sample, slow_calls_remembered):
    if module.endswith("pyradplan"):
        import_host("pyRadPlan")
    if module.endswith("opentps"):
        require_opentps()
    if module.endswith("influence"):
        command = "influence study --machine machine.txt --grid 10 --quality draft -o influence"
        assert CliRunner().invoke(dbs, command.split()).exit_code == 0
    failed, attempted = doctest.testmod(importlib.import_module(module), globs={})
    assert attempted and not failed
