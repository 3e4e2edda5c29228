"""The Fock matrix and the fitted integrals in a fragment's orbitals."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike
from pyscf import scf

from mpccgen.chem.basis import fitting_basis
from mpccgen.chem.fitting import Fitting, row_blocks, thread_bytes, threads_within
from mpccgen.chem.fragment import Fragment
from mpccgen.chem.meanfield import fock_matrix
from mpccgen.chem.packed import PackedStack, triangle
from mpccgen.runtime.threads import each, team


@dataclass(frozen=True, eq=False)
class Integrals:
    """Blocks of F[p,q] and J[Q,p,q], with the fragment first in each space. J_vv is (Q,0,0) if it was not asked for."""

    F_oo: np.ndarray
    F_ov: np.ndarray
    F_vv: np.ndarray
    J_oo: np.ndarray
    J_ov: np.ndarray
    J_vv: PackedStack

    @property
    def n_aux(self) -> int:
        """The number of independent fitting functions."""
        return len(self.J_ov)

    def close(self) -> None:
        """Free J_vv's memory or scratch file."""
        self.J_vv.close()


def transform(
    mf: scf.hf.RHF,
    fragment: Fragment,
    auxbasis: str | dict | None = None,
    dtype: DTypeLike = np.float64,
    work_bytes: int | None = None,
    spill: bool = False,
    with_vv: bool = True,
) -> Integrals:
    """Transform from atomic orbitals. `work_bytes` limits the threads' buffers; `spill` puts J_vv in a scratch file."""
    fitting = Fitting(mf.mol, fitting_basis(mf.mol, auxbasis, correlation=True))
    with team(threads_within(work_bytes, fitting.n_ao, fitting.n_aux)):
        stack = fitting.integrals(dtype, spill)
        J_oo, J_ov = to_orbitals(stack, fragment.occupied, fragment.virtual, with_vv)
    return Integrals(**fock_blocks(mf, fragment), J_oo=J_oo, J_ov=J_ov, J_vv=stack)


def fock_blocks(mf: scf.hf.RHF, fragment: Fragment) -> dict[str, np.ndarray]:
    C, fock = {"o": fragment.occupied, "v": fragment.virtual}, fock_matrix(mf)
    with team(1):
        return {f"F_{p}{q}": C[p].T @ fock @ C[q] for p, q in ("oo", "ov", "vv")}


def transform_memory(
    sizes: Mapping[str, int],
    n_ao: int,
    dtype: DTypeLike = np.float64,
    work_bytes: int | None = None,
    spill: bool = False,
) -> int:
    """The peak bytes that `transform` adds to the process, its results included, for sizes o, v and Q."""
    o, v, n_aux = sizes["o"], sizes["v"], sizes["Q"]
    stored = n_aux * (o * o + o * v + (0 if spill else triangle(n_ao))) * np.dtype(dtype).itemsize
    work = threads_within(work_bytes, n_ao, n_aux) * thread_bytes(n_ao, n_aux)
    return stored + work + 8 * (2 * n_aux**2 + 8 * n_ao**2)


def to_orbitals(
    stack: PackedStack, occupied: np.ndarray, virtual: np.ndarray, with_vv: bool
) -> tuple[np.ndarray, np.ndarray]:
    """J_oo and J_ov from a stack over atomic orbitals, which becomes J_vv: each matrix overwrites its source."""
    (n, o), v, dtype = occupied.shape, virtual.shape[1], stack.dtype
    C_v = np.ascontiguousarray(virtual, dtype)
    lower = np.flatnonzero(np.tri(v, dtype=bool))
    bands = [(v * k // 3, v * (k + 1) // 3) for k in range(3)]
    J_oo, J_ov = np.empty((len(stack), o, o), dtype), np.empty((len(stack), o, v), dtype)

    def transform_rows(block: tuple[int, int]) -> None:
        start, stop = block
        J = stack[start:stop]
        # The energy is of first order in these blocks: float32 products would cost it 2e-7 Eh.
        J_on = (occupied.T @ J.astype(np.float64, copy=False)).reshape(-1, n)
        J_oo[start:stop] = (J_on @ occupied).reshape(len(J), o, o)
        J_ov[start:stop] = (J_on @ virtual).reshape(len(J), o, v)
        if with_vv:
            J_nv = (J.reshape(-1, n) @ C_v).reshape(len(J), n, v)
            J_vv = np.empty((len(J), v, v), dtype)
            for a0, a1 in bands:  # they cover the lower triangle
                np.matmul(C_v[:, a0:a1].T, J_nv[:, :, :a1], out=J_vv[:, a0:a1, :a1])
            stack.write(start, 0, J_vv.reshape(len(J), v * v).take(lower, axis=1))

    each(transform_rows, row_blocks(stack))
    stack.shrink(v if with_vv else 0)
    return J_oo, J_ov
