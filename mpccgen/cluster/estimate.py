"""What a plan takes on a cluster: memory on a worker, and bytes and time for an iteration."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mpccgen.cluster.shares import BANDWIDTH, ROUNDS, Shape, Spread
from mpccgen.errors import InputError
from mpccgen.runtime import Cost
from mpccgen.runtime.memory import in_words
from mpccgen.spin import Spun, blocks_of, total
from mpccgen.storage.integrals import Storage
from mpccgen.storage.packed import triangle
from mpccgen.storage.work import thread_bytes

IDLE_WORKER = 130_000_000  # bytes: Python, Dask and the libraries
BUFFERS = 40_000_000  # bytes a thread


@dataclass(frozen=True)
class OnCluster:
    spread: Spread
    sizes: Mapping[str, Spun]
    storage: Storage
    costs: Sequence[tuple[float, Cost]]  # each kernel's, with its calls in a mean iteration

    @property
    def shard_bytes(self) -> int:
        return self._rows * total(triangle(self.sizes["v"])) * self._itemsize if self.storage.with_vv else 0

    @property
    def worker_bytes(self) -> int:
        (o, v, Q, n), itemsize, threads = self._extents, self._itemsize, self.spread.shape.threads
        beside = sum(blocks_of(triangle(v))[:-1]) if self.storage.with_vv else 0  # the last J_vv is made in place
        setup = itemsize * self._rows * (triangle(n) * (ROUNDS + 3) // ROUNDS + total(o * (o + v)) + beside)
        setup += 8 * Q * Q + threads * thread_bytes(n, Q)
        loops = [self.spread.on_a_worker(loop) for _, cost in self.costs for loop in cost.loops]
        return IDLE_WORKER + max(setup, self.shard_bytes + itemsize * max(loops, default=0) + BUFFERS * threads)

    @property
    def fits(self) -> bool:
        return self.worker_bytes <= self.spread.shape.memory

    def check(self) -> None:
        check_worker(self.worker_bytes, self.spread.shape)

    @property
    def local_bytes(self) -> int:
        """What the workers take of this machine's memory."""
        return self.spread.shape.workers * self.worker_bytes if self.spread.shape.local else 0

    @property
    def client_setup_bytes(self) -> int:
        """The metric and its root, then J_oo and J_ov as they arrive and when joined."""
        o, v, Q, n = self._extents
        return 8 * (2 * Q * Q + 8 * n * n) + 2 * self._itemsize * Q * total(o * (o + v))

    @property
    def setup_bytes(self) -> int:
        """Moved once: the recipe to each worker, the exchange among them, and J_oo and J_ov to the client."""
        (o, v, Q, n), workers = self._extents, self.spread.shape.workers
        exchanged = Q * triangle(n) * (workers - 1) // workers
        return workers * 8 * (Q * Q + n * total(o + v)) + self._itemsize * (exchanged + Q * total(o * (o + v)))

    @property
    def iteration_bytes(self) -> int:
        moved = sum(calls * self.spread.moved(loop) for calls, cost in self.costs for loop in cost.loops)
        return int(self._itemsize * moved)

    def iteration_seconds(self, rate: float, bandwidth: float = BANDWIDTH) -> dict[str, float]:
        """By where they are spent, which do not overlap. `rate` is one thread's flops a second."""
        spread, seconds = self.spread, {"client": 0.0, "workers": 0.0, "transfer": 0.0}
        for calls, cost in self.costs:
            seconds["client"] += calls * cost.plain_flops / (rate * spread.threads)
            for loop in cost.loops:
                flops = replace(cost, plain_flops=0, loops=[loop]).flops(spread)
                seconds["workers"] += calls * flops * spread.longest_share(loop) / rate
                seconds["transfer"] += calls * spread.transfer_seconds(loop, self._itemsize, bandwidth)
        return seconds

    def seconds(self, setup: float, rate: float, iterations: int) -> float:
        """Of a whole run, whose integrals would take one thread `setup` seconds."""
        shape = self.spread.shape
        setup = (setup / shape.threads + self.setup_bytes / BANDWIDTH) / shape.workers
        return setup + iterations * sum(self.iteration_seconds(rate).values())

    def as_document(self, rate: float) -> dict[str, Any]:
        return {
            "workers": self.spread.shape.workers,
            "worker_threads": self.spread.shape.threads,
            "worker_memory_bytes": int(self.worker_bytes),
            "shard_bytes": int(self.shard_bytes),
            "setup_bytes_moved": int(self.setup_bytes),
            "iteration_bytes_moved": self.iteration_bytes,
            "iteration_seconds": self.iteration_seconds(rate),
        }

    @property
    def _rows(self) -> int:
        return -(-self.sizes["Q"] // self.spread.shape.workers)

    @property
    def _extents(self) -> tuple[Spun, Spun, int, int]:
        return self.sizes["o"], self.sizes["v"], self.sizes["Q"], self.sizes["N"]

    @property
    def _itemsize(self) -> int:
        return self.storage.dtype.itemsize


def check_worker(needed: float, shape: Shape) -> None:
    if needed > shape.memory:
        raise InputError(
            f"This job needs about {in_words(needed)} on each worker, but may use {in_words(shape.memory)} of a "
            "worker's memory limit. Start more workers, or larger ones."
        )
