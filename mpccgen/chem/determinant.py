"""A closed-shell determinant, and how its energy changes as occupied orbitals are rotated into virtual ones."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pyscf import scf

from mpccgen.chem.coulomb import orbital_response
from mpccgen.chem.packed import PackedStack

# Larger orbital coefficients come of nearly dependent functions, and cancel beyond what float32 resolves.
FLOAT32_COEFFICIENT = 100


class Space(NamedTuple):
    """Orbitals in which the Fock matrix is diagonal."""

    energies: np.ndarray
    orbitals: np.ndarray

    @classmethod
    def canonical(cls, fock: np.ndarray, orbitals: np.ndarray) -> "Space":
        energies, rotation = np.linalg.eigh(orbitals.T @ fock @ orbitals)
        return cls(energies, orbitals @ rotation)


@dataclass(frozen=True, eq=False)
class System:
    """What a molecule's determinants share: the mean field, its one-electron Hamiltonian, and its fitted integrals."""

    mf: scf.hf.RHF
    core: np.ndarray
    stack: PackedStack


class Determinant:
    """A rotation x, flattened from [occupied, virtual], changes the energy by 4 x.slope + 2 x.curvature(x)."""

    def __init__(
        self, system: System, occupied: np.ndarray, virtual: np.ndarray, energy: float, fock: np.ndarray
    ) -> None:
        self.system, self.energy, self.fock = system, energy, fock
        self.occupied, self.virtual = Space.canonical(fock, occupied), Space.canonical(fock, virtual)
        self.gaps = (self.virtual.energies - self.occupied.energies[:, None]).ravel()
        self.slope = (self.occupied.orbitals.T @ fock @ self.virtual.orbitals).ravel()

    @property
    def gradient_norm(self) -> float:
        """As PySCF defines it."""
        return 2 * float(np.linalg.norm(self.slope))

    @property
    def whole(self) -> Space:
        """The occupied orbitals, then the virtual ones."""
        return Space(*map(np.hstack, zip(self.occupied, self.virtual)))

    def curvature(self, rotation: np.ndarray) -> np.ndarray:
        """The Hessian of real, spin-restricted rotations (A + B) times one, to the precision of float32."""
        occupied, virtual = self.occupied.orbitals, self.virtual.orbitals
        changes = virtual @ self._as_matrix(rotation).T
        dtype = np.float32 if abs(virtual).max() < FLOAT32_COEFFICIENT else np.float64
        response = orbital_response(self.system.stack, occupied, changes, dtype)
        if solvent := vars(self.system.mf).get("with_solvent"):  # on a miss, getattr would import all of PySCF
            half = 2 * occupied @ changes.T
            response += occupied.T @ solvent.response(half + half.T)
        return self.gaps * rotation + (response @ virtual).ravel()

    def rotated(self, rotation: np.ndarray) -> "Determinant":
        """By the exponential of a rotation, which turns pairs of orbitals by its singular values."""
        left, angles, right = np.linalg.svd(self._as_matrix(rotation), full_matrices=False)
        holes, particles = self.occupied.orbitals @ left, self.virtual.orbitals @ right.T
        sines, drops = np.sin(angles), np.cos(angles) - 1
        occupied = self.occupied.orbitals + (holes * drops + particles * sines) @ left.T
        virtual = self.virtual.orbitals + (particles * drops - holes * sines) @ right

        mf, core = self.system.mf, self.system.core
        density = mf.make_rdm1(occupied, np.full(occupied.shape[1], 2.0))
        potential = mf.get_veff(mf.mol, density)
        fock = np.asarray(mf.get_fock(core, vhf=potential, dm=density))
        return Determinant(self.system, occupied, virtual, mf.energy_tot(density, core, potential), fock)

    def _as_matrix(self, rotation: np.ndarray) -> np.ndarray:
        return rotation.reshape(len(self.occupied.energies), len(self.virtual.energies))
