"""The tiles that a loop visits: a box of any number of axes, and one tile of each orbit of a permutation group."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import pairwise, product
from math import comb, prod
from typing import NamedTuple

import numpy as np

BLOCK = 1 << 16  # positions that are sorted into orbits at a time
Permutation = tuple[int, ...]


class Tile(NamedTuple):
    """`weights` has a 1 for each permutation that takes this tile to a new one, so it sums to the orbit's size."""

    slices: tuple[slice, ...]
    weights: tuple[int, ...]

    @property
    def edges(self) -> tuple[int, ...]:
        return tuple(cut.stop - cut.start for cut in self.slices)


class Kind(NamedTuple):
    """What decides a tile's cost."""

    edges: tuple[int, ...]
    weights: tuple[int, ...]


@dataclass(frozen=True)
class Domain:
    """`group` lists every permutation of the axes, the identity first. It exchanges only axes of equal extent.

    >>> triangle = Domain((2, 2), group=((0, 1), (1, 0)))
    >>> [(rows.start, columns.start, weights) for (rows, columns), weights in triangle.tiles(edge=1)]
    [(0, 0, (1, 0)), (0, 1, (1, 1)), (1, 1, (1, 0))]
    """

    extents: tuple[int, ...]
    group: tuple[Permutation, ...]

    @property
    def permuted_axes(self) -> int:
        """The most axes that the group exchanges with one another; 1 if it exchanges none."""
        return max(len(set(places)) for places in zip(*self.group))

    def axes(self, edge: int) -> list[list[slice]]:
        """Each axis in nearly equal pieces, none longer than the edge. The longer ones come first."""
        return [_Pieces.of(extent, edge).slices() for extent in self.extents]

    def tiles(self, edge: int) -> list[Tile]:
        return list(self.each_tile(edge))

    def each_tile(self, edge: int) -> Iterator[Tile]:
        """In order of their positions, and made only as they are asked for."""
        axes = self.axes(edge)
        counts = [len(axis) for axis in axes]
        for start in range(0, prod(counts), BLOCK):
            block = np.array(np.unravel_index(np.arange(start, min(start + BLOCK, prod(counts))), counts))
            for position, weights in _first_of_orbits(block, counts, self.group):
                yield Tile(tuple(axis[n] for axis, n in zip(axes, position)), weights)

    def census(self, edge: int) -> Counter[Kind]:
        """How many tiles there are of each kind, in closed form."""
        return _census(self, edge)


class _Pieces(NamedTuple):
    """Of an axis: so many of this length and one more, and then so many of this length."""

    length: int
    longer: int
    others: int

    @classmethod
    def of(cls, extent: int, edge: int) -> "_Pieces":
        count = -(-extent // edge)
        length, longer = divmod(extent, max(count, 1))
        return cls(length, longer, count - longer)

    def slices(self) -> list[slice]:
        ends = (n * self.length + min(n, self.longer) for n in range(self.longer + self.others + 1))
        return [slice(*pair) for pair in pairwise(ends)]

    def choices(self, count: int) -> list[tuple[list[int], int]]:
        """The lengths that so many distinct pieces can have, in their order, and in how many ways."""
        return [
            ([self.length + (n < longer) for n in range(count)], ways)
            for longer in range(count + 1)
            if (ways := comb(self.longer, longer) * comb(self.others, count - longer))
        ]


def _first_of_orbits(
    positions: np.ndarray, counts: Sequence[int], group: tuple[Permutation, ...]
) -> list[tuple[list[int], tuple[int, ...]]]:
    """Those of the positions [axis, tile] that come first in their orbits, with their weights."""
    strides = np.array([prod(counts[axis + 1 :]) for axis in range(len(counts))])
    for permutation in group[1:]:
        positions = positions[:, strides @ positions <= strides @ positions[list(permutation)]]
    images = np.array([strides @ positions[list(permutation)] for permutation in group])
    weights = np.array([(images[:n] != image).all(axis=0) for n, image in enumerate(images)], int)
    return list(zip(positions.T.tolist(), map(tuple, weights.T.tolist())))


def _families(group: tuple[Permutation, ...]) -> list[tuple[int, ...]]:
    """The sets of axes that the group exchanges with one another."""
    return sorted({tuple(sorted(set(places))) for places in zip(*group)})


@cache
def _orderings(group: tuple[Permutation, ...]) -> list[tuple[list[int], tuple[int, ...]]]:
    """A tile's weights depend only on how its positions rank within each family: the ranks, and those weights."""
    counts = [len(set(places)) for places in zip(*group)]
    return [
        (ranks, weights)
        for ranks, weights in _first_of_orbits(np.indices(counts).reshape(len(counts), -1), counts, group)
        if all(len(own := {ranks[axis] for axis in family}) == max(own) + 1 for family in _families(group))
    ]


@lru_cache(maxsize=1024)
def _census(domain: Domain, edge: int) -> Counter[Kind]:
    census: Counter[Kind] = Counter()
    families = _families(domain.group)
    pieces = [_Pieces.of(domain.extents[family[0]], edge) for family in families]
    for ranks, weights in _orderings(domain.group):
        distinct = [len({ranks[axis] for axis in family}) for family in families]
        for choice in product(*map(_Pieces.choices, pieces, distinct)):
            edges = {axis: lengths[ranks[axis]] for family, (lengths, _) in zip(families, choice) for axis in family}
            census[Kind(tuple(edges[axis] for axis in sorted(edges)), weights)] += prod(ways for _, ways in choice)
    return census
