"""Real eigenvectors of a nearly symmetric matrix."""

import numpy as np

from .threads import team

OVERLAP = 0.5  # eigenvectors closer than this would make the basis ill-conditioned
DEGENERATE = 1e-8


def eig(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Real values e, vectors U and their inverse W, with matrix = U diag(e) W.

    A dressed Fock matrix can have complex or nearly parallel pairs. It is symmetrised within those clusters only.
    """
    matrix = np.asarray(matrix, np.float64)
    with team(1):  # LAPACK's iteration gains nothing from threads at these sizes
        if np.allclose(matrix, matrix.T, rtol=0, atol=1e-11):
            values, vectors = np.linalg.eigh(matrix)
            return values, vectors, vectors.T
        roots, directions = np.linalg.eig(matrix)
        values = roots.real.copy()
        vectors = np.where(roots.imag < 0, directions.imag, directions.real)
        close = (abs(directions.conj().T @ directions) > OVERLAP) | (abs(values - values[:, None]) < DEGENERATE)
        for cluster in _clusters(close):
            basis = np.linalg.qr(vectors[:, cluster])[0]
            block = basis.T @ matrix @ basis
            values[cluster], turn = np.linalg.eigh((block + block.T) / 2)
            vectors[:, cluster] = basis @ turn
        return values, vectors, np.linalg.inv(vectors)


def _clusters(close: np.ndarray) -> list[np.ndarray]:
    """The connected sets of more than one member."""
    labels = np.arange(len(close))
    for first, second in np.argwhere(np.triu(close, 1)):
        labels[labels == labels[second]] = labels[first]
    return [np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) > 1)]
