"""Sets of axes in which a tensor or a sum is antisymmetric: it changes its sign when any two of them are exchanged."""

from collections.abc import Callable, Iterable, Sequence
from itertools import combinations, pairwise

from .canonical import has_symmetry
from .spaces import Space
from .terms import Axes, Tensor, Term


def exchange(first: int, second: int, rank: int) -> Axes:
    """The permutation of `rank` axes that exchanges two."""
    return tuple({first: second, second: first}.get(axis, axis) for axis in range(rank))


def exchanges(sets: Iterable[Sequence[int]], rank: int) -> list[Axes]:
    """Exchanges that generate every permutation within each set."""
    return [exchange(first, second, rank) for axes in sets for first, second in pairwise(axes)]


def parity(order: Sequence[int]) -> int:
    """The sign of the permutation that sorts distinct numbers."""
    return (-1) ** sum(first > second for first, second in combinations(order, 2))


def declared_sets(tensor: Tensor) -> list[Axes]:
    """Among a tensor's axes, by its symmetries."""
    return _sets(tensor.spaces, lambda swap: (swap, -1) in tensor.group)


def antisymmetric_sets(terms: Sequence[Term]) -> list[Axes]:
    """Among the open indices of a sum, whose terms fill one block."""
    return _sets(terms[0].block, lambda swap: has_symmetry(terms, (swap, -1)))


def _sets(spaces: Sequence[Space], changes_sign: Callable[[Axes], bool]) -> list[Axes]:
    """Those of two axes or more. An axis that may be exchanged with one of a set may be with all."""
    sets: list[list[int]] = []
    for axis, space in enumerate(spaces):
        alike = (axes for axes in sets if spaces[axes[0]] is space)
        if own := next((axes for axes in alike if changes_sign(exchange(axes[0], axis, len(spaces)))), None):
            own.append(axis)
        else:
            sets.append([axis])
    return [tuple(axes) for axes in sets if len(axes) > 1]
