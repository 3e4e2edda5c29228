"""Checks a kernel's arguments, and reads the sizes and the precision from them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpccgen.errors import InputError


@dataclass(frozen=True)
class Signature:
    function: str
    arguments: Mapping[str, tuple[str, ...]]  # each array's shape, in the names of the sizes
    results: tuple[str, ...]
    sizes: tuple[str, ...]
    nested: Mapping[str, str]  # a size, and the one that it cannot exceed
    streams: tuple[str, ...] = ()  # arguments that need only a shape, a dtype and slices

    def bind(self, *arguments: Any, **given: int) -> tuple[list[int], np.dtype, np.dtype, list[Any]]:
        """The sizes, the dtypes of large and of small results, and the arguments as arrays of those."""
        arrays = {name: self._array(name, value) for name, value in zip(self.arguments, arguments)}
        for name, size in given.items():
            if not isinstance(size, int | np.integer) or size < 0:
                raise InputError(f"n_{name} must be a whole number, not {size!r}.")
        sizes, told_by = dict(given), {name: f"n_{name}" for name in given}
        for name, axes in self.arguments.items():
            shape, wanted = tuple(arrays[name].shape), f"({', '.join(axes)})"
            if len(shape) != len(axes):
                raise InputError(f"{name} has the shape {shape}, but must have the axes {wanted}.")
            for axis, length in zip(axes, shape):
                if sizes.setdefault(axis, length) != length:
                    cause = f"{axis} = {sizes[axis]} as in {told_by[axis]}"
                    raise InputError(f"{name} has the shape {shape}, but must be {wanted}, with {cause}.")
                told_by.setdefault(axis, name)
        for inner, outer in self.nested.items():
            if sizes[inner] > sizes[outer]:
                raise InputError(
                    f"{told_by[inner]} makes {inner} = {sizes[inner]}, more than {outer} = {sizes[outer]}."
                )

        wide = np.result_type(np.float32, *(array.dtype for array in arrays.values()))
        large = [array.dtype for array in arrays.values() if len(array.shape) > 2]
        dtype = np.result_type(np.complex64 if wide.kind == "c" else np.float32, *large or [wide])
        converted = [
            array if name in self.streams else array.astype(dtype if array.ndim > 2 else wide, copy=False)
            for name, array in arrays.items()
        ]
        return [int(sizes[name]) for name in self.sizes], dtype, wide, converted

    def _array(self, name: str, value: Any) -> Any:
        try:
            array = value if name in self.streams and hasattr(value, "shape") else np.asarray(value)
        except ValueError:
            array = np.empty(0, object)
        if np.dtype(array.dtype).kind not in "biufc":
            raise InputError(f"{name} must be an array of numbers, not {type(value).__name__}.")
        return array
