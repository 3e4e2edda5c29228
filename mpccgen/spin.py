"""The two spins, and values that have a block for each.

Code that serves both kinds of shell holds a closed shell's arrays and sizes as they are, and an open shell's as
`BySpin`. Arithmetic and the functions here take either.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from itertools import combinations_with_replacement
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin


class Spin(StrEnum):
    ALPHA = "a"
    BETA = "b"


Spins: TypeAlias = tuple[Spin, ...]  # of each electron line
Spun: TypeAlias = Any  # one value for a closed shell, or a BySpin of them

PAIRS = ((Spin.ALPHA, Spin.ALPHA), (Spin.ALPHA, Spin.BETA), (Spin.BETA, Spin.BETA))  # the blocks of the doubles


class SpinBlock(NamedTuple):
    """Of an unrestricted kernel's array or size: what the closed-shell kernel calls it, and its spins."""

    name: str
    spins: Spins

    def __str__(self) -> str:
        """As in t2_ab."""
        return f"{self.name}_{''.join(self.spins)}" if self.spins else self.name


@dataclass(frozen=True, eq=False)
class BySpin(NDArrayOperatorsMixin):
    """Operators act block by block."""

    blocks: Mapping[Spins, Any]

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, out: tuple = ()) -> Any:
        return blockwise(ufunc, *inputs, *out) if method == "__call__" else NotImplemented

    def __bool__(self) -> bool:
        raise TypeError("The truth of a value for each spin is ambiguous: use `any(blocks_of(...))` or `all`.")

    @property
    def ndim(self) -> int:
        return np.ndim(next(iter(self.blocks.values())))

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*self.blocks.values())

    def astype(self, dtype: Any, *, copy: bool = True) -> "BySpin":
        return blockwise(lambda block: block.astype(dtype, copy=copy), self)

    def copy(self) -> "BySpin":
        return blockwise(np.copy, self)


def by_spin(values: Sequence[Any]) -> Spun:
    """From a closed shell's one value, or from alpha's and beta's."""
    return values[0] if len(values) == 1 else BySpin({(spin,): x for spin, x in zip(Spin, values, strict=True)})


def by_name(spins: Sequence[Mapping[str, Any]]) -> dict[str, Spun]:
    """`by_spin` of each entry."""
    return {name: by_spin([own[name] for own in spins]) for name in spins[0]}


def blocks_of(value: Spun) -> list[Any]:
    """Alpha's come first."""
    return [value.blocks[spins] for spins in sorted(value.blocks)] if isinstance(value, BySpin) else [value]


def named_blocks(name: str, value: Spun) -> dict[str, Any]:
    blocks = value.blocks if isinstance(value, BySpin) else {(): value}
    return {str(SpinBlock(name, spins)): block for spins, block in blocks.items()}


def size_name(size: str, spin: Spin) -> str:
    """In an unrestricted kernel, as in oa and vb."""
    return f"{size}{spin}"


def flat_sizes(sizes: Mapping[str, Spun]) -> dict[str, int]:
    """Each by its own name, which is alpha's if it has spins, and then each spin's."""
    split = {name: size for name, size in sizes.items() if isinstance(size, BySpin)}
    own = {size_name(name, spin): size.blocks[spin,] for name, size in split.items() for spin in Spin}
    return {name: blocks_of(size)[0] for name, size in sizes.items()} | own


def block_of(value: Spun, spins: Spins) -> Any:
    """A value without spins serves for each."""
    return value.blocks[spins] if isinstance(value, BySpin) else value


def blockwise(function: Callable[..., Any], *values: Spun) -> Spun:
    if (first := next((value for value in values if isinstance(value, BySpin)), None)) is None:
        return function(*values)
    return BySpin({spins: function(*(block_of(value, spins) for value in values)) for spins in first.blocks})


def by_axis(function: Callable[[Any, list[Any]], Any], amplitudes: Spun, occupied: Spun, virtual: Spun) -> Spun:
    """`function(block, values)` of singles or doubles, with that spin's `occupied` or `virtual` value for each axis."""
    if not isinstance(amplitudes, BySpin):
        return function(amplitudes, [value for value in (occupied, virtual) for _ in range(amplitudes.ndim // 2)])
    return BySpin(
        {
            spins: function(block, [block_of(value, (spin,)) for value in (occupied, virtual) for spin in spins])
            for spins, block in amplitudes.blocks.items()
        }
    )


def by_pair(function: Callable[[Any, Any], Any], value: Spun) -> Spun:
    """For each block of the doubles, the function of its two spins' values."""
    if not isinstance(value, BySpin):
        return function(value, value)
    return BySpin({spins: function(*(value.blocks[spin,] for spin in spins)) for spins in PAIRS})


def total(count: Spun) -> int:
    return int(sum(blocks_of(count)))


def paired(count: Spun, rank: int = 2) -> int:
    """The elements of all blocks of the doubles, or of another rank, where the singles have `count`."""
    return sum(map(math.prod, combinations_with_replacement(map(int, blocks_of(count)), rank)))


def corner(amplitudes: Spun, occupied: Spun, virtual: Spun) -> Spun:
    """A view of the singles or doubles among so many leading orbitals."""
    return by_axis(lambda block, counts: block[tuple(map(slice, counts))], amplitudes, occupied, virtual)


def outside(amplitudes: Spun, occupied: Spun, virtual: Spun) -> Spun:
    """A copy that is zero in that corner."""
    rest = amplitudes.copy()
    blockwise(np.copyto, corner(rest, occupied, virtual), 0)
    return rest


def zeros_like(value: Spun) -> Spun:
    return blockwise(np.zeros_like, value)


def zeros(occupied: Spun, virtual: Spun, rank: int) -> Spun:
    """Singles, doubles or higher amplitudes."""
    if not isinstance(occupied, BySpin):
        return np.zeros([occupied] * rank + [virtual] * rank)
    blocks = combinations_with_replacement(Spin, rank)
    return BySpin({spins: np.zeros([n.blocks[s,] for n in (occupied, virtual) for s in spins]) for spins in blocks})
