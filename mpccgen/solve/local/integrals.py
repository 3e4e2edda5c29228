"""A fragment's integrals, in its natural fitting functions."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mpccgen.spin import Spin
from mpccgen.storage.packed import PackedStack, triangle

from .congruence import congruent
from .fragment import Fragment, Row, Rows, Side, rows_in
from .kernels import one, turned
from .molecule import Molecule
from .orbitals import leading
from .own_fitting import Blocks, Span, in_own_fitting
from .tasks import added

TOGETHER = 4  # fragments that share a pass over J_vv
FEW = 80  # virtuals; a guess, under which unpolarised bases and stretched H2 lose 0.2 kcal/mol and more to the fitting
REACHING = 0.3  # of the cut on a fragment's fitting functions: the least weight of its group's own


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

        def whole(spin: Spin, side: Side) -> tuple[np.ndarray, np.ndarray]:
            own, partners = molecule.spins[spin], molecule.index_of[side.partners]
            return own.J_oo.take(partners, 1).take(partners, 2), side.block(own.J_ov, molecule.index_of)

        def driver(row: Row, own: Blocks) -> np.ndarray:
            (_, left), (_, right) = (own[spin] for spin in row.spins)
            return one("row_driver", J_own=left[:, 0], J_row=right)

        blocks = [{s: whole(s, side) for s, side in fragment.items()} for fragment in fragments]
        drivers = [{row.key: driver(row, own) for row in rows_in(fragment)} for fragment, own in zip(fragments, blocks)]
        least = [_lowered(cut, fragment) for fragment in fragments]
        functions, found = in_own_fitting(molecule, blocks, spans, REACHING * min(least))
        del blocks
        for bare, own in zip(drivers, least):
            yield cls._fitted(functions, {s: SideIntegrals(*side) for s, side in found.pop(0).items()}, bare, own)

    def narrowed(self, wide: Fragment, span: Span, narrow: Fragment, cut: float) -> "FragmentIntegrals":
        """Those of a fragment inside this one, which spare a pass over the molecule's J_vv."""

        def inside(spin: Spin, side: Side) -> SideIntegrals:
            (J_oo, J_ov, J_vv), places = self.sides[spin], wide[spin].places(side.partners)
            J_ov = turned(J_ov.take(places, 1), last=wide[spin].C.T @ side.C)
            return SideIntegrals(J_oo.take(places, 1).take(places, 2), J_ov, congruent(J_vv, span[spin].T @ side.C))

        sides = {s: inside(s, side) for s, side in narrow.items()}
        return self._fitted(self.N, sides, taken(self.bare, wide, narrow), _lowered(cut, wide))

    def of_slot(self, spin: Spin, overlap: np.ndarray) -> SlotIntegrals:
        """In some virtuals, as columns over the span."""
        return SlotIntegrals(self.N, congruent(self.sides[spin].J_vv, overlap))

    @classmethod
    def _fitted(
        cls, functions: np.ndarray, sides: Mapping[Spin, SideIntegrals], bare: Rows, cut: float
    ) -> "FragmentIntegrals":
        """From integrals in some fitting functions, which are columns over the molecule's."""
        gram = added(side.gram() for side in sides.values()) / len(sides)
        N = leading(gram, cut).astype(gram.dtype)
        return cls(functions @ N, {spin: side.fitted(N) for spin, side in sides.items()}, bare)


def taken(x: Rows, wide: Fragment, narrow: Fragment) -> Rows:
    """A fragment's rows, in one inside it."""
    return {
        old.key: old.moved(x[old.key][old.right.places(new.right.partners)], new.left, new.right)
        for old, new in zip(rows_in(wide), rows_in(narrow))
    }


def _lowered(cut: float, outer: Fragment) -> float:
    """With few virtuals, a dropped fitting function falls on few integrals."""
    return cut * min(1, max(len(side.energies) for side in outer.values()) / FEW) ** 3
