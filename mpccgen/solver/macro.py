"""Macro-iterations: the plain step where it works, and a damped start where it does not."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from . import Arrays
from .diis import DIIS, SPACE, norm
from .levels import Level
from .micro import Micro, blocks_of

EASY_TOLERANCE, HARD_TOLERANCE = 2e-5, 2e-7  # the residuals that leave under 1e-6 Eh
STRETCHED = 0.2  # an amplitude beyond this makes the energy sensitive to the residual
DOUBTFUL = 0.6  # and beyond this the plain step may be heading for a wrong root
DIVERGED = 30
PATIENCE = 10  # iterations without halving the residual
SHIFT, DAMPED_STEPS = 0.5, 30
DRIFT = 0.1  # of the amplitudes, before the screened interaction is built again


@dataclass(frozen=True)
class State:
    """Amplitudes, and what they give."""

    t1: np.ndarray
    doubles: np.ndarray  # the low level's unknown
    iteration: int = 0
    trusted: bool = False  # to lead to the right root
    damped_steps: int | None = None  # taken so far, if the run has fallen back on the damped start
    residual: float = np.inf
    energy: float | None = None  # if the kernel gives it
    t2_fragment: np.ndarray | None = None
    converged: bool = False

    @property
    def largest(self) -> float:
        arrays = [self.t1] if self.t2_fragment is None else [self.t1, self.t2_fragment]
        return max(max(array.max(initial=0), -array.min(initial=0)) for array in arrays)


class NeedsPrecision(Exception):
    """Float32 cannot reach the residual that this state needs."""

    def __init__(self, state: State) -> None:
        self.state = state


@dataclass
class Solver:
    level: Level
    dtype: np.dtype
    tolerance: float | None  # None: whatever gives 1e-6 Eh
    max_cycle: int
    micro_cycles: int
    report: Callable[[State], None]
    diis_space: int = SPACE

    def solve(self, guess: State | None = None) -> State:
        """The converged state, or else the best one."""
        self.iteration = guess.iteration if guess else 0
        self.last_iteration = self.iteration + self.max_cycle
        self.best: State | None = None
        with np.errstate(all="ignore"):
            done = self.iterate(guess or self.start(damped=False))
            if not done and self.iteration < self.last_iteration:
                done = self.iterate(self.start(damped=True))
        if not (state := done or self.best):
            raise FloatingPointError("the first-order amplitudes are not finite")
        return replace(state, iteration=self.iteration)

    def start(self, *, damped: bool) -> State:
        t1 = np.zeros((len(self.level.F_oo), len(self.level.F_vv)))
        return State(t1, self.level.start(SHIFT * damped), trusted=damped, damped_steps=0 if damped else None)

    def iterate(self, state: State) -> State | None:
        """Run from a state to convergence, unless the run fails or its root is in doubt."""
        level, diis, residuals = self.level, DIIS(self.diis_space), []
        t1, doubles, damped_steps = state.t1, state.doubles.astype(self.dtype, copy=False), state.damped_steps
        plain = damped_steps is None
        micro = Micro(level, self.micro_cycles) if self.micro_cycles and plain else None
        W: Arrays = {}
        screened_at = state
        while self.iteration < self.last_iteration:
            screens = micro is not None and (not W or _drift(state, screened_at) > DRIFT)
            try:
                results = level.evaluate("screen" if screens else "residual", t1, doubles)
            except (FloatingPointError, np.linalg.LinAlgError):
                return None
            self.iteration += 1
            r1, r2, energy = results["r1"], results["r2"], float(results["energy"]) if "energy" in results else None
            state = State(t1, doubles, self.iteration, state.trusted, damped_steps, norm(r1, r2), energy, results["tF"])
            if not (np.isfinite(state.residual) and state.largest < DIVERGED):
                return None
            state = replace(state, converged=state.residual < self.tolerance_at(state))
            self.best = min(self.best or state, state, key=lambda candidate: candidate.residual)
            self.report(state)
            residuals.append(state.residual)
            stalled = len(residuals) > PATIENCE and min(residuals[-PATIENCE:]) > min(residuals[:-PATIENCE]) / 2
            if not state.trusted and state.largest > DOUBTFUL:
                return None
            if state.converged:
                return state
            if self.dtype == np.float32 and state.residual < 1e-4 and (stalled or self.tolerance_at(state) < 5e-6):
                raise NeedsPrecision(state)
            if stalled and plain:
                return None

            if screens:
                W, screened_at = blocks_of(results), state
            del results
            if micro:
                r1, r2 = micro(W, r1, r2)
            shift = 0 if plain else SHIFT
            steps = [-level.whole.singles(r1, shift / 2), level.step(r2, shift)]
            del r2
            if damped_steps is not None and (damped_steps := damped_steps + 1) <= DAMPED_STEPS:
                t1, doubles = t1 + steps[0], doubles + steps[1]
            else:
                t1, doubles = diis([t1, doubles], steps)
        return None

    def with_energy(self, state: State) -> State:
        return replace(state, energy=float(self.level.evaluate("energy", state.t1, state.doubles)["energy"]))

    def tolerance_at(self, state: State) -> float:
        return self.tolerance or (HARD_TOLERANCE if state.largest > STRETCHED else EASY_TOLERANCE)


def _drift(state: State, earlier: State) -> float:
    assert state.t2_fragment is not None and earlier.t2_fragment is not None
    return max(abs(state.t1 - earlier.t1).max(initial=0), abs(state.t2_fragment - earlier.t2_fragment).max(initial=0))
