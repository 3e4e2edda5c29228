"""A determinant, and how its energy changes as occupied orbitals are rotated into virtual ones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import scipy.linalg
from pyscf import scf

from mpccgen.chem.integrals.coulomb import Move, orbital_responses
from mpccgen.chem.spin import reference_of
from mpccgen.storage.packed import PackedStack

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
    """What a molecule's determinants share: the mean field, its one-electron Hamiltonian, and fitted integrals.

    Energies and slopes are the mean field's own. Only curvatures need the `stack`, which may be made on demand.
    """

    mf: scf.hf.SCF
    core: np.ndarray
    stack: Callable[[], PackedStack]
    needs_gaps: ClassVar[bool] = True  # since correlation divides by them

    def at(self, orbitals: np.ndarray, filling: np.ndarray, known: tuple[float, np.ndarray] | None = None) -> "Point":
        """The determinant of PySCF's orbitals and occupations, whose energy and Fock matrix may be `known`."""
        orbitals, filling = np.asarray(orbitals), np.asarray(filling)
        energy, fock = known or self.energy_and_fock(orbitals, filling)
        if reference_of(self.mf) == "rhf":
            return Determinant(self, orbitals[:, filling > 0], orbitals[:, filling == 0], energy, fock)
        return OpenDeterminant(self, filled_first(orbitals, filling[..., None, :]), energy, fock)

    def energy_and_fock(self, orbitals: np.ndarray, filling: np.ndarray) -> tuple[float, np.ndarray]:
        density = self.mf.make_rdm1(orbitals, filling)
        potential = self.mf.get_veff(self.mf.mol, density)
        fock = plain_fock(self.mf.get_fock(self.core, vhf=potential, dm=density))
        return self.mf.energy_tot(density, self.core, potential), fock

    def accepts(self, point: "Point") -> bool:
        return not self.needs_gaps or bool((point.gaps > 0).all())

    def responses(self, point: "Point", moves: Sequence[Move]) -> list[np.ndarray]:
        """The change in each spin's F[i,m], with the solvent's."""
        responses = self.repulsion_responses(point, moves)
        solvent = vars(self.mf).get("with_solvent")  # on a miss, getattr would import all of PySCF
        if solvent and not solvent.frozen:
            half = 2 / len(moves) * np.sum([occupied @ changes.T for occupied, changes in moves], axis=0)
            field = solvent._B_dot_x(half + half.T)  # the hook that PySCF's response functions call
            responses = [response + occupied.T @ field for response, (occupied, _) in zip(responses, moves)]
        return responses

    def repulsion_responses(self, point: "Point", moves: Sequence[Move]) -> list[np.ndarray]:
        is_moderate = abs(point.whole.orbitals).max() < FLOAT32_COEFFICIENT
        return orbital_responses(self.stack(), moves, np.float32 if is_moderate else np.float64)


def plain_fock(fock: np.ndarray) -> np.ndarray:
    """From PySCF's: an RHF's matrix, or else one for each spin. An ROHF's are tags on Roothaan's matrix."""
    return np.array([fock.focka, fock.fockb]) if hasattr(fock, "focka") else np.asarray(fock)  # type: ignore[attr-defined]


def filled_first(by_orbital: np.ndarray, filling: np.ndarray) -> np.ndarray:
    return np.take_along_axis(np.asarray(by_orbital), np.argsort(-filling, kind="stable"), axis=-1)


class Determinant:
    """An RHF. A rotation x, flattened from [occupied, virtual], changes the energy by 4 x.slope + 2 x.curvature(x)."""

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
        (response,) = self.system.responses(self, [(occupied, changes)])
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


class OpenDeterminant:
    """A UHF or an ROHF, with the face of a closed shell. A rotation x changes the energy by 2 x.slope + x.curvature(x).

    `orbitals` are as in PySCF, with the occupied ones first: a matrix for each spin of a UHF, and one for an ROHF.
    The rotations of a UHF are those of each spin. An ROHF has one for both, so its derivatives are the spins' sums.
    """

    def __init__(self, system: System, orbitals: np.ndarray, energy: float, fock: np.ndarray) -> None:
        self.system, self.energy, self.fock = system, energy, fock
        self._shared = reference_of(system.mf) == "rohf"
        self._counts = system.mf.nelec
        self._filled = np.arange(orbitals.shape[-1]) < np.reshape(self._counts, (2, 1))  # [spin, orbital]
        self._excitations = self._filled[:, :, None] & ~self._filled[:, None]  # [spin, from, to]
        self._free = self._excitations.any(axis=0) if self._shared else self._excitations
        if self._shared:
            self.whole = _canonical(fock.mean(axis=0), orbitals, sorted(self._counts))
        else:
            spins = [_canonical(F, C, [count]) for F, C, count in zip(fock, orbitals, self._counts)]
            self.whole = Space(*map(np.stack, zip(*spins)))
        self._fock = self.whole.orbitals.swapaxes(-1, -2) @ fock @ self.whole.orbitals
        energies = np.einsum("spp->sp", self._fock)
        self.gaps = self._gathered(self._excitations * (energies[:, None] - energies[:, :, None]))
        self.slope = self._gathered(self._excitations * self._fock)

    @property
    def gradient_norm(self) -> float:
        """As PySCF defines it."""
        return float(np.linalg.norm(self.slope))

    @property
    def filling(self) -> np.ndarray:
        """PySCF's occupations of `whole`."""
        return (self._filled.sum(axis=0) if self._shared else self._filled).astype(float)

    def curvature(self, rotation: np.ndarray) -> np.ndarray:
        """The Hessian of real rotations times one, to the precision of float32."""
        turn, fock = self._generator(rotation), self._fock
        drops = self._filled[:, :, None] * 1.0 - self._filled[:, None]  # so drops * X is the commutator [density, X]
        change = -drops * turn  # of each spin's density
        # The Fock matrix is not diagonal in an ROHF's orbitals, so this is more than the gaps times the rotation.
        image = (change @ fock - fock @ change + drops * (fock @ turn - turn @ fock)) / 2
        orbitals = np.broadcast_to(self.whole.orbitals, (2, *self.whole.orbitals.shape[-2:]))
        moves = [(C[:, :o], C[:, o:] @ own[o:, :o]) for C, own, o in zip(orbitals, change, self._counts)]
        responses = self.system.responses(self, moves)
        for own, response, C, o in zip(image, responses, orbitals, self._counts):
            own[:o, o:] += response @ C[:, o:]
        return self._gathered(image)

    def rotated(self, rotation: np.ndarray) -> "OpenDeterminant":
        """By the exponential of a rotation."""
        orbitals = self.whole.orbitals @ scipy.linalg.expm(self._generator(rotation))
        return OpenDeterminant(self.system, orbitals, *self.system.energy_and_fock(orbitals, self.filling))

    def _generator(self, rotation: np.ndarray) -> np.ndarray:
        upper = np.zeros(self._free.shape)
        upper[self._free] = rotation
        return upper.swapaxes(-1, -2) - upper

    def _gathered(self, by_spin: np.ndarray) -> np.ndarray:
        return (by_spin.sum(axis=0) if self._shared else by_spin)[self._free]


Point = Determinant | OpenDeterminant


def _canonical(fock: np.ndarray, orbitals: np.ndarray, edges: list[int]) -> Space:
    """Within each run of equally filled orbitals."""
    return Space(*map(np.hstack, zip(*(Space.canonical(fock, run) for run in np.split(orbitals, edges, axis=1)))))
