"""Tasks on a fixed set of Dask workers, and starting over when one of them is lost.

Every task is pinned, because each takes all of a worker's threads and much of its memory.
"""

import asyncio
import concurrent.futures
import gc
import logging
import time
from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from distributed import Client, Future, KilledWorker

from mpccgen.errors import InputError

Result = TypeVar("Result")
POLL = 0.25  # seconds between looks at who is left
MOST_ATTEMPTS = 5
log = logging.getLogger("mpccgen")


class WorkerLost(Exception):
    pass


@dataclass(frozen=True, eq=False)
class Parcel:
    """Dask does not look inside it for tasks, and sends its arrays without a copy."""

    content: Any


class Crew:
    """`muster` gives the threads of each worker by its address, and waits if there is none."""

    def __init__(self, client: Client, muster: Callable[[], dict[str, int]]) -> None:
        self.client, self._muster = client, muster
        self.threads: dict[str, int] = {}
        self._direct = client.direct_to_workers is not False

    @property
    def workers(self) -> list[str]:
        return list(self.threads)

    def persist(self, work: Callable[[], Result]) -> Result:
        """The work's result. It is done again, on the workers that there are then, whenever one is lost."""
        for _ in range(MOST_ATTEMPTS):
            self.threads = self.threads or self._muster()
            try:
                return work()
            except (WorkerLost, KilledWorker, concurrent.futures.CancelledError, OSError) as error:
                cause, self.threads = str(error) or type(error).__name__, {}
                log.info("  a worker was lost, and its work is done again")
            time.sleep(POLL)  # for the scheduler to notice
            gc.collect()  # the error's frames refer to futures, whose data the workers would keep
        raise InputError(
            f"The cluster failed {MOST_ATTEMPTS} times at one step ({cause:.200}). "
            "Check that its workers have enough memory and time, and that this machine can reach them."
        )

    def submit(self, worker: str, function: Callable[..., Any], *arguments: Any) -> Future:
        return self.client.submit(function, *arguments, workers=[worker], pure=False)

    def send(self, parcels: dict[str, Parcel]) -> list[Future]:
        """Each parcel to its worker."""

        def scatter(worker: str, parcel: Parcel) -> Awaitable[Future]:
            return self.client.scatter(parcel, [worker], direct=self._direct, hash=False, asynchronous=True)

        return self.watch(lambda: _all(scatter(*pair) for pair in parcels.items()))

    def broadcast(self, parcel: Parcel, workers: Sequence[str]) -> list[Future]:
        """A copy on each worker. They pass it on, so that no link carries it more than twice."""
        copies = self.send(dict.fromkeys(workers[:2], parcel))
        for n, worker in enumerate(workers[2:]):
            copies.append(self.submit(worker, _passed_on, copies[n // 2]))
        return copies

    def gather(self, futures: Sequence[Future]) -> list[Any]:
        """Each result sets out as soon as it is ready."""

        def fetch(future: Future) -> Awaitable[Any]:
            # Dask's gather leaves a stray task if it is cancelled, so it is ended by releasing its future.
            task = asyncio.ensure_future(self.client.gather(future, direct=self._direct, asynchronous=True))
            task.add_done_callback(lambda _: task.cancelled() or task.exception())
            return asyncio.shield(task)

        try:
            return self.watch(lambda: _all(map(fetch, futures)))
        except BaseException:
            for future in futures:
                future.release()
            raise

    def wait(self, futures: Sequence[Future]) -> None:
        """Until they are done. Their results stay where they are, and any error is raised."""
        while not all(future.done() for future in futures):
            time.sleep(POLL / 10)
            self.check()
        self.gather([future for future in futures if future.status != "finished"])

    def together(self, submit: Callable[[], Result]) -> Result:
        """Submit tasks in one message. Otherwise the client sends the first, and holds the rest for 10 ms."""
        return self.watch(lambda: asyncio.sleep(0, submit()))

    def watch(self, start: Callable[[], Awaitable[Result]]) -> Result:
        """Await a call of the client's, unless a worker goes: Dask would wait for it to come back."""

        async def call() -> Result:
            return await start()

        loop: Any = self.client.loop
        pending = asyncio.run_coroutine_threadsafe(call(), loop.asyncio_loop)
        try:
            while not concurrent.futures.wait([pending], POLL).done:
                self.check()
            return pending.result()
        finally:
            pending.cancel()

    def check(self) -> None:
        if gone := self.threads.keys() - present(self.client).keys():
            raise WorkerLost(f"{min(gone)} left")


def present(client: Client) -> dict[str, int]:
    """The threads of each worker that the scheduler knows now."""
    try:
        if client.status == "running":
            return dict(sorted(client.nthreads(callback_timeout=60).items()))
    except OSError:
        pass
    raise InputError("The connection to the Dask scheduler is closed. Start the cluster again, and connect anew.")


async def _all(calls: Iterable[Awaitable[Result]]) -> list[Result]:
    """If one call fails the others are cancelled, so that none keeps its data alive on the workers."""
    tasks = list(map(asyncio.ensure_future, calls))
    try:
        return await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()


def _passed_on(parcel: Parcel) -> Parcel:
    return parcel
