"""The canonical form of terms: equal up to the names of summed indices and the tensors' symmetries."""

from collections.abc import Iterable, Sequence
from itertools import count, permutations
from typing import NamedTuple

from .spaces import Index
from .terms import Factor, Term

Symmetry = tuple[tuple[int, ...], int]  # a permutation of axes, and its sign


class Labelling(NamedTuple):
    """One way to read a term in canonical order."""

    factors: tuple[Factor, ...]
    numbers: dict[Index, int]
    sign: int


def labellings(term: Term, *, ordered: bool) -> tuple[tuple, list[Labelling]]:
    """A key that equal products share, and every numbering of the indices that gives it.

    Factors are taken greedily, those joined to the ones already placed first, and ties are all followed.
    Unless `ordered`, the order of the open indices is free, so several labellings mean a symmetry of the result.
    """
    out = set(term.out)
    start = {index: n for n, index in enumerate(term.out)} if ordered else {}
    states = [(Labelling((), start, 1), term.factors)]
    key = []
    for _ in term.factors:
        best = None
        ties: list[tuple[Labelling, tuple[Factor, ...]]] = []
        for (placed, numbers, sign), left in states:
            for n, factor in enumerate(left):
                rank = (numbers.keys().isdisjoint(factor.indices), factor.tensor.name, factor.tensor.serial)
                if best is not None and rank > best[0]:
                    continue
                for image, image_sign in factor.images():
                    grown = dict(numbers)
                    code = [(grown.setdefault(i, len(grown)), i.space.name, i in out) for i in image.indices]
                    candidate = (rank, tuple(code))
                    if best is None or candidate < best:
                        best, ties = candidate, []
                    if candidate == best:
                        state = (Labelling((*placed, image), grown, sign * image_sign), left[:n] + left[n + 1 :])
                        if state not in ties:
                            ties.append(state)
        key.append(best)
        states = ties
    return tuple(key), [labelling for labelling, _ in states]


def tidy(term: Term, out: Sequence[Index] | None = None) -> Term:
    """The term with standard index names. `out` gives names for the open ones."""
    names = dict(zip(term.out, out or ()))
    taken = {index.name for index in names.values()}
    for index in (*term.out, *term.uses):
        if index not in names:
            names[index] = next(i for i in map(index.space.nth, count()) if i.name not in taken)
            taken.add(names[index].name)
    return term.rename(names)


def collect(terms: Iterable[Term]) -> tuple[Term, ...]:
    """Like terms added, each in canonical form, in an order that does not depend on the one given."""
    sums: dict[tuple, Term] = {}
    for term in terms:
        key, (first, *others) = labellings(term, ordered=True)
        if any(other.sign != first.sign for other in others):
            continue  # equal to its own negative
        term = term._replace(factors=first.factors).times(first.sign)
        if like := sums.get(key):
            term = like._replace(coefficient=like.coefficient + term.coefficient, sources=like.sources | term.sources)
        sums[key] = term
    return tuple(tidy(sums[key]) for key in sorted(sums) if sums[key].coefficient != 0)


def has_symmetry(terms: Sequence[Term], symmetry: Symmetry) -> bool:
    axes, sign = symmetry
    return not collect([*terms, *(term.permute(axes, -sign) for term in terms)])


def symmetries(terms: Sequence[Term]) -> list[Symmetry]:
    """The permutations of the open indices that leave a sum as it is, or change its sign."""
    out = terms[0].out
    if len(terms) == 1:
        _, (first, *others) = labellings(terms[0], ordered=False)
        place = {first.numbers[index]: n for n, index in enumerate(out)}
        found = {tuple(place[other.numbers[index]] for index in out): other.sign * first.sign for other in others}
        return [(axes, sign) for axes, sign in sorted(found.items()) if axes != tuple(range(len(out)))]
    spaces = [index.space for index in out]
    swaps = [axes for axes in permutations(range(len(out))) if [spaces[n] for n in axes] == spaces][1:]
    return [(axes, 1) for axes in swaps if has_symmetry(terms, (axes, 1))]
