"""The RT Dose that a planning system exported with a study."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from dbs_plugin.analysis.comparison.compared import Compared, read_compared
from dbs_plugin.job.study import Study
from dicom_io.errors import InputError
from dicom_io.files.input_file import InputFile, reading
from dicom_io.files.inputs import find_inputs


def read_own_dose(inputs: Iterable[Path], study: Study) -> Compared:
    """That of the study's plan, or the sum of its fields'. A result of ours that lies in the study is no reference."""
    found = find_inputs(inputs)
    plans_of = {file: _plan_uids(file) for file in found.doses if not _is_ours(file)}
    if not plans_of:
        raise InputError("the study holds no RT Dose of a planning system.")
    uid = study.plan.dataset.get("SOPInstanceUID") if study.plan and study.plan.dataset else None
    doses = [file for file, uids in plans_of.items() if uids == {uid}]
    doses = doses or [file for file, uids in plans_of.items() if not uids]
    if not doses:
        raise InputError("each RT Dose of the study is of another plan, or of several.")
    return read_compared(replace(found, doses=tuple(doses), warnings=()), "A")


def _is_ours(file: InputFile) -> bool:
    with reading(file.name):
        return file.header.get("ManufacturerModelName") == "dbs-plugin"


def _plan_uids(file: InputFile) -> set[str]:
    with reading(file.name):
        plans = file.header.get("ReferencedRTPlanSequence") or []
        return {str(uid) for plan in plans if (uid := plan.get("ReferencedSOPInstanceUID"))}
