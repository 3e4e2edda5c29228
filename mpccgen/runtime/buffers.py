"""Reuse of large arrays from tile to tile. The system hands out new ones page by page, which is as slow as a copy."""

import threading
import weakref
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod

import numpy as np
from numpy.typing import DTypeLike

WORTH_REUSING = 1 << 20  # bytes


class Buffers:
    """The memory of dead arrays, by its size. It suits a loop whose tiles all have the same shapes."""

    def __init__(self) -> None:
        self._spare: dict[int, list[np.ndarray]] = defaultdict(list)

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """By `empty`, in this thread."""
        outer, _current.buffers = _current.buffers, self
        try:
            yield
        finally:
            _current.buffers = outer

    def take(self, size: int) -> np.ndarray:
        """That many bytes, which come back here when the last view of them dies."""
        spare = self._spare[size]
        try:
            memory = spare.pop()
        except IndexError:
            memory = np.empty(size, np.uint8)
        lent = np.frombuffer(memory.data, np.uint8)  # its views refer to it, and not to the memory's own array
        weakref.finalize(lent, spare.append, memory)
        return lent


class _Current(threading.local):
    buffers: Buffers | None = None


_current = _Current()


def empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    if _current.buffers is None or (size := prod(shape) * np.dtype(dtype).itemsize) < WORTH_REUSING:
        return np.empty(shape, dtype)
    return _current.buffers.take(size).view(dtype).reshape(shape)
