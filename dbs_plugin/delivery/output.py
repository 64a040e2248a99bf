"""A sum over images as a result folder."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import SimpleITK as sitk

from dbs_plugin.analysis import histograms
from dbs_plugin.analysis.storage import write_csv
from dbs_plugin.delivery.deformations import file_stem
from dbs_plugin.delivery.result import Interplay, SummedDoseData, WorstCase
from dbs_plugin.job.output import DoseResult
from dicom_io import arguments
from dicom_io.dose.context import Quantity
from dicom_io.files.image_files import save_image
from dicom_io.registration.deformable import image_of_deformation


class SummedDose(SummedDoseData):
    """Dose and LET from several images, on the reference. `compute_motion` and `accumulate_dose` return one.

    Attributes
    ----------
    result : DoseResult
        The sum, with its `dose`, `let_d` and `let_t`. For breathing, that is the mean over the cycle.
    static : Volume
        The dose of the whole plan on the reference alone.
    images : tuple of ImageRecord
        Each has a `label`, its `share` of the dose, and the `quality` of its deformation.
    interplay : Interplay or None
        The `courses`; each voxel's `minimum`, `maximum` and rms `deviation`; and the DVH `bands` by structure.
    worst_cases : tuple of WorstCase
        For each `structure` and `metric`, its range over the courses, and the `worst` value with its `course`.
    warnings : tuple of str
        They are not printed.

    Examples
    --------
    >>> from dbs_plugin.delivery import compute_motion
    >>> phases = "breathing/phase_00.mha", "breathing/phase_50.mha"
    >>> found = compute_motion(*phases, "study/RP.dcm", machine="machine.txt", grid=5, quality="draft")
    >>> [(image.label, image.share) for image in found.images]
    [('0%', 0.5), ('50%', 0.5)]
    """

    result: DoseResult

    def displacement(self, label: str) -> sitk.Image:
        """Give a deformation that was registered here.

        Parameters
        ----------
        label : str
            That of one of `images`.

        Returns
        -------
        SimpleITK.Image
            Vectors in mm, from each point of the reference to its place in that image.

        Raises
        ------
        KeyError
            If the image is the reference, or its deformation was given.

        Examples
        --------
        >>> from dbs_plugin.delivery import compute_motion
        >>> phases = "breathing/phase_00.mha", "breathing/phase_50.mha"
        >>> found = compute_motion(*phases, "study/RP.dcm", machine="machine.txt", grid=5, quality="draft")
        >>> found.displacement("50%").GetNumberOfComponentsPerPixel()
        3
        """
        return image_of_deformation(self.deformations[label])

    def write(
        self,
        directory: str | os.PathLike[str],
        formats: Iterable[str] | str = (),
        *,
        report: bool = False,
        prescription_gy: float | None = None,
        extra_writers: Iterable[Callable[[Path], object]] = (),
        extra_record: Mapping[str, Any] | None = None,
    ) -> list[Path]:
        """Write what `DoseResult.write` does, our own deformations, and any interplay: all of them, or none.

        Parameters
        ----------
        directory, formats, extra_writers, extra_record
            As for `DoseResult.write`.
        report : bool, default False
            Write report.html too.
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

        Examples
        --------
        >>> from dbs_plugin.delivery import compute_motion
        >>> phases = "breathing/phase_00.mha", "breathing/phase_50.mha"
        >>> found = compute_motion(*phases, "study/RP.dcm", machine="machine.txt", grid=5, quality="draft")
        >>> [path.name for path in found.write("mean")][:2]
        ['deformation_50.mha', 'dose.dcm']
        """
        report = arguments.switch("report", report)

        def write_own(folder: Path) -> None:
            for label in self.deformations:
                save_image(self.displacement(label), folder / f"{file_stem(label)}.mha")
            if self.interplay and self.interplay.bands:
                self._write_tables(folder, self.interplay)
            if report:
                from dbs_plugin.delivery.report import write_page

                write_page(folder / "report.html", self, prescription_gy)

        images = [one._asdict() | {"quality": one.quality and one.quality._asdict()} for one in self.images]
        record, maps = {"summed": {**self.how, "images": images}}, []
        if self.interplay:
            record["summed"]["courses"] = [course._asdict() for course in self.interplay.courses]
            dose, count = Quantity.dose(self.result.settings.dose_to), len(self.interplay.courses)
            for name, volume in (
                ("min", self.interplay.minimum),
                ("max", self.interplay.maximum),
                ("rms", self.interplay.deviation),
            ):
                quantity = replace(
                    dose,
                    description=f"Interplay {name} of {count}, Gy",
                    dose_type="ERROR" if name == "rms" else "PHYSICAL",
                )
                maps.append((f"interplay_{name}", volume.values, quantity))
        writers = [write_own, *extra_writers]
        return self.result.write(
            directory, formats, extra_maps=maps, extra_writers=writers, extra_record=record | dict(extra_record or {})
        )

    def _write_tables(self, folder: Path, interplay: Interplay) -> None:
        curves = [one for band in interplay.bands.values() for one in band.histograms]
        histograms.write_metrics(folder / "course_metrics.csv", [*interplay.at_rest.values(), *curves])
        write_csv(folder / "worst_cases.csv", "interplay worst cases", WorstCase._fields, self.worst_cases)
        rows = (
            (name, level, column[0], column[1:].min(), column[1:].max())
            for name, band in interplay.bands.items()
            for level, column in zip(band.levels, band.percent.T, strict=True)
        )
        header = "structure", "dose_gy", "mean_percent", "least_percent", "most_percent"
        write_csv(folder / "bands.csv", "interplay bands", header, rows)
