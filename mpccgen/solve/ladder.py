"""The undressed particle ladder of equations/ladder.py: what it costs, and its integrals between passes."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement
from types import ModuleType
from typing import Any

import numpy as np

from mpccgen.runtime import Domain, Executor
from mpccgen.storage.tiles import KeptTiles, kept_elements

from . import Arrays
from .kernels.keys import Key, Role
from .kernels.modules import call, module_of

PARITIES = {"even": 1, "odd": -1}
ROLES = (Role.LADDER_INTEGRALS, Role.LADDER)
EDGE = 28  # shorter tiles waste less on the diagonals, but their products run slower


@dataclass(frozen=True)
class Ladder:
    o: int
    v: int
    Q: int
    threads: int

    @property
    def executor(self) -> Executor:
        """With a fixed edge, so that the tiles are read as they were written."""
        return Executor(self.threads, edge=EDGE)

    @property
    def sizes(self) -> dict[str, int]:
        o = self.o
        return {"o": o, "v": self.v, "Q": self.Q, "E": o * (o + 1) // 2, "U": o * (o - 1) // 2}

    @property
    def layouts(self) -> dict[str, tuple[tuple[int, ...], Domain]]:
        """Of each kept tensor: its whole axes, and the tiles of the others that a pass reads."""
        domains = {len(loop.domain.extents): loop.domain for loop in _kernel(Role.LADDER).cost_at(self.sizes).loops}
        blocks = {"vvvv": ((), domains[4]), "ovvv": ((self.o,), domains[3])}
        return {f"{parity}_{name}": layout for parity in PARITIES for name, layout in blocks.items()}

    def flops(self, passes: int) -> int:
        once, each_pass = (_kernel(role).flops(self.sizes, self.executor) for role in ROLES)
        return once + passes * each_pass

    def held_bytes(self, itemsize: int) -> int:
        """Between passes: the bases, and the integrals."""
        return itemsize * (self.o**4 + sum(kept_elements(*layout, EDGE) for layout in self.layouts.values()))

    def bytes_with(self, kernel: int, itemsize: int) -> int:
        """The most that a pass adds, if the kernel that takes the ladder's results needs so many bytes."""
        own = (_kernel(role).memory(self.sizes, self.executor, itemsize) for role in ROLES)
        return max(kernel + itemsize * self.o**2 * self.v * (self.v + self.o), *own)

    def operands(self, constants: Mapping[str, Any], dtype: np.dtype) -> dict[str, Any]:
        """What every pass reads, from the blocks of J."""
        kept = {name: KeptTiles(*layout, EDGE, dtype) for name, layout in self.layouts.items()}
        destinations = {f"{name}_out": tiles for name, tiles in kept.items()}
        call(_kernel(Role.LADDER_INTEGRALS), **{**constants, **destinations, "executor": self.executor})
        return kept | {f"{name}_basis": _basis(self.o, sign, dtype) for name, sign in PARITIES.items()}

    def terms(self, t2: np.ndarray, operands: Mapping[str, Any]) -> Arrays:
        """The arguments `ladder_vv` and `ladder_ov` of a method's kernels."""
        return call(_kernel(Role.LADDER), t2=t2, **operands, executor=self.executor)


def _kernel(role: Role) -> ModuleType:
    return module_of(Key(role))


def _basis(n: int, sign: int, dtype: np.dtype) -> np.ndarray:
    """The orthonormal n by n matrices that a transposition multiplies by the sign."""
    pairs = list((combinations_with_replacement if sign > 0 else combinations)(range(n), 2))
    basis = np.zeros((len(pairs), n, n), dtype)
    for matrix, (i, j) in zip(basis, pairs):
        size = 1 if i == j else np.sqrt(0.5)
        matrix[i, j], matrix[j, i] = size, sign * size
    return basis
