"""A UHF or ROHF determinant, with the face of a closed-shell one."""

import numpy as np
import scipy.linalg

from mpccgen.chem.scf.determinant import Space, System
from mpccgen.chem.spin import reference_of


class OpenDeterminant:
    """A rotation x changes the energy by 2 x.slope + x.curvature(x).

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
        responses = self.system.responses(moves, largest=abs(orbitals).max())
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


def _canonical(fock: np.ndarray, orbitals: np.ndarray, edges: list[int]) -> Space:
    """Within each run of equally filled orbitals."""
    return Space(*map(np.hstack, zip(*(Space.canonical(fock, run) for run in np.split(orbitals, edges, axis=1)))))
