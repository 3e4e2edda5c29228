"""Looking at orbitals: where they sit, and Molden files."""

import io
from pathlib import Path

import numpy as np
from pyscf import gto, scf

from mpccgen.chem.fragment import Fragment, correlated_orbitals, semicanonical
from mpccgen.chem.meanfield import fock_matrix
from mpccgen.errors import InputError

MOLDEN_MAX_L = 4


def in_lowdin_basis(mol: gto.Mole, orbitals: np.ndarray) -> np.ndarray:
    """Coefficients in an orthonormal basis that moves with the atoms, so that two geometries' can be compared."""
    values, vectors = np.linalg.eigh(mol.intor_symmetric("int1e_ovlp"))
    return (vectors * np.sqrt(values.clip(0))) @ (vectors.T @ orbitals)


def atom_populations(mol: gto.Mole, orbitals: np.ndarray) -> np.ndarray:
    """Each orbital's Löwdin population on each atom, as [orbital, atom]. A row adds up to 1."""
    weights = in_lowdin_basis(mol, orbitals) ** 2
    return np.array([weights[start:stop].sum(axis=0) for *_, start, stop in mol.aoslice_by_atom()]).T


def orbital_locations(mol: gto.Mole, orbitals: np.ndarray, most: int = 3) -> list[str]:
    """For each orbital the atoms that hold a tenth of it or more, as in '0 O 74%, 1 H 13%, 2 H 13%'."""
    locations = []
    for populations in atom_populations(mol, orbitals).round(2):
        first, *others = np.argsort(-populations, kind="stable")[:most]
        atoms = [first, *(atom for atom in others if populations[atom] >= 0.1)]
        locations.append(", ".join(f"{atom} {mol.atom_symbol(atom)} {populations[atom]:.0%}" for atom in atoms))
    return locations


def write_molden(path: str | Path, mf: scf.hf.RHF, fragment: Fragment) -> list[str]:
    """Write every orbital, with its block's name as its symmetry label. Returns warnings."""
    from pyscf.tools import molden

    fock = fock_matrix(mf)
    blocks = {
        "frozen": (2, semicanonical(fock, _frozen_orbitals(mf, fragment))),
        "occ_fragment": (2, fragment.occ_fragment),
        "occ_environment": (2, fragment.occ_environment),
        "vir_fragment": (0, fragment.vir_fragment),
        "vir_environment": (0, fragment.vir_environment),
    }
    orbitals = np.hstack([block for _, block in blocks.values()])
    labels = [name for name, (_, block) in blocks.items() for _ in block.T]
    energies = (orbitals * (fock @ orbitals)).sum(axis=0)
    text = io.StringIO()
    molden.header(mf.mol, text)
    molden.orbital_coeff(mf.mol, text, orbitals, symm=labels, ene=energies, occ=[blocks[name][0] for name in labels])
    try:
        Path(path).write_text(text.getvalue(), encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Give another path for the Molden file.") from None
    if any(mf.mol.bas_angular(shell) > MOLDEN_MAX_L for shell in range(mf.mol.nbas)):
        return [f"The Molden format ends at g functions, so {path} leaves out the higher ones."]
    return []


def _frozen_orbitals(mf: scf.hf.RHF, fragment: Fragment) -> np.ndarray:
    occupied = correlated_orbitals(mf, 0)[0]
    overlap = occupied.T @ mf.get_ovlp() @ fragment.occupied
    return occupied @ np.linalg.eigh(overlap @ overlap.T)[1][:, : occupied.shape[1] - fragment.n_occ]
