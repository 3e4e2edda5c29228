"""Takes a correction by triples apart, so that each of its three slots can have virtuals of its own.

A slot is an occupied index with its virtual one. The correction must have the form

    energy = sum of left[ijk,abc] Z[ijk,abc],    Z = (a sum of W with its virtuals permuted) / denominator,
    W = the six orders of the slots of wide[i,ab,x] narrow[kj,c,x].

Then `wide` and `narrow` each belong to one pair of orbitals, and no triple needs a transformation.

>>> from mpccgen.equations import triples
>>> from mpccgen.equations.local_triples import FITTED
>>> parts = by_slots(triples, FITTED)
>>> for link in parts.links:
...     print(link.coefficient, link.wide, link.narrow)
1 g_bare[I,A,B,D] t2[J,K,D,C]
-1 t2[I,L,A,B] g_bare[J,L,K,C]
>>> sorted((order, int(weight)) for order, weight in parts.exchanges.items())
[((0, 1, 2), 4), ((0, 2, 1), -2), ((1, 0, 2), -2), ((1, 2, 0), 1), ((2, 0, 1), 1), ((2, 1, 0), -2)]
>>> sorted((order, float(weight)) for order, weight in parts.with_spins("aab").exchanges.items())
[((0, 1, 2), 0.5), ((1, 0, 2), -0.5)]
>>> [(order, int(weight)) for order, weight in parts.exchanges_with_twice(0, 1).items()]
[((0, 1, 2), 2), ((0, 2, 1), -2)]
"""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from itertools import combinations, permutations
from typing import NamedTuple

from mpccgen.dsl import Correction, Definition, Operation, Solve
from mpccgen.dsl.algebra import expand
from mpccgen.dsl.canonical import collect, tidy
from mpccgen.dsl.definitions import bind
from mpccgen.dsl.terms import Factor, Term
from mpccgen.errors import DeclarationError

RANK = 6
ORDERS = [(*order, *(3 + slot for slot in order)) for order in permutations(range(3))]  # of the slots


class Link(NamedTuple):
    """A term of W: `wide` has the first slot and the second virtual, and `narrow` has the other open indices."""

    coefficient: Fraction
    wide: Factor
    narrow: Factor


class Slotted(NamedTuple):
    """All in the indices of the Solve's left side."""

    solve: Solve
    source: Factor  # W
    links: list[Link]
    exchanges: dict[tuple[int, ...], Fraction]  # the weight of W, by the slot of the virtual on each of its axes
    left: list[Term]

    def with_spins(self, spins: Sequence[object]) -> "Slotted":
        """For slots of these spins: only like ones exchange, and each closed loop loses its 2."""
        allowed = (order for order in self.exchanges if all(spins[n] == spins[m] for n, m in enumerate(order)))
        return self._replace(exchanges={order: self.exchanges[order] / 2 ** _cycles(order) for order in allowed})

    def exchanges_with_twice(self, m: int, n: int) -> dict[tuple[int, ...], Fraction]:
        """Two slots that hold one orbital are alike on both sides, so it only matters whether the third one moves."""
        third = 3 - m - n
        swap = tuple({third: 1, 1: third}.get(slot, slot) for slot in range(3))
        kinds = {(0, 1, 2): True, swap: False}
        weights = self.exchanges.items()
        return {
            own: sum((w for order, w in weights if (order[third] == third) == stays), Fraction())
            for own, stays in kinds.items()
        }


def by_slots(correction: Correction, fitted: Definition, given: Sequence[Definition] = ()) -> Slotted:
    """`fitted` defines the integrals as a product of two factors, and `given` are further definitions."""
    solves = [each for each in correction.declarations if isinstance(each, Solve)]
    if len(solves) != 1 or {axes for axes, sign in solves[0].head.tensor.group if sign > 0} != set(ORDERS):
        raise no_local_form(correction, "it needs one Solve, for a tensor of rank 6 that is symmetric in its slots")
    solve, out = solves[0], solves[0].head.indices
    explicit = [
        each for each in (*correction.declarations, *given) if isinstance(each, Definition) and each.is_explicit
    ]
    sources = [each for each in explicit if len(each.head.indices) == RANK and _is_of_lower_ranks(each)]
    divided = expand(bind(solve.right, out), [each for each in explicit if each not in sources])
    source = next((each for each in sources if divided and each.head.tensor is divided[0].factors[0].tensor), None)
    if source is None:
        raise no_local_form(correction, f"the right side of {solve.head} must be an Intermediate, in several orders")
    others = [each for each in explicit if each is not source]
    W = Factor(source.head.tensor, out)
    connected, energy = (
        [_unfitted(_unscaled(term, correction), fitted) for term in expand(terms, others)]
        for terms in (source.at(out), correction.energy.terms)
    )
    links = _links(correction, [tidy(term, out) for term in collect(connected)])
    return Slotted(solve, W, links, _exchanges(correction, divided, W), _left(correction, solve.head, energy))


def no_local_form(correction: Correction, cause: str) -> DeclarationError:
    return DeclarationError(f"The correction {correction.name} has no local form: {cause}.")


def _cycles(order: Sequence[int]) -> int:
    return len({frozenset((n, order[n], order[order[n]])) for n in range(3)})


def _is_of_lower_ranks(definition: Definition) -> bool:
    return all(len(factor.indices) < RANK for term in definition.right.terms for factor in term.factors)


def _unscaled(term: Term, correction: Correction) -> Term:
    """What an operation gives makes up for cut virtuals. So here it is 1, or the unit matrix."""
    operations = (each for each in correction.declarations if isinstance(each, Operation))
    scales = {result.factor.tensor for operation in operations for result in operation.results}
    while places := [n for n, factor in enumerate(term.factors) if factor.tensor in scales]:
        indices = sorted(term.factors[places[0]].indices, key=lambda index: index not in term.out)
        term = term.splice(places[:1]).rename(dict.fromkeys(indices, indices[0]))
    return term


def _unfitted(term: Term, fitted: Definition) -> Term:
    """With the integrals in place of their two factors, whose first index is the one that they share."""
    half = fitted.right.terms[0].factors[0].tensor
    for (m, first), (n, second) in combinations(enumerate(term.factors), 2):
        if first.tensor is half is second.tensor and first.indices[0] == second.indices[0]:
            whole = Factor(fitted.head.tensor, first.indices[1:] + second.indices[1:])
            return _unfitted(term.splice([m, n], whole), fitted)
    return term


def _in_all_orders(terms: Iterable[Term]) -> list[Term]:
    return [term.permute(order) for term in terms for order in ORDERS]


def _links(correction: Correction, terms: Sequence[Term]) -> list[Link]:
    """One of each term's six orders."""
    chosen, links = [], []
    for term in terms:
        i, j, k, a, b, c = term.out
        by_open = {frozenset(factor.indices) & set(term.out): factor for factor in term.factors}
        wide, narrow = by_open.get(frozenset((i, a, b))), by_open.get(frozenset((j, k, c)))
        if wide and narrow and len(term.factors) == 2:
            chosen.append(term)
            links.append(Link(term.coefficient, wide, narrow))
    if rest := collect([*terms, *(term.times(-1) for term in _in_all_orders(chosen))]):
        raise no_local_form(correction, f"{rest[0]} is not a product of two factors that each belong to a pair")
    return links


def _exchanges(correction: Correction, terms: Sequence[Term], W: Factor) -> dict[tuple[int, ...], Fraction]:
    weights = {}
    for term in terms:
        term, virtuals = tidy(term, W.indices), W.indices[3:]
        images = [image for image, _ in term.factors[0].images() if image.indices[:3] == W.indices[:3]]
        if len(term.factors) > 1 or not images or images[0].tensor is not W.tensor:
            raise no_local_form(correction, f"it divides {term}, which is not {W} with its virtuals in another order")
        weights[tuple(map(virtuals.index, images[0].indices[3:]))] = term.coefficient
    return weights


def _left(correction: Correction, Z: Factor, energy: Sequence[Term]) -> list[Term]:
    """What multiplies Z in the energy, made symmetric in the slots."""
    cofactors = []
    for term in energy:
        places = [n for n, factor in enumerate(term.factors) if factor.tensor is Z.tensor]
        if len(places) != 1:
            raise no_local_form(correction, f"the term {term} of its energy is not linear in {Z.tensor}")
        cofactors.append(term.splice(places)._replace(out=term.factors[places[0]].indices))
    symmetric = collect(term.times(Fraction(1, len(ORDERS))) for term in _in_all_orders(cofactors))
    return [tidy(term, Z.indices) for term in symmetric]
