"""The doubles of every pair, with each virtual among those that its own orbital is excited to."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .fragment import Row
from .kernels import one


@dataclass(frozen=True)
class Pairs:
    """One symmetric matrix, of which pair ij is a block."""

    spaces: Sequence[np.ndarray]  # each orbital's own virtuals, as columns over the molecule's
    lower: Sequence[np.ndarray]  # each orbital's blocks with those up to itself, side by side

    @cached_property
    def cuts(self) -> list[slice]:
        """Of a row, for each orbital."""
        ends = np.cumsum([U.shape[1] for U in self.spaces]).tolist()
        return list(map(slice, [0, *ends], ends))

    def __getitem__(self, pair: tuple[int, int]) -> np.ndarray:
        i, j = pair
        return self.lower[i][:, self.cuts[j]] if j <= i else self[j, i].T

    def row(self, i: int) -> np.ndarray:
        return np.hstack([self.lower[i], *(self[i, j] for j in range(i + 1, len(self.lower)))])

    def by_pair(self, row: np.ndarray) -> np.ndarray:
        """The sum of each block."""
        sums = row.sum(0, dtype=np.float64)
        return np.array([sums[cut].sum() for cut in self.cuts])

    @cached_property
    def norms(self) -> np.ndarray:
        """Of each pair, squared. It is exactly symmetric, so that partners are mutual."""
        lower = np.array([self.by_pair(np.square(row)) for row in self.lower])
        return np.maximum(lower, lower.T)

    def own_density(self, i: int, weights: np.ndarray) -> np.ndarray:
        """Of the virtuals that i is excited to, over its own, with a weight for each partner."""
        roots = np.repeat(np.sqrt(weights), [U.shape[1] for U in self.spaces]).astype(self.lower[i].dtype)
        return one("gram", x=(self.row(i) * roots)[:, None])

    def partners_density(self, i: int, partners: np.ndarray) -> np.ndarray:
        """Of the virtuals that some partners of one spin are excited to, over the molecule's."""
        return one("gram", x=np.hstack([self.spaces[j] @ self[j, i] for j in partners])[:, None])

    def within(self, row: Row) -> np.ndarray:
        left, right = row.left.C.T @ self.spaces[row.own], row.right.C
        blocks = [left @ self[row.own, j] @ (self.spaces[j].T @ right) for j in row.right.partners]
        return np.array(blocks, left.dtype).reshape(row.shape)
