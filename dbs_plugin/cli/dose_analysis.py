"""What `dbs dose` can add to the dose: biology, a comparison and the report. Nothing is imported unless asked for."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dbs_plugin.cli import analysis_options as shared
from dbs_plugin.cli import console, options

if TYPE_CHECKING:
    from dbs_plugin.analysis.biology.weighting import BiologyResult
    from dbs_plugin.analysis.comparison.compared import Compared
    from dbs_plugin.analysis.comparison.output import Comparison
    from dbs_plugin.job.output import DoseResult
    from dbs_plugin.job.study import Study


class DoseAnalysis:
    """Its options are checked, and its files read, before the calculation."""

    def __init__(
        self,
        *,
        rbe: tuple[str, ...] = (),
        alpha_beta: tuple[str, ...] = (),
        dose_let: bool = False,
        dose_above_let: tuple[float, ...] = (),
        report: bool = False,
        structure: tuple[str, ...] = (),
        prescription: float | None = None,
        compare: Path | None = None,
        **scales: float,
    ) -> None:
        if (structure or compare) and not report:
            raise click.UsageError("--structure and --compare are for the page that --report writes.")
        shared.check_prescription(prescription, report)
        if scales and not compare:
            raise click.UsageError("--scale-a and --scale-b are for --compare.")
        self._biology = shared.biology_of(rbe, alpha_beta, dose_let=dose_let, above_let_kev_um=dose_above_let)
        self._report, self._names, self._scales = report, structure, scales
        self._prescription_gy = prescription
        self._reference = _reference(compare) if compare else None
        self._weighted: BiologyResult | None = None

    def compute(self, study: Study, **arguments: Any) -> DoseResult:
        """As `compute_dose`."""
        from dbs_plugin.job.compute import compute_dose

        if self._report:  # a structure that cannot be drawn is refused before the wait
            from dbs_plugin.analysis.histograms import sample_structures

            sample_structures(study.structures, self._names)
        if self._biology is None:
            return compute_dose(study, **arguments)
        self._weighted = self._biology.compute(study, **arguments)
        return self._weighted.physical

    def write(self, result: DoseResult, output: Path, formats: Iterable[str], **extras: Any) -> list[Path]:
        whole = self._weighted or result
        console.warn(warning for warning in whole.warnings if warning not in result.warnings)
        if not self._report:
            return whole.write(output, formats, **extras)
        from dbs_plugin.analysis.report.dose import write_report

        comparison = self._comparison(result, self._reference) if self._reference else None
        said = {*whole.warnings, *(comparison.warnings if comparison else ())}

        def write_page(folder: Path) -> None:
            warnings = write_report(
                folder / "report.html",
                whole,
                comparison=comparison,
                names=self._names,
                prescription_gy=self._prescription_gy,
            )
            console.warn(warning for warning in warnings if warning not in said)

        return whole.write(
            output,
            formats,
            extra_maps=extras.get("extra_maps", ()),
            extra_writers=[write_page, *extras.get("extra_writers", ())],
            extra_record=({"comparison": comparison.record()} if comparison else {}) | extras.get("extra_record", {}),
        )

    def _comparison(self, result: DoseResult, reference: Compared) -> Comparison:
        """An EFFECTIVE reference meets the first RBE-weighted dose, if there is one."""
        from dbs_plugin.analysis.comparison.compared import read_compared
        from dbs_plugin.analysis.comparison.compute import compare
        from dbs_plugin.analysis.volume import GY_RBE
        from dbs_plugin.cli.compare import echo_gamma

        ours = read_compared(result, "B")
        weighted = [one for one in (self._weighted.maps.values() if self._weighted else ()) if one.unit == GY_RBE]
        if weighted and reference.volume.unit == GY_RBE:
            ours = replace(ours, volume=weighted[0], name=f"{ours.name} ({weighted[0].label})")
        chosen: dict[str, Any] = {"structures": result.study.structures, "names": self._names, **self._scales}
        comparison = compare(reference, ours, **chosen)
        console.warn(comparison.warnings)
        echo_gamma(comparison)
        return comparison


def _reference(path: Path) -> Compared:
    from dbs_plugin.analysis.comparison.compared import read_compared
    from dbs_plugin.analysis.volume import GY_KEV_UM, KEV_UM
    from dicom_io.errors import InputError

    reference = read_compared(path, "A")
    if reference.volume.unit in (KEV_UM, GY_KEV_UM):
        raise InputError(
            f"{path} holds {reference.volume.unit}, and --compare needs a dose; dbs compare takes LET too."
        )
    return reference


_SCALE = {"type": click.FloatRange(0, min_open=True), "metavar": "FACTOR"}
analysis: Callable[[options.Command], options.Command] = options.group(
    "analysis",
    DoseAnalysis,
    {
        "rbe": shared.RBE | {"help": f"{shared.RBE['help']} May be repeated."},
        "alpha_beta": shared.ALPHA_BETA,
        "dose_let": {"is_flag": True, "help": "Write dose × LETd too."},
        "dose_above_let": {
            "type": float,
            "multiple": True,
            "metavar": "KEV/UM",
            "help": "Write the dose of the protons above this LET too; may be repeated.",
        },
        "report": {"is_flag": True, "help": "Write report.html too."},
        "structure": shared.STRUCTURE | {"help": "Only these structures in the report; may be repeated."},
        "prescription": shared.PRESCRIPTION,
        "compare": {"type": click.Path(path_type=Path), "metavar": "FILE", "help": "A reference dose for the report."},
        "scale_a": _SCALE | {"help": "Multiply the reference, for the comparison only."},
        "scale_b": _SCALE | {"help": "Multiply our dose, for the comparison only."},
    },
)
