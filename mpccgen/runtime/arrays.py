"""The elementwise operations that generated code is made of. Each has a fast path for NumPy's arrays."""

import threading
from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from mpccgen.errors import InputError

from . import foreign
from .buffers import empty
from .foreign import Held, Kind
from .threads import cuts, each, shares

SCRATCH = 1 << 17  # the most elements that a thread holds for a step, beside those that the compiler counts
UNCACHED = 1_000_000  # elements of an array
_locks = [threading.Lock() for _ in range(251)]


def view(spec: str, array: Any) -> Any:
    """The array with its axes permuted, and any that the result lacks traced out."""
    return foreign.einsum(spec, array) if isinstance(array, Held) else np.einsum(spec, array)


def zeros(shape: tuple[int, ...], dtype: DTypeLike | Kind) -> Any:
    """Generated code makes no array itself, so that the runtime alone decides where arrays live."""
    return dtype.zeros(shape) if isinstance(dtype, Kind) else np.zeros(shape, dtype)


def _slabs(array: np.ndarray) -> list[Any]:
    return shares(len(array), array.size) if array.ndim else [...]


def fresh(array: Any, dtype: DTypeLike | Kind, scale: float = 1) -> Any:
    """A new contiguous array that holds `scale * array`."""
    if isinstance(dtype, Kind):
        return (dtype.hold(array) * scale).contiguous()
    array = np.asarray(array)
    result = empty(array.shape, dtype)
    if scale == 1:
        _in_pieces(np.copyto, result, array)
    else:
        _in_pieces(lambda piece, values: np.multiply(values, scale, out=piece), result, array)
    return result


def packed(array: Any, dtype: DTypeLike | Kind) -> Any:
    """The array, contiguous; copied only if it is not."""
    if isinstance(dtype, Kind):
        array = dtype.library.hold(array)
        check_real(array.dtype, dtype.dtype)
        return dtype.hold(array).contiguous()
    array = np.asarray(array)
    if array.flags.c_contiguous and array.dtype == dtype:
        return array
    check_real(array.dtype, dtype)
    return fresh(array, dtype)


def check_real(given: DTypeLike, wanted: DTypeLike) -> None:
    if np.dtype(given).kind == "c" != np.dtype(wanted).kind:
        raise InputError("An operation gave complex numbers to a kernel on real arrays. Give the kernel complex ones.")


def padded(array: Any, shape: tuple[int, ...]) -> Any:
    """The array as the leading block of one that is otherwise zero."""
    if isinstance(array, Held):
        whole = Kind(array.library, array.dtype).zeros(shape)
        whole[tuple(map(slice, array.shape))] = array
        return whole
    return np.pad(array, [(0, whole - part) for whole, part in zip(shape, array.shape)])


def add(block: Any, values: Any, scale: float = 1) -> None:
    """`block += scale * values`, even while other tiles add to the same array."""
    if isinstance(block, Held):
        block += values if scale == 1 else values * scale
        return
    values = fresh(values, block.dtype) if np.may_share_memory(block, values) else np.asarray(values)
    if abs(scale) != 1 and not _cache_pieces(block, values, scaled=True):
        values, scale = fresh(values, block.dtype, scale), 1

    def work(piece: np.ndarray, values: np.ndarray) -> None:
        if abs(scale) == 1:
            (np.add if scale == 1 else np.subtract)(piece, values, out=piece)
        else:
            piece += np.multiply(values, scale, dtype=piece.dtype, order="C")

    with _locks[id(block if block.base is None else block.base) % len(_locks)]:
        _in_pieces(work, block, values, scaled=abs(scale) != 1)


def _in_pieces(work: Callable[..., Any], target: np.ndarray, values: np.ndarray, *, scaled: bool = False) -> None:
    """Each thread takes a slab, or a run of the pieces that suit the cache."""
    if target.size <= SCRATCH:  # one piece, and too little to share
        work(target, values)
        return
    if not (pieces := _cache_pieces(target, values, scaled=scaled)):
        each(lambda cut: work(target[cut], values[cut]), _slabs(target))
        return

    def run(cut: slice) -> None:
        for piece in pieces[cut]:  # read in its own order first, so that the strided pass finds it in the cache
            work(target[piece], values[piece].copy("K") if values.size > UNCACHED else values[piece])

    each(run, shares(len(pieces), target.size))


def _cache_pieces(target: np.ndarray, values: np.ndarray, *, scaled: bool) -> list[tuple[slice, ...]]:
    """Slabs across an axis along which neither array runs. None are needed where both run along the same one."""
    if target.size <= SCRATCH or target.shape != values.shape:
        return []
    axes = [axis for axis, length in enumerate(target.shape) if length > 1]
    fastest = {min(axes, key=lambda axis: abs(array.strides[axis])) for array in (target, values)}
    across = max((axis for axis in axes if axis not in fastest), key=lambda axis: target.shape[axis], default=None)
    if across is None or (len(fastest) == 1 and not scaled) or target.size // target.shape[across] > SCRATCH:
        return []
    thickness = max(SCRATCH // 2 // (target.size // target.shape[across]), 1)
    return [(*across * [slice(None)], cut) for cut in cuts(target.shape[across], -(-target.shape[across] // thickness))]


def divide(array: Any, *vectors: tuple[int, Any], function: Callable | None = None) -> None:
    """Divide an array with no gaps in place by a sum of vectors, or by an elementwise function of that sum.

    Each vector is given with the axis that it runs along.
    """
    if isinstance(array, Held):
        foreign.divide(array, vectors, function)
        return
    if not array.flags.c_contiguous:  # a product comes in another order where an index takes a single value
        order = sorted(range(array.ndim), key=lambda axis: -array.strides[axis])
        array, vectors = array.transpose(order), tuple((order.index(axis), vector) for axis, vector in vectors)
    # As a nearly square matrix, so that NumPy's inner loop is long and the sums are short.
    half = min(range(array.ndim), key=lambda axis: prod(array.shape[:axis]) + prod(array.shape[axis:]))
    sums = [np.zeros(array.shape[:half]), np.zeros(array.shape[half:])]
    for axis, vector in vectors:
        side, place = (0, axis) if axis < half else (1, axis - half)
        sums[side] = sums[side] + vector.reshape(len(vector), *[1] * (sums[side].ndim - place - 1))
    rows, columns = (side.astype(array.dtype).ravel() for side in sums)
    matrix = array.reshape(rows.size, columns.size, copy=False)
    piece = SCRATCH // (16 if function else 2)  # a function makes arrays of its own
    band = max(piece // max(columns.size, 1), 1)

    def work(slab: slice) -> None:
        for start in range(slab.start, slab.stop, band):
            cut = slice(start, min(start + band, slab.stop))
            for first in range(0, columns.size, piece):
                divisor = rows[cut, None] + columns[first : first + piece]
                if function:  # in double precision, since a regulariser is a small difference where it matters
                    with np.errstate(divide="ignore", over="ignore"):  # to divide by infinity is no fault
                        divisor = function(divisor.astype(np.result_type(divisor, np.float64), copy=False))
                block = matrix[cut, first : first + piece]
                block /= divisor

    each(work, _slabs(matrix))
