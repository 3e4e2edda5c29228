"""The one-electron Hamiltonian and the nuclei's energy, as far as they can be differentiated, and their gradients."""

import numpy as np
from pyscf import gto, scf

BLOCK_BYTES = 1 << 24  # of the integrals of some point charges


def atoms_of_functions(mol: gto.Mole) -> np.ndarray:
    """The atom on which each basis function sits."""
    return np.repeat(mol._bas[:, gto.ATOM_OF], np.diff(mol.ao_loc))


def by_atom(owners: np.ndarray, n_atoms: int, derivative: np.ndarray, density: np.ndarray) -> np.ndarray:
    """Of density[m,n] <m|n>, as the functions m move with their `owners`. `derivative` is <grad m|n>."""
    gradient = np.zeros((n_atoms, 3))
    np.add.at(gradient, owners, -np.einsum("xmn,mn->mx", derivative, density))
    return gradient


def two_centre_gradient(mol: gto.Mole, derivative: str, density: np.ndarray) -> np.ndarray:
    """Of a density times a symmetric integral whose operator stands still. `derivative` is PySCF's name for it."""
    return by_atom(atoms_of_functions(mol), mol.natm, mol.intor(derivative, comp=3), density + density.T)


class OneElectron:
    """Of a mean field: kinetic energy, nuclei, core potentials, scalar X2C and point charges. It knows of no more."""

    def __init__(self, mf: scf.hf.SCF) -> None:
        self.mol, self.x2c, charges = mf.mol, vars(mf).get("with_x2c"), vars(mf).get("mm_mol")
        self.places = np.empty((0, 3)) if charges is None else charges.atom_coords()
        self.charges = np.empty(0) if charges is None else charges.atom_charges()

    def matrix(self) -> np.ndarray:
        core = self.x2c.get_hcore(self.mol) if self.x2c else scf.hf.get_hcore(self.mol)
        return core + self._of_charges("int1e_grids")

    def nuclear_energy(self) -> float:
        """Their repulsion, and their energy among the point charges."""
        return self._nuclear()[0]

    def gradient(self, density: np.ndarray) -> np.ndarray:
        """Of the symmetric density times the matrix, plus the nuclear energy."""
        mol = self.mol
        gradient = self._nuclear()[1]
        if len(self.charges):
            gradient += by_atom(atoms_of_functions(mol), mol.natm, self._of_charges("int1e_grids_ip"), 2 * density)
        if self.x2c:
            derivative = self.x2c.hcore_deriv_generator(mol, deriv=1)
            return gradient + [np.einsum("xmn,mn->x", derivative(atom), density) for atom in range(mol.natm)]
        return gradient + two_centre_gradient(mol, "int1e_ipkin", density) + self._attraction_gradient(density)

    def _attraction_gradient(self, density: np.ndarray) -> np.ndarray:
        mol, owners = self.mol, atoms_of_functions(self.mol)
        gradient = np.zeros((mol.natm, 3))
        for atom in range(mol.natm):
            with mol.with_rinv_at_nucleus(atom):
                derivative = -mol.atom_charge(atom) * mol.intor("int1e_iprinv", comp=3)
                if atom in mol._ecpbas[:, gto.ATOM_OF]:
                    derivative += mol.intor("ECPscalar_iprinv", comp=3)
            functions = by_atom(owners, mol.natm, derivative, 2 * density)
            gradient += functions
            gradient[atom] -= functions.sum(axis=0)  # moving the nucleus with the functions changes nothing
        return gradient

    def _of_charges(self, integral: str) -> np.ndarray:
        step, total = max(1, BLOCK_BYTES // (24 * self.mol.nao**2)), np.zeros(())
        for start in range(0, len(self.charges), step):
            integrals = self.mol.intor(integral, grids=self.places[start : start + step])
            total = total - np.einsum("...kmn,k->...mn", integrals, self.charges[start : start + step])
        return total

    def _nuclear(self) -> tuple[float, np.ndarray]:
        own = self.mol.atom_charges()
        charges, places = np.concatenate([own, self.charges]), np.vstack([self.mol.atom_coords(), self.places])
        energy, gradient = 0.0, np.zeros((len(own), 3))
        for atom in np.flatnonzero(own):
            others = np.setdiff1d(np.flatnonzero(charges), [atom])
            arrows = places[others] - places[atom]
            distances = np.linalg.norm(arrows, axis=1)
            energies = own[atom] * charges[others] / distances
            energy += energies @ np.where(others < len(own), 0.5, 1.0)
            gradient[atom] = energies / distances**2 @ arrows
        return energy, gradient
