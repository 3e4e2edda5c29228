"""What each stage of a local run takes, and from that how it is to be done within a budget."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from mpccgen.cluster.estimate import IDLE_WORKER, OnCluster, check_worker
from mpccgen.cluster.shares import BANDWIDTH, Spread
from mpccgen.cluster.shares import Shape as ClusterShape
from mpccgen.dsl import Method
from mpccgen.runtime.threads import team
from mpccgen.settings import Settings
from mpccgen.storage.integrals import Storage, transform_memory
from mpccgen.storage.packed import triangle

from ..choice import uncorrected
from ..plan import matmul_rate
from ..planning import Budget, busy_threads, precision_for, too_little
from .accuracy import ONE_SWEEP, Accuracy
from .expected import Shape, expected_shapes, expected_slots, expected_triples
from .fragment import Fragment
from .integrals import SLAB, TOGETHER
from .kernels import ALONE, module
from .spreads import MODES_AT_ONCE
from .sweeps import DIIS_SPACE
from .triples_cost import Layout, SlotSizes

WIDTHS = (16, 8, 4, 2, 1)  # of a strip of MP2; the products run no faster on a wider one
INNER_SWEEPS, OUTER_SWEEPS = 5, 2  # as a rule; the second only if one is not enough
ROW_COPIES = 7  # of the amplitudes in a sweep: MP2's, x, their sum, two parts of the residual, the step, and the new x
# Guesses. benchmarks/local.py compares the estimate with the run.
EFFICIENCY = 0.65  # of the matrix product's rate
SECONDS_A_CALL, SECONDS_AN_INTEGRAL, FLOPS_AN_EIGH = 2e-4, 4e-8, 12  # the last for each cube of its size
SECONDS_A_TRIPLE = 1.2e-3
WAITING = 2, 0.3  # seconds for a cluster's messages: in any run, and for each occupied orbital
SLACK = 1.15  # on a thread's arrays, for what the allocator holds back


class Stage(NamedTuple):
    flops: float
    shared: float  # bytes, beside the plan's lasting ones
    each: float  # bytes for each thread
    overhead: float = 0  # seconds of one thread, outside the matrix products
    tasks: float = np.inf  # the most that can run side by side
    serial: float = 0  # those of the flops that are one task
    moved: float = 0  # bytes through a cluster's client

    def bytes(self, threads: int) -> float:
        return self.shared + SLACK * threads * self.each


@dataclass(frozen=True)
class Plan:
    """Only `width` and `keeps` change the rounding of a result, and only where memory is short."""

    method: Method
    accuracy: Accuracy
    sizes: Mapping[str, int]  # o, v, Q and N
    budget: Budget
    inner: Sequence[Shape]
    outer: Sequence[Shape]
    iterates: bool  # the outer fragments take more than one sweep
    dtype: np.dtype
    most_threads: int
    most_sweeps: int
    spill: bool = False  # J_vv lies on disk
    width: int = WIDTHS[0]
    slots: Sequence[tuple[Sequence[int], int]] = ()  # of the rough and the fine triples, in place of the expected ones

    def with_fragments(self, inner: Sequence[Fragment], outer: Sequence[Fragment], tolerance: float) -> "Plan":
        """In place of the expected ones."""
        levels = ((inner, self.accuracy.inner), (outer, self.accuracy.outer))
        inside, outside = ([Shape.of(own, cuts, self.sizes) for own in fragments] for fragments, cuts in levels)
        return replace(self, inner=inside, outer=outside, iterates=tolerance < ONE_SWEEP)

    @property
    def lasting(self) -> int:
        """The bytes of J and of what is kept of MP2."""
        o, v, Q = (self.sizes[name] for name in "ovQ")
        J_vv, densities = (
            0 if self.spill else Q * triangle(v) // self._hands,
            (2 + bool(self.method.corrections)) * o * v * v,
        )
        return self.dtype.itemsize * (Q * o * (o + 2 * v) + J_vv + densities) + 8 * 8 * self.sizes["N"] ** 2

    @property
    def room(self) -> float:
        """The bytes for a stage. On a cluster they are a worker's, and its client is taken to need as many."""
        free = self.budget.limit - self.budget.held
        if cluster := self.cluster:
            free = (free / (cluster.workers + 1) if cluster.local else cluster.memory) - IDLE_WORKER
        return free - self.lasting

    @property
    def cluster(self) -> ClusterShape | None:
        return self.budget.cluster.shape if self.budget.cluster else None

    @property
    def workers(self) -> int:
        return self.cluster.workers if self.cluster else 0

    @property
    def _hands(self) -> int:
        """The processes among which the integrals are divided."""
        return max(self.workers, 1)

    @cached_property
    def threads(self) -> int:
        """Those that every stage has room for."""
        if self.cluster:
            return self.cluster.threads
        counts = range(self.most_threads, 1, -1)
        return next((n for n in counts if all(stage.bytes(n) <= self.room for stage in self.stages.values())), 1)

    @cached_property
    def keeps(self) -> int:
        """The number of outer fragments whose integrals are kept. The others' are made twice."""
        spare = self.room - max(self.stages[name].bytes(self.threads) for name in ("inner", "outer"))
        return sum(held <= spare * self._hands for held in accumulate(map(self._integrals, self.outer)))

    @property
    def storage(self) -> Storage:
        return Storage(self.dtype, self.spill, threads=self.threads)

    @cached_property
    def bytes(self) -> int:
        """The most that it adds to the process, and with any local workers to the machine."""
        if not self.cluster:
            return max(transform_memory(self.sizes, self.storage), self._own_bytes)
        client = self.lasting + max(stage.shared + stage.each for stage in self.stages.values())
        return int(client + self.cluster.local * self.workers * self.worker_bytes)

    @property
    def worker_bytes(self) -> int:
        return max(IDLE_WORKER + self._own_bytes, self._integrals_on_cluster.worker_bytes)

    @property
    def _own_bytes(self) -> int:
        kept = dict.fromkeys(("inner", "outer"), sum(map(self._integrals, self.outer[: self.keeps])) / self._hands)
        stages = [stage.bytes(self.threads) + kept.get(name, 0) for name, stage in self.stages.items()]
        return int(self.lasting + max(*stages, min(self.wanted_by_triples, self.room)))

    @property
    def _integrals_on_cluster(self) -> OnCluster:
        assert self.cluster
        return OnCluster(Spread(shape=self.cluster), self.sizes, self.storage, ())

    def check(self) -> None:
        if self.cluster:
            check_worker(self.worker_bytes, self.cluster)
        if not self.fits:
            raise too_little(self.budget.held + self.bytes, self.budget.limit)

    @property
    def fits(self) -> bool:
        workers_fit = not self.cluster or self.worker_bytes <= self.cluster.memory
        return workers_fit and self.budget.held + self.bytes <= self.budget.limit

    def cluster_figures(self) -> dict[str, int]:
        """As a dry run's document holds them."""
        integrals, moved = self._integrals_on_cluster, sum(stage.moved for stage in self.stages.values())
        figures = {"workers": self.workers, "worker_threads": self.threads, "worker_memory_bytes": self.worker_bytes}
        return figures | {"shard_bytes": int(integrals.shard_bytes), "bytes_moved": int(integrals.setup_bytes + moved)}

    @property
    def flops(self) -> int:
        again = sum(map(self._building, self.outer[self.keeps :]))
        for level, own in enumerate(self.slot_sizes):
            triples, pairs = expected_triples(self.accuracy.triples.strong, own.o)
            remade = min(pairs * (own.makings(pairs, self.layout(level).held) - 1), 2 * triples)
            again += remade * own.pair_flops(coupled=bool(own.points))
        return int(again + sum(stage.flops for stage in self.stages.values()))

    @property
    def seconds(self) -> float:
        rate, stages = EFFICIENCY * _thread_rate(self.dtype), self.stages.values()
        threads, again = self._hands * self.threads, self.flops - sum(stage.flops for stage in stages)
        seconds = again / rate / threads
        if self.cluster:
            seconds += sum(stage.moved for stage in stages) / BANDWIDTH + WAITING[0] + WAITING[1] * self.sizes["o"]
        for own in stages:
            shared_out = (own.flops - own.serial) / rate + own.overhead
            seconds += own.serial / rate + shared_out / max(min(threads, own.tasks), 1)
        return seconds

    @cached_property
    def stages(self) -> dict[str, Stage]:
        o, v, Q, N = (self.sizes[name] for name in "ovQN")
        size, strip = self.dtype.itemsize, {**self.sizes, "c": min(self.width, v)}
        strips, sums = v / max(strip["c"], 1), 2 * size * o * v * v
        moments, work = self._kernel("moments", strip)
        bare = SECONDS_AN_INTEGRAL * Q * triangle(N)
        stages = {
            "integrals": Stage(
                2 * Q**2 * triangle(N) + 2 * Q * N * (N + v) * (v + 2 * o), 0, 0, bare, moved=size * Q * o * v
            ),
            "mp2": Stage(strips * moments, size * Q * o * v + sums, work, tasks=strips, moved=strips * sums),
        }
        again, work = self._kernel("strip", strip)
        rows, far = size * sum(shape.row for shape in self.outer), size * o * v * v
        inner = self._sweeps(self.inner, INNER_SWEEPS)
        outer = self._sweeps(self.outer, OUTER_SWEEPS if self.iterates else 1)
        beside = size * sum(shape.row + v * shape.A for shape in self.inner) + sum(map(self._integrals, self.inner))
        building = max(map(self._building_bytes, self.outer), default=0)
        projecting = Stage(strips * again, size * Q * o * v + 3 * rows + 2 * far, work + rows + far, tasks=strips)
        spaces = FLOPS_AN_EIGH * 2 * o * v**3 + sum(map(self._building, self.outer))
        stages |= {
            "fragments": projecting._replace(flops=projecting.flops + spaces, moved=strips * (rows + far)),
            "inner": inner._replace(shared=inner.shared + beside + rows, each=max(inner.each, building)),
            "outer": outer._replace(shared=outer.shared + beside, each=max(outer.each, building)),
        }
        return stages | self._triples(Stage(strips * again, size * Q * o * v, work))

    def layout(self, level: int) -> Layout:
        """Of the rough or the fine triples."""
        return self.slot_sizes[level].layout(self.room - self._doubles, SLACK * self.threads)

    @property
    def wanted_by_triples(self) -> float:
        """The bytes beyond which they leave any room unused."""
        return max((self._doubles + own.wanted(SLACK * self.threads) for own in self.slot_sizes), default=0)

    @property
    def _doubles(self) -> int:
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
            shared, each = self._doubles + own.lasting + strips.shared, max(own.working, 2 * strips.each)
            return Stage(
                strips.flops + own.slot_flops + flops, shared, each, calls * SECONDS_A_TRIPLE, moved=3 * own.lasting
            )

        spaces = FLOPS_AN_EIGH * (2 * o * v**3 + Q**3) + Q * v * v * (Q + 50 * o)
        field = size * v * v * (o + 3 * MODES_AT_ONCE) + size * 4 * min(Q * v * v, max(SLAB, v * v))
        return {
            "triples' virtuals": Stage(spaces, self._doubles + size * o * v * (Q + 2 * v) + 8 * 5 * Q * Q, field),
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
            each = max(each, max(work, size * Q * o * v // 2) + size * given + self._integrals(shape))
            held += size * (shape.row * (ROW_COPIES + (2 * DIIS_SPACE + 1) * (count > 1)) + v * A)
        calls = sum(30 + 2 * shape.I for shape in shapes)
        moved = size * (6 * Q * o * v + 12 * sum(shape.row for shape in shapes))  # Y, Z and the rows, to and fro
        totals = count * calls * SECONDS_A_CALL, o, count * serial, count * moved
        return Stage(count * flops, held + whole + size * Q * o * v, each, *totals)

    def _integrals(self, shape: Shape) -> int:
        """The bytes of a fragment's."""
        I, _, A, X = shape
        return self.dtype.itemsize * (X * (self.sizes["Q"] + I * I + self.sizes["o"] * A + triangle(A)) + shape.row)

    def _building(self, shape: Shape) -> float:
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


def plan_for(method: Method, accuracy: Accuracy, sizes: Mapping[str, int], settings: Settings, budget: Budget) -> Plan:
    """The fastest that fits, or else the leanest. J_vv leaves memory first, since a disk costs less than any flops."""
    flops = 4 * sizes["Q"] * (sizes["o"] * sizes["v"]) ** 2
    inner, outer = (expected_shapes(cuts, sizes) for cuts in (accuracy.inner, accuracy.outer))
    how = accuracy.tolerance < ONE_SWEEP, precision_for(flops, settings, None), busy_threads(flops), settings.max_cycle
    plan = Plan(method, accuracy, sizes, budget, inner, outer, *how)
    if plan.cluster:  # whose workers divide the integrals, and keep none on disk
        return next((lean for width in WIDTHS if (lean := replace(plan, width=width)).fits), replace(plan, width=1))
    is_roomy = plan.keeps == len(outer) and plan.wanted_by_triples <= plan.room
    if plan.fits and plan.threads == plan.most_threads and is_roomy:
        return plan
    spilled = [replace(plan, spill=True, width=width) for width in WIDTHS]
    return next((lean for lean in spilled if lean.fits), spilled[-1])


@cache
def _thread_rate(dtype: np.dtype) -> float:
    """Measured on one thread, since each task runs on one."""
    with team(1):
        return matmul_rate.__wrapped__(dtype)
