"""A result as a folder of RT Dose files, images and run.json."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pydicom.uid import generate_uid

from dbs_plugin._version import __version__
from dbs_plugin.job.folders import check_folder, write_folder
from dbs_plugin.job.record import run_record
from dbs_plugin.job.result import ComputedDose
from dbs_plugin.job.study import Study
from dicom_io import arguments
from dicom_io.dose.rt_dose import DoseContext, Quantity, is_stored_above_zero, write_rt_dose
from dicom_io.files.image_files import IMAGE_FORMATS, write_image

NamedMap = tuple[str, np.ndarray, Quantity]  # the file's stem, [z, y, x] values on the dose grid, and what they are
_STEMS = ("dose", "let_d", "let_t")


class DoseResult(ComputedDose):
    """Dose and LET, with what they were computed from. `compute_dose` returns one.

    Attributes
    ----------
    dose : SimpleITK.Image
        Physical dose of the whole course in Gy, as 32-bit floats on `study.grid`.
    let_d, let_t : SimpleITK.Image
        Dose-averaged and track-averaged LET in keV/µm; 0 where no proton comes.
    deposition : Deposition
        The same maps as [z, y, x] arrays (`dose_gy`, `let_d_kev_um`, `let_t_kev_um`), and the `energy` balance.
    beams : dict of int to DoseResult
        Each beam's own result, by beam number. It is empty without `per_beam`.
    warnings : tuple of str
        Those of the study, and those of the calculation.
    study : Study
        What was read.
    settings : Settings
        `quality`, `dose_to`, `let_in`, `let_of` and `threads`.

    Examples
    --------
    >>> from dbs_plugin import compute_dose
    >>> result = compute_dose("study", machine="machine.txt", grid=5, quality="draft", per_beam=True)
    >>> result.dose.GetSpacing(), list(result.beams)
    ((5.0, 5.0, 5.0), [1, 2])
    """

    def record(self) -> dict[str, Any]:
        """Describe the run.

        Returns
        -------
        dict
            What run.json holds: inputs, settings, warnings, key figures and the energy balance.

        Examples
        --------
        >>> from dbs_plugin import compute_dose
        >>> compute_dose("study", machine="machine.txt", grid=5, quality="draft").record()["settings"]["quality"]
        'draft'
        """
        return run_record(self)

    def write(
        self,
        directory: str | os.PathLike[str],
        formats: Iterable[str] | str = (),
        *,
        extra_maps: Iterable[NamedMap] = (),
        extra_writers: Iterable[Callable[[Path], object]] = (),
        extra_record: Mapping[str, Any] | None = None,
    ) -> list[Path]:
        """Write dose.dcm, let_d.dcm, let_t.dcm and run.json: all of them, or none.

        Parameters
        ----------
        directory : str or path
            The folder. It is made if need be. An earlier result in it is replaced, and other files are left alone.
        formats : str or list of str, default ()
            Image formats to write too, of "nrrd", "nii" and "mha".
        extra_maps : list of (str, numpy.ndarray, Quantity), default ()
            Further maps to write as the dose is: the file's stem, [z, y, x] values, and what they are.
        extra_writers : list of callable, default ()
            Each is called with a folder, and the files that it leaves there become part of the result.
        extra_record : dict, optional
            Further keys for run.json.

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
        >>> from dbs_plugin import compute_dose
        >>> result = compute_dose("study", machine="machine.txt", grid=5, quality="draft")
        >>> sorted(path.name for path in result.write("out"))
        ['dose.dcm', 'let_d.dcm', 'let_t.dcm', 'run.json']
        """
        formats = (formats,) if isinstance(formats, str) else tuple(formats)
        return write_result(self, Path(directory), formats, tuple(extra_maps), tuple(extra_writers), extra_record or {})


def check_output(study: Study, directory: str | os.PathLike[str], formats: Iterable[str] = ()) -> None:
    """Refuse before the calculation a folder that could not take its result."""
    names = [f"{stem}.{suffix}" for stem in _STEMS for suffix in ("dcm", *_checked(formats))]
    check_folder(directory, "run", names, [source.path for source in study.sources])


def dose_context(study: Study, warnings: Iterable[str] | None = None) -> DoseContext:
    """What the RT Dose files of one result share. Defaults and warnings go into them, where a viewer shows them."""
    plan, in_tank = study.plan, study.options.get("phantom") == "water"
    parts = {"MACHINE": study.machine_label, "CALIBRATION": study.calibration}
    generic = "+".join(name for name, part in parts.items() if part is not None and part.is_default)
    is_altered = plan is not None and not plan.is_whole_course
    is_delivered = plan is not None and plan.delivered is not None
    flags = ["WATER TANK"] * in_tank + ["DELIVERED"] * is_delivered + ["FX CHANGED"] * is_altered
    flags += {"breathing": ["4D MEAN"], "accumulation": ["ACCUMULATED"]}.get(study.options.get("summed", ""), [])
    flags += [f"GENERIC {generic}"] * bool(generic)
    is_overridden = bool({"override", "body", "plan_overrides"} & set(study.options))
    # No viewer may lay such a dose over the planning CT.
    is_carried = any(source.role == "registration" for source in study.sources)
    is_elsewhere = in_tank or (is_carried and not (study.ct and study.ct.frame_of_reference_uid))
    return DoseContext(
        plan=plan.dataset if plan else None,
        ct_header=study.ct.header if study.ct else None,
        frame_of_reference_uid=str(generate_uid(None)) if is_elsewhere else None,
        fraction_group=plan.fraction_groups[0] if plan and len(plan.fraction_groups) == 1 else None,
        flag=", ".join(flags),
        notes=tuple(study.warnings if warnings is None else warnings),
        heterogeneity=("WATER",) if in_tank else ("IMAGE", "ROI_OVERRIDE") if is_overridden else ("IMAGE",),
        software_version=__version__,
    )


def write_result(
    result: ComputedDose,
    directory: Path,
    formats: Sequence[str],
    extra_maps: Sequence[NamedMap],
    extra_writers: Sequence[Callable[[Path], object]],
    extra_record: Mapping[str, Any],
) -> list[Path]:
    start, study, formats = time.perf_counter(), result.study, _checked(formats)
    context, record = dose_context(study, result.warnings), run_record(result) | dict(extra_record)
    parts = [(result, ""), *((beam, f"_beam{number}") for number, beam in result.beams.items())]
    maps = [(*named, part) for part, ending in parts for named in _maps(part, ending)]
    maps += [(*named, result) for named in extra_maps]

    def write_files(folder: Path) -> None:
        for stem, values, quantity, part in maps:
            # Where the dose is too faint for an RT Dose's 16 bits, LET is a ratio of rounding errors.
            stored = values * is_stored_above_zero(part.deposition.dose_gy) if stem.startswith("let_") else values
            write_rt_dose(folder / f"{stem}.dcm", stored, study.grid, quantity, context, part.beam_number)
            for suffix in formats:
                write_image(folder / f"{stem}.{suffix}", values, study.grid)
        for writer in extra_writers:
            writer(folder)
        record["timings_s"]["write"] = time.perf_counter() - start

    try:
        return write_folder(directory, "run", record, write_files, [source.path for source in study.sources])
    except OSError as error:  # it names a hidden staging file, or nothing at all
        cause = error.strerror or str(error).splitlines()[0]
        raise OSError(error.errno, f"the result was not written ({cause})", str(directory)) from error


def _maps(result: ComputedDose, ending: str) -> Iterator[NamedMap]:
    deposition, settings = result.deposition, result.settings
    values = deposition.dose_gy, deposition.let_d_kev_um, deposition.let_t_kev_um
    lets = (Quantity.let(average, settings.let_in, settings.let_of) for average in ("dose", "track"))
    dose = Quantity.dose(settings.dose_to)
    if deposition.neutron_dose_gy is not None:
        dose = replace(dose, comment=f"{dose.description}, with neutrons")
    return zip((stem + ending for stem in _STEMS), values, (dose, *lets), strict=True)


def _checked(formats: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(arguments.choice("--format", name, IMAGE_FORMATS) for name in formats))
