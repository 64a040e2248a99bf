"""`dbs hosts`: find and try the adapters, and the commands that they call."""

from __future__ import annotations

import importlib.util
import os
import shutil
import subprocess
from pathlib import Path
from typing import Any

import click

from dbs_plugin.cli import console, options
from dbs_plugin.engine.settings import Settings
from dbs_plugin.hosts import locations

_PATH = click.Path(path_type=Path)


@click.group(invoke_without_command=True)
@click.pass_context
def command(context: click.Context) -> None:
    """The adapters for pyRadPlan, matRad, OpenTPS and 3D Slicer. Alone, this prints where they lie."""
    if context.invoked_subcommand is None:
        click.echo(f"dbs program:      {locations.dbs_command() or 'not found'}")
        click.echo("pyRadPlan engine: import dbs_plugin.hosts.pyradplan")
        click.echo(f"matRad functions: {locations.MATRAD_FUNCTIONS}")
        click.echo(f"matRad class:     {locations.MATRAD_ENGINE}")
        click.echo("OpenTPS class:    from dbs_plugin.hosts.opentps import DBSDoseCalculator")
        click.echo(f"Slicer module:    {locations.SLICER_MODULE}")
        click.echo(f"Python examples:  {locations.EXAMPLES}")


@command.command()
@click.argument("host", type=click.Choice(["pyradplan", "matrad", "opentps", "slicer"], case_sensitive=False))
@click.option("-o", "--output", type=_PATH, metavar="DIR", help="Folder for the results.  [default: dbs-example-HOST]")
def example(host: str, output: Path | None) -> None:
    """Run a host's example."""
    folder = output or Path(f"dbs-example-{host}")
    examples = {
        "pyradplan": _pyradplan_example,
        "matrad": _matrad_example,
        "opentps": _opentps_example,
        "slicer": _slicer_example,
    }
    examples[host](folder)


@command.command("install-matrad")
@click.argument("matrad_root", type=_PATH, metavar="MATRAD_DIR")
def install_matrad(matrad_root: Path) -> None:
    """Copy the engine class and its functions into a matRad folder."""
    from dbs_plugin.hosts.matrad import install

    for path in install(matrad_root, locations.dbs_command()):
        click.echo(f"Wrote {path}")


@command.command("run-matrad")
@click.argument("request", type=_PATH, metavar="REQUEST.mat")
@click.option("-o", "--output", required=True, type=_PATH, metavar="RESULT.mat")
def run_matrad(request: Path, output: Path) -> None:
    """Answer a request of dbs_calcDose.m."""
    from dbs_plugin.hosts.matrad import answer

    with console.show_progress("Dose") as tick:
        answer(request, output, tick)


@command.command("run-slicer")
@options.inputs
@options.output
@options.study
@options.settings
def run_slicer(inputs: tuple[Path, ...], output: Path, study_options: dict[str, Any], settings: Settings) -> None:
    """`dbs dose` for the Slicer module: it prints its progress, and adds dose, LET and the CT as NRRD."""
    from dbs_plugin.cli.dose import compute
    from dbs_plugin.job.loading import load_study
    from dbs_plugin.job.output import check_output
    from dicom_io.files.image_files import save_image

    def write_ct(folder: Path) -> None:
        if study.ct is not None:
            save_image(study.ct.image, folder / "ct.nrrd")

    study = load_study(*inputs, **study_options)
    check_output(study, output, ("nrrd",))
    compute(study, settings, "lines").write(output, "nrrd", extra_writers=[write_ct])


def _pyradplan_example(folder: Path) -> None:
    _require("pyRadPlan", "pyradplan")
    from dbs_plugin.hosts.examples import pyradplan_tg119

    pyradplan_tg119.main(folder)


def _opentps_example(folder: Path) -> None:
    if importlib.util.find_spec("opentps") is None:
        raise click.ClickException("OpenTPS is not installed; install opentps-core first, and dbs-plugin after it.")
    from dbs_plugin.hosts.examples import opentps_phantom

    opentps_phantom.main(folder)


def _slicer_example(folder: Path) -> None:
    _require("slicer_core", "slicer")
    from dbs_plugin.hosts.examples import slicer_scene
    from dbs_plugin.hosts.slicer_files.DBSDoseLib.calculation import CalculationError

    try:
        slicer_scene.main(folder, _dbs_command())
    except CalculationError as error:
        raise click.ClickException(str(error)) from error


def _matrad_example(folder: Path) -> None:
    octave = shutil.which("octave-cli")
    if octave is None:
        raise click.ClickException(
            f"Octave is not installed; in MATLAB, run dbs_example in {locations.MATRAD_FUNCTIONS}."
        )
    folder.mkdir(parents=True, exist_ok=True)
    script = "cubes = dbs_example(); save('-v7', 'cubes.mat', 'cubes');"
    arguments = [octave, "--quiet", "--no-history", "--path", str(locations.MATRAD_FUNCTIONS), "--eval", script]
    if subprocess.run(arguments, cwd=folder, env={**os.environ, "DBS_COMMAND": _dbs_command()}, check=False).returncode:
        raise click.ClickException("The example failed in Octave.")
    click.echo(f"Dose and LET are in {folder / 'cubes.mat'}")


def _require(module: str, extra: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise click.ClickException(f"{module} is not installed; install dbs-plugin with its extra [{extra}].")


def _dbs_command() -> str:
    found = locations.dbs_command()
    if found is None:
        raise click.ClickException("The dbs program is not on the PATH; set DBS_COMMAND to it.")
    return str(found)
