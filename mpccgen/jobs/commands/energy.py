"""One energy, from a file."""

import os
from typing import Any

from mpccgen.jobs.batch import Batch
from mpccgen.jobs.documents import Document
from mpccgen.jobs.job import read_job
from mpccgen.jobs.settings import Settings


def run(path: str | os.PathLike, basis: str | None = None, **options: Any) -> Document:
    """The document of `mpccgen run --json`. Options are the command's, as in low_level="dense" or dca=False."""
    settings = Settings.of(basis=basis, **options)
    batch = Batch([read_job(path, settings)], settings)
    if settings.dry_run:
        return batch.estimate("run")
    (result,) = batch.run_each()
    return result | {"warnings": result["warnings"] + batch.warnings}
