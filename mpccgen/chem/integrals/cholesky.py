"""Factors of two-electron integrals that are given whole: (mn|ls) = J[Q,mn] J[Q,ls]."""

import numpy as np
import scipy.linalg

from mpccgen.errors import InputError

PIVOTS = (1e-11, 1e-9, 1e-7)  # of the largest integral. Those that were printed with few digits need the later ones
LEFT = 30  # times the last pivot: the most by which an integral may be missed
ROWS = 1000


def factors_of(matrix: np.ndarray, subject: str) -> np.ndarray:
    """Of a symmetric matrix over pairs of orbitals. There are real ones only if the interaction is repulsive."""
    if not (scale := abs(matrix).max(initial=0)):
        return np.zeros((1, len(matrix)))
    for pivot in PIVOTS:
        upper, order, rank, _ = scipy.linalg.lapack.dpstrf(matrix, tol=pivot * scale)
        J = np.triu(upper[:rank])[:, np.argsort(order)]
        del upper
        bands = (slice(row, row + ROWS) for row in range(0, len(matrix), ROWS))
        if all(abs(J[:, band].T @ J - matrix[band]).max() <= LEFT * pivot * scale for band in bands):
            return np.ascontiguousarray(J)
    raise InputError(
        f"The two-electron interaction in {subject} is not positive, as with an attractive U, or a V so large that it "
        "outweighs U. So it has no real factors, which all methods here need. If it is a molecule's, "
        "write its integrals with more digits."
    )
