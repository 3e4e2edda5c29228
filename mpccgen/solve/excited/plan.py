"""Which methods have excited states, what those cost, and the fastest way to find them that fits in memory."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from types import ModuleType
from typing import Self

from mpccgen.dsl import Method
from mpccgen.equations.excited import COMMON, JACOBIANS, SINGLET, TRIPLET, Kind, has_ladder, names_spins
from mpccgen.equations.tensors import a, i, r1
from mpccgen.errors import InputError
from mpccgen.runtime import Executor

from ..choice import is_mp2, is_shipped
from ..kernels.keys import Key, Lift, Role
from ..kernels.modules import module_of
from ..plan import HELD_BACK, SLACK, Plan
from ..planning import UNLIMITED, Budget
from .davidson import followed
from .vectors import Layout

ROOMY, LEAN = 8, 3  # rows of the subspace for each vector that is iterated
PRODUCTS, LEFT_PRODUCTS = 11, 7  # for each such vector, and for each left one; as on the molecules of the benchmark


def as_whole(method: Method, kind: Kind) -> Method:
    """With all its amplitudes as unknowns, and only the diagrams that they obey. Raises if it has no such states."""

    def refused(reason: str) -> InputError:
        return InputError(f"{method.name} has no excited states: {reason}")

    if method.fragment not in ("whole", "empty"):
        raise refused("they need the same equations on the whole space. Use ccsd, dcsd, or a method file such as CC2.")
    if method.corrections:
        raise refused(
            "a correction is no part of the residuals, from which they are derived. Leave it out, as in ccsd."
        )
    if method.denominator or is_mp2(method):
        raise refused("its amplitudes are not those of a coupled-cluster residual. Use ccsd, or a file for CC2.")
    if method.unknowns:
        raise refused("they are derived only for singles and doubles. Use ccsd.")
    if solved := [each.head.tensor.name for each in method.definitions if not each.is_explicit]:
        raise refused(f"it divides or solves for {solved[0]}, which would have to depend on each state's energy.")
    if method.fragment == "empty":
        method = method.remove(*(each.name for each in method.diagrams if not each.everywhere)).on("whole")
    if not method.diagrams_of(r1[i, a]):
        raise refused("it has no equation for the singles.")
    if kind is TRIPLET and not is_shipped(method) and (names_spins(method) or Lift.of(method) is Lift.GENERAL):
        raise InputError(f"{method.name} has no triplets: its diagrams name spins, or lack their exchange partners.")
    return method


def key_of(part: str, method: Method, roomy: bool = True) -> Key:
    """By the kernel's name in equations/excited.py."""
    return Key(Role.EXCITED, None if part in COMMON else method, ladder_apart=roomy and part in JACOBIANS, part=part)


@dataclass(frozen=True)
class StatesPlan(Plan):
    """The rest is the ground state's plan, so that its integrals serve."""

    kind: Kind = SINGLET
    count: int = 1
    strengths: bool = False  # left vectors are needed too
    roomy: bool = True  # blocks of o v^3 are kept, and the particle ladder's v^4 / 2
    depth: int = ROOMY

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.kind, self.sizes["o"], self.sizes["v"])

    @property
    def room(self) -> int:
        """The rows of the subspace."""
        return min(self.depth * followed(self.count), self.layout.size)

    @property
    def has_ladder(self) -> bool:
        return self.roomy and has_ladder(self.method) and any(each.particles.sign for each in self.layout.sectors)

    def module(self, part: str) -> ModuleType:
        return module_of(key_of(part, self.method, self.roomy))

    @property
    def _products(self) -> dict[ModuleType, int]:
        """With the Jacobian, and with its transpose."""
        right = {self.module(self.kind.name): PRODUCTS * followed(self.count)}
        return right | ({self.module("transposed"): LEFT_PRODUCTS * (self.count + 1)} if self.strengths else {})

    @property
    def states_flops(self) -> int:
        at, ladder = (self.sizes, self.executor), 0
        flops = self.module("pair_integrals").flops(*at) if self.has_ladder else 0
        if self.has_ladder:
            ladder = sum(2 * each.holes.size * each.particles.size**2 for each in self.layout.sectors)
        return flops + sum(m.prepare_flops(*at) + n * (m.flops(*at) + ladder) for m, n in self._products.items())

    @property
    def working_bytes(self) -> int:
        """The solution's doubles stay, in float64 too."""
        (o, v), layout, itemsize = (self.sizes[name] for name in "ov"), self.layout, self.dtype.itemsize
        at, doubles = (self.sizes, self.executor, itemsize), (o * v) ** 2
        kept = (8 + 2 * itemsize) * doubles + itemsize * (layout.n_singles**2 + 2 * layout.size)
        vectors = itemsize * layout.size * (2 * self.room + 3 * followed(self.count))
        # A product has its vector and its result unpacked beside the kernel's own arrays.
        unpacked = 3 * itemsize * layout.n_doubles
        stages = [vectors + unpacked + m.prepare_memory(*at) + m.memory(*at) for m in self._products]
        stages.append(self.module(f"{self.kind.name}_model").memory(*at) + 3 * itemsize * layout.n_singles**2)
        if self.has_ladder:
            kept += itemsize * (v**4 + v**2) // 2
            stages.append(int(self.module("pair_integrals").memory(*at) * (1 + HELD_BACK)))
        return kept + max(stages) + SLACK * self.executor.threads

    def leaner(self) -> Iterator[Self]:
        for roomy in (True, False):
            for depth in (ROOMY, 5, LEAN):
                yield (plan := replace(self, roomy=roomy, depth=depth))
        yield (plan := replace(plan, J_vv="on disk"))
        for budget in (8_000_000, 2_000_000, 500_000):
            yield replace(plan, executor=replace(plan.executor, soft_budget=budget))


def states_plan(
    ground: Plan, kind: Kind, count: int, budget: Budget = UNLIMITED, *, strengths: bool = False
) -> StatesPlan:
    """The fastest that fits, or else the leanest. It runs on this machine, wherever the ground state's did."""
    if not ground.sizes["o"] * ground.sizes["v"]:
        raise InputError("Excited states need correlated orbitals, both occupied and virtual. Take a larger basis.")
    given = {field.name: getattr(ground, field.name) for field in fields(Plan)}
    first = StatesPlan(**given, kind=kind, count=count, strengths=strengths and kind is SINGLET)
    if ground.cluster:
        first = replace(first, executor=Executor())
    if count > first.layout.size:
        raise InputError(
            f"--states is {count}, but these orbitals have only {first.layout.size} of the kind {kind.name}. "
            "Ask for fewer, or take a larger basis."
        )
    return budget.best(first.leaner())
