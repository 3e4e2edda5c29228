"""Looking at orbitals: where they sit, and Molden files."""

import io
from pathlib import Path

import numpy as np
from pyscf import gto, scf

from mpccgen.chem.orbitals.fragment import Fragment, frozen_orbitals, semicanonical
from mpccgen.chem.scf.dependence import independent_functions
from mpccgen.chem.scf.meanfield import fock_matrices
from mpccgen.chem.spin import spaces_of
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


def write_molden(path: str | Path, mf: scf.hf.SCF, fragment: Fragment) -> list[str]:
    """Write every orbital of each spin, with its block's name as its symmetry label. Returns warnings."""
    from pyscf.tools import molden

    text = io.StringIO()
    molden.header(mf.mol, text)
    for own, fock, (occupied, _), spin in zip(fragment.spins, fock_matrices(mf), spaces_of(mf), ("Alpha", "Beta")):
        blocks = {
            "frozen": semicanonical(fock, frozen_orbitals(occupied, own, mf.get_ovlp())),
            "occ_fragment": own.occ_fragment,
            "occ_environment": own.occ_environment,
            "vir_fragment": own.vir_fragment,
            "vir_environment": own.vir_environment,
        }
        orbitals = np.hstack(list(blocks.values()))
        labels = [name for name, block in blocks.items() for _ in block.T]
        energies = (orbitals * (fock @ orbitals)).sum(axis=0)
        filling = (np.arange(len(labels)) < occupied.shape[1]) * 2 / len(fragment.spins)
        molden.orbital_coeff(mf.mol, text, orbitals, spin=spin, symm=labels, ene=energies, occ=filling)
    try:
        Path(path).write_text(text.getvalue(), encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Give another path for the Molden file.") from None
    return molden_doubts(mf.mol, path)


def natural_molden(mol: gto.Mole, density: np.ndarray) -> str:
    """A Molden file of the natural orbitals of each spin's density over atomic orbitals, the most occupied first."""
    from pyscf.tools import molden

    text, basis = io.StringIO(), independent_functions(mol)
    duals = mol.intor_symmetric("int1e_ovlp") @ basis
    molden.header(mol, text)
    for own, spin in zip(density, ("Alpha", "Beta")):
        occupations, vectors = np.linalg.eigh(duals.T @ own @ duals)
        labels, energies = ["natural"] * len(occupations), np.zeros(len(occupations))
        orbitals = basis @ vectors[:, ::-1]
        molden.orbital_coeff(mol, text, orbitals, spin=spin, symm=labels, ene=energies, occ=occupations[::-1])
    return text.getvalue()


def molden_doubts(mol: gto.Mole, path: str | Path) -> list[str]:
    if any(mol.bas_angular(shell) > MOLDEN_MAX_L for shell in range(mol.nbas)):
        return [f"The Molden format ends at g functions, so {path} leaves out the higher ones."]
    return []
