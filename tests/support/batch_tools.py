"""Batches of small studies, their summaries, and a way to catch a process in the middle of one."""

import csv
import os
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
from support.box_study import box_beam, box_plan, write_study

QUICK = ["--quality", "draft", "--grid", "ct"]


def write_studies(folder, count):
    """Study sN has N MU."""
    return [write_study(folder / f"s{mu}", box_plan(box_beam(mu=mu))) for mu in range(1, count + 1)]


def summary(folder):
    lines = (folder / "summary.csv").read_text(encoding="utf-8-sig").splitlines()
    return {row["name"]: row for row in csv.DictReader(lines[1:])}


def cohort(folder):
    """By study and structure."""
    lines = (folder / "cohort.csv").read_text(encoding="utf-8-sig").splitlines()
    return {(row["name"], row["structure"]): row for row in csv.DictReader(lines[1:])}


def statuses(folder):
    return [row["status"] for row in summary(folder).values()]


def wait_for(condition, what):
    """The limit only ends a test that hangs."""
    deadline = time.monotonic() + 600
    while not (found := condition()):
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.05)
    return found


@contextmanager
def started(*arguments):
    process = subprocess.Popen([sys.executable, "-m", *map(str, arguments)])
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def manifest_with_trap(box, count, trapped):
    """One study's machine file is a named pipe, at which its process waits. Returns the manifest and the pipe."""
    trap = box.root / "trap.txt"
    os.mkfifo(trap)
    rows = [f"{study},{trap if study.name == trapped else box.machine}" for study in write_studies(box.root, count)]
    (box.root / "manifest.csv").write_text("\n".join(["input,machine", *rows]))
    return box.root / "manifest.csv", trap


@contextmanager
def caught(trap, machine, batch):
    """Yields this test's own process that waits at the pipe, which is an ordinary machine file by then."""

    def opened():
        assert batch.poll() is None, "the batch ended before it reached the pipe"
        with suppress(OSError):  # until a reader is there
            return os.open(trap, os.O_WRONLY | os.O_NONBLOCK)

    def reader():
        for child in psutil.Process().children(recursive=True):
            with suppress(OSError):
                if any(link.readlink() == trap for link in Path(f"/proc/{child.pid}/fd").iterdir()):
                    return child
        return None

    handle = wait_for(opened, "a process to open the pipe")
    try:
        process = wait_for(reader, "the process that holds the pipe")
        trap.unlink()
        trap.write_bytes(machine.read_bytes())
        yield process
    finally:
        os.close(handle)
