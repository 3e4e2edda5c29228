"""The kernels of a reverse pass, what they cost, and the fastest way to run them that fits in memory."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace

import numpy as np

from mpccgen.cluster.shares import Spread
from mpccgen.dsl import Correction, Method
from mpccgen.equations.embedding import given_tensors
from mpccgen.equations.tensors import AUX, MO, O, V
from mpccgen.errors import NoAnalyticGradient
from mpccgen.runtime import Executor
from mpccgen.spin import Spun, paired, total
from mpccgen.storage.packed import triangle

from ..choice import has_triples
from ..kernels.keys import Form, Key, Regime, Reverse, Role
from ..low_levels import LowLevel
from ..plan import HELD_BACK, SLACK, Plan
from ..planning import SMALL, UNLIMITED, Budget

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

    def vjp(self, role: Role | Correction) -> Key:
        key = self.key(role)
        return replace(key, form=key.form and Form.SPECTRAL, reverse=Reverse.BOTH)

    @property
    def passes(self) -> Iterator[tuple[Key, Mapping[str, Spun]]]:
        """The reverse kernels that run once, each with its sizes."""
        for correction in reversed(self.method.corrections):
            yield self.vjp(correction), self.correction_sizes(correction)
        if self.method.corrections and not self.stores_doubles:
            yield self.vjp(Role.ALL_DOUBLES), self.sizes
        yield self.lagrangian(Reverse.INTEGRALS), self.sizes
        if self.has_cuts:
            yield self.vjp(Role.PAIR_DENSITY), self.sizes

    @property
    def reverse_flops(self) -> int:
        """Of all the reverse kernels, for a job's estimate."""
        flops = sum(self.priced(key).flops(sizes, self.executor) for key, sizes in self.passes)
        if self.low_level:
            module = self.priced(self.lagrangian(Reverse.AMPLITUDES))
            flops += module.prepare_flops(self.sizes, self.executor)
            flops += ITERATIONS * module.flops(self.sizes, self.executor)
        return flops

    @property
    def working_bytes(self) -> int:
        """The amplitudes may have to be converged further first. The solution's stay, in float64 too."""
        itemsize, sizes, corrections = self.dtype.itemsize, self.sizes, self.method.corrections
        doubles = self.amplitude_bytes
        kept = 8 * paired(sizes["I"] * sizes["A"]) + 3 * doubles + SLACK * self.executor.threads
        whole = itemsize * paired(sizes["o"] * sizes["v"]) * (len(corrections) + 2) if corrections else 0
        once = max(self.priced(key).memory(own, self.executor, itemsize) for key, own in self.passes)
        densities = self._density_bytes * (2 if has_triples(self.method) else 1)  # those have orbitals of their own
        reverse = int(once * (1 + HELD_BACK)) + whole + densities
        if self.low_level:
            module = self.priced(self.lagrangian(Reverse.AMPLITUDES))
            kernels = sum(memory(sizes, self.executor, itemsize) for memory in (module.prepare_memory, module.memory))
            beside = doubles * (2 * self.diis_space + 3) + (self._density_bytes if corrections else 0)
            reverse = max(reverse, kernels + beside)
        return kept + max(reverse, super().working_bytes)

    @property
    def _density_bytes(self) -> int:
        o, v, Q = (self.sizes[name] for name in "ovQ")
        packed = total(triangle(v)) if self.storage.with_vv and not self.storage.spill else 0
        return Q * (8 * total(o * (o + v)) + self.dtype.itemsize * packed)


def obstacle(method: Method, low_level: LowLevel | None) -> str | None:
    """To an analytic derivative."""
    if low_level and low_level.is_opaque:
        return f"the {low_level.name} low level"
    if any(space.root in (O, V, MO, AUX) for tensor, _ in given_tensors(method) for space in tensor.spaces):
        return "a method that is given an array over the basis"
    return "a correction to amplitudes beyond the doubles" if method.unknowns and method.corrections else None


def reverse_plan(plan: Plan, budget: Budget = UNLIMITED, *, has_cuts: bool = False) -> ReversePlan:
    """The plan that was solved in, where that still fits, since its integrals then serve. It runs on this machine."""
    if reason := obstacle(plan.method, plan.low_level):
        raise NoAnalyticGradient(reason)
    first = ReversePlan(**{field.name: getattr(plan, field.name) for field in fields(Plan)}, has_cuts=has_cuts)
    first = replace(first, ladder=None)  # as an argument, it would hide t2 from the vjp
    if isinstance(plan.executor, Spread):
        first = replace(first, executor=Executor())
    first = replace(first, strips=not _pairs_pay(first))
    return budget.best([first, *first.leaner()])


def _pairs_pay(plan: Plan) -> bool:
    """Strips do the forward loop's work twice. Pairs of tiles make all of T2 again for each piece of an axis."""
    if not plan.low_level or plan.form is not Form.SPECTRAL or plan.cost(Role.RESIDUAL) < SMALL:
        return False
    loops, executor = plan.priced(plan.key(Role.RESIDUAL)).cost_at(plan.kernel_sizes).loops, plan.executor
    flops = [loop.total_flops(executor.edge_of(loop)) for loop in loops]
    pieces = len(executor.axes(loops[int(np.argmax(flops))])[0])
    return pieces * 2 * plan.sizes["Q"] * paired(plan.sizes["o"] * plan.sizes["v"]) < sum(flops)
