"""A fragment's integrals, in its natural fitting functions."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from mpccgen.runtime.threads import cuts
from mpccgen.spin import Spin
from mpccgen.storage.packed import PackedStack, triangle

from .congruence import Congruence, congruent
from .fragment import Fragment, Row, Rows, Side, rows_in
from .kernels import one, turned
from .molecule import Molecule
from .orbitals import Natural, leading
from .tasks import added

TOGETHER = 4  # fragments that share a pass over J_vv
FEW = 80  # virtuals; a guess, under which unpolarised bases and stretched H2 lose 0.2 kcal/mol and more to the fitting
FUNCTIONS = 64  # fitting functions in a slab; wider slabs cost more, and keep hardly fewer
REACHING = 0.3  # of the cut on a fragment's fitting functions: the least weight of a slab's combination
FAINTEST = 1e-4  # a virtual's least weight, so that no product is denormal

Span = Mapping[Spin, np.ndarray]  # a fragment's virtuals, followed by those that its triples need as well
Blocks = Mapping[Spin, tuple[np.ndarray, np.ndarray]]  # its J_oo and J_ov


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
        functions, sides = _in_own_fitting(molecule, blocks, spans, REACHING * min(least))
        del blocks
        for bare, own in zip(drivers, least):
            yield cls._fitted(functions, sides.pop(0), bare, own)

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


class _Domain:
    """The virtuals on some fragments' atoms. Each is weighted by the most of it that one of their spans has."""

    def __init__(self, J_vv: PackedStack, spans: Sequence[np.ndarray]) -> None:
        used = np.flatnonzero(np.hstack(spans).any(axis=1))
        weights = np.max([np.linalg.norm(C[used], axis=1) for C in spans], 0).clip(FAINTEST)
        lower = np.tril_indices(len(used))
        self.J_vv, self.places, self.weights = (
            J_vv,
            J_vv.positions(used, used)[lower],
            np.outer(weights, weights)[lower],
        )
        self.in_spans = Congruence([C[used] / weights[:, None] for C in spans])

    def weighted(self, slab: slice) -> np.ndarray:
        """J_vv's triangles, as [Q, 1, pair]."""
        triangles = self.J_vv.read(slab.start, slab.stop).take(self.places, 1, mode="wrap")
        triangles *= self.weights
        return triangles[:, None]


def _in_own_fitting(
    molecule: Molecule, blocks: Sequence[Blocks], spans: Sequence[Span], cut: float
) -> tuple[np.ndarray, list[dict[Spin, SideIntegrals]]]:
    """The fitting functions of some neighbouring fragments, as columns over the molecule's, and their integrals.

    Of a slab of distant functions only a few combinations reach the fragments. So their number stops growing with the
    molecule, and J_vv is cut down to them before its dear transformation.
    """
    domains = {s: _Domain(own.J_vv, [span[s] for span in spans]) for s, own in molecule.spins.items()}
    kept, rows = [], [{s: list[tuple]() for s in domains} for _ in spans]
    for slab in cuts(molecule.n_aux, -(-molecule.n_aux // FUNCTIONS)):
        J_vv = {s: domain.weighted(slab) for s, domain in domains.items()}
        every = [*J_vv.values(), *(block[slab] for own in blocks for side in own.values() for block in side)]
        gram = added(one("gram", x=block) for block in every) * 2 / len(domains)
        kept.append(U := Natural.of(gram).over(cut).astype(molecule.dtype))
        for s, domain in domains.items():
            for own, stacked, triangles in zip(blocks, rows, domain.in_spans(turned(J_vv.pop(s), U)[:, 0])):
                stacked[s].append((*(turned(block[slab], U) for block in own[s]), triangles))

    def side(slabs: list[tuple]) -> SideIntegrals:
        J_oo, J_ov, triangles = map(np.concatenate, zip(*slabs))
        return SideIntegrals(J_oo, J_ov, PackedStack.of(triangles))

    return block_diag(*kept), [{s: side(own.pop(s)) for s in domains} for own in rows]
