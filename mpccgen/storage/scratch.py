"""A file in PySCF's scratch folder that any thread may read or write at any place."""

import os
import shutil
import sys
import tempfile
import threading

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
