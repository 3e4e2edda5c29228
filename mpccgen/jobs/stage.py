"""One stage of a job, which is one method on its SCF, from its start to its entries in a document."""

import os
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pyscf import scf

from mpccgen.calculation.calculation import Calculation, Solution
from mpccgen.calculation.natural import NaturalOrbitals, natural_orbitals, with_natural_virtuals
from mpccgen.calculation.snapshot import Snapshot
from mpccgen.calculation.spins import changed, lowdin_orbitals, sizes_of
from mpccgen.chem.input.molecule import checked_size
from mpccgen.chem.orbitals.avas import avas
from mpccgen.chem.orbitals.fragment import Fragment, whole_space
from mpccgen.chem.orbitals.transformed import Integrals
from mpccgen.remarks import Remark
from mpccgen.spin import blocks_of, by_spin

from .documents import Document, plan_entry, size_entries
from .estimate import Demand, check_demands, check_fit, options_of, planned
from .job import Job, log, read_job
from .observer import Observer
from .preamble import preamble
from .progress import Progress
from .sentences import announce
from .settings import Settings

SAME_ORBITALS = 0.7  # the least overlap of two geometries' occupied spaces for a warm start


class Outcome(NamedTuple):
    result: Document
    remarks: list[Remark]  # of the fragment and the calculation
    calculation: Calculation
    solution: Solution


def integrals_of(job: Job, mf: scf.hf.SCF, stages: Collection[str] = ()) -> Integrals:
    """For the natural orbitals, and then for those stages."""
    requests = len(stages) + (1 if job.needs_natural_orbitals else 0)
    return Integrals(mf, job.settings.auxbasis, shared=requests > 1)


def calculation_of(job: Job, integrals: Integrals, stage: str = "total") -> Calculation:
    """A stage's calculation, not yet run."""
    s, choice = job.settings, job.stages[stage]
    fragment, natural = _fragment(job, integrals, stage)
    options = options_of(job, stage)
    return Calculation(integrals, fragment, choice, options, limit=job.limit, cluster=s.scheduler, natural=natural)


def _fragment(job: Job, integrals: Integrals, stage: str) -> tuple[Fragment, NaturalOrbitals | None]:
    """With its natural orbitals, if its virtuals are the leading ones."""
    s, occupation = job.settings, job.occupation
    if job.stages[stage].fragment != "chosen":
        return whole_space(integrals.mf, s.frozen), None
    fragment = avas(
        integrals.mf, s.ao, s.atoms, s.minao, s.threshold, s.frozen, s.size, occupied_only=occupation is not None
    )
    if not s.natural and occupation is None:
        return fragment, None
    expected, found = job.sizes(), sizes_of(fragment)
    count = np.minimum(found["A"] + s.natural if s.natural else expected["A"], found["v"])
    dtype = planned(job, "total", expected | found | {"A": count}, len(fragment.occupied)).dtype
    if occupation is None:
        return with_natural_virtuals(integrals, fragment, s.natural, job.limit, dtype), None
    natural = natural_orbitals(integrals, fragment, job.limit, dtype)
    over = natural.count_over(occupation)
    kept = natural.fragment(found["A"] if s.size else over)
    return changed(kept, _with_threshold_count, by_spin(fragment.spins), over), natural


def _with_threshold_count(own: Fragment, projected: Fragment, virtual: int) -> Fragment:
    assert projected.threshold_counts
    return replace(own, threshold_counts=(projected.threshold_counts[0], virtual))


def fragment_entry(job: Job, fragment: Fragment) -> Document | None:
    """How it was chosen. The counts are the occupied and the virtual one of each spin in turn, as --size takes them."""
    if not fragment.threshold_counts:
        return None
    spins, size = fragment.spins, job.settings.size
    by_threshold = [own.threshold_counts or () for own in spins]
    kept = checked_size(size, [(own.n_occ, own.n_vir) for own in spins]) if size else by_threshold
    counts = [count for pair in kept for count in pair]
    return {
        "minao": fragment.minao,
        "avas_counts": counts,
        "threshold_counts": [count for pair in by_threshold for count in pair],
        "natural": fragment.n_frag_vir - counts[1],
        "occupation": job.occupation,
    }


def prepare(path: str | os.PathLike, settings: Settings) -> Calculation:
    """A file's calculation with its SCF and fragment done, not yet run."""
    job = read_job(path, settings)
    check_demands([Demand.of(job)])
    announce(preamble(job)["remarks"])
    field = job.solve_scf()
    announce(field.remarks)
    return calculation_of(job, integrals_of(job, field.mf))


def run_stage(
    job: Job, integrals: Integrals, stage: str, progress: Progress, nearby: Snapshot | None, save: Callable[[], None]
) -> Outcome:
    observer = Observer(progress, stage, save)
    calculation = calculation_of(job, integrals, stage)
    check_fit(job, stage, calculation)
    log.info("  %s: %s", calculation.choice.name, repr(calculation.fragment).strip("<>").lower())
    own = _resumed(job, progress.snapshots.get(stage))
    solution = calculation.solve(own or (_warm_start(calculation, nearby) if nearby else None), observer)
    if reached := progress.snapshots.get(stage):  # the result has them now, and a run that asks for more needs new ones
        progress.snapshots[stage] = replace(reached, corrections=None)
    seconds = {name: observer.correction_seconds.get(name, 0.0) for name in solution.corrections}
    timing = {"seconds": observer.seconds, "correction_seconds": seconds}
    return Outcome(_result(job, calculation, solution) | timing, solution.remarks, calculation, solution)


def _resumed(job: Job, snapshot: Snapshot | None) -> Snapshot | None:
    if not snapshot:
        return None
    log.info("  resumed at iteration %d", snapshot.state.iteration)
    blocks, begun = snapshot.state.amplitudes.values(), snapshot.corrections
    if job.settings.precision == "double" and any(block.dtype == np.float32 for block in blocks):
        return replace(snapshot, corrections=None)
    if begun and begun.running:
        log.info("  %s: resumed at %.0f%%", begun.running, 100 * begun.share)
    return snapshot


def _warm_start(calculation: Calculation, nearby: Snapshot) -> Snapshot | None:
    """A neighbour's amplitudes, unless its determinant is another one."""
    spins = zip(blocks_of(nearby.occupied), blocks_of(lowdin_orbitals(calculation.mf.mol, calculation.fragment)[0]))
    alike = all(np.linalg.svd(old.T @ new, compute_uv=False).min(initial=1) > SAME_ORBITALS for old, new in spins)
    return nearby.as_start() if alike else None


def _result(job: Job, calculation: Calculation, solution: Solution) -> Document:
    e_hf = float(calculation.mf.e_tot)
    return {
        "e_hf": e_hf,
        "e_mp2": float(solution.e_mp2),
        "e_corr": float(solution.e_corr),
        "e_tot": e_hf + float(solution.e_corr),
        "corrections": {name: float(energy) for name, energy in solution.corrections.items()},
        "converged": bool(solution.converged),
        "iterations": int(solution.iterations),
        **size_entries(calculation.sizes, calculation.n_ao, solution.n_triples_vir),
        "fragment": fragment_entry(job, calculation.fragment),
        "diagnostics": solution.diagnostics,
        "plan": plan_entry(solution.plan),
        "tol": job.settings.tol,
    }
