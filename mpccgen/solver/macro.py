"""Macro-iterations: the plain step where it works, and a damped start where it does not."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from . import Arrays
from .diis import DIIS, SPACE, norm
from .levels import Dense, Level
from .micro import Micro, blocks_of
from .stopping import ACCURACY, energy_error

FLOAT32_FLOOR = 1e-6  # of the residual
DOUBTFUL = 0.6  # with an amplitude beyond this the plain step may be heading for a wrong root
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
    correction: float = 0  # the part of the energy that is of first order in the residual

    @property
    def largest(self) -> float:
        arrays = [self.t1] if self.t2_fragment is None else [self.t1, self.t2_fragment]
        return max(max(array.max(initial=0), -array.min(initial=0)) for array in arrays)


class NeedsPrecision(Exception):
    """Float32 cannot reach the residual that the last state needs."""


@dataclass
class Solver:
    level: Level
    dtype: np.dtype
    tolerance: float | None  # None: whatever gives 1e-6 Eh
    max_cycle: int
    micro: Micro | None
    report: Callable[[State], None]
    diis_space: int = SPACE
    can_widen: bool = False  # whether the caller would go on in float64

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
        diis, residuals = DIIS(self.diis_space), []
        t1, doubles, damped_steps = state.t1, state.doubles.astype(self.dtype, copy=False), state.damped_steps
        micro = self.micro if damped_steps is None else None
        W: Arrays = {}
        screened_at = state
        while self.iteration < self.last_iteration:
            screens = micro is not None and (not W or _drift(state, screened_at) > DRIFT)
            try:
                results = self.level.evaluate("screen" if screens else "residual", t1, doubles)
            except (FloatingPointError, np.linalg.LinAlgError):
                return None
            self.iteration += 1
            state, goal = self.judged(State(t1, doubles, self.iteration, state.trusted, damped_steps), results)
            if not (np.isfinite(state.residual) and state.largest < DIVERGED):
                return None
            self.best = min(self.best or state, state, key=lambda candidate: candidate.residual)
            self.report(state)
            residuals.append(state.residual)
            stalled = len(residuals) > PATIENCE and min(residuals[-PATIENCE:]) > min(residuals[:-PATIENCE]) / 2
            wanders = len(residuals) > 3 and state.residual > max(residuals[0] / 2, 5e-3)
            if not state.trusted and (wanders or state.largest > DOUBTFUL):
                return None
            if state.converged:
                return state
            if self.can_widen and state.residual < 1e-4 and (stalled or goal < FLOAT32_FLOOR):
                raise NeedsPrecision
            if stalled and damped_steps is None:
                return None

            if screens:
                W, screened_at = blocks_of(results), state
            r1, r2 = micro(W, results["r1"], results["r2"]) if micro else (results["r1"], results["r2"])
            steps = self.plain_steps(r1, r2) if damped_steps is None else self.damped_steps(r1, r2)
            del results, r2
            if damped_steps is not None and (damped_steps := damped_steps + 1) <= DAMPED_STEPS:
                t1, doubles = t1 + steps[0], doubles + steps[1]
            else:
                t1, doubles = diis([t1, doubles], steps)
        return None

    def plain_steps(self, r1: np.ndarray, r2: np.ndarray) -> list[np.ndarray]:
        """The singles converge slowest, so their step also answers its own mean field, which costs O(N^4)."""
        level, (I, A) = self.level, self.micro.space if self.micro else (0, 0)
        step = -level.whole.singles(r1)
        response = level.kernels("singles_response", dt=step, n_I=I, n_A=A)["response"]
        return [step - level.whole.singles(response), level.step(r2, 0)]

    def damped_steps(self, r1: np.ndarray, r2: np.ndarray) -> list[np.ndarray]:
        return [-self.level.whole.singles(r1, SHIFT / 2), self.level.step(r2, SHIFT)]

    def judged(self, state: State, results: Arrays) -> tuple[State, float]:
        """The state with what it gives, and the residual at which it would count as converged."""
        r1, r2, tF = results["r1"], results["r2"], results["tF"]
        t2 = state.doubles if isinstance(self.level, Dense) else tF
        correction = float(self.level.kernels("energy_correction", t1=state.t1, r1=r1, tF=t2, r2F=r2)["energy"])
        energy = float(results["energy"]) + correction if "energy" in results else None
        state = replace(state, residual=norm(r1, r2), energy=energy, correction=correction, t2_fragment=tF)
        error = energy_error(r1, norm(r2), state.largest, (self.level.I, self.level.A))
        goal = self.tolerance or (state.residual * ACCURACY / error if error else np.inf)
        return replace(state, converged=bool(state.residual < goal)), goal

    def with_energy(self, state: State) -> State:
        energy = float(self.level.evaluate("energy", state.t1, state.doubles)["energy"])
        return replace(state, energy=energy + state.correction)


def _drift(state: State, earlier: State) -> float:
    assert state.t2_fragment is not None and earlier.t2_fragment is not None
    return max(abs(state.t1 - earlier.t1).max(initial=0), abs(state.t2_fragment - earlier.t2_fragment).max(initial=0))
