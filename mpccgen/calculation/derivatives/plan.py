"""The kernels of a reverse pass, what they cost, and the fastest way to run them that fits in memory."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from itertools import chain

import numpy as np

from mpccgen.chem.integrals.packed import triangle
from mpccgen.cluster.shares import Spread
from mpccgen.errors import InputError, NoAnalyticGradient
from mpccgen.kernels.choice import CorrectionKind
from mpccgen.kernels.keys import Form, Key, Regime, Reverse
from mpccgen.kernels.modules import module_of
from mpccgen.kernels.roles import Role
from mpccgen.runtime import Executor
from mpccgen.runtime.memory import in_words
from mpccgen.spin import Spun, paired, total

from ..plan import HELD_BACK, SLACK, Plan
from ..planning import SMALL

ITERATIONS = 7  # that the multipliers of a molecule near equilibrium take


@dataclass(frozen=True)
class ReversePlan(Plan):
    strips: bool = True  # or else pairs of tiles, for a factorized T2
    has_cuts: bool = False  # in natural orbitals

    def lagrangian(self, reverse: Reverse) -> Key:
        """The exact low level is differentiated in its spectral form, in whichever it was solved."""
        if not self.low_level:
            return replace(self.key(Role.MP2_LAGRANGIAN), reverse=reverse)
        key = replace(self.key(Role.LAGRANGIAN), reverse=reverse)
        if not self.form:
            return key
        # Paths for a local fragment may store I^2 v^2, which must not come near o^2 v^2.
        is_local = self.regime is Regime.LOCAL and 2 * total(self.sizes["I"]) <= total(self.sizes["o"])
        return replace(key, form=Form.SPECTRAL, regime=Regime.LOCAL if is_local else Regime.VALENCE, strips=self.strips)

    def correction_vjp(self, kind: CorrectionKind) -> Key:
        return replace(self.correction_key(kind), reverse=Reverse.BOTH)

    def vjp(self, role: Role) -> Key:
        key = self.key(role)
        return replace(key, form=key.form and Form.SPECTRAL, reverse=Reverse.BOTH)

    @property
    def passes(self) -> Iterator[tuple[Key, Mapping[str, Spun]]]:
        """The reverse kernels that run once, each with its sizes."""
        for kind in reversed(self.corrections):
            yield self.correction_vjp(kind), self.correction_sizes(kind)
        if self.corrections and not self.stores_doubles:
            yield self.vjp(Role.ALL_DOUBLES), self.sizes
        yield self.lagrangian(Reverse.INTEGRALS), self.sizes
        if self.has_cuts:
            yield self.vjp(Role.PAIR_DENSITY), self.sizes

    @property
    def reverse_flops(self) -> int:
        """Of all the reverse kernels, for a job's estimate."""
        flops = sum(module_of(key).flops(sizes, self.executor) for key, sizes in self.passes)
        if self.low_level:
            module = module_of(self.lagrangian(Reverse.AMPLITUDES))
            flops += module.prepare_flops(self.sizes, self.executor)
            flops += ITERATIONS * module.flops(self.sizes, self.executor)
        return flops

    @property
    def working_bytes(self) -> int:
        """The amplitudes may have to be converged further first. The solution's stay, in float64 too."""
        itemsize, sizes = self.dtype.itemsize, self.sizes
        doubles = itemsize * self.low_level.elements(sizes) if self.low_level else 0
        kept = 8 * paired(sizes["I"] * sizes["A"]) + 3 * doubles + SLACK * self.executor.threads
        whole = itemsize * paired(sizes["o"] * sizes["v"]) * (len(self.corrections) + 2) if self.corrections else 0
        once = max(module_of(key).memory(own, self.executor, itemsize) for key, own in self.passes)
        natural = any(kind.natural for kind in self.corrections)  # that has densities in orbitals of its own
        reverse = int(once * (1 + HELD_BACK)) + whole + self._density_bytes * (2 if natural else 1)
        if self.low_level:
            module = module_of(self.lagrangian(Reverse.AMPLITUDES))
            kernels = sum(memory(sizes, self.executor, itemsize) for memory in (module.prepare_memory, module.memory))
            beside = doubles * (2 * self.diis_space + 3) + (self._density_bytes if self.corrections else 0)
            reverse = max(reverse, kernels + beside)
        return kept + max(reverse, super().working_bytes)

    @property
    def _density_bytes(self) -> int:
        o, v, Q = (self.sizes[name] for name in "ovQ")
        packed = total(triangle(v)) if self.storage.with_vv and not self.spill else 0
        return Q * (8 * total(o * (o + v)) + self.dtype.itemsize * packed)


def reverse_plan(
    plan: Plan, *, has_cuts: bool = False, double: bool = False, limit: float = np.inf, in_use: int = 0
) -> ReversePlan:
    """The plan that was solved in, where that still fits, since its integrals then serve. It runs on this machine."""
    if plan.low_level and not plan.low_level.has_derivative:
        raise NoAnalyticGradient(f"the {plan.low_level.name} low level")
    first = ReversePlan(**{field.name: getattr(plan, field.name) for field in fields(Plan)}, has_cuts=has_cuts)
    first = replace(first, ladder=None)  # as an argument, it would hide t2 from the vjp
    if isinstance(plan.executor, Spread):
        first = replace(first, executor=Executor())
    if double:
        first = replace(first, dtype=np.dtype(float))
    first = replace(first, strips=not _pairs_pay(first))
    least = np.inf
    for leaner in chain([first], first.leaner()):
        assert isinstance(leaner, ReversePlan)
        if (needed := in_use + leaner.bytes) <= limit:
            return leaner
        least = min(least, needed)
    raise InputError(
        f"The derivatives of this job need about {in_words(least)} of memory, but may use {in_words(limit)}. "
        "Raise --max-memory, or choose a smaller fragment or basis."
    )


def _pairs_pay(plan: Plan) -> bool:
    """Strips do the forward loop's work twice. Pairs of tiles make all of T2 again for each piece of an axis."""
    if not plan.low_level or plan.form is not Form.SPECTRAL or plan.cost(Role.RESIDUAL) < SMALL:
        return False
    loops, executor = plan.kernel(Role.RESIDUAL).cost_at(plan.kernel_sizes).loops, plan.executor
    flops = [loop.total_flops(executor.edge_of(loop)) for loop in loops]
    pieces = len(executor.axes(loops[int(np.argmax(flops))])[0])
    return pieces * 2 * plan.sizes["Q"] * paired(plan.sizes["o"] * plan.sizes["v"]) < sum(flops)
