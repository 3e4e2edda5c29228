"""The one place where a command's jobs are checked, then estimated or run."""

from collections.abc import Mapping, Sequence

import numpy as np

from mpccgen.chem.geometry import distances
from mpccgen.errors import InputError

from .compute import Progress, compute, failed_document
from .documents import Document, document, gathered_warnings
from .estimate import Demand, check_demands
from .files import check_outputs
from .job import Job, log
from .settings import Settings

NEARBY = 0.6  # Angstrom: the most by which a short distance may change between frames for a warm start
SHORT = 8.0
UNCONVERGED_KEPT = 3  # jobs whose amplitudes a checkpoint keeps, for a run with more iterations


class Batch:
    """Making one refuses all that can be refused before an SCF. `outputs` are further files, by their options."""

    def __init__(self, jobs: Sequence[Job], settings: Settings, outputs: Mapping[str, str | None] = {}) -> None:
        self.jobs, self.settings = list(jobs), settings
        inputs = [settings.method, *{job.geometry.source for job in jobs}]
        check_outputs({"--checkpoint": settings.checkpoint, **outputs}, inputs)
        keeps = len(jobs) > 1 or bool(settings.checkpoint or settings.compare)
        # One for all the frames of a molecule, so that a long scan is checked at once.
        self.demands = {key: Demand.of(job, keeps=keeps) for key, job in {_kind(j): j for j in jobs[::-1]}.items()}
        check_demands(self.demands.values())
        self.progress = [Progress() for _ in jobs]
        self.warnings: list[str] = []
        self.save = lambda: None
        if settings.scheduler is not None:
            self.warnings.append("--scheduler has no effect: every job runs in this process.")
        if settings.checkpoint and not settings.dry_run:
            from .checkpoint import Checkpoint

            checkpoint = Checkpoint(settings.checkpoint, jobs)
            checkpoint.warnings += self.warnings
            self.progress, self.save, self.warnings = checkpoint.progress, checkpoint.save, checkpoint.warnings
        if len(jobs) == 1:
            for notice in jobs[0].notices():
                log.warning("%s", notice)

    def estimate(self, command: str) -> Document:
        """The document of a dry run. Its sizes are those of the largest job."""
        known = {key: d.as_document() | {"warnings": d.job.notices()} for key, d in self.demands.items()}
        parts: list[Document] = [known[_kind(job)] | {"name": job.name} for job in self.jobs]
        body = max(parts, key=lambda part: part["flops"]) | {
            "dry_run": True,
            "flops": sum(part["flops"] for part in parts),
            "seconds": {step: sum(part["seconds"][step] for part in parts) for step in ("scf", "correlation")},
            **{key: max(part[key] for part in parts) for key in ("peak_memory_bytes", "least_memory_bytes")},
            "parts": parts,
        }
        return document(command, body, self.settings, gathered_warnings(parts) + self.warnings)

    def run_each(self) -> list[Document]:
        """Jobs that are independent of each other."""
        return [self._run(index, job) for index, job in enumerate(self.jobs)]

    def run_in_series(self) -> list[Document]:
        """Frames: each keeps the first one's fragment counts, and starts from the last that converged."""
        points, size = [], self.settings.size
        last: int | None = None
        for index, frame in enumerate(self.jobs):
            job = frame.with_settings(size=size)
            neighbour = self.progress[last] if last is not None and _is_nearby(self.jobs[last], job) else None
            try:
                point = self._run(index, job, neighbour)
            except (InputError, np.linalg.LinAlgError) as error:
                point = failed_document(job, str(error))
                log.info("  failed")
            if point["fragment"]:
                size = size or tuple(point["fragment"]["avas_counts"])
            last = index if point["converged"] else last
            points.append(point)
        return points

    def _run(self, index: int, job: Job, neighbour: Progress | None = None) -> Document:
        finished_before = not self.progress[index].pending(job)
        result = compute(job, self.progress[index], neighbour, self.save)
        if not finished_before:
            self._forget_arrays(index)
        return result

    def _forget_arrays(self, index: int) -> None:
        """Of the jobs so far, keep those of the last that converged and of the last few that did not."""
        held = [k for k in range(index + 1) if self.progress[k].density is not None]
        unconverged = [k for k in held if self.progress[k].pending(self.jobs[k])]
        kept = [k for k in held if k not in unconverged][-1:]
        kept += unconverged[-UNCONVERGED_KEPT:] if self.settings.checkpoint else []
        for k in set(held) - set(kept):
            self.progress[k].density, self.progress[k].snapshots = None, {}


def _kind(job: Job) -> tuple:
    return job.geometry.symbols, job.charge, job.ghosts


def _is_nearby(old: Job, new: Job) -> bool:
    if old.geometry.symbols != new.geometry.symbols:
        return False
    before, after = (np.minimum(distances(job.geometry.coordinates), SHORT) for job in (old, new))
    return bool(abs(after - before).max() <= NEARBY)
