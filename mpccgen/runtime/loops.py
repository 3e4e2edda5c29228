"""A kernel's tile loop at given sizes, as its module describes it to an executor."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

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
