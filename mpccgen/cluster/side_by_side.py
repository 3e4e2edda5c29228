"""Runs whole jobs side by side, one on each worker. Their progress comes to the client, which keeps the checkpoint."""

import logging
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from distributed import Future, get_worker
from threadpoolctl import threadpool_limits

from mpccgen.cluster.crew import POLL, Crew, Parcel, WorkerLost
from mpccgen.jobs.batch import Request, Series
from mpccgen.jobs.compute import compute
from mpccgen.jobs.documents import Document
from mpccgen.jobs.job import Job, log
from mpccgen.jobs.progress import Progress


@dataclass
class _Mail:
    lines: deque[tuple[int, str]] = field(default_factory=deque)
    latest: deque[Progress] = field(default_factory=lambda: deque(maxlen=1))


_mail: dict[str, _Mail] = {}  # on a worker, by the ticket of the job that it runs


class SideBySide:
    """`alone` makes a job what a worker runs by itself. `save` is called when any job's progress has changed."""

    def __init__(self, crew: Crew, alone: Callable[[Job], Job], save: Callable[[], None]) -> None:
        self.crew, self.alone, self.save = crew, alone, save
        self.waiting: deque[tuple[Series, Request]] = deque()
        self.running: dict[str, tuple[Series, Request, str, Future]] = {}

    def run(self, every: Iterable[Series]) -> None:
        for series in every:
            with suppress(StopIteration):
                self.waiting.append((series, next(series)))
        try:
            while self.waiting or self.running:
                worker, (outcome, reached, lines) = self.crew.persist(self._next_to_end)
                series, request, *_ = self.running.pop(worker)
                self._receive(request, lines, [reached])
                with suppress(StopIteration):
                    if isinstance(outcome, Exception):
                        self.waiting.append((series, series.throw(outcome)))
                    else:
                        settings = outcome["settings"] | _resources(request[0])
                        self.waiting.append((series, series.send(outcome | {"settings": settings})))
        finally:
            self.running.clear()  # Dask cancels what no future refers to

    def _next_to_end(self) -> tuple[str, Any]:
        crew = self.crew
        for worker, (series, request, _, future) in list(self.running.items()):
            if worker not in crew.threads or future.status not in ("pending", "finished"):
                del self.running[worker]
                self.waiting.appendleft((series, request))
        for worker in crew.workers:
            if self.waiting and worker not in self.running:
                series, (job, progress, neighbour) = self.waiting[0]
                (order,) = crew.send({worker: Parcel((self.alone(job), progress, neighbour))})
                ticket = uuid.uuid4().hex
                future = crew.submit(worker, _compute, order, ticket, crew.threads[worker])
                self.running[worker] = (*self.waiting.popleft(), ticket, future)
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
        tickets, client = [ticket for *_, ticket, _ in self.running.values()], self.crew.client
        workers = list(self.running)
        for worker, mail in self.crew.watch(lambda: client.run(_emptied, tickets, workers=workers)).items():
            self._receive(self.running[worker][1], *mail.content)

    def _receive(self, request: Request, lines: list[tuple[int, str]], latest: list[Progress]) -> None:
        job, progress, _ = request
        for reached in latest:
            vars(progress).update(vars(reached))
            self.save()
        for level, line in lines:
            log.log(level, "%s", line if line.startswith(job.name) else f"{job.name}: {line.strip()}")


def _resources(job: Job) -> Document:
    return {name: job.settings.as_document()[name] for name in ("scheduler", "max_memory")}


def _compute(order: Parcel, ticket: str, threads: int) -> Parcel:
    """The document or the error, the progress, and the lines of the log that have not been collected."""
    (job, progress, neighbour), worker, thread = order.content, get_worker(), threading.get_ident()
    task, mail = worker.state.tasks[worker.get_current_task()], _mail.setdefault(ticket, _Mail())

    class Post(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.thread == thread:
                mail.lines.append((record.levelno, record.getMessage()))

    def save() -> None:
        if task.state == "cancelled":  # the client has gone, and Dask cannot stop a task that runs
            raise CancelledError
        mail.latest.append(Progress(progress.density, dict(progress.snapshots), dict(progress.results)))

    post = Post()
    log.addHandler(post)
    log.setLevel(logging.INFO)
    outcome: Document | Exception
    try:
        with threadpool_limits(threads):  # Dask starts its workers with one
            outcome = compute(job, progress, neighbour, save)
    except (ValueError, MemoryError) as error:  # InputError and LinAlgError are ValueErrors
        outcome = error
    finally:
        log.removeHandler(post)
        del _mail[ticket]
    return Parcel((outcome, progress, _drained(mail.lines)))


def _emptied(tickets: list[str]) -> Parcel:
    mail = next(filter(None, map(_mail.get, tickets)), _Mail())
    return Parcel((_drained(mail.lines), _drained(mail.latest)))


def _drained(queue: deque) -> list[Any]:
    return [queue.popleft() for _ in range(len(queue))]
