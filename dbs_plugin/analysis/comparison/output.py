"""A comparison as a folder of maps, tables and a page."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from dbs_plugin.analysis import histograms
from dbs_plugin.analysis.comparison.result import ComparisonData
from dbs_plugin.analysis.storage import write_csv
from dbs_plugin.job.folders import write_folder
from dicom_io import arguments
from dicom_io.files.image_files import write_image


class Comparison(ComparisonData):
    """B against the reference A. `compare` returns one. Its maps are on A's grid.

    Attributes
    ----------
    gammas : tuple of Gamma
        The global criteria, then the local ones.
    difference : Volume
        B − A; NaN off B's grid.
    ratio : float
        B over A, in the high-dose region.
    normalisation : float
        The dose that counted as 100%.
    profiles : tuple of Profile
        Each has a `name`, `positions_mm`, and the values `a` and `b` there.
    histograms, let_histograms : tuple of Histogram
        For each structure, that of A and that of B.
    warnings : tuple of str
        What suggests that the two are not alike in kind, and what was left out.

    Examples
    --------
    >>> from dbs_plugin.analysis import compare
    >>> found = compare("../dose.dcm", "../dose.dcm", scale_b=1.01, criteria=[(2, 2)])
    >>> round(found.ratio, 3), [profile.name for profile in found.profiles]
    (1.01, ['x', 'y', 'z'])
    """

    def write(
        self,
        directory: str | os.PathLike[str],
        *,
        report: bool = False,
        ct: Any = None,
        prescription_gy: float | None = None,
    ) -> list[Path]:
        """Write the maps, the tables and comparison.json: all of them, or none.

        Parameters
        ----------
        directory : str or path
            The folder. It is made if need be. An earlier result in it is replaced, and other files are left alone.
        report : bool, default False
            Write comparison.html too.
        ct : str or path, optional
            The CT that the page draws the maps over. If the plan of A's RT Dose is there too, its beams are drawn.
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
        >>> from dbs_plugin.analysis import compare
        >>> paths = compare("../dose.dcm", "../dose.dcm", criteria=[(2, 2)]).write("compared")
        >>> sorted(path.name for path in paths if path.suffix != ".nrrd")
        ['comparison.json', 'profiles.csv']
        """
        report = arguments.switch("report", report)

        def write_files(folder: Path) -> None:
            self._write_maps(folder)
            self._write_tables(folder)
            if report:
                from dbs_plugin.analysis.report.comparison import write_comparison_report

                write_comparison_report(folder / "comparison.html", self, ct, prescription_gy)

        inputs = [file.path for side in (self.a, self.b) for file in side.files]
        return write_folder(directory, "comparison", self.record(), write_files, inputs)

    def _write_maps(self, folder: Path) -> None:
        grid = self.difference.grid
        write_image(folder / "difference.nrrd", self.difference.values, grid)
        for gamma in self.gammas:
            name = str(gamma.criterion).replace("%/", "pct_").replace(" mm ", "mm_")
            write_image(folder / f"gamma_{name}.nrrd", gamma.values, grid)

    def _write_tables(self, folder: Path) -> None:
        rows = (
            (line.name, position_mm, *point_mm, a, b, self.unit)
            for line in self.profiles
            for position_mm, point_mm, a, b in zip(line.positions_mm, line.points_mm, line.a, line.b, strict=True)
        )
        header = ("profile", "position_mm", "x_mm", "y_mm", "z_mm", "a", "b", "unit")
        write_csv(folder / "profiles.csv", "profiles", header, rows)
        if both := self.histograms + self.let_histograms:
            histograms.write_histograms(folder / "comparison_histograms.csv", both)
            histograms.write_metrics(folder / "comparison_metrics.csv", both)
