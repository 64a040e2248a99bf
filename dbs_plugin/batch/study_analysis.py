"""What a batch can add to each study's dose: biology, metrics by structure, a comparison and the report."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from dbs_plugin.analysis import histograms
from dbs_plugin.analysis.biology.from_options import biology_from
from dbs_plugin.analysis.biology.weighting import Biology, BiologyResult
from dbs_plugin.analysis.comparison.compared import Compared, read_compared
from dbs_plugin.analysis.comparison.compute import CRITERIA, compare
from dbs_plugin.analysis.comparison.gamma import Criterion
from dbs_plugin.analysis.comparison.output import Comparison
from dbs_plugin.analysis.histograms import LET_METRICS, METRICS, Histogram, SampledStructure, histograms_of
from dbs_plugin.analysis.volume import GY, GY_KEV_UM, GY_RBE, KEV_UM, Volume
from dbs_plugin.batch.own_dose import read_own_dose
from dbs_plugin.job.output import DoseResult
from dbs_plugin.job.study import Study
from dicom_io.errors import InputError

_UNIT_IN_HEADINGS = {GY: "_gy", GY_RBE: "_gy_rbe", KEV_UM: "_kev_um", GY_KEV_UM: "_gy_kev_um", "%": "_percent"}
_KEYWORDS_OF_COMPARE = {
    "gamma": "criteria",
    "threshold": "threshold_percent",
    "scale_a": "scale_a",
    "scale_b": "scale_b",
}


@dataclass
class Findings:
    """One study's analysis. Its `record` goes into run.json, from which a later run fills the cohort's table."""

    row_of: dict[str, str] = field(default_factory=dict)  # from a structure's name in the study to that in the table
    curves: list[Histogram] = field(default_factory=list)
    structures: dict[str, dict[str, Any]] = field(default_factory=dict)  # the table's cells, by structure
    comparison: Comparison | None = None
    of_study: dict[str, Any] = field(default_factory=dict)  # the cells that all its rows share
    not_compared: str = ""
    warnings: list[str] = field(default_factory=list)

    def add(self, stem: str, curves: Sequence[Histogram]) -> None:
        """Headings such as dose_D95%_gy carry their unit, so that no column mixes Gy with Gy(RBE)."""
        self.curves += curves
        for one in curves:
            cells = self.structures[self.row_of[one.structure]]
            for metric, value in one.metrics.items():
                name = metric.replace("D", "L") if one.unit == KEV_UM else metric
                unit = _UNIT_IN_HEADINGS.get(histograms.metric_unit(metric, one.unit), "")
                cells[f"{stem}_{name}{unit}"] = _known(value)
            if one.note:
                cells["note"] = f"{cells.get('note', '')} {one.label}: {one.note}".strip()

    def record(self) -> dict[str, Any]:
        parts = {"study": self.of_study, "structures": self.structures, "not_compared": self.not_compared}
        cohort = parts | {"warnings": list(dict.fromkeys(self.warnings))}
        return {"cohort": cohort} | ({"comparison": self.comparison.record()} if self.comparison else {})

    def write_tables(self, folder: Path) -> None:
        if self.curves:
            histograms.write_metrics(folder / "metrics.csv", self.curves)
            histograms.write_histograms(folder / "histograms.csv", self.curves)


class StudyAnalysis:
    """Its options are checked, and a reference that is named is read, before the calculation."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        self.biology, self.report = _biology(options), bool(options.get("report"))
        self.prescription_gy = options.get("prescription")
        if self.prescription_gy and "report" not in options:
            raise InputError("--prescription is for the isodose lines of the page that --report writes.")
        self._asked_names, self._metrics = tuple(options.get("structure", ())), tuple(options.get("metric", ()))
        histograms.check_metrics(self._metrics)
        self._compares = bool(options.get("compare", "compare_with" in options))
        self._keywords = {keyword: options[name] for name, keyword in _KEYWORDS_OF_COMPARE.items() if name in options}
        if self._keywords and not options.keys() & {"compare", "compare_with"}:  # a row may say no to --compare
            raise InputError("--gamma, --threshold, --scale-a and --scale-b are for --compare or --compare-with.")
        for percent, mm in options.get("gamma", CRITERIA):
            Criterion(percent, mm, False, options.get("threshold", 0))
        path = options.get("compare_with") if self._compares else None
        self._reference = read_compared(path, "A") if path else None
        if self._reference and self._reference.volume.unit in (KEV_UM, GY_KEV_UM):
            raise InputError(f"{path} holds {self._reference.volume.unit}, and --compare-with needs a dose.")

    def find(self, whole: DoseResult | BiologyResult, inputs: Iterable[Path]) -> Findings:
        """A structure or a dose that the study lacks leaves empty cells, and costs it none of its other results."""
        result, weighted = (whole.physical, whole.maps) if isinstance(whole, BiologyResult) else (whole, {})
        study, found = result.study, Findings()
        sampled = self._sample(study, found)
        dose = Volume(result.deposition.dose_gy, study.grid, f"Dose to {result.settings.dose_to}", GY)
        let = Volume(result.deposition.let_d_kev_um, study.grid, "LETd", KEV_UM)
        for stem, volume in {"dose": dose, "let_d": let, **weighted}.items():
            metrics = (*METRICS, *self._metrics) if volume.unit in (GY, GY_RBE) else LET_METRICS
            found.add(stem, histograms_of([volume], sampled, metrics, dose=dose if volume is let else None)[0])
        if self._compares:
            try:
                self._compare(found, result, weighted, self._reference or read_own_dose(inputs, study))
            except InputError as error:
                found.not_compared = f"Not compared: {error}"
        return found

    def _sample(self, study: Study, found: Findings) -> list[SampledStructure]:
        """Each structure gets its row, under the name that was asked for, so that the cohort's rows line up."""
        sampled: dict[str, SampledStructure] = {}
        for names in [[name] for name in self._asked_names] or [[]]:
            try:
                some = histograms.sample_structures(study.structures, names)
            except InputError:
                some = []
            for one in some:
                sampled[one.name] = one
                row = found.row_of.setdefault(one.name, names[0] if names else one.name)
                found.structures[row] = {"volume_cm3": float(one.volumes_mm3.sum()) / 1000}
                found.warnings += one.warnings
            if not some:
                lack = f"The study has no structure {f'named {names[0]!r} ' if names else ''}that encloses a volume."
                found.structures["".join(names)] = {"note": lack}
                found.warnings.append(lack)
        return list(sampled.values())

    def _compare(
        self, found: Findings, result: DoseResult, weighted: Mapping[str, Volume], reference: Compared
    ) -> None:
        """An EFFECTIVE reference meets the first RBE-weighted dose, if there is one, as in `dbs dose`."""
        stem, ours = "dose", read_compared(result, "B")
        if reference.volume.unit == GY_RBE:
            stem = next((stem for stem, volume in weighted.items() if volume.unit == GY_RBE), stem)
        if stem in weighted:
            ours = replace(ours, volume=weighted[stem], name=f"{ours.name} ({weighted[stem].label})")
        structures = result.study.structures if found.row_of else None
        found.comparison = comparison = compare(
            reference, ours, structures=structures, names=list(found.row_of), metrics=self._metrics, **self._keywords
        )
        found.add("reference", [replace(one, label="Reference") for one in comparison.histograms[::2]])
        found.of_study = {"compared": stem, "ours_over_reference": _known(comparison.ratio)}
        for gamma in comparison.gammas:
            criterion = str(gamma.criterion).replace("%/", "pct_").replace(" mm ", "mm_")
            found.of_study[f"gamma_{criterion}_pass_percent"] = gamma.pass_percent
        in_notes = {one.warning for one in (*comparison.histograms, *comparison.let_histograms)}
        found.warnings += [f"Comparison: {one}" for one in comparison.warnings if one not in in_notes]


def _biology(options: Mapping[str, Any]) -> Biology | None:
    if not any(options.get(name) for name in ("rbe", "alpha_beta", "dose_let", "dose_above_let")):
        return None
    return biology_from(
        options.get("rbe", ()),
        options.get("alpha_beta", ()),
        dose_let=options.get("dose_let", False),
        above_let_kev_um=options.get("dose_above_let", ()),
    )


def _known(value: float) -> float | None:
    """JSON has no NaN."""
    return value if math.isfinite(value) else None
