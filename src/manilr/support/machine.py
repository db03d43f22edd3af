"""The cores and memory that this process may use: the machine's, or its container's if less.

Docker, Kubernetes, systemd and Slurm set their limits through Linux's control groups, which the
usual counts of cores and memory ignore.
"""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_MEMORY_IF_UNKNOWN = 2**40


def _words(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").split()
    except OSError:
        return []


def _groups(controller: str) -> list[Path]:
    """The folders of this process's control group and its ancestors, whose limits all apply."""
    folders = []
    for line in _words(_MEMBERSHIP):
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):  # version 2 names none
            mount = _GROUPS / controller if controllers else _GROUPS
            group = PurePosixPath(path.lstrip("/"))
            folders += [mount / level for level in (group, *group.parents)]
    return folders


def _limits(folder: Path, *names: str) -> list[int]:
    """The numbers in these files. No limit is written as "max" or -1, which are left out."""
    return [int(word) for name in names for word in _words(folder / name) if word.isdigit()]


@cache
def _cpu_quota() -> float:
    files = "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"
    found = (_limits(folder, *files) for folder in _groups("cpu"))
    return min((math.ceil(x[0] / x[1]) for x in found if len(x) == 2 and all(x)), default=math.inf)


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(min(cores or 1, _cpu_quota()))


@cache
def usable_memory() -> int:
    """In bytes."""
    installed = _MEMORY_IF_UNKNOWN
    with suppress(AttributeError, ValueError, OSError):
        installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    files = "memory.max", "memory.limit_in_bytes"
    return min([installed, *(x for folder in _groups("memory") for x in _limits(folder, *files))])
