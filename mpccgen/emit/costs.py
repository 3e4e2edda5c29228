"""Reads paths, scalings and the largest intermediate from a schedule."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from math import log2, prod
from typing import Any, NamedTuple

from sympy import Add, Expr, Symbol

from mpccgen.compiler.cost import contractions, extent, step_flops
from mpccgen.compiler.distinct import plain
from mpccgen.compiler.schedule import Copy, Loop, Schedule, Section, Update, is_local, untiled, walk
from mpccgen.dsl import Space, Tensor
from mpccgen.dsl.terms import Factor, Term

Sizes = Mapping[str, int]
ORDER = "LovAIQ"  # in which a scaling's sizes are written
VAST = 1 << 24  # a growth after which only the leading terms count
_POWERS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


class Array(NamedTuple):
    name: str
    elements: Expr
    tiled: bool  # it is never held whole


def value(polynomial: Expr, sizes: Sizes) -> int:
    return int(Add(polynomial).xreplace({Symbol(name): size for name, size in sizes.items()}))


def flops_as_run(schedule: Schedule, censuses: Sequence[Mapping[Any, int]], sizes: Sizes) -> dict[int, int]:
    """Of each contraction, by its step's identity. A loop's census counts its tiles by their edges and weights."""
    loops = (step for step in schedule.steps if isinstance(step, Loop))
    kinds = {id(loop): census for loop, census in zip(loops, censuses)}

    def in_tiles(step: Update, loop: Loop, section: Section) -> int:
        return sum(
            count * value(step_flops(step), {**sizes, **{tile.size: edge for tile, edge in zip(loop.tiles, edges)}})
            for (edges, weights), count in kinds[id(loop)].items()
            if any(weights[image] for image in section.images)
            if not (0 in weights and weights.index(0) in step.skipped_on)
        )

    return {
        id(step): in_tiles(step, loop, section) if loop and section else value(flops, sizes)
        for step, loop, section, flops in contractions(schedule)
    }


def path(schedule: Schedule) -> Iterator[tuple[Update, str, Expr]]:
    """Each step, its formula and its flops. A copy in another layout is read as the array that it copies."""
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
            formula = f"{Factor(step.target, term.out)} {'=' if step.defines else '+='} {term}"
            yield step, formula, costs.get(id(step), Add())


def largest_intermediate(schedule: Schedule, sizes: Sizes) -> Array | None:
    arrays = [
        Array(step.target.name, extent(map(untiled, step.target.spaces)), is_local(step.target))
        for step in walk(schedule.steps)
        if isinstance(step, Update) and not isinstance(step, Copy) and step.target not in schedule.outputs
    ]
    return max(arrays, key=lambda array: value(array.elements, sizes), default=None)


def spaces_of(schedule: Schedule) -> list[Space]:
    updates = (step for step in walk(schedule.steps) if isinstance(step, Update))
    return list(dict.fromkeys(plain(untiled(index.space)) for step in updates for index in step.term.uses))


def power_of_n(flops: Callable[[Any], int], sizes: Mapping[str, Any], fixed: Collection[str]) -> int:
    """That with which the flops grow in the end, when all sizes but the fixed ones grow alike."""
    small, large = (flops({x: n if x in fixed else n * k for x, n in sizes.items()}) for k in (VAST, 2 * VAST))
    return round(log2(large / small)) if small else 0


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
    return " ".join(raised(size, monomial[size]) for size in sizes) or "1"


def readable(polynomial: str) -> str:
    """From SymPy's text."""
    return re.sub(r"\*\*(\d+)", lambda power: power[1].translate(_POWERS), polynomial).replace("*", " ")


def raised(size: str, power: int) -> str:
    return size if power == 1 else size + str(power).translate(_POWERS)
