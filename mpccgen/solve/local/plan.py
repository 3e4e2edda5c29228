"""How a local run is to be done within a budget."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mpccgen.dsl import Method
from mpccgen.settings import Settings
from mpccgen.storage.integrals import Storage

from ..planning import Budget, busy_threads, precision_for
from .accuracy import Accuracy
from .fragment import Fragment

STRIP = 8_000_000  # elements in a strip of MP2


@dataclass(frozen=True)
class Plan:
    method: Method
    accuracy: Accuracy
    sizes: Mapping[str, int]  # o, v, Q and N
    dtype: np.dtype
    threads: int
    most_sweeps: int
    room: float  # bytes, beside the integrals and what is kept of MP2

    @property
    def storage(self) -> Storage:
        return Storage(self.dtype, threads=self.threads)

    @property
    def width(self) -> int:
        """Of a strip of MP2."""
        return max(1, STRIP // (self.sizes["o"] ** 2 * self.sizes["v"]))

    def keeps(self, fragments: Sequence[Fragment]) -> int:
        """The number of those whose integrals are kept."""
        return len(fragments)


def plan_for(method: Method, accuracy: Accuracy, sizes: Mapping[str, int], settings: Settings, budget: Budget) -> Plan:
    o, v, Q = (sizes[name] for name in "ovQ")
    flops = 4 * Q * (o * v) ** 2
    dtype = precision_for(flops, settings, None)
    return Plan(method, accuracy, sizes, dtype, busy_threads(flops), settings.max_cycle, budget.limit - budget.held)
