"""Antisymmetric axes to and from one axis over their distinct values, x > y > ..., in order."""

from collections.abc import Sequence
from functools import lru_cache, reduce
from itertools import combinations, permutations
from math import comb, prod
from operator import mul
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import DTypeLike

from .arrays import SCRATCH, zeros
from .foreign import Kind, gathered
from .threads import each, shares

binomial = comb  # as SymPy prints it
PIECE = SCRATCH // 8  # elements that are gathered at a time, so that their offsets stay in the cache


def pack(array: Any, groups: Sequence[Sequence[int]], dtype: DTypeLike | Kind) -> Any:
    """A new array with one axis for each group of the given one's axes."""
    if isinstance(dtype, Kind):
        places = {
            axis: row.reshape(-1, *[1] * (len(groups) - n - 1))
            for n, axes in enumerate(groups)
            for axis, row in zip(axes, _tuples(array.shape[axes[0]], len(axes)))
        }
        return dtype.hold(gathered(array, [places[axis] for axis in range(array.ndim)]))
    flat, strides = _memory(array)
    offsets = [strides[list(axes)] @ _tuples(array.shape[axes[0]], len(axes)) for axes in groups]
    return _gathered(flat, offsets, None, dtype)


def unpack(array: Any, groups: Sequence[tuple[int, int]], dtype: DTypeLike | Kind) -> Any:
    """The inverse of `pack`. For each axis, `groups` gives the length and the number of the axes that it stands for."""
    shape = [length for length, count in groups for _ in range(count)]
    if not array.size:
        return zeros(tuple(shape), dtype)
    places, signs = zip(*(_places(length, count) for length, count in groups))
    if isinstance(dtype, Kind):
        whole = reduce(mul, map(dtype.hold, np.ix_(*signs)), dtype.hold(gathered(array, np.ix_(*places))))
        return whole.like(whole.array.reshape(shape))
    flat, strides = _memory(array)
    return _gathered(flat, [stride * own for stride, own in zip(strides, places)], signs, dtype).reshape(shape)


@lru_cache(maxsize=16)
def _tuples(length: int, count: int) -> np.ndarray:
    """One column for each. Those that begin with x are x before each shorter one below x."""
    if count == 1 or not length:
        return np.tile(np.arange(length), (count, 1))
    runs = [comb(first, count - 1) for first in range(length)]
    rests = _tuples(length, count - 1)[:, np.concatenate([np.arange(run) for run in runs])]
    return np.vstack([np.repeat(np.arange(length), runs), rests])


@lru_cache(maxsize=16)
def _places(length: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each value of the axes, its distinct tuple and its sign, which is 0 if two indices are equal."""
    tuples = _tuples(length, count)
    places, signs = np.zeros((length,) * count, np.intp), np.zeros((length,) * count, np.float32)
    for order in permutations(range(count)):
        where = tuple(tuples[axis] for axis in order)
        places[where] = np.arange(tuples.shape[1])
        signs[where] = (-1) ** sum(first > second for first, second in combinations(order, 2))
    return places.ravel(), signs.ravel()


def _memory(array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The memory that an array spans, and its strides in elements. A slice of a larger array needs no copy."""
    if not array.size or any(stride < 0 or stride % array.itemsize for stride in array.strides):
        array = array.copy()
    strides = np.array(array.strides) // array.itemsize
    span = 1 + strides @ (np.array(array.shape) - 1) if array.size else 0
    return as_strided(array, (span,), (array.itemsize,), writeable=False), strides


def _gathered(
    flat: np.ndarray, offsets: Sequence[np.ndarray], signs: Sequence[np.ndarray] | None, dtype: DTypeLike
) -> np.ndarray:
    """result[x, y, ...] = flat[offsets[0][x] + offsets[1][y] + ...], times the signs of x, y, ..."""
    shape = tuple(map(len, offsets))
    result = np.empty(shape, dtype)
    if not result.size:
        return result
    # As a matrix, whose columns are the last axes.
    first = next((axis for axis in range(len(shape)) if prod(shape[axis:]) <= PIECE), len(shape) - 1)
    columns = reduce(np.add.outer, offsets[first:]).ravel()
    column_signs = reduce(np.multiply.outer, signs[first:]).ravel() if signs else None
    matrix, band = result.reshape(-1, columns.size), max(PIECE // columns.size, 1)

    def work(slab: slice) -> None:
        for start in range(slab.start, slab.stop, band):
            rows = slice(start, min(start + band, slab.stop))
            where = np.unravel_index(np.arange(rows.start, rows.stop)[:, None], shape[:first]) if first else ()
            values = flat.take(sum((own[x] for own, x in zip(offsets, where)), np.intp(0)) + columns)
            if signs:
                values *= column_signs
                values *= prod(own[x] for own, x in zip(signs, where))
            matrix[rows] = values

    each(work, shares(len(matrix), result.size))
    return result
