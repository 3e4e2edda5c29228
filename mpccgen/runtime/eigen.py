"""Eigenvectors: real ones of a real, nearly symmetric matrix, and complex ones of a complex matrix."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mpccgen.errors import InputError, Missed

from .foreign import Held, is_foreign, on_host
from .threads import team
from .traced import differentiable, is_traced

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


def exactly(eig: Callable[[Any], tuple]) -> Callable[[Any], tuple]:
    """Refuses what `eig` would only approximate."""

    def checked(matrix: Any) -> tuple:
        results = eig(matrix)
        if _has_values(matrix):
            given, values, vectors, inverse = (on_host(x) for x in (matrix, *results))
            miss = np.linalg.norm(vectors * values @ inverse - given)
            if not miss <= np.sqrt(np.finfo(given.dtype).eps) * np.linalg.norm(given):
                raise NoEigenvectors(
                    f"The eigenvectors miss a Solve's matrix by {miss:.1e}: it has complex or nearly equal roots. "
                    "Give the kernel a complex argument, and it solves in complex numbers."
                )
        return results

    return checked


def check_symmetric(matrix: Any) -> None:
    """Made symmetric, a Hermitian matrix would lose its imaginary part."""
    if matrix.dtype.kind == "c" and _has_values(matrix):
        values = on_host(matrix)
        if np.linalg.norm(values.imag - values.imag.T) > np.sqrt(np.finfo(values.dtype).eps) * np.linalg.norm(values):
            raise InputError("A Solve's matrix is declared symmetric, but is not. A Hermitian one has no symmetry.")


def _has_values(matrix: Any) -> bool:
    """Not while JAX traces it, nor under autograd, where `eig` parts equal roots."""
    content = matrix.content if isinstance(matrix, Held) else matrix
    return not is_traced(content) and not getattr(content, "requires_grad", False)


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
