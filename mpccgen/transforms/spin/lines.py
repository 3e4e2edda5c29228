"""Electron lines: which axes of a tensor, and so which indices of a term, have one spin."""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

from mpccgen.dsl import Index
from mpccgen.dsl.terms import Term

Pattern = tuple[int | None, ...]  # for each axis the number of its line, counted as they appear; None if it has none


def numbered(labels: Iterable[Hashable | None]) -> Pattern:
    numbers: dict[Hashable, int] = {}
    return tuple(None if label is None else numbers.setdefault(label, len(numbers)) for label in labels)


def permuted(pattern: Pattern, axes: Iterable[int]) -> Pattern:
    return numbered(pattern[axis] for axis in axes)


def in_halves(is_orbital: Sequence[bool]) -> Pattern:
    """The first half of the orbital axes joined to the second, in order: x[i,j,a,b] has (i, a) and (j, b)."""
    count, places = (sum(is_orbital) + 1) // 2, iter(range(len(is_orbital)))
    return tuple(next(places) % count if orbital else None for orbital in is_orbital)


def axes_by_line(pattern: Pattern) -> list[list[int]]:
    lines = sorted({line for line in pattern if line is not None})
    return [[axis for axis, own in enumerate(pattern) if own == line] for line in lines]


def lies_within(finer: Pattern, coarser: Pattern) -> bool:
    """Whether the first joins no axes that the second keeps apart."""
    return all(len({coarser[axis] for axis in axes}) == 1 for axes in axes_by_line(finer))


class Trace(NamedTuple):
    """A term's lines."""

    line_of: dict[Index, int]  # for each orbital index. The open lines come first, as `pattern` numbers them
    pattern: Pattern  # of the open indices
    loops: int  # the lines that are closed


def trace(term: Term, patterns: Sequence[Pattern]) -> Trace:
    """`patterns` has one for each factor."""
    lines: list[set[Index]] = []
    for factor, pattern in zip(term.factors, patterns):
        for axes in axes_by_line(pattern):
            piece = {factor.indices[axis] for axis in axes}
            joined = piece.union(*(line for line in lines if line & piece))
            lines = [*(line for line in lines if not line & piece), joined]
    label = {index: n for n, line in enumerate(lines) for index in line}
    indices = [*term.out, *term.uses]
    numbers = numbered(map(label.get, indices))
    pattern = numbers[: len(term.out)]
    line_of = {index: number for index, number in zip(indices, numbers) if number is not None}
    return Trace(line_of, pattern, len(lines) - len(axes_by_line(pattern)))
