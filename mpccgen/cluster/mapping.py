"""Maps a function over items on the workers. It travels once to each, and a large array once while it lives."""

import io
import pickle
import weakref
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from threading import Event
from typing import Any

import cloudpickle
import numpy as np
from distributed import Future

from mpccgen.runtime.threads import team

from .crew import POLL, Crew, Parcel, WorkerLost
from .executor import Sharded
from .remote import Place, RemoteItems, RemoteStack, serve

LARGE = 4_000_000  # bytes of an array
AHEAD = 2  # tasks for each that can run, which may be begun before an earlier one is read

Placed = tuple[str, Future]  # a worker, and a task or a value there


class Mapper:
    """A large array that it has sent becomes read-only, since the workers keep their copies."""

    def __init__(self, crew: Crew) -> None:
        self.crew, self._copies = crew, dict[int, dict[str, Future]]()

    def results(self, work: Callable[..., Any], items: Sequence[Any], *, whole: bool = False) -> Iterator[Any]:
        """In order. A task has one thread; or a `whole` worker, whose number of threads follows its item."""
        return _Map(self, work, items, whole).each(lambda placed: self.crew.gather([placed[1]])[0].content)

    def kept(self, work: Callable[[Any], list], items: Mapping[range, Any], recent: int) -> "Kept":
        return Kept(self, work, list(items), list(items.values()), recent)

    def close(self) -> None:
        """The workers may drop their copies."""
        for copies in self._copies.values():
            copies.clear()

    def holds(self, placed: Placed) -> bool:
        return placed[0] in self.crew.threads and placed[1].status == "finished"

    def loaded(self, work: Callable[..., Any]) -> dict[str, Future]:
        """The function on each worker. Whatever it reads there is made again first, if it was lost."""
        crew, workers, pickler = self.crew, self.crew.workers, _Pickler(file := io.BytesIO())
        pickler.dump(work)
        remote = {key: self._reader(value) for key, value in pickler.apart.items() if not isinstance(value, np.ndarray)}
        if crew.workers != workers:
            raise WorkerLost("the workers changed")
        crew.watch(lambda: crew.client.run(serve, workers=workers))
        arrays = {key: self._copies_of(value) for key, value in pickler.apart.items() if key not in remote}
        parcels = crew.broadcast(Parcel((np.frombuffer(file.getbuffer(), np.uint8), remote, list(arrays))), workers)
        return {
            worker: crew.submit(worker, _load, parcel, *(copies[worker] for copies in arrays.values()))
            for worker, parcel in zip(workers, parcels)
        }

    def _reader(self, value: "Sharded | Kept") -> Callable[[], Any]:
        if isinstance(value, Kept):
            for _ in value.fill():
                pass
            return partial(RemoteItems, value.places(), value.recent)
        places = [Place(worker, stack.key, cut.start, cut.stop) for worker, (cut, stack) in value.on(self.crew).items()]
        self.crew.wait([stack for _, stack in value.shards.values()])
        return partial(RemoteStack, value.shape, value.dtype, places)

    def _copies_of(self, array: np.ndarray) -> dict[str, Future]:
        if id(array) not in self._copies:
            array.flags.writeable = False
            weakref.finalize(array, self._copies.pop, id(array))
        copies = self._copies.setdefault(id(array), {})
        lacking = [
            worker for worker in self.crew.workers if not (worker in copies and self.holds((worker, copies[worker])))
        ]
        copies |= zip(lacking, self.crew.broadcast(Parcel(array), lacking))
        return copies


@dataclass(eq=False)
class Kept:
    """Stands for a list whose runs of items stay on the workers that made them. A task is given the list itself."""

    mapper: Mapper
    work: Callable[[Any], list]
    runs: Sequence[range]
    items: Sequence[Any]  # from which each run is made
    recent: int  # as many as a worker remembers of those that it has fetched
    made: dict[int, Placed] = field(default_factory=dict)

    def __len__(self) -> int:
        return self.runs[-1].stop if self.runs else 0

    def fill(self) -> Iterator[None]:
        """Makes the runs that no worker holds, and yields after each."""

        def finished(placed: Placed) -> Placed:
            self.mapper.crew.wait([placed[1]])
            return placed

        while lost := [n for n in range(len(self.runs)) if not (n in self.made and self.mapper.holds(self.made[n]))]:
            for n, placed in zip(lost, _Map(self.mapper, self.work, [self.items[n] for n in lost]).each(finished)):
                self.made[n] = placed
                yield

    def places(self) -> list[Place]:
        return [Place(self.made[n][0], self.made[n][1].key, run.start, run.stop) for n, run in enumerate(self.runs)]


class _Map:
    def __init__(self, mapper: Mapper, work: Callable[..., Any], items: Sequence[Any], whole: bool = False) -> None:
        self.mapper, self.crew, self.work, self.items, self.whole = mapper, mapper.crew, work, items, whole
        self.loaded, self.begun, self.ended = dict[str, Future](), dict[int, Placed](), Event()

    def each(self, read: Callable[[Placed], Any]) -> Iterator[Any]:
        for n in range(len(self.items)):
            yield self.crew.persist(partial(self._read, n, read))
            del self.begun[n]

    def _read(self, n: int, read: Callable[[Placed], Any]) -> Any:
        if list(self.loaded) != self.crew.workers:
            self.begun = {m: placed for m, placed in self.begun.items() if self.mapper.holds(placed)}
            self.loaded = self.mapper.loaded(self.work)
        try:
            while True:
                self.ended.clear()
                self._begin(n)
                if n in self.begun and self.begun[n][1].done():
                    return read(self.begun[n])
                if not self.ended.wait(POLL):
                    self.crew.check()
        except BaseException:
            self.loaded = {}
            raise

    def _begin(self, first: int) -> None:
        """A task on each thread that is free."""
        crew, ended = self.crew, self.ended
        free = Counter(dict.fromkeys(crew.workers, 1) if self.whole else crew.threads)
        waiting = [n for n in range(first, min(first + AHEAD * free.total(), len(self.items))) if n not in self.begun]
        free -= Counter(worker for worker, future in self.begun.values() if not future.done())
        for n in waiting[: free.total()]:
            ((worker, _),) = free.most_common(1)
            free[worker] -= 1
            arguments = (self.items[n], crew.threads[worker]) if self.whole else (self.items[n],)
            self.begun[n] = (
                worker,
                crew.submit(worker, _call, self.loaded[worker], *crew.send({worker: Parcel(arguments)})),
            )
            self.begun[n][1].add_done_callback(lambda _: ended.set())


class _Pickler(cloudpickle.Pickler):
    """It sets `apart` what the workers may have already."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.apart: dict[int, Any] = {}

    def persistent_id(self, value: Any) -> int | None:
        if isinstance(value, Sharded | Kept) or (isinstance(value, np.ndarray) and value.nbytes >= LARGE):
            self.apart[id(value)] = value
            return id(value)
        return None


def _load(parcel: Parcel, *arrays: Parcel) -> Parcel:
    pickled, remote, keys = parcel.content
    apart = {key: make() for key, make in remote.items()} | {key: own.content for key, own in zip(keys, arrays)}

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, key: int) -> Any:
            return apart[key]

    return Parcel(Unpickler(io.BytesIO(pickled)).load())


def _call(work: Parcel, arguments: Parcel) -> Parcel:
    with team(1):
        return Parcel(work.content(*arguments.content))
