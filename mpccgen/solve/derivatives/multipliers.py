"""The Lambda equations: the multipliers of the residuals that make the Lagrangian stationary in the amplitudes."""

import logging
from dataclasses import replace
from typing import Any

from mpccgen.errors import Missed
from mpccgen.spin import BySpin, Spun, zeros_like

from .. import Arrays
from ..diagnostics import physical_doubles
from ..equations import BoundKernels, Equations, Evaluation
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
        kernels = kernels.with_constants(arguments_of(self.plan, amplitudes))
        kernels = kernels.with_constants(identities(module.PREPARE_SIGNATURE, kernels))
        self.prepared = kernels.with_constants(module.prepare(**taken_by(module, "prepare", kernels.constants)))

    def start(self, shift: float) -> Arrays:
        return {name: zeros_like(block) for name, block in self.guess.items()} if shift else self.guess

    def evaluate(self, amplitudes: Arrays, *, screened: bool) -> Evaluation:
        results, residuals = self.prepared(self.key, **weights_of(amplitudes)), {}
        for block, name in {"t1": "t1_bar", "doubles": f"{self.low_level.unknown}_bar"}.items():
            residuals[block] = results[name] if name in results else zeros_like(amplitudes[block])  # it is not read
            if block in self.source:
                residuals[block] += self.source[block]
        return Evaluation(residuals, amplitudes, energy=0.0, correction=0.0, energy_error=0.0, interaction={})


def arguments_of(plan: Plan, amplitudes: Arrays) -> Arrays:
    """By the kernels' names."""
    if not plan.low_level:
        return {}
    return {"t1": amplitudes["t1"], plan.low_level.unknown: amplitudes["doubles"].astype(plan.dtype, copy=False)}


def weights_of(multipliers: Arrays) -> dict[str, Any]:
    """Those of the energy and of any residuals in the Lagrangian."""
    weights = {"r1_bar": multipliers["t1"], "r2_bar": multipliers["doubles"]} if multipliers else {}
    return {"energy_bar": 1.0, **weights}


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
