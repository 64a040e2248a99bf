"""How much more memory this process may take: of the machine's, under its own limits, and in its container."""

from __future__ import annotations

import ctypes
import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from dicom_io.errors import InputError

_CGROUP_ROOT, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_CGROUP_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}  # versions 2 and 1, by controller
# Of Windows' JOBOBJECT_EXTENDED_LIMIT_INFORMATION, read as 64-bit words: the flag of each limit, and its place.
_JOB_INFORMATION_CLASS, _JOB_WORDS, _JOB_FLAGS_WORD = 9, 18, 2
_JOB_LIMIT_WORDS = {0x100: 14, 0x200: 15}


class Room(NamedTuple):
    """What is left under one limit."""

    free_bytes: float
    limit: str  # in words
    counts_untouched: bool  # whether pages count as soon as they are reserved


def rooms() -> Iterator[Room]:
    """Other programs' use is not counted: it changes, and the system can swap it out."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    yield Room(psutil.virtual_memory().total - used.rss, "this machine", False)
    if sys.platform == "win32":
        yield Room(_job_limit_bytes() - used.vms, "this process's limit", True)
    elif sys.platform == "linux":
        yield Room(_cgroup_limit_bytes() - used.rss, "this container or job", False)
        for kind, used_bytes in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit_bytes := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield Room(limit_bytes - used_bytes, "this process's limit", True)


def free_bytes() -> float:
    """Under the tightest limit."""
    return min(room.free_bytes for room in rooms())


def require_memory(needed_bytes: float, what: str, remedy: str, reserved_bytes: float = 0) -> float:
    """Refuse work that would not fit, and return the `free_bytes`.

    `reserved_bytes` are allocated besides, and may never be touched.
    """
    found = sorted(rooms())
    for room in found:
        total_bytes = needed_bytes + reserved_bytes * room.counts_untouched
        if total_bytes > room.free_bytes:
            raise InputError(
                f"{what} would need about {total_bytes / 1e9:.2g} GB of memory, and {room.limit} has room for "
                f"{max(room.free_bytes, 0) / 1e9:.2g} GB; {remedy}."
            )
    return found[0].free_bytes


def _cgroup_limit_bytes() -> float:
    """The least limit of this process's control group and those above it, as Docker, Kubernetes and Slurm set them."""
    least_bytes = math.inf
    for line in _text_of(_OWN_CGROUPS).splitlines():
        _, controllers, group = line.split(":", 2)
        for controller in _CGROUP_LIMIT_FILES.keys() & controllers.split(","):
            path = Path(group.lstrip("/"))
            for folder in (path, *path.parents):
                text = _text_of(_CGROUP_ROOT / controller / folder / _CGROUP_LIMIT_FILES[controller]).strip()
                least_bytes = min(least_bytes, int(text) if text.isdigit() else math.inf)
    return least_bytes


def _text_of(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _job_limit_bytes() -> float:
    """Windows' containers and schedulers limit a process through its job object."""
    words = (ctypes.c_uint64 * _JOB_WORDS)()
    if sys.platform == "win32":
        query = ctypes.windll.kernel32.QueryInformationJobObject
        query(None, _JOB_INFORMATION_CLASS, ctypes.byref(words), ctypes.sizeof(words), None)  # with no job, all stay 0
    limits = [words[place] for flag, place in _JOB_LIMIT_WORDS.items() if words[_JOB_FLAGS_WORD] & flag]
    return min(limits, default=math.inf)
