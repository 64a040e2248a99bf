"""The `dbs` command. Each subcommand is the `command` of a module here, imported only when it is called."""

from __future__ import annotations

import importlib
from typing import Any

import click

from dbs_plugin._version import __version__
from dbs_plugin.cli.console import printable
from dbs_plugin.cli.process import short_lived, with_deep_stack
from dbs_plugin.job import failures

# Name: (module, summary). The summaries stand here so that `dbs --help` imports none of the modules.
COMMANDS = {
    "demo": ("demo", "Run the whole job on the embedded sample study."),
    "dose": ("dose", "Compute dose and LET from a CT and an RT Ion Plan."),
    "inspect": ("inspect", "Show what is understood of a study, without computing."),
    "compare": ("compare", "Compare two doses: gamma, differences, profiles and histograms."),
    "spectra": ("spectra", "Energy and LET spectra at points, over structures and by voxel."),
    "influence": ("influence", "Dose and dose x LET of each spot, as sparse matrices."),
    "robust": ("robust", "The dose under setup and range errors."),
    "motion": ("motion", "The dose on a 4D CT: the mean over breathing, and interplay."),
    "accumulate": ("accumulate", "Sum the dose over the CTs of several days."),
    "batch": ("batch", "Compute many studies, here or on a Dask cluster."),
    "commission": ("commission", "Fit your own machine to its measurements."),
    "machine": ("machine", "Show a beam model, or convert it for MCsquare, matRad or pyRadPlan."),
    "pencil": ("pencil", "Solve one pencil beam: spectra, depth dose and LET."),
    "hosts": ("hosts", "Find and try the adapters for pyRadPlan, matRad and 3D Slicer."),
}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        return importlib.import_module(f"{__name__}.{COMMANDS[cmd_name][0]}").command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, summary) for name, (_, summary) in COMMANDS.items()])

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise  # click ends quietly, as `dbs inspect | head` expects
        except failures.EXPECTED as error:
            raise click.ClickException(printable(failures.sentence(error))) from error


@click.group("dbs", cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120})
@click.version_option(__version__, prog_name="dbs-plugin")
def dbs() -> None:
    """Proton dose and LET from a deterministic Boltzmann solver. For research; this is no medical device."""


def main() -> None:
    with short_lived():
        with_deep_stack(lambda: dbs(prog_name="dbs"))
