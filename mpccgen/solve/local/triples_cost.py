"""What the triples take in one set of virtuals, and how they are laid out in a given room."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpccgen.storage.packed import triangle

from .expected import SPAN
from .kernels import ALONE, module

MOST_HELD = 1.5e9  # bytes of pairs' factors; more would spare few flops
STRETCH = 5e11  # flops between two checkpoints


class Layout(NamedTuple):
    held: float  # bytes, for the pairs' factors
    stretch: int  # triples between two checkpoints
    recent: int = 0  # orbitals' integrals that are remembered, where those lie on disk or on other workers


class SlotSizes(NamedTuple):
    Q: int
    X: int  # a fragment's fitting functions
    o: int
    v: int
    own: int  # the length of a row of the pairs
    counts: Sequence[int]  # of each orbital's virtuals
    near: int  # the occupied orbitals that overlap one
    points: int  # of the Laplace quadrature
    itemsize: int

    def layout(self, spare: float, *, fetched: bool) -> Layout:
        """`spare` is the bytes beyond `lasting` and `working`. Integrals that are `fetched` get up to half of them."""
        recent = min(max(spare, 0) / 2, self._fetched) * fetched
        held = min(max(spare - recent, 0), self._held) + 3 * self._pair(max(self.counts))
        stretch = STRETCH // max(self.triple_flops(coupled=bool(self.points)), 1)
        return Layout(held, int(stretch), int(recent // self._integrals(max(self.counts))))

    def makings(self, pairs: int, held: float) -> float:
        """How often each of so many pairs' factors are likely to be made."""
        return max(1, np.sqrt(pairs * self._pair(self._mean) / held))

    def wanted(self, *, fetched: bool) -> float:
        """The spare bytes that it can use."""
        return self._held + fetched * self._fetched

    @property
    def lasting(self) -> int:
        """The bytes of the slots, and of the pairs of one triple."""
        every, s = sum(self.counts), 1 + self.points
        slots = every * (2 * self.v + s * (self.own + self.Q) + self.near * self.own // len(self.counts))
        return self.itemsize * (slots + s * len(self.counts) * self.Q * self.near) + 3 * self._pair(max(self.counts))

    @property
    def working(self) -> int:
        """The bytes of a thread, whether it makes slots, a pair's factors, or an energy."""
        n, s = max(self.counts), 1 + self.points
        slot = 3 * self.X * triangle(int(2 * SPAN * n)) // 2 + s * (2 * n * self.own + self.Q * (self.v + self.o))
        return self.itemsize * max(slot, 7 * s * n * n * (n + self.near), 8 * n**3)

    @property
    def integrals(self) -> int:
        """Their bytes."""
        return sum(map(self._integrals, self.counts))

    @property
    def slot_flops(self) -> float:
        (Q, X, o, v, own), n, s = self[:5], sum(self.counts), 1 + self.points
        pairs = 2 * n * own * own / len(self.counts) * (self.near if self.points else 1)
        return pairs + 2 * s * Q * v * (n + len(self.counts) * o) + 3 * X * n * (2 * self._mean) ** 2

    def pair_flops(self, *, coupled: bool) -> int:
        n = self._mean
        sizes = {"Q": self.Q, "F": self.X, "n": n, "m": n, "p": triangle(n), "l": self.near}
        return 2 * module("slot_pair").flops(sizes | {"L": 1 + coupled * self.points}, ALONE)

    def triple_flops(self, *, coupled: bool) -> int:
        link = 2 * (self._mean + self.near)
        lengths = {"n": self._mean, "x": link, "y": self.points * link}
        sizes = {f"{name}{slot}": length for name, length in lengths.items() for slot in (1, 2, 3)}
        return module("triple_coupling" if coupled else "triple_energy").flops(sizes | {"L": self.points}, ALONE)

    @property
    def _mean(self) -> int:
        """Weighted as the cost of a triple weights them."""
        return int(np.mean(np.power(self.counts, 2)) ** (1 / 2))

    def _integrals(self, n: int) -> int:
        return self.itemsize * max(self.X, 1) * (triangle(n) + self.Q)

    @property
    def _fetched(self) -> float:
        return min(MOST_HELD, len(self.counts) * self._integrals(max(self.counts)))

    @property
    def _held(self) -> float:
        return min(MOST_HELD, triangle(len(self.counts)) * self._pair(self._mean + 1))

    def _pair(self, n: int) -> int:
        """The bytes of the factors of two orbitals with so many virtuals."""
        return self.itemsize * 2 * (1 + self.points) * (n + 2) * n * (n + self.near)
