"""A scan's frames: all keep the same orbital counts, and each starts from the last that converged."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpccgen.chem.input.geometry import largest_change
from mpccgen.methods.results import Counts
from mpccgen.remarks import Doubt, log
from mpccgen.runtime.threads import cuts

from .batch import Batch, Series, kind_of
from .job import FAILURES, Job
from .progress import Progress
from .result import Result

NEARBY = 0.6  # Angstrom: the most by which a short distance may change between frames for a warm start; a guess
SAME_ROOT = 5e-6  # Eh; a few times the error that the iterations leave
TOO_FEW = 0.9  # of the natural orbitals that a frame would choose; a guess


def run_frames(batch: Batch) -> list[Result]:
    with batch.opened():
        for start in range(0, len(batch.jobs), len(batch.asked)):
            indices = range(start, start + len(batch.asked))
            _run_series(batch, indices)
            while counts := _more_orbitals([batch.results[index] for index in indices]):
                log.info("Some frames need more natural orbitals than the first, so all are run again with those")
                _hold(batch, indices, counts)
                _run_series(batch, indices)
    return batch.combined()


def _run_series(batch: Batch, indices: range) -> None:
    """On a cluster each worker first takes a stretch. The series then redoes those that open on another root."""
    for first in indices:
        batch.run_here(_frames(batch, [first]))
        if (result := batch.results[first]).stages:
            _hold(batch, range(first + 1, indices.stop), result.job.counts or result.total.correlation.counts)
            break
    if batch.fit_side_by_side(len(rest := range(first + 1, indices.stop))):
        stretches = [rest[cut] for cut in cuts(len(rest), min(len(rest), batch.settings.scheduler.shape.workers))]
        for opener, *_ in stretches[1:]:
            batch.store.progress[opener].provisional |= not batch.store.progress[opener].is_finished(batch.jobs[opener])
        last = first if batch.results[first].converged else None
        batch.run_side_by_side(_frames(batch, stretch, last, joins=False) for stretch in stretches)
    batch.run_here(_frames(batch, indices))


def _frames(batch: Batch, indices: Sequence[int], last: int | None = None, *, joins: bool = True) -> Series:
    every = batch.store.progress
    for place, index in enumerate(indices):
        job, guessed = batch.jobs[index], every[index].stages.get("total")
        neighbour = every[last] if last is not None and _is_nearby(batch.jobs[last], job) else None
        if is_redone := joins and every[index].provisional and neighbour is not None:
            every[index] = Progress(provisional=True)
        try:
            if is_redone or index not in batch.results:
                yield from batch.job(index, neighbour, indices[:place])
        except FAILURES as error:
            batch.results[index] = Result(job, {}, added=(Doubt(f"Failed. {error}"),))
            log.info("  failed")
        result, every[index].provisional = batch.results[index], every[index].provisional and not joins
        if is_redone and index != indices[-1]:
            is_same = guessed and result.converged and abs(guessed.energy - result.total.energy) < SAME_ROOT
            every[index + 1].provisional |= not is_same
        last = index if result.converged else last


def _hold(batch: Batch, indices: range, counts: Counts) -> None:
    for index in indices:
        batch.jobs[index] = replace(batch.jobs[index], counts=counts)
        batch.results.pop(index, None)


def _more_orbitals(results: Sequence[Result]) -> Counts | None:
    """The most natural orbitals that any frame has or would choose, if some frame has far fewer."""
    if not (found := [result.total.correlation for result in results if result.converged]):
        return None
    held = np.array([_flat(own.counts) for own in found], int)
    chosen = np.array([_flat(own.threshold_counts) for own in found], int)
    n_fragment, cut = len(found[0].counts.fragment or ()), found[0].cut
    is_natural = np.arange(held.shape[1]) >= n_fragment
    is_natural[1:n_fragment:2] = bool(cut and cut.occupation is not None and not results[0].job.settings.size)
    most = np.where(is_natural, np.maximum(held, chosen).max(axis=0), held[0])
    counts = Counts(tuple(most[:n_fragment].tolist()) or None, tuple(most[n_fragment:].tolist()) or None)
    is_short = (held < TOO_FEW * most)[:, is_natural].any()
    return counts if is_short and counts != results[0].job.counts else None


def _flat(counts: Counts) -> list[int]:
    return [count for own in counts for count in own or ()]


def _is_nearby(old: Job, new: Job) -> bool:
    return kind_of(old) == kind_of(new) and largest_change(old.geometry.coordinates, new.geometry.coordinates) <= NEARBY
