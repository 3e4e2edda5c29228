"""The energy, its gradient and the dipole at one geometry."""

import os
from dataclasses import replace
from typing import Any

from mpccgen.chem.orbitals.views import molden_doubts
from mpccgen.jobs.batch import Batch
from mpccgen.jobs.documents import Document
from mpccgen.jobs.job import Job, Molecule, read_job
from mpccgen.jobs.sentences import published
from mpccgen.jobs.settings import Settings, read_output
from mpccgen.remarks import Notice

from .output import write_output


def gradient(
    path: Molecule, basis: str | dict | None = None, *, molden: str | os.PathLike | None = None, **options: Any
) -> Document:
    """The document of `mpccgen gradient --json`: that of `run`, with `gradient`, `dipole` and `analytic`.

    `molden` is a file for the relaxed density's natural orbitals. Other options are those of `run`.
    """
    settings, orbitals = Settings.of(basis=basis, **options), read_output(molden, "--molden")
    derivatives = ("gradient", "dipole", "natural_orbitals") if orbitals else ("gradient", "dipole")
    job = replace(read_job(path, settings), derivatives=derivatives)
    batch = Batch([job], settings, {"--molden": orbitals})
    if settings.dry_run:
        return estimate(batch, "gradient")
    (run,) = batch.run_each()
    return published(gradient_document(job, run | {"remarks": run["remarks"] + batch.remarks}, orbitals))


def estimate(batch: Batch, command: str) -> Document:
    if not all(demand.estimate.is_analytic for demand in batch.demands.values()):
        energies = f"up to {6 * len(batch.asked[0].geometry.symbols) + 6} more, or twice as many at a --tol under 1e-8"
        batch.remarks.append(Notice(f"These figures are for one energy. Finite differences will take {energies}."))
    elif command == "optimize":
        batch.remarks.append(Notice("These figures are for one step: an energy and its gradient."))
    return published(batch.estimate(command))


def gradient_document(job: Job, run: Document, molden: str | None) -> Document:
    """From a run with derivatives, whose natural orbitals go to their file. What did not converge has none."""
    texts = [part.pop("natural_orbitals", None) for part in (run, *run.get("bases", ()))]
    result: Document = dict.fromkeys(("gradient", "dipole", "analytic")) | run
    result |= {"command": "gradient", "symbols": list(job.geometry.symbols), "unwritten": []}
    if molden and texts[0]:
        result["remarks"] += molden_doubts(job.largest_molecule(), molden)
        write_output(result, molden, texts[0].encode())
    return result
