"""What a plan takes on a cluster: memory on a worker, and bytes and time for an iteration."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from mpccgen.chem.fitting import thread_bytes
from mpccgen.chem.packed import triangle
from mpccgen.cluster.shares import BANDWIDTH, ROUNDS, Spread
from mpccgen.runtime import Cost

if TYPE_CHECKING:
    from mpccgen.calculation.planning import Plan

IDLE_WORKER = 130_000_000  # bytes: Python, Dask and the libraries
BUFFERS = 40_000_000  # bytes a thread


@dataclass(frozen=True)
class OnCluster:
    plan: Plan
    spread: Spread

    @property
    def shard_bytes(self) -> int:
        plan = self.plan
        return self._rows * triangle(plan.sizes["v"]) * plan.dtype.itemsize * (plan.low_level != "none")

    @property
    def worker_bytes(self) -> int:
        plan, threads = self.plan, self.spread.shape.threads
        o, v, Q, n, itemsize = plan.sizes["o"], plan.sizes["v"], plan.sizes["Q"], plan.n_ao, plan.dtype.itemsize
        setup = itemsize * self._rows * (triangle(n) * (ROUNDS + 3) // ROUNDS + o * (o + v))
        setup += 8 * Q * Q + threads * thread_bytes(n, Q)
        loops = [self.spread.on_a_worker(loop) for _, cost in self._costs() for loop in cost.loops]
        return IDLE_WORKER + max(setup, self.shard_bytes + itemsize * max(loops, default=0) + BUFFERS * threads)

    @property
    def local_bytes(self) -> int:
        """What the workers take of this machine's memory."""
        return self.spread.shape.workers * self.worker_bytes if self.spread.shape.local else 0

    @property
    def client_setup_bytes(self) -> int:
        """The metric and its root, then J_oo and J_ov as they arrive and when joined."""
        o, v, Q, n = self.plan.sizes["o"], self.plan.sizes["v"], self.plan.sizes["Q"], self.plan.n_ao
        return 8 * (2 * Q * Q + 8 * n * n) + 2 * self.plan.dtype.itemsize * Q * o * (o + v)

    @property
    def setup_bytes(self) -> int:
        """Moved once: the recipe to each worker, the exchange among them, and J_oo and J_ov to the client."""
        plan, workers = self.plan, self.spread.shape.workers
        o, v, Q, n = plan.sizes["o"], plan.sizes["v"], plan.sizes["Q"], plan.n_ao
        exchanged = Q * triangle(n) * (workers - 1) // workers
        return workers * 8 * (Q * Q + n * (o + v)) + plan.dtype.itemsize * (exchanged + Q * o * (o + v))

    @property
    def iteration_bytes(self) -> int:
        moved = sum(calls * self.spread.moved(loop) for calls, cost in self._costs() for loop in cost.loops)
        return int(self.plan.dtype.itemsize * moved)

    def iteration_seconds(self, rate: float, bandwidth: float = BANDWIDTH) -> dict[str, float]:
        """By where they are spent, which do not overlap. `rate` is one thread's flops a second."""
        spread, seconds = self.spread, {"client": 0.0, "workers": 0.0, "transfer": 0.0}
        for calls, cost in self._costs():
            seconds["client"] += calls * cost.plain_flops / (rate * spread.threads)
            for loop in cost.loops:
                flops = replace(cost, plain_flops=0, loops=[loop]).flops(spread)
                seconds["workers"] += calls * flops * spread.longest_share(loop) / rate
                seconds["transfer"] += calls * spread.transfer_seconds(loop, self.plan.dtype.itemsize, bandwidth)
        return seconds

    def seconds(self, setup: float, rate: float) -> float:
        """Of a whole run, whose integrals would take one thread `setup` seconds."""
        shape = self.spread.shape
        setup = (setup / shape.threads + self.setup_bytes / BANDWIDTH) / shape.workers
        return setup + max(self.plan.iterations, 1) * sum(self.iteration_seconds(rate).values())

    def as_document(self) -> dict[str, Any]:
        return {
            "workers": self.spread.shape.workers,
            "worker_threads": self.spread.shape.threads,
            "worker_memory_bytes": int(self.worker_bytes),
            "shard_bytes": int(self.shard_bytes),
            "setup_bytes_moved": int(self.setup_bytes),
            "iteration_bytes_moved": self.iteration_bytes,
            "iteration_seconds": self.iteration_seconds(self.plan.thread_rate),
        }

    @property
    def _rows(self) -> int:
        return -(-self.plan.sizes["Q"] // self.spread.shape.workers)

    def _costs(self) -> Iterator[tuple[float, Cost]]:
        """Each kernel's, with its calls in a mean iteration."""
        plan = self.plan
        for function, calls in plan.calls.items():
            kernel = plan.kernel(function)
            sizes = (plan.kernel_sizes[name] for name in kernel.SIGNATURE.sizes)
            yield calls / max(plan.iterations, 1), kernel._cost(*sizes)
