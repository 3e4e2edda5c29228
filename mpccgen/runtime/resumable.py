"""Runs a kernel's long loops in batches, so that it can say how far it is, and go on from there in another run."""

import hashlib
import time
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from types import CodeType
from typing import Any, NamedTuple

import numpy as np

from .domain import Tile
from .executor import Executor
from .loops import TileLoop

SECONDS = 4.0  # of a batch, at least; the threads idle for half a tile at its end
MOST_BATCHES = 100
MOST_SAVED = 1_000_000  # elements of a loop's sums


class LoopState(NamedTuple):
    """A loop after some of its tiles."""

    signature: str  # of the loop's code and sizes: another's tiles and sums mean something else
    done: int
    total: int
    sums: tuple[np.ndarray, ...]


class Resumable:
    """Stands in for an executor, in one call of a kernel. The long loops are the thin ones, which have three axes."""

    def __init__(
        self, executor: Executor, earlier: Sequence[LoopState], report: Callable[[Sequence[LoopState]], None]
    ) -> None:
        self.executor, self.threads, self.earlier, self.report = executor, executor.threads, earlier, report
        self.finished: list[LoopState] = []

    def run(
        self, body: Callable[..., None], loop: TileLoop, operands: Sequence[Any], sums: Sequence[np.ndarray]
    ) -> None:
        if loop.thin and not loop.streams and sum(total.size for total in sums) <= MOST_SAVED:
            self.executor.run_batches(body, loop, operands, sums, self._batches(body, loop, sums))
        else:
            self.executor.run(body, loop, operands, sums)

    def _batches(self, body: Callable[..., None], loop: TileLoop, sums: Sequence[np.ndarray]) -> Iterator[list[Tile]]:
        """Each is asked for when the one before has been added to the sums."""
        total, together = self.executor.tile_count(loop), self.executor.side_by_side
        state = self._resumed(LoopState(_signature(body, loop, sums), 0, total, ()), sums)
        tiles, length = islice(loop.domain.each_tile(self.executor.edge_of(loop)), state.done, None), 2 * together
        while batch := list(islice(tiles, length)):
            start = time.perf_counter()
            yield batch
            rate = len(batch) / max(time.perf_counter() - start, 1e-6)
            length = together * int(np.ceil(max(rate * SECONDS, total / MOST_BATCHES) / together))
            state = state._replace(done=state.done + len(batch), sums=tuple(map(np.copy, sums)))
            self.report([*self.finished, state, *self.earlier[len(self.finished) + 1 :]])
        self.finished.append(state)

    def _resumed(self, start: LoopState, sums: Sequence[np.ndarray]) -> LoopState:
        """What an earlier run reached in this loop, with the sums set to it."""
        position = len(self.finished)
        if position >= len(self.earlier) or (saved := self.earlier[position]).signature != start.signature:
            return start
        for total, values in zip(sums, saved.sums):
            total[...] = values
        return saved


def _signature(body: Callable[..., None], loop: TileLoop, sums: Sequence[np.ndarray]) -> str:
    code = body.__code__
    text = repr((code.co_code, _constants(code), code.co_varnames, loop.domain, [total.shape for total in sums]))
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _constants(code: CodeType) -> tuple[Any, ...]:
    """With each lambda by its contents: its repr holds an address, which differs from run to run."""
    return tuple((x.co_code, x.co_names, _constants(x)) if isinstance(x, CodeType) else x for x in code.co_consts)
