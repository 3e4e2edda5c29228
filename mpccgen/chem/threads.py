"""One pool of threads for integrals and matrix products.

NumPy, SciPy and PySCF each bring a thread pool whose idle threads spin, so alternating between the libraries wastes
the cores. Here each library runs serially, and our own threads share out the work.
"""

import ctypes
import functools
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from pyscf import lib
from threadpoolctl import ThreadpoolController


class Team:
    """Threads that share out independent tasks."""

    def __init__(self, size: int, pool: ThreadPoolExecutor) -> None:
        self.size = size
        self._pool = pool

    def map(self, task: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        """The task's result for each item, in order."""
        return list(self._pool.map(task, items) if self.size > 1 else map(task, items))


def thread_count() -> int:
    """The threads that the user allows: OMP_NUM_THREADS, else every core."""
    counts = [library["num_threads"] for library in _libraries().select(user_api="openmp").info()]
    # Some builds of PySCF have no OpenMP.
    return max(counts or [library["num_threads"] for library in _libraries().info()], default=1)


@contextmanager
def serial_libraries() -> Iterator[None]:
    """Keep every library to the calling thread."""
    with _libraries().limit(limits=1):
        yield


@contextmanager
def team_of(size: int) -> Iterator[Team]:
    """A team of threads, in each of which the libraries run serially."""
    # OpenMP's thread count belongs to the calling thread, so each new thread sets its own.
    pool = ThreadPoolExecutor(size, initializer=_serial_openmp)
    with serial_libraries():
        try:
            yield Team(size, pool)
        finally:
            pool.shutdown(cancel_futures=True)
            _return_freed_memory()


def _return_freed_memory() -> None:
    """glibc would keep the threads' freed buffers, which count against the memory limit of what follows."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _serial_openmp() -> None:
    if lib.num_threads() > 1:
        lib.num_threads(1)


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()
