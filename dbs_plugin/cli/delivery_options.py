"""Options of `dbs motion`, `dbs accumulate` and the dose rate, which `dbs batch` has too."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from dbs_plugin.cli import analysis_options as shared
from dbs_plugin.delivery.choices import MAPPINGS, REPAINTINGS

SUMMING: dict[str, dict[str, Any]] = {
    "reference": {"metavar": "NAME", "help": "The image to sum on.  [default: phase 0%, or the plan's CT]"},
    "deformation": {"multiple": True, "metavar": "NAME=FILE", "help": "A displacement image; may be repeated."},
    "mapping": {
        "type": click.Choice(MAPPINGS, case_sensitive=False),
        "help": "Map energy and mass, or interpolate the dose.  [default: energy]",
    },
}
DAYS: dict[str, dict[str, Any]] = {
    "fractions_on": {"multiple": True, "metavar": "NAME=N", "help": "Fractions given on a CT; may be repeated."},
}
PAINTING: dict[str, dict[str, Any]] = {
    "paintings": {"type": click.IntRange(1), "metavar": "N", "help": "Of each spot.  [default: the plan's]"},
    "repainting": {
        "type": click.Choice(REPAINTINGS, case_sensitive=False),
        "help": "Repeat each layer, or the whole beam.  [default: layered]",
    },
}
BREATHING: dict[str, dict[str, Any]] = {
    "gate": {"type": shared.Numbers("FROM,TO"), "help": "The beam is on only in these phases, in percent."},
    "period": {"type": float, "metavar": "S", "help": "Of the breathing; gives interplay."},
    "trace": {"type": click.Path(path_type=Path), "metavar": "FILE", "help": "Time and amplitude; gives interplay."},
    "courses": {"type": click.IntRange(1), "metavar": "N", "help": "Courses of treatment to draw.  [default: 30]"},
    "starts": {"type": click.IntRange(1), "metavar": "N", "help": "Times at which a beam can start.  [default: 10]"},
    "seed": {"type": click.IntRange(0), "metavar": "N", "help": "Of the draws.  [default: 0]"},
}
RATE: dict[str, dict[str, Any]] = {
    "dose_rate": {"is_flag": True, "help": "Write each beam's dose rates too."},
    "rate_threshold": {"type": float, "metavar": "GY", "help": "Of the scanned-beam rate.  [default: 0.1]"},
}
