"""A file in PySCF's scratch folder that any thread may read or write at any place."""

import os
import pickle
import shutil
import sys
import tempfile
import threading
import weakref
from collections.abc import Iterable, Sequence
from functools import lru_cache, partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from mpccgen.errors import InputError


def scratch_folder() -> str:
    """PySCF's setting, which a script may have changed, without loading PySCF."""
    if parameters := sys.modules.get("pyscf.lib.parameters"):
        return parameters.TMPDIR
    return os.environ.get("PYSCF_TMPDIR") or tempfile.gettempdir()


def check_scratch_folder() -> None:
    """PySCF makes a file there for every SCF, whether or not anything is stored."""
    try:
        tempfile.TemporaryFile(dir=scratch_folder()).close()
    except OSError as error:
        raise InputError(
            f"Cannot write to the scratch folder {scratch_folder()}: {error.strerror}. "
            "Set PYSCF_TMPDIR to a folder that exists and may be written."
        ) from None


class ScratchFile:
    """It vanishes however the process ends. It is not mapped, since mapped pages count as the process's memory."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._lock = threading.Lock()  # of the file's position, where the system has no calls that take an offset
        try:
            if (free := shutil.disk_usage(scratch_folder()).free) < size:
                raise self._no_room(f"only {free / 1e6:.0f} MB are free")
            self._file = tempfile.TemporaryFile(dir=scratch_folder(), buffering=0)  # noqa: SIM115
        except OSError as error:
            raise self._no_room(error.strerror) from None

    def read(self, row: np.ndarray, offset: int) -> None:
        """Fill a contiguous array."""
        if hasattr(os, "preadv"):
            count = os.preadv(self._file.fileno(), [row.data], offset)
        else:
            with self._lock:
                self._file.seek(offset)
                count = self._file.readinto(row.data)
        if count != row.nbytes:
            raise OSError("the scratch file of the integrals was cut short")

    def write(self, row: np.ndarray, offset: int) -> None:
        self._size = max(self._size, offset + row.nbytes)
        try:
            if hasattr(os, "pwrite"):
                count = os.pwrite(self._file.fileno(), row.data, offset)
            else:
                with self._lock:
                    self._file.seek(offset)
                    count = self._file.write(row.data)
        except OSError as error:
            raise self._no_room(error.strerror) from None
        if count != row.nbytes:
            raise self._no_room("the disk is full")

    def close(self) -> None:
        self._file.close()

    def _no_room(self, cause: str | None) -> InputError:
        return InputError(
            f"Cannot write {self._size / 1e6:.0f} MB of integrals to the scratch folder {scratch_folder()}: {cause}. "
            "Set PYSCF_TMPDIR to a folder with room, or raise --max-memory."
        )


class Shelf(Sequence[Any]):
    """A list whose items lie in a scratch file. The `recent` ones are not read again.

    Arrays go apart from their item's pickle, which would copy them and hold up the other threads meanwhile.
    """

    def __init__(self, items: Iterable[Any], recent: int = 0) -> None:
        file, self._edges, end = ScratchFile(0), list[tuple[int, ...]](), 0
        weakref.finalize(self, file.close)
        for item in items:
            arrays: list[pickle.PickleBuffer] = []
            pieces = [memoryview(pickle.dumps(item, 5, buffer_callback=arrays.append)), *(own.raw() for own in arrays)]
            self._edges.append(edges := tuple(accumulate(map(len, pieces), initial=end)))
            for piece, start in zip(pieces, edges):
                file.write(np.frombuffer(piece, np.uint8), start)
            end = edges[-1]
        self._item = lru_cache(recent)(partial(_unpickled, file))

    def __len__(self) -> int:
        return len(self._edges)

    def __getitem__(self, n: Any) -> Any:
        return self._item(self._edges[n])


def _unpickled(file: ScratchFile, edges: Sequence[int]) -> Any:
    pickled, *arrays = pieces = [np.empty(stop - start, np.uint8) for start, stop in pairwise(edges)]
    for piece, start in zip(pieces, edges):
        file.read(piece, start)
    return pickle.loads(pickled.data, buffers=arrays)
