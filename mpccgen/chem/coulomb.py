"""Coulomb and exchange matrices, and their response to a change of orbitals, from fitted integrals."""

import numpy as np
from numpy.typing import DTypeLike

from mpccgen.chem.fitting import row_blocks
from mpccgen.chem.packed import PackedStack, triangle
from mpccgen.runtime.threads import each, team_size

Rows = tuple[int, int]  # a run of them


def coulomb_exchange(stack: PackedStack, density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """J and K of a symmetric density, from its factors: density = orbitals' diag(weights) orbitals."""
    if density.ndim == 3:
        coulomb, exchange = np.stack([coulomb_exchange(stack, one) for one in density], axis=1)
        return coulomb, exchange
    n = stack.shape[1]
    if getattr(density, "mo_coeff", None) is not None:
        weights, orbitals = density.mo_occ, density.mo_coeff  # type: ignore[attr-defined]
    else:
        weights, orbitals = np.linalg.eigh(density)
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

    coulomb, exchange = (np.sum(parts, axis=0) for parts in zip(*each(partial_sums, _dealt(stack))))
    return stack.unpack(coulomb[None])[0], exchange


def orbital_response(stack: PackedStack, occupied: np.ndarray, changes: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """How the two-electron part of F[i,m] changes as each doubly occupied orbital j gains its column j' of `changes`.

    That is 4 (im|jj') - (ij'|jm) - (ij|j'm), summed over j, in one pass over the integrals.
    """
    n, o = occupied.shape
    both = np.ascontiguousarray(np.hstack([occupied, changes]).T, dtype)

    def partial_sum(blocks: list[Rows]) -> np.ndarray:
        total = np.zeros((o, n))
        for start, stop in blocks:
            half = (both @ stack.unpack(stack.read(start, stop).astype(dtype, copy=False))).reshape(-1, n)
            plain, changed = np.split((half @ both[:o].T).reshape(-1, 2 * o, o), 2, axis=1)  # J[Q,j,i], J[Q,j',i]
            coulomb = 4 * np.trace(changed, axis1=1, axis2=2)[:, None, None] * np.eye(o, dtype=dtype)
            total += np.concatenate([coulomb - changed, -plain], axis=1).reshape(-1, o).T @ half
        return total

    return np.sum(each(partial_sum, _dealt(stack)), axis=0)


def _dealt(stack: PackedStack) -> list[list[Rows]]:
    """A share of the stack for each thread of the team."""
    blocks, threads = row_blocks(stack), team_size()
    return [blocks[thread::threads] for thread in range(threads)]
