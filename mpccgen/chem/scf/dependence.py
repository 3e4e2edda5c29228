"""Linearly dependent basis functions, which are left out whatever the version of PySCF would do."""

import numpy as np
from pyscf import gto, lib

from mpccgen.chem.scf.determinant import Space, plain_fock
from mpccgen.errors import InputError
from mpccgen.remarks import Notice, Remark

SMALLEST_OVERLAP = 1e-6  # eigenvalue that is kept, as in PySCF 2.15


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


def eigenvectors_within(functions: np.ndarray, fock: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As PySCF's `eig` gives them, but within the independent functions."""
    if np.ndim(fock) == 3:
        energies, orbitals = map(np.stack, zip(*(Space.canonical(own, functions) for own in fock)))
        return energies, orbitals
    energies, orbitals = Space.canonical(fock, functions)
    if hasattr(fock, "focka"):  # an ROHF fills its open shell by the alpha energies
        alpha, beta = (orbitals * (plain_fock(fock) @ orbitals)).sum(axis=1)
        energies = lib.tag_array(energies, mo_ea=alpha, mo_eb=beta)
    return energies, orbitals


def dependence_remarks(n_ao: int, n_orbitals: int) -> list[Remark]:
    if n_orbitals == n_ao:
        return []
    return [
        Notice(
            f"The {n_ao} basis functions are nearly linearly dependent, so they give only {n_orbitals} orbitals: "
            f"combinations whose overlap eigenvalue is under {SMALLEST_OVERLAP:g} are left out."
        )
    ]
