"""The Fock operator's inverse, which preconditions every step."""

from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter

import numpy as np

from mpccgen.spin import Spun, blockwise, by_axis, corner

from . import Kernels
from .kernels.keys import Role

Eigensystem = tuple[np.ndarray, np.ndarray]


class FockInverse:
    def __init__(self, kernels: Kernels, F_oo: Spun, F_vv: Spun) -> None:
        self.kernels = kernels
        self.occupied, self.virtual = blockwise(np.linalg.eigh, F_oo), blockwise(np.linalg.eigh, F_vv)

    @property
    def energies(self) -> tuple[Spun, Spun]:
        """Of the occupied and of the virtual orbitals, ascending."""
        return blockwise(itemgetter(0), self.occupied), blockwise(itemgetter(0), self.virtual)

    def singles(self, r1: Spun, shift: float = 0) -> Spun:
        def solved(r1: np.ndarray, eigensystems: list[Eigensystem]) -> np.ndarray:
            (eo, Uo), (ev, Uv) = eigensystems
            return Uo @ (Uo.T @ r1 @ Uv / (ev - eo[:, None] + shift)) @ Uv.T

        return by_axis(solved, r1, self.occupied, self.virtual)

    def doubles(self, r2: Spun, shift: float = 0) -> Spun:
        virtual = blockwise(lambda system: (system[0] + shift / 2, system[1]), self.virtual)
        return by_axis(lambda block, systems: divided(self.kernels, block, *systems), r2, self.occupied, virtual)


@dataclass
class Fock:
    """The Fock matrix, of whose orbitals the first I and A are the fragment's."""

    kernels: Kernels
    F_oo: Spun
    F_vv: Spun
    I: Spun
    A: Spun

    @cached_property
    def whole(self) -> FockInverse:
        return FockInverse(self.kernels, self.F_oo, self.F_vv)

    @cached_property
    def fragment(self) -> FockInverse:
        return FockInverse(self.kernels, corner(self.F_oo, self.I, self.I), corner(self.F_vv, self.A, self.A))


def divided(kernels: Kernels, x: np.ndarray, *eigensystems: Eigensystem) -> np.ndarray:
    """x[i,j,a,b] / (e_a + e_b - e_i - e_j), in the eigenvectors of each axis."""
    values = {f"e{n}": values for n, (values, _) in enumerate(eigensystems, 1)}
    vectors = {f"U{n}": vectors for n, (_, vectors) in enumerate(eigensystems, 1)}
    return kernels(Role.PRECONDITION, x=x, **values, **vectors)["z"]


def folded(F: np.ndarray, size: int, energy: float) -> np.ndarray:
    """The fragment block of a Fock matrix with its environment folded in at an energy: the Schur complement."""
    coupling, environment = F[:size, size:], F[size:, size:]
    return F[:size, :size] - coupling @ np.linalg.solve(environment - energy * np.eye(len(environment)), coupling.T)
