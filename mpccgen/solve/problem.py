"""A correlated problem: F and J, in occupied and virtual orbitals of which the first ones are the fragment's."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mpccgen.runtime.threads import team
from mpccgen.spin import Spun, blocks_of, blockwise
from mpccgen.storage.integrals import Integrals, Orbitals

from . import Arrays

SAME_SPACE = 1e-6  # the most by which two runs' spaces may overlap under 1, to count as one


@dataclass(frozen=True, eq=False)
class Problem:
    """The Fock matrix, the integrals and the orbitals' coefficients are over any one basis. A pickle needs no PySCF.

    The blocks of J are made when a plan has said in which precision, and where, they are to be held.
    """

    integrals: Integrals
    fock: Spun
    occupied: Spun
    virtual: Spun
    I: Spun
    A: Spun
    brillouin: bool = True  # F_ov is zero, as it is not in an ROHF

    @property
    def sizes(self) -> dict[str, Spun]:
        """By the kernels' names, and N for the basis."""
        o, v = (blockwise(lambda orbitals: orbitals.shape[1], space) for space in (self.occupied, self.virtual))
        return {"o": o, "v": v, "I": self.I, "A": self.A, "Q": self.integrals.n_aux, "N": len(self.integrals.overlap)}

    @property
    def spins(self) -> list[Orbitals]:
        return blocks_of(blockwise(Orbitals, self.occupied, self.virtual))

    @cached_property
    def F(self) -> Arrays:
        """F_oo, F_ov and F_vv."""
        C = {"o": self.occupied, "v": self.virtual}
        with team(1):
            return {f"F_{p}{q}": transposed(C[p]) @ self.fock @ C[q] for p, q in ("oo", "ov", "vv")}

    @cached_property
    def lowdin_orbitals(self) -> tuple[Spun, Spun]:
        """In an orthonormal basis that moves with the atoms, so that two geometries' can be compared."""
        values, vectors = np.linalg.eigh(self.integrals.overlap)
        root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
        return root @ self.occupied, root @ self.virtual

    def on(self, fragment: str) -> Problem:
        """With the "whole" space as its fragment, an "empty" one, or the "chosen" one."""
        if fragment == "chosen":
            return self
        return replace(self, I=self.sizes["o"] * (fragment == "whole"), A=self.sizes["v"] * (fragment == "whole"))

    def semicanonical(self) -> Problem:
        """With F diagonal and ascending in each of the four blocks."""

        def turned(orbitals: np.ndarray, fock: np.ndarray, count: int) -> np.ndarray:
            return np.hstack([C @ np.linalg.eigh(C.T @ fock @ C)[1] for C in np.hsplit(orbitals, [count])])

        occupied = blockwise(turned, self.occupied, self.fock, self.I)
        return replace(self, occupied=occupied, virtual=blockwise(turned, self.virtual, self.fock, self.A))

    def rotation_to(self, other: Problem) -> tuple[Spun, Spun]:
        """Of the occupied and of the virtual orbitals, as [these, the other's]."""
        overlap = self.integrals.overlap
        return transposed(self.occupied) @ overlap @ other.occupied, transposed(self.virtual) @ overlap @ other.virtual


def aligned(orbitals: np.ndarray, overlap: np.ndarray) -> np.ndarray | None:
    """Turned into an earlier run's, from their overlap with those. None if they span another space."""
    left, cosines, right = np.linalg.svd(overlap)
    return orbitals @ left @ right if cosines.min(initial=1) >= 1 - SAME_SPACE else None


def transposed(matrix: Spun) -> Spun:
    return blockwise(np.transpose, matrix)
