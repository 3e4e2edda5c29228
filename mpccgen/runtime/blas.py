"""`C += alpha A B`, which NumPy lacks. SciPy's own wrapper would hold the interpreter's lock, so its BLAS is called."""

import ctypes
from collections.abc import Callable
from ctypes import byref, c_char, c_double, c_float, c_int, c_void_p
from functools import cache
from typing import NamedTuple

import numpy as np

ROUTINES = {np.dtype(np.float32): ("sgemm", c_float), np.dtype(np.float64): ("dgemm", c_double)}
SIGNATURE = b"void (char *, char *, int *, int *, int *, "  # how it begins, with integers of 32 bits
LARGEST = 2**31 - 1


class _Layout(NamedTuple):
    """How the BLAS reads a matrix's transpose."""

    flag: bytes  # N if that lies by columns, and T if by rows
    distance: int  # between those, in elements


def accumulator(
    left: np.ndarray, right: np.ndarray, target: np.ndarray, scale: float
) -> Callable[[np.ndarray, np.ndarray, np.ndarray], None] | None:
    """A function that adds `scale * left @ right` to the target, for these matrices or any slices of them.

    None if the BLAS cannot read them as they lie.
    """
    dtype = target.dtype
    if not (left.dtype == right.dtype == dtype and target.flags.writeable and (gemm := _routine(dtype))):
        return None
    # The BLAS counts by columns, so it is asked for the transpose: C' += B' A'.
    first, second, result = _layout(right), _layout(left), _layout(target)
    if not (first and second and result) or result.flag != b"N":
        return None
    number = ROUTINES[dtype][1]
    transa, transb = (byref(c_char(layout.flag)) for layout in (first, second))
    lda, ldb, ldc = (byref(c_int(layout.distance)) for layout in (first, second, result))
    alpha, beta = byref(number(scale)), byref(number(1))

    def add(left: np.ndarray, right: np.ndarray, target: np.ndarray) -> None:
        m, n, k = (byref(c_int(length)) for length in (*target.shape[::-1], len(right)))
        a, b, c = (matrix.ctypes.data for matrix in (right, left, target))
        gemm(transa, transb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc)

    return add


def _layout(matrix: np.ndarray) -> _Layout | None:
    if min(matrix.shape) < 2 or max(matrix.shape) > LARGEST or not matrix.flags.aligned:
        return None
    for flag, view in ((b"N", matrix), (b"T", matrix.T)):
        distance, remainder = divmod(view.strides[0], view.itemsize)
        if view.strides[1] == view.itemsize and not remainder and view.shape[1] <= distance <= LARGEST:
            return _Layout(flag, distance)
    return None


@cache
def _routine(dtype: np.dtype) -> Callable[..., None] | None:
    from scipy.linalg import cython_blas

    if dtype not in ROUTINES:
        return None
    capsule = cython_blas.__pyx_capi__[ROUTINES[dtype][0]]
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    pointer = ctypes.PYFUNCTYPE(c_void_p, ctypes.py_object, ctypes.c_char_p)(("PyCapsule_GetPointer", ctypes.pythonapi))
    return ctypes.CFUNCTYPE(None, *13 * [c_void_p])(pointer(capsule, name)) if name.startswith(SIGNATURE) else None
