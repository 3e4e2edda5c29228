"""A stack of symmetric matrices, stored as lower triangles in memory or in a scratch file."""

import os
import shutil
import tempfile
from typing import IO

import numpy as np
from numpy.typing import DTypeLike
from pyscf import lib

from mpccgen.errors import InputError


def triangle(n: int) -> int:
    """The number of elements in the lower triangle of an n by n matrix."""
    return n * (n + 1) // 2


class PackedStack:
    """Symmetric matrices `stack[q]`. `stack[q0:q1]` is a new, unpacked array; any thread may ask for one.

    With `spill` the triangles lie in a file that has no name, so that it vanishes however the process ends. It is read
    with pread, not mapped, because mapped pages would count as the process's memory.
    """

    ndim = 3

    def __init__(self, count: int, n: int, dtype: DTypeLike, spill: bool = False) -> None:
        self.dtype = np.dtype(dtype)
        self._stride = triangle(n) * self.dtype.itemsize  # of the file's rows, which never move
        self._file = _scratch_file(count * self._stride) if spill else None
        self._rows = np.empty((0 if spill else count, triangle(n)), self.dtype)
        self._set_shape(count, n)

    @property
    def spilled(self) -> bool:
        """Whether the triangles are in a file."""
        return self._file is not None

    @property
    def nbytes(self) -> int:
        """The bytes held in memory: none when spilled."""
        return self._rows.nbytes

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice) -> np.ndarray:
        start, stop, step = rows.indices(len(self))
        if step != 1:
            raise IndexError("a packed stack is read in consecutive rows")
        return self.unpack(self.read(start, max(start, stop)))

    def read(self, start: int, stop: int) -> np.ndarray:
        """The triangles start:stop, one a row. Do not write to them."""
        if self._file is None:
            return self._rows[start:stop]
        rows = np.empty((stop - start, triangle(self.shape[1])), self.dtype)
        for q, row in enumerate(rows, start):
            if os.preadv(self._file.fileno(), [row.data], q * self._stride) != row.nbytes:
                raise OSError("the scratch file of the integrals was cut short")
        return rows

    def unpack(self, rows: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """The square matrices of some triangles."""
        # take releases the GIL, and in this mode it neither checks indices nor buffers its output.
        return rows.take(self._positions, axis=1, out=out, mode="wrap")

    def write(self, start: int, column: int, block: np.ndarray) -> None:
        """Store a block of the matrix whose rows are the triangles, with its corner at (start, column)."""
        if self._file is None:
            self._rows[start : start + len(block), column : column + block.shape[1]] = block
            return
        for q, row in enumerate(np.ascontiguousarray(block, self.dtype), start):
            offset = q * self._stride + column * self.dtype.itemsize
            try:
                written = os.pwrite(self._file.fileno(), row.data, offset)
            except OSError as error:
                raise _no_scratch(len(self) * self._stride, error.strerror) from None
            if written != row.nbytes:
                raise _no_scratch(len(self) * self._stride, "the disk is full")

    def shrink(self, n: int) -> None:
        """Keep the leading n by n block of each matrix, and free the rest without a second copy."""
        if self._file is None:
            width, flat = triangle(n), self._rows.reshape(-1)
            for q in range(1, len(self)):
                flat[q * width : (q + 1) * width] = self._rows[q, :width]
            del flat
            self._rows.resize((len(self), width), refcheck=False)
        self._set_shape(len(self), n)

    def close(self) -> None:
        """Free the memory or the file."""
        if self._file is not None:
            self._file.close()
        self._rows = np.empty((0, 0), self.dtype)

    def _set_shape(self, count: int, n: int) -> None:
        self.shape = (count, n, n)
        index = np.arange(n)
        larger, smaller = np.maximum.outer(index, index), np.minimum.outer(index, index)
        self._positions = larger * (larger + 1) // 2 + smaller


def _scratch_file(size: int) -> IO[bytes]:
    try:
        free = shutil.disk_usage(lib.param.TMPDIR).free
        if free < size:
            raise _no_scratch(size, f"only {free / 1e6:.0f} MB are free")
        return tempfile.TemporaryFile(dir=lib.param.TMPDIR, buffering=0)
    except OSError as error:
        raise _no_scratch(size, error.strerror) from None


def _no_scratch(size: int, cause: str | None) -> InputError:
    return InputError(
        f"Cannot write {size / 1e6:.0f} MB of integrals to the scratch folder {lib.param.TMPDIR}: {cause}. "
        "Set PYSCF_TMPDIR to a folder with room, or raise --max-memory."
    )
