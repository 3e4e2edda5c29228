"""Reads paths, scalings and the largest intermediate from a schedule."""

from collections.abc import Iterable, Iterator, Mapping
from math import prod
from typing import Any, NamedTuple

from sympy import Add, Expr, Symbol

from mpccgen.compiler.cost import contractions, extent, step_flops
from mpccgen.compiler.distinct import plain
from mpccgen.compiler.schedule import Copy, Loop, Schedule, Section, Update, is_local, untiled, walk
from mpccgen.dsl import Space, Tensor
from mpccgen.dsl.terms import Factor, Term

Sizes = Mapping[str, int]
ORDER = "LovAIQ"  # in which a scaling's sizes are written
_POWERS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


class Array(NamedTuple):
    name: str
    elements: Expr
    tiled: bool  # it is never held whole


def value(polynomial: Expr, sizes: Sizes) -> int:
    return int(Add(polynomial).xreplace({Symbol(name): size for name, size in sizes.items()}))


def flops_as_run(step: Update, loop: Loop, section: Section, kinds: Mapping[Any, int], sizes: Sizes) -> int:
    """Of a step in a loop. `kinds` counts the loop's tiles by their edges and weights."""
    return sum(
        count * value(step_flops(step), {**sizes, **{tile.size: edge for tile, edge in zip(loop.tiles, edges)}})
        for (edges, weights), count in kinds.items()
        if any(weights[image] for image in section.images)
        if not (0 in weights and weights.index(0) in step.skipped_on)
    )


def path(schedule: Schedule) -> Iterator[tuple[str, Expr]]:
    """Each step's formula and flops. A copy in another layout is read as the array that it copies."""
    costs = {id(step): flops for step, _, _, flops in contractions(schedule)}
    copies: dict[Tensor, Term] = {}
    for step in walk(schedule.steps):
        if not isinstance(step, Update):
            continue
        term = step.term._replace(factors=())
        for factor in step.term.factors:
            if copy := copies.get(factor.tensor):
                term = term.times(copy.coefficient)
                factor = copy.factors[0].rename(dict(zip(copy.out, factor.indices)))
            term = term.splice([], factor)
        if isinstance(step, Copy):
            copies[step.target] = term
        else:
            yield f"{Factor(step.target, term.out)} {'=' if step.defines else '+='} {term}", costs.get(id(step), Add())


def largest_intermediate(schedule: Schedule, sizes: Sizes) -> Array | None:
    arrays = [
        Array(step.target.name, extent(map(untiled, step.target.spaces)), is_local(step.target))
        for step in walk(schedule.steps)
        if isinstance(step, Update) and not isinstance(step, Copy) and step.target not in schedule.outputs
    ]
    return max(arrays, key=lambda array: value(array.elements, sizes), default=None)


def nested_spaces(schedule: Schedule) -> list[Space]:
    """Those that lie within another."""
    updates = (step for step in walk(schedule.steps) if isinstance(step, Update))
    spaces = dict.fromkeys(plain(untiled(index.space)) for step in updates for index in step.term.uses)
    return [space for space in spaces if space.within]


def naive_flops(terms: Iterable[Term]) -> Expr:
    """Each product as one loop over all its indices."""
    products = (term for term in terms if len(term.factors) > 1)
    return Add(*(len(term.factors) * extent(index.space for index in term.uses) for term in products))


def scaling(polynomial: Expr, nested: Iterable[Space] = (), sizes: Sizes | None = None) -> str:
    """The monomials that no other one bounds, largest first. A `nested` space is bounded by its outer one."""
    wider = {space.size: [outer.size for outer in space.lineage] for space in nested}
    monomials = [
        {symbol.name: int(power) for symbol, power in term.as_coeff_Mul()[1].as_powers_dict().items() if symbol != 1}
        for term in Add.make_args(Add(polynomial).expand(func=True))
        if term
    ]

    def at_least(monomial: Mapping[str, int], size: str) -> int:
        return sum(monomial.get(outer, 0) for outer in wider.get(size, [size]))

    def bounds(high: Mapping[str, int], low: Mapping[str, int]) -> bool:
        return high != low and all(at_least(low, size) <= at_least(high, size) for size in low)

    def magnitude(monomial: Mapping[str, int]) -> int:
        return prod((sizes[size] if sizes else 2) ** power for size, power in monomial.items())

    leading = [low for low in monomials if not any(bounds(high, low) for high in monomials)]
    leading.sort(key=lambda monomial: (-magnitude(monomial), _written(monomial)))
    return " + ".join(map(_written, leading)) or "0"


def _written(monomial: Mapping[str, int]) -> str:
    sizes = sorted(monomial, key=lambda size: (ORDER.find(size), size))
    powers = (size + str(monomial[size]).translate(_POWERS) if monomial[size] > 1 else size for size in sizes)
    return " ".join(powers) or "1"
