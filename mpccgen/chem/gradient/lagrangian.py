"""How one spin's part of the Lagrangian depends on its orbitals, while the multipliers are found one by one."""

from collections.abc import Sequence

import numpy as np

from mpccgen.chem.scf.determinant import Space
from mpccgen.runtime.threads import each
from mpccgen.storage.packed import PackedStack, lower_positions
from mpccgen.storage.work import Rows, dealt_rows

from .densities import Densities


class OrbitalLagrangian:
    """`slope` is dL/dC C', which is the same in any orbitals C. `density` is dL/dF over atomic orbitals."""

    def __init__(self, fock: np.ndarray, overlap: np.ndarray, occupied: Space, virtual: Space) -> None:
        self.fock, self.overlap, self.occupied, self.virtual = fock, overlap, occupied, virtual
        self.slope, self.density = np.zeros((2, *fock.shape))

    def add(self, operator: np.ndarray, density: np.ndarray) -> None:
        """The term operator . density, where the symmetric density turns with the orbitals."""
        self.slope += 2 * operator @ density

    def add_to_density(self, density: np.ndarray) -> None:
        """The term F . density, at a fixed F."""
        self.add(self.fock, density)
        self.density += density

    def torque(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Half the derivative by the angle through which each orbital of `left` turns towards each of `right`."""
        turning = self.slope @ self.overlap
        return left.T @ (turning.T - turning) @ right / 2

    def multipliers(self, left: Space, right: Space) -> np.ndarray:
        """Of the condition that an operator, whose eigenvectors both sets are, does not couple them. As a density."""
        values = self.torque(left.orbitals, right.orbitals) / (left.energies[:, None] - right.energies)
        return paired(left.orbitals, values, right.orbitals)

    def overlap_density(self) -> np.ndarray:
        """dL/dS, from the orbitals' orthonormality, once no torque is left."""
        orbitals = np.hstack([self.occupied.orbitals, self.virtual.orbitals])
        density = -0.5 * orbitals @ (orbitals.T @ self.slope)
        if n_dropped := len(orbitals) - orbitals.shape[1]:  # the overlap's eigenvectors that are kept turn into these
            values, vectors = np.linalg.eigh(self.overlap)
            dropped, kept = vectors[:, :n_dropped], vectors[:, n_dropped:]
            density += (
                dropped @ (dropped.T @ self.slope @ kept / (values[n_dropped:] - values[:n_dropped, None])) @ kept.T
            )
        return density


def paired(left: np.ndarray, values: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The symmetric density that has these values between two sets of orbitals."""
    half = left @ values @ right.T
    return half + half.T


def fock_density(spin: Densities) -> np.ndarray:
    """dL/dF over atomic orbitals."""
    orbitals = np.hstack([spin.fragment.occupied, spin.fragment.virtual])
    return orbitals @ np.block([[spin.F_oo, spin.F_ov / 2], [spin.F_ov.T / 2, spin.F_vv]]) @ orbitals.T


def to_atomic_orbitals(spins: Sequence[Densities], stack: PackedStack) -> np.ndarray:
    """Overwrite J[Q,m,n] with dL/dJ[Q,m,n], summed over the spins. Returns each spin's slope through J."""
    n, lower = stack.shape[1], lower_positions(stack.shape[1])
    orbitals = [np.hstack([spin.fragment.occupied, spin.fragment.virtual]) for spin in spins]

    def partial_sums(blocks: list[Rows]) -> np.ndarray:
        slopes = np.zeros((len(spins), n, n))
        for start, stop in blocks:
            J, total = stack[start:stop], np.zeros((stop - start, len(lower)))
            for slope, spin, C in zip(slopes, spins, orbitals):
                whole = _whole(spin, slice(start, stop))
                density = C @ (whole.reshape(-1, C.shape[1]) @ C.T).reshape(len(J), C.shape[1], n)
                slope += J.reshape(-1, n).T @ density.reshape(-1, n)
                total += density.reshape(len(J), -1).take(lower, axis=1)
            stack.write(start, 0, total)
        return 2 * slopes

    return np.sum(each(partial_sums, dealt_rows(stack)), axis=0)


def _whole(spin: Densities, rows: slice) -> np.ndarray:
    """dL/dJ[Q,p,q] over all correlated orbitals."""
    o, v = spin.F_ov.shape
    whole = np.empty((rows.stop - rows.start, o + v, o + v))
    whole[:, :o, :o], whole[:, :o, o:] = spin.J_oo[rows], spin.J_ov[rows] / 2
    whole[:, o:, :o] = whole[:, :o, o:].transpose(0, 2, 1)
    whole[:, o:, o:] = 0 if spin.J_vv is None else spin.J_vv[rows]
    return whole
