"""One stage of a job, which is one method on its SCF, from its start to its entries in a document."""

import os
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np
from pyscf import scf

from mpccgen.methods.embedding import Embedding
from mpccgen.methods.reference import Reference
from mpccgen.methods.results import Correlation, Counts
from mpccgen.remarks import Remark
from mpccgen.solve.snapshot import Snapshot

from .documents import Document, size_entries
from .estimate import Demand, check_demands
from .job import Job, log, read_job
from .observer import Observer
from .preamble import preamble
from .progress import Progress
from .sentences import announce
from .settings import Settings


class Outcome(NamedTuple):
    result: Document
    remarks: list[Remark]  # of the fragment and the calculation
    calculation: Embedding


def integrals_of(job: Job, mf: scf.hf.SCF) -> Reference:
    return Reference(mf, job.options())


def calculation_of(job: Job, reference: Reference, stage: str = "total") -> Embedding:
    """A stage's calculation, not yet run."""
    counts = Counts(job.fragment_counts, job.triples_counts) if stage == "total" else None
    return Embedding(reference, job.stages[stage], job.options(stage), job.limit, counts=counts)


def fragment_entry(found: Embedding | Correlation) -> Document | None:
    """How it was chosen. The counts are the occupied and the virtual one of each spin in turn, as --size takes them."""
    if not found.cut:
        return None
    counts = {"avas_counts": found.counts.fragment, "threshold_counts": found.threshold_counts.fragment}
    return found.cut._asdict() | {name: list(own or ()) for name, own in counts.items()}


def prepare(path: str | os.PathLike, settings: Settings) -> Embedding:
    """A file's calculation with its SCF and fragment done, not yet run."""
    job = read_job(path, settings)
    check_demands([Demand.of(job)])
    announce(preamble(job)["remarks"])
    field = job.solve_scf()
    announce(field.remarks)
    return calculation_of(job, integrals_of(job, field.mf))


def run_stage(
    job: Job, integrals: Reference, stage: str, progress: Progress, nearby: Snapshot | None, save: Callable[[], None]
) -> Outcome:
    observer = Observer(progress, stage, save)
    calculation = calculation_of(job, integrals, stage)
    log.info("  %s: %s", calculation.method.name, repr(calculation.fragment).strip("<>").lower())
    own = _resumed(job, progress.snapshots.get(stage))
    solution = calculation.solve(own or (calculation.start_from(nearby) if nearby else None), observer)
    if reached := progress.snapshots.get(stage):  # the result has them now, and a run that asks for more needs new ones
        progress.snapshots[stage] = replace(reached, corrections=None)
    seconds = {name: observer.correction_seconds.get(name, 0.0) for name in solution.corrections}
    timing = {"seconds": observer.seconds, "correction_seconds": seconds}
    return Outcome(_result(job, calculation, solution) | timing, list(solution.remarks), calculation)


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


def _result(job: Job, calculation: Embedding, solution: Correlation) -> Document:
    e_hf = float(calculation.mf.e_tot)
    return {
        "e_hf": e_hf,
        "e_mp2": float(solution.e_mp2),
        "e_corr": float(solution.e_corr),
        "e_tot": e_hf + float(solution.e_corr),
        "corrections": {name: float(energy) for name, energy in solution.corrections.items()},
        "converged": bool(solution.converged),
        "iterations": int(solution.iterations),
        **size_entries(solution.sizes),
        "fragment": fragment_entry(solution),
        "diagnostics": dict(solution.diagnostics),
        "plan": asdict(solution.plan),
        "tol": job.settings.tol,
    }
