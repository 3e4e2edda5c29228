"""A closed-shell determinant, and how its energy changes as occupied orbitals are rotated into virtual ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pyscf import scf

from mpccgen.chem.integrals.coulomb import Move, orbital_responses
from mpccgen.chem.integrals.packed import PackedStack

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

    mf: scf.hf.SCF
    core: np.ndarray
    stack: PackedStack

    def energy_and_fock(self, orbitals: np.ndarray, filling: np.ndarray) -> tuple[float, np.ndarray]:
        density = self.mf.make_rdm1(orbitals, filling)
        potential = self.mf.get_veff(self.mf.mol, density)
        fock = plain_fock(self.mf.get_fock(self.core, vhf=potential, dm=density))
        return self.mf.energy_tot(density, self.core, potential), fock

    def responses(self, moves: Sequence[Move], largest: float) -> list[np.ndarray]:
        """The change in each spin's F[i,m], with the solvent's. `largest` is the orbitals' largest coefficient."""
        responses = orbital_responses(self.stack, moves, np.float32 if largest < FLOAT32_COEFFICIENT else np.float64)
        if solvent := vars(self.mf).get("with_solvent"):  # on a miss, getattr would import all of PySCF
            half = 2 / len(moves) * np.sum([occupied @ changes.T for occupied, changes in moves], axis=0)
            field = solvent.response(half + half.T)
            responses = [response + occupied.T @ field for response, (occupied, _) in zip(responses, moves)]
        return responses


def plain_fock(fock: np.ndarray) -> np.ndarray:
    """From PySCF's: an RHF's matrix, or else one for each spin. An ROHF's are tags on Roothaan's matrix."""
    return np.array([fock.focka, fock.fockb]) if hasattr(fock, "focka") else np.asarray(fock)  # type: ignore[attr-defined]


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

    @property
    def filling(self) -> np.ndarray:
        """PySCF's occupations of `whole`."""
        return np.repeat([2.0, 0.0], [len(self.occupied.energies), len(self.virtual.energies)])

    def curvature(self, rotation: np.ndarray) -> np.ndarray:
        """The Hessian of real, spin-restricted rotations (A + B) times one, to the precision of float32."""
        occupied, virtual = self.occupied.orbitals, self.virtual.orbitals
        changes = virtual @ self._as_matrix(rotation).T
        (response,) = self.system.responses([(occupied, changes)], largest=abs(virtual).max())
        return self.gaps * rotation + (response @ virtual).ravel()

    def rotated(self, rotation: np.ndarray) -> "Determinant":
        """By the exponential of a rotation, which turns pairs of orbitals by its singular values."""
        left, angles, right = np.linalg.svd(self._as_matrix(rotation), full_matrices=False)
        holes, particles = self.occupied.orbitals @ left, self.virtual.orbitals @ right.T
        sines, drops = np.sin(angles), np.cos(angles) - 1
        occupied = self.occupied.orbitals + (holes * drops + particles * sines) @ left.T
        virtual = self.virtual.orbitals + (particles * drops - holes * sines) @ right
        energy, fock = self.system.energy_and_fock(occupied, np.full(occupied.shape[1], 2.0))
        return Determinant(self.system, occupied, virtual, energy, fock)

    def _as_matrix(self, rotation: np.ndarray) -> np.ndarray:
        return rotation.reshape(len(self.occupied.energies), len(self.virtual.energies))
