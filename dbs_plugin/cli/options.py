"""Options that several commands share. Each decorator hands its whole group to the command as one argument."""

from __future__ import annotations

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from dbs_plugin.engine.settings import MEDIA, PARTS, QUALITIES, Settings

Command = Callable[..., Any]
_PATH = click.Path(path_type=Path)


def group(
    argument: str, build: Callable[..., Any], declared: dict[str, dict[str, Any]]
) -> Callable[[Command], Command]:
    """A decorator that adds the options and passes `build(**those that were given)` as `argument`."""

    def decorate(function: Command) -> Command:
        @functools.wraps(function)
        def gather(**values: Any) -> Any:
            own = {name: values.pop(name) for name in declared}
            given = {name: value for name, value in own.items() if not (value is None or value is False or value == ())}
            return function(**values, **{argument: build(**given)})

        for name, details in reversed(declared.items()):
            click.option("--" + name.replace("_", "-"), name, **details)(gather)
        return gather

    return decorate


def _choice(choices: tuple[str, ...], default: str | None, text: str) -> dict[str, Any]:
    kind = click.Choice(choices, case_sensitive=False)
    return {"type": kind, "default": default, "show_default": default is not None, "help": text}


STUDY_OPTIONS: dict[str, dict[str, Any]] = {
    "machine": {"type": _PATH, "metavar": "FILE", "help": "Beam model.  [default: a generic machine]"},
    "calibration": {"type": _PATH, "metavar": "FILE|DIR", "help": "HU to materials.  [default: Schneider 2000]"},
    "grid": {"metavar": "MM|ct", "help": "Spacing of the dose grid, or the CT's own grid.  [default: 2.5]"},
    "grid_like": {"type": _PATH, "metavar": "FILE", "help": "Take the dose grid from an RT Dose or an image."},
    "phantom": _choice(("water",), None, "Recompute the plan in a water tank; no CT is needed."),
    "isocenter_depth": {"type": float, "metavar": "MM", "help": "Of the isocentre in the water tank.  [default: 0]"},
    "override": {"multiple": True, "metavar": "NAME=MATERIAL[:DENSITY]", "help": "Fill a structure; may be repeated."},
    "plan_overrides": {"is_flag": True, "help": "Apply the materials that the structure set assigns."},
    "body": {"metavar": "NAME", "help": "Make all outside this structure air."},
    "series": {"metavar": "UID|NUMBER", "help": "Choose among several CT series."},
    "plan": {"metavar": "FILE|LABEL|UID", "help": "Choose among several plans."},
    "structures": {"metavar": "FILE|LABEL|UID", "help": "Choose among several structure sets."},
    "ignore_frames": {"is_flag": True, "help": "Take frames of reference that differ as the same."},
    "carry_structures": {"is_flag": True, "help": "Move the structures too, by the registration that moves the plan."},
    "delivered": {"is_flag": True, "help": "Take the spots from the treatment records or logs among the inputs."},
}

SETTINGS_OPTIONS: dict[str, dict[str, Any]] = {
    "quality": _choice(tuple(QUALITIES), Settings.quality, "Number of rays."),
    "dose_to": _choice(MEDIA, Settings.dose_to, "What the dose is to."),
    "let_in": _choice(MEDIA, Settings.let_in, "What the LET is in."),
    "let_of": _choice(PARTS, Settings.let_of, "The protons that the LET counts."),
    "threads": {"type": click.IntRange(1), "metavar": "N", "help": "[default: every core]"},
}

FILE_OPTIONS: dict[str, dict[str, Any]] = {
    "neutrons": {"is_flag": True, "help": "Add an estimate of the neutrons' dose."},
    "per_beam": {"is_flag": True, "help": "Write each beam's dose and LET too."},
    "format": _choice(("nrrd", "nii", "mha"), None, "Write images too; may be repeated.") | {"multiple": True},
}


def plan_options() -> dict[str, dict[str, Any]]:
    from dicom_io.plan.options import FLAGS

    return {
        flag.name[2:].replace("-", "_"): {"help": flag.help}
        | ({"metavar": flag.metavar, "multiple": flag.is_repeatable} if flag.metavar else {"is_flag": True})
        for flag in FLAGS
    }


def study(function: Command) -> Command:
    """Passes `study_options`, the keywords for `load_study`."""
    return group("study_options", dict, STUDY_OPTIONS | plan_options())(function)


inputs = click.argument("inputs", nargs=-1, required=True, type=_PATH, metavar="INPUT...")
output = click.option("-o", "--output", required=True, type=_PATH, metavar="DIR", help="Folder for the results.")
settings = group("settings", Settings, SETTINGS_OPTIONS)
files = group("file_options", dict, FILE_OPTIONS)
progress = click.option(
    "--progress",
    **_choice(("bar", "lines", "none"), "bar", "A bar on a terminal, or 'progress 0.42' lines for a calling program."),
)
