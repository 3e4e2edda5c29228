"""A kernel's tile loop at given sizes, as its module describes it to an executor."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from math import prod
from typing import Any

from .domain import Domain, Kind, Tile

ByEdges = Callable[..., int]


@dataclass(frozen=True)
class TileLoop:
    """A key of `flops` numbers some permutations. Its section of the body runs if any of them has weight."""

    domain: Domain
    flops: Mapping[tuple[int, ...], ByEdges]
    held: int  # the elements of the whole arrays that are alive meanwhile
    live: ByEdges  # the most elements that one tile holds
    thin: bool = field(default=False, kw_only=True)  # compiled for tiles of one index on each axis
    spared: Mapping[int, ByEdges] = field(default_factory=dict, kw_only=True)  # flops, by a tile's first zero weight
    # What travels when the tiles run in other processes:
    read: int = 0  # the operands' elements, without a stream's
    sums: tuple[int, ...] = ()  # the elements of each
    by_rows: tuple[int, ...] = ()  # the sums of which a tile touches only its own rows
    streams: bool = False  # whether an operand is a stream

    def tile_flops(self, tile: Tile | Kind) -> int:
        running = (flops for images, flops in self.flops.items() if any(tile.weights[n] for n in images))
        spared = self.spared.get(tile.weights.index(0)) if 0 in tile.weights else None
        return sum(flops(*tile.edges) for flops in running) - (spared(*tile.edges) if spared else 0)

    def total_flops(self, edge: int) -> int:
        return sum(count * self.tile_flops(kind) for kind, count in self.domain.census(edge).items())

    def tile_elements(self, edge: int) -> int:
        """The most that one tile of this edge holds."""
        return self.live(*(min(edge, extent) for extent in self.domain.extents))

    def arguments(self, tile: Tile) -> Sequence[Any]:
        """What the body is told of its tile."""
        return (*tile.slices, tile.weights)


class Loop(TileLoop):
    """A loop as modules of version 1 describe it: over one axis, or a square or a triangle of two."""

    def __init__(
        self,
        extents: tuple[int, ...],
        triangular: bool,
        flops: int,
        mirrored_flops: int,
        held: int,
        live: ByEdges,
        read: int = 0,
        sums: tuple[int, ...] = (),
        by_rows: tuple[int, ...] = (),
        streams: bool = False,
    ) -> None:
        def share_of(total: int) -> ByEdges:
            return lambda *edges: total * prod(edges) // max(prod(extents), 1)

        if triangular:
            domain, sections = Domain(extents, ((0, 1), (1, 0))), {(0,): flops, (1,): mirrored_flops}
        else:
            domain, sections = Domain(extents, (tuple(range(len(extents))),)), {(0,): flops}
        by_edges: dict[tuple[int, ...], ByEdges] = {images: share_of(total) for images, total in sections.items()}
        super().__init__(domain, by_edges, held, live, read, sums, by_rows, streams)

    def arguments(self, tile: Tile) -> Sequence[Any]:
        return tile.slices
