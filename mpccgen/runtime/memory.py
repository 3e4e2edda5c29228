"""How much memory the process has, and may have."""

import ctypes
import os
import sys
from decimal import ROUND_CEILING, Context
from math import ceil
from pathlib import Path
from typing import Any

import psutil
from humanize import naturalsize

from . import limits
from .threads import MAPPED_BY_A_THREAD, default_threads

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # from malloc.h
LARGEST_POOLED = 32 << 20  # bytes: where glibc's own threshold for mapping a block ends up
NANNYS_THRESHOLD = "65536"


def resident() -> int:
    return psutil.Process().memory_info().rss


def peak() -> int:
    """The most that this process has held."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    # Linux's ru_maxrss would count what the parent held when it forked.
    for line in limits.text_of(Path("/proc/self/status")).splitlines():
        if line.startswith("VmHWM:"):
            return 1024 * int(line.split()[1])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def allowed() -> int:
    """What the process holds already, and what the machine, its control groups and `ulimit -v` leave beside that."""
    now = psutil.Process().memory_info()
    unmapped = limits.address_space() - now.vms - MAPPED_BY_A_THREAD * default_threads()
    free = min(psutil.virtual_memory().available, unmapped, limits.group_memory(now.rss) - now.rss)
    return now.rss + int(max(free, 0))


def return_freed() -> None:
    """glibc would keep the threads' freed buffers, which count against the memory limit of what follows."""
    if trim := _glibc("malloc_trim"):
        trim(0)


def pool_freed_blocks() -> None:
    """Undo the setting of Dask's nanny, under which every array is mapped anew and faults its pages in."""
    if os.environ.get("MALLOC_TRIM_THRESHOLD_") == NANNYS_THRESHOLD and (mallopt := _glibc("mallopt")):
        mallopt(M_MMAP_THRESHOLD, LARGEST_POOLED)
        mallopt(M_TRIM_THRESHOLD, 2 * LARGEST_POOLED)


def in_words(size: float) -> str:
    """Rounded up to three digits, so that a limit set to it is enough."""
    return naturalsize(float(Context(3, ROUND_CEILING).create_decimal(ceil(size))), format="%g")


def _glibc(function: str) -> Any:
    return getattr(ctypes.CDLL(None), function, None) if sys.platform == "linux" else None
