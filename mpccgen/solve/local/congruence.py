"""A stack of symmetric matrices J in other virtuals, as C^T J C."""

from collections.abc import Sequence

import numpy as np

from mpccgen.runtime.threads import cuts
from mpccgen.storage.packed import PackedStack, triangle

from .kernels import turned

SLAB = 2_000_000  # elements that are turned at a time; a guess at what the cache holds
BANDS = 6  # that cover a triangle, for 7/12 of the square's flops


class Congruence:
    """For several C at once, which makes the long product a wide one.

    J is L + L^T, where L has its blocks under the diagonal and half of those on it.
    """

    def __init__(self, spaces: Sequence[np.ndarray]) -> None:
        together, self.spaces = np.hstack(spaces), spaces
        every, self.ends = np.arange(len(together)), np.cumsum([C.shape[1] for C in spaces])
        bands, stack = cuts(len(together), BANDS), PackedStack(0, len(together), together.dtype)
        self.rights = [np.concatenate([together[: band.start], together[band] / 2]) for band in bands]
        self.lefts = [stack.positions(every[band], every[: band.stop]) for band in bands]
        self.halves = [_both_triangles(C.shape[1]) for C in spaces]

    def __call__(self, triangles: np.ndarray) -> list[np.ndarray]:
        """Those of each C, from J's."""
        count = len(triangles)
        results = [np.empty((count, triangle(C.shape[1])), C.dtype) for C in self.spaces]
        for slab in cuts(count, min(count, -(-2 * triangles.size // SLAB))):
            J, bands = triangles[slab], zip(self.lefts, self.rights)
            half = np.concatenate([turned(J.take(left, 1, mode="wrap"), last=C) for left, C in bands], 1)
            for C, own, (lower, upper), result in zip(self.spaces, np.split(half, self.ends, 2), self.halves, results):
                L = turned(own, middle=C).reshape(len(J), C.shape[1] ** 2)
                np.add(L.take(lower, 1, mode="wrap"), L.take(upper, 1, mode="wrap"), out=result[slab])
        return results


def congruent(J: PackedStack, C: np.ndarray) -> PackedStack:
    return PackedStack.of(*Congruence([C])(J.read(0, len(J))))


def _both_triangles(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The places of a flat matrix's lower triangle, and of its transpose's."""
    rows, columns = np.tril_indices(n)
    return rows * n + columns, columns * n + rows
