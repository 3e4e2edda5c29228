"""A fragment's integrals, in its natural fitting functions."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mpccgen.runtime.threads import cuts
from mpccgen.spin import Spin
from mpccgen.storage.packed import PackedStack, triangle

from .fragment import Fragment, Rows, Side, rows_in
from .kernels import one, turned
from .molecule import Molecule
from .orbitals import leading
from .tasks import added

SLAB = 2_000_000  # elements of J_vv that are read at a time; a guess at what the cache holds
TOGETHER = 4  # fragments that share a pass over J_vv
FEW = 80  # virtuals; a guess, under which unpolarised bases and stretched H2 lose 0.2 kcal/mol and more to the fitting
BANDS = 6  # that cover a triangle of J_vv, for 7/12 of the square's flops

Span = Mapping[Spin, np.ndarray]  # a fragment's virtuals, followed by those that its triples need as well


class SideIntegrals(NamedTuple):
    """Over the partners and the virtuals, but J_vv over the span."""

    J_oo: np.ndarray
    J_ov: np.ndarray
    J_vv: PackedStack

    @property
    def square(self) -> np.ndarray:
        """J_vv over the fragment's virtuals."""
        inside = np.arange(self.J_ov.shape[2])
        return self.J_vv.read(0, len(self.J_vv)).take(self.J_vv.positions(inside, inside), 1, mode="wrap")

    def gram(self) -> np.ndarray:
        """J J^T over the fragment's blocks."""
        rows, inside = self.J_vv.read(0, len(self.J_vv))[:, None], np.arange(self.J_ov.shape[2])
        lower, diagonal = rows[:, :, : triangle(len(inside))], rows.take(inside * (inside + 3) // 2, 2)
        blocks = ((1, self.J_oo), (2, self.J_ov), (2, lower), (-1, diagonal))
        return added(weight * one("gram", x=block) for weight, block in blocks)

    def fitted(self, N: np.ndarray) -> "SideIntegrals":
        J_vv = PackedStack.of(turned(self.J_vv.read(0, len(self.J_vv))[:, None], N)[:, 0])
        return SideIntegrals(turned(self.J_oo, N), turned(self.J_ov, N), J_vv)


class SlotIntegrals(NamedTuple):
    N: np.ndarray  # its fragment's
    J_vv: PackedStack


class FragmentIntegrals(NamedTuple):
    N: np.ndarray  # the natural fitting functions X, as columns over the molecule's
    sides: Mapping[Spin, SideIntegrals]
    bare: Rows  # (ia|jb), from all fitting functions

    @classmethod
    def of_each(
        cls, molecule: Molecule, fragments: Sequence[Fragment], spans: Sequence[Span], cut: float
    ) -> Iterator["FragmentIntegrals"]:
        """From one pass over J_vv."""
        J_vv = {s: stacks_in(blocks.J_vv, [span[s] for span in spans]) for s, blocks in molecule.spins.items()}

        def whole(spin: Spin, side: Side) -> SideIntegrals:
            blocks, partners = molecule.spins[spin], molecule.index_of[side.partners]
            J_oo = blocks.J_oo.take(partners, 1).take(partners, 2)
            return SideIntegrals(J_oo, side.block(blocks.J_ov, molecule.index_of), J_vv[spin].pop(0))

        for fragment in fragments:
            sides = {s: whole(s, side) for s, side in fragment.items()}
            bare = {
                row.key: one("row_driver", J_own=sides[row.spins[0]].J_ov[:, 0], J_row=sides[row.spins[1]].J_ov)
                for row in rows_in(fragment)
            }
            yield cls._fitted(sides, bare, _lowered(cut, fragment))

    def narrowed(self, wide: Fragment, span: Span, narrow: Fragment, cut: float) -> "FragmentIntegrals":
        """Those of a fragment inside this one, which spare a pass over the molecule's J_vv."""

        def inside(spin: Spin, side: Side) -> SideIntegrals:
            (J_oo, J_ov, J_vv), places = self.sides[spin], wide[spin].places(side.partners)
            J_ov = turned(J_ov.take(places, 1), last=wide[spin].C.T @ side.C)
            return SideIntegrals(J_oo.take(places, 1).take(places, 2), J_ov, *stacks_in(J_vv, [span[spin].T @ side.C]))

        sides = {s: inside(s, side) for s, side in narrow.items()}
        own = self._fitted(sides, taken(self.bare, wide, narrow), _lowered(cut, wide))
        return own._replace(N=self.N @ own.N)

    def of_slot(self, spin: Spin, overlap: np.ndarray) -> SlotIntegrals:
        """In some virtuals, as columns over the span."""
        return SlotIntegrals(self.N, *stacks_in(self.sides[spin].J_vv, [overlap]))

    @classmethod
    def _fitted(cls, sides: Mapping[Spin, SideIntegrals], bare: Rows, cut: float) -> "FragmentIntegrals":
        gram = added(side.gram() for side in sides.values()) / len(sides)
        N = leading(gram, cut).astype(gram.dtype)
        return cls(N, {spin: side.fitted(N) for spin, side in sides.items()}, bare)


def taken(x: Rows, wide: Fragment, narrow: Fragment) -> Rows:
    """A fragment's rows, in one inside it."""
    return {
        old.key: old.moved(x[old.key][old.right.places(new.right.partners)], new.left, new.right)
        for old, new in zip(rows_in(wide), rows_in(narrow))
    }


def _lowered(cut: float, outer: Fragment) -> float:
    """With few virtuals, a dropped fitting function falls on few integrals."""
    return cut * min(1, max(len(side.energies) for side in outer.values()) / FEW) ** 3


def stacks_in(J_vv: PackedStack, spaces: Sequence[np.ndarray]) -> list[PackedStack]:
    """C^T J C for each C, from the virtuals that any C uses. Several at once make the long product a wide one.

    J is L + L^T, where L has its blocks under the diagonal and half of those on it.
    """
    used = np.flatnonzero(np.hstack(spaces).any(axis=1))
    spaces, Q = [C[used] for C in spaces], len(J_vv)
    together, ends, bands = np.hstack(spaces), np.cumsum([C.shape[1] for C in spaces]), cuts(len(used), BANDS)
    rights = [np.concatenate([together[: band.start], together[band] / 2]) for band in bands]
    lefts = [J_vv.positions(used[band], used[: band.stop]) for band in bands]
    halves = [_both_triangles(C.shape[1]) for C in spaces]
    stacks = [PackedStack(Q, C.shape[1], J_vv.dtype) for C in spaces]
    for slab in cuts(Q, min(Q, -(-Q * len(used) ** 2 // SLAB))):
        J = J_vv.read(slab.start, slab.stop)
        half = np.concatenate([turned(J.take(left, 1, mode="wrap"), last=C) for left, C in zip(lefts, rights)], 1)
        for C, own, (lower, upper), stack in zip(spaces, np.split(half, ends, 2), halves, stacks):
            L = turned(own, middle=C).reshape(len(J), C.shape[1] ** 2)
            stack.write(slab.start, 0, L.take(lower, 1, mode="wrap") + L.take(upper, 1, mode="wrap"))
    return stacks


def _both_triangles(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The places of a flat matrix's lower triangle, and of its transpose's."""
    rows, columns = np.tril_indices(n)
    return rows * n + columns, columns * n + rows
