"""How far a command's jobs have come, which is what a checkpoint holds."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from mpccgen.remarks import Remark
from mpccgen.solve.snapshot import Snapshot

from .job import Job
from .result import Scf, Stage

AS_GOOD_AS_DEFAULT = 1e-7  # a residual that leaves under 1e-6 Eh on any molecule
SAME_ENERGY, SAME_DENSITY = 1e-7, 1e-3  # within which two SCF solutions are one


@dataclass
class Progress:
    """One job's SCF, and by stage the latest amplitudes and the result."""

    scf: Scf | None = None
    density: np.ndarray | None = None
    snapshots: dict[str, Snapshot] = field(default_factory=dict)
    stages: dict[str, Stage] = field(default_factory=dict)
    local: Mapping[str, Any] | None = None  # a local method's amplitudes and sums, in place of a snapshot
    rivals: list["Progress"] = field(default_factory=list)  # while several SCF solutions are being correlated
    provisional: bool = False  # a frame that has yet to be reached from the one before it

    def copy(self) -> "Progress":
        """One that further iterations leave as it is."""
        rivals = [rival.copy() for rival in self.rivals]
        return replace(self, snapshots=dict(self.snapshots), stages=dict(self.stages), rivals=rivals)

    def become(self, other: "Progress") -> None:
        vars(self).update(vars(other))

    def forget_amplitudes(self) -> None:
        self.snapshots, self.local = {}, None

    def pending(self, job: Job) -> list[str]:
        """The stages that do not yet have all that the job asks for."""
        return [name for name, asked in job.stages.items() if not _suffices(self.stages.get(name), asked)]

    def has_scf(self, job: Job) -> bool:
        """Whether its solution was sought as hard as the job asks."""
        if not (scf := self.scf):
            return False
        return job.stability in ("skip", scf.stability) or (job.stability == "follow" and bool(scf.stable))

    def is_finished(self, job: Job) -> bool:
        return self.has_scf(job) and not self.pending(job)

    def is_of(self, energy: float, density: np.ndarray) -> bool:
        """Whether all that it holds belongs to that SCF solution."""
        if any(abs(stage.scf.energy - energy) > SAME_ENERGY for stage in self.stages.values()):
            return False
        return self.density is None or np.allclose(self.density, density, rtol=0, atol=SAME_DENSITY)


class Visit(NamedTuple):
    """A geometry of an optimisation that has its gradient, with the stages of each part."""

    coordinates: np.ndarray
    stages: list[dict[str, Stage]]
    afresh: bool  # its orbital counts and its SCF solution were chosen there
    surface: str = ""  # which one it lies on, if the command has several


@dataclass
class Store:
    """Of all the jobs of a command. A checkpoint is one that outlives it."""

    progress: list[Progress]
    history: list[Visit] = field(default_factory=list)
    remarks: list[Remark] = field(default_factory=list)

    def save(self) -> None:
        pass

    def save_one(self, job: Job, progress: Progress) -> None:
        """No other job's has changed."""
        self.save()

    def progress_of(self, job: Job) -> Progress:
        """Of a job that is known by its identity, and has no place in `progress`."""
        return Progress()


def _suffices(stage: Stage | None, job: Job) -> bool:
    if not (stage and (found := stage.correlation).converged):
        return False
    settings, size = job.settings, job.settings.size  # which may be alpha's alone
    return (
        all(correction.name in found.corrections for correction in job.method.corrections)
        and all(stage.derivatives and stage.derivatives.has(name) for name in job.derivatives)
        and job.counts in (None, stage.held, found.counts)
        and (not size or not found.cut or (found.counts.fragment or ())[: len(size)] == size)
        and (not found.local or found.local["accuracy"] == settings.accuracy)
        and (settings.precision != "double" or found.plan.dtype == "float64")
        and (stage.tol == settings.tol or (stage.tol or 1) <= (settings.tol or AS_GOOD_AS_DEFAULT))
    )
