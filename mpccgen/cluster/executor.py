"""Runs a kernel's tile loops on the workers of a Dask cluster."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import cloudpickle
import numpy as np
from distributed import Future

from mpccgen.runtime.arrays import add
from mpccgen.runtime.buffers import Buffers
from mpccgen.runtime.domain import Tile
from mpccgen.runtime.loops import TileLoop
from mpccgen.runtime.threads import cuts, each, team

from .crew import Crew, Parcel
from .shares import Spread

Shards = dict[str, tuple[slice, Future]]  # a worker's rows, and the stack that holds them
FAILED = ("lost", "cancelled", "error")


@dataclass
class Sharded:
    """Stands for a stream whose rows lie on the workers. `build` makes them again for the crew as it is then."""

    shape: tuple[int, ...]
    dtype: np.dtype
    shards: Shards
    build: Callable[[], Shards]

    def on(self, crew: Crew) -> Shards:
        if list(self.shards) != crew.workers or any(stack.status in FAILED for _, stack in self.shards.values()):
            self.shards = {}  # the old ones go first
            self.shards = self.build()
        return self.shards


@dataclass
class ClusterExecutor(Spread):
    """Operands travel once a loop. Each worker runs a batch of tiles into sums of its own, which the workers add up."""

    crew: Crew = field(kw_only=True)

    def run_batches(
        self,
        body: Callable[..., None],
        loop: TileLoop,
        operands: Sequence[Any],
        sums: Sequence[np.ndarray],
        batches: Iterable[Sequence[Tile]],
    ) -> None:
        """A loop over a stream is one batch: each worker takes the rows that it holds."""
        if not all(loop.domain.extents):
            return
        streams = {n: operand for n, operand in enumerate(operands) if isinstance(operand, Sharded)}
        # A user's method has no module that a worker could import. Cloudpickle then sends the body itself.
        order = _Order(
            cloudpickle.dumps(body),
            [None if n in streams else operand for n, operand in enumerate(operands)],
            [(total.shape, total.dtype) for total in sums],
            loop.by_rows,
            loop.thin,
            dict(np.geterr()),
        )
        copies: dict[str, Future] = {}  # of the order, by worker

        def results(tiles: Sequence[Tile]) -> list[Parcel]:
            return self.crew.gather(self._submit(order, loop, list(streams.values()), tiles, copies))

        for tiles in batches:
            # Nothing is added before everything has arrived, so that a batch can be run again.
            for parcel in self.crew.persist(partial(results, tiles)):
                for n, (rows, values) in parcel.content.items():
                    add(sums[n][rows], values)

    def _submit(
        self, order: "_Order", loop: TileLoop, streams: list[Sharded], tiles: Sequence[Tile], copies: dict[str, Future]
    ) -> list[Future]:
        crew = self.crew
        shards = [stream.on(crew) for stream in streams]
        if shards:
            shares = [self._tiles_within(loop, rows) for rows, _ in shards[0].values()]
        else:
            shares = self.batches(loop, list(crew.threads.values()), tiles)
        busy = {worker: share for worker, share in zip(crew.workers, shares) if share}
        if lacking := [worker for worker in busy if worker not in copies or copies[worker].status in FAILED]:
            copies.update(zip(lacking, crew.broadcast(Parcel(order), lacking)))

        def tasks() -> list[Future]:
            results = {}
            for worker, share in busy.items():
                stacks = [held[worker][1] for held in shards]
                threads = crew.threads[worker]
                results[worker] = crew.submit(worker, _run_batch, copies[worker], Parcel(share), threads, *stacks)
            return self._summed(loop, results)

        return crew.together(tasks)

    def _summed(self, loop: TileLoop, results: dict[str, Future]) -> list[Future]:
        """Each worker's own rows, and one total of the other sums, added up in pairs."""
        submit, shared = self.crew.submit, tuple(n for n in range(len(loop.sums)) if n not in loop.by_rows)
        if not shared:
            return list(results.values())
        own_rows, parts = [], list(results.items())
        if loop.by_rows:
            own_rows = [submit(worker, _only, result, Parcel(loop.by_rows)) for worker, result in parts]
            parts = [(worker, submit(worker, _only, result, Parcel(shared))) for worker, result in parts]
        while len(parts) > 1:
            pairs = zip(parts[::2], parts[1::2])
            added = [(worker, submit(worker, _added, mine, other)) for (worker, mine), (_, other) in pairs]
            parts = added + parts[2 * len(added) :]
        return [*own_rows, parts[0][1]]

    def _tiles_within(self, loop: TileLoop, rows: slice) -> list[Tile]:
        length = rows.stop - rows.start
        pieces = cuts(length, -(-length // self.edge_of(loop)))
        return [Tile((slice(rows.start + cut.start, rows.start + cut.stop),), (1,)) for cut in pieces]


@dataclass(frozen=True)
class _Order:
    body: bytes
    operands: list[Any]  # None stands for a stream
    sums: list[tuple[tuple[int, ...], np.dtype]]
    by_rows: tuple[int, ...]
    thin: bool
    errors: dict[str, Any]


@dataclass(frozen=True)
class _Rows:
    """Some rows of an array, indexed as if all were there."""

    held: Any
    start: int

    def __getitem__(self, index: slice | tuple[slice, ...]) -> np.ndarray:
        rows, *rest = index if isinstance(index, tuple) else (index,)
        return self.held[rows.start - self.start : rows.stop - self.start][:, *rest]


def _run_batch(parcel: Parcel, batch: Parcel, threads: int, *stacks: Any) -> Parcel:
    """What the tiles add to each sum, by its number, with the rows that it belongs to."""
    order, tiles = parcel.content, batch.content
    body, rows = cloudpickle.loads(order.body), slice(tiles[0].slices[0].start, tiles[-1].slices[0].stop)
    streams = (_Rows(stack, rows.start) for stack in stacks)
    operands = [next(streams) if operand is None else _aligned(operand) for operand in order.operands]
    blocks: dict[int, tuple[Any, np.ndarray]] = {
        n: (rows, np.zeros((rows.stop - rows.start, *shape[1:]), dtype))
        if n in order.by_rows
        else (..., np.zeros(shape, dtype))
        for n, (shape, dtype) in enumerate(order.sums)
    }
    sums = [_Rows(block, rows.start) if n in order.by_rows else block for n, (_, block) in blocks.items()]
    buffers = Buffers()

    def work(tile: Tile) -> None:
        with buffers.in_use() if order.thin else nullcontext():
            body(*tile.slices, tile.weights, *operands, *sums)

    with team(threads), np.errstate(**order.errors):
        each(work, tiles)
    return Parcel(blocks)


def _aligned(operand: Any) -> Any:
    """A small array lies wherever it fell in its message, and the BLAS cannot read one at an odd address."""
    return operand.copy("K") if isinstance(operand, np.ndarray) and not operand.flags.aligned else operand


def _only(blocks: Parcel, numbers: Parcel) -> Parcel:
    return Parcel({n: blocks.content[n] for n in numbers.content})


def _added(mine: Parcel, other: Parcel) -> Parcel:
    """In place: no task is run twice, since a loop that fails starts afresh."""
    for n, (_, values) in mine.content.items():
        values += other.content[n][1]
    return mine
