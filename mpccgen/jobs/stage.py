"""One stage of a job, which is one method on its SCF, from its start to its entries in a document."""

import os
import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pyscf import scf

from mpccgen.calculation.mpcc import MPCC
from mpccgen.calculation.natural import with_natural_virtuals
from mpccgen.calculation.snapshot import Snapshot
from mpccgen.chem.avas import avas
from mpccgen.chem.fragment import Fragment, whole_space
from mpccgen.chem.orbitals import in_lowdin_basis
from mpccgen.remarks import Remark

from .documents import Document, plan_entry, size_entries
from .estimate import Demand, check_demands, check_fit
from .job import Job, log, read_job
from .preamble import preamble
from .progress import Progress
from .sentences import announce
from .settings import Settings

SAME_ORBITALS = 0.7  # the least overlap of two geometries' occupied spaces for a warm start


class Outcome(NamedTuple):
    result: Document
    remarks: list[Remark]  # of the fragment and the calculation


def fragment_of(job: Job, mf: scf.hf.RHF) -> Fragment:
    s = job.settings
    if job.choice.fragment != "chosen":
        return whole_space(mf, s.frozen)
    fragment = avas(mf, s.ao, s.atoms, s.minao, s.threshold, s.frozen, s.size)
    return with_natural_virtuals(mf, fragment, s.natural, s.auxbasis, job.limit) if s.natural else fragment


def calculation_of(job: Job, mf: scf.hf.RHF, stage: str = "total") -> MPCC:
    """A stage's calculation, not yet run."""
    s = job.settings
    fragment = fragment_of(job, mf) if stage == "total" else whole_space(mf, s.frozen)
    options = {"form": s.form, "precision": s.precision, "scheduler": s.scheduler}
    cc = MPCC(mf, fragment, s.auxbasis, job.stages[stage], s.low_level, **options)
    cc.conv_tol, cc.max_cycle, cc.max_memory = s.tol, s.max_cycle, job.limit / 1e6
    check_fit(job, job.stages[stage], sizes_of(cc), len(mf.mo_coeff))
    return cc


def prepare(path: str | os.PathLike, settings: Settings) -> MPCC:
    """A file's calculation with its SCF and fragment done, not yet run."""
    job = read_job(path, settings)
    check_demands([Demand.of(job)])
    announce(preamble(job)["remarks"])
    field = job.solve_scf()
    announce(field.remarks)
    return calculation_of(job, field.mf)


def sizes_of(cc: MPCC) -> dict[str, int]:
    return cc.fragment.sizes | {"Q": cc.n_aux}


def run_stage(
    job: Job, mf: scf.hf.RHF, stage: str, progress: Progress, nearby: Snapshot | None, save: Callable[[], None]
) -> Outcome:
    start = time.perf_counter()
    cc = calculation_of(job, mf, stage)
    log.info("  %s: %s", job.stages[stage].name, repr(cc.fragment).strip("<>").lower())
    if own := progress.snapshots.get(stage):
        log.info("  resumed at iteration %d", own.state.iteration)
    cc._guess = own or (nearby and _warm_start(cc, nearby))

    def observe(snapshot: Snapshot) -> None:
        state = snapshot.state
        progress.snapshots[stage] = replace(snapshot, state=replace(state, t2_fragment=None))
        progress.results.pop(stage, None)
        save()
        energy = "" if state.energy is None else f"E(corr) = {state.energy:.9f}  "
        seconds = time.perf_counter() - start
        log.info("  iteration %3d  %sresidual %.1e  (%.1f s)", state.iteration, energy, state.residual, seconds)

    cc._observer = observe
    cc.run()
    cc._observer = None  # it refers to cc, whose arrays should go when this returns
    return Outcome(_result(cc, job) | {"seconds": time.perf_counter() - start}, cc.remarks)


def _warm_start(cc: MPCC, nearby: Snapshot) -> Snapshot | None:
    """A neighbour's amplitudes, unless its determinant is another one."""
    occupied = in_lowdin_basis(cc.mf.mol, cc.fragment.occupied)
    alike = np.linalg.svd(nearby.occupied.T @ occupied, compute_uv=False).min(initial=1) > SAME_ORBITALS
    return nearby.as_start() if alike else None


def _result(cc: MPCC, job: Job) -> Document:
    assert cc._plan and cc.e_corr is not None and cc.e_mp2 is not None
    fragment, choice = cc.fragment, None
    if fragment.threshold_counts:
        counts = job.settings.size or fragment.threshold_counts
        choice = {
            "minao": fragment.minao,
            "avas_counts": list(counts),
            "threshold_counts": list(fragment.threshold_counts),
            "natural": fragment.n_frag_vir - counts[1],
        }
    return {
        "e_hf": cc.e_hf,
        "e_mp2": float(cc.e_mp2),
        "e_corr": float(cc.e_corr),
        "e_tot": cc.e_hf + float(cc.e_corr),
        "converged": bool(cc.converged),
        "iterations": int(cc.iterations),
        **size_entries(sizes_of(cc), len(fragment.occupied)),
        "fragment": choice,
        "diagnostics": cc.diagnostics,
        "plan": plan_entry(cc._plan),
        "tol": job.settings.tol,
    }
