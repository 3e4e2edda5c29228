"""One energy, and one gradient."""

from typing import Any

from mpccgen import values
from mpccgen.chem.input.fcidump import is_fcidump
from mpccgen.chem.orbitals.views import molden_doubts
from mpccgen.remarks import Notice
from mpccgen.settings import EMBEDDED, LOCAL

from ..batch import Batch
from ..documents import Document, dry_run_document, published, run_document, write_output
from ..job import Molecule, Output, read_job, read_settings
from ..model_job import read_job_or_model
from ..result import Result


@published
def run(path: Molecule, basis: str | dict | None = None, **options: Any) -> Document:
    """The document of `mpccgen run --json`, for an XYZ file, or with no `basis` for an FCIDUMP file or a Mole.

    Options are the command's, as in low_level="dense" or dca=False.
    """
    settings = read_settings(EMBEDDED if is_fcidump(path) else LOCAL, basis=basis, **options)
    batch = Batch([read_job_or_model(path, settings)], settings)
    if settings.dry_run:
        return dry_run_document("run", batch)
    (result,) = batch.run_each()
    return run_document(result.with_remarks(batch.remarks))


@published
def gradient(path: Molecule, basis: str | dict | None = None, *, molden: Output = None, **options: Any) -> Document:
    """The document of `mpccgen gradient --json`: that of `run`, with `gradient`, `dipole` and `analytic`.

    `molden` is a file for the relaxed density's natural orbitals. Other options are those of `run`, but the default
    method is mpcc(t).
    """
    settings, orbitals = read_settings(EMBEDDED, basis=basis, **options), values.output(molden, "--molden")
    batch = Batch([read_job(path, settings, derivatives=all_derivatives(orbitals))], settings, {"--molden": orbitals})
    if settings.dry_run:
        return gradient_dry_run("gradient", batch)
    (result,) = batch.run_each()
    return gradient_document("gradient", result.with_remarks(batch.remarks), orbitals)


def all_derivatives(molden: str | None) -> tuple[str, ...]:
    return ("gradient", "dipole", "natural_orbitals") if molden else ("gradient", "dipole")


def gradient_dry_run(command: str, batch: Batch) -> Document:
    if not all(estimate.is_analytic for estimate in batch.estimates.values()):
        energies = f"up to {6 * len(batch.asked[0].geometry.symbols) + 6} more, or twice as many at a --tol under 1e-8"
        batch.remarks.append(Notice(f"These figures are for one energy. Finite differences will take {energies}."))
    elif command != "gradient":
        batch.remarks.append(Notice("These figures are for one step: an energy and its gradient."))
    return dry_run_document(command, batch)


def gradient_document(command: str, result: Result, molden: str | None) -> Document:
    """Its natural orbitals go to their file. What did not converge has no derivatives."""
    orbitals = molden and result.total.derivatives and result.total.derivatives.natural_orbitals
    if molden and orbitals:
        result = result.with_remarks(molden_doubts(result.job.parts[-1].mol, molden))
    document = dict.fromkeys(("gradient", "dipole", "analytic")) | run_document(result, command=command)
    write_output(document, molden if orbitals else None, (orbitals or "").encode())
    return document | {"symbols": list(result.job.geometry.symbols)}
