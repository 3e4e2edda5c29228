"""Logs how far a run has come, and saves each step of an embedding's."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mpccgen.remarks import log
from mpccgen.solve.snapshot import Snapshot

from .job import Job
from .progress import Progress


class Meter:
    """Logs a line a second at most, and the end of each stage that has had one. A terminal draws a bar from `share`."""

    def __init__(self) -> None:
        self.start = self.last_line = time.perf_counter()
        self.begun: dict[str, float] = {}

    def __call__(self, stage: str, share: float) -> None:
        now, shown = time.perf_counter(), self.begun.get(stage, 0)
        if (share == 1 and shown) or (share >= shown + 0.05 and now >= self.last_line + 1):
            self.begun[stage], self.last_line = share % 1, now
            log.info("  %s: %.0f%%  (%.1f s)", stage, 100 * share, now - self.start, extra={"share": share})


class Observer:
    def __init__(self, progress: Progress, stage: str, save: Callable[[], None]) -> None:
        self.progress, self.stage, self.save = progress, stage, save
        self.meter = Meter()
        self.start = self.last_end = self.meter.start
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
            self.meter(corrections.running + part, corrections.share)
        else:
            *_, name = corrections.finished
            self.correction_seconds[name], self.last_end = now - self.last_end, now
            log.info("  %s: done  (%.1f s)", name, now - self.start)
