"""The energy, its gradient and the dipole at one geometry."""

import os
from dataclasses import replace
from typing import Any

from mpccgen.chem.orbitals import molden_doubts
from mpccgen.jobs.batch import Batch
from mpccgen.jobs.documents import Document
from mpccgen.jobs.job import Job, Molecule, read_job
from mpccgen.jobs.sentences import published
from mpccgen.jobs.settings import Settings, read_path
from mpccgen.remarks import Doubt, Notice

from .output import write_output

ENERGY_ALONE = Notice(
    "These figures are for one energy. An analytic gradient takes up to about four times as long after the SCF, "
    "and more memory."
)


def gradient(
    path: Molecule, basis: str | dict | None = None, *, molden: str | os.PathLike | None = None, **options: Any
) -> Document:
    """The document of `mpccgen gradient --json`: that of `run`, with `gradient`, `dipole` and `analytic`.

    `molden` is a file for the relaxed density's natural orbitals. Other options are those of `run`.
    """
    settings, orbitals = Settings.of(basis=basis, **options), molden_path(molden)
    job = replace(
        read_job(path, settings), derivatives=("gradient", "dipole", *(["natural_orbitals"] * bool(orbitals)))
    )
    batch = Batch([job], settings, {"--molden": orbitals})
    if settings.dry_run:
        batch.remarks.append(ENERGY_ALONE)
        return published(batch.estimate("gradient"))
    (run,) = batch.run_each()
    return published(gradient_document(job, run | {"remarks": run["remarks"] + batch.remarks}, orbitals))


def molden_path(molden: str | os.PathLike | None) -> str | None:
    return None if molden is None else read_path(molden, "--molden")


def gradient_document(job: Job, run: Document, molden: str | None) -> Document:
    """From a run with derivatives, whose natural orbitals go to their file. What did not converge has none."""
    texts = [part.pop("natural_orbitals", None) for part in (run, *run.get("bases", ()))]
    result: Document = dict.fromkeys(("gradient", "dipole", "analytic")) | run
    result |= {"command": "gradient", "symbols": list(job.geometry.symbols), "unwritten": []}
    if molden and texts[0]:
        result["remarks"] += map(Doubt, molden_doubts(job.largest_molecule(), molden))
        write_output(result, molden, texts[0].encode())
    return result
