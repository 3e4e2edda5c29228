"""Index spaces, and the indices that run over them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, SupportsIndex
from weakref import WeakValueDictionary

from mpccgen.errors import DeclarationError

from .identity import Declared


def check_name(kind: str, name: object) -> None:
    """Names reach generated code, so they are plain identifiers."""
    if not (isinstance(name, str) and name.isascii() and name.isidentifier() and not name.startswith("_")):
        raise DeclarationError(f"{name!r} cannot name {kind}: use ASCII letters, digits and _, starting with a letter.")


@dataclass(frozen=True, eq=False, repr=False)
class Space(Declared):
    """A range of index values, whose length is called `size` in costs and in generated code.

    A space `within` another is its leading part, so a block is a slice. `letters` name the indices that the compiler
    makes. An index of a `pointwise` space, such as quadrature points, may stand on any number of factors.
    `O + V` is a union: a tensor with such a slot is stored as one array for each part.
    """

    name: str
    size: str
    letters: str = ""
    within: Space | None = None
    pointwise: bool = False
    parts: tuple[Space, ...] = ()

    def __post_init__(self) -> None:
        check_name("a space", self.name)
        check_name("a size", self.size)
        if self.letters and not (isinstance(self.letters, str) and self.letters.isascii() and self.letters.isalpha()):
            raise DeclarationError(f"The index letters of {self.name} must be ASCII letters, not {self.letters!r}.")
        if self.within is not None and (not isinstance(self.within, Space) or self.within.parts):
            raise DeclarationError(f"{self.name} must lie within one plain space, not {self.within!r}.")

    def __repr__(self) -> str:
        return self.name

    def __add__(self, other: Space) -> Space:
        if not isinstance(other, Space):
            raise DeclarationError(f"A union joins spaces, not {self} and {other!r}.")
        parts = (self.parts or (self,)) + (other.parts or (other,))
        if len({part.root for part in parts}) < len(parts):
            raise DeclarationError(f"{self} and {other} overlap, so they have no union.")
        return _union(parts)

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        return (_union, (self.parts,)) if self.parts else super().__reduce_ex__(protocol)

    @cached_property
    def lineage(self) -> tuple[Space, ...]:
        """This space, and those that it lies within, outwards."""
        return (self, *(self.within.lineage if self.within else ()))

    @cached_property
    def root(self) -> Space:
        return self.lineage[-1]

    def part_for(self, other: Space) -> Space | None:
        """The part of this slot that an index of `other` addresses, if any."""
        if other.parts:
            return self if all(self.part_for(part) for part in other.parts) else None
        return next((part for part in self.parts or (self,) if part.root is other.root), None)

    def meet(self, other: Space) -> Space:
        """The smaller of two nested spaces."""
        if other in self.lineage:
            return self
        if self in other.lineage:
            return other
        raise DeclarationError(f"Neither of {self} and {other} lies within the other: declare one `within` the other.")

    def indices(self, names: str) -> tuple[Index, ...]:
        """Indices over this space, from names separated by spaces or commas."""
        if not isinstance(names, str):
            raise DeclarationError(f"Name the indices of {self} in one text, like 'i j k', not as {names!r}.")
        split = names.replace(",", " ").split()
        for name in split:
            check_name("an index", name)
        return tuple(Index(name, self) for name in split)

    def nth(self, number: int) -> Index:
        """The standard name of this space's n-th index."""
        letters = self.letters or self.name[0].lower()
        lap, place = divmod(number, len(letters))
        return Index(f"{letters[place]}{lap or ''}", self)


_unions: WeakValueDictionary[tuple[Space, ...], Space] = WeakValueDictionary()


def _union(parts: tuple[Space, ...]) -> Space:
    """The same parts give the same space, wherever their sum is written."""
    name, size = "_or_".join(part.name for part in parts), "_".join(part.size for part in parts)
    return _unions.setdefault(parts, Space(name, size, parts=parts))


class Index(NamedTuple):
    name: str
    space: Space

    def __repr__(self) -> str:
        return self.name


def listed(indices: Iterable[Index]) -> str:
    return "(" + ", ".join(sorted(index.name for index in indices)) + ")"
