"""A plan's kernels on a problem's integrals, and a method's equations as the iterations see them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from math import hypot
from typing import Any

import numpy as np

from mpccgen.cluster.scheduler import Cluster
from mpccgen.cluster.shares import Spread
from mpccgen.dsl import Correction
from mpccgen.runtime import eig
from mpccgen.runtime.quadrature import Quadrature, Refitted
from mpccgen.runtime.threads import team
from mpccgen.spin import Spun, corner, zeros, zeros_like

from . import Arrays
from .boundary import Boundary
from .diis import dot, largest, norm
from .fock import Fock
from .given import given_arrays
from .kernels.keys import Form, Key, Role
from .kernels.modules import call, module_of, parameters_of
from .low_levels import EXACT
from .micro import SCREENED, Micro, unscreened
from .plan import Plan
from .problem import Problem
from .snapshot import State
from .stopping import ACCURACY, energy_error

DRIFT = 0.1  # of the amplitudes, before the screened interaction is built again


@dataclass(frozen=True)
class BoundKernels:
    """Calls a plan's kernels in its precision. The `constants` are given to each kernel that takes them."""

    plan: Plan
    constants: dict[str, Any]

    def __call__(self, which: Role | Correction | Key, /, **arguments: Any) -> Arrays:
        key = which if isinstance(which, Key) else self.plan.key(which)
        return call(module_of(key), **self.constants | self.plan.narrowed(arguments))

    def with_constants(self, constants: dict[str, Any]) -> "BoundKernels":
        return replace(self, constants=self.constants | constants)


@contextmanager
def bound(plan: Plan, problem: Problem, cluster: Cluster | None = None, spare: float = 0) -> Iterator[BoundKernels]:
    """Makes the blocks of J as the plan holds them. In `spare` bytes something may be kept for a later stage."""
    sizes, integrals = {f"n_{name}": plan.kernel_sizes[name] for name in "ovIA"}, problem.integrals
    given = parameters_of(plan.method) | given_arrays(plan.method, problem)
    kernels = BoundKernels(plan, given | sizes | problem.F | {"eig": eig})
    if cluster and isinstance(plan.executor, Spread):
        from mpccgen.cluster.integrals import constants_on

        integrals.close()  # the workers make their own
        with (
            cluster.connected() as crew,
            constants_on(crew, plan.executor, integrals.factors(), problem.spins, plan.storage) as constants,
            team(plan.executor.threads),
        ):
            yield kernels.with_constants(constants)
    else:
        blocks = integrals.blocks(problem.spins, plan.storage, spare)
        with team(plan.executor.threads):
            yield kernels.with_constants(blocks | {"executor": plan.executor})


class Equations:
    """Amplitudes, residuals and steps have a block for each of the plan's unknowns."""

    def __init__(self, kernels: BoundKernels) -> None:
        self.kernels, self.plan = kernels, (plan := kernels.plan)
        self.focks = {}  # on each block's own orbitals
        for block, (_, _, axes) in plan.unknowns.items():
            spaces = (("F_oo", plan.sizes[axes[0]]), ("F_vv", plan.sizes[axes[-1]]))
            self.focks[block] = Fock(*(corner(kernels.constants[F], n, n) for F, n in spaces), roughly=len(axes) > 4)
        self.fock = self.focks["t1"]
        self.accuracy = float(np.clip((plan.tolerance or 1) / 10, 1e-10, 1e-6))  # of the inner solvers
        self.boundary = Boundary(self.accuracy / 10)
        self.micro = Micro(kernels, self.fock, plan.sizes["I"], plan.kernel_sizes["A"]) if plan.micro_cycles else None
        self.interaction, self.screened_at = Arrays(), Arrays()

    def start(self, shift: float) -> Arrays:
        """First-order amplitudes, with the denominators raised by the shift. A factorized T2 has MP2's already."""
        plan, extents = self.plan, self.plan.extents
        driver = self.kernels(Role.FRAGMENT_DRIVER, n_I=extents["doubles"][0], n_A=extents["doubles"][1])["S"]
        doubles = self._doubles_step(driver, shift) - (0 if plan.stores_doubles else self._doubles_step(driver, 0))
        return {block: doubles if block == "doubles" else zeros(*own) for block, own in extents.items()}

    def evaluate(self, state: State) -> tuple[State, Arrays]:
        """The state with what its amplitudes give, and their residuals."""
        amplitudes, I, A = state.amplitudes, self.plan.sizes["I"], self.plan.sizes["A"]
        drift = largest({name: x - self.screened_at[name] for name, x in state.physical.items() if self.interaction})
        screens = self.micro and state.damped_steps is None and (not self.interaction or drift > DRIFT)
        results = self.results(Role.SCREEN if screens else Role.RESIDUAL, amplitudes)
        t1, r1, t2 = amplitudes["t1"], results["r1"], results.get("tF", amplitudes["doubles"])  # which has a residual
        physical = {"t1": t1, "t2_fragment": corner(t2, I, A)}
        if screens:
            self.interaction, self.screened_at = {name: results[name] for name in SCREENED}, physical
        residuals = {block: results[own.residual] for block, own in self.plan.unknowns.items()}
        correction = float(self.kernels(Role.ENERGY_CORRECTION, t1=t1, r1=r1, tF=t2, r2F=results["r2"])["energy"])
        energy = float(results["energy"]) + correction if "energy" in results else None
        norms = [norm(block) for block in residuals.values()]
        residual, error = (
            hypot(*norms),
            energy_error(r1, hypot(*norms[1:]), largest(physical), (I, A), largest({"t1": t1})),
        )
        goal = self.plan.tolerance or (residual * self.plan.leeway * ACCURACY / error if error else np.inf)
        state = replace(state, residual=residual, goal=goal, physical=physical)
        return replace(state, energy=energy, correction=correction), residuals

    def step(self, residuals: Arrays, shift: float = 0) -> Arrays:
        """The singles converge slowest, so without a shift their step also answers its own mean field, in O(N^4)."""
        r1, r2, (I, A), plan = residuals["t1"], residuals["doubles"], (0, 0), self.plan
        if self.micro and not shift:
            r1, r2 = self.micro(self.interaction, r1, r2, plan.micro_cycles, follows_driver=not plan.stores_doubles)
            I, A = self.micro.space
        singles = self.fock.step(r1, shift / 2)
        if not shift:
            singles += self.fock.step(self.kernels(Role.SINGLES_RESPONSE, dt=singles, n_I=I, n_A=A)["response"])
        further = {block: self.focks[block].step(residuals[block], shift) for block in list(plan.unknowns)[2:]}
        return {"t1": singles, "doubles": self._doubles_step(r2, shift)} | further

    def _doubles_step(self, r2: Spun, shift: float) -> Spun:
        """The change of the unknown that moves T2 by -r2 / (D + shift). The exact low level's is D times that."""
        if self.plan.low_level != EXACT:
            return self.focks["doubles"].step(r2, shift)
        return -r2 - shift * self.focks["doubles"].step(r2, shift) if shift else -r2

    def energy(self, amplitudes: Arrays) -> float:
        """Without the correction."""
        return float(self.results(Role.ENERGY, amplitudes)["energy"])

    def fragment_hamiltonian(self, amplitudes: Arrays) -> Arrays:
        """The complete W^F, in which the fragment's own amplitudes solve the plain CCSD equations."""
        results, I, A = self.results(Role.INTERACTION, amplitudes), self.plan.sizes["I"], self.plan.sizes["A"]
        whole = results["r1"], results["r2"], amplitudes["t1"], results.get("tF", amplitudes["doubles"])
        return unscreened(self.kernels, {name: results[name] for name in SCREENED}, *(corner(x, I, A) for x in whole))

    def results(self, role: Role, amplitudes: Arrays) -> Arrays:
        """Of one of the method's kernels."""
        ladder, doubles = self.plan.ladder, amplitudes["doubles"]
        terms = ladder.terms(doubles, self._ladder_operands) if ladder and self.plan.key(role).ladder_apart else {}
        while True:
            try:
                return self.kernels(role, **self.arguments(amplitudes), **terms)
            except Refitted:  # the quadrature has other points now
                continue

    def arguments(self, amplitudes: Arrays) -> dict[str, Any]:
        """What the method's kernels take beside the integrals."""
        arguments = self.plan.arguments(amplitudes) | {"boundary": self.boundary}
        if self.plan.form is Form.LAPLACE:
            arguments |= {"propagators": self._quadrature.propagators, "n_L": len(self._quadrature)}
        return arguments

    @cached_property
    def _ladder_operands(self) -> dict[str, Any]:
        assert self.plan.ladder
        return self.plan.ladder.operands(self.kernels.constants, self.plan.dtype)

    @cached_property
    def _quadrature(self) -> Quadrature:
        return Quadrature(self.fock.energies[0], self.fock.energies[1], self.accuracy)


def all_doubles(kernels: BoundKernels, amplitudes: Arrays) -> Spun:
    """All of T2, from the solver's amplitudes. MP2 needs none."""
    if kernels.plan.stores_doubles:
        return amplitudes["doubles"]
    if kernels.plan.low_level:
        return Equations(kernels).results(Role.ALL_DOUBLES, amplitudes)["t2"]
    return kernels(Role.ALL_DOUBLES)["t2"]


def first_order_singles(kernels: BoundKernels) -> Spun:
    """MP2 has some on an ROHF, whose F_ov is not zero, and is then RMP2."""
    F = kernels.constants
    if kernels.plan.brillouin:
        return zeros_like(F["F_ov"])
    return Fock(F["F_oo"], F["F_vv"]).step(F["F_ov"])


def mp2_energy(kernels: BoundKernels, doubles: float | None = None) -> float:
    """`doubles` is their part of it, if that is known."""
    if doubles is None:
        doubles = float(kernels(Role.MP2_ENERGY)["energy"])
    return doubles + dot(kernels.constants["F_ov"], first_order_singles(kernels))
