"""Linearly dependent basis functions, which PySCF's SCF leaves out."""

import numpy as np
from pyscf import gto, scf

from mpccgen.errors import InputError
from mpccgen.remarks import Notice, Remark

SMALLEST_OVERLAP = scf.hf.overlap_zero_eigenvalue_threshold  # the least eigenvalue that is kept


def independent_functions(mol: gto.Mole) -> np.ndarray:
    """Orthonormal combinations of the basis functions, one a column, without the nearly vanishing ones."""
    values, vectors = np.linalg.eigh(mol.intor_symmetric("int1e_ovlp"))
    kept = values > SMALLEST_OVERLAP
    if max(mol.nelec) > kept.sum():
        raise InputError(
            f"The molecule has {mol.nelectron} electrons, more than its {kept.sum()} independent basis functions hold. "
            "Check the geometry, --charge and --basis."
        )
    return vectors[:, kept] / np.sqrt(values[kept])


def dependence_remarks(n_ao: int, n_orbitals: int) -> list[Remark]:
    if n_orbitals == n_ao:
        return []
    return [
        Notice(
            f"The {n_ao} basis functions are nearly linearly dependent, so they give only {n_orbitals} orbitals: "
            f"combinations whose overlap eigenvalue is under {SMALLEST_OVERLAP:g} are left out."
        )
    ]
