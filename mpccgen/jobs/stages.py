"""One method on one SCF, with each step saved and logged."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mpccgen.methods.local import Local
from mpccgen.methods.reference import Reference
from mpccgen.remarks import log
from mpccgen.solve.snapshot import Snapshot

from .job import Job
from .progress import Progress
from .result import Scf, Stage


class Observer:
    def __init__(self, progress: Progress, stage: str, save: Callable[[], None]) -> None:
        self.progress, self.stage, self.save = progress, stage, save
        self.start = self.last_end = time.perf_counter()
        self.correction_seconds: dict[str, float] = {}

    def resumed(self, job: Job) -> Snapshot | None:
        """What an earlier run has left. Corrections are kept only if it was cut off in them, and in this precision."""
        if not (snapshot := self.progress.snapshots.get(self.stage)):
            return None
        log.info("  resumed at iteration %d", snapshot.state.iteration)
        is_narrow = any(block.dtype == np.float32 for block in snapshot.state.amplitudes.values())
        if self.stage in self.progress.stages or (is_narrow and job.settings.precision == "double"):
            return replace(snapshot, corrections=None)
        if (begun := snapshot.corrections) and begun.running:
            log.info("  %s: resumed at %.0f%%", begun.running, 100 * begun.share)
        return snapshot

    def __call__(self, snapshot: Snapshot) -> None:
        before = self.progress.snapshots.get(self.stage)
        self.progress.snapshots[self.stage] = snapshot
        self.progress.stages.pop(self.stage, None)
        self.save()
        state, corrections, now = snapshot.state, snapshot.corrections, time.perf_counter()
        if not corrections or state.iteration != (before.state.iteration if before else 0):
            energy = "" if state.energy is None else f"E(corr) = {state.energy:.9f}  "
            log.info(
                "  iteration %3d  %sresidual %.1e  (%.1f s)", state.iteration, energy, state.residual, now - self.start
            )
            self.last_end = now
        elif corrections.running:
            part = f", part {len(corrections.loops)}" * (len(corrections.loops) > 1)  # an open shell's (T) has several
            log.info(
                "  %s%s: %.0f%%  (%.1f s)",
                corrections.running,
                part,
                100 * corrections.share,
                now - self.start,
                extra={"share": corrections.share},
            )
        else:
            *_, name = corrections.finished
            self.correction_seconds[name], self.last_end = now - self.last_end, now
            log.info("  %s: done  (%.1f s)", name, now - self.start)


def run_embedding(job: Job, reference: Reference, scf: Scf, observer: Observer, nearby: Snapshot | None) -> Stage:
    calculation = job.calculation(reference)
    log.info("  %s: %s", job.method.name, repr(calculation.fragment).strip("<>").lower())
    found = calculation.solve(observer.resumed(job) or (nearby and calculation.start_from(nearby)), observer)
    seconds = {name: observer.correction_seconds.get(name, 0.0) for name in found.corrections}
    return Stage(
        scf, found, job.settings.tol, time.perf_counter() - observer.start, seconds, job.counts, None, calculation
    )


def run_local(job: Job, reference: Reference, scf: Scf, progress: Progress, save: Callable[[], None]) -> Stage:
    start, calculation = time.perf_counter(), Local(reference, job.method)

    def keep(state: Mapping[str, Any]) -> None:
        progress.local = state
        save()

    def report(stage: str, done: int, total: int) -> None:
        """A terminal draws a bar from `share`."""
        if 10 * done // max(total, 1) != 10 * (done - 1) // max(total, 1):
            share = done / max(total, 1)
            log.info("  %s: %.0f%%  (%.1f s)", stage, 100 * share, time.perf_counter() - start, extra={"share": share})

    log.info("  %s: accuracy %s%s", job.method.name, job.settings.accuracy, ", resumed" * bool(progress.local))
    found = calculation.solve(job.limit, start=progress.local, save=keep, progress=report)
    seconds = {name: (found.local or {}).get("seconds", {}).get(name, 0.0) for name in found.corrections}
    return Stage(scf, found, None, time.perf_counter() - start, seconds, job.counts, None, calculation)
