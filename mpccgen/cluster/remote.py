"""Data that stays on the worker which made it, and that a task on any other reads piece by piece."""

import asyncio
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from distributed import get_worker
from distributed.protocol import to_serialize

from mpccgen.storage.packed import PackedStack

from .crew import Parcel, WorkerLost


class Place(NamedTuple):
    """Some consecutive rows or items, as one of Dask's values."""

    address: str
    key: Any
    start: int
    stop: int


def serve(dask_worker: Any) -> None:
    """Let a worker answer reads. A task would have to wait for a thread, which may itself be waiting to read."""
    dask_worker.handlers["mpccgen_read"] = lambda **which: to_serialize(Parcel(_part(dask_worker, **which)))


def _part(worker: Any, key: str, start: int, stop: int) -> Any:
    if (held := worker.data.get(key)) is None:
        return None
    return held.read(start, stop) if isinstance(held, PackedStack) else held.content[start:stop]


class _Reader:
    """It is made on the worker that will read."""

    def __init__(self, places: Sequence[Place]) -> None:
        self.places = places
        self.worker: Any = get_worker()

    def __call__(self, start: int, stop: int) -> list[Any]:
        overlaps = ((place, max(start, place.start), min(stop, place.stop)) for place in self.places)
        return [self._from(place, low - place.start, high - place.start) for place, low, high in overlaps if low < high]

    def _from(self, place: Place, start: int, stop: int) -> Any:
        async def fetch() -> Any:
            return (await self.worker.rpc(place.address).mpccgen_read(key=place.key, start=start, stop=stop)).content

        if place.address == self.worker.address:
            found = _part(self.worker, place.key, start, stop)
        else:
            found = asyncio.run_coroutine_threadsafe(fetch(), self.worker.loop.asyncio_loop).result()
        if found is None:
            raise WorkerLost(f"{place.address} has lost its share")
        return found


class RemoteStack(PackedStack):
    """A stack whose rows lie on the workers."""

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype, places: Sequence[Place]) -> None:
        super().__init__(0, shape[1], dtype)
        self.shape, self._read = (shape[0], shape[1], shape[1]), _Reader(places)

    def read(self, start: int, stop: int) -> np.ndarray:
        parts = self._read(start, stop)
        return parts[0] if len(parts) == 1 else np.concatenate([self._rows, *parts])


class RemoteItems:
    """A list whose items lie on the workers. The `recent` ones are not fetched again."""

    def __init__(self, places: Sequence[Place], recent: int) -> None:
        read, self._length = _Reader(places), places[-1].stop if places else 0
        self._item = lru_cache(recent)(lambda n: read(n, n + 1)[0][0])

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, n: int) -> Any:
        return self._item(range(self._length)[n])
