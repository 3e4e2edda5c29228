"""A method's equations as the solver sees them. The blocks are `t1`, and `doubles`: the low level's unknown."""

from functools import cached_property
from typing import Any

import numpy as np

from mpccgen.kernels.keys import Form
from mpccgen.kernels.roles import Role
from mpccgen.runtime.quadrature import Quadrature, Refitted
from mpccgen.solver import Arrays
from mpccgen.solver.diis import norm
from mpccgen.solver.fock import Fock
from mpccgen.solver.macro import Evaluation, largest
from mpccgen.solver.micro import Micro
from mpccgen.solver.screened import interaction_in, unscreened
from mpccgen.solver.stopping import energy_error
from mpccgen.spin import Spun, corner, zero_singles

from .binding import BoundKernels
from .ladder import Ladder


class MethodEquations:
    def __init__(self, kernels: BoundKernels) -> None:
        plan, constants = kernels.plan, kernels.constants
        assert plan.low_level
        self.kernels, self.plan, self.low_level = kernels, plan, plan.low_level
        self.fock = Fock(kernels, constants["F_oo"], constants["F_vv"], plan.sizes["I"], plan.sizes["A"])
        self.accuracy = float(np.clip((plan.tolerance or 1) / 10, 1e-10, 1e-6))  # of the inner solvers
        self.operations = self.low_level.operations(self.fock, self.accuracy)
        self.ladder = Ladder(plan.ladder, constants, plan.dtype) if plan.ladder else None
        self.micro = None
        if plan.micro_cycles:
            self.micro = Micro(self.fock, plan.micro_cycles, plan.micro_space, follows_driver=plan.form is not None)

    @property
    def axes(self) -> dict[str, str]:
        """Of each block, by the names of their sizes."""
        return {"t1": "ov", "doubles": self.low_level.axes}

    @property
    def screens(self) -> bool:
        return self.micro is not None

    def start(self, shift: float) -> Arrays:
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
        return float(self.results(Role.ENERGY, amplitudes)["energy"])

    def fragment_hamiltonian(self, amplitudes: Arrays) -> Arrays:
        """The complete W^F, in which the fragment's own amplitudes solve the plain CCSD equations."""
        results, I, A = self.results(Role.INTERACTION, amplitudes), self.fock.I, self.fock.A
        doubles = self.low_level.known_doubles(amplitudes["doubles"], results)
        r1, r2, t1, t2 = (corner(x, I, A) for x in (results["r1"], results["r2"], amplitudes["t1"], doubles))
        return unscreened(self.kernels, interaction_in(results), r1, r2, t1, t2)

    def results(self, role: Role, amplitudes: Arrays) -> Arrays:
        """Of one of the method's kernels."""
        ladder = self.ladder(amplitudes["doubles"]) if self.ladder and self.plan.key(role).ladder_apart else {}
        while True:
            try:
                return self.kernels(role, **self.arguments(amplitudes), **ladder)
            except Refitted:  # the quadrature has other points now
                continue

    def arguments(self, amplitudes: Arrays) -> dict[str, Any]:
        """What the method's kernels take beside the integrals."""
        arguments = {"t1": amplitudes["t1"], self.low_level.unknown: amplitudes["doubles"], **self.operations}
        if self.plan.form is Form.LAPLACE:
            arguments |= {"propagators": self._quadrature.propagators, "n_L": len(self._quadrature)}
        return arguments

    @cached_property
    def _quadrature(self) -> Quadrature:
        return Quadrature(*self.fock.whole.energies, self.accuracy)


def all_doubles(kernels: BoundKernels, amplitudes: Arrays) -> Spun:
    """All of T2, from the solver's amplitudes. MP2 needs none."""
    if kernels.plan.stores_doubles:
        return amplitudes["doubles"]
    if kernels.plan.low_level:
        return MethodEquations(kernels).results(Role.ALL_DOUBLES, amplitudes)["t2"]
    return kernels(Role.ALL_DOUBLES)["t2"]
