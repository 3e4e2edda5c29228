"""The one place where a command's jobs are checked, and then run in their order."""

from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mpccgen.chem.input.given import GivenMolecule
from mpccgen.files import check_outputs, locked
from mpccgen.methods.results import Estimate
from mpccgen.remarks import announce
from mpccgen.settings import Settings

from .checkpoint.identity import digest
from .composite import check_cores, combined, pair_doubts
from .compute import compute
from .job import Job
from .preamble import input_remarks
from .progress import Progress, Store
from .result import Result

UNCONVERGED_KEPT = 3  # jobs whose amplitudes a checkpoint keeps, for a run with more iterations


class Request(NamedTuple):
    """The arguments of `compute`."""

    job: Job
    progress: Progress
    neighbour: Progress | None

    @property
    def name(self) -> str:
        return self.job.name


Series = Generator[Request, Result, None]  # yields jobs in turn, and is sent each one's result or thrown its error


class Runner:
    """Runs series of jobs, and saves each step in the store."""

    def __init__(self, settings: Settings, store: Store) -> None:
        self.settings, self.store = settings, store

    @contextmanager
    def running(self, checkpoint_at: Callable[[str], AbstractContextManager[Store]]) -> Iterator[Store]:
        """With any checkpoint read and kept from other runs, and the workers started."""
        with ExitStack() as stack:
            if path := self.settings.checkpoint:
                self.store = stack.enter_context(checkpoint_at(path))
            if cluster := self.settings.scheduler:
                stack.enter_context(cluster.connected())
            yield self.store

    def run_here(self, series: Series) -> None:
        with suppress(StopIteration):
            request = next(series)
            while True:
                try:
                    result = compute(*request, partial(self.store.save_one, request.job, request.progress))
                except Exception as error:
                    request = series.throw(error)
                else:
                    request = series.send(result)

    def run_side_by_side(self, every: Iterable[Series]) -> None:
        from mpccgen.cluster.side_by_side import SideBySide

        def work(request: Request) -> Callable:
            return partial(_compute_and_report, request._replace(job=self._alone(request.job)))

        def receive(request: Request, reached: Progress) -> None:
            request.progress.become(reached)
            self.store.save_one(request.job, request.progress)

        with self.settings.scheduler.connected() as crew:
            SideBySide(crew, work, receive).run(every)

    def _alone(self, job: Job) -> Job:
        """The job as a worker runs it by itself."""
        room = self.settings.scheduler.memory_of_one(job.limit)
        return job.with_settings(scheduler=None, max_memory=room / 1e6 if room < np.inf else job.settings.max_memory)


class Batch(Runner):
    """Making one refuses all that can be refused before an SCF. `outputs` are further files, by their options.

    `jobs` has the first part of each job that was `asked` for, and then any second part of each.
    `repeats`: the job will be run at further geometries, each from the last one's amplitudes.
    """

    def __init__(
        self, asked: Sequence[Job], settings: Settings, outputs: Mapping[str, str | None] = {}, *, repeats: bool = False
    ) -> None:
        self.asked = asked
        self.jobs = jobs = [job for alike in zip(*(job.parts for job in asked)) for job in alike]
        super().__init__(settings, Store([Progress() for _ in jobs]))
        check_outputs({**settings.outputs, **outputs}, (path for job in jobs for path in job.inputs))
        for job in jobs:
            job.check_spin()
            if job.hamiltonian.point_charges:  # which any frame may run into
                job.hamiltonian.check(job.mol)
        for job in {kind_of(job): job for job in asked}.values():
            check_cores(job)
        keeps = repeats or len(jobs) > 1 or bool(settings.checkpoint or settings.compare)
        self.kinds = {kind_of(job): job for job in reversed(jobs)}  # so that a long scan is checked at once
        self.estimates: dict[tuple, Estimate] = {kind: job.estimate(keeps=keeps) for kind, job in self.kinds.items()}
        if not settings.dry_run:
            max(self.estimates.values(), key=lambda own: (not own.fits(jobs[0].limit), own.least)).check(jobs[0].limit)
        self.remarks = pair_doubts(asked)
        self.results: dict[int, Result] = {}

    @contextmanager
    def opened(self, purpose: str | dict | None = None) -> Iterator[Store]:
        """Running, on a checkpoint of these very jobs."""
        with self.running(partial(_checkpoint, self.jobs, purpose)) as store:
            yield store
        self.remarks += store.remarks

    def run_each(self) -> list[Result]:
        """Side by side where they can be. A job that `follows` waits for the first that was asked for."""
        announce(input_remarks(self.jobs[0]) if len(self.jobs) == 1 else ())
        with self.opened():
            return self.run_opened()

    def run_opened(self) -> list[Result]:
        for follows in (False, True):
            indices = [index for index, job in enumerate(self.jobs) if job.follows == follows]
            leaders = [self.store.progress[index - index % len(self.asked)] if follows else None for index in indices]
            if self.fit_side_by_side(len(indices)):
                self.run_side_by_side(map(self.job, indices, leaders))
            else:
                for place, (index, leader) in enumerate(zip(indices, leaders)):
                    self.run_here(self.job(index, leader, indices[:place]))
        return self.combined()

    def combined(self) -> list[Result]:
        """One for each job that was asked for."""
        results = [self.results[index] for index in range(len(self.jobs))]
        return [combined(job, results[index :: len(self.asked)]) for index, job in enumerate(self.asked)]

    def job(self, index: int, neighbour: Progress | None = None, earlier: Sequence[int] = ()) -> Series:
        """The series of one. The arrays of those `earlier` in its own series are then let go."""
        job, progress = self.jobs[index], self.store.progress[index]
        if progress.is_finished(job):
            self.results[index] = compute(job, progress)
        else:
            self.results[index] = replace((yield Request(job, progress, neighbour)), job=job)
            self._forget_arrays([*earlier, index])

    def series_in(self, store: Store) -> Series:
        """All its jobs, for a runner whose store knows them by their identities. Only their results stay there."""
        for index, job in enumerate(self.jobs):
            self.store.progress[index] = progress = store.progress_of(job)
            yield from self.job(index)
            if progress.density is not None and not progress.pending(job):
                progress.density = None
                progress.forget_amplitudes()
                store.save_one(job, progress)

    def fit_side_by_side(self, count: int) -> bool:
        """Whether each job fits on one worker, and so many keep at least half of the workers busy."""
        if not (cluster := self.settings.scheduler) or count < max(2, cluster.shape.workers / 2):
            return False
        return all(job.estimate(keeps=True).fits(job.limit) for job in map(self._alone, self.kinds.values()))

    def _forget_arrays(self, series: Sequence[int]) -> None:
        """Keep a leader's, and in a series those of the last job that converged and of the last few that did not."""
        every, has_leaders = self.store.progress, any(job.follows for job in self.asked)
        held = [k for k in series if every[k].density is not None and not (has_leaders and k % len(self.asked) == 0)]
        unconverged = [k for k in held if every[k].pending(self.jobs[k])]
        kept = [k for k in held if k not in unconverged][-1:]
        kept += unconverged[-UNCONVERGED_KEPT:] if self.settings.checkpoint else []
        for k in set(held) - set(kept):
            every[k].density = None
            every[k].forget_amplitudes()


def kind_of(job: Job) -> tuple:
    """Jobs of one kind differ only in their atoms' positions."""
    functions = digest(job.geometry.functions) if isinstance(job.geometry, GivenMolecule) else None
    return job.geometry.symbols, job.geometry.ghosts, job.state, job.ghosts, functions, job.share


@contextmanager
def _checkpoint(jobs: Sequence[Job], purpose: str | dict | None, path: str) -> Iterator[Store]:
    from .checkpoint.file import IN_USE, Checkpoint  # only now, so that a run without one starts sooner

    with locked(path, IN_USE):
        yield Checkpoint(path, jobs, purpose)


def _compute_and_report(request: Request, report: Callable[[Progress], None]) -> Result:
    return compute(*request, lambda: report(request.progress.copy()))
