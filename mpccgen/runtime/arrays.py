"""The array operations that generated code is made of."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, reduce
from math import prod
from operator import iadd
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .threads import each, shares

SCRATCH = 1 << 17  # the most elements that a thread holds for a step, beside those that the compiler counts
Line = tuple[str, int]  # a generated file, and a line in it
_records: list[list[tuple[Line, int, float]]] = []
_locks = [threading.Lock() for _ in range(251)]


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
        result = _matmul(left, right) if self.summed else np.multiply(left, right, order="C")
        return result.reshape([sizes[x] for x in self.natural]).transpose(self.out_axes)


_product = cache(_Product)


def _matmul(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`left @ right`, shared among the team along a stack, or else along the longest axis."""
    shape = (*right.shape[:-2], rows := left.shape[-2], columns := right.shape[-1])
    inner = left.shape[-1]
    weight = prod(shape) * inner / 50 + (left.size + right.size) / 2
    if len(shares(max(*shape, inner), weight)) == 1:
        return left @ right
    if len(shape) == 2 and inner > 8 * max(shape) and prod(shape) <= SCRATCH:
        return reduce(iadd, each(lambda cut: left[:, cut] @ right[cut], shares(inner, weight)))
    result = np.empty(shape, np.result_type(left, right))

    def work(cut: slice) -> None:
        if len(shape) > 2:
            np.matmul(left[cut] if left.ndim > 2 else left, right[cut], out=result[cut])
        elif rows >= columns:
            np.matmul(left[cut], right, out=result[cut])
        else:
            np.matmul(left, right[:, cut], out=result[:, cut])

    each(work, shares(shape[0] if len(shape) > 2 else max(shape), weight))
    return result


def view(spec: str, array: np.ndarray) -> np.ndarray:
    """The array with its axes permuted, and any that the result lacks traced out."""
    return np.einsum(spec, array)


def _slabs(array: np.ndarray) -> list[Any]:
    return shares(len(array), array.size) if array.ndim else [...]


def fresh(array: np.ndarray, dtype: DTypeLike, scale: float = 1) -> np.ndarray:
    """A new contiguous array that holds `scale * array`."""
    array = np.asarray(array)
    result = np.empty(array.shape, dtype)
    if scale == 1:
        each(lambda cut: np.copyto(result[cut], array[cut]), _slabs(result))
    else:
        each(lambda cut: np.multiply(array[cut], scale, out=result[cut]), _slabs(result))
    return result


def packed(array: Any, dtype: DTypeLike) -> np.ndarray:
    """The array, contiguous; copied only if it is not."""
    array = np.asarray(array)
    return array if array.flags.c_contiguous and array.dtype == dtype else fresh(array, dtype)


def padded(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The array as the leading block of one that is otherwise zero."""
    return np.pad(array, [(0, whole - part) for whole, part in zip(shape, array.shape)])


def add(block: np.ndarray, values: np.ndarray, scale: float = 1) -> None:
    """`block += scale * values`, even while other tiles add to the same array."""
    if abs(scale) != 1 or np.may_share_memory(block, values):
        values, scale = fresh(values, block.dtype, scale), 1
    values, operation = np.asarray(values), np.add if scale == 1 else np.subtract
    with _locks[id(block if block.base is None else block.base) % len(_locks)]:
        each(lambda cut: operation(block[cut], values[cut], out=block[cut]), _slabs(block))


def divide(array: np.ndarray, *vectors: tuple[int, np.ndarray]) -> None:
    """Divide a contiguous array in place by a sum of vectors, each given with the axis that it runs along."""
    half = array.ndim // 2  # as a matrix, so that NumPy's inner loop is long
    sums = [np.zeros(array.shape[:half]), np.zeros(array.shape[half:])]
    for axis, vector in vectors:
        side, place = (0, axis) if axis < half else (1, axis - half)
        sums[side] = sums[side] + vector.reshape(len(vector), *[1] * (sums[side].ndim - place - 1))
    rows, columns = (side.astype(array.dtype).ravel() for side in sums)
    matrix = array.reshape(rows.size, columns.size, copy=False)
    band = max(SCRATCH // 2 // max(columns.size, 1), 1)

    def work(slab: slice) -> None:
        for start in range(slab.start, slab.stop, band):
            cut = slice(start, min(start + band, slab.stop))
            for first in range(0, columns.size, SCRATCH // 2):
                block = matrix[cut, first : first + SCRATCH // 2]
                block /= rows[cut, None] + columns[first : first + SCRATCH // 2]

    each(work, _slabs(matrix))
