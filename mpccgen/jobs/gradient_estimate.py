"""What an analytic gradient adds to a job's needs, known before its SCF."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mpccgen.calculation.derivatives.plan import ReversePlan, reverse_plan
from mpccgen.calculation.plan import Plan
from mpccgen.chem.gradient.three_centre import pass_memory
from mpccgen.errors import InputError, NoAnalyticGradient
from mpccgen.runtime.threads import default_threads
from mpccgen.spin import total

from .job import Job

RESPONSE_IN_SCFS = 3.5  # the time of the orbitals' response and the derivative integrals, as on butadiene in cc-pVTZ
LEFT_BEHIND = 40_000_000  # bytes that the energy's run leaves in the process; it is half of that on butadiene


@dataclass(frozen=True)
class GradientDemand:
    """`plan` is the energy's, and `n_aux` the size of the larger fitting set."""

    plan: Plan
    has_cuts: bool
    n_aux: int

    @classmethod
    def of(cls, job: Job, plan: Plan, n_scf_aux: int) -> GradientDemand | None:
        """None for finite differences, which need the memory of an energy in double precision."""
        if not job.derivatives or job.reference == "rohf" or job.hamiltonian.solvent:
            return None
        demand = cls(plan, job.needs_natural_orbitals, max(n_scf_aux, total(plan.sizes["Q"])))
        try:
            demand.flops(np.inf)  # compiles the reverse kernels, which add to the process
        except NoAnalyticGradient:
            return None
        return demand

    def fits(self, room: float) -> bool:
        try:
            self._reverse(room)
        except InputError:
            return False
        return self._response_bytes(0) <= room

    def least(self) -> int:
        *_, leanest = self._reverse(np.inf).leaner()
        return max(LEFT_BEHIND + leanest.bytes, self._response_bytes(0))

    def peak(self, room: float) -> int:
        return max(LEFT_BEHIND + self._reverse(room).bytes, self._response_bytes(room))

    def flops(self, room: float) -> int:
        return int(self._reverse(room).reverse_flops)

    def seconds(self, room: float, scf_seconds: float) -> float:
        reverse = self._reverse(room)
        return self.flops(room) / reverse.thread_rate / reverse.executor.threads + RESPONSE_IN_SCFS * scf_seconds

    def _reverse(self, room: float) -> ReversePlan:
        return reverse_plan(self.plan, has_cuts=self.has_cuts, limit=room, in_use=LEFT_BEHIND)

    def _response_bytes(self, room: float) -> int:
        """With the densities that it reads. It takes more than the least only where there is room."""
        o, v, Q = (self.plan.sizes[name] for name in "ovQ")
        shared, per_thread, stack = pass_memory(self.plan.n_ao, self.n_aux)
        least = 8 * total(Q) * total(o * (o + v)) + shared + per_thread
        return int(max(least, min(room, least + stack + (default_threads() - 1) * per_thread)))
