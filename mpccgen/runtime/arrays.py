"""The array operations that generated code is made of."""

import sys
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from math import prod
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

Line = tuple[str, int]  # a generated file, and a line in it
_records: list[list[tuple[Line, int, float]]] = []
_locks: dict[int, threading.Lock] = defaultdict(threading.Lock)


@contextmanager
def record() -> Iterator[list[tuple[Line, int, float]]]:
    """Collect the line, flops and seconds of every contraction that runs meanwhile, in any thread."""
    contractions: list[tuple[Line, int, float]] = []
    _records.append(contractions)
    try:
        yield contractions
    finally:
        _records.pop()


def contract(spec: str, left: np.ndarray, right: np.ndarray, scale: float = 1) -> np.ndarray:
    """`scale * np.einsum(spec, left, right)` as one matrix product, in the precision of the operand of higher rank.

    The summed indices must be adjacent and in the same order in both operands.
    """
    start = time.perf_counter()
    if left.ndim != right.ndim:
        dtype = max(left, right, key=np.ndim).dtype
        left, right = left.astype(dtype, copy=False), right.astype(dtype, copy=False)
    product = _product(spec)
    sizes = dict(zip(product.letters, left.shape + right.shape))
    if scale != 1 and min(left.size, right.size) < prod(sizes[letter] for letter in product.out):
        left, right, scale = (left * scale, right, 1) if left.size < right.size else (left, right * scale, 1)
    result = product(left, right, sizes)
    if scale != 1:
        result *= scale
    for contractions in _records:
        caller = sys._getframe(1)
        line = (caller.f_code.co_filename, caller.f_lineno)
        contractions.append((line, 2 * prod(sizes.values()), time.perf_counter() - start))
    return result


class _Product:
    """A contraction's indices, sorted into the groups that become the axes of a stack of matrices."""

    def __init__(self, spec: str) -> None:
        left, right, self.out = spec.replace("->", ",").split(",")
        self.spec, self.letters = spec, left + right
        self.summed = [x for x in left if x in right and x not in self.out]
        batch = [x for x in left if x in right and x in self.out]
        rows, columns = [x for x in left if x not in right], [x for x in right if x not in left]
        if self.summed and not batch and right[-1] not in self.summed:
            stacked = list(right[: right.index(self.summed[0])])
            columns = columns[len(stacked) :]
        else:
            stacked = []
        self.left_groups = [*([x] for x in batch), rows, self.summed]
        self.right_groups = [*([x] for x in batch + stacked), self.summed, columns]
        self.left_axes = [left.index(x) for group in self.left_groups for x in group]
        self.right_axes = [right.index(x) for group in self.right_groups for x in group]
        self.natural = batch + stacked + rows + columns
        self.out_axes = [self.natural.index(x) for x in self.out]

    def __call__(self, left: np.ndarray, right: np.ndarray, sizes: dict[str, int]) -> np.ndarray:
        if not self.out:  # a long sum in float32 would lose the digits of an energy
            return np.asarray(np.einsum(self.spec, left, right, dtype=np.result_type(left, right, np.float64)))
        left = left.transpose(self.left_axes).reshape([prod(sizes[x] for x in group) for group in self.left_groups])
        right = right.transpose(self.right_axes).reshape([prod(sizes[x] for x in group) for group in self.right_groups])
        result = left @ right if self.summed else np.multiply(left, right, order="C")
        return result.reshape([sizes[x] for x in self.natural]).transpose(self.out_axes)


_product = cache(_Product)


def view(spec: str, array: np.ndarray) -> np.ndarray:
    """The array with its axes permuted, and any that the result lacks traced out."""
    return np.einsum(spec, array)


def fresh(array: np.ndarray, dtype: DTypeLike, scale: float = 1) -> np.ndarray:
    """A new contiguous array that holds `scale * array`."""
    return np.multiply(array, scale, out=np.empty(np.shape(array), dtype))


def packed(array: Any, dtype: DTypeLike) -> np.ndarray:
    """The array, contiguous; copied only if it is not."""
    return np.asarray(array, dtype, order="C")


def add(block: np.ndarray, values: np.ndarray) -> None:
    """Add to a block of an array that other tiles add to at the same time."""
    with _locks[id(block if block.base is None else block.base) % 251]:
        block += values


def divide(array: np.ndarray, *vectors: tuple[int, np.ndarray]) -> None:
    """Divide in place by a sum of vectors, each given with the axis that it runs along."""
    along = [np.expand_dims(x, [n for n in range(array.ndim) if n != axis]) for axis, x in sorted(vectors, key=_axis)]
    half = len(along) // 2  # two small sums first, so that only the last addition is as large as the array
    array /= np.asarray(sum(along[:half]), array.dtype) + np.asarray(sum(along[half:]), array.dtype)


def _axis(vector: tuple[int, np.ndarray]) -> int:
    return vector[0]
