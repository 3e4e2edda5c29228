"""One team of threads, for everything that a kernel does and for the work with atomic orbitals.

NumPy, SciPy and PySCF each bring a pool whose idle threads spin, and between matrix products NumPy runs on one core. So
each library is kept to the thread that calls it, and the team shares out products, copies, tiles and integrals alike.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from itertools import islice, pairwise
from typing import Any

import numpy as np

from . import limits
from .libraries import Libraries, Serial, loaded

WORTH_A_THREAD = 100_000  # elements moved, or hundreds of flops
MAPPED_BY_A_THREAD = (8 + 64 + 2 * 32) << 20  # bytes of address space: its stack, its heap, and two BLAS's buffers
THREAD_VARIABLES = ("VECLIB_MAXIMUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS")


class _Thread(threading.local):
    """OpenMP's thread count belongs to the calling thread, as some BLAS's does."""

    def __init__(self) -> None:
        self.team_size = 1  # for the team's own threads too, so that work is shared out only once
        self.serial = Serial()


class _Process:
    """OpenBLAS's thread count belongs to the process, in which several teams may run."""

    def __init__(self) -> None:
        self.lock, self.serial, self.pool = threading.Lock(), Serial(), cache(ThreadPoolExecutor)
        self.openmp: tuple[Any, ...] = ()  # that may have started threads


_thread, _process = _Thread(), _Process()


def default_threads() -> int:
    """As many as NumPy's matrix product uses, so that OMP_NUM_THREADS and its kin are obeyed, and the system allows."""
    libraries = loaded()
    with _process.lock:
        counts = [_process.serial.own_threads(library) for library in libraries.blas]
    wanted = max(counts) if counts else _threads_in_environment()
    return min(wanted or libraries.most_callers, libraries.most_callers, _system_threads(os.getpid()))


def _threads_in_environment() -> int | None:
    firsts = (os.environ.get(name, "").split(",")[0].strip() for name in THREAD_VARIABLES)
    return next((int(first) for first in firsts if first.isdecimal() and int(first)), None)


@cache
def _system_threads(_process_id: int) -> int:
    """Under `ulimit -v`, the threads may take a quarter of the address space."""
    return int(max(1, min(limits.cores(), limits.address_space() / 4 / MAPPED_BY_A_THREAD)))


@contextmanager
def team(size: int) -> Iterator[None]:
    """Inside, `each` has so many threads, and every library runs serially."""
    libraries, outer = loaded(), _thread.team_size
    with _process.lock:
        _process.serial.holders += 1
    _thread.serial.holders += 1
    try:
        _keep_serial(libraries)
        _thread.team_size = min(size, libraries.most_callers)
        yield
    finally:
        _thread.team_size = outer
        _thread.serial.let_go()
        with _process.lock:
            _process.serial.let_go()


def _keep_serial(libraries: Libraries) -> None:
    with _process.lock:
        _process.serial.include(libraries.blas)
        _process.openmp = libraries.openmp
    _thread.serial.include(libraries.blas + libraries.openmp)


def team_size() -> int:
    """The threads that `each` has here."""
    return _thread.team_size


def each(work: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """The work's result for each item, computed by the team."""
    items = list(items)
    if _thread.serial.holders:  # a library may have been loaded since the team began
        _keep_serial(loaded())
    if _thread.team_size == 1 or len(items) < 2:
        return [work(item) for item in items]
    return list(in_order(work, items, _thread.team_size, len(items)))


def in_order(work: Callable[[Any], Any], items: Iterable[Any], threads: int, ahead: int) -> Iterator[Any]:
    """The results from so many threads, as they are read. At most `ahead` are in flight, or done and unread."""
    errors, libraries = np.geterr(), loaded()

    def task(item: Any) -> Any:
        _thread.serial.include(libraries.blas + libraries.openmp)
        with np.errstate(**errors):
            return work(item)

    begun = (_process.pool(threads).submit(task, item) for item in items)
    futures = deque(islice(begun, ahead))
    try:
        while futures:
            yield futures[0].result()
            futures.popleft()
            futures.extend(islice(begun, 1))
    finally:  # after an error or Ctrl-C, nothing may go on writing
        wait([future for future in futures if not future.cancel()])


def cuts(length: int, count: int) -> list[slice]:
    return [slice(*ends) for ends in pairwise(length * n // max(count, 1) for n in range(count + 1))]


def shares(length: int, weight: float) -> list[slice]:
    """An axis cut into one piece for each thread that work of this weight keeps busy."""
    return cuts(length, max(1, min(_thread.team_size, length, int(weight // WORTH_A_THREAD))))


def _forget_parents_threads() -> None:
    """A forked child has none of them. GNU OpenMP would wait for its own for ever, unless it runs serially."""
    _process.lock = threading.Lock()
    _process.pool.cache_clear()
    for library in _process.openmp:
        library.set_num_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_parents_threads)
