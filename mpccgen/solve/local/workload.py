"""What each stage of a local run takes: flops, bytes, and how far it can be shared out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mpccgen.dsl import Method
from mpccgen.storage.packed import triangle

from ..choice import uncorrected
from . import residuals
from .accuracy import Accuracy
from .congruence import SLAB
from .expected import (
    MODES,
    OWN_FITTING,
    POINTS,
    SPAN,
    Shape,
    expected_domain,
    expected_own,
    expected_slots,
    expected_triples,
)
from .integrals import TOGETHER
from .kernels import ALONE, module
from .own_fitting import FUNCTIONS
from .spreads import MODES_AT_ONCE
from .sweeps import DIIS_SPACE
from .triples_cost import SlotSizes

SLOT_INTEGRALS, TIERS = "triples' integrals", ("rough triples", "medium triples", "fine triples")  # stages
INNER_SWEEPS, OUTER_SWEEPS = 5, 2  # as a rule; the second only if one is not enough
ROW_COPIES = 8  # in a sweep: MP2's amplitudes, x, their sum, three parts of the residual, the step, and the new x
# Guesses. benchmarks/local.py compares the estimate with the run.
SECONDS_A_CALL, SECONDS_AN_INTEGRAL, SECONDS_A_TRIPLE = 1e-4, 3e-8, 6e-4
FLOPS_AN_EIGH = 30  # for each cube of its size, at the rate of single precision
SLACK = 1.15  # on a thread's arrays, for what the allocator holds back


class StageCost(NamedTuple):
    flops: float
    shared: float  # bytes, beside the lasting ones
    each: float  # bytes for each thread
    overhead: float = 0  # seconds of one thread, outside the matrix products
    tasks: float = np.inf  # the most that can run side by side
    serial: float = 0  # those of the flops that are one task
    moved: float = 0  # bytes through a cluster's client
    kept: float = 0  # bytes of the fragments' integrals, which may lie on disk or be divided among workers

    def bytes(self, threads: int) -> float:
        return self.shared + SLACK * threads * self.each


@dataclass(frozen=True)
class Workload:
    method: Method
    accuracy: Accuracy
    sizes: Mapping[str, int]  # o, v, Q and N; of an open shell, the larger spin's
    spins: int
    inner: Sequence[Shape]
    outer: Sequence[Shape]
    iterates: bool  # the outer fragments take more than one sweep
    dtype: np.dtype
    workers: int  # of a cluster
    spill: bool = False  # J_vv lies on disk
    slots: Sequence[Sequence[int]] = ()  # each orbital's virtuals in each tier, in place of the expected

    @property
    def hands(self) -> int:
        """The processes among which the integrals are divided."""
        return max(self.workers, 1)

    @property
    def lasting(self) -> int:
        """The bytes of J."""
        o, v, Q, N = (self.sizes[name] for name in "ovQN")
        J_vv = 0 if self.spill else Q * triangle(v) // self.hands
        return self.spins * (self.dtype.itemsize * (Q * o * (o + v) + J_vv) + 8 * 9 * N * N)

    @cached_property
    def stages(self) -> dict[str, StageCost]:
        o, v, Q, N = (self.sizes[name] for name in "ovQN")
        transform = 2 * Q**2 * triangle(N) + self.spins * 2 * Q * N * (N + v) * (v + 2 * o)
        inner = self._sweeps(self.inner, INNER_SWEEPS)
        outer = self._sweeps(self.outer, OUTER_SWEEPS if self.iterates else 1)
        return {
            "integrals": StageCost(transform, 0, 0, SECONDS_AN_INTEGRAL * Q * triangle(N), moved=self._J_ov),
            "mp2": self._mp2(),
            "fragments": self._fragments(),
            "inner": inner._replace(shared=inner.shared + self._rows(self.outer), kept=inner.kept + outer.kept),
            "outer": outer._replace(shared=outer.shared + self._rows(self.inner)),
        } | self._triples(outer.kept)

    @property
    def _J_ov(self) -> int:
        return self.dtype.itemsize * self.spins * self.sizes["Q"] * self.sizes["o"] * self.sizes["v"]

    @property
    def _own(self) -> int:
        """The own virtuals of all orbitals."""
        return self.spins * self.sizes["o"] * expected_own(self.accuracy.first_order.virtuals, self.sizes)

    @property
    def _pairs(self) -> int:
        return self.dtype.itemsize * triangle(self._own)

    @property
    def _first_order(self) -> int:
        """The bytes that stay of MP2."""
        return self._J_ov + self._pairs + self.dtype.itemsize * self._own * self.sizes["v"] + 8 * self.sizes["Q"] ** 2

    def _rows(self, shapes: Sequence[Shape]) -> int:
        """The bytes of a level's amplitudes and virtuals."""
        return self.dtype.itemsize * self.spins * sum(self.spins * x.row + self.sizes["v"] * x.A for x in shapes)

    def _mp2(self) -> StageCost:
        (o, v, Q), size, M = (self.sizes[name] for name in "ovQ"), self.dtype.itemsize, self._own
        orbitals, partners = self.spins * o, max((shape.I for shape in self.outer), default=0)
        flops = (
            Q * v * v * orbitals * (orbitals + 3 + POINTS) + 3 * Q * Q * orbitals * v + FLOPS_AN_EIGH * orbitals * v**3
        )
        flops += (POINTS + 4) * Q * M * M + Q * v * M * (2 * POINTS + 4 * partners)
        factors, serial = size * POINTS * Q * M, FLOPS_AN_EIGH * Q**3
        shared = max(2 * self._J_ov + 8 * 4 * Q * Q, max(self._J_ov, self._pairs) + factors + 8 * Q * Q)
        each = size * max(
            3 * POINTS * Q * v + 10 * v * v, 3 * Q * Q + 2 * min(o, 8) * Q * v, 4 * M * M // max(orbitals, 1)
        )
        moved = 4 * self._J_ov + 2 * factors + 2 * self._pairs
        overhead = 3 * SECONDS_A_CALL * orbitals**2
        return StageCost(
            flops + serial, max(shared, self._first_order + factors), each, overhead, orbitals, serial, moved
        )

    def _fragments(self) -> StageCost:
        """With the triples' virtuals."""
        (o, v, Q), size, has_triples = (self.sizes[name] for name in "ovQ"), self.dtype.itemsize, bool(self.slot_sizes)
        domain, widest = expected_domain(self.sizes), SPAN if has_triples else 1
        flops = has_triples * 2 * MODES * Q * v * v * (Q + 60 * o)
        each: float = has_triples * size * 3 * MODES_AT_ONCE * v * v
        for I, _, A, X in self.outer:
            span, beside, own = min(widest * A, v), I * A + I * I, min(Q, OWN_FITTING * X)
            flops += (1 + has_triples) * (FLOPS_AN_EIGH * domain**3 + I * self._own / o * v * v) + 2 * Q * I * v * A
            flops += FUNCTIONS * (Q + 2 * own) * domain**2 / 2 / TOGETHER + FLOPS_AN_EIGH * own**3
            flops += own * domain * span * (7 / 6 * domain + 2 * span)
            flops += own * own * (triangle(A) + beside) + 2 * own * X * (span**2 / 2 + beside)
            held = self.spins * (min(TOGETHER, o) + 1) * (own * span**2 / 2 + (Q + own) * beside)
            held += (1 + self.spins) * min(Q, FUNCTIONS) * v * v / 2
            each = max(each, size * (held + 4 * min(Q * v * v, max(SLAB, v * v))) + 8 * 4 * own * Q)
        shared = self._first_order + 2 * self._rows(self.outer) + has_triples * size * 4 * self.spins * o * domain**2
        kept, tasks = sum(map(self.integrals, self.outer)), -(-len(self.outer) // TOGETHER)
        return StageCost(self.spins * flops, shared, each, tasks=tasks, moved=self._rows(self.outer), kept=kept)

    def _sweeps(self, shapes: Sequence[Shape], count: int) -> StageCost:
        (v, Q), size, spins = (self.sizes[name] for name in "vQ"), self.dtype.itemsize, self.spins
        method, slab = uncorrected(self.method), min(Q, max(residuals.SLAB // max(v, 1) ** 2, residuals.LEAST_ROWS))
        flops = spins * self._kernel("molecule", self.sizes, method)[0]
        each = spins * (self._kernel("molecule", {**self.sizes, "Q": slab}, method)[1] + size * slab * v * v)
        for shape in shapes:
            I, _, A, X = shape
            row, work = self._kernel("row", {**self.sizes, **shape._asdict(), "i": 1}, method)
            flops += spins**2 * (row + 4 * I * I * A**3) + spins * 2 * Q * I * A * v  # with its projections
            given = triangle(spins) * I * shape.row + spins * (X * A * A + Q * I * A)
            each = max(each, max(spins * work, size * Q * I * v) + size * given + self.integrals(shape))
        held = self._rows(shapes) * (ROW_COPIES + (2 * DIIS_SPACE + 1) * (count > 1))
        overhead = count * SECONDS_A_CALL * spins**2 * sum(100 + 3 * shape.I for shape in shapes)
        moved, kept = count * (4 * self._J_ov + 12 * self._rows(shapes)), sum(map(self.integrals, shapes))
        shared = self._first_order + 2 * self._J_ov + held
        return StageCost(count * flops, shared, each, overhead, len(shapes), moved=moved, kept=kept)

    def integrals(self, shape: Shape) -> int:
        """The bytes of a fragment's."""
        I, _, A, X = shape
        span = min(int(SPAN * A), self.sizes["v"]) if self.slot_sizes else A
        own = X * (I * I + I * A + triangle(span)) + self.spins * shape.row
        return self.dtype.itemsize * (X * self.sizes["Q"] + self.spins * own)

    @property
    def beside_triples(self) -> int:
        """The bytes of MP2 and the doubles, with a checkpoint's image of those."""
        return self._first_order + self._pairs + 2 * self._rows([*self.inner, *self.outer])

    def _triples(self, outer_integrals: float) -> dict[str, StageCost]:
        """The least that they need; they fill what room there is beyond that."""
        if not self.slot_sizes:
            return {}
        tiers, stages = self.slot_sizes, {}
        integrals = [own.integrals for own in tiers]
        for n, (own, (triples, pairs)) in enumerate(zip(tiers, self.tier_counts)):
            flops = own.slot_flops + triples * own.triple_flops(coupled=False) + pairs * own.pair_flops(coupled=False)
            if own.points:
                strong, their_pairs = expected_triples(self.accuracy.triples.strengths[1], own.o, self.spins)
                flops += strong * own.triple_flops(coupled=True) + their_pairs * own.pair_flops(coupled=True)
            shared, overhead = self.beside_triples + own.lasting, (triples + 2 * pairs) * SECONDS_A_TRIPLE
            cost = StageCost(flops, shared, own.working, overhead, moved=3 * own.lasting, kept=sum(integrals[n:]))
            stages[TIERS[n]] = cost
        making = StageCost(0, self.beside_triples, tiers[-1].working, kept=outer_integrals + sum(integrals))
        return {SLOT_INTEGRALS: making} | stages

    @property
    def tier_counts(self) -> list[tuple[int, int]]:
        """The triples that are expected in each tier, and the pairs in them."""
        strengths = self.accuracy.triples.strengths
        over = [expected_triples(least, own.o, self.spins) for least, own in zip(strengths, self.slot_sizes)]
        return [(triples - stronger, pairs) for (triples, pairs), (stronger, _) in zip(over, [*over[1:], (0, 0)])]

    @cached_property
    def slot_sizes(self) -> list[SlotSizes]:
        """Of each tier, if there are triples."""
        cuts, (Q, o, v) = self.accuracy.triples, (self.sizes[name] for name in "Qov")
        if not (self.method.corrections and self.outer):
            return []
        expected, (near, *_) = zip(*(expected_slots(cut, cuts.near, self.sizes) for cut in cuts.virtuals))
        X = sum(shape.X for shape in self.outer) // len(self.outer)
        return [
            SlotSizes(Q, X, o, v, self._own, counts, near, 0 if tier else cuts.points, self.dtype.itemsize)
            for tier, counts in enumerate(self.slots or [self.spins * own for own in expected])
        ]

    def _kernel(self, name: str, sizes: Mapping[str, int], method: Method) -> tuple[int, int]:
        """Its flops and its bytes, for a closed shell."""
        cost = module(name, method).cost_at(sizes)
        return cost.flops(ALONE), cost.bytes(ALONE, self.dtype.itemsize)
