"""Pipek-Mezey orbitals, at a maximum that depends on neither the molecule's orientation nor its atoms' order.

The sum of squared populations alone is flat among the orbitals of one atom, and along a family in benzene. So fourth
powers are added, which centre pi orbitals on atoms, and a little of the squared orbital energies, which keeps s from
p and sigma from pi. Pipek and Mezey, J. Chem. Phys. 90, 4916 (1989); the populations are PySCF's meta-Lowdin ones.
"""

from itertools import combinations

import numpy as np
from pyscf import gto
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.linalg import expm, qr
from scipy.sparse.linalg import LinearOperator, eigsh
from scipy.spatial.distance import pdist

from mpccgen.errors import Missed

# The weights that break ties are guesses: any will do that leave bonds and lone pairs as they are.
FOURTH_POWERS, ENERGIES = 0.5, 0.01
GRADIENT = 1e-7
SADDLE = 1e-4  # of the curvature, scaled by its diagonal; a symmetry's flat directions stay well under it
SOFTEST = 1e-3  # the least that the scaling takes a pair's curvature to be
LONGEST_STEP, MOST_STEPS, MOST_SWEEPS = 0.4, 300, 30


def atomic_orbitals(mol: gto.Mole) -> np.ndarray:
    """Orthonormal ones, as the matrix that takes an orbital's coefficients to its overlaps with them."""
    from pyscf import lo  # which takes long to load, and no other method needs

    overlap = mol.intor_symmetric("int1e_ovlp")
    return lo.orth_ao(mol, "meta_lowdin", s=overlap).T @ overlap


def homes(mol: gto.Mole, in_atomic: np.ndarray, *, ghosts: bool = True) -> np.ndarray:
    """The atom that has most of each orbital."""
    weights = np.array([np.square(own).sum(0) for own in _by_atom(mol, in_atomic)])
    return (weights.T * (ghosts | (mol.atom_charges() > 0))).argmax(axis=1)


def localised(mol: gto.Mole, orbitals: np.ndarray, fock: np.ndarray, like: np.ndarray | None = None) -> np.ndarray:
    """The orbitals, rotated among themselves, with neighbours next to each other. `fock` is over atomic orbitals.

    Of several maxima it takes the one nearest to the other spin's orbitals, `like`, which must be no fewer.
    """
    if orbitals.shape[1] < 2:
        return orbitals
    energies, canonical = np.linalg.eigh(orbitals.T @ fock @ orbitals)
    orbitals, atomic = orbitals @ canonical, atomic_orbitals(mol)
    populations = np.array([own.T @ own for own in _by_atom(mol, atomic @ orbitals)])
    start = _atom_by_atom(populations) if like is None else _nearest((atomic @ orbitals).T @ atomic @ like)
    # Without the arcsinh a heavy atom's core would set the scale.
    matrices = np.array([*populations, np.sqrt(ENERGIES) * np.diag(np.arcsinh(energies))])
    U = _maximum(matrices, _jacobi(matrices, start) if like is None else start)
    centres = ((populations @ U) * U).sum(1).T @ mol.atom_coords()
    return orbitals @ U[:, _neighbourly(centres)]


def on_atoms(mol: gto.Mole, virtuals: np.ndarray, atomic: np.ndarray) -> np.ndarray:
    """The orbitals, rotated among themselves to resemble atomic ones, with neighbours next to each other."""
    turned, places = virtuals @ _nearest((atomic @ virtuals).T), np.argsort(_neighbourly(mol.atom_coords()))
    return turned[:, np.argsort(places[homes(mol, atomic @ turned)], kind="stable")]


def _neighbourly(points: np.ndarray) -> np.ndarray:
    """An order in which those that lie close together mostly follow each other."""
    return leaves_list(linkage(pdist(points), "ward", optimal_ordering=True)) if len(points) > 1 else np.arange(1)


def _nearest(overlaps: np.ndarray) -> np.ndarray:
    """The rotation that is closest to the most independent of these columns."""
    if not overlaps.size:
        return np.eye(len(overlaps))
    chosen = np.sort(qr(overlaps, mode="r", pivoting=True)[1][: len(overlaps)])
    left, _, right = np.linalg.svd(overlaps[:, chosen])
    return left @ right


def _by_atom(mol: gto.Mole, in_atomic: np.ndarray) -> list[np.ndarray]:
    return [in_atomic[start:stop] for *_, start, stop in mol.aoslice_by_atom()]


def _atom_by_atom(populations: np.ndarray) -> np.ndarray:
    """A start that knows no axes: again and again, the orbital of those left that has most of itself on one atom."""
    left, taken = np.eye(populations.shape[1]), []
    while left.shape[1]:
        within = left.T @ populations @ left
        vectors = np.linalg.eigh(within[np.linalg.eigvalsh(within)[:, -1].argmax()])[1]
        taken.append(left @ vectors[:, -1])
        left = left @ vectors[:, :-1]
    return np.transpose(taken)


def _jacobi(matrices: np.ndarray, U: np.ndarray) -> np.ndarray:
    """Close to a maximum, by the best rotation of each pair for the squares."""
    M, U = (U.T @ matrices @ U).transpose(1, 2, 0).copy(), U.copy()
    for _ in range(MOST_SWEEPS):
        gained = 0.0
        for i, j in combinations(range(len(U)), 2):
            coupling, split = M[i, j], (M[i, i] - M[j, j]) / 2
            cosine, sine = split @ split - coupling @ coupling, 2 * coupling @ split
            if (gain := np.hypot(cosine, sine) - cosine) > 1e-8:
                angle, pair, gained = np.arctan2(sine, cosine) / 4, [i, j], max(gained, gain)
                turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
                M[pair], U[:, pair] = np.tensordot(turn, M[pair], 1), U[:, pair] @ turn.T
                M[:, pair] = turn @ M[:, pair]
        if gained < 1e-5:
            break
    return U


def _maximum(matrices: np.ndarray, U: np.ndarray) -> np.ndarray:
    """By Newton's method, which leaves any saddle along its upward direction."""
    here = _Surface(matrices, U)
    for _ in range(MOST_STEPS):
        step = here.newton_step() if abs(here.gradient).max() > GRADIENT else here.way_up()
        if step is None:
            return here.U
        step *= min(1, LONGEST_STEP / abs(step).max())
        trials = (_Surface(matrices, here.U @ expm(here.generator(step / 2**n))) for n in range(30))
        here = next((there for there in trials if there.value > here.value * (1 - 1e-14)), here)
    raise Missed(f"The occupied orbitals were not localised in {MOST_STEPS} steps. Use a method that is not local.")


class _Surface:
    """The objective around some orbitals, as a function of the angles between each two."""

    def __init__(self, matrices: np.ndarray, U: np.ndarray) -> None:
        self.U, self.M, self.lower = U, U.T @ matrices @ U, np.tril_indices(len(U), -1)
        q, fourth = np.einsum("kii->ki", self.M), np.append(np.full(len(matrices) - 1, FOURTH_POWERS), 0)[:, None]
        self.value = float((q**2 + fourth * q**4).sum())
        slope, self.bend = 2 * q + 4 * fourth * q**3, 2 + 12 * fourth * q**2
        self.W = np.tensordot(slope, self.M, (0, 0))  # for each orbital, the matrices weighted by its slopes
        self.B = np.einsum("iip->ip", self.W)
        self.gradient = 2 * (self.B.T - self.B)[self.lower]
        swapped = np.einsum("ipp->ip", self.W) - np.diag(self.B)[:, None]
        pair = 2 * swapped + 4 * np.einsum("ki,kip->ip", self.bend, self.M**2)
        self.scale = np.maximum(-(pair + pair.T)[self.lower], SOFTEST)

    def generator(self, angles: np.ndarray) -> np.ndarray:
        K = np.zeros_like(self.U)
        K[self.lower] = angles
        return K - K.T

    def stiffness(self, angles: np.ndarray) -> np.ndarray:
        """Minus the Hessian, times the angles."""
        K = self.generator(angles)
        changes = self.bend * np.einsum("kip,pi->ki", self.M, K)
        H = 4 * np.einsum("ki,kip->pi", changes, self.M) + 2 * np.einsum("ipq,qi->pi", self.W, K)
        H += (K @ self.B + self.B @ K).T
        return (H.T - H)[self.lower]

    def newton_step(self) -> np.ndarray:
        """By conjugate gradients, which stop at a direction that does not curve down, and follow it."""
        step, residual = np.zeros_like(self.gradient), self.gradient.copy()
        direction = residual / self.scale
        first = size = residual @ direction
        for _ in step:
            pushed = self.stiffness(direction)
            if (curvature := direction @ pushed) <= 1e-9 * direction @ direction:
                return step + direction * LONGEST_STEP / abs(direction).max()
            step, residual = step + size / curvature * direction, residual - size / curvature * pushed
            size, last = residual @ (residual / self.scale), size
            if size < 1e-4 * first:
                break
            direction = residual / self.scale + size / last * direction
        return step

    def way_up(self) -> np.ndarray | None:
        """The direction that curves up most; None at a maximum."""
        root, n = np.sqrt(self.scale), len(self.scale)
        if n < 200:
            values, vectors = np.linalg.eigh([self.stiffness(unit / root) / root for unit in np.eye(n)])
        else:  # shifted, since ARPACK's tolerance is relative to the eigenvalue
            shifted = LinearOperator((n, n), lambda x: self.stiffness(x.ravel() / root) / root + x.ravel(), dtype=float)
            values, vectors = eigsh(shifted, 1, which="SA", v0=np.random.default_rng(0).normal(size=n), tol=SADDLE / 10)
            values -= 1
        return vectors[:, 0] / root if values[0] < -SADDLE else None
