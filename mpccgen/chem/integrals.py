"""A molecule's fitted integrals and Fock matrix, in the orbitals of one fragment after another."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pyscf import scf

from mpccgen.chem.basis import fitting_basis, fitting_size
from mpccgen.chem.fitting import Fitting, row_blocks, thread_bytes, threads_within
from mpccgen.chem.fragment import Fragment
from mpccgen.chem.meanfield import fock_matrix
from mpccgen.chem.packed import PackedStack, triangle
from mpccgen.runtime.threads import cuts, each, team

FLOAT64 = np.dtype(np.float64)
SAME_SPACE = 1e-8  # the most by which the overlap of two sets of orbitals may differ from an orthogonal matrix


@dataclass(frozen=True)
class Storage:
    """How the integrals are to be made and held."""

    dtype: np.dtype = FLOAT64
    spill: bool = False  # J_vv lies in a scratch file
    unpacked: bool = False  # J_vv is an array of square matrices
    with_vv: bool = True
    work_bytes: int | None = None  # for the threads' buffers
    threads: int | None = None  # at most

    def team_size(self, n_ao: int, n_aux: int) -> int:
        fitting = threads_within(self.work_bytes, n_ao, n_aux)
        return min(fitting, self.threads or fitting)


class Blocks(NamedTuple):
    """Of F[p,q] and J[Q,p,q], with the fragment first in each space."""

    F_oo: np.ndarray
    F_ov: np.ndarray
    F_vv: np.ndarray
    J_oo: np.ndarray
    J_ov: np.ndarray
    J_vv: PackedStack | np.ndarray | None


class Integrals:
    """Owns the integrals of one mean field, and makes them only when what it holds cannot serve.

    It holds one copy at most. That is turned in place into the orbitals that are asked for, so the blocks of an earlier
    request are void. `shared` says that several stages will ask.
    """

    def __init__(self, mf: scf.hf.RHF, auxbasis: Any = None, *, shared: bool = False) -> None:
        self.mf, self.auxbasis, self.shared = mf, auxbasis, shared
        self._atomic: PackedStack | None = None  # J[Q,m,n]
        self._molecular: _InOrbitals | None = None

    def __enter__(self) -> Integrals:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @cached_property
    def n_aux(self) -> int:
        """The fitting functions, with any that are linearly dependent."""
        return fitting_size(self.mf.mol, self.auxbasis, correlation=True)

    @property
    def nbytes(self) -> int:
        """What it holds in memory."""
        return sum(held.nbytes for held in (self._atomic, self._molecular) if held is not None)

    def fitting(self) -> Fitting:
        return Fitting(self.mf.mol, fitting_basis(self.mf.mol, self.auxbasis, correlation=True))

    def blocks(self, fragment: Fragment, storage: Storage, spare: float = 0) -> Blocks:
        """A stage without J_vv leaves the atomic integrals to the next one, if they fit in the `spare` bytes."""
        fock = fock_blocks(self.mf, fragment)
        with team(storage.team_size(len(fragment.occupied), self.n_aux)):
            if not storage.with_vv:
                stack = self._in_atomic_orbitals(storage)
                J_oo, J_ov = to_orbitals(stack, fragment.occupied, fragment.virtual, with_vv=False)
                if not (self.shared and stack.nbytes <= spare):
                    self.close()
                return Blocks(**fock, J_oo=J_oo, J_ov=J_ov, J_vv=None)
            held = self._turned(fragment, storage) or self._transformed(fragment, storage)
            self._molecular = held
            if storage.unpacked:
                held.unpack()
        return Blocks(**fock, J_oo=held.J_oo, J_ov=held.J_ov, J_vv=held.J_vv)

    def close(self) -> None:
        """Free the memory and any scratch file. A later request makes them anew."""
        for held in (self._atomic, self._molecular):
            if held is not None:
                held.close()
        self._atomic = self._molecular = None

    def _in_atomic_orbitals(self, storage: Storage) -> PackedStack:
        if self._atomic is None or not _is_stored_as(self._atomic, storage):
            self.close()
            self._atomic = self.fitting().integrals(storage.dtype, storage.spill)
        return self._atomic

    def _transformed(self, fragment: Fragment, storage: Storage) -> _InOrbitals:
        stack, self._atomic = self._in_atomic_orbitals(storage), None
        return _InOrbitals(fragment, *to_orbitals(stack, fragment.occupied, fragment.virtual, with_vv=True), stack)

    def _turned(self, fragment: Fragment, storage: Storage) -> _InOrbitals | None:
        """Those held in other orbitals, if they span the same spaces and are stored as asked."""
        held = self._molecular
        if held is None or not _is_stored_as(held.J_vv, storage):
            return None
        overlap = self.mf.get_ovlp()
        Uo = held.fragment.occupied.T @ overlap @ fragment.occupied
        Uv = held.fragment.virtual.T @ overlap @ fragment.virtual
        if not (_is_orthogonal(Uo) and _is_orthogonal(Uv)):
            return None
        self._molecular = None  # half-turned arrays must not outlive an interruption
        held.turn(Uo, Uv)
        return _InOrbitals(fragment, held.J_oo, held.J_ov, held.J_vv)


@dataclass
class _InOrbitals:
    fragment: Fragment
    J_oo: np.ndarray
    J_ov: np.ndarray
    J_vv: PackedStack | np.ndarray

    @property
    def nbytes(self) -> int:
        return self.J_oo.nbytes + self.J_ov.nbytes + self.J_vv.nbytes

    def close(self) -> None:
        if isinstance(self.J_vv, PackedStack):
            self.J_vv.close()

    def unpack(self) -> None:
        if isinstance(stack := self.J_vv, PackedStack):
            whole = np.empty(stack.shape, stack.dtype)
            each(lambda cut: stack.unpack(stack.read(cut.start, cut.stop), whole[cut]), cuts(len(stack), 16))
            stack.close()
            self.J_vv = whole

    def turn(self, Uo: np.ndarray, Uv: np.ndarray) -> None:
        """In place. The products for J_oo and J_ov are in float64, as when they were made."""
        J_vv: Any = self.J_vv
        narrow, lower = Uv.astype(J_vv.dtype), np.flatnonzero(np.tri(len(Uv), dtype=bool))

        def turn_rows(block: tuple[int, int]) -> None:
            rows = slice(*block)
            self.J_oo[rows] = Uo.T @ self.J_oo[rows] @ Uo
            self.J_ov[rows] = Uo.T @ self.J_ov[rows] @ Uv
            if isinstance(J_vv, PackedStack):
                J_vv.write(rows.start, 0, _triangles(J_vv[rows], narrow, lower))
            else:
                J_vv[rows] = narrow.T @ J_vv[rows] @ narrow

        each(turn_rows, row_blocks(J_vv))


def fock_blocks(mf: scf.hf.RHF, fragment: Fragment) -> dict[str, np.ndarray]:
    C, fock = {"o": fragment.occupied, "v": fragment.virtual}, fock_matrix(mf)
    with team(1):
        return {f"F_{p}{q}": C[p].T @ fock @ C[q] for p, q in ("oo", "ov", "vv")}


def transform_memory(sizes: Mapping[str, int], n_ao: int, storage: Storage) -> int:
    """The peak bytes that making packed blocks adds to the process, the results included, for sizes o, v and Q."""
    o, v, n_aux = sizes["o"], sizes["v"], sizes["Q"]
    stored = n_aux * (o * o + o * v + (0 if storage.spill else triangle(n_ao))) * storage.dtype.itemsize
    work = storage.team_size(n_ao, n_aux) * thread_bytes(n_ao, n_aux)
    return stored + work + 8 * (2 * n_aux**2 + 8 * n_ao**2)


def to_orbitals(
    stack: PackedStack, occupied: np.ndarray, virtual: np.ndarray, with_vv: bool
) -> tuple[np.ndarray, np.ndarray]:
    """J_oo and J_ov from a stack over atomic orbitals. `with_vv` makes it J_vv: each matrix overwrites its source."""
    (n, o), v, dtype = occupied.shape, virtual.shape[1], stack.dtype
    C_v = np.ascontiguousarray(virtual, dtype)
    lower = np.flatnonzero(np.tri(v, dtype=bool))
    J_oo, J_ov = np.empty((len(stack), o, o), dtype), np.empty((len(stack), o, v), dtype)

    def transform_rows(block: tuple[int, int]) -> None:
        start, stop = block
        J = stack[start:stop]
        # The energy is of first order in these blocks: float32 products would cost it 2e-7 Eh.
        J_on = (occupied.T @ J.astype(np.float64, copy=False)).reshape(-1, n)
        J_oo[start:stop] = (J_on @ occupied).reshape(len(J), o, o)
        J_ov[start:stop] = (J_on @ virtual).reshape(len(J), o, v)
        if with_vv:
            stack.write(start, 0, _triangles(J, C_v, lower))

    each(transform_rows, row_blocks(stack))
    if with_vv:
        stack.shrink(v)
    return J_oo, J_ov


def _triangles(J: np.ndarray, C: np.ndarray, lower: np.ndarray) -> np.ndarray:
    """The elements `lower` of each C' J C, from three bands of rows that cover the lower triangle."""
    n, v = C.shape
    half = (J.reshape(-1, n) @ C).reshape(len(J), n, v)
    whole = np.empty((len(J), v, v), J.dtype)
    for band in cuts(v, 3):
        np.matmul(C[:, band].T, half[:, :, : band.stop], out=whole[:, band, : band.stop])
    return whole.reshape(len(J), v * v).take(lower, axis=1)


def _is_stored_as(stack: PackedStack | np.ndarray, storage: Storage) -> bool:
    if stack.dtype != storage.dtype:
        return False
    return stack.spilled == storage.spill if isinstance(stack, PackedStack) else storage.unpacked


def _is_orthogonal(U: np.ndarray) -> bool:
    return U.shape[0] == U.shape[1] and abs(U.T @ U - np.eye(len(U))).max(initial=0) < SAME_SPACE
