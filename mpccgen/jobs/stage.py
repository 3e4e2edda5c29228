"""One stage of a job, which is one method on its SCF, from its start to its entries in a document."""

import os
import time
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
from pyscf import scf

from mpccgen.calculation.calculation import Calculation, Solution
from mpccgen.calculation.natural import with_natural_virtuals
from mpccgen.calculation.snapshot import Snapshot
from mpccgen.chem.avas import avas
from mpccgen.chem.fragment import Fragment, whole_space
from mpccgen.chem.integrals import Integrals
from mpccgen.chem.orbitals import in_lowdin_basis
from mpccgen.remarks import Remark

from .documents import Document, plan_entry, size_entries
from .estimate import Demand, check_demands, check_fit, options_of, planned
from .job import Job, log, read_job
from .preamble import preamble
from .progress import Progress
from .sentences import announce
from .settings import Settings

SAME_ORBITALS = 0.7  # the least overlap of two geometries' occupied spaces for a warm start


class Outcome(NamedTuple):
    result: Document
    remarks: list[Remark]  # of the fragment and the calculation


def integrals_of(job: Job, mf: scf.hf.RHF, stages: Collection[str] = ()) -> Integrals:
    """For the natural orbitals, and then for those stages."""
    requests = len(stages) + (1 if job.settings.natural else 0)
    return Integrals(mf, job.settings.auxbasis, shared=requests > 1)


def fragment_of(job: Job, integrals: Integrals) -> Fragment:
    s, mf = job.settings, integrals.mf
    if job.choice.fragment != "chosen":
        return whole_space(mf, s.frozen)
    fragment = avas(mf, s.ao, s.atoms, s.minao, s.threshold, s.frozen, s.size)
    if not s.natural:
        return fragment
    sizes = fragment.sizes | {"A": min(fragment.n_frag_vir + s.natural, fragment.n_vir), "Q": integrals.n_aux}
    dtype = planned(job, job.choice, sizes, len(fragment.occupied)).dtype
    return with_natural_virtuals(integrals, fragment, s.natural, job.limit, dtype)


def calculation_of(job: Job, integrals: Integrals, stage: str = "total") -> Calculation:
    """A stage's calculation, not yet run."""
    s = job.settings
    fragment = fragment_of(job, integrals) if stage == "total" else whole_space(integrals.mf, s.frozen)
    return Calculation(integrals, fragment, job.stages[stage], options_of(job), limit=job.limit, cluster=s.scheduler)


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
    start = time.perf_counter()
    calculation = calculation_of(job, integrals, stage)
    check_fit(job, calculation)
    log.info("  %s: %s", calculation.choice.name, repr(calculation.fragment).strip("<>").lower())
    if own := progress.snapshots.get(stage):
        log.info("  resumed at iteration %d", own.state.iteration)

    def observe(snapshot: Snapshot) -> None:
        progress.snapshots[stage] = snapshot
        progress.results.pop(stage, None)
        save()
        state, seconds = snapshot.state, time.perf_counter() - start
        energy = "" if state.energy is None else f"E(corr) = {state.energy:.9f}  "
        log.info("  iteration %3d  %sresidual %.1e  (%.1f s)", state.iteration, energy, state.residual, seconds)

    solution = calculation.solve(own or (_warm_start(calculation, nearby) if nearby else None), observe)
    return Outcome(_result(job, calculation, solution) | {"seconds": time.perf_counter() - start}, solution.remarks)


def _warm_start(calculation: Calculation, nearby: Snapshot) -> Snapshot | None:
    """A neighbour's amplitudes, unless its determinant is another one."""
    occupied = in_lowdin_basis(calculation.mf.mol, calculation.fragment.occupied)
    alike = np.linalg.svd(nearby.occupied.T @ occupied, compute_uv=False).min(initial=1) > SAME_ORBITALS
    return nearby.as_start() if alike else None


def _result(job: Job, calculation: Calculation, solution: Solution) -> Document:
    fragment, e_hf, choice = calculation.fragment, float(calculation.mf.e_tot), None
    if fragment.threshold_counts:
        counts = job.settings.size or fragment.threshold_counts
        choice = {
            "minao": fragment.minao,
            "avas_counts": list(counts),
            "threshold_counts": list(fragment.threshold_counts),
            "natural": fragment.n_frag_vir - counts[1],
        }
    return {
        "e_hf": e_hf,
        "e_mp2": float(solution.e_mp2),
        "e_corr": float(solution.e_corr),
        "e_tot": e_hf + float(solution.e_corr),
        "converged": bool(solution.converged),
        "iterations": int(solution.iterations),
        **size_entries(calculation.sizes, calculation.n_ao),
        "fragment": choice,
        "diagnostics": solution.diagnostics,
        "plan": plan_entry(solution.plan),
        "tol": job.settings.tol,
    }
