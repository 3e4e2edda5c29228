"""The canonical form of terms: equal up to the names of summed indices and the tensors' symmetries."""

from collections.abc import Collection, Iterable, Sequence
from functools import lru_cache
from itertools import permutations
from typing import NamedTuple

from mpccgen.errors import DeclarationError

from .coefficients import ONE
from .spaces import Index
from .terms import Factor, Term, tidy

Symmetry = tuple[tuple[int, ...], int]  # a permutation of axes, and its sign
MAX_TIES = 10_000  # n like factors can be read in n! ways


class Labelling(NamedTuple):
    """One way to read a term in canonical order."""

    factors: tuple[Factor, ...]
    numbers: dict[Index, int]
    sign: int


class _State(NamedTuple):
    """A labelling under way."""

    labelling: Labelling
    left: tuple[Factor, ...]


def labellings(term: Term, *, ordered: bool) -> tuple[tuple, list[Labelling]]:
    """A key that equal products share, and each numbering of the open indices, with each sign, that gives it.

    Factors are taken greedily, those joined to the ones already placed first, and ties are all followed.
    Unless `ordered`, the order of the open indices is free, so several labellings mean a symmetry of the result.
    """
    out = set(term.out)
    start = {index: n for n, index in enumerate(term.out)} if ordered else {}
    states = [_State(Labelling((), start, 1), term.factors)]
    key = []
    for _ in term.factors:
        code, ties = _next_factor(states, out)
        key.append(code)
        states = _distinct(ties, out) if len(ties) > 1 else ties
        if len(states) > MAX_TIES:
            raise DeclarationError(f"{tidy(term)} has too many like factors: make a part of it an Intermediate.")
    return tuple(key), [state.labelling for state in states]


def _next_factor(states: Iterable[_State], out: set[Index]) -> tuple[tuple, list[_State]]:
    """The least code that a further factor can have, and each way to place one that has it."""
    best: tuple = ()
    ties: list[_State] = []
    for (placed, numbers, sign), left in states:
        for n, factor in enumerate(left):
            rank = (numbers.keys().isdisjoint(factor.indices), factor.tensor.name, factor.tensor.serial)
            if best and rank > best[0]:
                continue
            for image, image_sign in factor.images():
                grown = dict(numbers)
                code = (rank, tuple((grown.setdefault(i, len(grown)), i.space.name, i in out) for i in image.indices))
                if not best or code < best:
                    best, ties = code, []
                if code == best:
                    ties.append(_State(Labelling((*placed, image), grown, sign * image_sign), left[:n] + left[n + 1 :]))
    return best, ties


def _distinct(states: Iterable[_State], out: set[Index]) -> list[_State]:
    """One of all the states that differ only in summed indices that are done with, and so have the same future."""
    found: dict[tuple, _State] = {}
    for state in states:
        live = out.union(*(factor.indices for factor in state.left))
        numbers = frozenset(pair for pair in state.labelling.numbers.items() if pair[0] in live)
        found.setdefault((state.left, numbers, state.labelling.sign), state)
    return list(found.values())


def collect(terms: Iterable[Term]) -> tuple[Term, ...]:
    """Like terms added, each in canonical form, in an order that does not depend on the one given."""
    sums: dict[tuple, Term] = {}
    for term in terms:
        key, product, sign = _canonical(term.factors, term.out)
        if not sign:
            continue
        term = term._replace(factors=product.factors, out=product.out).times(sign)
        if like := sums.get(key):
            term = like._replace(coefficient=like.coefficient + term.coefficient, sources=like.sources | term.sources)
        sums[key] = term
    return tuple(sums[key] for key in sorted(sums) if sums[key].coefficient != 0)


@lru_cache(maxsize=1 << 13)  # each pass collects again the terms that it has left as they were
def _canonical(factors: tuple[Factor, ...], out: tuple[Index, ...]) -> tuple[tuple, Term, int]:
    """A product's key, its canonical form, and the sign between the two: 0 if it equals its own negative."""
    key, (first, *others) = labellings(Term(ONE, factors, out), ordered=True)
    sign = first.sign if all(other.sign == first.sign for other in others) else 0
    return key, tidy(Term(ONE, first.factors, out)), sign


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
    block = terms[0].block
    swaps = [axes for axes in permutations(range(len(out))) if tuple(block[n] for n in axes) == block][1:]
    return [(axes, 1) for axes in swaps if has_symmetry(terms, (axes, 1))]


def generated(generators: Collection[tuple[int, ...]], rank: int) -> list[tuple[int, ...]]:
    """Every product of some permutations of `rank` axes, the identity first."""
    group = [tuple(range(rank))]
    for known in group:  # it grows as we go
        group += {tuple(known[n] for n in other) for other in generators}.difference(group)
    return group
