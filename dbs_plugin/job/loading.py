"""Files and objects to a study."""

from __future__ import annotations

import os
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Unpack

from dbs_plugin.job.choices import Choice
from dbs_plugin.job.dose_grid import GridChoice, choose_grid
from dbs_plugin.job.given import Given, found_files, sort_inputs
from dbs_plugin.job.keywords import PathLike, PlanKeywords, StudyKeywords
from dbs_plugin.job.loader import Loader, Materials, WantedStructures
from dbs_plugin.job.study import Study
from dicom_io import arguments
from dicom_io.calibration import Calibration
from dicom_io.errors import InputError
from dicom_io.files.inputs import Inputs
from dicom_io.machine import Machine
from dicom_io.plan import PlanOptions
from dicom_io.structures.overrides import Override
from heterogeneity.grid import Grid
from heterogeneity.itk import sitk

_PLAN_KEYWORDS = tuple(PlanKeywords.__annotations__)
_SWITCHES = ("ignore_frames", "plan_overrides", "carry_structures", "delivered")
_OF_THE_CT = ("override", "body", "series", "structures", "plan_overrides", "carry_structures")
_FILES = ("machine", "calibration", "grid_like")  # run.json lists these among the inputs


def load_study(
    *inputs: Any,
    machine: PathLike | Machine | None = None,
    calibration: PathLike | Calibration | None = None,
    grid: float | str | Grid | None = None,
    grid_like: PathLike | sitk.Image | None = None,
    phantom: str | None = None,
    isocenter_depth: float | None = None,
    override: Iterable[str | Override] | str = (),
    body: str | None = None,
    series: str | None = None,
    plan: Choice = None,
    structures: Choice = None,
    ignore_frames: bool = False,
    plan_overrides: bool = False,
    carry_structures: bool = False,
    delivered: bool = False,
    **plan_options: Unpack[PlanKeywords],
) -> Study:
    """Read and check a CT, a plan and what goes with them. Nothing is computed.

    Parameters
    ----------
    *inputs
        In any order: folders, files and zips; pydicom datasets; a SimpleITK image of Hounsfield units or a `Phantom`;
        a `Plan` or `Field` objects; and lists of these. An object takes the place of the files of its kind.
    machine : str, path or Machine, optional
        The beam model. By default a generic one is used, with a warning.
    calibration : str, path or Calibration, optional
        From Hounsfield units to materials. By default that of Schneider 2000 is used, with a warning.
    grid : float, "ct" or Grid, default 2.5
        The dose grid: its spacing in mm, the CT's own grid, or any other.
    grid_like : str, path or SimpleITK.Image, optional
        An RT Dose or an image whose grid becomes the dose grid, in place of `grid`.
    phantom : "water", optional
        Deliver the plan into a water tank. No CT is needed.
    isocenter_depth : float, default 0
        The depth of the isocentre in the water tank, in mm.
    override : str or list of str, optional
        Structures to fill, each as "NAME=MATERIAL" or "NAME=MATERIAL:DENSITY", with the density in g/cm³.
    body : str, optional
        A structure outside which everything becomes air.
    series : str, optional
        The UID or number of the CT series, if there are several.
    plan : str or path, optional
        The file, label or UID of the plan, if there are several.
    structures : str or path, optional
        The file, label or UID of the structure set, if there are several.
    ignore_frames : bool, default False
        Take frames of reference that differ as the same.
    plan_overrides : bool, default False
        Apply the densities and materials that the structure set itself assigns.
    carry_structures : bool, default False
        Move the structures to the CT too, where a rigid registration among the inputs carries the plan there.
    delivered : bool, default False
        Take the spots from the treatment records or logs among the inputs, in place of the plan's.
    fraction_group : int, optional
        Compute this fraction group alone. By default all are summed.
    fractions : int, optional
        The number of fractions, in place of the plan's.
    weights_as_meterset : bool, default False
        Take the spot weights as one fraction's MU or protons, whatever the Beam Meterset says.
    patient_position : str, optional
        The treatment position, such as "HFS", in place of the plan's and the CT's.
    isocenter : (float, float, float), optional
        The isocentre of every beam, in mm in patient coordinates (LPS), in place of the plan's.
    source_distances : (float, float), optional
        From the isocentre to the x and y scanning magnets, in mm, in place of the machine's and the plan's.
    shifter : str or list of str, optional
        Range shifters, each as "ID=in", "ID=out" or "ID=MM[:MATERIAL[:DENSITY]]", where MM is water-equivalent.
    shifter_distance : float, optional
        From the isocentre to the range shifter's downstream face, in mm, in place of the plan's.
    aperture_material : str, optional
        "MATERIAL[:DENSITY]" of apertures and blocks, in place of the plan's Material ID.

    Returns
    -------
    Study
        For `compute_dose` and the functions of `dbs_plugin.analysis`.

    Raises
    ------
    InputError
        If an input or an option cannot be used. The message names the file and the cause.
    TypeError
        If a keyword is unknown.

    Examples
    --------
    >>> from dbs_plugin import load_study
    >>> study = load_study("study", machine="machine.txt", grid=4, override="Tumour=water", fractions=1)
    >>> study.grid.spacing_mm, study.fractions
    ((4.0, 4.0, 4.0), 1)
    >>> study.warnings[0][:27]
    'No CT calibration was given'
    """
    options: dict[str, Any] = {"machine": machine, "calibration": calibration, "grid": grid, "grid_like": grid_like}
    options |= {"phantom": phantom, "isocenter_depth": isocenter_depth, "override": override, "body": body}
    options |= {"series": series, "plan": plan, "structures": structures, "ignore_frames": ignore_frames}
    options |= {"plan_overrides": plan_overrides, "carry_structures": carry_structures, "delivered": delivered}
    with opened(inputs, options | plan_options) as open_inputs:
        return open_inputs.study()


@dataclass(frozen=True)
class OpenInputs:
    """Inputs that have been sorted once, from which a study can be read on each of several images."""

    given: Given
    found: Inputs
    options: Mapping[str, Any]  # every keyword of `load_study`
    grid: GridChoice
    start_s: float

    def study(self) -> Study:
        options, grid = self.options, self.grid
        loader = Loader(
            self.given, self.found, options["ignore_frames"], list(self.found.warnings), options["delivered"]
        )
        of_plan = {key: options[key] for key in _PLAN_KEYWORDS if options[key] is not None}
        loader.find_plan(options["plan"], options["machine"], PlanOptions.from_text(of_plan))
        if options["phantom"] is None:
            materials = Materials(options["override"], options["body"], options["plan_overrides"])
            wanted = WantedStructures(options["structures"], options["carry_structures"])
            study = loader.in_patient(options["calibration"], options["series"], wanted, materials, grid)
        else:
            _refuse_in_tank(grid, {key.replace("_", "-"): options[key] for key in _OF_THE_CT})
            study = loader.in_tank(grid, options["isocenter_depth"] or 0.0)
        loader.note_files("grid", [grid.file] if grid.file else [])
        return replace(
            study,
            warnings=tuple(dict.fromkeys(loader.warnings)),
            sources=self.given.on_disk(loader.sources),
            options={key: value for key, value in options.items() if key not in _FILES and _is_set(value)},
            load_time_s=time.perf_counter() - self.start_s,
        )


@contextmanager
def opened(inputs: Iterable[Any], keywords: Mapping[str, Any]) -> Iterator[OpenInputs]:
    start_s = time.perf_counter()
    if unknown := set(keywords) - set(StudyKeywords.__annotations__):
        raise TypeError(f"there is no option {', '.join(sorted(unknown))}")
    options = dict(keywords) | {key: None for key in StudyKeywords.__annotations__ if key not in keywords}
    options["phantom"] = None if options["phantom"] is None else str(options["phantom"]).strip().lower()
    _check_tank(options["phantom"], options["isocenter_depth"])
    options |= {key: arguments.switch(key, options[key]) for key in _SWITCHES}
    options["override"] = (
        [options["override"]] if isinstance(options["override"], str) else list(options["override"] or ())
    )
    grid = choose_grid(options["grid"], options["grid_like"])
    given = sort_inputs([*inputs, *_files_among(plan=options["plan"], structures=options["structures"])])
    with found_files(given) as found:
        yield OpenInputs(given, found, options, grid, start_s)


def _files_among(**choices: Choice) -> Iterator[PathLike]:
    """A plan or structure set that is chosen by its path is an input too."""
    for name, choice in choices.items():
        if not isinstance(choice, str | os.PathLike | None):
            raise TypeError(f"{name} chooses among files; give a {type(choice).__name__} as one of the inputs")
        if choice is not None and Path(choice).is_file():
            yield choice


def _is_set(value: Any) -> bool:
    return value is not None and value is not False and not (isinstance(value, list | tuple) and not value)


def _check_tank(phantom: str | None, isocenter_depth: float | None) -> None:
    if phantom not in (None, "water"):
        raise InputError("--phantom takes only water; give any other phantom among the inputs.")
    if isocenter_depth is not None:
        arguments.number("isocenter_depth", isocenter_depth)
    if phantom is None and isocenter_depth is not None:
        raise InputError("--isocenter-depth places the water tank, so it needs --phantom water.")


def _refuse_in_tank(grid: GridChoice, options: Mapping[str, Any]) -> None:
    useless = [name for name, value in options.items() if value] + ([] if grid.grid or grid.spacing_mm else ["grid ct"])
    if useless:
        raise InputError(f"--{useless[0]} needs the patient's CT, which --phantom water replaces.")
