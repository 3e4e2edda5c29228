"""Amplitudes in other orbitals, and the Fock operator's inverse, which preconditions every step."""

from collections.abc import Sequence
from functools import partial, reduce
from operator import itemgetter

import numpy as np

from mpccgen.spin import Spun, blocks_of, blockwise, by_axis

from .kernels.keys import Key, Role
from .kernels.modules import call, module_of

NEARLY_DIAGONAL = 1e-3  # Eh; a guess


class Fock:
    def __init__(self, F_oo: Spun, F_vv: Spun, *, roughly: bool = False) -> None:
        """`roughly`: matrices that are nearly diagonal count as diagonal, which spares large arrays two rotations."""
        self.F_oo, self.F_vv, blocks = F_oo, F_vv, (*blocks_of(F_oo), *blocks_of(F_vv))
        is_diagonal = roughly and all(abs(np.triu(F, 1)).max(initial=0) < NEARLY_DIAGONAL for F in blocks)
        eigh = (lambda F: (np.diag(F), None)) if is_diagonal else np.linalg.eigh
        self.eigensystems = blockwise(eigh, F_oo), blockwise(eigh, F_vv)
        self.energies = [blockwise(itemgetter(0), system) for system in self.eigensystems]

    def step(self, residual: Spun, shift: float = 0) -> Spun:
        """-residual / (D + shift)."""
        return by_axis(partial(divided, shift=shift, sign=-1), residual, *self.eigensystems)


def divided(x: np.ndarray, eigensystems: Sequence[tuple], shift: float = 0, sign: int = 1) -> np.ndarray:
    """x[i,j,a,b] / (e_a + e_b - e_i - e_j + shift), in the eigenvectors of each axis."""
    values, vectors = zip(*eigensystems)
    first, *others = (-e if 2 * axis < x.ndim else e for axis, e in enumerate(values))
    y = x.copy() if vectors[0] is None else turned(x, vectors)
    gaps = (sign * reduce(np.add.outer, others)).astype(x.dtype)
    for row, energy in zip(y, first.tolist()):  # so that no array of denominators is as large as x
        row /= gaps + sign * (energy + shift)
    return y if vectors[0] is None else turned(y, [U.T for U in vectors])


def rotated(amplitudes: Spun, Uo: Spun, Uv: Spun) -> Spun:
    """In other orbitals, by matrices [old, new]. The amplitudes may have only the leading old ones."""
    return by_axis(turned, amplitudes, Uo, Uv)


def turned(x: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    leading = {f"U{axis}": U[:length] for axis, (U, length) in enumerate(zip(matrices, x.shape), 1)}
    if x.ndim == 2:
        return leading["U1"].T @ x @ leading["U2"]
    return call(module_of(Key(Role.ROTATE, rank=x.ndim // 2)), x=x, **leading)["y"]
