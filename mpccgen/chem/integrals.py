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
from mpccgen.chem.threads import serial_libraries, team_of


@dataclass(frozen=True, eq=False)
class Recipe:
    """All that another process needs to build its own rows of J_vv. It can be pickled."""

    fitting: Fitting
    virtual: np.ndarray

    def shard(
        self, start: int, stop: int, dtype: DTypeLike = np.float64, work_bytes: int | None = None, spill: bool = False
    ) -> PackedStack:
        """J_vv[start:stop], with its rows counted from 0."""
        no_orbitals = self.virtual[:, :0]
        return _transform(self.fitting, no_orbitals, self.virtual, dtype, work_bytes, spill, True, slice(start, stop))[
            2
        ]


@dataclass(frozen=True, eq=False)
class Integrals:
    """Blocks of F[p,q] and J[Q,p,q], with the fragment first in each space. J_vv is (Q,0,0) if it was not asked for."""

    F_oo: np.ndarray
    F_ov: np.ndarray
    F_vv: np.ndarray
    J_oo: np.ndarray
    J_ov: np.ndarray
    J_vv: PackedStack
    recipe: Recipe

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
    occupied, virtual = fragment.occupied, fragment.virtual
    fock = fock_matrix(mf)
    with serial_libraries():
        F_oo, F_ov, F_vv = occupied.T @ fock @ occupied, occupied.T @ fock @ virtual, virtual.T @ fock @ virtual
    fitting = Fitting(mf.mol, fitting_basis(mf.mol, auxbasis, correlation=True))
    J_oo, J_ov, J_vv = _transform(fitting, occupied, virtual, dtype, work_bytes, spill, with_vv)
    return Integrals(F_oo, F_ov, F_vv, J_oo, J_ov, J_vv, Recipe(fitting, virtual))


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


def _transform(
    fitting: Fitting,
    occupied: np.ndarray,
    virtual: np.ndarray,
    dtype: DTypeLike,
    work_bytes: int | None,
    spill: bool,
    with_vv: bool,
    rows: slice = slice(None),
) -> tuple[np.ndarray, np.ndarray, PackedStack]:
    """J_oo, J_ov and J_vv. Each matrix of J_vv overwrites the atomic-orbital one that it comes from."""
    (n, o), v = occupied.shape, virtual.shape[1]
    C_v = np.ascontiguousarray(virtual, dtype)
    lower = np.flatnonzero(np.tri(v, dtype=bool))
    bands = [(v * k // 3, v * (k + 1) // 3) for k in range(3)]

    with team_of(threads_within(work_bytes, n, fitting.n_aux)) as team:
        stack = fitting.integrals(dtype, spill, team, rows)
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

        team.map(transform_rows, row_blocks(stack))
    stack.shrink(v if with_vv else 0)
    return J_oo, J_ov, stack
