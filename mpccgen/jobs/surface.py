"""One job's energy and derivatives, as its atoms move."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpccgen.chem.input.geometry import has_turned, largest_change
from mpccgen.chem.vibrations import displacements, hessian_from
from mpccgen.errors import Missed
from mpccgen.methods.mean_field import is_mean_field

from .batch import Batch, Request, Series
from .composite import combined
from .compute import compute
from .job import Job
from .progress import SAME_ENERGY, Progress, Store, Visit
from .result import Result, Stage

SAME_PLACE = 1e-6  # Angstrom
REACH = 0.03  # Angstrom; a guess, wide enough for finite differences and for an optimiser's last steps
DISPLACED_TOL = 1e-6  # the loosest residual of a gradient, whose error a difference magnifies; a guess


class Surface:
    """At its anchor it is what `run` gives. Nearby it is smooth: it keeps the anchor's counts and SCF solution.

    A geometry in which a distance has changed by more than the `reach`, or that has turned, becomes the anchor.
    Each starts from the last one's amplitudes. An opened `batch` records every gradient, so that none is computed
    twice. A surface that is not of that batch's own job has a `tag`, and only its gradients are recorded.
    """

    def __init__(self, job: Job, reach: float = REACH, batch: Batch | None = None, tag: str = "") -> None:
        self.job, self.reach, self.batch, self.tag = job, reach, batch, tag
        self.store = batch.store if batch and not tag else Store([Progress() for _ in job.parts])
        self.anchor: list[Result] = []
        self.latest = np.full_like(job.geometry.coordinates, np.inf)  # the place of the store's progress

    def at(
        self, place: np.ndarray, derivatives: Sequence[str], name: str, *, afresh: bool = False, compare: bool = False
    ) -> Result:
        """`place` is in Angstrom. `afresh` makes it the anchor."""
        asked = replace(self.job.moved(place), name=name, derivatives=tuple(derivatives))
        asked = asked if compare else asked.with_settings(compare=None)
        afresh = afresh or not self.anchor or self._is_out_of_reach(place)
        jobs = asked.parts if afresh else list(map(_following, asked.parts, self.anchor))
        if not (is_known := bool(results := self._recorded(jobs, afresh))):
            is_here, self.latest = is_at(self.latest, place), self.latest + np.inf
            results = [self._computed(index, job, is_here) for index, job in enumerate(jobs)]
        if all(result.total.correlation.converged for result in results):
            self.anchor, self.latest = results if afresh else self.anchor, self.latest if is_known else np.array(place)
            if "gradient" in derivatives and not is_known:
                self._record(results, afresh)
        return combined(asked, results)

    def hessian(self, place: np.ndarray) -> np.ndarray:
        """Near the anchor, which it needs: PySCF's, or by differences of gradients, side by side where they can be."""
        assert self.batch
        geometry = self.job.geometry.moved(place)
        if len(place) > 1 and is_mean_field(self.job.method):
            found = self.at(place, ["hessian", "gradient"], "Hessian").total.derivatives
            if found and found.arrays["hessian"].size:
                return found.arrays["hessian"]
        tolerance, gradients = min(self.job.settings.tol or 1, DISPLACED_TOL), dict[str, np.ndarray]()
        tight = replace(
            self.job.with_settings(tol=tolerance, precision="double", compare=None), derivatives=("gradient",)
        )
        places = [displaced.coordinates for displaced in displacements(geometry)]
        jobs = [replace(tight.moved(at), name=f"Displacement {k} of {len(places)}") for k, at in enumerate(places, 1)]
        every = (self._displaced(job, gradients) for job in jobs)
        if self.batch.fit_side_by_side(len(jobs)):
            self.batch.run_side_by_side(every)
        for series in every:  # unless they have been run
            self.batch.run_here(series)
        return hessian_from(geometry, [gradients[job.name] for job in jobs])

    def _is_out_of_reach(self, place: np.ndarray) -> bool:
        anchor = _place(self.anchor[0].job)
        return self.reach < np.inf and (largest_change(anchor, place) > self.reach or has_turned(anchor, place))

    def _displaced(self, asked: Job, gradients: dict[str, np.ndarray]) -> Series:
        jobs = list(map(_following, asked.parts, self.anchor))
        if not (results := self._recorded(jobs, False)):
            for index, job in enumerate(jobs):
                results.append((yield Request(job, Progress(), self._followed(index))))
            if not all(result.converged for result in results):
                raise Missed(
                    f"{asked.name}: the amplitudes did not converge, so there is no gradient. Raise --max-cycle."
                )
            self._record(results, False)
        found = combined(asked, results).total.derivatives
        assert found
        gradients[asked.name] = found.arrays["gradient"]

    def _recorded(self, jobs: Sequence[Job], afresh: bool) -> list[Result]:
        """Empty unless all that they ask for is there."""
        for visit in self.batch.store.history[::-1] if self.batch else ():
            is_here = (visit.surface, visit.afresh) == (self.tag, afresh) and is_at(visit.coordinates, _place(jobs[0]))
            known = (Progress(stages["total"].scf, stages=stages) for stages in visit.stages)
            if is_here and all(progress.is_finished(job) for job, progress in zip(jobs, known)):
                return [Result(job, stages, resumed=True) for job, stages in zip(jobs, visit.stages)]
        return []

    def _record(self, results: Sequence[Result], afresh: bool) -> None:
        if not self.batch:
            return
        store, place, energy = self.batch.store, _place(results[0].job), results[0].total.scf.energy
        earlier = (
            v for v in store.history if afresh and v.afresh and v.surface == self.tag and is_at(v.coordinates, place)
        )
        if any(abs(visit.stages[0]["total"].scf.energy - energy) > SAME_ENERGY for visit in earlier):
            store.history = [visit for visit in store.history if visit.surface != self.tag]  # of another SCF solution
        store.history.append(Visit(place, [dict(result.stages) for result in results], afresh, self.tag))
        store.save()

    def _followed(self, index: int) -> Progress:
        """The latest of a part. Where only gradients were resumed, the anchor's solution is found again."""
        if (latest := self.store.progress[index]).density is None:
            compute(replace(self.anchor[index].job, derivatives=()), latest)
        return latest

    def _computed(self, index: int, job: Job, is_here: bool) -> Result:
        every = self.store.progress
        neighbour = self._followed(index) if job.follows else every[index]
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


def _place(job: Job) -> np.ndarray:
    return job.geometry.coordinates


def is_at(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(first.size and abs(first - second).max() < SAME_PLACE)
