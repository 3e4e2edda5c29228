"""Runs a kernel's tile loops on the workers of a Dask cluster."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
import numpy as np
from distributed import Future

from .arrays import add
from .cluster_crew import Crew, Parcel
from .cluster_shares import Spread, Tile
from .executor import Loop
from .threads import cuts, each, team

Shards = dict[str, tuple[slice, Future]]  # a worker's rows, and the stack that holds them


@dataclass
class Sharded:
    """Stands for a stream whose rows lie on the workers. `build` makes them again for the crew as it is then."""

    shape: tuple[int, ...]
    dtype: np.dtype
    shards: Shards
    build: Callable[[], Shards]

    def on(self, crew: Crew) -> Shards:
        if list(self.shards) != crew.workers or any(stack.status != "finished" for _, stack in self.shards.values()):
            self.shards = {}  # the old ones go first
            self.shards = self.build()
        return self.shards


@dataclass
class ClusterExecutor(Spread):
    """Operands travel once a loop. Each worker runs a batch of tiles into sums of its own, which the workers add up."""

    crew: Crew = field(kw_only=True)

    def run(self, body: Callable[..., None], loop: Loop, operands: Sequence[Any], sums: Sequence[np.ndarray]) -> None:
        if not all(loop.extents):
            return
        # Nothing is added before everything has arrived, so that a loop can be run again.
        for parcel in self.crew.persist(lambda: self.crew.gather(self._submit(body, loop, operands, sums))):
            for n, (rows, values) in parcel.content.items():
                add(sums[n][rows], values)

    def _submit(
        self, body: Callable[..., None], loop: Loop, operands: Sequence[Any], sums: Sequence[np.ndarray]
    ) -> list[Future]:
        crew = self.crew
        streams = {n: operand.on(crew) for n, operand in enumerate(operands) if isinstance(operand, Sharded)}
        if streams:
            shards = next(iter(streams.values()))
            batches = [self._tiles_within(loop, rows) for rows, _ in shards.values()]
        else:
            batches = self.batches(loop, list(crew.threads.values()))
        busy = {worker: tiles for worker, tiles in zip(crew.workers, batches) if tiles}
        # A user's method has no module that a worker could import. Cloudpickle then sends the body itself.
        order = _Order(
            cloudpickle.dumps(body),
            [None if n in streams else operand for n, operand in enumerate(operands)],
            [(total.shape, total.dtype) for total in sums],
            loop.by_rows,
            dict(np.geterr()),
        )
        own_rows, overlapping = [], []
        for (worker, tiles), copy in zip(busy.items(), crew.broadcast(Parcel(order), list(busy))):
            stacks = [shards[worker][1] for shards in streams.values()]
            parts = crew.submit(worker, _run_batch, copy, Parcel(tiles), crew.threads[worker], *stacks)
            own_rows += [crew.submit(worker, _part, parts, 0)] if loop.by_rows else []
            overlapping.append((worker, crew.submit(worker, _part, parts, 1)))
        while len(overlapping) > 1:
            pairs = zip(overlapping[::2], overlapping[1::2])
            added = [(worker, crew.submit(worker, _added, mine, other)) for (worker, mine), (_, other) in pairs]
            overlapping = added + overlapping[2 * len(added) :]
        return [*own_rows, overlapping[0][1]]

    def _tiles_within(self, loop: Loop, rows: slice) -> list[Tile]:
        length = rows.stop - rows.start
        pieces = cuts(length, -(-length // self.edge_of(loop)))
        return [(slice(rows.start + cut.start, rows.start + cut.stop),) for cut in pieces]


@dataclass(frozen=True)
class _Order:
    body: bytes
    operands: list[Any]  # None stands for a stream
    sums: list[tuple[tuple[int, ...], np.dtype]]
    by_rows: tuple[int, ...]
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
    """The sums that the tiles have to themselves and those that they share, by number, each with its rows."""
    order, tiles = parcel.content, batch.content
    body, rows = cloudpickle.loads(order.body), slice(tiles[0][0].start, tiles[-1][0].stop)
    streams = (_Rows(stack, rows.start) for stack in stacks)
    operands = [next(streams) if operand is None else _aligned(operand) for operand in order.operands]
    own, shared, sums = {}, {}, list[Any]()
    for n, (shape, dtype) in enumerate(order.sums):
        if n in order.by_rows:
            own[n] = rows, np.zeros((rows.stop - rows.start, *shape[1:]), dtype)
            sums.append(_Rows(own[n][1], rows.start))
        else:
            shared[n] = ..., np.zeros(shape, dtype)
            sums.append(shared[n][1])
    with team(threads), np.errstate(**order.errors):
        each(lambda tile: body(*tile, *operands, *sums), tiles)
    return Parcel((own, shared))


def _aligned(operand: Any) -> Any:
    """An array lies wherever it fell in its message, and the BLAS cannot read one at an odd address."""
    return operand.copy("K") if isinstance(operand, np.ndarray) and not operand.flags.aligned else operand


def _part(parts: Parcel, number: int) -> Parcel:
    return Parcel(parts.content[number])


def _added(mine: Parcel, other: Parcel) -> Parcel:
    return Parcel({n: (rows, values + other.content[n][1]) for n, (rows, values) in mine.content.items()})
