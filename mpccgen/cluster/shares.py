"""How a loop is shared among a cluster's workers, and what that moves and holds. It needs no Dask."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from math import inf, prod

import numpy as np

from mpccgen.runtime.domain import Tile
from mpccgen.runtime.executor import PIECES, Executor
from mpccgen.runtime.loops import TileLoop

BANDWIDTH = 1e9  # bytes a second into or out of one process: about what Dask's TCP reaches
ROUNDS = 8  # in which the workers exchange the integrals over atomic orbitals
LATENCY = 0.02  # seconds for a loop's messages


@dataclass(frozen=True)
class Shape:
    """A cluster as a plan sees it. `threads` and `memory` (bytes) are the smallest worker's."""

    workers: int = 1
    threads: int = 1
    memory: float = inf
    local: bool = False  # the workers take their memory from this machine


@dataclass
class Spread(Executor):
    """Chooses the tiles for a cluster. `threads` are the client's, which runs the steps outside the loops."""

    shape: Shape = field(default_factory=Shape)

    def __post_init__(self) -> None:
        if self.shape.local:  # the workers' cores are idle between the loops
            self.threads = max(self.threads, min(self.shape.workers * self.shape.threads, os.cpu_count() or 1))

    @property
    def side_by_side(self) -> int:
        return self.shape.workers * self.shape.threads

    def pieces(self, loop: TileLoop) -> int:
        domain = loop.domain
        tiles = 4 * self.side_by_side * len(domain.group)
        return max(PIECES * (domain.permuted_axes - 1), round(tiles ** (1 / len(domain.extents))))

    def in_flight(self, loop: TileLoop) -> int:
        return sum(loop.sums)

    def batches(self, loop: TileLoop, threads: Sequence[int], tiles: Sequence[Tile] = ()) -> list[list[Tile]]:
        """Consecutive tiles for each worker, with flops in proportion to its threads. Some may get none."""
        tiles = tiles or self.tiles(loop)
        costs = np.array([_cost(loop, tile) for tile in tiles])
        owners = np.searchsorted(np.cumsum(threads) / sum(threads) * costs.sum(), np.cumsum(costs) - costs / 2)
        return [[tiles[n] for n in np.flatnonzero(owners == worker).tolist()] for worker in range(len(threads))]

    def busy(self, loop: TileLoop) -> int:
        """The workers that have a part in a loop."""
        workers = self.shape.workers
        return workers if loop.streams else sum(map(bool, self.batches(loop, [1] * workers)))

    def moved(self, loop: TileLoop) -> int:
        """The elements that cross between processes: the operands to each worker, and the sums from each."""
        rows, overlapping = _sums(loop)
        return self.busy(loop) * (loop.read + overlapping) + rows

    def on_a_worker(self, loop: TileLoop) -> int:
        """The most elements that a worker holds for a loop. Another worker's sums arrive while it has its own."""
        rows, overlapping = _sums(loop)
        tile = loop.tile_elements(self.edge_of(loop))
        return loop.read + 2 * overlapping + rows // self.shape.workers + tile * self.shape.threads

    def transfer_seconds(self, loop: TileLoop, itemsize: int, bandwidth: float = BANDWIDTH) -> float:
        """Operands go down a binary tree and sums come up one. Sums by rows all pass through the client's link."""
        (rows, overlapping), busy = _sums(loop), self.busy(loop)
        down = min(busy, 2) + 2 * max((busy + 1).bit_length() - 2, 0)
        up = 1 + max(busy - 1, 0).bit_length()
        return LATENCY + itemsize * (down * loop.read + up * overlapping + rows) / bandwidth

    def longest_share(self, loop: TileLoop) -> float:
        """The part of a loop's flops that the busiest thread does, since a tile is not split."""
        if loop.streams:
            return 1 / (self.shape.workers * self.shape.threads)
        batches = [[_cost(loop, tile) for tile in batch] for batch in self.batches(loop, [1] * self.shape.workers)]
        spans = [np.mean(costs) * -(-len(costs) // self.shape.threads) for costs in batches if costs]
        return float(max(spans) / sum(map(sum, batches))) if spans else 0.0


def _cost(loop: TileLoop, tile: Tile) -> float:
    return float(prod(tile.edges) + loop.tile_flops(tile))  # a loop of copies has no flops


def _sums(loop: TileLoop) -> tuple[int, int]:
    rows = sum(loop.sums[n] for n in loop.by_rows)
    return rows, sum(loop.sums) - rows
