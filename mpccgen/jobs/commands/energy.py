"""One energy."""

from typing import Any

from mpccgen.jobs.batch import Batch
from mpccgen.jobs.documents import Document
from mpccgen.jobs.job import Molecule, read_job
from mpccgen.jobs.sentences import published
from mpccgen.jobs.settings import Settings


def run(path: Molecule, basis: str | dict | None = None, **options: Any) -> Document:
    """The document of `mpccgen run --json`, for an XYZ file or a PySCF molecule, which needs no `basis`.

    Options are the command's, as in low_level="dense" or dca=False.
    """
    settings = Settings.of(basis=basis, **options)
    batch = Batch([read_job(path, settings)], settings)
    if settings.dry_run:
        return published(batch.estimate("run"))
    (result,) = batch.run_each()
    return published(result | {"remarks": result["remarks"] + batch.remarks})
