"""The whole molecule's F and J, in localised orbitals. The occupied ones of both spins are numbered through."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from mpccgen.spin import BySpin, Spin, Spun, block_of, blocks_of

TWINS = 0.8  # the overlap from which an alpha and a beta orbital share a fragment; over 0.71 none has two twins


class Blocks(NamedTuple):
    """Of one spin."""

    F_oo: np.ndarray
    F_ov: np.ndarray
    F_vv: np.ndarray
    J_oo: np.ndarray
    J_ov: np.ndarray
    J_vv: Any  # a packed stack, which only tasks may read
    occupied: np.ndarray  # as columns over an orthonormal basis that both spins share
    virtual: np.ndarray
    atoms: np.ndarray  # on which each virtual lies


@dataclass(frozen=True)
class Molecule:
    """A closed shell has only alpha's blocks."""

    spins: Mapping[Spin, Blocks]

    @classmethod
    def of(cls, **blocks: Spun) -> "Molecule":
        spins = list(Spin)[: len(blocks_of(blocks["F_oo"]))]
        return cls({s: Blocks(**{name: block_of(own, (s,)) for name, own in blocks.items()}) for s in spins})

    def __len__(self) -> int:
        return len(self.spin_of)

    @cached_property
    def overlap(self) -> np.ndarray:
        """Of each two occupied orbitals in space, whatever their spins."""
        occupied = np.hstack([blocks.occupied for blocks in self.spins.values()])
        return occupied.T @ occupied

    @property
    def dtype(self) -> np.dtype:
        return self.spins[Spin.ALPHA].J_ov.dtype

    @property
    def n_aux(self) -> int:
        return len(self.spins[Spin.ALPHA].J_ov)

    @property
    def loop(self) -> float:
        """What a closed electron line counts for, in a sum over these orbitals."""
        return 2 / len(self.spins)

    @cached_property
    def spin_of(self) -> list[Spin]:
        return [spin for spin, blocks in self.spins.items() for _ in blocks.F_oo]

    @cached_property
    def index_of(self) -> np.ndarray:
        """Each occupied orbital's, in its spin's blocks."""
        return np.concatenate([np.arange(len(blocks.F_oo)) for blocks in self.spins.values()])

    @cached_property
    def F_oo(self) -> np.ndarray:
        return block_diag(*(blocks.F_oo for blocks in self.spins.values()))

    @cached_property
    def owners(self) -> list[list[int]]:
        """The orbitals of each fragment: one, or twins."""
        return [own.tolist() for i, row in enumerate(abs(self.overlap) > TWINS) if (own := np.flatnonzero(row))[0] == i]

    @cached_property
    def fragment_of(self) -> list[int]:
        return [n for _, n in sorted((i, n) for n, owners in enumerate(self.owners) for i in owners)]

    def blocks(self, i: int) -> Blocks:
        return self.spins[self.spin_of[i]]

    def J_of(self, i: int) -> np.ndarray:
        """An occupied orbital's J_ov, as [Q, v]."""
        return self.blocks(i).J_ov[:, self.index_of[i]]

    def charge_singles(self, t1: Mapping[Spin, np.ndarray]) -> np.ndarray:
        """Each orbital's norm of the singles that move charge, and not only one spin against the other."""
        moved = sum(own.occupied @ t1[spin] @ own.virtual.T for spin, own in self.spins.items()) / len(self.spins)
        mean = (own.occupied.T @ (moved + np.transpose(moved)) @ own.virtual for own in self.spins.values())
        return np.concatenate([np.linalg.norm(own, axis=1) for own in mean])

    def with_spin(self, spin: Spin, orbitals: Any = None) -> np.ndarray:
        """Among some occupied orbitals, or all."""
        return np.array(
            [i for i in (range(len(self)) if orbitals is None else orbitals) if self.spin_of[i] is spin], int
        )

    def each(self, block: Callable[..., Any], lines: int = 1) -> Spun:
        """A value as kernels take it, from its block for the spins of so many electron lines."""
        blocks = {spins: block(*spins) for spins in product(self.spins, repeat=lines)}
        return BySpin(blocks) if len(blocks) > 1 else blocks.popitem()[1]
