"""An orbital's own virtuals and fitting functions: the leading eigenvectors of a density."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

PIVOTS = 0.01  # of the cut: the least diagonal element that a Cholesky factor takes in


class Virtuals(NamedTuple):
    """Orthonormal columns over the molecule's virtuals, in which the Fock matrix is diagonal."""

    energies: np.ndarray
    C: np.ndarray

    @classmethod
    def spanning(cls, columns: np.ndarray, F_vv: np.ndarray, dtype: np.dtype) -> "Virtuals":
        energies, rotation = np.linalg.eigh(columns.T @ F_vv @ columns)
        return cls(energies, (columns @ rotation).astype(dtype))


class Natural(NamedTuple):
    """A symmetric matrix's eigenvalues from the largest down, and its eigenvectors as columns."""

    occupations: np.ndarray
    vectors: np.ndarray

    @classmethod
    def of(cls, density: np.ndarray) -> "Natural":
        occupations, vectors = np.linalg.eigh(density.astype(np.float64))
        return cls(occupations[::-1], vectors[:, ::-1])

    @classmethod
    def within(cls, density: np.ndarray, domain: np.ndarray) -> "Natural":
        """Its vectors are zero outside the domain."""
        occupations, inside = cls.of(density[np.ix_(domain, domain)])
        vectors = np.zeros((len(density), len(domain)))
        vectors[domain] = inside
        return cls(occupations, vectors)

    def over(self, cut: float, least: int = 0) -> np.ndarray:
        """The eigenvectors over a cut; all of them at 0. A cut on values, unlike a count, splits no degenerate set."""
        if least and self.occupations.size:
            cut = min(cut, max(self.occupations[least - 1], 0) / 2)
        return self.vectors[:, : np.count_nonzero(self.occupations > cut)] if cut else self.vectors

    def root(self, cut: float) -> np.ndarray:
        """R, with R R^T the matrix but for its eigenvalues under the cut. It keeps the largest one in any case."""
        kept = self.over(cut, least=1)
        return kept * np.sqrt(self.occupations[: kept.shape[1]].clip(0))


def domain_of(density: np.ndarray, atoms: np.ndarray, lost: float) -> np.ndarray:
    """The virtuals on the fewest atoms that hold all of a density's trace but so much."""
    weights = np.bincount(atoms, np.diag(density))
    order = np.argsort(weights)
    return np.flatnonzero(np.isin(atoms, order[weights[order].clip(0).cumsum() >= lost]))


def stretch_of(domain: np.ndarray) -> slice:
    """The virtuals from its first to its last, which a product reads with no copy."""
    return slice(domain[0], domain[-1] + 1) if domain.size else slice(0, 0)


def leading(gram: np.ndarray, cut: float) -> np.ndarray:
    """`Natural.of(gram).over(cut)`, from a pivoted Cholesky factor, whose rank does not grow with the molecule."""
    if not cut or not len(gram):
        return np.eye(len(gram))
    factor, pivots, rank, _ = get_lapack_funcs("pstrf", dtype=float)(gram, PIVOTS * cut, lower=True)
    L = np.tril(factor[:, :rank])[np.argsort(pivots)]
    natural = Natural.of(L.T @ L)
    kept = natural.over(cut)
    return L @ (kept / np.sqrt(natural.occupations[: kept.shape[1]]))
