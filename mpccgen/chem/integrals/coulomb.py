"""Coulomb and exchange matrices, and their response to a change of orbitals, from fitted integrals."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from mpccgen.runtime.threads import each
from mpccgen.storage.packed import PackedStack, triangle
from mpccgen.storage.work import Rows, dealt_rows

Move = tuple[np.ndarray, np.ndarray]  # occupied orbitals, and what each gains


def coulomb_exchange(stack: PackedStack, density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """J and K of a symmetric density or of several, from its factors: density = orbitals' diag(weights) orbitals."""
    tagged = getattr(density, "mo_coeff", None) is not None
    factors = (density.mo_occ, density.mo_coeff) if tagged else np.linalg.eigh(density)  # type: ignore[attr-defined]
    if density.ndim == 2:
        return _of_factors(stack, *factors)
    weights, orbitals = factors
    if np.ndim(weights) == 1:  # PySCF tags an ROHF's two densities with its one set of orbitals
        weights, orbitals = [1.0 * (weights > 0), 1.0 * (weights > 1)], [orbitals, orbitals]
    coulomb, exchange = np.stack([_of_factors(stack, *own) for own in zip(weights, orbitals)], axis=1)
    return coulomb, exchange


def _of_factors(stack: PackedStack, weights: np.ndarray, orbitals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    n = stack.shape[1]
    if not weights.any():  # a spin without electrons
        return np.zeros((n, n)), np.zeros((n, n))
    kept = abs(weights) >= 1e-13 * abs(weights).max()
    signs = np.sign(weights[kept])[:, None]
    factor = np.ascontiguousarray((orbitals[:, kept] * np.sqrt(abs(weights[kept]))).T)

    def partial_sums(blocks: list[Rows]) -> tuple[np.ndarray, np.ndarray]:
        coulomb, exchange = np.zeros(triangle(n)), np.zeros((n, n))
        for start, stop in blocks:
            rows = stack.read(start, stop)
            half = factor @ stack.unpack(rows)
            signed = half if signs.min() > 0 else half * signs
            coulomb += (signed.reshape(len(rows), -1) @ factor.ravel()) @ rows
            exchange += signed.reshape(-1, n).T @ half.reshape(-1, n)
        return coulomb, exchange

    coulomb, exchange = (np.sum(parts, axis=0) for parts in zip(*each(partial_sums, dealt_rows(stack))))
    return stack.unpack(coulomb[None])[0], exchange


def orbital_responses(stack: PackedStack, moves: Sequence[Move], dtype: DTypeLike) -> list[np.ndarray]:
    """For each spin, how the two-electron part of F[i,m] changes as each occupied orbital j gains j'.

    That is 2 (im|jj') over both spins, less (ij'|jm) + (ij|j'm) over its own, in one pass over the integrals.
    """
    n = stack.shape[1]
    pairs = [np.ascontiguousarray(np.hstack(move).T, dtype) for move in moves]

    def partial_sums(blocks: list[Rows]) -> list[np.ndarray]:
        totals = [np.zeros((len(both) // 2, n)) for both in pairs]
        for start, stop in blocks:
            J, count = stack.unpack(stack.read(start, stop).astype(dtype, copy=False)), stop - start
            spins, charges = [], np.zeros((count, 1, 1), dtype)
            for both, total in zip(pairs, totals):
                if o := len(total):
                    half = (both @ J).reshape(-1, n)
                    plain, changed = np.split((half @ both[:o].T).reshape(-1, 2 * o, o), 2, axis=1)  # J_ji, J_j'i
                    charges += 4 // len(moves) * np.trace(changed, axis1=1, axis2=2)[:, None, None]
                    spins.append((total, half, plain, changed))
            for total, half, plain, changed in spins:
                coulomb = charges * np.eye(len(total), dtype=dtype)
                total += np.concatenate([coulomb - changed, -plain], axis=1).reshape(-1, len(total)).T @ half
        return totals

    return [np.sum(parts, axis=0) for parts in zip(*each(partial_sums, dealt_rows(stack)))]
