"""Runs one job to its document, from wherever an earlier run of it stopped."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from pyscf import scf

from mpccgen.chem.orbitals import in_lowdin_basis
from mpccgen.workflows.calculation.mpcc import MPCC
from mpccgen.workflows.calculation.snapshot import Snapshot

from .documents import KCAL_PER_HARTREE, Document, document, plan_entry, size_entries
from .job import Job, log, sizes_of
from .settings import Settings

AS_GOOD_AS_DEFAULT = 1e-7  # a residual that leaves under 1e-6 Eh on any molecule
SAME_ORBITALS = 0.7  # the least overlap of two geometries' occupied spaces for a warm start


@dataclass
class Progress:
    """How far a job has come: its RHF's density, and by stage the latest amplitudes and the result."""

    density: np.ndarray | None = None
    snapshots: dict[str, Snapshot] = field(default_factory=dict)
    results: dict[str, Document] = field(default_factory=dict)

    def pending(self, job: Job) -> list[str]:
        """The stages that have not converged as tightly as the job asks."""
        return [stage for stage in job.stages if not _suffices(self.results.get(stage), job.settings)]


def compute(
    job: Job, progress: Progress, neighbour: Progress | None = None, save: Callable[[], None] = lambda: None
) -> Document:
    """Brings `progress` up to date, calling `save` after each step. `neighbour` is that of a nearby geometry."""
    pending, resumed = progress.pending(job), progress.density is not None or bool(progress.results)
    if not pending:
        log.info("%s: resumed from the checkpoint, where it is finished", job.name)
        return run_document(job, progress.results, resumed=True)

    log.info("%s: %s", job.name, "resuming from the checkpoint" if resumed else "RHF")
    # A neighbour's density comes last: past a crossing it leads to an excited determinant.
    guesses = [*_density(progress), None, *_density(neighbour)]
    start = time.perf_counter()
    mf = job.mean_field(guesses)
    scf_seconds = time.perf_counter() - start
    log.info("  E(HF) = %.9f  (%.1f s)", mf.e_tot, scf_seconds)
    progress.density = np.asarray(mf.make_rdm1())
    save()
    for stage in pending:
        nearby = neighbour.snapshots.get(stage) if neighbour else None
        progress.results[stage] = _run_stage(job, mf, stage, progress, nearby, save) | {"scf_seconds": scf_seconds}
        save()
    return run_document(job, progress.results, resumed=resumed)


def run_document(job: Job, results: dict[str, Document], *, resumed: bool) -> Document:
    main = results["total"]
    body = _heading(job) | {key: value for key, value in main.items() if key not in ("tol", "scf_seconds", "warnings")}
    seconds = {"scf": main["scf_seconds"], "correlation": sum(results[stage]["seconds"] for stage in job.stages)}
    warnings = [*job.notices(), *main["warnings"]]
    if job.settings.compare:
        ccsd = results["ccsd"]
        difference = main["e_corr"] - ccsd["e_corr"]
        body["ccsd"] = {key: ccsd[key] for key in ("e_corr", "e_tot", "converged", "iterations", "seconds")}
        body["ccsd"] |= {"difference": difference, "difference_kcal_per_mol": difference * KCAL_PER_HARTREE}
        body["converged"] = main["converged"] and ccsd["converged"]
        warnings += [f"CCSD: {warning}" for warning in ccsd["warnings"] if not ccsd["converged"]]
    return document("run", body | {"seconds": seconds, "resumed": resumed}, _settings(job), warnings)


def failed_document(job: Job, cause: str) -> Document:
    """For a scan's frame that gave no energy."""
    unknown = ("e_hf", "e_mp2", "e_corr", "e_tot", "n_occ", "n_vir", "n_frag_occ", "n_frag_vir", "n_aux", "n_ao")
    body = _heading(job) | dict.fromkeys([*unknown, "fragment", "diagnostics", "plan"])
    body |= {"converged": False, "iterations": 0, "seconds": {"scf": None, "correlation": None}, "resumed": False}
    return document("run", body, _settings(job), [*job.notices(), f"Failed. {cause}"])


def _run_stage(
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


def _suffices(result: Document | None, settings: Settings) -> bool:
    if not (result and result["converged"]):
        return False
    if settings.precision == "double" and result["plan"]["dtype"] != "float64":
        return False
    return result["tol"] == settings.tol or (result["tol"] or 1) <= (settings.tol or AS_GOOD_AS_DEFAULT)


def _density(progress: Progress | None) -> list[np.ndarray]:
    return [] if progress is None or progress.density is None else [progress.density]


def _heading(job: Job) -> Document:
    return {"name": job.name, "title": job.geometry.title, "method": job.choice.name}


def _settings(job: Job) -> Settings:
    return replace(job.settings, charge=job.charge)
