"""Saves and logs each step of an embedding's run."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mpccgen.remarks import log
from mpccgen.solve.snapshot import Snapshot

from .job import Job
from .progress import Progress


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
