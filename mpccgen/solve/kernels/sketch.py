"""Prices a kernel without compiling it, from the closed shell's forward kernel that it would be derived from."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mpccgen.spin import Spun, blocks_of

from .keys import Key, Role
from .modules import module_of

# Multiples of the flops and of the memory. benchmarks/sketches.py compares them with the compiled kernels'.
OPEN_SHELL, REVERSE = (3.0, 2.0), (3.0, 3.0)
FORWARD = {Role.LAGRANGIAN: Role.RESIDUAL, Role.MP2_LAGRANGIAN: Role.MP2_ENERGY}


class Sketch:
    """It has a generated module's cost functions."""

    def __init__(self, key: Key) -> None:
        role = FORWARD.get(key.role, key.role)
        self.module = module_of(replace(key, role=role, spin=None, brillouin=True, strips=False, reverse=None))
        spin, reverse = OPEN_SHELL if key.spin else (1, 1), REVERSE if key.reverse else (1, 1)
        self.more_flops, self.more_memory = spin[0] * reverse[0], spin[1] * reverse[1]

    def flops(self, sizes: Mapping[str, Spun], *executor: Any) -> int:
        return int(self.more_flops * self.module.flops(closed_shell(sizes), *executor))

    def memory(self, sizes: Mapping[str, Spun], *executor_and_itemsize: Any) -> int:
        return int(self.more_memory * self.module.memory(closed_shell(sizes), *executor_and_itemsize))

    def cost_at(self, sizes: Mapping[str, Spun]) -> Any:
        return self.module.cost_at(closed_shell(sizes))

    def prepare_flops(self, *_: Any) -> int:
        return 0  # `flops` and `memory` are of both stages

    prepare_memory = prepare_flops


def closed_shell(sizes: Mapping[str, Spun]) -> dict[str, int]:
    return {name: int(max(blocks_of(size))) for name, size in sizes.items()}
