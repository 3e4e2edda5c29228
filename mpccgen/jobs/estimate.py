"""What a job will take, known before its SCF."""

from collections.abc import Collection
from dataclasses import asdict, dataclass
from functools import reduce
from operator import add
from typing import Any

from mpccgen.methods.embedding import estimate
from mpccgen.methods.results import Estimate
from mpccgen.solve.planning import too_little

from .documents import size_entries
from .job import Job


@dataclass(frozen=True)
class Demand:
    job: Job
    estimate: Estimate

    @classmethod
    def of(cls, job: Job, *, keeps: bool = False, solves: bool = True) -> "Demand":
        job.hamiltonian.check(mol := job.molecule())
        how: dict[str, Any] = {"keeps": keeps, "solves": solves, "hamiltonian": job.hamiltonian}
        stages = [
            estimate(
                mol, method, job.options(stage), job.limit, forces=bool(job.derivatives) and stage == "total", **how
            )
            for stage, method in job.stages.items()
        ]
        return cls(job, reduce(add, stages))

    def as_document(self) -> dict[str, Any]:
        found = self.estimate
        return {
            "name": self.job.name,
            "method": self.job.choice.name,
            **size_entries(found.sizes),
            "flops": found.flops,
            "peak_memory_bytes": found.peak,
            "least_memory_bytes": found.least,
            "seconds": {"scf": found.scf_seconds, "correlation": found.seconds},
            "plan": asdict(found.plan),
            "cluster": found.cluster,
        }


def check_demands(demands: Collection[Demand]) -> None:
    """Refuse jobs of which any does not fit, naming an amount that serves them all."""
    for demand in demands:
        if not demand.job.settings.dry_run and not demand.estimate.fits(demand.job.limit):
            raise too_little(max(each.estimate.least for each in demands), demand.job.limit)
