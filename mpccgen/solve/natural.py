"""MP2's natural virtuals, and the problems whose fragments have the leading ones."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mpccgen.dsl import Method
from mpccgen.equations.methods import mp2
from mpccgen.runtime import Executor
from mpccgen.settings import Settings
from mpccgen.spin import Spun, blocks_of, blockwise, paired, total

from .choice import has_triples
from .diagnostics import check_gap
from .equations import bound
from .kernels.keys import Role
from .plan import SLACK, Plan
from .planning import Budget, busy_threads, precision_for
from .problem import Problem

TRIPLES_OCCUPATION = 1e-4  # the default of an embedding
DEGENERATE = 1e-4  # of an occupation
NEXT_STAGE = 30  # the flops of one of its iterations, in o^2 v^2 Q, where those come near float32's threshold


@dataclass(frozen=True)
class NaturalOrbitals:
    """The virtual orbitals that a fragment's occupied pairs use, by descending occupation.

    They span the problem's virtual orbitals `beyond` so many, which stay as they are.
    """

    problem: Problem
    density: Spun
    beyond: Spun = 0

    @cached_property
    def _eigensystem(self) -> Spun:
        return blockwise(lambda density, n: np.linalg.eigh(-2 * density[n:, n:]), self.density, self.beyond)

    @property
    def occupations(self) -> Spun:
        return blockwise(lambda system: -system[0], self._eigensystem)

    @property
    def orbitals(self) -> Spun:
        """Those that stay, and then the natural ones."""

        def turned(virtual: np.ndarray, n: int, system: tuple) -> np.ndarray:
            return np.hstack([virtual[:, :n], virtual[:, n:] @ system[1]])

        return blockwise(turned, self.problem.virtual, self.beyond, self._eigensystem)

    def count_over(self, occupation: float) -> Spun:
        """All of them at 0."""
        return self.whole(blockwise(lambda own: int((own > (occupation or -np.inf)).sum()), self.occupations))

    def whole(self, count: Spun) -> Spun:
        return blockwise(lambda own, n: uncut(np.log(own[own > 0]), min(n, len(own))), self.occupations, count)

    def kept(self, count: Spun) -> Problem:
        """With so many in the fragment."""
        return replace(self.problem, virtual=self.orbitals, A=self.beyond + count).semicanonical()


def uncut(values: np.ndarray, count: int, within: float = DEGENERATE) -> int:
    """A count of descending values, raised until it cuts no set of them that are degenerate."""
    while 0 < count < len(values) and values[count - 1] - values[count] < within:
        count += 1
    return count


class _DensityPlan(Plan):
    @property
    def working_bytes(self) -> int:
        """The kernel runs in float64, on a copy of J_ov."""
        o, v, Q = (self.sizes[name] for name in "ovQ")
        kernel = self.priced(self.key(Role.PAIR_DENSITY)).memory(self.sizes, self.executor, 8)
        return (8 * Q * total(o * v) if self.dtype.itemsize < 8 else 0) + kernel + SLACK * self.executor.threads


def density_plan(sizes: Mapping[str, Spun], settings: Settings, budget: Budget, *, sketched: bool = False) -> Plan:
    """Its integrals are in the precision that the next stage is likely to want, so that they serve that too."""
    flops = paired(sizes["o"] * sizes["v"]) * sizes["Q"] / len(blocks_of(sizes["o"]))
    dtype = precision_for(NEXT_STAGE * flops, settings, settings.tol)
    executor = Executor(busy_threads(max(2 * flops, (sizes["N"] * sizes["Q"]) ** 2)))
    return budget.best(_DensityPlan(mp2, sizes, dtype=dtype, executor=executor, sketched=sketched).leaner())


def natural_orbitals(problem: Problem, settings: Settings, budget: Budget) -> NaturalOrbitals:
    if not total(problem.I * problem.sizes["v"]):
        return NaturalOrbitals(problem, 0 * problem.F["F_vv"])
    check_gap(problem)
    plan = density_plan(problem.sizes, settings, budget)
    with bound(plan, problem, spare=budget.limit - budget.held - plan.bytes) as kernels:
        wide = kernels.with_constants({"J_ov": kernels.constants["J_ov"].astype(float, copy=False)})
        return NaturalOrbitals(problem, wide(Role.PAIR_DENSITY)["density"])


def to_correct(problem: Problem, method: Method) -> Problem:
    """A method with an empty fragment has nothing to correct on but the whole space."""
    return problem.on("chosen" if method.fragment == "chosen" else "whole")


def triples_occupation(method: Method, settings: Settings) -> float | None:
    """The cut for the corrections in natural orbitals; None if the method has none."""
    if not has_triples(method):
        return None
    default = TRIPLES_OCCUPATION if method.fragment == "chosen" else 0.0
    return default if settings.triples_occupation is None else settings.triples_occupation


def triples_problem(problem: Problem, method: Method, settings: Settings, budget: Budget) -> Problem | None:
    """That of those corrections: the fragment's occupied orbitals with their leading natural virtuals."""
    if (occupation := triples_occupation(method, settings)) is None:
        return None
    if not occupation:
        return replace(to_correct(problem, method), A=problem.sizes["v"]).semicanonical()
    natural = natural_orbitals(to_correct(problem, method), settings, budget)
    return natural.kept(natural.count_over(occupation))
