"""One team of threads for everything that a kernel does.

Between matrix products NumPy runs on one core, while the BLAS's own threads spin on the others. So the BLAS is kept to
the thread that calls it, and the team shares out products, copies and tiles alike.
"""

import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

WORTH_A_THREAD = 100_000  # elements moved, or hundreds of flops


class _Team(threading.local):
    size = 1  # for the team's own threads too, so that work is shared out only once


class _SerialBlas:
    """Counts the kernels that are running, so that the last one to end gives the BLAS its threads back."""

    def __init__(self) -> None:
        self.lock, self.users, self.threads = threading.Lock(), 0, 1

    def own_threads(self) -> int:
        if self.users:
            return self.threads
        return max((library["num_threads"] for library in _libraries("blas").info()), default=os.cpu_count() or 1)

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.threads, self.limit = self.own_threads(), _libraries("blas").limit(limits=1)
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.limit.restore_original_limits()


def _libraries(api: str) -> Any:
    """SciPy and PySCF bring pools of their own, and may be imported at any time."""
    return _controller("scipy.linalg" in sys.modules, "pyscf.lib" in sys.modules).select(user_api=api)


@cache
def _controller(*_loaded: bool) -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


_team, _serial_blas, _pool = _Team(), _SerialBlas(), cache(ThreadPoolExecutor)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # a child has none of its parent's threads


def default_threads() -> int:
    """As many as NumPy's matrix product uses, so that OMP_NUM_THREADS and its kin are obeyed."""
    return _serial_blas.own_threads()


@contextmanager
def team(size: int) -> Iterator[None]:
    outer, _team.size = _team.size, size
    try:
        with _serial_blas, _libraries("openmp").limit(limits=1):
            yield
    finally:
        _team.size = outer


def team_size() -> int:
    """The threads that `each` has here."""
    return _team.size


def each(work: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """The work's result for each item, computed by the team."""
    items, errors = list(items), np.geterr()
    if _team.size == 1 or len(items) < 2:
        return [work(item) for item in items]

    def task(item: Any) -> Any:
        # OpenMP's thread count belongs to the calling thread, so each of the team sets its own.
        with np.errstate(**errors), _libraries("openmp").limit(limits=1):
            return work(item)

    futures = [_pool(_team.size).submit(task, item) for item in items]
    try:
        return [future.result() for future in futures]
    finally:  # after an error or Ctrl-C, nothing may go on writing
        wait([future for future in futures if not future.cancel()])


def cuts(length: int, count: int) -> list[slice]:
    return [slice(*ends) for ends in pairwise(length * n // max(count, 1) for n in range(count + 1))]


def shares(length: int, weight: float) -> list[slice]:
    """An axis cut into one piece for each thread that work of this weight keeps busy."""
    return cuts(length, max(1, min(_team.size, length, int(weight // WORTH_A_THREAD))))
