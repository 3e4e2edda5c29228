"""One job's energy and derivatives, as its atoms move."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpccgen.chem.input.geometry import largest_change

from .composite import combined
from .compute import compute
from .job import Job
from .progress import Progress, Store, Visit
from .result import Result, Stage

SAME_PLACE = 1e-6  # Angstrom
REACH = 0.03  # Angstrom; a guess, wide enough for finite differences and for an optimiser's last steps


class Surface:
    """At its anchor it is what `run` gives. Nearby it is smooth: it keeps the anchor's counts and SCF solution.

    A geometry in which a distance has changed by more than the `reach` becomes the anchor. Each starts from the last
    one's amplitudes. A `store` records every gradient, so that none is computed twice.
    """

    def __init__(self, job: Job, reach: float = REACH, store: Store | None = None) -> None:
        self.job, self.reach, self.records = job, reach, store is not None
        self.store = store or Store([Progress() for _ in job.parts])
        self.anchor: list[Result] = []
        self.latest = np.full_like(job.geometry.coordinates, np.inf)  # the place of the store's progress

    def at(
        self, place: np.ndarray, derivatives: Sequence[str], name: str, *, afresh: bool = False, compare: bool = False
    ) -> Result:
        """`place` is in Angstrom. `afresh` makes it the anchor."""
        asked = replace(self.job.moved(place), name=name, derivatives=tuple(derivatives))
        asked = asked if compare else asked.with_settings(compare=None)
        afresh = (
            afresh or not self.anchor or largest_change(self.anchor[0].job.geometry.coordinates, place) > self.reach
        )
        jobs = asked.parts if afresh else list(map(_following, asked.parts, self.anchor))
        visits = (
            visit for visit in self.store.history[::-1] if visit.afresh == afresh and _is_at(visit.coordinates, place)
        )
        recorded: list[dict] = next((visit.stages for visit in visits), [{} for _ in jobs])
        if is_known := not any(Progress(stages=stages).pending(job) for job, stages in zip(jobs, recorded)):
            results = [Result(job, stages, resumed=True) for job, stages in zip(jobs, recorded)]
        else:
            is_here, self.latest = _is_at(self.latest, place), self.latest + np.inf
            results = [self._computed(index, job, is_here) for index, job in enumerate(jobs)]
        if all(result.total.correlation.converged for result in results):
            self.anchor, self.latest = results if afresh else self.anchor, self.latest if is_known else np.array(place)
            if self.records and "gradient" in derivatives and not is_known:
                self.store.history.append(Visit(np.array(place), [dict(result.stages) for result in results], afresh))
                self.store.save()
        return combined(asked, results)

    def _computed(self, index: int, job: Job, is_here: bool) -> Result:
        every = self.store.progress
        neighbour = every[index]
        is_reused = is_here and (job.follows or _has_own_counts(job, neighbour.stages["total"]))
        every[index] = neighbour.copy() if is_reused else Progress()
        try:
            return replace(compute(job, every[index], neighbour, self.store.save), resumed=False)
        finally:
            if "total" in every[index].pending(job):  # it is no start for the next geometry
                every[index] = neighbour


def _has_own_counts(job: Job, stage: Stage) -> bool:
    held, own = stage.correlation.counts, stage.correlation.threshold_counts
    return held.triples == own.triples and (bool(job.settings.size) or own.fragment in (None, held.fragment))


def _following(job: Job, anchor: Result) -> Job:
    return replace(job, follows=True, counts=job.counts or anchor.total.correlation.counts)


def _is_at(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(first.size and abs(first - second).max() < SAME_PLACE)
