"""Runs one job to its document, from wherever an earlier run of it stopped."""

import time
from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace

import numpy as np

from mpccgen.chem.scf.meanfield import match_spins
from mpccgen.chem.spin import spin_square
from mpccgen.remarks import Doubt, Notice
from mpccgen.solve.choice import uncorrected

from .derivatives import derivatives_of
from .documents import Document, comparison, document
from .job import Job, log
from .levels import compared
from .preamble import preamble
from .progress import Progress
from .sentences import recalled, stored
from .settings import Settings
from .stage import integrals_of, run_stage

INNER_KEYS = ("tol", "scf_seconds", "scf_remarks", "remarks", "derivatives")  # of a stage's result
# What a result in an older checkpoint lacks.
ADDED: Document = {"corrections": {}, "correction_seconds": {}, "n_triples_vir": None, "s_squared": 0.0}


def compute(
    job: Job,
    progress: Progress,
    neighbour: Progress | None = None,
    save: Callable[[], None] = lambda: None,
    *,
    follows: bool = False,
) -> Document:
    """Brings `progress` up to date, calling `save` after each step. `neighbour` is that of a nearby geometry.

    A job that `follows` it stays on its SCF solution, as a surface with a gradient must.
    """
    if progress.is_finished(job):
        log.info("%s: resumed from the checkpoint, where it is finished", job.name)
        return run_document(job, progress.results, resumed=True)

    resumed = progress.density is not None or bool(progress.results)
    log.info("%s: %s", job.name, "resuming from the checkpoint" if resumed else job.reference.upper())
    # A neighbour's density comes last: past a crossing it leads to an excited determinant.
    guesses = [*_density(neighbour), None] if follows else [*_density(progress), None, *_density(neighbour)]
    start = time.perf_counter()
    field = job.solve_scf(guesses)
    mf, scf_seconds = field.mf, time.perf_counter() - start
    log.info("  E(HF) = %.9f  (%.1f s)", mf.e_tot, scf_seconds)
    if progress.density is None and neighbour and neighbour.density is not None:
        match_spins(mf, neighbour.density)

    density = np.asarray(mf.make_rdm1())
    if not progress.is_of(mf.e_tot, density):
        progress.outdate()
    progress.density = density
    of_the_scf: Document = {"stable": field.stable, "s_squared": spin_square(mf), "scf_seconds": scf_seconds}
    of_the_scf["scf_remarks"] = list(map(stored, field.remarks))
    progress.results = {stage: result | of_the_scf for stage, result in progress.results.items()}
    save()
    pending = progress.pending(job)
    with integrals_of(job, mf) as integrals:
        for stage in pending:
            nearby = progress.starts.pop(stage, None) or (neighbour.snapshots.get(stage) if neighbour else None)
            outcome = run_stage(job, integrals, stage, progress, nearby, save)
            if stage == "total" and job.derivatives and outcome.result["converged"]:
                outcome.result["derivatives"] = derivatives_of(job, outcome, progress)
            progress.results[stage] = outcome.result | of_the_scf | {"remarks": list(map(stored, outcome.remarks))}
            save()
    return run_document(job, progress.results, resumed=resumed)


def run_document(job: Job, results: dict[str, Document], *, resumed: bool) -> Document:
    main = deepcopy(ADDED | results["total"])
    body = _heading(job) | {key: value for key, value in main.items() if key not in INNER_KEYS}
    seconds = {"scf": main["scf_seconds"], "correlation": sum(results[stage]["seconds"] for stage in job.stages)}
    remarks = [*body.pop("remarks"), *map(recalled, main["scf_remarks"] + main["remarks"])]
    if job.derivatives and (own := main.get("derivatives")):
        seconds["gradient"] = own.pop("seconds")
        remarks += map(recalled, own.pop("remarks"))
        body |= own
    if job.settings.compare:
        other = ADDED | results["ccsd"]
        levels = {"ccsd": _without_corrections(other), "ccsd_t": other}
        body |= {key: comparison(levels[key], main["e_corr"]) for key in compared(job.settings.compare)}
        body["converged"] = main["converged"] and other["converged"]
        if not other["converged"]:
            doubts = (remark for remark in map(recalled, other["remarks"]) if not isinstance(remark, Notice))
            remarks += [replace(doubt, fact=f"CCSD: {doubt.fact}") for doubt in doubts]
    return document("run", body | {"seconds": seconds, "resumed": resumed}, _settings(job), remarks)


def _without_corrections(result: Document) -> Document:
    energy, seconds = sum(result["corrections"].values()), sum(result["correction_seconds"].values())
    parts = {"e_corr": energy, "e_tot": energy, "seconds": seconds}
    return result | {key: result[key] - part for key, part in parts.items()} | {"corrections": {}}


def failed_document(job: Job, cause: str) -> Document:
    """For a scan's frame that gave no energy."""
    unknown = ("e_hf", "e_mp2", "e_corr", "e_tot", "n_occ", "n_vir", "n_frag_occ", "n_frag_vir", "n_aux", "n_ao")
    body: Document = _heading(job) | dict.fromkeys([*unknown, *ADDED, "fragment", "diagnostics", "plan", "stable"])
    body |= dict.fromkeys(["beta", "beta_n_triples_vir"] if job.n_spins > 1 else [])
    body |= {"converged": False, "iterations": 0, "seconds": {"scf": None, "correlation": None}, "resumed": False}
    return document("run", body, _settings(job), [*body.pop("remarks"), Doubt(f"Failed. {cause}")])


def _density(progress: Progress | None) -> list[np.ndarray]:
    return [] if progress is None or progress.density is None else [progress.density]


def _heading(job: Job) -> Document:
    methods = {"method": job.choice.name, "uncorrected_method": uncorrected(job.choice).name}
    return {"name": job.name, "title": job.geometry.title, **methods, **preamble(job)}


def _settings(job: Job) -> Settings:
    return replace(job.settings, charge=job.charge)
