"""A hint that a molecule run as a closed shell may be an open one."""

import numpy as np

from mpccgen.chem.scf.determinant import Space
from mpccgen.remarks import Doubt, Remark, Remedy

DEGENERATE = 2e-3  # Eh; a guess, wide enough for rounded coordinates


class PartlyFilledShell(Doubt):
    """A closed-shell determinant fills some orbitals of a degenerate level, and leaves others empty."""


def open_shell_hint(occupied: np.ndarray, symmetric: Space, overlap: np.ndarray) -> list[Remark]:
    """An RHF splits a partly filled level. So levels are taken from a field that has the molecule's own symmetry."""
    shares = symmetric.orbitals.T @ overlap @ occupied
    for level in np.split(shares, np.flatnonzero(np.diff(symmetric.energies) > DEGENERATE) + 1):
        filling = np.linalg.eigvalsh(level @ level.T)
        if filling[-1] - filling[0] > 0.5:
            fact = (
                "A degenerate shell is only partly filled, so the molecule may be an open shell, such as a triplet. "
                "This result is for a singlet."
            )
            return [PartlyFilledShell(fact, (Remedy("Check the charge, and try another --multiplicity, such as 3."),))]
    return []
