"""Runs one job to its document, from wherever an earlier run of it stopped."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .documents import KCAL_PER_HARTREE, Document, document
from .job import Job, log
from .progress import Progress
from .settings import Settings
from .stage import run_stage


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
        outcome = run_stage(job, mf, stage, progress, nearby, save)
        progress.results[stage] = outcome.result | {"scf_seconds": scf_seconds}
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


def _density(progress: Progress | None) -> list[np.ndarray]:
    return [] if progress is None or progress.density is None else [progress.density]


def _heading(job: Job) -> Document:
    return {"name": job.name, "title": job.geometry.title, "method": job.choice.name}


def _settings(job: Job) -> Settings:
    return replace(job.settings, charge=job.charge)
