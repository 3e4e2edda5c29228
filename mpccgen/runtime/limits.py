"""What the system lets this process use: its affinity, its control groups and `ulimit -v`."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

GROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def cores() -> int:
    """Those that the process may run on, and no more than a CPU quota keeps busy."""
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for group in _groups("cpu"):
        quota = _numbers(group / "cpu.max") or _numbers(group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us")
        if len(quota) == 2 and all(quota):  # without one, only the period is a number
            counts.append(math.ceil(quota[0] / quota[1]))
    return min(counts)


def group_memory(held: int) -> float:
    """The bytes that the control groups leave for a process that holds some already, those included."""
    room = math.inf
    for group in _groups("memory"):
        # Beyond memory.high a process is not killed, but it crawls.
        if limits := _numbers(group / "memory.max", group / "memory.high", group / "memory.limit_in_bytes"):
            used = sum(_numbers(group / "memory.current", group / "memory.usage_in_bytes"))
            others = max(used - _cached(group) - held, 0)
            room = min(room, min(limits) - others)
    return room


def address_space() -> float:
    """The bytes that the process may map."""
    if not hasattr(psutil, "RLIMIT_AS"):  # only Linux and FreeBSD enforce it
        return math.inf
    limit = psutil.Process().rlimit(psutil.RLIMIT_AS)[0]
    return math.inf if limit == psutil.RLIM_INFINITY else limit


def text_of(path: Path) -> str:
    """Of a file that this system may lack."""
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's groups and of those around them, in cgroups of either version."""
    for line in text_of(MEMBERSHIP).splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group = Path(name.lstrip("/"))
            yield from (GROUPS / controllers / folder for folder in (group, *group.parents))


def _numbers(*files: Path) -> list[int]:
    return [int(word) for file in files for word in text_of(file).split() if word.isdecimal()]


def _cached(group: Path) -> int:
    """Pages of files, which the system gives up when memory is needed."""
    words = text_of(group / "memory.stat").split()
    counts = dict(zip(words[::2], words[1::2]))
    return sum(int(counts.get(f"total_{name}", counts.get(name, 0))) for name in ("active_file", "inactive_file"))
