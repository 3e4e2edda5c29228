"""Runs a kernel's tile loops on this machine's cores, and works out what a kernel costs with those tiles."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import wraps
from itertools import combinations_with_replacement, product
from math import prod
from typing import Any, ParamSpec, TypeVar

import numpy as np

from .threads import cuts, default_threads, each, team

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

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
    # What travels when the tiles run in other processes:
    read: int = 0  # the operands' elements, without a stream's
    sums: tuple[int, ...] = ()  # the elements of each
    by_rows: tuple[int, ...] = ()  # the sums of which a tile touches only its own rows
    streams: bool = False  # whether an operand is a stream


@dataclass
class Executor:
    """Chooses the tiles, and gives each thread a tile of its own.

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
            # Shorter tiles than half the full-speed ones would save little memory, and cost a great deal of time.
            while edge > FULL_SPEED[rank] // 2 and loop.live(*[edge] * rank) > elements:
                edge = edge * 7 // 8
            return edge

        edge = max(min(FULL_SPEED[rank], longest), fitting(-(-longest // self.pieces(loop)), CACHED))
        return edge if self.budget is None else fitting(edge, self.budget / self.threads)

    def pieces(self, loop: Loop) -> int:
        """Of an axis: enough to keep the threads busy, and to waste little on a triangle's diagonal."""
        if loop.flops < WORTH_THREADS:
            return 1
        return max(12 * loop.triangular, round((4 * self.threads) ** (1 / len(loop.extents))))

    def axes(self, loop: Loop) -> list[list[slice]]:
        edge = self.edge_of(loop)
        return [cuts(extent, -(-extent // edge)) for extent in loop.extents]

    def tiles(self, loop: Loop) -> list[tuple[slice, ...]]:
        axes = self.axes(loop)
        return list(combinations_with_replacement(axes[0], 2) if loop.triangular else product(*axes))

    def in_flight(self, loop: Loop) -> int:
        """The elements that this process holds for a loop, beside its whole arrays."""
        edges = (min(self.edge_of(loop), extent) for extent in loop.extents)
        counts = [len(axis) for axis in self.axes(loop)]
        tiles = counts[0] * (counts[0] + 1) // 2 if loop.triangular else prod(counts)
        return loop.live(*edges) * min(self.threads, tiles)

    def run(self, body: Callable[..., None], loop: Loop, operands: Sequence[Any], sums: Sequence[np.ndarray]) -> None:
        """Call `body(*tile, *operands, *sums)` for each tile. It adds to the sums and changes nothing else."""
        each(lambda tile: body(*tile, *operands, *sums), self.tiles(loop))


def threaded(kernel: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Runs a kernel on its executor's team of threads."""

    @wraps(kernel)
    def run(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        executor: Any = keywords.get("executor") or Executor()
        keywords["executor"] = executor
        with team(executor.threads):
            return kernel(*arguments, **keywords)

    return run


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
                diagonal = sum((cut.stop - cut.start) ** 2 for cut in (executor or Executor()).axes(loop)[0])
                below = (square - diagonal) // 2
                total += (loop.flops * (square - below) + loop.mirrored_flops * below) // square
            else:
                total += loop.flops
        return total

    def elements(self, executor: Executor | None = None) -> int:
        executor = executor or Executor()
        return max([self.held, *(loop.held + executor.in_flight(loop) for loop in self.loops)])
