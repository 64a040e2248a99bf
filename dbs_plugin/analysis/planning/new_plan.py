"""Optimised spot weights as an RT Ion Plan."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np

from dbs_plugin._version import __version__
from dbs_plugin.analysis.provenance import input_paths
from dbs_plugin.job.keywords import PlanKeywords
from dbs_plugin.job.study import Study
from dicom_io.errors import InputError
from dicom_io.files.atomic import staged_file
from dicom_io.plan import PlanOptions
from dicom_io.plan.writer import reweighted_plan, save_plan


def write_plan(path: str | os.PathLike[str], study: Study, protons: np.ndarray) -> Path:
    """Write a copy of a study's RT Ion Plan with new spot weights: a new UID, unapproved, and marked as research.

    Parameters
    ----------
    path : str or path
        The file. It is written whole or not at all.
    study : Study
        From `load_study`, of an RT Ion Plan.
    protons : numpy.ndarray
        The number of protons in each spot for the whole course, in the order of an influence matrix's columns.

    Returns
    -------
    pathlib.Path
        The file that was written.

    Raises
    ------
    InputError
        If the study has no RT Ion Plan, a weight is negative or cannot be delivered, or the file is one of the inputs.

    Examples
    --------
    >>> from dbs_plugin import load_study
    >>> from dbs_plugin.analysis import write_plan
    >>> study = load_study("study", machine="machine.txt")
    >>> path = write_plan("halved.dcm", study, study.plan.spot_protons / 2)
    >>> print(f"{load_study('study', plan=path, machine='machine.txt').protons / study.protons:.3f}")
    0.500
    """
    if study.plan is None or study.machine is None or study.fields != study.plan.fields:
        raise InputError("New weights need an RT Ion Plan to copy, and this study's fields were made in memory.")
    options = PlanOptions.from_text({key: study.options.get(key) for key in PlanKeywords.__annotations__})
    dataset = reweighted_plan(study.plan, protons, study.machine, options, __version__)
    with staged_file(path, input_paths(study)) as staged:
        save_plan(staged, dataset)
    return Path(path)
