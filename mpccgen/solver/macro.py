"""Macro-iterations over named blocks of amplitudes: the plain step where it works, and else a damped start."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from mpccgen.errors import Missed
from mpccgen.spin import Spun, blocks_of

from . import Arrays
from .diis import DIIS, SPACE, norm
from .stopping import ACCURACY

FLOAT32_FLOOR = 1e-6  # of the residual
DOUBTFUL = 0.6  # with an amplitude beyond this the plain step may be heading for a wrong root
DIVERGED = 30
PATIENCE = 10  # iterations without halving the residual
SHIFT, DAMPED_STEPS = 0.5, 30
DRIFT = 0.1  # of the amplitudes, before the screened interaction is built again


@dataclass(frozen=True)
class Evaluation:
    """What the equations give at some amplitudes."""

    residuals: Arrays  # one for each block of amplitudes
    physical: Arrays  # the amplitudes that the blocks stand for, as far as they are stored
    energy: float | None  # with the correction; None if it needs a pass of its own
    correction: float  # the part of the energy that is of first order in the residuals
    energy_error: float  # an estimate
    interaction: Arrays  # the screened interaction, if it was asked for


class Equations(Protocol):
    """All that the solver knows of a method. Amplitudes, residuals and steps have the same blocks, by name."""

    @property
    def screens(self) -> bool:
        """Whether `step` uses the screened interaction."""

    def start(self, shift: float) -> Arrays:
        """First-order amplitudes, with the denominators raised by the shift."""

    def evaluate(self, amplitudes: Arrays, *, screened: bool) -> Evaluation: ...

    def step(self, residuals: Arrays, interaction: Arrays) -> Arrays: ...

    def damped_step(self, residuals: Arrays, shift: float) -> Arrays: ...

    def energy(self, amplitudes: Arrays) -> float:
        """Without the correction."""


@dataclass(frozen=True)
class State:
    """Amplitudes, and what they give."""

    amplitudes: Arrays
    iteration: int = 0
    trusted: bool = False  # to lead to the right root
    damped_steps: int | None = None  # taken so far, if the run has fallen back on the damped start
    residual: float = np.inf
    energy: float | None = None
    correction: float = 0
    converged: bool = False
    physical: Arrays = field(default_factory=dict)


class NeedsPrecision(Exception):
    """Float32 cannot reach the residual that the last state needs."""


@dataclass
class Solver:
    equations: Equations
    dtype: np.dtype  # of the blocks with more than two axes
    tolerance: float | None  # None: whatever gives 1e-6 Eh
    max_cycle: int
    report: Callable[[State], None]
    diis_space: int = SPACE
    can_widen: bool = False  # whether the caller would go on in float64

    def solve(self, guess: State | None = None) -> State:
        """The converged state, or else the best one; then `miss` is the last failure of an inner solver, if any."""
        self.iteration = guess.iteration if guess else 0
        self.last_iteration = self.iteration + self.max_cycle
        self.best: State | None = None
        self.miss: Missed | None = None
        with np.errstate(all="ignore"):
            state = self._iterate(guess or State(self.equations.start(0)))
            if not state and self.iteration < self.last_iteration:
                state = self._iterate(State(self.equations.start(SHIFT), trusted=True, damped_steps=0))
        if not state:
            if not self.best:
                raise self.miss or Missed("The first-order amplitudes are far too large. Check the geometry.")
            state = replace(self.best, converged=False)  # its root may have been in doubt
        if state.energy is None:
            state = replace(state, energy=self.equations.energy(state.amplitudes) + state.correction)
        return replace(state, iteration=self.iteration)

    def _iterate(self, state: State) -> State | None:
        """Run from a state to convergence, unless the run fails or its root is in doubt."""
        diis, history = DIIS(self.diis_space), list[float]()
        amplitudes = {name: self._narrowed(block) for name, block in state.amplitudes.items()}
        damped_steps = state.damped_steps
        screens = self.equations.screens and damped_steps is None
        interaction: Arrays = {}
        screened_at = state
        while self.iteration < self.last_iteration:
            screened = screens and (not interaction or _drift(state, screened_at) > DRIFT)
            if not (found := self._evaluated(amplitudes, screened)):
                return None
            self.iteration += 1
            state, goal = self._judged(State(amplitudes, self.iteration, state.trusted, damped_steps), found)
            if not (np.isfinite(state.residual) and largest(state.physical) < DIVERGED):
                return None
            if not self.best or state.residual < self.best.residual:
                self.best = state
            self.report(state)

            history.append(state.residual)
            if not state.trusted and (_wanders(history) or largest(state.physical) > DOUBTFUL):
                return None
            if state.converged:
                return state
            if self.can_widen and state.residual < 1e-4 and (_stalled(history) or goal < FLOAT32_FLOOR):
                raise NeedsPrecision
            if _stalled(history) and damped_steps is None:
                return None

            if screened:
                interaction, screened_at = found.interaction, state
            if damped_steps is None:
                steps = self.equations.step(found.residuals, interaction)
            else:
                steps = self.equations.damped_step(found.residuals, SHIFT)
                damped_steps += 1
            del found  # the residuals are as large as the amplitudes
            if damped_steps is not None and damped_steps <= DAMPED_STEPS:
                amplitudes = {name: block + steps[name] for name, block in amplitudes.items()}
            else:
                amplitudes = diis(amplitudes, steps)
        return None

    def _narrowed(self, block: Spun) -> Spun:
        return block.astype(self.dtype, copy=False) if block.ndim > 2 else block

    def _evaluated(self, amplitudes: Arrays, screened: bool) -> Evaluation | None:
        """None if an inner solver fails, as it may on amplitudes that are running away."""
        try:
            return self.equations.evaluate(amplitudes, screened=screened)
        except Missed as error:
            self.miss = type(error)(*error.args)  # without the traceback, which holds the kernel's arrays
        except (FloatingPointError, np.linalg.LinAlgError) as error:
            self.miss = Missed(f"The low level broke down: {error}.")
        return None

    def _judged(self, state: State, found: Evaluation) -> tuple[State, float]:
        """The state with what it gives, and the residual at which it would count as converged."""
        residual = norm(*found.residuals.values())
        goal = self.tolerance or (residual * ACCURACY / found.energy_error if found.energy_error else np.inf)
        state = replace(state, residual=residual, converged=bool(residual < goal), physical=found.physical)
        return replace(state, energy=found.energy, correction=found.correction), goal


def largest(blocks: Arrays) -> float:
    """The largest magnitude, found without a copy."""
    arrays = (array for block in blocks.values() for array in blocks_of(block))
    return float(max(max(array.max(initial=0), -array.min(initial=0)) for array in arrays))


def _drift(state: State, earlier: State) -> float:
    return largest({name: block - earlier.physical[name] for name, block in state.physical.items()})


def _stalled(residuals: list[float]) -> bool:
    return len(residuals) > PATIENCE and min(residuals[-PATIENCE:]) > min(residuals[:-PATIENCE]) / 2


def _wanders(residuals: list[float]) -> bool:
    return len(residuals) > 3 and residuals[-1] > max(residuals[0] / 2, 5e-3)
