"""A stack of symmetric matrices, stored as lower triangles in memory or in a scratch file."""

from math import isqrt

import numpy as np
from numpy.typing import DTypeLike

from mpccgen.runtime import memory
from mpccgen.storage.scratch import ScratchFile


def triangle(n: int) -> int:
    """The number of elements in the lower triangle of an n by n matrix."""
    return n * (n + 1) // 2


def lower_positions(n: int) -> np.ndarray:
    """Where the elements of the lower triangle lie in a flattened n by n matrix."""
    return np.flatnonzero(np.tri(n, dtype=bool))


class PackedStack:
    """Symmetric matrices `stack[q]`. `stack[q0:q1]` is a new, unpacked array; any thread may ask for one.

    With `spill` the triangles lie in a scratch file. Work on a stack ends with `shrink` or `close`, so these also
    return the buffers that the threads have freed to the system.
    """

    ndim = 3

    def __init__(self, count: int, n: int, dtype: DTypeLike, spill: bool = False) -> None:
        self.dtype = np.dtype(dtype)
        self._stride = triangle(n) * self.dtype.itemsize  # of the file's rows, which never move
        self._file = ScratchFile(count * self._stride) if spill else None
        self._rows = np.empty((0 if spill else count, triangle(n)), self.dtype)
        self._set_shape(count, n)

    @classmethod
    def of(cls, rows: np.ndarray) -> "PackedStack":
        """It holds these triangles, and no copy."""
        stack = cls(0, n := isqrt(2 * rows.shape[1]), rows.dtype)
        stack._rows, stack.shape = rows, (len(rows), n, n)
        return stack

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
            self._file.read(row, q * self._stride)
        return rows

    def columns(self, pairs: slice) -> np.ndarray:
        """Some consecutive elements of every triangle. Do not write to them."""
        if self._file is None:
            return self._rows[:, pairs]
        block = np.empty((len(self), pairs.stop - pairs.start), self.dtype)
        for q, row in enumerate(block):
            self._file.read(row, q * self._stride + pairs.start * self.dtype.itemsize)
        return block

    def positions(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where a block of a matrix lies in its triangle."""
        return self._positions[np.ix_(rows, columns)]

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
            self._file.write(row, q * self._stride + column * self.dtype.itemsize)

    def spill(self) -> None:
        """Move the triangles to a scratch file, unless they lie there."""
        if self._file is None:
            rows, self._file = self._rows, ScratchFile(len(self) * self._stride)
            self.write(0, 0, rows)
            self._rows = np.empty((0, rows.shape[1]), self.dtype)

    def shrink(self, n: int) -> None:
        """Keep the leading n by n block of each matrix, and free the rest without a second copy."""
        if self._file is None:
            self._narrow(triangle(n))
        self._set_shape(len(self), n)
        memory.return_freed()

    def close(self) -> None:
        """Free the memory or the file."""
        if self._file is not None:
            self._file.close()
        self._rows = np.empty((0, 0), self.dtype)
        memory.return_freed()

    def __setstate__(self, state: dict) -> None:
        """Dask reloads a stack that it has spilled, and the rows may then lie in a read-only buffer."""
        vars(self).update(state)
        if not self._rows.flags.writeable:
            self._rows = self._rows.copy()

    def _narrow(self, width: int) -> None:
        flat = self._rows.reshape(-1)
        for q in range(1, len(self)):
            flat[q * width : (q + 1) * width] = self._rows[q, :width]
        del flat
        try:
            self._rows.resize((len(self), width))
        except ValueError:  # the memory is not the array's alone: Dask has reloaded it, or is spilling it
            self._rows = self._rows.reshape(-1)[: len(self) * width].reshape(len(self), width).copy()

    def _set_shape(self, count: int, n: int) -> None:
        self.shape = (count, n, n)
        index = np.arange(n)
        larger, smaller = np.maximum.outer(index, index), np.minimum.outer(index, index)
        self._positions = larger * (larger + 1) // 2 + smaller
