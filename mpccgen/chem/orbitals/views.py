"""Looking at orbitals: where they sit, and Molden files."""

import io
from pathlib import Path

import numpy as np
from pyscf import gto, scf

from mpccgen.chem.orbitals.fragment import Fragment, frozen_orbitals, semicanonical
from mpccgen.chem.scf.dependence import independent_functions
from mpccgen.chem.scf.meanfield import fock_matrices
from mpccgen.chem.spin import spaces_of
from mpccgen.remarks import Doubt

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


def fragment_molden(mf: scf.hf.SCF, fragment: Fragment) -> str:
    """A Molden file of every orbital of each spin, with its block's name as its symmetry label."""
    from pyscf.tools import molden

    text = _molden_header(mf.mol)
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
    return text.getvalue()


def natural_molden(mol: gto.Mole, density: np.ndarray) -> str:
    """A Molden file of the natural orbitals of each spin's density over atomic orbitals, the most occupied first."""
    from pyscf.tools import molden

    text, basis = _molden_header(mol), independent_functions(mol)
    duals = mol.intor_symmetric("int1e_ovlp") @ basis
    for own, spin in zip(density, ("Alpha", "Beta")):
        occupations, vectors = np.linalg.eigh(duals.T @ own @ duals)
        labels, energies = ["natural"] * len(occupations), np.zeros(len(occupations))
        orbitals = basis @ vectors[:, ::-1]
        molden.orbital_coeff(mol, text, orbitals, spin=spin, symm=labels, ene=energies, occ=occupations[::-1])
    return text.getvalue()


def molden_doubts(mol: gto.Mole, path: str | Path) -> list[Doubt]:
    if any(mol.bas_angular(shell) > MOLDEN_MAX_L for shell in range(mol.nbas)):
        return [Doubt(f"The Molden format ends at g functions, so {path} leaves out the higher ones.")]
    return []


def _molden_header(mol: gto.Mole) -> io.StringIO:
    """PySCF's, with atomic numbers in place of the charges that core potentials leave, which [core] gives."""
    from pyscf.tools import molden

    header, text = io.StringIO(), io.StringIO()
    molden.header(mol, header)
    lines = header.getvalue().splitlines(keepends=True)
    for atom, row in enumerate(range(first := lines.index("[Atoms] (AU)\n") + 1, first + mol.natm)):
        symbol, serial, _, position = lines[row].split(maxsplit=3)
        lines[row] = f"{symbol}   {serial}   {gto.charge(mol.atom_symbol(atom))}   {position}"
    text.writelines(lines)
    return text
