"""How a local run is to be done within a budget."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np

from mpccgen.cluster.estimate import IDLE_WORKER, OnCluster, check_worker
from mpccgen.cluster.shares import BANDWIDTH, Spread
from mpccgen.cluster.shares import Shape as ClusterShape
from mpccgen.dsl import Method
from mpccgen.runtime.threads import team
from mpccgen.settings import Settings
from mpccgen.spin import Spun, blocks_of, by_spin
from mpccgen.storage.integrals import Storage, transform_memory

from ..kernels.modules import closed_shell
from ..plan import matmul_rate
from ..planning import Budget, busy_threads, precision_for, too_little
from .accuracy import ONE_SWEEP, Accuracy
from .expected import Shape, expected_shapes
from .fragment import Fragment
from .spreads import Spreads
from .triples_cost import Layout
from .workload import SLOT_INTEGRALS, TIERS, StageCost, Workload

# Guesses. benchmarks/local.py compares the estimate with the run.
EFFICIENCY = 0.65  # of the matrix product's rate
WAITING = 2, 0.3  # seconds for a cluster's messages: in any run, and for each occupied orbital


@dataclass(frozen=True, kw_only=True)
class Plan(Workload):
    """No choice of its but the precision changes a result."""

    budget: Budget
    most_threads: int
    most_sweeps: int

    def with_fragments(
        self, inner: Sequence[Fragment], outer: Sequence[Fragment], spreads: Spreads, tolerance: float
    ) -> "Plan":
        """In place of the expected ones."""
        levels = ((inner, self.accuracy.inner), (outer, self.accuracy.outer))
        inside, outside = ([Shape.of(own, cuts, self.sizes) for own in fragments] for fragments, cuts in levels)
        slots = [[len(own.energies) for own in level] for level in spreads.virtuals]
        plan = replace(self, inner=inside, outer=outside, slots=slots, iterates=tolerance < ONE_SWEEP)
        return plan.spilled_if_tight()

    def spilled_if_tight(self) -> "Plan":
        """J_vv leaves memory first, since it is read least often."""
        return self if self.cluster or (self.fits and not self.shelves) else replace(self, spill=True)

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
    def shelves(self) -> bool:
        """Whether the fragments' integrals lie on disk: rather that than fewer threads, or fewer pairs' factors."""
        needs = (own.bytes(self.most_threads) + own.kept + self._wanted(name) / 2 for name, own in self.stages.items())
        return not self.cluster and max(needs) > self.room

    @cached_property
    def threads(self) -> dict[str, int]:
        """Those that each stage has room for."""
        return {name: self._most(partial(self._least, own), self.room) for name, own in self.stages.items()}

    def threads_in(self, stage: str) -> int:
        """Of the run, whose triples are several stages here."""
        return min(self.threads[name] for name in ((SLOT_INTEGRALS, *TIERS) if stage == "triples" else (stage,)))

    def _most(self, bytes_on: Callable[[int], float], room: float) -> int:
        """The threads that fit."""
        counts = (n for n in range(self.most_threads, 1, -1) if bytes_on(n) <= room)
        return self.cluster.threads if self.cluster else next(counts, 1)

    def _least(self, stage: StageCost, threads: int) -> float:
        return stage.bytes(threads) + (0 if self.shelves else stage.kept / self.hands)

    def _wanted(self, name: str, *, fetched: bool = False) -> float:
        """The bytes that a stage can use beyond its least."""
        return self.slot_sizes[TIERS.index(name)].wanted(fetched=fetched) if name in TIERS else 0

    @property
    def storage(self) -> Storage:
        on, free = partial(Storage, self.dtype, self.spill), self.budget.limit - self.budget.held
        return on(threads=self._most(lambda n: transform_memory(self._spun_sizes, on(threads=n)), free))

    @cached_property
    def bytes(self) -> int:
        """The most that it adds to the process, and with any local workers to the machine."""
        if not self.cluster:
            return max(transform_memory(self._spun_sizes, self.storage), self._own_bytes)
        client = self.lasting + max(stage.shared + stage.each for stage in self.stages.values())
        return int(client + self.cluster.local * self.workers * self.worker_bytes)

    @property
    def worker_bytes(self) -> int:
        return max(IDLE_WORKER + self._own_bytes, self._integrals_on_cluster.worker_bytes)

    @property
    def _own_bytes(self) -> int:
        least = {name: self._least(stage, self.threads[name]) for name, stage in self.stages.items()}
        most = max(own + self._wanted(name, fetched=self._fetches) for name, own in least.items())
        return int(self.lasting + max(*least.values(), min(most, self.room)))

    @property
    def _fetches(self) -> bool:
        return self.shelves or bool(self.cluster)

    @property
    def _integrals_on_cluster(self) -> OnCluster:
        assert self.cluster
        return OnCluster(Spread(shape=self.cluster), self._spun_sizes, self.storage, ())

    @property
    def _spun_sizes(self) -> dict[str, Spun]:
        return {**self.sizes} | {name: by_spin(self.spins * [self.sizes[name]]) for name in "ov"}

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
        threads = self.threads_in("mp2")
        figures = {"workers": self.workers, "worker_threads": threads, "worker_memory_bytes": self.worker_bytes}
        return figures | {"shard_bytes": int(integrals.shard_bytes), "bytes_moved": int(integrals.setup_bytes + moved)}

    @property
    def flops(self) -> int:
        again = 0.0
        for tier, (own, (triples, pairs)) in enumerate(zip(self.slot_sizes, self.tier_counts)):
            remade = min(pairs * (own.makings(pairs, self.layout(tier).held) - 1), 2 * triples)
            again += remade * own.pair_flops(coupled=bool(own.points))
        return int(again + sum(stage.flops for stage in self.stages.values()))

    @property
    def seconds(self) -> float:
        rate, stages = EFFICIENCY * _thread_rate(self.dtype), self.stages.values()
        threads = [self.hands * count for count in self.threads.values()]
        seconds = (self.flops - sum(stage.flops for stage in stages)) / rate / threads[-1]  # of pairs made again
        if self.cluster:
            seconds += sum(stage.moved for stage in stages) / BANDWIDTH + WAITING[0] + WAITING[1] * self.sizes["o"]
        for own, count in zip(stages, threads):
            shared_out = (own.flops - own.serial) / rate + own.overhead
            seconds += own.serial / rate + shared_out / max(min(count, own.tasks), 1)
        return seconds

    def layout(self, tier: int) -> Layout:
        spare = self.room - self._least(self.stages[TIERS[tier]], self.threads_in("triples"))
        return self.slot_sizes[tier].layout(spare, fetched=self._fetches)


def plan_for(method: Method, accuracy: Accuracy, sizes: Mapping[str, Spun], settings: Settings, budget: Budget) -> Plan:
    """The fastest that fits, or else the leanest."""
    spins, sizes = len(blocks_of(sizes["o"])), closed_shell(sizes)
    flops = 4 * sizes["Q"] * (sizes["o"] * sizes["v"]) ** 2
    inner, outer = (expected_shapes(cuts, sizes) for cuts in (accuracy.inner, accuracy.outer))
    workers, dtype = budget.cluster.shape.workers if budget.cluster else 0, precision_for(flops, settings, None)
    work = method, accuracy, sizes, spins, inner, outer, accuracy.tolerance < ONE_SWEEP, dtype, workers
    plan = Plan(*work, budget=budget, most_threads=busy_threads(flops), most_sweeps=settings.max_cycle)
    return plan.spilled_if_tight()


@cache
def _thread_rate(dtype: np.dtype) -> float:
    """Measured on one thread, since each task runs on one."""
    with team(1):
        return matmul_rate.__wrapped__(dtype)
