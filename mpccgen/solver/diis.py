"""Direct inversion in the iterative subspace."""

from collections import deque
from collections.abc import Sequence

import numpy as np

SPACE = 10
CHUNK = 1 << 16


def dot(first: np.ndarray, second: np.ndarray) -> float:
    """Summed in float64, with no float64 copy of a long array."""
    first, second = first.ravel(), second.ravel()
    return sum(float(first[n : n + CHUNK] @ second[n : n + CHUNK]) for n in range(0, len(first), CHUNK))


def norm(*arrays: np.ndarray) -> float:
    return float(np.sqrt(sum(dot(array, array) for array in arrays)))


class DIIS:
    """Least squares on the normalised differences of successive steps.

    Pulay's bordered matrix goes singular when the steps are nearly dependent, as they are on stretched bonds.
    In this form a dependent direction is harmless, and is cut off.
    """

    def __init__(self, space: int = SPACE) -> None:
        self.changes: deque[tuple[list[np.ndarray], list[np.ndarray]]] = deque(maxlen=space - 1)
        self.overlaps = np.empty((0, 0))
        self.last: tuple[Sequence[np.ndarray], Sequence[np.ndarray]] | None = None

    def __call__(self, values: Sequence[np.ndarray], steps: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The next values, given the plain step from these."""
        targets = [value + step for value, step in zip(values, steps)]
        if self.last:
            self._remember([a - b for a, b in zip(steps, self.last[0])], [a - b for a, b in zip(targets, self.last[1])])
        self.last = (steps, targets)
        if not self.changes:
            return targets
        projections = [sum(map(dot, change, steps)) for change, _ in self.changes]
        cutoff = 100 * max(float(np.finfo(step.dtype).eps) for step in steps)
        weights = np.linalg.lstsq(self.overlaps, projections, rcond=cutoff)[0]
        mixed = [target.copy() for target in targets]
        for weight, (_, moves) in zip(weights.tolist(), self.changes):
            for array, move in zip(mixed, moves):
                array -= weight * move
        return mixed

    def _remember(self, change: list[np.ndarray], move: list[np.ndarray]) -> None:
        if not (length := norm(*change)):
            return
        for array in (*change, *move):
            array /= length
        self.changes.append((change, move))
        older = len(self.changes) - 1
        overlaps = np.empty((older + 1, older + 1))
        overlaps[:older, :older] = self.overlaps[len(self.overlaps) - older :, len(self.overlaps) - older :]
        overlaps[-1] = overlaps[:, -1] = [sum(map(dot, other, change)) for other, _ in self.changes]
        self.overlaps = overlaps
