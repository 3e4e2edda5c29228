"""Wick's theorem: from operators to the terms of their projections.

Contractions that differ only by an exchange of antisymmetric indices are equal. So they are not listed one by one: a
*pattern* says how many lines join each set of alike creators to each set of alike annihilators, and has a weight.

>>> from mpccgen.dsl import Space
>>> from mpccgen.transforms import Vacuum, similarity
>>> vacuum = Vacuum(Space("O", "o", "ijkl"), Space("V", "v", "abcd"))
>>> H = vacuum.hamiltonian(vacuum.integrals("f", 1), vacuum.integrals("v", 2))
>>> T = vacuum.excitation(vacuum.amplitudes("t1", 1), vacuum.amplitudes("t2", 2))
>>> project(similarity(H, T))
f[i,a] t1[i,a] + 1/2 t1[i,a] v[i,j,a,b] t1[j,b] + 1/4 t2[i,j,a,b] v[i,j,a,b]
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement, product
from math import factorial, prod
from typing import NamedTuple

from mpccgen.dsl import Expression, Index, Space
from mpccgen.dsl.algebra import unbind
from mpccgen.dsl.antisymmetry import parity
from mpccgen.dsl.canonical import collect
from mpccgen.dsl.spaces import listed
from mpccgen.dsl.terms import Factor, Term, fresh
from mpccgen.errors import DeclarationError

from .operators import Operator, Product, Reference, check_operators
from .vacuum import string_of

MAX_PATTERNS = 100_000  # of one projection; the quadruples of CCSDTQ have a quarter of that


class _Legs(NamedTuple):
    """Alike creators, or alike annihilators, of one string of a product."""

    string: int
    indices: tuple[Index, ...]
    places: tuple[int, ...]  # among all the product's creators and annihilators, as they stand


Pattern = tuple[tuple[int, ...], ...]  # for each creator of each set, the number of the set of annihilators it meets


def project(operator: Operator, holes: Sequence[Index] = (), particles: Sequence[Index] = ()) -> Expression:
    """<0| i+ j+ b a X |0> for the holes [i, j] and the particles [a, b]; with neither, the expectation value of X."""
    check_operators("project", operator)
    reference = operator.reference
    bra = string_of(reference, holes, particles)
    for indices, space in ((holes, reference.occupied), (particles, reference.virtual)):
        if any(index.space is not space for index in indices):
            raise DeclarationError(
                f"project takes the holes, over {reference.occupied}, then the particles, over {reference.virtual}; "
                f"not {list(holes)} and {list(particles)}."
            )
    contractions = [_Contraction(each, reference) for each in (bra * operator).products]
    patterns = []
    for contraction in contractions:
        for pattern in contraction.patterns():
            patterns.append((contraction, pattern))
            if len(patterns) > MAX_PATTERNS:
                raise DeclarationError(f"The projection has over {MAX_PATTERNS} terms: truncate the operator.")
    if len(outs := {contraction.out for contraction, _ in patterns}) > 1:
        raise DeclarationError(f"The terms' open indices differ: {' and '.join(sorted(map(listed, outs)))}.")
    terms = collect(term for contraction, pattern in patterns for term in contraction.terms(pattern))
    if any(not term.factors for term in terms):
        raise DeclarationError(
            "The projection holds a bare number, which is no expression: subtract it from the operator."
        )
    return unbind(terms, outs.pop()) if terms else Expression()


class _Contraction:
    """The full contractions of one product."""

    def __init__(self, whole: Product, reference: Reference) -> None:
        self.whole, self.reference = whole, reference
        self.creators: list[_Legs] = []
        self.annihilators: list[_Legs] = []
        start = 0
        for number, string in enumerate(whole.strings):
            standing = (*string.creators, *string.annihilators[::-1])
            for indices in string.alike:
                side = self.creators if indices[0] in string.creators else self.annihilators
                side.append(_Legs(number, indices, tuple(start + standing.index(index) for index in indices)))
            start += len(standing)
        opened = [index for string in whole.strings for index in string.open]
        self.out = tuple(sorted(opened, key=repr))
        if twice := [index for index, uses in Counter(opened).items() if uses > 1]:
            raise DeclarationError(f"{listed(twice)} is open in two strings of a product: give each its own indices.")

    def line(self, creators: _Legs, annihilators: _Legs) -> Space | None:
        """What a line between them runs over: holes if the creator stands on the left, or else particles."""
        space = self.reference.occupied if creators.string < annihilators.string else self.reference.virtual
        both_reach = all(legs.indices[0].space.part_for(space) for legs in (creators, annihilators))
        return space if both_reach and creators.string != annihilators.string else None

    def patterns(self) -> Iterator[Pattern]:
        partners = [[n for n, other in enumerate(self.annihilators) if self.line(own, other)] for own in self.creators]

        def completed(chosen: Pattern, free: Counter[int]) -> Iterator[Pattern]:
            if len(chosen) == len(self.creators):
                yield chosen
                return
            if not set(free) <= set().union(*partners[len(chosen) :]):
                return
            available = [n for n in partners[len(chosen)] if n in free]
            for met in combinations_with_replacement(available, len(self.creators[len(chosen)].indices)):
                if (taken := Counter(met)) <= free:
                    yield from completed((*chosen, met), free - taken)

        free = Counter({n: len(legs.indices) for n, legs in enumerate(self.annihilators)})
        if free.total() == sum(len(legs.indices) for legs in self.creators):
            yield from filter(self.is_linked, completed((), free))

    def is_linked(self, pattern: Pattern) -> bool:
        lines = {
            tuple(sorted((own.string, self.annihilators[n].string)))
            for own, met in zip(self.creators, pattern)
            for n in met
        }
        return all(any(m in link.left and n in link.right for m, n in lines) for link in self.whole.links)

    def terms(self, pattern: Pattern) -> Iterator[Term]:
        """Those of one contraction with this pattern, weighted for them all."""
        strings = self.whole.strings
        names: list[dict[Index, Index]] = [{index: index for index in string.open} for string in strings]
        waiting = [list(zip(legs.indices, legs.places)) for legs in self.annihilators]
        deltas, order = [], list[int]()
        for own, met in zip(self.creators, pattern):
            for created, place, n in zip(own.indices, own.places, met):
                other, (annihilated, other_place) = self.annihilators[n], waiting[n].pop()
                ends = ((own.string, created), (other.string, annihilated))
                opened = tuple(index for string, index in ends if index in strings[string].open)
                if len(opened) == 2:
                    deltas.append(Factor(self.reference.delta, opened))
                for_both = opened[0] if opened else fresh(self.line(own, other) or created.space)
                for string, index in ends:
                    names[string].setdefault(index, for_both)
                order += sorted((place, other_place))

        ways = prod(factorial(len(legs.indices)) for legs in (*self.creators, *self.annihilators))
        ways //= prod(factorial(lines) for met in pattern for lines in Counter(met).values())
        for chosen in product(*(string.terms for string in strings)):
            parts = [
                term.rename({index: given.get(index) or fresh(index.space) for index in term.uses})
                for term, given in zip(chosen, names)
            ]
            weight = self.whole.weight * (ways * parity(order)) * prod(part.coefficient for part in parts)
            yield Term(weight, (*deltas, *(factor for part in parts for factor in part.factors)), self.out)
