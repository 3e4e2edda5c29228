"""Eigenvectors: real ones of a real, nearly symmetric matrix, and complex ones of a complex matrix."""

from typing import Any

import numpy as np

from mpccgen.errors import Missed

from .foreign import is_foreign
from .threads import team
from .traced import differentiable

OVERLAP = 0.5  # eigenvectors closer than this would make the basis ill-conditioned
DEGENERATE = 1e-8
# Symmetrising costs the energy up to about half this norm's square, in Eh: benchmarks/inner_solvers.py measures it.
MOST_REMAINDER = 1e-3
LEAST_FOCK = 0.1  # Eh, a guess at its norm. A smaller matrix is in other units, and may miss only in proportion
MOST_CONDITION = 100  # a guess: molecules have under 2, and float32 products lose this factor on each axis
REMEDY = "Use --form laplace or --low-level dense, which need no eigenvectors."


class NoEigenvectors(Missed):
    """None that are real and independent give the matrix back."""


def eig(matrix: Any) -> tuple[Any, Any, Any]:
    """Values e, vectors U and their inverse W, with matrix = U diag(e) W. They are real if the matrix is.

    A dressed Fock matrix can have complex or nearly parallel pairs. It is symmetrised within those clusters only, and
    `NoEigenvectors` is raised if that changes it enough to matter.
    """
    if is_foreign(matrix):
        return differentiable(eig, matrix)
    matrix = np.asarray(matrix)
    matrix = matrix.astype(np.result_type(matrix, np.float64), copy=False)
    if not np.isfinite(matrix).all():
        raise FloatingPointError("the Fock matrix is not finite")
    with team(1):  # LAPACK's iteration gains nothing from threads at these sizes
        try:
            values, vectors, inverse = diagonalised(matrix)
        except np.linalg.LinAlgError as error:
            raise NoEigenvectors(f"The dressed Fock matrix's eigenvectors were not found: {error}. {REMEDY}") from None
        remainder = np.linalg.norm(vectors * values @ inverse - matrix)
    # Every vector has length 1, so a row of the inverse is as long as its eigenvalue's condition number.
    if not (condition := np.linalg.norm(inverse, axis=1).max(initial=1)) <= MOST_CONDITION:
        raise NoEigenvectors(
            f"The dressed Fock matrix's eigenvectors are nearly dependent: their condition is {condition:.1e}. {REMEDY}"
        )
    if not remainder <= (most := MOST_REMAINDER * min(1, np.linalg.norm(matrix) / LEAST_FOCK)):
        raise NoEigenvectors(
            f"Real eigenvectors miss the dressed Fock matrix by {remainder:.1e} Eh, for at most {most:.0e}, "
            f"as they can where the singles are large. {REMEDY}"
        )
    return values, vectors, inverse


def diagonalised(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `eig`, unchecked."""
    scale = min(1, np.linalg.norm(matrix) / LEAST_FOCK)
    if np.iscomplexobj(matrix) and np.array_equal(matrix, matrix.T):
        return _complex_symmetric(matrix)
    if np.allclose(matrix, matrix.conj().T, rtol=0, atol=1e-11 * scale):
        values, vectors = np.linalg.eigh(matrix)
        return values, vectors, vectors.conj().T
    roots, directions = np.linalg.eig(matrix)
    if np.iscomplexobj(matrix):
        return roots, directions, np.linalg.inv(directions)
    values = roots.real.copy()
    vectors = np.where(roots.imag < 0, directions.imag, directions.real)
    close = (abs(directions.conj().T @ directions) > OVERLAP) | (abs(values - values[:, None]) < DEGENERATE * scale)
    for cluster in _clusters(close):
        basis = np.linalg.qr(vectors[:, cluster])[0]
        block = basis.T @ matrix @ basis
        values[cluster], turn = np.linalg.eigh((block + block.T) / 2)
        vectors[:, cluster] = basis @ turn
    return values, vectors, np.linalg.inv(vectors)


def _complex_symmetric(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Kernels take a symmetric matrix's W to be U's transpose, with no conjugate."""
    from scipy.linalg import sqrtm

    values, vectors = np.linalg.eig(matrix) if matrix.imag.any() else np.linalg.eigh(matrix.real)
    vectors = vectors / np.sqrt((vectors * vectors).sum(axis=0))
    vectors = vectors @ np.linalg.inv(sqrtm(vectors.T @ vectors))  # it mixes only those of equal values
    return values, vectors, vectors.T


def _clusters(close: np.ndarray) -> list[np.ndarray]:
    """The connected sets of more than one member."""
    labels = np.arange(len(close))
    for first, second in np.argwhere(np.triu(close, 1)):
        labels[labels == labels[second]] = labels[first]
    return [np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) > 1)]
