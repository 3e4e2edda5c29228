"""Saves and logs each step of a stage, and times its corrections."""

import time
from collections.abc import Callable

from mpccgen.solve.snapshot import Corrected, Snapshot

from .job import log
from .progress import Progress


class Observer:
    def __init__(self, progress: Progress, stage: str, save: Callable[[], None]) -> None:
        self.progress, self.stage, self.save = progress, stage, save
        self.start = self.last_end = time.perf_counter()
        self.correction_seconds: dict[str, float] = {}

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.start

    def __call__(self, snapshot: Snapshot) -> None:
        before = self.progress.snapshots.get(self.stage)
        self.progress.snapshots[self.stage] = snapshot
        self.progress.results.pop(self.stage, None)
        self.save()
        state = snapshot.state
        if snapshot.corrections and state.iteration == (before.state.iteration if before else 0):
            self._correcting(snapshot.corrections)
            return
        self.last_end = time.perf_counter()
        energy = "" if state.energy is None else f"E(corr) = {state.energy:.9f}  "
        log.info("  iteration %3d  %sresidual %.1e  (%.1f s)", state.iteration, energy, state.residual, self.seconds)

    def _correcting(self, corrections: Corrected) -> None:
        if corrections.running:
            part = len(corrections.loops)  # an open shell's (T) has several
            name = corrections.running + (f", part {part}" if part > 1 else "")
            log.info("  %s: %.0f%%  (%.1f s)", name, 100 * corrections.share, self.seconds)
            return
        *_, name = corrections.finished
        began, self.last_end = self.last_end, time.perf_counter()
        self.correction_seconds[name] = self.last_end - began
        log.info("  %s: done  (%.1f s)", name, self.seconds)
