"""The Lambda equations: the multipliers of the residuals that make the Lagrangian stationary in the amplitudes."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mpccgen.errors import Missed
from mpccgen.kernels.keys import Reverse
from mpccgen.kernels.modules import module_of, prepare
from mpccgen.solver import Arrays
from mpccgen.solver.macro import Equations, Evaluation, Solver, State
from mpccgen.spin import BySpin, Spun, zeros_like

from ..binding import BoundKernels
from ..diagnostics import physical_doubles
from ..method_equations import MethodEquations
from .cotangents import identities
from .plan import ReversePlan


class Lambda:
    """As the solver sees them. The multipliers have the amplitudes' blocks, and the residuals are dL by those.

    `source` is what the corrections add to that. The amplitudes' own step is symmetric, so it serves here too.
    """

    screens = False

    def __init__(self, kernels: BoundKernels, amplitudes: Arrays, source: Arrays, guess: Arrays) -> None:
        plan = kernels.plan
        assert isinstance(plan, ReversePlan) and plan.low_level
        self.forward = MethodEquations(BoundKernels(replace(plan, micro_cycles=0), kernels.constants))
        self.source, self.guess, self.names = source, guess, {"t1": "t1", "doubles": plan.low_level.unknown}
        self.module, primal = module_of(plan.lagrangian(Reverse.AMPLITUDES)), arguments_of(plan, amplitudes)
        kernels = kernels.with_constants(primal | identities(self.module.PREPARE_SIGNATURE, kernels, primal))
        self.kernels = kernels.with_constants(prepare(self.module, **kernels.constants))

    def start(self, shift: float) -> Arrays:
        return {name: zeros_like(block) for name, block in self.guess.items()} if shift else self.guess

    def evaluate(self, amplitudes: Arrays, *, screened: bool) -> Evaluation:
        results = self.kernels.run(self.module, **weights_of(amplitudes))
        residuals = {}
        for block, name in self.names.items():  # a method need not read all the amplitudes
            residuals[block] = results[f"{name}_bar"] if f"{name}_bar" in results else zeros_like(amplitudes[block])
            if block in self.source:
                residuals[block] += self.source[block]
        return Evaluation(residuals, amplitudes, energy=0.0, correction=0.0, energy_error=0.0, interaction={})

    def step(self, residuals: Arrays, interaction: Arrays) -> Arrays:
        return self.forward.step(residuals, interaction)

    def damped_step(self, residuals: Arrays, shift: float) -> Arrays:
        return self.forward.damped_step(residuals, shift)

    def energy(self, amplitudes: Arrays) -> float:
        return 0.0


def arguments_of(plan: ReversePlan, amplitudes: Arrays) -> Arrays:
    """By the kernels' names."""
    if not plan.low_level:
        return {}
    return {"t1": amplitudes["t1"], plan.low_level.unknown: amplitudes["doubles"].astype(plan.dtype, copy=False)}


def weights_of(multipliers: Arrays) -> dict[str, Any]:
    """Those of the energy and of any residuals in the Lagrangian."""
    weights = {"r1_bar": multipliers["t1"], "r2_bar": multipliers["doubles"]} if multipliers else {}
    return {"energy_bar": 1.0, **weights}


def converged(
    equations: Equations,
    start: Arrays,
    plan: ReversePlan,
    max_cycle: int,
    subject: str,
    report: Callable[[State], None],
) -> State:
    """To the plan's tolerance. Raises NeedsPrecision if float32 cannot get there."""
    can_widen = plan.dtype.itemsize < 8
    solver = Solver(equations, plan.dtype, plan.tolerance, max_cycle, report, plan.diis_space, can_widen)
    state = solver.solve(State(start, trusted=True))
    if not state.converged:
        raise solver.miss or Missed(
            f"{subject} have a residual of {state.residual:.1e} after {state.iteration} iterations, where derivatives "
            f"need {plan.tolerance:.0e}. Raise --max-cycle."
        )
    return state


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
