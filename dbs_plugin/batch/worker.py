"""One task, in whichever process it was sent to."""

from __future__ import annotations

import threading
import time
from typing import Any

from dbs_plugin._version import __version__
from dbs_plugin.batch.state import current_record, fingerprint
from dbs_plugin.batch.tasks import COMPUTED, UP_TO_DATE, Outcome, Task, failure
from dbs_plugin.job.failures import sentence
from dicom_io.errors import InputError

_ONE_AT_A_TIME = threading.Lock()  # a Dask worker may run several tasks at once, but the engine takes all its cores


def run_task(task: Task) -> Outcome:
    """Compute the study unless its result is current. Whatever goes wrong becomes the outcome."""
    with _ONE_AT_A_TIME:
        start = time.perf_counter()
        try:
            status, record = _bring_up_to_date(task)
            seconds = sum(record["timings_s"].values())
            cohort = record.get("cohort", {})
            warnings = tuple(dict.fromkeys([*record["warnings"], *cohort.get("warnings", ())]))
            error = cohort.get("not_compared", "")
            return Outcome(task.name, status, seconds, _key_figures(record), warnings, error, cohort)
        except Exception as fault:  # one bad study must not stop the rest
            return failure(task, sentence(fault), time.perf_counter() - start)


def _bring_up_to_date(task: Task) -> tuple[str, dict[str, Any]]:
    if task.problem:
        raise InputError(task.problem)
    if task.version != __version__:
        raise InputError(f"The worker has dbs-plugin {__version__}, but the batch was started with {task.version}.")
    task_fingerprint = fingerprint(task)
    if record := current_record(task, task_fingerprint):
        return UP_TO_DATE, record
    from dbs_plugin.batch.calculation import compute_task  # slow to import, and a current result does without

    compute_task(task, task_fingerprint)
    if record := current_record(task, task_fingerprint):
        return COMPUTED, record
    raise InputError(f"{task.output} does not hold what was just written; is another batch writing there?")


def _key_figures(record: dict[str, Any]) -> dict[str, float]:
    plan = record["plan"]
    return (
        {"beams": len(plan["beams"])}
        | {key: plan[key] for key in ("spots", "fractions", "protons")}
        | record["figures"]
    )
