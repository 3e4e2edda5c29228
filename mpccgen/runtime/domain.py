"""The tiles that a loop visits: a box of any number of axes, and one tile of each orbit of a permutation group."""

from collections import Counter
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from .threads import cuts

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
        """Each axis in nearly equal pieces, none longer than the edge."""
        return [cuts(extent, -(-extent // edge)) for extent in self.extents]

    def tiles(self, edge: int) -> list[Tile]:
        axes = self.axes(edge)
        positions, weights = self._orbits([len(axis) for axis in axes])
        return [
            Tile(tuple(axis[n] for axis, n in zip(axes, position)), tuple(weight))
            for position, weight in zip(positions.T.tolist(), weights.T.tolist())
        ]

    def census(self, edge: int) -> Counter[Kind]:
        """How many tiles there are of each kind, without making them."""
        return _census(self, edge)

    def _orbits(self, counts: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """The positions [axis, tile] of each orbit's first tile, and its weights [permutation, tile]."""
        positions = np.indices(counts, np.int32).reshape(len(counts), prod(counts))
        strides = np.array([prod(counts[axis + 1 :]) for axis in range(len(counts))])
        for permutation in self.group[1:]:
            positions = positions[:, strides @ positions <= strides @ positions[list(permutation)]]
        images = np.array([strides @ positions[list(permutation)] for permutation in self.group])
        return positions, np.array([(images[:n] != image).all(axis=0) for n, image in enumerate(images)], int)


@lru_cache(maxsize=1024)
def _census(domain: Domain, edge: int) -> Counter[Kind]:
    lengths = [[cut.stop - cut.start for cut in axis] for axis in domain.axes(edge)]
    if len(domain.group) == 1:
        choices = product(*(Counter(axis).items() for axis in lengths))
        return Counter({Kind(tuple(e for e, _ in choice), (1,)): prod(n for _, n in choice) for choice in choices})
    positions, weights = domain._orbits([len(axis) for axis in lengths])
    edges = np.array([np.array(axis, int)[along] for axis, along in zip(lengths, positions)])
    return Counter(map(Kind, zip(*edges.tolist()), zip(*weights.tolist())))
