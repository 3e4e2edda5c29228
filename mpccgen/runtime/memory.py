"""How much memory the process has, and may have."""

import sys
from pathlib import Path

import psutil


def resident() -> int:
    return psutil.Process().memory_info().rss


def peak() -> int:
    """The most that this process has held."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    # Linux's ru_maxrss would count what the parent held when it forked.
    for line in _text(Path("/proc/self/status")).splitlines():
        if line.startswith("VmHWM:"):
            return 1024 * int(line.split()[1])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def allowed() -> int:
    """What the machine has free, or what the job's control group leaves, beside what the process holds already."""
    return min([psutil.virtual_memory().available + resident(), *_cgroup_limits()])


def in_words(size: float) -> str:
    """Rounded up, so that a limit set to it is enough."""
    return f"{-(-size // 1e8) / 10:g} GB" if size >= 1e10 else f"{-(-size // 1e6):.0f} MB"


def _cgroup_limits(root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> list[int]:
    limits = []
    for line in _text(membership).splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers in ("", "memory"):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            groups = (Path(group.lstrip("/")), *Path(group.lstrip("/")).parents)
            limits += [int(text) for g in groups if (text := _text(root / controllers / g / name)).isdecimal()]
    return limits


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""
