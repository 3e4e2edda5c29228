"""How a local run is to be done within a budget."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import accumulate

import numpy as np

from mpccgen.cluster.estimate import IDLE_WORKER, OnCluster, check_worker
from mpccgen.cluster.shares import BANDWIDTH, Spread
from mpccgen.cluster.shares import Shape as ClusterShape
from mpccgen.dsl import Method
from mpccgen.runtime.threads import team
from mpccgen.settings import Settings
from mpccgen.storage.integrals import Storage, transform_memory

from ..plan import matmul_rate
from ..planning import Budget, busy_threads, precision_for, too_little
from .accuracy import ONE_SWEEP, Accuracy
from .expected import Shape, expected_shapes, expected_triples
from .fragment import Fragment
from .triples_cost import Layout
from .workload import SLACK, Workload

WIDTHS = (16, 8, 4, 2, 1)  # of a strip of MP2; the products run no faster on a wider one
# Guesses. benchmarks/local.py compares the estimate with the run.
EFFICIENCY = 0.65  # of the matrix product's rate
WAITING = 2, 0.3  # seconds for a cluster's messages: in any run, and for each occupied orbital


@dataclass(frozen=True, kw_only=True)
class Plan(Workload):
    """Only `width` and `keeps` change the rounding of a result, and only where memory is short."""

    budget: Budget
    most_threads: int
    most_sweeps: int

    def with_fragments(self, inner: Sequence[Fragment], outer: Sequence[Fragment], tolerance: float) -> "Plan":
        """In place of the expected ones."""
        levels = ((inner, self.accuracy.inner), (outer, self.accuracy.outer))
        inside, outside = ([Shape.of(own, cuts, self.sizes) for own in fragments] for fragments, cuts in levels)
        return replace(self, inner=inside, outer=outside, iterates=tolerance < ONE_SWEEP)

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
        return sum(held <= spare * self.hands for held in accumulate(map(self.integrals, self.outer)))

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
        kept = dict.fromkeys(("inner", "outer"), sum(map(self.integrals, self.outer[: self.keeps])) / self.hands)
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
        again = sum(map(self.building, self.outer[self.keeps :]))
        for level, own in enumerate(self.slot_sizes):
            triples, pairs = expected_triples(self.accuracy.triples.strong, own.o)
            remade = min(pairs * (own.makings(pairs, self.layout(level).held) - 1), 2 * triples)
            again += remade * own.pair_flops(coupled=bool(own.points))
        return int(again + sum(stage.flops for stage in self.stages.values()))

    @property
    def seconds(self) -> float:
        rate, stages = EFFICIENCY * _thread_rate(self.dtype), self.stages.values()
        threads, again = self.hands * self.threads, self.flops - sum(stage.flops for stage in stages)
        seconds = again / rate / threads
        if self.cluster:
            seconds += sum(stage.moved for stage in stages) / BANDWIDTH + WAITING[0] + WAITING[1] * self.sizes["o"]
        for own in stages:
            shared_out = (own.flops - own.serial) / rate + own.overhead
            seconds += own.serial / rate + shared_out / max(min(threads, own.tasks), 1)
        return seconds

    def layout(self, level: int) -> Layout:
        """Of the rough or the fine triples."""
        return self.slot_sizes[level].layout(self.room - self.doubles, SLACK * self.threads)

    @property
    def wanted_by_triples(self) -> float:
        """The bytes beyond which they leave any room unused."""
        return max((self.doubles + own.wanted(SLACK * self.threads) for own in self.slot_sizes), default=0)


def plan_for(method: Method, accuracy: Accuracy, sizes: Mapping[str, int], settings: Settings, budget: Budget) -> Plan:
    """The fastest that fits, or else the leanest. J_vv leaves memory first, since a disk costs less than any flops."""
    flops = 4 * sizes["Q"] * (sizes["o"] * sizes["v"]) ** 2
    inner, outer = (expected_shapes(cuts, sizes) for cuts in (accuracy.inner, accuracy.outer))
    workers, dtype = budget.cluster.shape.workers if budget.cluster else 0, precision_for(flops, settings, None)
    work = method, accuracy, sizes, inner, outer, accuracy.tolerance < ONE_SWEEP, dtype, workers, WIDTHS[0]
    plan = Plan(*work, budget=budget, most_threads=busy_threads(flops), most_sweeps=settings.max_cycle)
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
