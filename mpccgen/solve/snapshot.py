"""A run's state together with its orbitals, from which another run can go on."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from mpccgen.runtime.resumable import LoopState
from mpccgen.spin import Spun, blocks_of, blockwise, by_axis

from . import Arrays
from .kernels.keys import Key, Role
from .kernels.modules import call, module_of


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
    physical: Arrays = field(default_factory=dict)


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

    def carried(self, occupied: Spun, virtual: Spun, axes: Mapping[str, str], sizes: Mapping[str, Spun]) -> State:
        """The state in other orbitals, whatever their signs and order. `axes` names the sizes of each block."""
        state, amplitudes = self.state, {}
        for name, block in state.amplitudes.items():
            Uo = blockwise(lambda old, new, n: old.T @ new[:, :n], self.occupied, occupied, sizes[axes[name][0]])
            Uv = blockwise(lambda old, new, n: old.T @ new[:, :n], self.virtual, virtual, sizes[axes[name][-1]])
            amplitudes[name] = rotated(block, Uo, Uv)
        return State(amplitudes, state.iteration, state.trusted, state.damped_steps)


def rotated(amplitudes: Spun, Uo: Spun, Uv: Spun) -> Spun:
    """Singles or doubles in other orbitals, by matrices [old, new]. They may have only the leading old ones."""

    def turned(block: np.ndarray, whole: list[np.ndarray]) -> np.ndarray:
        matrices = [U[:length] for U, length in zip(whole, block.shape)]
        if block.ndim == 2:
            return matrices[0].T @ block @ matrices[1]
        return call(module_of(Key(Role.ROTATE)), x=block, **{f"U{axis}": U for axis, U in enumerate(matrices, 1)})["y"]

    return by_axis(turned, amplitudes, Uo, Uv)
