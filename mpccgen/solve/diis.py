"""Direct inversion in the iterative subspace."""

from collections import deque
from itertools import combinations_with_replacement, permutations

import numpy as np

from mpccgen.spin import Spun, blocks_of, blockwise

from . import Arrays

SPACE = 10
CHUNK = 1 << 16


def dot(first: Spun, second: Spun) -> float:
    return sum(blocks_of(blockwise(_dot, first, second)))


def _dot(first: np.ndarray, second: np.ndarray) -> float:
    """Summed in float64, with no float64 copy of a long array."""
    first, second = first.ravel(), second.ravel()
    return sum(float(first[n : n + CHUNK] @ second[n : n + CHUNK]) for n in range(0, len(first), CHUNK))


def norm(*arrays: Spun) -> float:
    return float(np.sqrt(sum(dot(array, array) for array in arrays)))


def largest(blocks: Arrays) -> float:
    """The largest magnitude, found without a copy."""
    arrays = (array for block in blocks.values() for array in blocks_of(block))
    return float(max((max(array.max(initial=0), -array.min(initial=0)) for array in arrays), default=0))


class DIIS:
    """Least squares on the normalised differences of successive steps.

    Pulay's bordered matrix goes singular when the steps are nearly dependent, as they are on stretched bonds.
    In this form a dependent direction is harmless, and is cut off.
    """

    def __init__(self, space: int = SPACE) -> None:
        self.changes: deque[tuple[Arrays, Arrays]] = deque(maxlen=space - 1)  # of the step, and of its target
        self.overlaps = np.empty((0, 0))
        self.last: tuple[Arrays, Arrays] | None = None

    def __call__(self, values: Arrays, steps: Arrays) -> Arrays:
        """The next values, given the plain step from these. Of triples and beyond it keeps only the distinct ones."""
        large = {name: len(x) for name, x in values.items() if isinstance(x, np.ndarray) and x.ndim > 4}
        mixed = self._mixed(*(own | {name: distinct(own[name]) for name in large} for own in (values, steps)))
        return mixed | {name: from_distinct(mixed[name], holes) for name, holes in large.items()}

    def _mixed(self, values: Arrays, steps: Arrays) -> Arrays:
        targets = {name: value + steps[name] for name, value in values.items()}
        if self.last:
            last_steps, last_targets = self.last
            self._remember(_difference(steps, last_steps), _difference(targets, last_targets))
        self.last = (steps, targets)
        if not self.changes:
            return dict(targets)
        projections = [_overlap(change, steps) for change, _ in self.changes]
        cutoff = 100 * max(float(np.finfo(step.dtype).eps) for step in steps.values())
        weights = np.linalg.lstsq(self.overlaps, projections, rcond=cutoff)[0]
        mixed = {name: target.copy() for name, target in targets.items()}
        for weight, (_, move) in zip(weights.tolist(), self.changes):
            for name, block in mixed.items():
                block -= weight * move[name]
        return mixed

    def _remember(self, change: Arrays, move: Arrays) -> None:
        if not (length := norm(*change.values())):
            return
        for block in (*change.values(), *move.values()):
            block /= length
        self.changes.append((change, move))
        older = len(self.changes) - 1
        overlaps = np.empty((older + 1, older + 1))
        overlaps[:older, :older] = self.overlaps[len(self.overlaps) - older :, len(self.overlaps) - older :]
        overlaps[-1] = overlaps[:, -1] = [_overlap(other, change) for other, _ in self.changes]
        self.overlaps = overlaps


def _difference(first: Arrays, second: Arrays) -> Arrays:
    return {name: block - second[name] for name, block in first.items()}


def _overlap(first: Arrays, second: Arrays) -> float:
    return sum(dot(block, second[name]) for name, block in first.items())


def distinct(x: np.ndarray) -> np.ndarray:
    """Of amplitudes that are symmetric in their pairs of a hole and a particle: those with the holes in order.

    Where holes are equal they are made symmetric anew, since rounding errors that are not can grow.
    """
    holes = np.array(_holes_in_order(len(x), x.ndim // 2))
    rows, counts = x[tuple(holes)], np.ones(holes.shape[1], x.dtype)
    for order in list(permutations(range(len(holes))))[1:]:
        same = (holes[list(order)] == holes).all(axis=0)
        rows[same] += x[tuple(holes[:, same])].transpose(0, *(n + 1 for n in order))
        counts += same
    rows /= counts.reshape(-1, *[1] * len(holes))
    return rows


def from_distinct(rows: np.ndarray, n_holes: int) -> np.ndarray:
    rank = rows.ndim - 1
    whole, holes = np.empty((n_holes,) * rank + rows.shape[1:], rows.dtype), _holes_in_order(n_holes, rank)
    for order in permutations(range(rank)):
        whole[tuple(holes[n] for n in order)] = rows.transpose(0, *(n + 1 for n in order))
    return whole


def _holes_in_order(n_holes: int, rank: int) -> tuple[np.ndarray, ...]:
    return tuple(np.array(list(combinations_with_replacement(range(n_holes), rank)), int).reshape(-1, rank).T)
