"""Integrals with permutational symmetry, kept as the tiles in which kernels write and read them."""

from math import prod

import numpy as np
from numpy.typing import DTypeLike

from mpccgen.runtime import Domain

Slices = tuple[slice, ...]


class KeptTiles:
    """Keeps one tile of each orbit of the domain, which is all that a kernel with these symmetries reads.

    The domain is that of the last axes, and the `leading` ones are whole.
    """

    def __init__(self, leading: tuple[int, ...], domain: Domain, edge: int, dtype: DTypeLike) -> None:
        self.shape, self.dtype, self.tiles = (*leading, *domain.extents), np.dtype(dtype), {}
        # One array, since thousands of small ones would stay in the heap when they are freed.
        room, start = np.empty(kept_elements(leading, domain, edge), dtype), 0
        for tile in domain.tiles(edge):
            shape = (*leading, *tile.edges)
            self.tiles[_corner(tile.slices)] = room[start : (start := start + prod(shape))].reshape(shape)

    def __getitem__(self, slices: Slices) -> np.ndarray:
        return self.tiles[_corner(slices)]

    def __setitem__(self, slices: Slices, values: np.ndarray) -> None:
        if (tile := self.tiles.get(_corner(slices))) is not None:
            tile[...] = values


def kept_elements(leading: tuple[int, ...], domain: Domain, edge: int) -> int:
    return prod(leading) * sum(count * prod(kind.edges) for kind, count in domain.census(edge).items())


def _corner(slices: Slices) -> tuple[int, ...]:
    return tuple(cut.start for cut in slices if cut.start is not None)
