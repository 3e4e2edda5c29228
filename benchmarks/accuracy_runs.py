"""The runs of the accuracy benchmark. Each takes one species' SCF, and gives one level of theory or two."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from pyscf import scf

from mpccgen.errors import Missed
from mpccgen.jobs.compute import run_embedding
from mpccgen.jobs.job import Job
from mpccgen.jobs.observer import Observer
from mpccgen.jobs.progress import Progress
from mpccgen.jobs.records import entries_of
from mpccgen.jobs.result import Scf
from mpccgen.solve.choice import choose
from mpccgen.solve.natural import natural_orbitals
from mpccgen.solve.solution import solve
from mpccgen.spin import blockwise

Result = dict[str, Any]  # e_tot, seconds and converged; corrections and correction_seconds, by name


class Run(NamedTuple):
    """`levels` names the result without its (T), and with it. One name serves both if it has none."""

    family: str
    levels: tuple[str, ...]
    compute: Callable[[Job, scf.hf.SCF], Result]
    occupation: str = ""  # labels its point in the figure


def measured(run: Run, job: Job, mf: scf.hf.SCF) -> Result:
    """What is kept of a run: the energy, and the seconds after the SCF with its own integrals, without and with (T)."""
    result = run.compute(job, mf)
    if not result["converged"]:
        raise Missed(f"{run.levels[-1]} did not converge.")
    triples, its_seconds = (result[key].get("triples", 0.0) for key in ("corrections", "correction_seconds"))
    return {
        "ccsd": {"energy": result["e_tot"] - triples, "seconds": result["seconds"] - its_seconds},
        "ccsd(t)": {"energy": result["e_tot"], "seconds": result["seconds"]},
    }


def _as_the_command_does(job: Job, mf: scf.hf.SCF, method: str, **options: float) -> Result:
    job = _prepared(job, method, **options)
    scf, observer = Scf(float(mf.e_tot), None, 0, 0, (), "skip"), Observer(Progress(), "total", lambda: None)
    with job.reference_on(mf) as reference:
        return entries_of(run_embedding(job, reference, scf, observer, None))


def _frozen_natural_orbitals(job: Job, mf: scf.hf.SCF, occupation: float) -> Result:
    """CCSD(T) in the leading natural virtuals, plus what the others add to MP2.

    The whole MP2 energy is not timed, because a program for this method has it from the pass that gives the density.
    """
    e_mp2 = _as_the_command_does(job, mf, "mp2")["e_mp2"]
    job = _prepared(job, "ccsd(t)", triples_occupation=occupation)
    observer = Observer(Progress(), "total", lambda: None)
    with job.reference_on(mf) as reference:
        natural = natural_orbitals(reference.problem(), reference.settings, reference.budget(job.limit))
        kept = natural.kept(natural.count_over(occupation))
        kept = replace(kept, virtual=blockwise(lambda virtual, count: virtual[:, :count], kept.virtual, kept.A))
        solution = solve(kept, job.method, budget=reference.budget(job.limit), observe=observer)
    return {
        "e_tot": float(mf.e_tot + solution.e_corr + e_mp2 - solution.e_mp2),
        "converged": solution.state.converged,
        "corrections": solution.corrections,
        "seconds": time.perf_counter() - observer.start,
        "correction_seconds": observer.correction_seconds,
    }


def _prepared(job: Job, method: str, **options: float) -> Job:
    job = replace(job.with_settings(**options), method=choose(method))
    job.estimate()  # loads or compiles its kernels, before the clock starts
    return job


def _corrected(fragment: str, triples: str) -> Run:
    options = {"occupation": float(fragment), "triples_occupation": float(triples)}
    levels = f"MPCC(2), {fragment}", f"MPCC(T), {fragment}, triples {triples}"
    return Run("corrected MPCC", levels, partial(_as_the_command_does, method="mpcc(t)", **options), fragment)


def _fno(occupation: str) -> Run:
    levels = f"FNO-CCSD, {occupation}", f"FNO-CCSD(T), {occupation}"
    compute = partial(_frozen_natural_orbitals, occupation=float(occupation))
    return Run("frozen natural orbitals", levels, compute, occupation)


CANONICAL = "canonical"
RUNS = {
    "mp2": Run("MP2", ("MP2",), partial(_as_the_command_does, method="mp2")),
    "mpcc": Run("MPCC", ("MPCC, def2-SVP fragment",), partial(_as_the_command_does, method="mpcc")),
    "corrected-1e-3": _corrected("1e-3", "3e-4"),
    "corrected-3e-4": _corrected("3e-4", "1e-4"),  # the defaults
    "corrected-1e-4": _corrected("1e-4", "3e-5"),
    "fno-1e-4": _fno("1e-4"),
    "fno-3e-5": _fno("3e-5"),
    CANONICAL: Run("canonical", ("CCSD", "CCSD(T)"), partial(_as_the_command_does, method="ccsd(t)")),
}
