"""A robustness analysis as a folder of doses, tables and a page."""

from __future__ import annotations

import os
from dataclasses import asdict
from pathlib import Path

from dbs_plugin.analysis import histograms
from dbs_plugin.analysis.biology.weighting import quantity_of
from dbs_plugin.analysis.planning.result import RobustnessData
from dbs_plugin.analysis.provenance import input_paths, provenance
from dbs_plugin.analysis.storage import write_csv
from dbs_plugin.job.folders import write_folder
from dbs_plugin.job.output import dose_context
from dicom_io import arguments
from dicom_io.dose.rt_dose import write_rt_dose


class Robustness(RobustnessData):
    """A plan under setup and range errors. `compute_robustness` returns one. The maps move with the patient.

    Attributes
    ----------
    scenarios : tuple of Scenario
        The nominal one comes first.
    nominal, minimum, maximum : Volume
        The nominal dose, and each voxel's least and greatest over the scenarios, in Gy or Gy(RBE).
    bands : dict of str to Band
        Each structure's DVHs, in the order of `scenarios`.
    result : DoseResult
        The nominal scenario's dose and LET.
    warnings : tuple of str
        Those of the nominal dose, and any that a scenario adds.

    Examples
    --------
    >>> from dbs_plugin import load_study
    >>> from dbs_plugin.analysis import Scenario, compute_robustness
    >>> study = load_study("study", machine="machine.txt", calibration="calibration.csv", grid=5)
    >>> found = compute_robustness(study, [Scenario(density_percent=3)], names=["Target"], quality="draft")
    >>> [str(scenario) for scenario in found.scenarios], found.minimum.unit
    (['nominal', 'density +3%'], 'Gy')
    """

    def write(
        self, directory: str | os.PathLike[str], *, report: bool = False, prescription_gy: float | None = None
    ) -> list[Path]:
        """Write the three doses, the bands and robustness.json: all of them, or none.

        Parameters
        ----------
        directory : str or path
            The folder. It is made if need be. An earlier result in it is replaced, and other files are left alone.
        report : bool, default False
            Write robustness.html too.
        prescription_gy : float, optional
            The dose in Gy(RBE) of which the page's isodose lines are percentages. By default it is the plan's.

        Returns
        -------
        list of pathlib.Path
            The files that were written.

        Raises
        ------
        InputError
            If a file that is no part of an earlier result, or is one of the inputs, would be replaced.
        OSError
            If the folder cannot be written. It is then as it was before.

        Examples
        --------
        >>> from dbs_plugin import load_study
        >>> from dbs_plugin.analysis import Scenario, compute_robustness
        >>> study = load_study("study", machine="machine.txt", calibration="calibration.csv", grid=5)
        >>> found = compute_robustness(study, [Scenario(density_percent=3)], names=["Target"], quality="draft")
        >>> sorted(path.name for path in found.write("robust") if path.suffix == ".dcm")
        ['dose_max.dcm', 'dose_min.dcm', 'dose_nominal.dcm']
        """
        study, report = self.result.study, arguments.switch("report", report)
        record = {"scenarios": [asdict(scenario) for scenario in self.scenarios], "biology": self.biology}

        def write_files(folder: Path) -> None:
            self._write_doses(folder)
            if self.bands:
                self._write_bands(folder)
            if report:
                from dbs_plugin.analysis.report.robustness import write_robustness_report

                write_robustness_report(folder / "robustness.html", self, prescription_gy)

        record |= provenance(study, self.result.settings, self.warnings)
        return write_folder(directory, "robustness", record, write_files, input_paths(study))

    def _write_doses(self, folder: Path) -> None:
        context, count = dose_context(self.result.study, self.warnings), len(self.scenarios)
        maps = {"nominal": self.nominal, "min": self.minimum, "max": self.maximum}
        for name, volume in maps.items():
            prefix = "Nominal: " if name == "nominal" else f"Voxel {name} of {count}: "
            write_rt_dose(folder / f"dose_{name}.dcm", volume.values, volume.grid, quantity_of(volume, prefix), context)

    def _write_bands(self, folder: Path) -> None:
        from dbs_plugin.analysis.report.plots import bands_figure

        unit, tables = self.nominal.unit, {name: band.percent for name, band in self.bands.items()}
        rows = (
            (name, level, unit, column[0], column.min(), column.max())
            for name, band in self.bands.items()
            for level, column in zip(band.levels, tables[name].T, strict=True)
        )
        header = ("structure", "level", "unit", "nominal_percent", "least_percent", "most_percent")
        write_csv(folder / "bands.csv", "histogram bands", header, rows)
        each = [one for band in self.bands.values() for one in band.histograms]
        histograms.write_metrics(folder / "scenario_metrics.csv", each)
        bands_figure(self.bands, self.result.study.structures, self.nominal.title).savefig(
            folder / "bands.png", dpi=130
        )
