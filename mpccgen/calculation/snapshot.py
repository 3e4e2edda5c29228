"""A run's state together with its orbitals, from which another run can go on."""

from dataclasses import dataclass, replace

import numpy as np

from mpccgen.kernels.choice import common_kernel
from mpccgen.solver.macro import State

from .binding import call


@dataclass(frozen=True)
class Snapshot:
    """The orbitals are in the Löwdin basis, so that they move with their atoms."""

    state: State
    low_level: str
    occupied: np.ndarray
    virtual: np.ndarray
    e_mp2: float | None

    def as_start(self) -> "Snapshot":
        """For a nearby geometry: its root is the one that follows from this."""
        return replace(self, state=State(self.state.t1, self.state.doubles, trusted=True), e_mp2=None)

    def carried(self, occupied: np.ndarray, virtual: np.ndarray, shape: tuple[int, ...]) -> State:
        """The state in other orbitals, whatever their signs and order, with doubles of the given shape."""
        state = self.state
        Uo, Uv = self.occupied.T @ occupied, self.virtual.T @ virtual
        U1, U2, U3, U4 = (U[:old, :new] for U, old, new in zip((Uo, Uo, Uv, Uv), state.doubles.shape, shape))
        doubles = call(common_kernel("rotate"), x=state.doubles, U1=U1, U2=U2, U3=U3, U4=U4)["y"]
        return State(Uo.T @ state.t1 @ Uv, doubles, state.iteration, state.trusted, state.damped_steps)
