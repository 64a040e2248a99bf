"""One task, in whichever process it was sent to."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from dbs_plugin._version import __version__
from dbs_plugin.batch.state import current_record, fingerprint, write_state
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
            return Outcome(task.name, status, seconds, _key_figures(record), tuple(record["warnings"]))
        except Exception as error:  # one bad study must not stop the rest
            return failure(task, sentence(error), time.perf_counter() - start)


def _bring_up_to_date(task: Task) -> tuple[str, dict[str, Any]]:
    if task.problem:
        raise InputError(task.problem)
    if task.version != __version__:
        raise InputError(f"The worker has dbs-plugin {__version__}, but the batch was started with {task.version}.")
    task_fingerprint = fingerprint(task)
    if record := current_record(task, task_fingerprint):
        return UP_TO_DATE, record
    _compute(task, task_fingerprint)
    if record := current_record(task, task_fingerprint):
        return COMPUTED, record
    raise InputError(f"{task.output} does not hold what was just written; is another batch writing there?")


def _compute(task: Task, task_fingerprint: str) -> None:
    from dbs_plugin import delivery
    from dbs_plugin.delivery.dose_rate import with_dose_rate
    from dbs_plugin.delivery.options import take_task
    from dbs_plugin.job.compute import compute_dose

    options = dict(task.options)
    formats, (kind, keywords) = options.pop("format", ()), take_task(options)
    extras: dict[str, Any] = {"extra_writers": [], "extra_record": {}}
    write: Callable[..., object]
    if kind in ("motion", "accumulate"):
        for name in ("per_beam", "neutrons"):
            if options.pop(name, False):
                raise InputError(f"--{name.replace('_', '-')} cannot be given with --{kind}.")
        summed = (delivery.compute_motion if kind == "motion" else delivery.accumulate_dose)(
            *task.inputs, **keywords, **options
        )
        result, write = summed.result, summed.write
    else:
        result = compute_dose(*task.inputs, **options)
        if kind:
            result, extras = with_dose_rate(result, **keywords)
        write = result.write

    def add_state(staging: Path) -> None:
        write_state(staging, task, task_fingerprint, (source.path for source in result.study.sources))

    extras["extra_writers"].append(add_state)
    extras["extra_record"]["batch_fingerprint"] = task_fingerprint
    write(task.output, formats, **extras)


def _key_figures(record: dict[str, Any]) -> dict[str, float]:
    plan = record["plan"]
    return (
        {"beams": len(plan["beams"])}
        | {key: plan[key] for key in ("spots", "fractions", "protons")}
        | record["figures"]
    )
