"""The undressed particle ladder over distinct pairs. This file packs and keeps what the kernels contract.

The parts of t2 that are even and odd in c and d meet only (pc|bd) + (pd|bc) and (pc|bd) - (pd|bc), so c >= d and
i >= j suffice. Each orbital p has a panel of both, with a row for each pair cd and a column for each b. For virtual p
they are symmetric matrices in the pairs pb and cd, so a panel ends at b, c <= p and serves its mirror image too.
"""

from dataclasses import dataclass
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
    """The panels of the virtual orbitals and then of the occupied ones, and what they cost."""

    o: int
    v: int
    Q: int
    share: float  # of the integrals that is kept; the rest are built again in each pass

    @property
    def widths(self) -> list[int]:
        return [*range(1, self.v + 1), *[self.v] * self.o]

    @property
    def elements(self) -> list[int]:
        return [2 * triangle(n) * n for n in self.widths]

    @property
    def kept(self) -> int:
        """So many of the first panels."""
        return int(np.searchsorted(np.cumsum(self.elements), self.share * sum(self.elements), side="right"))

    @property
    def held(self) -> int:
        """The elements that stay between passes."""
        return sum(self.elements[: self.kept]) + self.Q * triangle(self.v)

    def flops(self, passes: int) -> int:
        elements, kept = self.elements, self.kept
        building = self.Q * (sum(elements[:kept]) + passes * sum(elements[kept:]))
        return building + passes * 2 * triangle(self.o) * (sum(elements) + sum(elements[: self.v]))

    def bytes_with(self, kernel: int, itemsize: int, threads: int) -> int:
        """The most that a pass needs, if the kernel that takes the ladder's results needs so many bytes."""
        pairs, results = triangle(self.v) * triangle(self.o), self.o**2 * self.v * (self.v + self.o)
        panels = self.Q * triangle(self.v) + 2 * pairs + threads * (4 * pairs + 3 * self.v**3)
        return max(kernel + itemsize * results, itemsize * max(panels, 2 * results + 8 * pairs))


class Ladder:
    """Gives the kernels' arguments `ladder_vv` and `ladder_ov`: t2 contracted with (ac|bd), and with (kc|bd)."""

    def __init__(self, shape: LadderShape, J_ov: np.ndarray, J_vv: Any) -> None:
        self.shape, self.J_ov, self.widths = shape, J_ov, shape.widths
        # One array, since panels of growing size would leave the heap full of holes.
        ends = np.cumsum([0, *shape.elements[: shape.kept]])
        self.rooms = np.split(np.empty(ends[-1], J_ov.dtype), ends[1:])[:-1]
        self.kept: dict[int, np.ndarray] = {}
        self.c, self.d = np.tril_indices(shape.v)
        self.place = np.empty((shape.v, shape.v), np.intp)  # of each pair, in either order
        self.place[self.c, self.d] = self.place[self.d, self.c] = np.arange(len(self.c))
        self.J_pairs = np.empty((len(self.c), shape.Q), J_ov.dtype)
        for q in range(0, shape.Q, READ):
            self.J_pairs[:, q : q + READ] = J_vv[q : q + READ][:, self.c, self.d].T

    def __call__(self, t2: Any) -> dict[str, Any]:
        o, v, t = self.shape.o, self.shape.v, self._packed(t2)
        occupied, threads = np.empty((2, o, v, triangle(o)), t.dtype), team_size()

        def work(first: int) -> np.ndarray:
            virtual = np.zeros_like(t)
            for p in range(first, v + o, threads):
                rows = slice(triangle(self.widths[p]))
                own = slice(triangle(p), triangle(p + 1))  # the pairs pb
                for parity, panel in enumerate(self._panel(p)):
                    product = _contracted(Role.LADDER_COLUMNS, panel=panel, t=t[parity, rows])
                    if p >= v:
                        occupied[parity, p - v] = product
                        continue
                    virtual[parity, own] += product
                    if p:
                        image = _contracted(Role.LADDER_ROWS, panel=panel[: own.start], t=t[parity, own])
                        virtual[parity, : own.start] += image
            return virtual

        even, odd = sum(each(work, range(threads)), np.zeros_like(t))
        ordered = self.place + len(self.c) * np.tri(v, k=-1, dtype=np.intp).T  # a < b reads the second half
        by_ab = np.concatenate([even + odd, even - odd]).T.copy()
        ladder_vv, ladder_ov = np.empty((o, o, v, v), t.dtype), np.empty((o, o, o, v), t.dtype)
        for ij, (i, j) in enumerate(zip(*np.tril_indices(o))):
            even, odd = occupied[..., ij]
            ladder_vv[i, j], ladder_vv[j, i] = by_ab[ij].take(ordered), by_ab[ij].take(ordered.T)
            ladder_ov[i, j], ladder_ov[j, i] = even + odd, even - odd
        return {"ladder_vv": ladder_vv, "ladder_ov": ladder_ov}

    def _packed(self, t2: np.ndarray) -> np.ndarray:
        """The even and the odd part, by cd and ij. The sum over c >= d counts c = d twice."""
        t = np.empty((2, triangle(self.shape.o), len(self.c)), self.J_ov.dtype)
        weight = np.where(self.c == self.d, 0.25, 0.5).astype(t.dtype)
        for ij, (i, j) in enumerate(zip(*np.tril_indices(self.shape.o))):
            direct, exchanged = t2[i, j][self.c, self.d], t2[i, j][self.d, self.c]
            t[:, ij] = weight * (direct + exchanged), weight * (direct - exchanged)
        return t.transpose(0, 2, 1).copy()

    def _panel(self, p: int) -> np.ndarray:
        if p in self.kept:
            return self.kept[p]
        n, k = self.widths[p], p - self.shape.v
        row = self.J_pairs[triangle(p) : triangle(n)] if k < 0 else self.J_ov[:, k].T
        by_cdb = _contracted(Role.LADDER_INTEGRALS, row=row, pairs=self.J_pairs[: triangle(n)])
        by_cdb = by_cdb.take(self.place[:n, :n], axis=1)
        keeps, shape = p < len(self.rooms), (2, triangle(n), n)
        panel = self.rooms[p].reshape(shape) if keeps else np.empty(shape, by_cdb.dtype)
        for c in range(n):
            direct, exchanged, rows = by_cdb[c, : c + 1], by_cdb[: c + 1, c], slice(triangle(c), triangle(c + 1))
            np.add(direct, exchanged, out=panel[0, rows])
            np.subtract(direct, exchanged, out=panel[1, rows])
        if keeps:
            self.kept[p] = panel
        return panel


def _contracted(role: Role, **arguments: np.ndarray) -> Any:
    """On the calling thread, since the team shares out the panels."""
    (result,) = call(module_of(Key(role)), **arguments, executor=Executor(threads=1)).values()
    return result
