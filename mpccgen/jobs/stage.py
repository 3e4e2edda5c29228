"""One stage of a job, which is one method on its SCF, from its start to its entries in a document."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from pyscf import scf

from mpccgen.calculation.mpcc import MPCC
from mpccgen.calculation.snapshot import Snapshot
from mpccgen.chem.orbitals import in_lowdin_basis

from .documents import Document, plan_entry, size_entries
from .job import Job, log, sizes_of
from .progress import Progress

SAME_ORBITALS = 0.7  # the least overlap of two geometries' occupied spaces for a warm start


def run_stage(
    job: Job, mf: scf.hf.RHF, stage: str, progress: Progress, nearby: Snapshot | None, save: Callable[[], None]
) -> Document:
    start = time.perf_counter()
    cc = job.solver(mf, stage)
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
    return _result(cc, job) | {"seconds": time.perf_counter() - start}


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
        "warnings": cc.warnings,
        "tol": job.settings.tol,
    }
