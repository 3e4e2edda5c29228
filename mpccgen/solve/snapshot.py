"""A run's state together with its orbitals, from which another run can go on."""

from dataclasses import dataclass, field, replace

import numpy as np

from mpccgen.runtime.resumable import LoopState
from mpccgen.spin import Spun, blocks_of, blockwise

from . import Arrays
from .fock import rotated
from .plan import Plan
from .problem import Problem


@dataclass(frozen=True)
class State:
    """Amplitudes, and what they give."""

    amplitudes: Arrays
    iteration: int = 0
    trusted: bool = False  # to lead to the right root
    damped_steps: int | None = None  # taken so far, if the run has fallen back on the damped start
    residual: float = np.inf
    energy: float | None = None
    correction: float = 0  # the part of the energy that makes up for what the iterations left
    converged: bool = False
    physical: Arrays = field(default_factory=dict)  # the amplitudes that the blocks stand for, as far as stored
    goal: float = 0  # the residual under which it has converged


@dataclass(frozen=True)
class Corrected:
    """How far the corrections have got."""

    finished: dict[str, float] = field(default_factory=dict)  # as their kernels gave them
    running: str | None = None
    orbitals: np.ndarray | None = None  # of the running one: occupied, then virtual, for each spin in turn
    loops: tuple[LoopState, ...] = ()  # its long ones, up to the one that it is in

    @property
    def share(self) -> float:
        """Of the loop that it is in."""
        return next((loop.done / loop.total for loop in self.loops if loop.done < loop.total), 1.0)


@dataclass(frozen=True)
class Snapshot:
    """The orbitals are in the Löwdin basis, so that they move with their atoms."""

    state: State
    low_level: str
    occupied: Spun
    virtual: Spun
    e_mp2: float | None
    corrections: Corrected | None = None  # None while it iterates

    def as_start(self) -> "Snapshot":
        """For a nearby geometry: its root is the one that follows from this."""
        return replace(self, state=State(self.state.amplitudes, trusted=True), e_mp2=None, corrections=None)

    def suits(self, occupied: Spun) -> bool:
        """Whether other orbitals have its basis and its spins."""
        return [len(own) for own in blocks_of(self.occupied)] == [len(own) for own in blocks_of(occupied)]

    def carried(self, problem: Problem, plan: Plan) -> State | None:
        """The state in other orbitals, whatever their signs and order. None if its amplitudes are of another kind."""
        is_alike = self.low_level == plan.low_level_name and plan.unknowns.keys() <= self.state.amplitudes.keys()
        if not (is_alike and self.suits(problem.occupied)):
            return None
        state, amplitudes, (occupied, virtual) = self.state, {}, problem.lowdin_orbitals
        for block, (_, _, axes) in plan.unknowns.items():
            Uo = blockwise(lambda old, new, n: old.T @ new[:, :n], self.occupied, occupied, plan.sizes[axes[0]])
            Uv = blockwise(lambda old, new, n: old.T @ new[:, :n], self.virtual, virtual, plan.sizes[axes[-1]])
            amplitudes[block] = rotated(state.amplitudes[block], Uo, Uv)
        return State(amplitudes, state.iteration, state.trusted, state.damped_steps)
