"""The undressed particle ladder over distinct pairs. This file packs and keeps what the kernels contract.

The parts of t2 that are even and odd in c and d meet only (pc|bd) + (pd|bc) and (pc|bd) - (pd|bc), so c >= d and
i >= j suffice. Each orbital p has a panel of both, with a row for each pair cd and a column for each b, where b <= p
for a virtual p. With every virtual orbital in the fragment, the panels are those of two symmetric matrices in the pairs
pb and cd: each then ends at c = p, and serves as its mirror image too.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mpccgen.chem.packed import triangle
from mpccgen.kernels.keys import Key
from mpccgen.kernels.modules import call, module_of
from mpccgen.kernels.roles import Role
from mpccgen.runtime import Executor
from mpccgen.runtime.threads import each, team_size

READ = 16  # matrices of J_vv at a time


@dataclass(frozen=True)
class LadderShape:
    """The panels of the fragment's virtual orbitals and then of all occupied ones, and what they cost."""

    o: int
    v: int
    I: int
    A: int
    Q: int
    share: float  # of the integrals that is kept; the rest are built again in each pass

    @property
    def mirrored(self) -> bool:
        return self.v == self.A

    @cached_property
    def panels(self) -> list[tuple[int, int]]:
        """For each, the values of c and those of b."""
        return [(n if self.mirrored else self.v, n) for n in range(1, self.A + 1)] + [(self.v, self.A)] * self.o

    @cached_property
    def elements(self) -> list[int]:
        return [2 * triangle(depth) * width for depth, width in self.panels]

    @cached_property
    def kept(self) -> int:
        """So many of the first panels."""
        return int(np.searchsorted(np.cumsum(self.elements), self.share * sum(self.elements), side="right"))

    def pairs(self, width: int) -> int:
        """The pairs bd of J_vv that a panel is built from."""
        return triangle(width) if self.mirrored else width * self.v

    @property
    def held(self) -> int:
        """The elements that stay between passes."""
        return sum(self.elements[: self.kept]) + self.Q * self.pairs(self.A)

    def flops(self, passes: int) -> int:
        building = [2 * self.Q * depth * self.pairs(width) for depth, width in self.panels]
        contracted = sum(self.elements) + self.mirrored * sum(self.elements[: self.A])
        return sum(building[: self.kept]) + passes * (sum(building[self.kept :]) + 2 * triangle(self.I) * contracted)

    def bytes_with(self, kernel: int, itemsize: int, threads: int) -> int:
        """The most that a pass needs, if the kernel that takes the ladder's results needs so many bytes."""
        (o, v, I, A), t2 = (self.o, self.v, self.I, self.A), (self.o * self.v) ** 2
        packed, sums, results = 2 * triangle(v) * triangle(I), 2 * triangle(A) * triangle(I), I * I * A * (A + o)
        building = (4 if self.kept < len(self.panels) else 3) * v * v * A
        panels = self.Q * self.pairs(A) * (not self.share) + READ * v * v + threads * (2 * sums + building)
        return max(kernel + itemsize * results, itemsize * (t2 + packed + max(panels, results + 4 * sums, packed)))


class Ladder:
    """Gives the kernels' arguments `ladder_vv` and `ladder_ov`: t2 contracted with (Ac|Bd), and with (kc|Bd)."""

    def __init__(self, shape: LadderShape, J_ov: np.ndarray, J_vv: Any) -> None:
        self.shape, self.J_ov, self.kept = shape, J_ov, dict[int, np.ndarray]()
        # One array, since panels of many sizes would leave the heap full of holes.
        ends = np.cumsum([0, *shape.elements[: shape.kept]])
        self.rooms = np.split(np.empty(ends[-1], J_ov.dtype), ends[1:])[:-1]

        v, A = shape.v, shape.A
        b, d = np.tril_indices(v) if shape.mirrored else np.indices((A, v)).reshape(2, -1)
        self.place = _places(v) if shape.mirrored else np.arange(A * v).reshape(A, v).T  # in J_pairs, by d and b
        self.J_pairs = np.empty((len(b), shape.Q), J_ov.dtype)

        def read(q: int) -> None:
            self.J_pairs[:, q : q + READ] = J_vv[q : q + READ].reshape(-1, v * v).take(b * v + d, axis=1).T

        each(read, range(0, shape.Q, READ))

    def __call__(self, t2: Any) -> dict[str, Any]:
        shape, t, threads = self.shape, self._packed(t2), team_size()
        o, I, A = shape.o, shape.I, shape.A
        occupied = np.empty((2, o, A, triangle(I)), t.dtype)

        def work(first: int) -> np.ndarray:
            virtual = np.zeros((2, triangle(A), triangle(I)), t.dtype)
            for p in range(A + o - 1 - first, -1, -threads):  # the largest first, so that the rest reuse its memory
                own = slice(triangle(p), triangle(p + 1))  # the pairs pb
                for parity, panel in enumerate(self._panel(p)):
                    product = _contracted(Role.LADDER_COLUMNS, panel=panel, t=t[parity, : len(panel)])
                    if p >= A:
                        occupied[parity, p - A] = product
                        continue
                    virtual[parity, own] += product
                    if p and shape.mirrored:
                        image = _contracted(Role.LADDER_ROWS, panel=panel[: own.start], t=t[parity, own])
                        virtual[parity, : own.start] += image
            return virtual

        even, odd = sum(each(work, range(threads)), np.zeros((2, 1, 1), t.dtype))
        by_ab = np.concatenate([even + odd, even - odd]).T.copy()
        place = _places(A) + triangle(A) * np.tri(A, k=-1, dtype=np.intp).T  # a < b reads the second half
        ladder_vv, ladder_ov = np.empty((I, I, A, A), t.dtype), np.empty((I, I, o, A), t.dtype)
        for ij, (i, j) in enumerate(zip(*np.tril_indices(I))):
            even, odd = occupied[..., ij]
            ladder_vv[i, j], ladder_vv[j, i] = by_ab[ij].take(place), by_ab[ij].take(place.T)
            ladder_ov[i, j], ladder_ov[j, i] = even + odd, even - odd
        return {"ladder_vv": ladder_vv, "ladder_ov": ladder_ov}

    def _packed(self, t2: np.ndarray) -> np.ndarray:
        """The even and the odd part, by cd and ij. The sum over c >= d counts c = d twice."""
        I, v = self.shape.I, self.shape.v
        t, (c, d) = np.empty((2, triangle(I), triangle(v)), self.J_ov.dtype), np.tril_indices(v)
        weight, lower, upper = np.where(c == d, 0.25, 0.5).astype(t.dtype), c * v + d, d * v + c
        for ij, (i, j) in enumerate(zip(*np.tril_indices(I))):
            direct, exchanged = t2[i, j].take(lower), t2[i, j].take(upper)
            t[0, ij], t[1, ij] = weight * (direct + exchanged), weight * (direct - exchanged)
        return t.transpose(0, 2, 1).copy()

    def _panel(self, p: int) -> np.ndarray:
        if p in self.kept:
            return self.kept[p]
        (depth, width), k = self.shape.panels[p], p - self.shape.A
        row = self.J_pairs[self.place[:depth, p]] if k < 0 else self.J_ov[:, k].T
        by_cdb = _contracted(Role.LADDER_INTEGRALS, row=row, pairs=self.J_pairs[: self.shape.pairs(width)])
        by_cdb = by_cdb.take(self.place[:depth, :width], axis=1, mode="clip")  # which spares the bounds' checks
        keeps, shape = p < len(self.rooms), (2, triangle(depth), width)
        panel = self.rooms[p].reshape(shape) if keeps else np.empty(shape, by_cdb.dtype)
        for c in range(depth):
            direct, exchanged, rows = by_cdb[c, : c + 1], by_cdb[: c + 1, c], slice(triangle(c), triangle(c + 1))
            np.add(direct, exchanged, out=panel[0, rows])
            np.subtract(direct, exchanged, out=panel[1, rows])
        if keeps:
            self.kept[p] = panel
        return panel


def _places(n: int) -> np.ndarray:
    """Of each pair among the distinct ones, in either order."""
    places, (first, second) = np.empty((n, n), np.intp), np.tril_indices(n)
    places[first, second] = places[second, first] = np.arange(len(first))
    return places


def _contracted(role: Role, **arguments: np.ndarray) -> Any:
    """On the calling thread, since the team shares out the panels."""
    (result,) = call(module_of(Key(role)), **arguments, executor=Executor(threads=1)).values()
    return result
