"""An occupied orbital's fragment: its partners and its virtuals."""

from typing import NamedTuple

import numpy as np

from .kernels import turned


class Cuts(NamedTuple):
    """The least that a fragment keeps: a pair's norm, a virtual's occupation, and a fitting function's weight."""

    pairs: float
    virtuals: float
    fitting: float


class Fragment(NamedTuple):
    partners: np.ndarray  # occupied orbitals, its own first
    led: int  # of those, the first ones: their pairs' ladders are evaluated here, and the others' in their own rows
    energies: np.ndarray  # of its virtuals, in which the Fock matrix is diagonal
    C: np.ndarray  # those, as columns over the molecule's

    @property
    def own(self) -> int:
        return int(self.partners[0])

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of its row of amplitudes."""
        return len(self.partners), len(self.energies), len(self.energies)

    def order(self, o: int) -> np.ndarray:
        """All occupied orbitals, with the partners first."""
        return np.concatenate([self.partners, np.setdiff1d(np.arange(o), self.partners)])

    def place(self, j: int) -> int:
        """Of an orbital among the partners."""
        return self.partners.tolist().index(j)

    def shared_with(self, other: "Fragment") -> tuple[np.ndarray, np.ndarray]:
        """The places here and there of the partners that both have."""
        _, here, there = np.intersect1d(self.partners, other.partners, assume_unique=True, return_indices=True)
        return here, there

    def taken(self, x: np.ndarray, other: "Fragment") -> np.ndarray:
        """A stack of matrices over another fragment's virtuals, in this one's."""
        overlap = other.C.T @ self.C
        return turned(x, middle=overlap, last=overlap)

    def block(self, J_ov: np.ndarray) -> np.ndarray:
        """A molecule's array [Q,o,v] over the partners and the virtuals."""
        if 2 * len(self.partners) < J_ov.shape[1]:
            return turned(J_ov.take(self.partners, 1), last=self.C)
        return turned(J_ov, last=self.C).take(self.partners, 1)  # a shorter copy repays the longer product
