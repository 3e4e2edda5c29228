"""What a job gives: small values, without amplitudes."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np

from mpccgen.methods.mean_field import is_mean_field
from mpccgen.methods.results import Correlation, Counts, uncertainty_of
from mpccgen.remarks import Notice, Remark, gathered
from mpccgen.solve.choice import is_local
from mpccgen.units import KCAL_PER_HARTREE

from .job import Job
from .preamble import input_remarks


@dataclass(frozen=True)
class Scf:
    energy: float
    stable: bool | None  # None if it was not tested
    s_squared: float
    seconds: float
    remarks: tuple[Remark, ...]
    stability: str  # the mode in which it was found


@dataclass(frozen=True)
class Derivatives:
    """In Eh/Bohr and Debye, by name. A composite and its parts also have `hf_gradient` and `hf_dipole`."""

    arrays: Mapping[str, np.ndarray]
    analytic: bool
    seconds: float = 0
    remarks: tuple[Remark, ...] = ()
    natural_orbitals: str | None = None  # in Molden format; empty if they were asked for, but there is no density

    def has(self, name: str) -> bool:
        return self.natural_orbitals is not None if name == "natural_orbitals" else name in self.arrays


@dataclass(frozen=True)
class Stage:
    """One method on one SCF: what a checkpoint keeps of a finished run."""

    scf: Scf
    correlation: Correlation
    tol: float | None
    seconds: float
    correction_seconds: Mapping[str, float]
    held: Counts | None = None  # that its job asked for
    derivatives: Derivatives | None = None
    calculation: Any = None  # the Embedding or the Local, which only a class keeps

    @property
    def energy(self) -> float:
        return self.scf.energy + self.correlation.e_corr

    def uncorrected(self) -> "Stage":
        own, spent = self.correlation, sum(self.correction_seconds.values())
        plain = replace(own, e_corr=own.e_corr - sum(own.corrections.values()), corrections={})
        return replace(self, correlation=plain, seconds=self.seconds - spent, correction_seconds={})


@dataclass(frozen=True)
class Result:
    """A job that failed has no stages. A composite's are weighted sums of its `parts`'."""

    job: Job
    stages: Mapping[str, Stage]
    resumed: bool = False
    added: tuple[Remark, ...] = ()  # to those on its input and of its stages
    parts: tuple["Result", ...] = ()

    @property
    def total(self) -> Stage:
        return self.stages["total"]

    @property
    def converged(self) -> bool:
        return bool(self.stages) and all(stage.correlation.converged for stage in self.stages.values())

    @property
    def stable(self) -> bool | None:
        return self.total.scf.stable if self.stages else None

    @property
    def comparisons(self) -> dict[str, Stage]:
        """By their keys in a document."""
        if not (other := self.stages.get("ccsd")):
            return {}
        return {key: other if key == "ccsd_t" else other.uncorrected() for key in self.job.settings.compared}

    @property
    def energies(self) -> dict[str, float]:
        """At each level, from Hartree-Fock up. A correction that was not reached counts as nothing."""
        total, own = self.total, self.total.correlation
        if is_mean_field(self.job.method):
            return {"total": total.energy}
        added = [own.corrections.get(correction.name, 0.0) for correction in self.job.method.corrections]
        steps = [*accumulate(added, initial=total.energy - sum(added))]
        levels = {"hf": total.scf.energy, "mp2": total.scf.energy + own.e_mp2}
        levels |= dict(zip(own_levels(self.job), [*steps[:-1], total.energy]))
        return levels | {key: stage.energy for key, stage in self.comparisons.items()}

    @property
    def remarks(self) -> list[Remark]:
        if self.parts:
            return [*gathered([(part.job.basis_name, part.remarks) for part in self.parts]), *self.added]
        remarks = input_remarks(self.job)
        if total := self.stages.get("total"):
            remarks += [*total.scf.remarks, *total.correlation.remarks]
            remarks += total.derivatives.remarks if self.job.derivatives and total.derivatives else ()
        if (other := self.stages.get("ccsd")) and not other.correlation.converged:
            doubts = (remark for remark in other.correlation.remarks if not isinstance(remark, Notice))
            remarks += [replace(doubt, fact=f"CCSD: {doubt.fact}") for doubt in doubts]
        return [*remarks, *self.added]

    def with_remarks(self, remarks: Iterable[Remark]) -> "Result":
        return replace(self, added=(*self.added, *remarks))


Terms = Sequence[tuple[float, Result]]  # a sum


def own_levels(job: Job) -> list[str]:
    """The keys of its method before its corrections, and after each."""
    return [*["uncorrected", *(f"with_{each.name}" for each in job.method.corrections)][:-1], "total"]


def kcal_per_mol(terms: Terms) -> dict[str, float]:
    """The sum of results' energies at each level, each times its coefficient."""
    energies = [(coefficient, result.energies) for coefficient, result in terms]
    return {level: KCAL_PER_HARTREE * sum(c * own[level] for c, own in energies) for level in energies[0][1]}


def correlations(terms: Terms) -> Iterator[tuple[float, Correlation]]:
    """Of every run of the method itself in a sum, with its weight there."""
    for coefficient, result in terms:
        own = (part for part in result.parts or [result] if part.job.method == result.job.method)
        yield from ((coefficient * part.job.share.own, part.total.correlation) for part in own)


def uncertainty(terms: Terms) -> float | None:
    """Of a sum of local results, in which errors cancel. One less itself has none."""
    terms = [term for term in terms if sum(c for c, other in terms if other is term[1])]
    return uncertainty_of(list(correlations(terms)))


def difference_entries(terms: Terms) -> dict[str, Any]:
    size = uncertainty(terms) if is_local(terms[0][1].job.method) else None
    bar = {} if size is None else {"uncertainty_kcal_per_mol": KCAL_PER_HARTREE * size}
    return {"kcal_per_mol": kcal_per_mol(terms), **bar}


def all_stable(results: Iterable[Result]) -> bool | None:
    """False if any SCF is on a saddle, and else None if any was not tested."""
    return min((result.stable for result in results), key=(False, None, True).index)


def remarks_of(results: Iterable[Result]) -> list[Remark]:
    return gathered([(result.job.name, result.remarks) for result in results])
