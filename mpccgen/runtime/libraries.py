"""The libraries with threads of their own: the BLAS of NumPy, of SciPy and of PySCF, and PySCF's OpenMP."""

import ctypes
import re
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

BRINGERS = ("scipy.linalg", "scipy.special", "pyscf.lib")
CONFIGURATIONS = [f"{prefix}openblas_get_config{suffix}" for prefix in ("", "scipy_") for suffix in ("", "64_")]


@dataclass(frozen=True, eq=False)
class Libraries:
    """threadpoolctl's controllers. It cannot see Apple's Accelerate, so there may be no BLAS among them."""

    blas: tuple[Any, ...]
    openmp: tuple[Any, ...]
    most_callers: int  # of a BLAS at once: OpenBLAS has buffers for the threads that it was built for


class Serial:
    """Keeps libraries to one thread, until their last holder lets go."""

    def __init__(self) -> None:
        self.holders = 0
        self._threads: dict[str, tuple[Any, int]] = {}  # each library and its own count, by its file

    def own_threads(self, library: Any) -> int:
        return self._threads[library.filepath][1] if library.filepath in self._threads else library.num_threads

    def include(self, libraries: Iterable[Any]) -> None:
        for library in libraries:
            if library.filepath not in self._threads:
                self._threads[library.filepath] = library, library.num_threads
                library.set_num_threads(1)

    def let_go(self) -> None:
        self.holders -= 1
        if not self.holders:
            for library, threads in self._threads.values():
                library.set_num_threads(threads)
            self._threads.clear()


def loaded() -> Libraries:
    """The process is searched again only when a module that brings a library has been imported."""
    return _search(*(module in sys.modules for module in BRINGERS))


@lru_cache(maxsize=1)
def _search(*_imported: bool) -> Libraries:
    from threadpoolctl import ThreadpoolController

    found = ThreadpoolController().lib_controllers
    threaded = [library for library in found if getattr(library, "threading_layer", None) != "disabled"]
    blas, openmp = (tuple(library for library in threaded if library.user_api == api) for api in ("blas", "openmp"))
    return Libraries(blas, openmp, min((_built_for(library.filepath) for library in blas), default=sys.maxsize))


@cache
def _built_for(file: str) -> int:
    library = ctypes.CDLL(file)
    for name in CONFIGURATIONS:
        if configuration := getattr(library, name, None):
            configuration.restype = ctypes.c_char_p
            if limit := re.search(rb"MAX_THREADS=(\d+)", configuration()):
                return int(limit[1])
    return sys.maxsize
