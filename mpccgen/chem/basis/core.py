"""Each atom's core: its shells, whether its basis was made to correlate them, and functions that span them."""

import functools
import re

import numpy as np
from pyscf import gto
from pyscf.data import elements

from mpccgen.chem.basis.atom import Atom
from mpccgen.chem.basis.centres import Centre, centres
from mpccgen.chem.basis.library import holds, is_in_library, key_of

RULES = ("core", "auto")
CLEAR_GAP = 1.0  # Hartree between free atoms' levels that no neighbour closes; a guess, at over twice a chemical shift

# The s, p, d and f shells of the cores that PySCF's table counts, by their numbers of orbitals.
_SHELLS = {
    1: (1,),
    5: (2, 1),
    9: (3, 2),
    14: (3, 2, 1),
    18: (4, 3, 1),
    23: (4, 3, 2),
    34: (5, 4, 2, 1),
    50: (6, 5, 3, 2),
    55: (6, 5, 4, 2),
}
_CORE_VALENCE = re.compile(r"^(?!.*(?:fit|ri)$).*(?:ccpw?cv|dyall.*(?:cv|ae))")


def core_sizes(mol: gto.Mole, rule: str) -> list[int]:
    """The orbitals that one of the `RULES` freezes on each atom."""
    sizes = {c.symbol: 0 if rule == "auto" and correlates_core(c) else c.core_orbitals for c in centres(mol)}
    return [sizes.get(mol.atom_symbol(atom), 0) for atom in range(mol.natm)]


@functools.cache
def correlates_core(centre: Centre) -> bool:
    """Whether the atom has a core, and a basis that was made to correlate it: by its name, or else by its exponents."""
    if not centre.core_orbitals:
        return False
    key = key_of(centre.basis or "")
    if _CORE_VALENCE.search(key) or is_in_library(key):
        return bool(_CORE_VALENCE.search(key))
    return any(holds(centre.shells, name, centre.element) for name in filter(_CORE_VALENCE.search, gto.basis.ALIAS))


def core_functions(mol: gto.Mole, rule: str, fock: np.ndarray, overlap: np.ndarray) -> np.ndarray:
    """The core orbitals of the atoms, one a column: the Fock matrix's lowest in each atom's s, p, d and f functions.

    They need no reference basis, and so suit any basis, potential and Hamiltonian.
    """
    spherical = mol.cart2sph_coeff() if mol.cart else np.eye(mol.nao)
    shells = [(mol.bas_atom(shell), mol.bas_angular(shell)) for shell in range(mol.nbas)]
    owners = np.repeat(shells, np.diff(mol.ao_loc_nr(cart=False)), axis=0)
    found = [spherical[:, :0]]
    for atom in np.flatnonzero(core_sizes(mol, rule)):
        for l, count in enumerate(core_shells(mol.atom_pure_symbol(atom), mol.atom_nelec_core(atom))):
            own = spherical[:, (owners == (atom, l)).all(axis=1)]
            rows = np.flatnonzero(own.any(axis=1))
            norms, vectors = np.linalg.eigh(own[rows].T @ overlap[np.ix_(rows, rows)] @ own[rows])
            own = own @ vectors[:, norms > 1e-8] / np.sqrt(norms[norms > 1e-8])
            _, levels = np.linalg.eigh(own[rows].T @ fock[np.ix_(rows, rows)] @ own[rows])
            found.append(own @ levels[:, : count * (2 * l + 1)])
    return np.hstack(found)


def core_shells(element: str, in_potential: int) -> list[int]:
    """The number of an element's core shells of each angular momentum, less those of the electrons in a potential."""
    size = elements.chemcore_atm[elements.charge(element)]
    if 2 * size <= in_potential:
        return []
    replaced = gto.ecp.core_configuration(in_potential, element)
    return [max(0, count - gone) for count, gone in zip(_SHELLS[size], replaced)]


def may_not_be_lowest(mol: gto.Mole) -> bool:
    """Whether some atom's correlated shell may lie under another's core. It needs no SCF."""
    found = [centre for centre in centres(mol) if centre.is_real]
    if len(found) < 2 or not any(centre.core_orbitals for centre in found):
        return False
    if mol.pseudo:  # which the free atom does not have
        return True
    levels = [np.split(Atom(centre).levels, [centre.core_orbitals]) for centre in found]
    core, correlated = map(np.concatenate, zip(*levels))
    return bool(correlated.min(initial=np.inf) - core.max() < CLEAR_GAP)
