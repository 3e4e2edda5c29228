"""Contractions of two arrays, as matrix products."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache, partial, reduce
from math import prod
from operator import iadd
from typing import Any

import numpy as np

from .arrays import SCRATCH, add
from .blas import accumulator
from .buffers import empty
from .foreign import Held, einsum
from .threads import cuts, each, shares, team, team_size

Line = tuple[str, int]  # a generated file, and a line in it
LARGE_MATRIX = 5_000  # elements, from which a stack of products is as fast as one; a guess
WORTH_A_CALL = 3_000_000  # multiplications
RUN = 4096  # terms that are summed in single precision before the sum goes on in double

_records: list[list[tuple[Line, int, float]]] = []


@contextmanager
def record() -> Iterator[list[tuple[Line, int, float]]]:
    """Collect the line, flops and seconds of every contraction that runs meanwhile, in any thread."""
    contractions: list[tuple[Line, int, float]] = []
    _records.append(contractions)
    try:
        yield contractions
    finally:
        _records.pop()


def contract(spec: str, left: Any, right: Any, scale: float = 1, *, into: Any = None) -> Any:
    """`scale * np.einsum(spec, left, right)` as one matrix product, in the precision of the operand of higher rank.

    The summed indices must be adjacent and in the same order in both operands. With `into`, the result is added to that
    array, which no other thread may be using.
    """
    start = time.perf_counter()
    if left.ndim != right.ndim:
        dtype = (left if left.ndim > right.ndim else right).dtype
        if "c" in (left.dtype.kind, right.dtype.kind):  # a stream may be real in a complex kernel
            dtype = np.result_type(dtype, np.complex64)
        left, right = left.astype(dtype, copy=False), right.astype(dtype, copy=False)
    product = _product(spec, left.shape + right.shape)
    if product.lands_in(into) and not any(np.may_share_memory(into, x) for x in (left, right)):
        _accumulate(*product.matrices(left, right), into, scale)
        result = into
    else:
        if scale != 1 and min(left.size, right.size) < prod(product.shape):
            left, right, scale = (left * scale, right, 1) if left.size < right.size else (left, right * scale, 1)
        result = product(left, right)
        if scale != 1:
            result *= scale
        if into is not None:
            add(into, result)
            result = into
    for contractions in _records:
        caller = sys._getframe(1)
        contractions.append(((caller.f_code.co_filename, caller.f_lineno), product.flops, time.perf_counter() - start))
    return result


class _Product:
    """A contraction's indices, sorted into the groups that become the axes of a stack of matrices.

    An index that takes a single value belongs to no group, so its place in an array makes no difference.
    """

    def __init__(self, spec: str, lengths: tuple[int, ...]) -> None:
        self.spec, written = spec, spec.replace("->", ",").split(",")
        sizes = dict(zip(written[0] + written[1], lengths))
        left, right, out = ([x for x in letters if sizes[x] != 1] for letters in written)
        self.flops, self.shape = 2 * prod(sizes.values()), tuple(sizes[x] for x in written[2])

        summed = [x for x in left if x in right and x not in out]
        batch = [x for x in left if x in right and x in out]
        rows, columns = [x for x in left if x not in right], [x for x in right if x not in left]
        stacked = _stacked(right, out, rows, summed, sizes) if summed and not batch else []
        columns = columns[len(stacked) :]
        self.has_sum, self.is_dot = bool(summed), left == right

        def arranged(letters: str, groups: list[list[str]]) -> tuple[list[int], list[int]]:
            order = [*(x for x in letters if sizes[x] == 1), *(x for group in groups for x in group)]
            return list(map(letters.index, order)), [prod(sizes[x] for x in group) for group in groups]

        self.left = arranged(written[0], [*([x] for x in batch), rows, summed])
        self.right = arranged(written[1], [*([x] for x in batch + stacked), summed, columns])
        natural = batch + stacked + rows + columns
        self.natural_shape, self.out_axes = [sizes[x] for x in natural], list(map(natural.index, out))
        self.in_order = natural == out and not batch and len(stacked) < 2

    def matrices(self, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (left_axes, left_shape), (right_axes, right_shape) = self.left, self.right
        return left.transpose(left_axes).reshape(left_shape), right.transpose(right_axes).reshape(right_shape)

    def lands_in(self, target: Any) -> bool:
        """Whether the result is large, and comes in the order of the target's memory."""
        if not isinstance(target, np.ndarray):
            return False
        return self.in_order and self.has_sum and target.size > 2 * SCRATCH and target.flags.c_contiguous

    def __call__(self, left: Any, right: Any) -> Any:
        if isinstance(left, Held):
            least = np.float32 if self.shape else np.float64
            return einsum(self.spec, left, right, dtype=np.result_type(left.dtype, right.dtype, least))
        if not self.shape:  # its operands may have their axes in any order, and its digits are an energy's
            if self.is_dot and left.size > SCRATCH and left.flags.c_contiguous and right.flags.c_contiguous:
                return _long_dot(left.ravel(), right.ravel())
            return np.asarray(np.einsum(self.spec, left, right, dtype=np.result_type(left, right, np.float64)))
        left, right = self.matrices(left, right)
        if not self.has_sum:
            result = np.multiply(left, right, order="C")
        elif not self.natural_shape:
            result = _long_dot(left[0], right[:, 0]).astype(np.result_type(left, right))
        else:
            result = _matmul(left, right)
        return result.reshape(self.natural_shape).transpose(self.out_axes).reshape(self.shape)


_product = lru_cache(maxsize=8192)(_Product)


def _stacked(right: list[str], out: list[str], rows: list[str], summed: list[str], sizes: dict[str, int]) -> list[str]:
    """The right operand's leading indices that the product loops over, to spare a copy of it or of the result."""
    free = [x for x in right if x not in summed]
    if right[-1] not in summed:
        return right[: right.index(summed[0])]
    one_matrix = prod(sizes[x] for x in (*rows, *free[1:]))
    return free[:1] if rows and free[1:] and out == [free[0], *rows, *free[1:]] and one_matrix >= LARGE_MATRIX else []


def _long_dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    whole = len(left) - len(left) % RUN
    runs = left[:whole].reshape(-1, 1, RUN) @ right[:whole].reshape(-1, RUN, 1)
    return np.array(runs.sum(dtype=np.result_type(runs, np.float64)) + left[whole:] @ right[whole:])


def _accumulate(left: np.ndarray, right: np.ndarray, target: np.ndarray, scale: float) -> None:
    """`target += scale * left @ right`, with no array for the whole product."""
    total = target.reshape(*right.shape[:-2], len(left), right.shape[-1])
    by_columns = total.ndim == 2 and total.shape[1] > total.shape[0]
    length = total.shape[1] if by_columns else len(total)

    def operands(cut: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if by_columns:
            return left, right[:, cut], total[:, cut]
        return (left, right[cut], total[cut]) if total.ndim > 2 else (left[cut], right, total[cut])

    def by_blas(gemm: Callable, cut: slice) -> None:
        first, second, block = operands(cut)
        for pair in zip(second, block) if total.ndim > 2 else [(second, block)]:
            gemm(first, *pair)

    # A stack takes a call for each matrix, and over small ones the threads would fight for the interpreter.
    one, products = (0,) * (total.ndim - 2), left.size * right.shape[-1]
    if (not one or products > WORTH_A_CALL) and (gemm := accumulator(left, right[one], total[one], scale)):
        with team(team_size()):  # which keeps SciPy's BLAS serial, if it has only just been loaded
            each(partial(by_blas, gemm), shares(length, total.size * left.shape[1] / 50))
        return
    if scale != 1:
        left, right = (left * scale, right) if left.size < right.size else (left, right * scale)

    def add_while_cached(cut: slice) -> None:
        first, second, block = operands(cut)
        block += first @ second

    each(add_while_cached, cuts(length, min(length, -(-total.size // SCRATCH))))


def _matmul(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`left @ right`, shared among the team along a stack, or else along the longest axis."""
    shape = (*right.shape[:-2], rows := left.shape[-2], columns := right.shape[-1])
    inner = left.shape[-1]
    weight = prod(shape) * inner / 50 + (left.size + right.size) / 2
    if len(shares(max(*shape, inner), weight)) == 1:
        return np.matmul(left, right, out=empty(shape, np.result_type(left, right)))
    if len(shape) == 2 and inner > 8 * max(shape) and prod(shape) <= SCRATCH:
        return reduce(iadd, each(lambda cut: left[:, cut] @ right[cut], shares(inner, weight)))
    result = empty(shape, np.result_type(left, right))

    def work(cut: slice) -> None:
        if len(shape) > 2:
            np.matmul(left[cut] if left.ndim > 2 else left, right[cut], out=result[cut])
        elif rows >= columns:
            np.matmul(left[cut], right, out=result[cut])
        else:
            np.matmul(left, right[:, cut], out=result[:, cut])

    each(work, shares(shape[0] if len(shape) > 2 else max(shape), weight))
    return result
