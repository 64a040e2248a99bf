"""`dbs accumulate`."""

from __future__ import annotations

from typing import Any

import click

from dbs_plugin.cli import analysis_options as shared
from dbs_plugin.cli import delivery_options, motion, options


@click.command("accumulate")
@options.inputs
@options.output
@options.group("own", dict, delivery_options.DAYS | delivery_options.SUMMING)
@shared.report
@shared.prescription
@motion.formats
@options.study
@options.settings
@options.progress
def command(own: dict[str, Any], **common: Any) -> None:
    """Compute a plan on the CTs of several days, and sum dose and LET on one of them.

    INPUT holds the CTs, the plan, and a rigid registration for each CT in another frame of reference. It may hold
    deformations. DIR gets dose.dcm, let_d.dcm and let_t.dcm.
    """
    from dbs_plugin.delivery.compute import accumulate_dose

    motion.run(accumulate_dose, own, **common)
