"""What every method says before and after its run: small values, without arrays.

Sizes are named as in the kernels: o, v, I, A and Q; N for the basis; and T for the triples' virtuals, if there are any.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from mpccgen.remarks import Remark
from mpccgen.solve.plan import Plan
from mpccgen.solve.planning import too_little
from mpccgen.spin import Spun

JITTER = 8_000_000  # bytes by which two runs of one command differ


class Counts(NamedTuple):
    """Of orbitals, which another geometry can hold."""

    fragment: tuple[int, ...] | None = None  # occupied and virtual, for each spin in turn, as --size takes them
    triples: tuple[int, ...] | None = None  # each spin's virtuals


class Cut(NamedTuple):
    """How a fragment was chosen."""

    minao: str
    natural: int  # virtuals beyond its count
    occupation: float | None  # over which its virtuals are the natural ones


@dataclass(frozen=True)
class PlanSummary:
    low_level: str
    form: str | None
    dtype: str
    threads: int
    workers: int
    micro_cycles: int
    integrals_on_disk: bool
    flops: int
    memory_bytes: int

    @classmethod
    def of(cls, plan: Plan) -> "PlanSummary":
        workers = cluster.spread.shape.workers if (cluster := plan.cluster) else 0
        how = (plan.low_level_name, plan.form and plan.form.value, plan.dtype.name, int(plan.executor.threads), workers)
        return cls(*how, int(plan.micro_cycles), plan.storage.spill, int(plan.flops), int(plan.bytes))


@dataclass(frozen=True)
class Correlation:
    e_corr: float
    e_mp2: float
    corrections: Mapping[str, float]  # which e_corr includes; none unless it converged
    converged: bool
    iterations: int
    sizes: Mapping[str, Spun]
    diagnostics: Mapping[str, float]
    plan: PlanSummary
    remarks: tuple[Remark, ...] = ()
    counts: Counts = field(default_factory=Counts)
    threshold_counts: Counts = field(default_factory=Counts)  # those that a run here would choose by itself
    cut: Cut | None = None  # None unless AVAS chose a fragment
    # These are a local method's:
    local: Mapping[str, Any] | None = None  # its sizes, its counts, its error's terms and its stages' seconds
    by_atoms: tuple[tuple[tuple[int, ...], float], ...] = ()  # e_corr, by the atoms that hold the occupied orbitals

    @property
    def uncertainty(self) -> float | None:
        return uncertainty_of([(1, self)])


def uncertainty_of(terms: Sequence[tuple[float, Correlation]]) -> float | None:
    """Of a weighted sum of local energies, against the same method with no cut. None unless they all converged."""
    from mpccgen.solve.local.uncertainty import error_bar  # only now, so that other methods start sooner

    if all(found.converged for _, found in terms):
        return error_bar((weight, (found.local or {}).get("error_terms", {})) for weight, found in terms)
    return None


@dataclass(frozen=True)
class Estimate:
    """The bytes are the whole process's."""

    sizes: Mapping[str, Spun]
    flops: int
    scf_seconds: float
    seconds: float  # of the correlation, and of any forces
    peak: int  # under the limit that was given, or else under the least
    least: int  # the lowest limit to ask for
    plan: PlanSummary
    cluster: Mapping[str, Any] | None = None
    is_analytic: bool = False  # it includes forces, which need no finite differences

    def __add__(self, other: "Estimate") -> "Estimate":
        """With another method after it, on the same SCF."""
        sums = replace(self, flops=self.flops + other.flops, seconds=self.seconds + other.seconds)
        return replace(sums, peak=max(self.peak, other.peak), least=max(self.least, other.least))

    def fits(self, limit: float) -> bool:
        return self.least - JITTER <= limit

    def check(self, limit: float) -> None:
        if not self.fits(limit):
            raise too_little(self.least, limit)
