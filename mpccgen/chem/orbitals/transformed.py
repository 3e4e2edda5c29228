"""A molecule's fitted integrals and Fock matrix, in the orbitals of one fragment after another."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pyscf import scf

from mpccgen.chem.basis.survey import fitting_basis, fitting_size
from mpccgen.chem.integrals.fitting import Fitting, row_blocks, thread_bytes, threads_within
from mpccgen.chem.integrals.packed import PackedStack, lower_positions, triangle
from mpccgen.chem.orbitals.fragment import Fragment
from mpccgen.chem.scf.meanfield import fock_matrices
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
    """Of one spin's F[p,q] and J[Q,p,q], with the fragment first in each space. Any of them may be empty."""

    F_oo: np.ndarray
    F_ov: np.ndarray
    F_vv: np.ndarray
    J_oo: np.ndarray
    J_ov: np.ndarray
    J_vv: PackedStack | np.ndarray | None


class Integrals:
    """Owns the integrals of one mean field, and makes them only when what it holds cannot serve.

    It holds one copy for each spin at most. That is turned in place into the orbitals that are asked for, so the
    blocks of an earlier request are void. `shared` says that several stages will ask.
    """

    def __init__(self, mf: scf.hf.SCF, auxbasis: Any = None, *, shared: bool = False) -> None:
        self.mf, self.auxbasis, self.shared = mf, auxbasis, shared
        self._atomic: PackedStack | None = None  # J[Q,m,n]
        self._molecular: list[_InOrbitals] = []  # for each spin
        self._n_independent: int | None = None

    def __enter__(self) -> Integrals:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @cached_property
    def n_aux(self) -> int:
        """The fitting functions, with any that are linearly dependent."""
        return fitting_size(self.mf.mol, self.auxbasis, correlation=True)

    @property
    def n_independent(self) -> int:
        """The length of J's first axis: the fitting functions, without any that are linearly dependent."""
        return self._n_independent or self.fitting().n_aux

    @property
    def nbytes(self) -> int:
        """What it holds in memory."""
        return sum(held.nbytes for held in (self._atomic, *self._molecular) if held is not None)

    def fitting(self) -> Fitting:
        fitting = Fitting(self.mf.mol, fitting_basis(self.mf.mol, self.auxbasis, correlation=True))
        self._n_independent = fitting.n_aux
        return fitting

    def spin_blocks(self, fragment: Fragment, storage: Storage, spare: float = 0) -> list[Blocks]:
        """For each of `fragment.spins`, from one pass over the atomic integrals.

        A stage without J_vv leaves the atomic integrals to the next one, if they fit in the `spare` bytes.
        """
        focks, spins = spin_fock_blocks(self.mf, fragment), fragment.spins
        with team(storage.team_size(len(fragment.occupied), self.n_aux)):
            if storage.with_vv:
                held = self._molecular = self._turned(spins, storage) or self._transformed(spins, storage)
                for own in held if storage.unpacked else []:
                    own.unpack()
                return [Blocks(**F, J_oo=own.J_oo, J_ov=own.J_ov, J_vv=own.J_vv) for F, own in zip(focks, held)]
            stack = self._in_atomic_orbitals(storage)
            made = to_orbitals(stack, spins, with_vv=False)
            if not (self.shared and stack.nbytes <= spare):
                self.close()
            return [Blocks(**F, J_oo=J_oo, J_ov=J_ov, J_vv=None) for F, (J_oo, J_ov, _) in zip(focks, made)]

    def close(self) -> None:
        """Free the memory and any scratch file. A later request makes them anew."""
        for held in (self._atomic, *self._molecular):
            if held is not None:
                held.close()
        self._atomic, self._molecular = None, []

    def _in_atomic_orbitals(self, storage: Storage) -> PackedStack:
        if self._atomic is None or not _is_stored_as(self._atomic, storage):
            self.close()
            self._atomic = self.fitting().integrals(storage.dtype, storage.spill)
        return self._atomic

    def _transformed(self, spins: Sequence[Fragment], storage: Storage) -> list[_InOrbitals]:
        stack, self._atomic = self._in_atomic_orbitals(storage), None
        return [_InOrbitals(own, *made) for own, made in zip(spins, to_orbitals(stack, spins, with_vv=True))]

    def _turned(self, spins: Sequence[Fragment], storage: Storage) -> list[_InOrbitals]:
        """Those held in other orbitals, if they span the same spaces and are stored as asked. Else none."""
        held = self._molecular
        if not held or not all(_is_stored_as(own.J_vv, storage) for own in held):
            return []
        if all(own.fragment.has_orbitals_of(new) for own, new in zip(held, spins)):
            return held
        overlap = self.mf.get_ovlp()
        turns = [
            (old.fragment.occupied.T @ overlap @ new.occupied, old.fragment.virtual.T @ overlap @ new.virtual)
            for old, new in zip(held, spins)
        ]
        if not all(_is_orthogonal(U) for pair in turns for U in pair):
            return []
        self._molecular = []  # half-turned arrays must not outlive an interruption
        for own, pair, new in zip(held, turns, spins):
            own.turn(*pair)
            own.fragment = new
        return held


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
        narrow, lower = Uv.astype(J_vv.dtype), lower_positions(len(Uv))

        def turn_rows(block: tuple[int, int]) -> None:
            rows = slice(*block)
            self.J_oo[rows] = Uo.T @ self.J_oo[rows] @ Uo
            self.J_ov[rows] = Uo.T @ self.J_ov[rows] @ Uv
            if isinstance(J_vv, PackedStack):
                J_vv.write(rows.start, 0, _triangles(J_vv[rows], narrow, lower))
            else:
                J_vv[rows] = narrow.T @ J_vv[rows] @ narrow

        each(turn_rows, row_blocks(J_vv))


def spin_fock_blocks(mf: scf.hf.SCF, fragment: Fragment) -> list[dict[str, np.ndarray]]:
    """F_oo, F_ov and F_vv for each of `fragment.spins`. An ROHF's F_ov is not zero."""
    orbitals = [{"o": own.occupied, "v": own.virtual} for own in fragment.spins]
    spins = zip(orbitals, fock_matrices(mf), strict=True)
    with team(1):
        return [{f"F_{p}{q}": C[p].T @ fock @ C[q] for p, q in ("oo", "ov", "vv")} for C, fock in spins]


def transform_memory(
    sizes: Mapping[str, int], n_ao: int, storage: Storage, beta: Mapping[str, int] | None = None
) -> int:
    """The peak bytes that making packed blocks adds to the process, the results included, for sizes o, v and Q.

    An open shell also gives the `beta` spin's o and v.
    """
    n_aux, spins = sizes["Q"], [sizes, beta] if beta else [sizes]
    packed = triangle(n_ao) + (triangle(sizes["v"]) if beta and storage.with_vv else 0)
    elements = sum(own["o"] * (own["o"] + own["v"]) for own in spins) + (0 if storage.spill else packed)
    work = storage.team_size(n_ao, n_aux) * thread_bytes(n_ao, n_aux)
    return n_aux * elements * storage.dtype.itemsize + work + 8 * (2 * n_aux**2 + 8 * len(spins) * n_ao**2)


def to_orbitals(
    stack: PackedStack, spins: Sequence[Fragment], with_vv: bool
) -> list[tuple[np.ndarray, np.ndarray, PackedStack]]:
    """J_oo, J_ov and J_vv for each spin, from a stack over atomic orbitals.

    The last spin's J_vv is that stack, in which each matrix overwrites its source. Without `with_vv`, J_vv is empty.
    """
    (n_aux, n, _), dtype = stack.shape, stack.dtype
    made, orbitals = [], []
    for place, own in enumerate(spins, 1):
        o, v = own.n_occ, own.n_vir if with_vv else 0
        J_vv = stack if with_vv and place == len(spins) else PackedStack(n_aux, v, dtype, stack.spilled and with_vv)
        made.append((np.empty((n_aux, o, o), dtype), np.empty((n_aux, o, own.n_vir), dtype), J_vv))
        C_v, lower = np.ascontiguousarray(own.virtual, dtype), lower_positions(v)
        orbitals.append((own.occupied, own.virtual, C_v, lower))

    def transform_rows(block: tuple[int, int]) -> None:
        start, stop = block
        J = stack[start:stop]
        for (J_oo, J_ov, J_vv), (occupied, virtual, C_v, lower) in zip(made, orbitals):
            # The energy is of first order in these blocks: float32 products would cost it 2e-7 Eh.
            J_on = (occupied.T @ J.astype(np.float64, copy=False)).reshape(-1, n)
            J_oo[start:stop] = (J_on @ occupied).reshape(len(J), *J_oo.shape[1:])
            J_ov[start:stop] = (J_on @ virtual).reshape(len(J), *J_ov.shape[1:])
            if with_vv:
                J_vv.write(start, 0, _triangles(J, C_v, lower))

    each(transform_rows, row_blocks(stack))
    if with_vv:
        stack.shrink(spins[-1].n_vir)
    return made


def _triangles(J: np.ndarray, C: np.ndarray, lower: np.ndarray) -> np.ndarray:
    """The elements `lower` of each C' J C, from three bands of rows that cover the lower triangle."""
    n, v = C.shape
    half = (J.reshape(len(J) * n, n) @ C).reshape(len(J), n, v)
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
