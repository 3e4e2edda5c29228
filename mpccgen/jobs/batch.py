"""The one place where a command's jobs are checked, then estimated or run."""

from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import pairwise, takewhile
from typing import NamedTuple

import numpy as np

from mpccgen.chem.input.geometry import distances
from mpccgen.chem.input.given import GivenMolecule
from mpccgen.errors import InputError, Missed
from mpccgen.files import check_outputs
from mpccgen.remarks import Remark
from mpccgen.runtime.threads import cuts

from .compute import compute, failed_document
from .documents import Document, document
from .estimate import Demand, check_demands
from .extrapolation import extrapolated, pair_doubts
from .identity import digest
from .job import Job, log
from .preamble import preamble
from .progress import Progress
from .sentences import announce, gathered
from .settings import Settings

NEARBY = 0.6  # Angstrom: the most by which a short distance may change between frames for a warm start; a guess
SHORT = 8.0  # Angstrom: atoms further apart than this hardly feel each other move; a guess
UNCONVERGED_KEPT = 3  # jobs whose amplitudes a checkpoint keeps, for a run with more iterations
FAILURES = (InputError, Missed, np.linalg.LinAlgError)  # of one job, after which a scan goes on


class Request(NamedTuple):
    """The arguments of `compute`."""

    job: Job
    progress: Progress
    neighbour: Progress | None

    @property
    def name(self) -> str:
        return self.job.name


Series = Generator[Request, Document, None]  # yields jobs in turn, and is sent each one's document or thrown its error


class Batch:
    """Making one refuses all that can be refused before an SCF. `outputs` are further files, by their options.

    With two basis sets, `jobs` has all that were `asked` for in the smaller, and then all in the larger.
    `repeats`: the job will be run at further geometries, each from the last one's amplitudes.
    """

    def __init__(
        self, jobs: Sequence[Job], settings: Settings, outputs: Mapping[str, str | None] = {}, *, repeats: bool = False
    ) -> None:
        self.asked, self.settings = list(jobs), settings
        self.jobs = jobs = [job for in_one in zip(*(job.in_each_basis() for job in jobs)) for job in in_one]
        check_outputs({"--checkpoint": settings.checkpoint, **outputs}, (path for job in jobs for path in job.inputs))
        for job in jobs:
            job.check_spin()
            if job.hamiltonian.point_charges:  # which any frame may run into
                job.hamiltonian.check(job.molecule())
        keeps = repeats or len(jobs) > 1 or bool(settings.checkpoint or settings.compare)
        # One for all the frames of a molecule, so that a long scan is checked at once.
        first_of_kind = {_kind(job): job for job in reversed(jobs)}
        self.demands = {kind: Demand.of(job, keeps=keeps) for kind, job in first_of_kind.items()}
        check_demands(self.demands.values())
        self.progress = [Progress() for _ in jobs]
        self.remarks: list[Remark] = []
        self.save = lambda: None
        self.documents: dict[int, Document] = {}
        if settings.checkpoint and not settings.dry_run:
            from .checkpoint import Checkpoint

            checkpoint = Checkpoint(settings.checkpoint, jobs)
            self.progress, self.save, self.remarks = checkpoint.progress, checkpoint.save, checkpoint.remarks
        if settings.basis_pair:
            self.remarks += pair_doubts(self.asked)
        if len(jobs) == 1:
            announce(preamble(jobs[0])["remarks"])

    def estimate(self, command: str) -> Document:
        """The document of a dry run. Its sizes are those of the largest job."""
        known = {key: d.as_document() | preamble(d.job) for key, d in self.demands.items()}
        parts: list[Document] = [known[_kind(job)] | {"name": job.name} for job in self.jobs]
        body = max(parts, key=lambda part: part["flops"]) | {
            "dry_run": True,
            "flops": sum(part["flops"] for part in parts),
            "seconds": {step: sum(part["seconds"][step] for part in parts) for step in ("scf", "correlation")},
            **{key: max(part[key] for part in parts) for key in ("peak_memory_bytes", "least_memory_bytes")},
            "side_by_side": self._fit_side_by_side(len(self.asked) - 1 if command == "scan" else len(self.jobs)),
            "parts": parts,
        }
        return document(command, body, self.settings, gathered(parts) + self.remarks)

    def run_each(self) -> list[Document]:
        """Jobs that are independent of each other."""
        indices = range(len(self.jobs))
        with self.settings.connected():
            if self._fit_side_by_side(len(indices)):
                self._run_side_by_side(self._job(index, self.jobs[index]) for index in indices)
            else:
                for index in indices:
                    self._run_here(self._job(index, self.jobs[index], earlier=range(index)))
        return self._results()

    def run_in_series(self) -> list[Document]:
        """Frames: each keeps the first one's fragment counts, and starts from the last that converged."""
        with self.settings.connected():
            for first in range(0, len(self.jobs), len(self.asked)):
                self._run_series(range(first, first + len(self.asked)))
        return self._results()

    def _results(self) -> list[Document]:
        """One for each job that was asked for."""
        documents = [self.documents[index] for index in range(len(self.jobs))]
        if not self.settings.basis_pair:
            return documents
        return [extrapolated(job, documents[index :: len(self.asked)]) for index, job in enumerate(self.asked)]

    def _run_series(self, indices: range) -> None:
        """On a cluster, the frames after the first that converges are cut into a stretch for each worker."""
        self._run_here(self._frames(indices, until_converged=self._fit_side_by_side(len(indices) - 1)))
        if rest := [index for index in indices if index not in self.documents]:
            first, count = rest[0] - 1, min(len(rest), self.settings.scheduler.shape.workers)
            stretches = [rest[cut] for cut in cuts(len(rest), count)]
            self._run_side_by_side(self._frames(stretch, first) for stretch in stretches)
            for before, stretch in pairwise(stretches):
                self._join(before, stretch)

    def _join(self, before: Sequence[int], stretch: Sequence[int]) -> None:
        """Frames that open a stretch and did not converge are run again from their neighbour, as in one series."""
        last = max((index for index in before if self.documents[index]["converged"]), default=None)
        again = list(takewhile(lambda index: not self.documents[index]["converged"], stretch))
        if again and last is not None and _is_nearby(self.jobs[last], self.jobs[again[0]]):
            for index in again:
                self.progress[index] = Progress()
            self._run_here(self._frames(again, last))

    def _frames(self, indices: Sequence[int], last: int | None = None, *, until_converged: bool = False) -> Series:
        for place, index in enumerate(indices):
            alike = (d for k, d in self.documents.items() if self.jobs[k].cardinal == self.jobs[index].cardinal)
            job = self.jobs[index].with_counts_of(list(alike))
            neighbour = self.progress[last] if last is not None and _is_nearby(self.jobs[last], job) else None
            try:
                yield from self._job(index, job, neighbour, indices[:place])
            except FAILURES as error:
                self.documents[index] = failed_document(job, str(error))
                log.info("  failed")
            if self.documents[index]["converged"]:
                last = index
                if until_converged:
                    return

    def _job(self, index: int, job: Job, neighbour: Progress | None = None, earlier: Sequence[int] = ()) -> Series:
        if not self.progress[index].is_finished(job):
            result = yield Request(job, self.progress[index], neighbour)
            asked = {name: job.settings.as_document()[name] for name in ("scheduler", "max_memory")}  # not a worker's
            self.documents[index] = result | {"settings": result["settings"] | asked}
            self._forget_arrays([*earlier, index])
        else:
            self.documents[index] = compute(job, self.progress[index])

    def _run_here(self, series: Series) -> None:
        with suppress(StopIteration):
            request = next(series)
            while True:
                try:
                    result = compute(*request, self.save)
                except FAILURES as error:
                    request = series.throw(error)
                else:
                    request = series.send(result)

    def _run_side_by_side(self, every: Iterable[Series]) -> None:
        from mpccgen.cluster.side_by_side import SideBySide

        def work(request: Request) -> Callable:
            return partial(_compute_and_report, request._replace(job=self._alone(request.job)))

        def receive(request: Request, reached: Progress) -> None:
            vars(request.progress).update(vars(reached))
            self.save()

        with self.settings.connected() as crew:
            SideBySide(crew, work, receive).run(every)

    def _fit_side_by_side(self, count: int) -> bool:
        """Whether each job fits on one worker, and so many keep at least half of the workers busy."""
        cluster = self.settings.scheduler
        if not cluster or count < max(2, cluster.shape.workers / 2):
            return False
        alone = [self._alone(demand.job) for demand in self.demands.values()]
        return all(Demand.of(job, keeps=True).estimate.fits(job.limit) for job in alone)

    def _alone(self, job: Job) -> Job:
        """The job as a worker runs it by itself."""
        room = self.settings.scheduler.memory_of_one(job.limit)
        return job.with_settings(scheduler=None, max_memory=room / 1e6 if room < np.inf else job.settings.max_memory)

    def _forget_arrays(self, series: Sequence[int]) -> None:
        """Of a series' jobs so far, keep those of the last that converged and of the last few that did not."""
        held = [k for k in series if self.progress[k].density is not None]
        unconverged = [k for k in held if self.progress[k].pending(self.jobs[k])]
        kept = [k for k in held if k not in unconverged][-1:]
        kept += unconverged[-UNCONVERGED_KEPT:] if self.settings.checkpoint else []
        for k in set(held) - set(kept):
            self.progress[k].density, self.progress[k].snapshots = None, {}


def _compute_and_report(request: Request, report: Callable[[Progress], None]) -> Document:
    return compute(*request, lambda: report(request.progress.copy()))


def _kind(job: Job) -> tuple:
    """Jobs of one kind differ only in their atoms' positions."""
    functions = digest(job.geometry.functions) if isinstance(job.geometry, GivenMolecule) else None
    return job.geometry.symbols, job.charge, job.multiplicity, job.ghosts, functions, job.cardinal


def _is_nearby(old: Job, new: Job) -> bool:
    if _kind(old) != _kind(new):
        return False
    before, after = (np.minimum(distances(job.geometry.coordinates), SHORT) for job in (old, new))
    return bool(abs(after - before).max() <= NEARBY)
