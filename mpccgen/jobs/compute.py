"""Runs one job to its result, from wherever an earlier run of it stopped."""

import time
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from mpccgen.chem.scf.meanfield import MeanField, match_spins
from mpccgen.chem.scf.starts import monomer_guess
from mpccgen.chem.spin import spin_square
from mpccgen.errors import Missed
from mpccgen.methods.mean_field import Uncorrelated, is_mean_field
from mpccgen.methods.reference import Reference
from mpccgen.remarks import log
from mpccgen.runtime import on_device
from mpccgen.solve.choice import is_local
from mpccgen.solve.snapshot import Snapshot

from .derivatives import Energies, derivatives_of
from .job import FAILURES, Job
from .observer import Meter, Observer
from .progress import Progress
from .result import Result, Scf, Stage

Save = Callable[[], None]
Solution = tuple[MeanField, Scf]


def compute(job: Job, progress: Progress, neighbour: Progress | None = None, save: Save = lambda: None) -> Result:
    """Brings `progress` up to date, calling `save` after each step. `neighbour` is another geometry's or a dimer's."""
    resumed = progress.density is not None or bool(progress.stages or progress.rivals)
    if progress.is_finished(job):
        log.info("%s: resumed from the checkpoint, where it is finished", job.name)
    else:
        is_stored = resumed and not (neighbour and neighbour.density is progress.density)  # or else a surface's own
        log.info("%s: %s", job.name, "resuming from the checkpoint" if is_stored else job.reference.upper())
        with on_device(job.settings.device):
            solutions = _solutions(job, progress, neighbour := neighbour or Progress())
            _correlate(job, _best(job, solutions, progress, neighbour, save), progress, neighbour, save)
    return Result(job, {name: progress.stages[name] for name in job.stages}, resumed)


def _solutions(job: Job, progress: Progress, neighbour: Progress) -> list[Solution]:
    """The SCF's, of which more than one may be worth correlating."""
    start, known = time.perf_counter(), progress.scf if progress.has_scf(job) and progress.density is not None else None
    nearby = [] if (d := neighbour.density) is None else [monomer_guess(d, job.mol) if job.ghosts else d]
    seeks_anew = not known and "auto" in (job.stability, progress.scf and progress.scf.stability)
    own = [] if progress.density is None or seeks_anew else [progress.density]
    # A neighbour's density comes last unless it is followed: past a crossing it leads to an excited determinant.
    guesses = [*own, *nearby, None] if job.follows else [*own, None, *nearby]
    fields, solutions = job.solve_scf(guesses, "skip" if known else job.stability), []
    seconds = time.perf_counter() - start
    for field in fields:
        log.info("  E(%s) = %.9f  (%.1f s)", job.functional.upper(), energy := float(field.mf.e_tot), seconds)
        if nearby and not own:
            match_spins(field.mf, nearby[0])
        scf = Scf(energy, field.stable, spin_square(field.mf), seconds, field.remarks, job.stability)
        solutions.append((field, replace(known, energy=energy) if known else scf))
    return solutions


def _best(job: Job, solutions: list[Solution], progress: Progress, neighbour: Progress, save: Save) -> Solution:
    """All parts of a composite must be on one solution. Only stability and height tell them apart across bases."""
    if len(solutions) == 1:
        return solutions[0]
    if not job.guide:
        return _lowest(job, solutions, progress, neighbour, save)
    method, settings = job.guide
    guide = replace(job, method=method, settings=settings.replace(max_memory=job.settings.max_memory), guide=None)
    theirs = _solutions(guide := replace(guide, counts=None), Progress(), Progress())
    _, chosen = _best(guide, theirs, Progress(), Progress(), lambda: None)
    level = chosen.energy - min(scf.energy for _, scf in theirs) + min(scf.energy for _, scf in solutions)
    return min(solutions, key=lambda own: (own[1].stable != chosen.stable, abs(own[1].energy - level)))


def _lowest(job: Job, solutions: list[Solution], progress: Progress, neighbour: Progress, save: Save) -> Solution:
    """The one with the lowest converged energy, whose progress becomes the job's. One that fails is passed over."""
    plain, energies = replace(job.with_settings(compare=None), derivatives=()), {}
    if len(progress.rivals) != len(solutions):
        progress.rivals = [replace(progress.copy(), rivals=[]) for _ in solutions]
    for index, (solution, rival) in enumerate(zip(solutions, progress.rivals)):
        log.info("  SCF solution %d of %d", index + 1, len(solutions))
        try:
            _correlate(plain, solution, rival, neighbour, save)
            energies[index] = np.inf if rival.pending(plain) else rival.stages["total"].energy
        except FAILURES as error:
            if solution is solutions[-1] and not energies:
                raise
            log.info("  passed over: %s", error)
        if energies.get(index, np.inf) > min(energies.values(), default=np.inf) and not rival.pending(plain):
            rival.forget_amplitudes()
    best = min(energies, key=energies.__getitem__)
    log.info("  solution %d is kept", best + 1)
    progress.become(progress.rivals[best])
    field, scf = solutions[best]
    undecided = replace(scf, stability="check")  # so that more iterations choose again
    return field, scf if energies[best] < np.inf else undecided


def _correlate(job: Job, solution: Solution, progress: Progress, neighbour: Progress, save: Save) -> None:
    field, scf = solution
    starts, density = {} if job.ghosts else dict(neighbour.snapshots), np.asarray(field.mf.make_rdm1())
    if not progress.is_of(scf.energy, density):
        starts |= {name: snapshot for name, snapshot in progress.snapshots.items() if snapshot.state.converged}
        progress.become(Progress(provisional=progress.provisional))
    progress.scf, progress.density, progress.rivals = scf, density, []
    progress.stages = {name: replace(stage, scf=scf) for name, stage in progress.stages.items()}
    save()
    with nullcontext() if is_mean_field(job.method) else job.reference_on(field.mf) as reference:
        for name in progress.pending(job):
            asked = job.stages[name]
            if reference is None:
                alone = Uncorrelated(field.mf, job.settings, job.limit)
                stage = Stage(scf, alone.solve(), job.settings.tol, 0.0, {}, job.counts, None, alone)
            elif is_local(asked.method):
                stage = run_local(asked, reference, scf, progress, save)
            else:
                stage = run_embedding(asked, reference, scf, Observer(progress, name, save), starts.get(name))
            if asked.derivatives and stage.correlation.converged:
                stage = replace(stage, derivatives=derivatives_of(asked, stage.calculation, energies_near(progress)))
            progress.stages[name] = stage if job.keeps_calculation else replace(stage, calculation=None)
            del stage  # the next needs the room
            save()


def run_embedding(job: Job, reference: Reference, scf: Scf, observer: Observer, nearby: Snapshot | None) -> Stage:
    calculation = job.calculation(reference)
    log.info("  %s: %s", job.method.name, repr(calculation.fragment).strip("<>").lower())
    found = calculation.solve(observer.resumed(job) or (nearby and calculation.start_from(nearby)), observer)
    seconds = {name: observer.correction_seconds.get(name, 0.0) for name in found.corrections}
    return Stage(
        scf, found, job.settings.tol, time.perf_counter() - observer.start, seconds, job.counts, None, calculation
    )


def run_local(job: Job, reference: Reference, scf: Scf, progress: Progress, save: Callable[[], None]) -> Stage:
    from mpccgen.methods.local import Local  # only now, so that other methods start sooner

    meter, calculation = Meter(), Local(reference, job.method)

    def keep(state: Mapping[str, Any]) -> None:
        progress.local = state
        save()

    def report(stage: str, done: int, total: int) -> None:
        meter(stage, done / max(total, 1))

    log.info("  %s: accuracy %s%s", job.method.name, job.settings.accuracy, ", resumed" * bool(progress.local))
    found = calculation.solve(job.limit, start=progress.local, save=keep, progress=report)
    seconds = {name: (found.local or {}).get("seconds", {}).get(name, 0.0) for name in found.corrections}
    return Stage(scf, found, None, time.perf_counter() - meter.start, seconds, job.counts, None, calculation)


def energies_near(centre: Progress) -> Energies:
    """On the solutions that follow from the centre's."""

    def energies(job: Job) -> np.ndarray:
        if not (result := compute(replace(job, follows=True), Progress(), centre)).converged:
            tolerance = job.settings.tol
            raise Missed(f"An energy for the finite differences did not converge to {tolerance:g}. Raise --max-cycle.")
        return np.array([result.total.energy, result.total.scf.energy])

    return energies
