"""Blocks: one space for each axis of an array."""

from collections.abc import Iterable, Mapping, Sequence
from math import prod

from mpccgen.errors import DeclarationError

from .spaces import Index, Space

Block = tuple[Space, ...]


def elements(axes: Iterable[Space | Index], sizes: Mapping[str, int]) -> int:
    try:
        return prod(sizes[(axis.space if isinstance(axis, Index) else axis).size] for axis in axes)
    except KeyError as missing:
        raise DeclarationError(f"The kernel's `sizes` lack a typical size for {missing}.") from None


def shape_code(spaces: Iterable[Space]) -> str:
    """A block's sizes as a suffix for names: "Qov"."""
    return "".join(space.size for space in spaces)


def within(inner: Sequence[Space], outer: Sequence[Space]) -> bool:
    """Whether one block is a corner of another."""
    return all(wide in narrow.lineage for narrow, wide in zip(inner, outer))


def bounding(first: Sequence[Space], second: Sequence[Space]) -> Block:
    """The smallest block that holds two."""
    return tuple(next(space for space in a.lineage if space in b.lineage) for a, b in zip(first, second))
