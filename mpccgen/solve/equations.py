"""A plan's kernels on a problem's integrals, and a method's equations as the iterations see them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mpccgen.cluster.scheduler import Cluster
from mpccgen.cluster.shares import Spread
from mpccgen.dsl import Correction
from mpccgen.runtime import eig
from mpccgen.runtime.quadrature import Quadrature, Refitted
from mpccgen.runtime.threads import team
from mpccgen.spin import Spun, corner, zero_singles, zeros_like

from . import Arrays
from .diis import dot, largest, norm
from .fock import Fock, FockInverse
from .kernels.keys import Form, Key, Role
from .kernels.modules import by_names, module_of, parameters_of, taken_by
from .micro import Micro
from .plan import Plan
from .problem import Problem
from .screened import interaction_in, unscreened
from .stopping import energy_error


@dataclass(frozen=True)
class BoundKernels:
    """Calls a plan's kernels in its precision. The `constants` are given to each kernel that takes them."""

    plan: Plan
    constants: dict[str, Any]

    def __call__(self, which: Role | Correction | Key, /, **arguments: Any) -> Arrays:
        key = which if isinstance(which, Key) else self.plan.key(which)
        if not (self.plan.low_level and key.role in self.plan.low_level.in_float64):
            arguments |= {
                name: x.astype(self.plan.dtype, copy=False) for name, x in arguments.items() if np.ndim(x) > 2
            }
        module = module_of(key)
        function = module.SIGNATURE.function
        return by_names(module, getattr(module, function)(**taken_by(module, function, self.constants | arguments)))

    def with_constants(self, constants: dict[str, Any]) -> "BoundKernels":
        return replace(self, constants=self.constants | constants)


@contextmanager
def bound(plan: Plan, problem: Problem, cluster: Cluster | None = None, spare: float = 0) -> Iterator[BoundKernels]:
    """Makes the blocks of J as the plan holds them. In `spare` bytes something may be kept for a later stage."""
    sizes, integrals = {f"n_{name}": plan.kernel_sizes[name] for name in "ovIA"}, problem.integrals
    kernels = BoundKernels(plan, parameters_of(plan.method) | sizes | problem.F | {"eig": eig})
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


class Evaluation(NamedTuple):
    """What the equations give at some amplitudes."""

    residuals: Arrays  # one for each block of amplitudes
    physical: Arrays  # the amplitudes that the blocks stand for, as far as they are stored
    energy: float | None  # with the correction; None if it needs a pass of its own
    correction: float  # the part of the energy that is of first order in the residuals
    energy_error: float  # an estimate
    interaction: Arrays  # the screened interaction, if it was asked for


class Equations:
    """Amplitudes, residuals and steps have the blocks `t1` and `doubles`, which is the low level's unknown."""

    def __init__(self, kernels: BoundKernels) -> None:
        plan, constants = kernels.plan, kernels.constants
        assert plan.low_level
        self.kernels, self.plan, self.low_level = kernels, plan, plan.low_level
        self.fock = Fock(kernels, constants["F_oo"], constants["F_vv"], plan.sizes["I"], plan.sizes["A"])
        self.accuracy = float(np.clip((plan.tolerance or 1) / 10, 1e-10, 1e-6))  # of the inner solvers
        self.operations = self.low_level.operations(self.fock, self.accuracy)
        self.axes = {"t1": "ov", "doubles": self.low_level.axes}  # by the names of their sizes
        self.micro = None
        if plan.micro_cycles:
            space = plan.kernel_sizes["I"], plan.kernel_sizes["A"]
            self.micro = Micro(self.fock, plan.micro_cycles, space, follows_driver=plan.form is not None)

    def start(self, shift: float) -> Arrays:
        """First-order amplitudes, with the denominators raised by the shift."""
        t1 = zero_singles(self.plan.sizes["o"], self.plan.sizes["v"])
        return {"t1": t1, "doubles": self.low_level.start(self.fock, shift)}

    def evaluate(self, amplitudes: Arrays, *, screened: bool) -> Evaluation:
        results = self.results(Role.SCREEN if screened else Role.RESIDUAL, amplitudes)
        t1, r1, r2, I, A = amplitudes["t1"], results["r1"], results["r2"], self.fock.I, self.fock.A
        t2 = self.low_level.known_doubles(amplitudes["doubles"], results)
        physical = {"t1": t1, "t2_fragment": corner(t2, I, A)}
        correction = float(self.kernels(Role.ENERGY_CORRECTION, t1=t1, r1=r1, tF=t2, r2F=r2)["energy"])
        error = energy_error(r1, norm(r2), largest(physical), (I, A), largest({"t1": t1}))
        return Evaluation(
            residuals={"t1": r1, "doubles": r2},
            physical=physical,
            energy=float(results["energy"]) + correction if "energy" in results else None,
            correction=correction,
            energy_error=error / self.plan.leeway,
            interaction=interaction_in(results) if screened else {},
        )

    def step(self, residuals: Arrays, interaction: Arrays) -> Arrays:
        """The singles converge slowest, so their step also answers its own mean field, which costs O(N^4)."""
        r1, r2, (I, A) = residuals["t1"], residuals["doubles"], (0, 0)
        if self.micro:
            (r1, r2), (I, A) = self.micro(interaction, r1, r2), self.micro.space
        singles = -self.fock.whole.singles(r1)
        response = self.kernels(Role.SINGLES_RESPONSE, dt=singles, n_I=I, n_A=A)["response"]
        return {"t1": singles - self.fock.whole.singles(response), "doubles": self.low_level.step(self.fock, r2, 0)}

    def damped_step(self, residuals: Arrays, shift: float) -> Arrays:
        return {
            "t1": -self.fock.whole.singles(residuals["t1"], shift / 2),
            "doubles": self.low_level.step(self.fock, residuals["doubles"], shift),
        }

    def energy(self, amplitudes: Arrays) -> float:
        """Without the correction."""
        return float(self.results(Role.ENERGY, amplitudes)["energy"])

    def fragment_hamiltonian(self, amplitudes: Arrays) -> Arrays:
        """The complete W^F, in which the fragment's own amplitudes solve the plain CCSD equations."""
        results, I, A = self.results(Role.INTERACTION, amplitudes), self.fock.I, self.fock.A
        doubles = self.low_level.known_doubles(amplitudes["doubles"], results)
        r1, r2, t1, t2 = (corner(x, I, A) for x in (results["r1"], results["r2"], amplitudes["t1"], doubles))
        return unscreened(self.kernels, interaction_in(results), r1, r2, t1, t2)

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
        arguments = {"t1": amplitudes["t1"], self.low_level.unknown: amplitudes["doubles"], **self.operations}
        if self.plan.form is Form.LAPLACE:
            arguments |= {"propagators": self._quadrature.propagators, "n_L": len(self._quadrature)}
        return arguments

    @cached_property
    def _ladder_operands(self) -> dict[str, Any]:
        assert self.plan.ladder
        return self.plan.ladder.operands(self.kernels.constants, self.plan.dtype)

    @cached_property
    def _quadrature(self) -> Quadrature:
        return Quadrature(*self.fock.whole.energies, self.accuracy)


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
    return -FockInverse(kernels, F["F_oo"], F["F_vv"]).singles(F["F_ov"])


def mp2_energy(kernels: BoundKernels, doubles: float | None = None) -> float:
    """`doubles` is their part of it, if that is known."""
    if doubles is None:
        doubles = float(kernels(Role.MP2_ENERGY)["energy"])
    return doubles + dot(kernels.constants["F_ov"], first_order_singles(kernels))
