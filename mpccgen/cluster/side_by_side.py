"""Runs whole pieces of work side by side, one on each worker. Their progress and their logs come to the client."""

import logging
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from distributed import Future, get_worker
from threadpoolctl import threadpool_limits

from mpccgen.cluster.crew import POLL, Crew, Parcel, WorkerLost
from mpccgen.errors import Missed

log = logging.getLogger("mpccgen")


class Named(Protocol):
    @property
    def name(self) -> str: ...


Request = TypeVar("Request", bound=Named)
Work = Callable[[Callable[[Any], None]], Any]  # can be pickled; is called with a function that reports its progress


class _Running(NamedTuple):
    series: Generator
    request: Any
    ticket: str
    future: Future


@dataclass
class _Mail:
    lines: deque[tuple[int, str]] = field(default_factory=deque)
    latest: deque[Any] = field(default_factory=lambda: deque(maxlen=1))


_mail: dict[str, _Mail] = {}  # on a worker, by the ticket of the work that it does


class SideBySide(Generic[Request]):
    """`work` makes a request into what a worker calls, anew if one is lost. `receive` is given a request's progress."""

    def __init__(self, crew: Crew, work: Callable[[Request], Work], receive: Callable[[Request, Any], None]) -> None:
        self.crew, self.work, self.receive = crew, work, receive
        self.waiting: deque[tuple[Generator, Request]] = deque()
        self.running: dict[str, _Running] = {}

    def run(self, every: Iterable[Generator[Request, Any, None]]) -> None:
        """Each series yields its requests in turn, and is sent each one's result or thrown its error."""
        unopened = iter(every)
        try:
            while self._open(unopened, 1) or self.running:
                self._open(unopened, self.crew.persist(lambda: len(self.crew.workers)))
                worker, (outcome, lines, latest) = self.crew.persist(self._next_to_end)
                series, request, *_ = self.running.pop(worker)
                self._deliver(request, lines, latest)
                with suppress(StopIteration):
                    following = series.throw(outcome) if isinstance(outcome, Exception) else series.send(outcome)
                    self.waiting.append((series, following))
        finally:
            self.running.clear()  # Dask cancels what no future refers to

    def _open(self, unopened: Iterator[Generator], count: int) -> bool:
        """Only until so many wait, since each holds its molecule. Says whether any does."""
        while len(self.waiting) < count and (series := next(unopened, None)):
            with suppress(StopIteration):
                self.waiting.append((series, next(series)))
        return bool(self.waiting)

    def _next_to_end(self) -> tuple[str, Any]:
        crew = self.crew
        for worker, (series, request, _, future) in list(self.running.items()):
            if worker not in crew.threads or future.status not in ("pending", "finished"):
                del self.running[worker]
                self.waiting.appendleft((series, request))
        for worker in crew.workers:
            if self.waiting and worker not in self.running:
                series, request = self.waiting[0]
                (order,) = crew.send({worker: Parcel(self.work(request))})
                ticket = uuid.uuid4().hex
                future = crew.submit(worker, _compute, order, ticket, crew.threads[worker])
                self.running[worker] = _Running(*self.waiting.popleft(), ticket, future)
        while True:
            for worker, (*_, future) in self.running.items():
                if future.status == "lost":
                    raise WorkerLost(f"{worker} left")
                if future.done():
                    return worker, crew.gather([future])[0].content
            time.sleep(POLL)
            crew.check()
            self._collect_mail()

    def _collect_mail(self) -> None:
        tickets, client = [running.ticket for running in self.running.values()], self.crew.client
        workers = list(self.running)
        for worker, mail in self.crew.watch(lambda: client.run(_emptied, tickets, workers=workers)).items():
            self._deliver(self.running[worker].request, *mail.content)

    def _deliver(self, request: Request, lines: list[tuple[int, str]], latest: list[Any]) -> None:
        for progress in latest:
            self.receive(request, progress)
        for level, line in lines:
            log.log(level, "%s", line if line.startswith(request.name) else f"{request.name}: {line.strip()}")


def _compute(order: Parcel, ticket: str, threads: int) -> Parcel:
    """The result or the error, the lines of the log that have not been collected, and the last progress if any."""
    worker, thread = get_worker(), threading.get_ident()
    task, mail = worker.state.tasks[worker.get_current_task()], _mail.setdefault(ticket, _Mail())
    last: list[Any] = []  # sent again at the end, in case its mail was lost

    class Post(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.thread == thread:
                mail.lines.append((record.levelno, record.getMessage()))

    def report(progress: Any) -> None:
        if task.state == "cancelled":  # the client has gone, and Dask cannot stop a task that runs
            raise CancelledError
        last[:] = [progress]
        mail.latest.append(progress)

    post = Post()
    log.addHandler(post)
    log.setLevel(logging.INFO)
    try:
        with threadpool_limits(threads):  # Dask starts its workers with one
            outcome = order.content(report)
    except (ValueError, Missed, MemoryError) as error:  # InputError and LinAlgError are ValueErrors
        outcome = error
    finally:
        log.removeHandler(post)
        del _mail[ticket]
    return Parcel((outcome, _drained(mail.lines), last))


def _emptied(tickets: list[str]) -> Parcel:
    mail = next(filter(None, map(_mail.get, tickets)), _Mail())
    return Parcel((_drained(mail.lines), _drained(mail.latest)))


def _drained(queue: deque) -> list[Any]:
    return [queue.popleft() for _ in range(len(queue))]
