"""The undressed particle ladder over distinct pairs. This file packs and keeps what the kernels contract.

The parts of t2 that are even and odd in c and d meet only (pc|bd) + (pd|bc) and (pc|bd) - (pd|bc), so c >= d and
i >= j suffice. Each orbital p has a panel of both, with a row for each pair cd and a column for each b. For virtual p
they are symmetric matrices in the pairs pb and cd, so a panel ends at b, c <= p and serves as its mirror image too.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mpccgen.chem.packed import triangle
from mpccgen.kernels.keys import Key
from mpccgen.kernels.modules import call, module_of
from mpccgen.kernels.roles import Role
from mpccgen.runtime import Executor, memory
from mpccgen.runtime.threads import each, team_size

READ = 16  # matrices of J_vv at a time


@dataclass(frozen=True)
class LadderShape:
    """The panels of the virtual orbitals and then of the occupied ones, and what they cost."""

    o: int
    v: int
    Q: int
    share: float  # of the integrals that is kept; the rest are built again in each pass

    @cached_property
    def panels(self) -> list[int]:
        """The width of each."""
        return [*range(1, self.v + 1), *[self.v] * self.o]

    @cached_property
    def elements(self) -> list[int]:
        return [2 * triangle(width) * width for width in self.panels]

    @cached_property
    def kept(self) -> int:
        """So many of the first panels."""
        return int(np.searchsorted(np.cumsum(self.elements), self.share * sum(self.elements), side="right"))

    @property
    def held(self) -> int:
        """The elements that stay between passes."""
        return sum(self.elements[: self.kept]) + self.Q * triangle(self.v)

    def flops(self, passes: int) -> int:
        building = [self.Q * elements for elements in self.elements]
        contracted = sum(self.elements) + sum(self.elements[: self.v])
        return sum(building[: self.kept]) + passes * (sum(building[self.kept :]) + 2 * triangle(self.o) * contracted)

    def bytes_with(self, kernel: int, itemsize: int, threads: int) -> int:
        """The most that a pass needs, if the kernel that takes the ladder's results needs so many bytes."""
        o, v = self.o, self.v
        packed, results = 2 * triangle(v) * triangle(o), o * o * v * (v + o)
        building = (4 if self.kept < len(self.panels) else 3) * v**3
        panels = self.Q * triangle(v) * (not self.share) + READ * v * v + threads * (2 * packed + building)
        return max(kernel + itemsize * results, itemsize * (packed + max(panels, results + 4 * packed)))


class Ladder:
    """Gives the kernels' arguments `ladder_vv` and `ladder_ov`: t2 contracted with (ac|bd), and with (kc|bd)."""

    def __init__(self, shape: LadderShape, J_ov: np.ndarray, J_vv: Any) -> None:
        self.shape, self.J_ov, self.kept = shape, J_ov, dict[int, np.ndarray]()
        # One array, since panels of many sizes would leave the heap full of holes.
        ends = np.cumsum([0, *shape.elements[: shape.kept]])
        self.rooms = np.split(np.empty(ends[-1], J_ov.dtype), ends[1:])[:-1]

        v = shape.v
        b, d = np.tril_indices(v)
        self.place = _places(v)  # in J_pairs, by d and b
        self.J_pairs = np.empty((len(b), shape.Q), J_ov.dtype)

        def read(q: int) -> None:
            self.J_pairs[:, q : q + READ] = J_vv[q : q + READ].reshape(-1, v * v).take(b * v + d, axis=1).T

        each(read, range(0, shape.Q, READ))

    def __call__(self, t2: Any) -> dict[str, Any]:
        shape, t, threads = self.shape, self._packed(t2), team_size()
        o, v = shape.o, shape.v
        occupied = np.empty((2, o, v, triangle(o)), t.dtype)

        def work(first: int) -> np.ndarray:
            virtual = np.zeros((2, triangle(v), triangle(o)), t.dtype)
            for p in range(v + o - 1 - first, -1, -threads):  # the largest first, so that the rest reuse its memory
                own = slice(triangle(p), triangle(p + 1))  # the pairs pb
                for parity, panel in enumerate(self._panel(p)):
                    product = _contracted(Role.LADDER_COLUMNS, panel=panel, t=t[parity, : len(panel)])
                    if p >= v:
                        occupied[parity, p - v] = product
                        continue
                    virtual[parity, own] += product
                    if p:
                        image = _contracted(Role.LADDER_ROWS, panel=panel[: own.start], t=t[parity, own])
                        virtual[parity, : own.start] += image
            return virtual

        even, odd = sum(each(work, range(threads)), np.zeros((2, 1, 1), t.dtype))
        by_ab = np.concatenate([even + odd, even - odd]).T.copy()
        place = self.place + triangle(v) * np.tri(v, k=-1, dtype=np.intp).T  # a < b reads the second half
        ladder_vv, ladder_ov = np.empty((o, o, v, v), t.dtype), np.empty((o, o, o, v), t.dtype)
        for ij, (i, j) in enumerate(zip(*np.tril_indices(o))):
            even, odd = occupied[..., ij]
            ladder_vv[i, j], ladder_vv[j, i] = by_ab[ij].take(place), by_ab[ij].take(place.T)
            ladder_ov[i, j], ladder_ov[j, i] = even + odd, even - odd
        memory.return_freed()  # the threads' freed panels are of no use to the next kernel
        return {"ladder_vv": ladder_vv, "ladder_ov": ladder_ov}

    def _packed(self, t2: np.ndarray) -> np.ndarray:
        """The even and the odd part, by cd and ij. The sum over c >= d counts c = d twice."""
        o, v = self.shape.o, self.shape.v
        t, (c, d) = np.empty((2, triangle(o), triangle(v)), self.J_ov.dtype), np.tril_indices(v)
        weight, lower, upper = np.where(c == d, 0.25, 0.5).astype(t.dtype), c * v + d, d * v + c
        for ij, (i, j) in enumerate(zip(*np.tril_indices(o))):
            direct, exchanged = t2[i, j].take(lower), t2[i, j].take(upper)
            t[0, ij], t[1, ij] = weight * (direct + exchanged), weight * (direct - exchanged)
        return t.transpose(0, 2, 1).copy()

    def _panel(self, p: int) -> np.ndarray:
        if p in self.kept:
            return self.kept[p]
        width, k = self.shape.panels[p], p - self.shape.v
        row = self.J_pairs[self.place[:width, p]] if k < 0 else self.J_ov[:, k].T
        by_cdb = _contracted(Role.LADDER_INTEGRALS, row=row, pairs=self.J_pairs[: triangle(width)])
        by_cdb = by_cdb.take(self.place[:width, :width], axis=1, mode="clip")  # which spares the bounds' checks
        keeps, shape = p < len(self.rooms), (2, triangle(width), width)
        panel = self.rooms[p].reshape(shape) if keeps else np.empty(shape, by_cdb.dtype)
        for c in range(width):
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
