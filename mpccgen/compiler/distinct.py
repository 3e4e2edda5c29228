"""Axes that run over the distinct values of antisymmetric indices, and the statements that make and undo them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from math import comb

from mpccgen.dsl import Space, Tensor
from mpccgen.dsl.terms import Axes

from .program import Call


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Distinct(Space):
    """The tuples x > y > ... of `count` values of a space, in order, so that those of a nested space come first."""

    of: Space
    count: int


@cache
def distinct(space: Space, count: int) -> Space:
    if count == 1:
        return space
    outer = space.within and distinct(space.within, count)
    return Distinct(f"{space.name}_choose_{count}", f"{space.size}C{count}", "PRSTUW", outer, of=space, count=count)


def plain(space: Space) -> Space:
    """The space whose values an axis is made of."""
    return space.of if isinstance(space, Distinct) else space


def with_distinct_sizes(sizes: Mapping[str, int], spaces: Iterable[Space]) -> dict[str, int]:
    return {**sizes, **{s.size: comb(sizes[s.of.size], s.count) for s in spaces if isinstance(s, Distinct)}}


@dataclass(frozen=True)
class Repack(Call):
    """Packs a tensor or unpacks one. `groups` gives, for each axis of the packed one, its axes in the other."""

    groups: tuple[Axes, ...]
    packs: bool

    @classmethod
    def between(cls, source: Tensor, target: Tensor, groups: Sequence[Axes]) -> Repack:
        packs = len(target.spaces) < len(source.spaces)
        return cls("pack" if packs else "unpack", (source,), (target,), tuple(groups), packs)

    def following(self, order: Axes) -> tuple[Repack, Axes]:
        """For a source whose axes lie in this order in memory: the step, and the order in which the target comes."""
        if self.packs:
            groups = [tuple(map(order.index, group)) for group in self.groups]
            comes = tuple(sorted(range(len(groups)), key=lambda axis: min(groups[axis])))
            return replace(self, groups=tuple(groups[axis] for axis in comes)), comes
        comes = tuple(axis for packed in order for axis in self.groups[packed])
        return replace(self, groups=tuple(tuple(map(comes.index, self.groups[packed])) for packed in order)), comes
