"""Tables that several pages share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from dbs_plugin.analysis.histograms import LET_COUNTS_FROM, Histogram, metric_unit
from dbs_plugin.analysis.report.html import Markup, joined, note, number, swatch, table

NEAR_MAXIMUM_NOTE = "The near-maximum is the 99.5th percentile of the voxels with over half the highest dose."
DOSE_NOTE = (
    "D95% is the dose that 95% of a structure's volume reaches, and D0.03cc that of its hottest 0.03 cm³. "
    "A dash is a value that is not known."
)
WORST_NOTE = (
    "The worst is the lowest for a target's coverage (min, mean, D50% to D100%, and any V), and the highest for all "
    "else. A target is a structure of the type GTV, CTV, ITV or PTV."
)
LET_NOTE = (
    f"LET counts only in the part of a structure that has at least {LET_COUNTS_FROM:.0%} of the near-maximum dose. "
    "LET98% is the LET that 98% of that part reaches."
)


def metrics_table(histograms: Sequence[Histogram], colours: Mapping[str, str], of_let: bool = False) -> Markup:
    """A row for each histogram; with several maps, a structure is named in its first."""
    has_maps = len({one.label for one in histograms}) > 1
    rows, before = [], None
    for one in histograms:
        is_new, before = one.structure != before, one.structure
        start = (
            [swatch(one.structure, colours[one.structure]), number(one.volume_cm3, 1 if one.volume_cm3 >= 1 else 3)]
            if is_new
            else ["", ""]
        )
        rows.append([*start, *[one.label] * has_maps, *map(number, one.metrics.values())])
    names = [name.replace("D", "LET") if of_let else metric_name(name) for name in histograms[0].metrics]
    header = ["Structure", "Volume with dose (cm³)" if of_let else "Volume (cm³)", *["Map"] * has_maps, *names]
    return joined([table(header, rows, (0, 2) if has_maps else (0,)), note(LET_NOTE if of_let else DOSE_NOTE)])


def metric_name(name: str) -> str:
    """A metric that is no dose gets its unit."""
    return f"{name} (% of volume)" if metric_unit(name, "") else name
