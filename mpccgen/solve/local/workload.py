"""What each stage of a local run takes: flops, bytes, and how far it can be shared out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mpccgen.dsl import Method
from mpccgen.storage.packed import triangle

from ..choice import uncorrected
from .accuracy import Accuracy
from .expected import Shape, expected_slots, expected_triples
from .integrals import SLAB, TOGETHER
from .kernels import ALONE, module
from .spreads import MODES_AT_ONCE
from .sweeps import DIIS_SPACE
from .triples_cost import SlotSizes

INNER_SWEEPS, OUTER_SWEEPS = 5, 2  # as a rule; the second only if one is not enough
ROW_COPIES = 7  # of the amplitudes in a sweep: MP2's, x, their sum, two parts of the residual, the step, and the new x
# Guesses. benchmarks/local.py compares the estimate with the run.
SECONDS_A_CALL, SECONDS_AN_INTEGRAL, SECONDS_A_TRIPLE = 2e-4, 4e-8, 1.2e-3
FLOPS_AN_EIGH = 12  # for each cube of its size
SLACK = 1.15  # on a thread's arrays, for what the allocator holds back


class Stage(NamedTuple):
    flops: float
    shared: float  # bytes, beside the lasting ones
    each: float  # bytes for each thread
    overhead: float = 0  # seconds of one thread, outside the matrix products
    tasks: float = np.inf  # the most that can run side by side
    serial: float = 0  # those of the flops that are one task
    moved: float = 0  # bytes through a cluster's client

    def bytes(self, threads: int) -> float:
        return self.shared + SLACK * threads * self.each


@dataclass(frozen=True)
class Workload:
    method: Method
    accuracy: Accuracy
    sizes: Mapping[str, int]  # o, v, Q and N
    inner: Sequence[Shape]
    outer: Sequence[Shape]
    iterates: bool  # the outer fragments take more than one sweep
    dtype: np.dtype
    workers: int  # of a cluster
    width: int  # of a strip of MP2
    spill: bool = False  # J_vv lies on disk
    slots: Sequence[tuple[Sequence[int], int]] = ()  # of the rough and the fine triples, in place of the expected ones

    @property
    def hands(self) -> int:
        """The processes among which the integrals are divided."""
        return max(self.workers, 1)

    @property
    def lasting(self) -> int:
        """The bytes of J and of what is kept of MP2."""
        o, v, Q, N = (self.sizes[name] for name in "ovQN")
        J_vv = 0 if self.spill else Q * triangle(v) // self.hands
        densities = (2 + bool(self.method.corrections)) * o * v * v
        return self.dtype.itemsize * (Q * o * (o + 2 * v) + J_vv + densities) + 8 * 8 * N * N

    @cached_property
    def stages(self) -> dict[str, Stage]:
        (o, v, Q, N), size = (self.sizes[name] for name in "ovQN"), self.dtype.itemsize
        density, rows = size * o * v * v, size * sum(shape.row for shape in self.outer)
        moments, strips = self._strips("moments"), self._strips("strip")
        transform = 2 * Q**2 * triangle(N) + 2 * Q * N * (N + v) * (v + 2 * o)
        spaces = FLOPS_AN_EIGH * 2 * o * v**3 + sum(map(self.building, self.outer))
        inner = self._sweeps(self.inner, INNER_SWEEPS)
        outer = self._sweeps(self.outer, OUTER_SWEEPS if self.iterates else 1)
        beside = size * sum(shape.row + v * shape.A for shape in self.inner) + sum(map(self.integrals, self.inner))
        building = max(map(self._building_bytes, self.outer), default=0)
        return {
            "integrals": Stage(transform, 0, 0, SECONDS_AN_INTEGRAL * Q * triangle(N), moved=size * Q * o * v),
            "mp2": moments._replace(shared=moments.shared + 2 * density, moved=moments.tasks * 2 * density),
            "fragments": strips._replace(
                flops=strips.flops + spaces,
                shared=strips.shared + 3 * rows + 2 * density,
                each=strips.each + rows + density,
                moved=strips.tasks * (rows + density),
            ),
            "inner": inner._replace(shared=inner.shared + beside + rows, each=max(inner.each, building)),
            "outer": outer._replace(shared=outer.shared + beside, each=max(outer.each, building)),
        } | self._triples(strips)

    def _strips(self, kernel: str) -> Stage:
        """A pass over MP2's amplitudes."""
        o, v, Q = (self.sizes[name] for name in "ovQ")
        width = min(self.width, v)
        (flops, work), count = self._kernel(kernel, {**self.sizes, "c": width}), v / max(width, 1)
        return Stage(count * flops, self.dtype.itemsize * Q * o * v, work, tasks=count)

    @property
    def doubles(self) -> int:
        """The bytes of the finished ones."""
        return self.dtype.itemsize * sum(own.row + self.sizes["v"] * own.A for own in (*self.inner, *self.outer))

    def _triples(self, strips: Stage) -> dict[str, Stage]:
        """The least that they need; they fill what room there is beyond that. Each set of slots takes the strips."""
        (o, v, Q), size, cuts = (self.sizes[name] for name in "ovQ"), self.dtype.itemsize, self.accuracy.triples
        if not self.slot_sizes:
            return {}
        (strong, pairs), (kept, all_pairs) = (expected_triples(cut, o) for cut in (cuts.strong, cuts.kept))
        rough, fine = self.slot_sizes
        flops = strong * rough.triple_flops(coupled=True) + pairs * rough.pair_flops(coupled=True)
        flops += (kept - strong) * rough.triple_flops(coupled=False) + all_pairs * rough.pair_flops(coupled=False)
        again = strong * fine.triple_flops(coupled=False) + pairs * fine.pair_flops(coupled=False)

        def stage(own: SlotSizes, flops: float, calls: int) -> Stage:
            shared, each = self.doubles + own.lasting + strips.shared, max(own.working, 2 * strips.each)
            return Stage(
                strips.flops + own.slot_flops + flops, shared, each, calls * SECONDS_A_TRIPLE, moved=3 * own.lasting
            )

        spaces = FLOPS_AN_EIGH * (2 * o * v**3 + Q**3) + Q * v * v * (Q + 50 * o)
        field = size * v * v * (o + 3 * MODES_AT_ONCE) + size * 4 * min(Q * v * v, max(SLAB, v * v))
        return {
            "triples' virtuals": Stage(spaces, self.doubles + size * o * v * (Q + 2 * v) + 8 * 5 * Q * Q, field),
            "rough triples": stage(rough, flops, kept + all_pairs),
            "fine triples": stage(fine, again, strong + pairs),
        }

    @cached_property
    def slot_sizes(self) -> list[SlotSizes]:
        """Of the rough and the fine triples, if there are any."""
        cuts, (Q, o, v) = self.accuracy.triples, (self.sizes[name] for name in "Qov")
        if not (self.method.corrections and o > 1 and v):
            return []
        slots = self.slots or [expected_slots(cut, cuts.near, self.sizes) for cut in (cuts.rough, cuts.fine)]
        return [
            SlotSizes(Q, o, v, *own, points, self.dtype.itemsize, self.workers)
            for own, points in zip(slots, (cuts.points, 0))
        ]

    def _sweeps(self, shapes: Sequence[Shape], count: int) -> Stage:
        (o, v, Q), size = (self.sizes[name] for name in "ovQ"), self.dtype.itemsize
        method, each, held = uncorrected(self.method), 0, 0
        flops, whole = self._kernel("molecule", self.sizes, method)
        serial = flops
        for shape in shapes:
            I, _, A, X = shape
            row, work = self._kernel("row", {**self.sizes, **shape._asdict(), "i": 1}, method)
            flops += row + 4 * I * I * A**3 + 4 * Q * I * A * (v + A)  # with its pairs', Y's and Z's projections
            given = I * shape.row + X * A * A + Q * I * A
            each = max(each, max(work, size * Q * o * v // 2) + size * given + self.integrals(shape))
            held += size * (shape.row * (ROW_COPIES + (2 * DIIS_SPACE + 1) * (count > 1)) + v * A)
        calls = sum(30 + 2 * shape.I for shape in shapes)
        moved = size * (6 * Q * o * v + 12 * sum(shape.row for shape in shapes))  # Y, Z and the rows, to and fro
        totals = count * calls * SECONDS_A_CALL, o, count * serial, count * moved
        return Stage(count * flops, held + whole + size * Q * o * v, each, *totals)

    def integrals(self, shape: Shape) -> int:
        """The bytes of a fragment's."""
        I, _, A, X = shape
        return self.dtype.itemsize * (X * (self.sizes["Q"] + I * I + self.sizes["o"] * A + triangle(A)) + shape.row)

    def building(self, shape: Shape) -> float:
        """The flops that make a fragment's integrals."""
        (o, v, Q), (I, _, A, X) = (self.sizes[name] for name in "ovQ"), shape
        columns = triangle(A) + o * A + I * I
        return 2 * Q * v * A * (7 / 12 * v + A + o) + Q * columns * (Q + 2 * X) + FLOPS_AN_EIGH * Q**3

    def _building_bytes(self, shape: Shape) -> int:
        (o, v, Q), (I, _, A, _) = (self.sizes[name] for name in "ovQ"), shape
        slabs = 4 * min(Q * v * v, max(SLAB, v * v))
        elements = min(TOGETHER, o) * Q * triangle(A) + 3 * Q * (o * A + I * I) + slabs
        return self.dtype.itemsize * elements + 8 * 7 * Q * Q

    def _kernel(self, name: str, sizes: Mapping[str, int], method: Method | None = None) -> tuple[int, int]:
        """Its flops and its bytes."""
        cost = module(name, method).cost_at(sizes)
        return cost.flops(ALONE), cost.bytes(ALONE, self.dtype.itemsize)
