"""What the triples take in one set of virtuals, and how they are laid out in a given room."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpccgen.storage.packed import triangle

from .integrals import SLAB, TOGETHER
from .kernels import ALONE, module

MOST_HELD = 1.5e9  # bytes of pairs' factors; more would spare few flops
STRETCH = 5e11  # flops between two checkpoints


class Layout(NamedTuple):
    spill: bool  # each orbital's J_vv lies on disk
    held: float  # bytes, for the pairs' factors
    stretch: int  # triples between two checkpoints
    recent: int = 0  # orbitals' J_vv that a cluster's worker remembers, in as many bytes as the pairs' factors


class SlotSizes(NamedTuple):
    Q: int
    o: int
    v: int
    counts: Sequence[int]  # of each orbital's virtuals
    near: int  # the most occupied orbitals that overlap one
    points: int  # of the Laplace quadrature
    itemsize: int
    workers: int = 0  # among which the orbitals' J_vv are divided

    def layout(self, room: float, threads: float) -> Layout:
        """It needs `lasting` and `working` at least. J_vv stays in memory if the pairs still get half of theirs."""
        spare = room - self.lasting - threads * self.working
        spill = not self.workers and spare - self._integrals < self._held / 2
        spare = spare / 2 if self.workers else spare - self._integrals * (not spill)
        held = min(max(spare, 0), self._held) + 3 * self._pair(max(self.counts))
        stretch = STRETCH // max(self.triple_flops(coupled=bool(self.points)), 1)
        recent = max(min(spare, MOST_HELD), 0) // (self.itemsize * self.Q * triangle(max(self.counts)))
        return Layout(spill, held, int(stretch), int(recent) if self.workers else 0)

    def makings(self, pairs: int, held: float) -> float:
        """How often each of so many pairs' factors are likely to be made."""
        return max(1, np.sqrt(pairs * self._pair(sum(self.counts) // self.o) / held))

    def wanted(self, threads: float) -> float:
        """The bytes that it takes in any room."""
        integrals = min(self._integrals, MOST_HELD) if self.workers else self._integrals
        return self.lasting + threads * self.working + integrals + self._held

    @property
    def lasting(self) -> int:
        """The bytes of the slots, of the pairs of one triple, and of a worker's share of J_vv."""
        Q, o, v = self[:3]
        slots = sum(self.counts) * 2 * v + (1 + self.points) * (sum(self.counts) * (o * v + Q) + o * Q * self.near)
        share = self._integrals // self.workers if self.workers else 0
        return self.itemsize * slots + share + 3 * self._pair(max(self.counts))

    @property
    def working(self) -> int:
        """The bytes of a thread, whether it makes slots, a pair's factors, or an energy."""
        (Q, o, v), n, s = self[:3], max(self.counts), 1 + self.points
        slots = (1 + min(TOGETHER, o)) * Q * triangle(n) + 4 * min(Q * v * v, max(SLAB, v * v)) + 2 * Q * o * o
        pair = Q * triangle(n) + s * self.near * v * n + 7 * s * n * n * (n + self.near)
        return self.itemsize * max(slots, pair, 9 * n**3)

    @property
    def slot_flops(self) -> float:
        """Beside those of MP2's strips."""
        (Q, o, v), n, s = self[:3], sum(self.counts), 1 + self.points
        return 2 * Q * v * n * (7 / 12 * v + n / o + s) + 2 * s * o * v * (v * (n + o * o) + Q * o)

    def pair_flops(self, *, coupled: bool) -> int:
        n = sum(self.counts) // self.o
        sizes = {"Q": self.Q, "v": self.v, "n": n, "m": n, "p": triangle(n), "l": self.near}
        return 2 * module("slot_pair").flops(sizes | {"L": 1 + coupled * self.points}, ALONE)

    def triple_flops(self, *, coupled: bool) -> int:
        n = sum(self.counts) // self.o
        lengths = {"n": n, "x": n + self.near, "y": self.points * (n + self.near)}
        sizes = {f"{name}{slot}": length for name, length in lengths.items() for slot in (1, 2, 3)}
        return module("triple_coupling" if coupled else "triple_energy").flops(sizes | {"L": self.points}, ALONE)

    @property
    def _integrals(self) -> int:
        return self.itemsize * self.Q * sum(map(triangle, self.counts))

    @property
    def _held(self) -> float:
        return min(MOST_HELD, triangle(self.o) * self._pair(sum(self.counts) // self.o + 1))

    def _pair(self, n: int) -> int:
        """The bytes of the factors of two orbitals with so many virtuals."""
        return self.itemsize * 2 * (1 + self.points) * (n + 2) * n * (n + self.near)
