"""Runs a kernel's tile loops on this machine's cores, and works out what a kernel costs with those tiles."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cache
from itertools import combinations_with_replacement, pairwise, product
from typing import Any

import numpy as np

CACHED = 2_000_000  # the elements that one tile's arrays may hold and stay in the last cache
FULL_SPEED = {1: 4, 2: 16}  # the shortest edges, by tiled axes, with which the matrix products run well
WORTH_THREADS = 30_000_000  # flops


@dataclass(frozen=True)
class Loop:
    """One tile loop at given sizes. Flops are counted as if every tile were visited."""

    extents: tuple[int, ...]
    triangular: bool
    flops: int
    mirrored_flops: int  # of the steps that a triangular loop runs off the diagonal only
    held: int  # the elements of the whole arrays that are alive meanwhile
    live: Callable[..., int]  # the most elements that one tile holds, by its edges


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def one_thread() -> AbstractContextManager:
    """Keeps each call of the BLAS on the thread that makes it."""
    return _blas().limit(limits=1)


def default_threads() -> int:
    """As many as NumPy's matrix product uses, so that OMP_NUM_THREADS and its kin are obeyed."""
    return max((library["num_threads"] for library in _blas().info()), default=os.cpu_count() or 1)


@dataclass
class Executor:
    """Gives each thread a tile of its own, with a one-thread BLAS, so that all of NumPy's work runs in parallel.

    `edge` fixes the length of the tiles. `budget` is the most elements that the tiles in flight may hold together.
    """

    threads: int = field(default_factory=default_threads)
    edge: int | None = None
    budget: int | None = None

    def edge_of(self, loop: Loop) -> int:
        if self.edge:
            return self.edge
        rank, longest = len(loop.extents), max(*loop.extents, 1)

        def fitting(edge: int, elements: float) -> int:
            while edge > 1 and loop.live(*[edge] * rank) > elements:
                edge = edge * 7 // 8
            return edge

        # Enough tiles to keep the threads busy, and to waste little on a triangle's diagonal.
        pieces = 1 if loop.flops < WORTH_THREADS else max(12 * loop.triangular, round((4 * self.threads) ** (1 / rank)))
        edge = max(min(FULL_SPEED[rank], longest), fitting(-(-longest // pieces), CACHED))
        return edge if self.budget is None else fitting(edge, self.budget / self.threads)

    def tiles(self, loop: Loop) -> list[tuple[slice, ...]]:
        edge = self.edge_of(loop)
        cuts = []
        for extent in loop.extents:
            count = -(-extent // edge)
            cuts.append([slice(*ends) for ends in pairwise(extent * n // max(count, 1) for n in range(count + 1))])
        return list(combinations_with_replacement(cuts[0], 2) if loop.triangular else product(*cuts))

    def run(self, body: Callable[..., None], loop: Loop, operands: Sequence[Any], sums: Sequence[np.ndarray]) -> None:
        """Call `body(*tile, *operands, *sums)` for each tile. It adds to the sums and changes nothing else."""
        tiles = self.tiles(loop)
        if self.threads == 1 or len(tiles) < 2:
            for tile in tiles:
                body(*tile, *operands, *sums)
            return
        errors = np.geterr()

        def work(tile: tuple[slice, ...]) -> None:
            with np.errstate(**errors):
                body(*tile, *operands, *sums)

        with one_thread(), ThreadPoolExecutor(self.threads) as pool:
            for _ in pool.map(work, tiles):  # an error, or Ctrl-C, cancels the tiles that wait
                pass


@dataclass(frozen=True)
class Cost:
    """A kernel at given sizes."""

    plain_flops: int  # outside the loops
    held: int  # the most elements alive outside the loops, without the arguments
    loops: Sequence[Loop]

    def flops(self, executor: Executor | None = None) -> int:
        total = self.plain_flops
        for loop in self.loops:
            if loop.triangular and (square := loop.extents[0] ** 2):
                tiles = (executor or Executor()).tiles(loop)
                below = sum((a.stop - a.start) * (b.stop - b.start) for a, b in tiles if a != b)
                total += (loop.flops * (square - below) + loop.mirrored_flops * below) // square
            else:
                total += loop.flops
        return total

    def elements(self, executor: Executor | None = None) -> int:
        executor = executor or Executor()

        def in_flight(loop: Loop) -> int:
            edges = (min(executor.edge_of(loop), extent) for extent in loop.extents)
            return loop.live(*edges) * min(executor.threads, len(executor.tiles(loop)))

        return max([self.held, *(loop.held + in_flight(loop) for loop in self.loops)])
