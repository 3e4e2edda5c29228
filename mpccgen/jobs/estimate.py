"""What a job will take, known before its SCF."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpccgen.calculation.calculation import Calculation
from mpccgen.calculation.low_levels import DENSE, LOW_LEVELS
from mpccgen.calculation.natural import natural_memory
from mpccgen.calculation.options import Options
from mpccgen.calculation.plan import Plan, busy_threads, matmul_rate
from mpccgen.calculation.planning import plan_job
from mpccgen.chem.basis.survey import fitting_size
from mpccgen.chem.scf.meanfield import scf_memory
from mpccgen.errors import InputError
from mpccgen.runtime import memory
from mpccgen.runtime.threads import default_threads
from mpccgen.spin import Spun, blocks_of, blockwise, by_spin

from .documents import plan_entry, size_entries
from .gradient_estimate import GradientDemand
from .job import Job

BUFFERS = 12_000_000  # bytes a thread that the libraries keep after an SCF, and again after a correlated run
JITTER = 8_000_000  # by which two runs of one command differ
AVAS_MARGIN, CUT_MARGIN = 1.03, 1.15  # on estimated counts of orbitals; guesses
SCF_CYCLES, SCF_EFFICIENCY = 12, 0.4  # guesses; the second is a share of the matrix product's rate
SECONDS_AN_INTEGRAL = 5e-8  # on one core; a guess
AO_MATRICES = 12  # that an SCF leaves in the process, for each spin; a guess


@dataclass(frozen=True)
class Demand:
    """A job's needs, by an estimated fragment. `keeps`: amplitudes outlive their run, for a restart or the next job."""

    job: Job
    sizes: Mapping[str, Spun]
    n_ao: int
    n_filled: int  # orbitals of the SCF, over its spins
    n_scf_aux: int
    scf_bytes: tuple[int, int]  # the least, and with no limit
    keeps: bool
    gradient: GradientDemand | None

    @classmethod
    def of(cls, job: Job, *, keeps: bool = False) -> Demand:
        mol, auxbasis = job.molecule(), job.settings.scf_auxbasis
        n_scf_aux = fitting_size(mol, auxbasis, correlation=False)
        sizes = job.sizes()
        plan = planned(job, "total", sizes, int(mol.nao))  # compiles a user's method, which adds to the process
        gradient = GradientDemand.of(job, plan, n_scf_aux)
        return cls(
            job.with_settings(precision="double") if job.derivatives and not gradient else job,
            sizes,
            int(mol.nao),
            mol.nelectron * job.n_spins // 2,
            n_scf_aux,
            scf_memory(mol, auxbasis, job.hamiltonian, job.reference),
            keeps,
            gradient,
        )

    def fits(self, *, solving: bool = True) -> bool:
        job, stages = self.job, self.job.stages if solving else ()
        if self.gradient and not self.gradient.fits(job.limit - self._after_scf()):
            return False
        return self._before_solving() <= job.limit and all(
            _fits(job, stage, self.sizes, self.n_ao, self._after_scf()) for stage in stages
        )

    def enough(self, *, solving: bool = True) -> int:
        """About the lowest limit that the job fits, even if it gets a few more orbitals than estimated."""
        sizes = dict(self.sizes)
        if self.job.settings.size is None:
            padded = {"I": _padded(sizes["I"], sizes["o"], AVAS_MARGIN)}
            padded["A"] = _padded(sizes["A"], sizes["v"], AVAS_MARGIN if self.job.occupation is None else CUT_MARGIN)
            # The whole space has kernels of its own, whose needs say nothing of a fragment's.
            is_whole = all(blocks_of(padded["I"] * padded["A"] == sizes["o"] * sizes["v"]))
            sizes |= {} if is_whole else padded
        if "T" in sizes:
            sizes["T"] = _padded(sizes["T"], sizes["v"], CUT_MARGIN)
        stages = [_least(self.job, stage, sizes, self.n_ao) for stage in self.job.stages if solving]
        stages += [self.gradient.least()] if self.gradient else []
        return max([self._before_solving(), *(self._after_scf() + stage for stage in stages)])

    def as_document(self) -> dict[str, Any]:
        job, in_use = self.job, self._after_scf()
        plans = {stage: planned(job, stage, self.sizes, self.n_ao, job.limit, in_use) for stage in job.stages}
        correlation = in_use + max(plan.bytes for plan in plans.values())
        scf = memory.resident() + self.scf_bytes[1]
        peak = max(correlation, scf if scf <= job.limit else 0, self._before_solving())
        flops, seconds = sum(int(plan.flops) for plan in plans.values()), sum(p.seconds for p in plans.values())
        if gradient := self.gradient:
            room = job.limit - in_use
            flops, peak = flops + gradient.flops(room), max(peak, in_use + gradient.peak(room))
            seconds += gradient.seconds(room, self._scf_seconds())
        return {
            "name": job.name,
            "method": job.choice.name,
            **size_entries(self.sizes, self.n_ao, self.sizes.get("T")),
            "flops": flops,
            "peak_memory_bytes": int(peak),
            "least_memory_bytes": int(self.enough() + JITTER),
            "seconds": {"scf": self._scf_seconds(), "correlation": seconds},
            "plan": plan_entry(plans["total"]),
            "cluster": cluster.as_document(plans["total"].thread_rate) if (cluster := plans["total"].cluster) else None,
        }

    def _before_solving(self) -> int:
        natural = natural_memory(self.sizes, self.n_ao) if self.job.needs_natural_orbitals else 0
        return max(memory.resident() + self.scf_bytes[0], self._after_scf() + natural)

    def _after_scf(self) -> int:
        low_level = DENSE if self.job.settings.compare else LOW_LEVELS[self.job.settings.low_level]
        buffers = BUFFERS * self._scf_threads()
        kept = buffers + 2 * 8 * low_level.elements(self.sizes) if self.keeps else 0
        return memory.resident() + buffers + 8 * AO_MATRICES * self.job.n_spins * self.n_ao**2 + kept

    def _scf_threads(self) -> int:
        """Those that the SCF keeps busy."""
        return busy_threads(4 * self.n_scf_aux * self.n_ao**2 * self.n_filled + (self.n_ao * self.n_scf_aux) ** 2)

    def _scf_seconds(self) -> float:
        n, Q = self.n_ao, self.n_scf_aux
        flops = n * n * Q * Q + SCF_CYCLES * 4 * Q * n * n * self.n_filled
        integrals = Q * n * n / 2 * SECONDS_AN_INTEGRAL / default_threads()
        return integrals + flops / matmul_rate(np.dtype(float)) / SCF_EFFICIENCY


def check_demands(demands: Collection[Demand], *, solving: bool = True) -> None:
    """Refuse jobs of which any does not fit, naming an amount that serves them all."""
    for demand in demands:
        if not demand.fits(solving=solving):
            raise _too_little(max(each.enough(solving=solving) for each in demands), demand.job.limit)


def check_fit(job: Job, stage: str, calculation: Calculation) -> None:
    """Refuse a calculation that does not fit beside what the process holds now."""
    problem = (stage, calculation.all_sizes, calculation.n_ao)
    if not _fits(job, *problem, calculation.in_use):
        raise _too_little(calculation.in_use + _least(job, *problem), job.limit)


def _too_little(needed: float, limit: float) -> InputError:
    return InputError(
        f"This job needs about {memory.in_words(needed + JITTER)} of memory, but may use {memory.in_words(limit)}. "
        "Raise --max-memory, or choose a smaller fragment or basis."
    )


def _padded(count: Spun, most: Spun, margin: float) -> Spun:
    return blockwise(lambda own, limit: min(limit, int(margin * own) + 1), count, most)


def _fits(job: Job, stage: str, sizes: Mapping[str, Spun], n_ao: int, in_use: int) -> bool:
    try:
        planned(job, stage, sizes, n_ao, job.limit, in_use)
    except InputError:
        return False
    return True


def _least(job: Job, stage: str, sizes: Mapping[str, Spun], n_ao: int) -> int:
    *_, leanest = planned(job, stage, sizes, n_ao).leaner()
    return leanest.bytes


def planned(job: Job, stage: str, sizes: Mapping[str, Spun], n_ao: int, limit: float = np.inf, in_use: int = 0) -> Plan:
    cluster, choice, options = job.settings.scheduler, job.stages[stage], options_of(job, stage)
    if stage != "total":
        sizes = {**sizes, "T": sizes["v"]}
    shape, brillouin = cluster and cluster.shape, job.reference != "rohf"
    return plan_job(choice, sizes, n_ao, options, limit=limit, in_use=in_use, cluster=shape, brillouin=brillouin)


def options_of(job: Job, stage: str) -> Options:
    """A comparison cuts nothing."""
    s = job.settings
    options = Options(s.low_level, s.form, s.precision, s.tol, s.max_cycle)
    if stage != "total":
        return options
    count = by_spin(job.triples_counts) if job.triples_counts else None
    return replace(options, triples_occupation=job.triples_occupation, triples_count=count)
