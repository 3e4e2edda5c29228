"""An order for the triples in which the factors of their pairs fit a given room, and few are made twice."""

from collections import defaultdict, deque
from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

Pair = tuple[int, int]


class Batch(NamedTuple):
    rows: np.ndarray  # of the list of triples
    needed: list[Pair]
    held: set[Pair]  # those, and the ones that are worth keeping for later batches


def batches(triples: np.ndarray, sizes: np.ndarray, room: float) -> list[Batch]:
    """Of triples i >= j >= k. `sizes` are those of the pairs. One triple's three are held whatever the room."""
    o = len(sizes)
    groups = sorted({-(-o // count) for count in range(1, o + 1)}, reverse=True)
    for group in groups:
        rows = _in_tiles(triples, group)
        needs = [sorted({pair for own in triples[each].tolist() for pair in combinations(own, 2)}) for each in rows]
        if all(sum(sizes[pair] for pair in own) <= room for own in needs):
            break
    return list(map(Batch, rows, needs, _held(needs, sizes, room)))


def _in_tiles(triples: np.ndarray, group: int) -> list[np.ndarray]:
    """For each group of k and of j, one i after another."""
    keys = np.array([triples[:, 0], triples[:, 1] // group, triples[:, 2] // group])
    order = np.lexsort(keys)
    return np.split(order, 1 + np.flatnonzero(np.diff(keys[:, order]).any(axis=0))) if len(order) else []


def _held(needs: list[list[Pair]], sizes: np.ndarray, room: float) -> Iterator[set[Pair]]:
    """During each batch. To make room, the pair goes that is next needed latest."""
    uses, held = defaultdict[Pair, deque[int]](deque), set[Pair]()
    for number, own in enumerate(needs):
        for pair in own:
            uses[pair].append(number)
    for own, following in zip(needs, [*needs[1:], []]):
        held.update(own)
        yield held.copy()
        for pair in own:
            uses[pair].popleft()
        excess, freed = sum(sizes[pair] for pair in held.union(following)) - room, []
        for next_use, pair in sorted(
            ((uses[x][0] if uses[x] else np.inf, x) for x in held - {*following}), reverse=True
        ):
            if excess > 0 or next_use == np.inf:
                freed.append(pair)
                excess -= sizes[pair]
        held.difference_update(freed)
