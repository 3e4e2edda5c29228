"""Kernels on the arrays of PyTorch, JAX and CuPy, through the array API and `einsum`.

Generated code adds to blocks of its arrays, which JAX forbids and PyTorch's autograd may not survive. So inside a
kernel each array is a `Held`: a box whose content is replaced where it cannot be changed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from types import FunctionType
from typing import Any, Literal

import numpy as np
from array_api_compat import (
    array_namespace,
    device,
    is_cupy_array,
    is_jax_array,
    is_jax_namespace,
    is_torch_array,
    to_device,
)
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike

from mpccgen.errors import InputError

OWN = {np.ndarray, int, float, FunctionType}  # most arguments, which need no further look
STANDARD_NAMES = {"absolute": "abs", "power": "pow", "conjugate": "conj"}  # of NumPy's functions, in the array API


def is_foreign(value: object) -> bool:
    return type(value) not in OWN and (is_torch_array(value) or is_jax_array(value) or is_cupy_array(value))


def on_host(array: Any) -> np.ndarray:
    """Without any record of how it depends on other arrays."""
    if is_torch_array(array):
        return array.numpy(force=True)
    return np.asarray(to_device(array, "cpu") if is_cupy_array(array) else array)


@dataclass(frozen=True)
class Library:
    """Where a kernel's arrays live."""

    xp: Any  # the namespace
    device: Any = None
    in_place: bool = True  # whether an array may be changed

    @classmethod
    def of(cls, values: Iterable[object]) -> Library | None:
        """That of any of the values that are not NumPy's."""
        if not (arrays := list[Any](filter(is_foreign, values))):
            return None
        try:
            xp = array_namespace(*arrays)
        except TypeError:
            raise InputError("A kernel takes arrays of one library, beside any of NumPy's.") from None
        if is_jax_array(arrays[0]):  # which places its own
            return cls(xp, in_place=False)
        largest = max(arrays, key=lambda array: array.ndim)  # PyTorch leaves scalars on the host
        return cls(xp, device(largest), not any(getattr(array, "requires_grad", False) for array in arrays))

    def dtype(self, dtype: DTypeLike) -> Any:
        """JAX has no double precision unless it is switched on."""
        if is_jax_namespace(self.xp):
            from jax.dtypes import canonicalize_dtype

            return canonicalize_dtype(np.dtype(dtype))
        return getattr(self.xp, np.dtype(dtype).name)

    def take(self, array: Any, dtype: DTypeLike | None = None) -> Any:
        """As one of this library's, copied only if it must be."""
        if not is_foreign(array):
            return self.xp.asarray(np.require(np.asarray(array, dtype), None, ["C", "W"]), device=self.device)
        if self.device is not None:
            array = to_device(array, self.device)
        return array if dtype is None else self.xp.astype(array, self.dtype(dtype), copy=False)

    def hold(self, array: Any) -> Held:
        return array if isinstance(array, Held) else Held(self, array if hasattr(array, "shape") else np.asarray(array))


@dataclass(frozen=True)
class Kind:
    """Stands for a kernel's `dtype`, so that its new arrays are made where its arguments are."""

    library: Library
    dtype: np.dtype

    def zeros(self, shape: Sequence[int]) -> Held:
        library = self.library
        return Held(library, library.xp.zeros(tuple(shape), dtype=library.dtype(self.dtype), device=library.device))

    def hold(self, array: Any) -> Held:
        return self.library.hold(array).astype(self.dtype)


class Held(NDArrayOperatorsMixin):
    """An array of a kernel. A stream may hold anything that takes slices: they move to the library as they are read."""

    def __init__(self, library: Library, content: Any) -> None:
        self.library, self.content = library, content

    @property
    def array(self) -> Any:
        return self.library.take(self.content)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.content.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def dtype(self) -> np.dtype:
        """NumPy's, which has no bfloat16."""
        name = str(self.content.dtype).removeprefix("torch.")
        return np.dtype(name.replace("bfloat", "float")) if is_foreign(self.content) else np.dtype(self.content.dtype)

    def like(self, array: Any) -> Held:
        return Held(self.library, array)

    def astype(self, dtype: DTypeLike, *, copy: Literal[False] = False) -> Held:
        return self.like(self.library.take(self.content, dtype))

    def contiguous(self) -> Held:
        xp = self.library.xp
        return self.like(xp.reshape(xp.reshape(self.array, (-1,)), self.shape)) if self.library.in_place else self

    def replace(self, array: Any) -> None:
        self.content = self.library.take(array, self.dtype)

    def __getitem__(self, index: Any) -> Held:
        return _Block(self, index)

    def __setitem__(self, index: Any, values: Any) -> None:
        if isinstance(values, _Block) and values.whole is self and values.index == index:
            return  # the end of `x[index] += y`
        values = self.library.take(values.content if isinstance(values, Held) else values, self.dtype)
        if not is_foreign(self.content):
            self.content[index] = on_host(values)
        elif is_jax_array(self.content):
            self.content = self.content.at[index].set(values)
        else:
            self.content = self.content if self.library.in_place else self.content.clone()
            self.content[index] = values

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(on_host(self.content), dtype, copy=copy)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, out: tuple[Held, ...] = ()) -> Held:
        """Arithmetic, and the functions of a denominator."""
        xp, dtype = self.library.xp, np.result_type(*(x.dtype if isinstance(x, Held) else x for x in operands))
        arrays = (x.astype(dtype).content if isinstance(x, Held) else x for x in operands)
        result = getattr(xp, STANDARD_NAMES.get(ufunc.__name__, ufunc.__name__))(*arrays)
        if not out:
            return self.like(result)
        out[0].replace(result)
        return out[0]


class _Block(Held):
    """A slice, through which its array can be changed."""

    def __init__(self, whole: Held, index: Any) -> None:
        super().__init__(whole.library, whole.content[index])
        self.whole, self.index = whole, index

    def replace(self, array: Any) -> None:
        self.whole[self.index] = array


def einsum(spec: str, *operands: Held, dtype: DTypeLike | None = None) -> Held:
    library = operands[0].library
    return Held(library, library.xp.einsum(spec, *(library.take(x.content, dtype) for x in operands)))


def divide(array: Held, vectors: Sequence[tuple[int, Held]], function: Callable | None) -> None:
    columns = (x.like(x.array[(..., *[None] * (array.ndim - axis - 1))]) for axis, x in vectors)
    divisor = reduce(add, (x.astype(np.result_type(x.dtype, np.float64) if function else array.dtype) for x in columns))
    array /= function(divisor) if function else divisor


def gathered(array: Held, places: Sequence[np.ndarray]) -> Held:
    """The elements at these indices, which are broadcast together."""
    return array.like(array.array[tuple(map(array.library.take, places))])


def released(results: Any, convert: Callable[[Any], Any]) -> Any:
    """A function's result, or its tuple or dictionary of them, with every array out of its box and converted."""
    if isinstance(results, Mapping):
        return {name: released(x, convert) for name, x in results.items()}
    if isinstance(results, tuple):
        return tuple(released(x, convert) for x in results)
    content = results.content if isinstance(results, Held) else results
    return convert(content) if is_foreign(content) else content
