"""The Fock operator's inverse, which preconditions every step."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpccgen.kernels.roles import Role

from . import Kernels


class FockInverse:
    def __init__(self, kernels: Kernels, F_oo: np.ndarray, F_vv: np.ndarray) -> None:
        self.kernels = kernels
        self.occupied, self.virtual = np.linalg.eigh(F_oo), np.linalg.eigh(F_vv)

    def singles(self, r1: np.ndarray, shift: float = 0) -> np.ndarray:
        (eo, Uo), (ev, Uv) = self.occupied, self.virtual
        return Uo @ (Uo.T @ r1 @ Uv / (ev - eo[:, None] + shift)) @ Uv.T

    def doubles(self, r2: np.ndarray, shift: float = 0) -> np.ndarray:
        virtual = (self.virtual[0] + shift / 2, self.virtual[1])
        return divided(self.kernels, r2, self.occupied, self.occupied, virtual, virtual)


@dataclass
class Fock:
    """The Fock matrix, of whose orbitals the first I and A are the fragment's."""

    kernels: Kernels
    F_oo: np.ndarray
    F_vv: np.ndarray
    I: int
    A: int

    @cached_property
    def whole(self) -> FockInverse:
        return FockInverse(self.kernels, self.F_oo, self.F_vv)

    @cached_property
    def fragment(self) -> FockInverse:
        return FockInverse(self.kernels, self.F_oo[: self.I, : self.I], self.F_vv[: self.A, : self.A])


def divided(kernels: Kernels, x: np.ndarray, *eigensystems: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """x[i,j,a,b] / (e_a + e_b - e_i - e_j), in the eigenvectors of each axis."""
    values = {f"e{n}": values for n, (values, _) in enumerate(eigensystems, 1)}
    vectors = {f"U{n}": vectors for n, (_, vectors) in enumerate(eigensystems, 1)}
    return kernels(Role.PRECONDITION, x=x, **values, **vectors)["z"]


def folded(F: np.ndarray, size: int, energy: float) -> np.ndarray:
    """The fragment block of a Fock matrix with its environment folded in at an energy: the Schur complement."""
    coupling, environment = F[:size, size:], F[size:, size:]
    return F[:size, :size] - coupling @ np.linalg.solve(environment - energy * np.eye(len(environment)), coupling.T)
