"""An occupied orbital's fragment: its partners and its virtuals, for each spin."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mpccgen.spin import Spin

from .kernels import turned
from .orbitals import stretch_of

RowKey = tuple[int, Spin]  # of a row: its orbital, and its partners' spin
Rows = Mapping[RowKey, np.ndarray]  # each x[J,A,B]


class Cuts(NamedTuple):
    """The least that a fragment keeps: a pair's norm, a virtual's occupation, and a fitting function's weight."""

    pairs: float
    virtuals: float
    fitting: float


class Side(NamedTuple):
    """A fragment's orbitals of one spin."""

    partners: np.ndarray  # occupied orbitals
    owned: int  # 1 if the first of them is the fragment's own, or else 0
    led: int  # of them, the first ones: their pairs' ladders are evaluated here, and the others' in their own rows
    energies: np.ndarray  # of its virtuals, in which the Fock matrix is diagonal
    C: np.ndarray  # those, as columns over the molecule's

    def places(self, orbitals: np.ndarray | int) -> np.ndarray:
        """Of some partners."""
        order = np.argsort(self.partners)
        return order[np.searchsorted(self.partners, orbitals, sorter=order)]

    def shared_with(self, other: "Side") -> tuple[np.ndarray, np.ndarray]:
        """The places here and there of the partners that both have."""
        _, here, there = np.intersect1d(self.partners, other.partners, assume_unique=True, return_indices=True)
        return here, there

    def block(self, J_ov: np.ndarray, index_of: np.ndarray) -> np.ndarray:
        """A molecule's array [Q,o,v] over the partners and the virtuals."""
        used = stretch_of(np.flatnonzero(self.C.any(axis=1)))
        block = np.empty((len(J_ov), len(self.partners), len(self.energies)), J_ov.dtype)
        for place, j in enumerate(index_of[self.partners]):
            block[:, place] = turned(J_ov[None, :, j, used], last=self.C[used])[0]
        return block


Fragment = Mapping[Spin, Side]


class Row(NamedTuple):
    """Where the amplitudes x[J,A,B] of an orbital with its partners of one spin lie."""

    own: int
    spins: tuple[Spin, Spin]
    left: Side  # with the orbital's own spin
    right: Side

    @property
    def key(self) -> RowKey:
        return self.own, self.spins[1]

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.right.partners), len(self.left.energies), len(self.right.energies)

    def moved(self, x: np.ndarray, left: Side, right: Side) -> np.ndarray:
        """Some of its matrices, in other virtuals."""
        return turned(x, middle=self.left.C.T @ left.C, last=self.right.C.T @ right.C)

    def spin_summed(self, x: np.ndarray, loop: float) -> np.ndarray:
        """The closed shell's u, in which only like spins exchange."""
        return loop * x - x.transpose(0, 2, 1) if self.left is self.right else loop * x

    def physical(self, x: np.ndarray, spins: int) -> np.ndarray:
        """Of an open shell's like spins only the antisymmetric part has a meaning."""
        return self.spin_summed(x, 1) if spins > 1 else x


def rows_in(fragment: Fragment) -> Iterator[Row]:
    for s, left in fragment.items():
        for own in left.partners[: left.owned].tolist():
            yield from (Row(own, (s, t), left, right) for t, right in fragment.items())


def rows_of(fragments: Sequence[Fragment]) -> dict[RowKey, Row]:
    return {row.key: row for fragment in fragments for row in rows_in(fragment)}


def mirrored(row: Row, rows: Mapping[RowKey, Row], x: Rows) -> np.ndarray:
    """The other copy of each of a row's pairs, in its own virtuals. A pair that the `rows` lack is zero."""
    copies = np.zeros(row.shape, row.left.C.dtype)
    for place, j in enumerate(row.right.partners.tolist()):
        other = rows[j, row.spins[0]]
        for found in np.flatnonzero(other.right.partners == row.own):
            copies[place] = (row.left.C.T @ other.right.C) @ x[other.key][found].T @ (other.left.C.T @ row.right.C)
    return copies
