"""How far a job has come, which is what a checkpoint holds."""

from dataclasses import dataclass, field, replace

import numpy as np

from mpccgen.calculation.snapshot import Snapshot

from .documents import Document
from .job import Job
from .settings import Settings

AS_GOOD_AS_DEFAULT = 1e-7  # a residual that leaves under 1e-6 Eh on any molecule


@dataclass
class Progress:
    """How far a job has come: its RHF's density, and by stage the latest amplitudes and the result."""

    density: np.ndarray | None = None
    snapshots: dict[str, Snapshot] = field(default_factory=dict)
    results: dict[str, Document] = field(default_factory=dict)

    def copy(self) -> "Progress":
        """One that further iterations leave as it is."""
        return replace(self, snapshots=dict(self.snapshots), results=dict(self.results))

    def pending(self, job: Job) -> list[str]:
        """The stages that have not converged as tightly as the job asks."""
        return [stage for stage in job.stages if not _suffices(self.results.get(stage), job.settings)]


def _suffices(result: Document | None, settings: Settings) -> bool:
    if not (result and result["converged"]):
        return False
    if settings.precision == "double" and result["plan"]["dtype"] != "float64":
        return False
    return result["tol"] == settings.tol or (result["tol"] or 1) <= (settings.tol or AS_GOOD_AS_DEFAULT)
