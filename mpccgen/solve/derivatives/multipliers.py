"""The Lambda equations: the multipliers of the residuals that make the Lagrangian stationary in the amplitudes."""

import logging
from dataclasses import replace
from typing import Any

from mpccgen.errors import Missed
from mpccgen.spin import BySpin, Spun, zeros_like

from .. import Arrays
from ..diagnostics import physical_doubles
from ..diis import norm
from ..equations import BoundKernels, Equations
from ..kernels.keys import Key
from ..kernels.modules import module_of, taken_by
from ..plan import Plan
from ..snapshot import State
from ..solution import Solver
from .cotangents import identities

log = logging.getLogger("mpccgen")


class Lambda(Equations):
    """The multipliers have the amplitudes' blocks, and the residuals are dL by those: the kernel's, plus `source`.

    The amplitudes' own step is symmetric, so it serves here too.
    """

    def __init__(self, kernels: BoundKernels, key: Key, amplitudes: Arrays, source: Arrays, guess: Arrays) -> None:
        super().__init__(replace(kernels, plan=replace(kernels.plan, micro_cycles=0)))
        self.key, self.source, self.guess, module = key, source, guess, module_of(key)
        kernels = kernels.with_constants(self.plan.narrowed(self.plan.arguments(amplitudes)))
        kernels = kernels.with_constants(identities(module.PREPARE_SIGNATURE, kernels))
        self.prepared = kernels.with_constants(module.prepare(**taken_by(module, "prepare", kernels.constants)))

    def start(self, shift: float) -> Arrays:
        return {name: zeros_like(block) for name, block in self.guess.items()} if shift else self.guess

    def evaluate(self, state: State) -> tuple[State, Arrays]:
        results = self.prepared(self.key, **weights_of(self.plan, state.amplitudes))
        residuals = cotangents_in(self.plan, results, state.amplitudes, self.source)
        size, goal = norm(*residuals.values()), self.plan.tolerance or 0
        return replace(state, residual=size, goal=goal, physical=state.amplitudes, energy=0.0), residuals


def weights_of(plan: Plan, multipliers: Arrays) -> dict[str, Any]:
    """Those of the energy and of any residuals in the Lagrangian."""
    return {"energy_bar": 1.0} | {f"{own.residual}_bar": multipliers[block] for block, own in plan.unknowns.items()}


def cotangents_in(plan: Plan, results: Arrays, amplitudes: Arrays, source: Arrays) -> Arrays:
    """A reverse kernel's, for each block of the amplitudes, plus any in the source. It gives none for an unread one."""
    return {
        block: results.get(f"{own.argument}_bar", 0 * amplitudes[block]) + source.get(block, 0)
        for block, own in plan.unknowns.items()
    }


def converged(equations: Equations, start: Arrays, max_cycle: int, subject: str) -> Arrays:
    """To the plan's tolerance. Raises NeedsPrecision if float32 cannot get there."""

    def report(state: State) -> None:
        log.info("  %s: iteration %d, residual %.1e", subject, state.iteration, state.residual)

    solver = Solver(equations, max_cycle, report, can_widen=equations.plan.dtype.itemsize < 8)
    state = solver.solve(State(start, trusted=True))
    if not state.converged:
        raise solver.miss or Missed(
            f"The {subject} have a residual of {state.residual:.1e} after {state.iteration} iterations, where "
            f"derivatives need {equations.plan.tolerance:.0e}. Raise --max-cycle."
        )
    return state.amplitudes


def from_amplitudes(t1: Spun, t2: Spun) -> Arrays:
    """The multipliers to first order. Same-spin doubles are antisymmetric, as a solution has them."""
    if not isinstance(t2, BySpin):
        return {"t1": 2 * t1, "doubles": 2 * t2 - t2.swapaxes(2, 3)}
    return {
        "t1": t1,
        "doubles": BySpin({spins: x / 2 if len(set(spins)) == 1 else x for spins, x in t2.blocks.items()}),
    }


def as_amplitudes(multipliers: Arrays) -> tuple[Spun, Spun]:
    """The inverse of `from_amplitudes`. These are PySCF's l1 and l2."""
    l1, l2 = multipliers["t1"], multipliers["doubles"].astype(float)
    if not isinstance(l2, BySpin):
        return l1 / 2, (2 * l2 + l2.swapaxes(2, 3)) / 3
    return l1, physical_doubles(l2)
