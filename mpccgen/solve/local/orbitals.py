"""An orbital's own virtuals: the leading eigenvectors of a density."""

from typing import NamedTuple

import numpy as np


class Virtuals(NamedTuple):
    """Orthonormal columns over the canonical virtuals, in which the Fock matrix is diagonal."""

    energies: np.ndarray
    C: np.ndarray


class Natural(NamedTuple):
    """A symmetric matrix's eigenvalues from the largest down, and its eigenvectors as columns."""

    occupations: np.ndarray
    vectors: np.ndarray

    @classmethod
    def of(cls, density: np.ndarray) -> "Natural":
        occupations, vectors = np.linalg.eigh(density.astype(np.float64))
        return cls(occupations[::-1], vectors[:, ::-1])

    def over(self, cut: float) -> np.ndarray:
        """The eigenvectors over a cut; all of them at 0. A cut on values, unlike a count, splits no degenerate set."""
        return self.vectors[:, : np.count_nonzero(self.occupations > cut)] if cut else self.vectors

    def virtuals(self, cut: float, eps_v: np.ndarray) -> Virtuals:
        kept = self.over(cut)
        energies, rotation = np.linalg.eigh(kept.T * eps_v @ kept)
        return Virtuals(energies, kept @ rotation)
