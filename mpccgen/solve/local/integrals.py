"""A fragment's integrals, in its natural fitting functions."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mpccgen.runtime.threads import cuts

from .blocks import Blocks
from .fragment import Fragment
from .kernels import one, turned
from .orbitals import Natural

SLAB = 2_000_000  # elements of J_vv that are read at a time; a guess at what the cache holds
TOGETHER = 4  # fragments that share a pass over J_vv
FEW = 80  # virtuals; a guess, under which unpolarised bases and stretched H2 lose 0.2 kcal/mol and more to the fitting
BANDS = 6  # that cover a triangle of J_vv, for 7/12 of the square's flops


class FragmentIntegrals(NamedTuple):
    N: np.ndarray  # the natural fitting functions X, as columns over the molecule's
    J_oo: np.ndarray  # [X, partners, partners]
    J_ov: np.ndarray  # [X, all occupied orbitals with the partners first, virtuals]
    triangles: np.ndarray  # [X, 1, the lower triangle of J_vv]
    bare: np.ndarray  # (ia|jb) of its row, from all fitting functions

    @classmethod
    def of_each(cls, blocks: Blocks, fragments: Sequence[Fragment], cut: float) -> Iterator["FragmentIntegrals"]:
        """From one pass over J_vv. With few virtuals a dropped function falls on few integrals, so the cut is lower."""
        for fragment, triangles in zip(fragments, triangles_in(blocks.J_vv, [fragment.C for fragment in fragments])):
            partners = fragment.partners
            J_oo = blocks.J_oo.take(partners, 1).take(partners, 2)
            J_ov = turned(blocks.J_ov, last=fragment.C).take(fragment.order(len(blocks.F_oo)), 1)
            bare = one("row_driver", J_own=J_ov[:, 0], J_row=J_ov[:, : len(partners)])
            yield cls._fitted(J_oo, J_ov, triangles, bare, cut * min(1, len(fragment.energies) / FEW) ** 3)

    def narrowed(self, wide: Fragment, narrow: Fragment, cut: float) -> "FragmentIntegrals":
        """Those of a fragment inside this one, which spare a pass over the molecule's J_vv."""
        overlap, o = wide.C.T @ narrow.C, self.J_ov.shape[1]
        order = np.argsort(wide.order(o))[narrow.order(o)]
        places = order[: len(narrow.partners)]
        J_oo, J_ov = self.J_oo.take(places, 1).take(places, 2), turned(self.J_ov, last=overlap).take(order, 1)
        (triangles,) = triangles_in(self.J_vv, [overlap])
        own = self._fitted(J_oo, J_ov, triangles, narrow.taken(self.bare[places], wide), cut)
        return own._replace(N=self.N @ own.N)

    @property
    def J_vv(self) -> np.ndarray:
        index = np.arange(self.J_ov.shape[2])
        larger, smaller = np.maximum.outer(index, index), np.minimum.outer(index, index)
        return self.triangles[:, 0].take(larger * (larger + 1) // 2 + smaller, axis=1)

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self)

    @classmethod
    def _fitted(
        cls, J_oo: np.ndarray, J_ov: np.ndarray, triangles: np.ndarray, bare: np.ndarray, cut: float
    ) -> "FragmentIntegrals":
        """In the eigenvectors of J J^T over the fragment's blocks."""
        index = np.arange(J_ov.shape[2])
        diagonal = triangles.take(index * (index + 3) // 2, 2)
        blocks = ((1, J_oo), (2, np.ascontiguousarray(J_ov[:, : len(bare)])), (2, triangles), (-1, diagonal))
        N = (
            Natural.of(np.sum([weight * one("gram", x=block) for weight, block in blocks], 0))
            .over(cut)
            .astype(J_ov.dtype)
        )
        return cls(N, turned(J_oo, N), turned(J_ov, N), turned(triangles, N), bare)


def triangles_in(J_vv: Any, spaces: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The lower triangles of C^T J C, as [Q, 1, pairs], for each C. Several at once make the long product a wide one.

    J is L + L^T, where L has its blocks under the diagonal and half of those on it.
    """
    (Q, v, _), together = J_vv.shape, np.hstack(spaces)
    bands, ends = cuts(v, BANDS), np.cumsum([C.shape[1] for C in spaces])
    rights = [np.concatenate([together[: band.start], together[band] / 2]) for band in bands]
    lower = [np.tril_indices(C.shape[1]) for C in spaces]
    results = [np.empty((Q, 1, len(rows)), together.dtype) for rows, _ in lower]
    for slab in cuts(Q, min(Q, -(-Q * v * v // SLAB))):
        J = J_vv[slab]
        half = np.concatenate([turned(J[:, band, : band.stop], last=right) for band, right in zip(bands, rights)], 1)
        for C, own, (rows, columns), triangles in zip(spaces, np.split(half, ends, 2), lower, results):
            n = C.shape[1]
            L = turned(own, middle=C).reshape(len(J), 1, n * n)
            triangles[slab] = L.take(rows * n + columns, 2) + L.take(columns * n + rows, 2)
    return results
