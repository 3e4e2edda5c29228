"""A run's state together with its orbitals, from which another run can go on."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from mpccgen.kernels.keys import Key
from mpccgen.kernels.modules import call, module_of
from mpccgen.kernels.roles import Role
from mpccgen.runtime.resumable import LoopState
from mpccgen.solver.macro import State


@dataclass(frozen=True)
class Corrected:
    """How far the corrections have got."""

    finished: dict[str, float] = field(default_factory=dict)  # as their kernels gave them
    running: str | None = None
    orbitals: np.ndarray | None = None  # of the running one: occupied, then virtual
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
    occupied: np.ndarray
    virtual: np.ndarray
    e_mp2: float | None
    corrections: Corrected | None = None  # None while it iterates

    def as_start(self) -> "Snapshot":
        """For a nearby geometry: its root is the one that follows from this."""
        return replace(self, state=State(self.state.amplitudes, trusted=True), e_mp2=None, corrections=None)

    def carried(
        self, occupied: np.ndarray, virtual: np.ndarray, axes: Mapping[str, str], sizes: Mapping[str, int]
    ) -> State:
        """The state in other orbitals, whatever their signs and order. `axes` names the sizes of each block."""
        state, Uo, Uv = self.state, self.occupied.T @ occupied, self.virtual.T @ virtual
        overlaps = {"o": Uo, "I": Uo, "v": Uv, "A": Uv}
        amplitudes = {}
        for name, block in state.amplitudes.items():
            matrices = [overlaps[axis][:old, : sizes[axis]] for axis, old in zip(axes[name], block.shape)]
            amplitudes[name] = rotated(block, matrices)
        return State(amplitudes, state.iteration, state.trusted, state.damped_steps)


def rotated(block: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    """Amplitudes in other orbitals, with a matrix [old, new] for each axis."""
    if block.ndim == 2:
        return matrices[0].T @ block @ matrices[1]
    return call(module_of(Key(Role.ROTATE)), x=block, **{f"U{axis}": U for axis, U in enumerate(matrices, 1)})["y"]
