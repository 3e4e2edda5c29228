"""Factorized two-electron integrals, (pq|rs) = J[Q,p,q] J[Q,r,s], in one set of orbitals after another."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import DTypeLike

from mpccgen.runtime.threads import cuts, each, team
from mpccgen.spin import Spun, blocks_of, by_name, total

from .packed import PackedStack, lower_positions, triangle
from .work import row_blocks, thread_bytes, threads_within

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


class Orbitals(NamedTuple):
    """Of one spin, each a column of coefficients over the basis."""

    occupied: np.ndarray
    virtual: np.ndarray


class Factors(Protocol):
    """Makes J[Q,m,n] over a basis: all at once, or in runs of rows m for a cluster's workers."""

    @property
    def n_ao(self) -> int: ...

    @property
    def n_aux(self) -> int: ...

    def integrals(self, dtype: DTypeLike, spill: bool) -> PackedStack: ...

    def dealt(self, hands: int) -> list[list[tuple[int, int]]]: ...

    def columns(self, run: tuple[int, int], dtype: DTypeLike, /) -> tuple[int, np.ndarray]: ...


class GivenFactors:
    """From an array whose rows are the lower triangles of the matrices."""

    def __init__(self, rows: np.ndarray, n_ao: int) -> None:
        self.rows, self.n_aux, self.n_ao = rows, len(rows), n_ao

    def integrals(self, dtype: DTypeLike, spill: bool) -> PackedStack:
        stack = PackedStack(self.n_aux, self.n_ao, dtype, spill)
        stack.write(0, 0, self.rows)
        return stack

    def dealt(self, hands: int) -> list[list[tuple[int, int]]]:
        return [[(row, row + 1) for row in range(hand, self.n_ao, hands)] for hand in range(hands)]

    def columns(self, run: tuple[int, int], dtype: DTypeLike) -> tuple[int, np.ndarray]:
        return triangle(run[0]), self.rows[:, triangle(run[0]) : triangle(run[1])].astype(dtype)


class Integrals:
    """Makes the integrals only when what it holds cannot serve.

    It holds one copy for each spin at most. That is turned in place into the orbitals that are asked for, so the
    blocks of an earlier request are void. `n_aux` is the most rows that the `factors` may turn out to have.
    """

    def __init__(self, factors: Callable[[], Factors], n_aux: int, overlap: np.ndarray) -> None:
        self._factors, self.n_aux, self.overlap = factors, n_aux, overlap
        self._atomic: PackedStack | None = None  # J[Q,m,n]
        self._molecular: list[_InOrbitals] = []  # for each spin
        self._n_independent: int | None = None

    @classmethod
    def given(cls, rows: np.ndarray, overlap: np.ndarray) -> Integrals:
        """From J[Q,mn] for m >= n."""
        return cls(partial(GivenFactors, rows, len(overlap)), len(rows), overlap)

    def __reduce__(self) -> tuple:
        """A pickle has the numbers, so that its reader needs nothing that made them."""
        stack = self.factors().integrals(FLOAT64, False)
        return Integrals.given, (stack.read(0, len(stack)), self.overlap)

    @property
    def n_independent(self) -> int:
        """The length of J's first axis: the fitting functions, without any that are linearly dependent."""
        return self._n_independent or self.factors().n_aux

    @property
    def nbytes(self) -> int:
        """What it holds in memory."""
        return sum(held.nbytes for held in (self._atomic, *self._molecular) if held is not None)

    def factors(self) -> Factors:
        factors = self._factors()
        self._n_independent = factors.n_aux
        return factors

    def blocks(self, spins: Sequence[Orbitals], storage: Storage, spare: float = 0) -> dict[str, Spun]:
        """J_oo, J_ov and any J_vv, for all spins from one pass over the basis's integrals.

        A stage without J_vv leaves those to the next one, if they fit in the `spare` bytes.
        """
        with team(storage.team_size(len(self.overlap), self.n_aux)):
            if storage.with_vv:
                held = self._molecular = self._turned(spins, storage) or self._transformed(spins, storage)
                for own in held if storage.unpacked else []:
                    own.unpack()
                return by_name([{"J_oo": own.J_oo, "J_ov": own.J_ov, "J_vv": own.J_vv} for own in held])
            stack = self._in_atomic_orbitals(storage)
            made = to_orbitals(stack, spins, with_vv=False)
            if stack.nbytes > spare or not spare:
                self.close()
            return by_name([{"J_oo": J_oo, "J_ov": J_ov} for J_oo, J_ov, _ in made])

    def close(self) -> None:
        """Free the memory and any scratch file. A later request makes them anew."""
        for held in (self._atomic, *self._molecular):
            if held is not None:
                held.close()
        self._atomic, self._molecular = None, []

    def _in_atomic_orbitals(self, storage: Storage) -> PackedStack:
        if self._atomic is None or not _is_stored_as(self._atomic, storage):
            self.close()
            self._atomic = self.factors().integrals(storage.dtype, storage.spill)
        return self._atomic

    def _transformed(self, spins: Sequence[Orbitals], storage: Storage) -> list[_InOrbitals]:
        stack, self._atomic = self._in_atomic_orbitals(storage), None
        return [_InOrbitals(own, *made) for own, made in zip(spins, to_orbitals(stack, spins, with_vv=True))]

    def _turned(self, spins: Sequence[Orbitals], storage: Storage) -> list[_InOrbitals]:
        """Those held in other orbitals, if they span the same spaces and are stored as asked. Else none."""
        held = self._molecular
        if not held or not all(_is_stored_as(own.J_vv, storage) for own in held):
            return []
        if all(np.array_equal(old, new) for own, asked in zip(held, spins) for old, new in zip(own.orbitals, asked)):
            return held
        turns = [
            [old.T @ self.overlap @ new for old, new in zip(own.orbitals, asked)] for own, asked in zip(held, spins)
        ]
        if not all(_is_orthogonal(U) for pair in turns for U in pair):
            return []
        self._molecular = []  # half-turned arrays must not outlive an interruption
        for own, pair, new in zip(held, turns, spins):
            own.turn(*pair)
            own.orbitals = new
        return held


@dataclass
class _InOrbitals:
    orbitals: Orbitals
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


def transform_memory(sizes: Mapping[str, Spun], storage: Storage) -> int:
    """The peak bytes that making packed blocks adds to the process, the results included. N is the basis's size."""
    o, v, Q, N = (sizes[name] for name in "ovQN")
    beside = sum(blocks_of(triangle(v))[:-1]) if storage.with_vv else 0  # the last J_vv is made in place
    elements = total(o * (o + v)) + (0 if storage.spill else triangle(N) + beside)
    work = storage.team_size(N, Q) * thread_bytes(N, Q)
    return int(Q * elements * storage.dtype.itemsize + work + 8 * (2 * Q**2 + 8 * len(blocks_of(o)) * N**2))


def to_orbitals(
    stack: PackedStack, spins: Sequence[Orbitals], with_vv: bool
) -> list[tuple[np.ndarray, np.ndarray, PackedStack]]:
    """J_oo, J_ov and J_vv for each spin, from a stack over atomic orbitals.

    The last spin's J_vv is that stack, in which each matrix overwrites its source. Without `with_vv`, J_vv is empty.
    """
    (n_aux, n, _), dtype = stack.shape, stack.dtype
    made, orbitals = [], []
    for place, (occupied, virtual) in enumerate(spins, 1):
        o, v = occupied.shape[1], virtual.shape[1] if with_vv else 0
        J_vv = stack if with_vv and place == len(spins) else PackedStack(n_aux, v, dtype, stack.spilled and with_vv)
        made.append((np.empty((n_aux, o, o), dtype), np.empty((n_aux, o, virtual.shape[1]), dtype), J_vv))
        orbitals.append((occupied, virtual, np.ascontiguousarray(virtual, dtype), lower_positions(v)))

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
        stack.shrink(spins[-1].virtual.shape[1])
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
