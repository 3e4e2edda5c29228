"""How far a job has come, which is what a checkpoint holds."""

from dataclasses import dataclass, field, replace

import numpy as np

from mpccgen.solve.snapshot import Snapshot

from .documents import Document
from .job import Job
from .levels import triples_counts

AS_GOOD_AS_DEFAULT = 1e-7  # a residual that leaves under 1e-6 Eh on any molecule
SAME_ENERGY, SAME_DENSITY = 1e-7, 1e-3  # within which two SCF solutions are one


@dataclass
class Progress:
    """How far a job has come: its SCF's density, and by stage the latest amplitudes and the result.

    `starts` are converged amplitudes of slightly other equations. They are not saved.
    """

    density: np.ndarray | None = None
    snapshots: dict[str, Snapshot] = field(default_factory=dict)
    results: dict[str, Document] = field(default_factory=dict)
    starts: dict[str, Snapshot] = field(default_factory=dict)

    def copy(self) -> "Progress":
        """One that further iterations leave as it is."""
        return replace(self, snapshots=dict(self.snapshots), results=dict(self.results))

    def pending(self, job: Job) -> list[str]:
        """The stages that have not converged as tightly as the job asks."""
        return [stage for stage in job.stages if not _suffices(self.results.get(stage), job, stage)]

    def is_finished(self, job: Job) -> bool:
        """Whether no stage is pending, and the SCF's stability is as the job asks."""
        enough = {"skip": (None, False, True), "check": (False, True), "follow": (True,)}[job.settings.stability]
        return not self.pending(job) and self.results["total"]["stable"] in enough

    def is_of(self, energy: float, density: np.ndarray) -> bool:
        """Whether all that it holds belongs to that SCF solution."""
        if any(abs(result["e_hf"] - energy) > SAME_ENERGY for result in self.results.values()):
            return False
        return self.density is None or np.allclose(self.density, density, rtol=0, atol=SAME_DENSITY)

    def outdate(self) -> None:
        """After the SCF has changed."""
        self.starts |= {stage: snapshot for stage, snapshot in self.snapshots.items() if snapshot.state.converged}
        self.snapshots, self.results = {}, {}


def _suffices(result: Document | None, job: Job, stage: str) -> bool:
    settings = job.settings
    if not (result and result["converged"]):
        return False
    if any(each.name not in result.get("corrections", ()) for each in job.stages[stage].corrections):
        return False  # the comparison was with CCSD
    if stage == "total" and any(name not in result.get("derivatives", ()) for name in job.derivatives):
        return False
    if stage == "total" and job.triples_counts not in (None, triples_counts(result)):
        return False
    size = settings.size  # may be alpha's alone
    if size and result["fragment"] and tuple(result["fragment"]["avas_counts"][: len(size)]) != size:
        return False  # a scan's first frame has changed
    if settings.precision == "double" and result["plan"]["dtype"] != "float64":
        return False
    return result["tol"] == settings.tol or (result["tol"] or 1) <= (settings.tol or AS_GOOD_AS_DEFAULT)
