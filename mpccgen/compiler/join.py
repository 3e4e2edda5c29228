"""Let a product with a short sum ride on one with a long sum, where both add to the same tile.

On its own it would be a pass over the tile with hardly any arithmetic. If the two products deal the open indices to
their operands alike, each two operands are laid end to end along the summed index, as x runs over c and then k below.

>>> from mpccgen.compiler.restrict import restrict
>>> from mpccgen.dsl import Definition, Intermediate, Kernel, Stream
>>> from mpccgen.equations import O, V, a, b, c, i, j, k
>>> W, E = Tensor("W", (O, O, V, V)), Tensor("E")
>>> f, g, t, u = (Tensor(name, (O, V, X)) for name, X in zip("fgtu", (V, V, O, O)))
>>> tile = W[i, j, a, b]
>>> made = [Intermediate(tile, f[i, a, c] * g[j, b, c] - t[i, a, k] * u[j, b, k]), Stream(tile, over=[i, j])]
>>> print(join(restrict(Kernel("f", [E[()]], [*made, Definition(E[()], tile * tile)], {"o": 20, "v": 200}))))
f(f, g, t, u) -> E
    W[i,j,a,b] is streamed over i, j
    t_end[i,a,j] = -t[i,a,j]
    f_joined = join(f, t_end)
    g_joined = join(g, u)
    W[i,j,a,b] = f_joined[i,a,x] g_joined[j,b,x]
    E[] = W[i,j,a,b] W[i,j,a,b]
"""

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import product
from typing import NamedTuple

from mpccgen.dsl import Index, Tensor
from mpccgen.dsl.terms import Factor, Term, fresh, tidy

from .derived import Join, joined, with_derived_sizes
from .program import Assignment, Program, Statement, inlined, whole

SHORT = 32  # terms of a sum, under which a product is bound by memory; a guess
SMALLER = 8  # how many times the whole result must exceed an operand, for a copy of that to pay; a guess


class _Recipe(NamedTuple):
    """Of a joined operand: each tensor, with its axes in the order that puts the summed one last."""

    long: tuple[Tensor, tuple[int, ...]]
    short: tuple[Tensor, tuple[int, ...]]
    weight: Fraction  # of the short one


def join(program: Program) -> Program:
    joiner = _Joiner(program)
    statements = [joiner.rewritten(own) if isinstance(own, Assignment) else own for own in program.statements]
    sizes = with_derived_sizes(program.sizes, (tensor.spaces[-1] for tensor in joiner.made.values()))
    return replace(program, sizes=sizes).with_statements([*statements, *joiner.statements]) if joiner.made else program


class _Joiner:
    def __init__(self, program: Program) -> None:
        self.program, self.names = program, program.names()
        self.made: dict[_Recipe, Tensor] = {}
        self.statements: list[Statement] = []

    def rewritten(self, assignment: Assignment) -> Assignment:
        if self.program.is_whole(assignment.tensor):
            return assignment
        terms = dict(enumerate(assignment.terms))
        products = {n: own for n, term in terms.items() if self.is_plain(own := self.behind(term))}
        longs = {n: term for n, term in products.items() if self.program.size([_summed(term)]) >= SHORT}
        for m, short in [(m, term) for m, term in products.items() if m not in longs]:
            if (n := next((n for n, long in longs.items() if _deals(long) == _deals(short)), None)) is not None:
                terms[n] = self.together(long := longs.pop(n), short.rename(dict(zip(short.out, long.out))))
                del terms[m]
        return replace(assignment, terms=tuple(terms.values()))

    def behind(self, term: Term) -> Term:
        """The product that a term relays, if that is made tile by tile anyway; else the term."""
        program, (first, *others) = self.program, term.factors
        relay = None if others or program.is_whole(first.tensor) else program.assignments.get(first.tensor)
        is_one_term = relay and len(relay.all_terms) == 1 and not relay.denominator
        return next(inlined(term, 0, relay.terms)) if relay and is_one_term else term

    def is_plain(self, term: Term) -> bool:
        """A matrix product over one index, of two whole arrays that are small beside its result."""
        program, result = self.program, self.program.size(term.out)
        is_product = len(term.factors) == 2 and [*term.uses.values()].count(2) == 1 and _summed(term) not in term.out
        return (
            is_product
            and len(term.uses) == len(term.out) + 1
            and all(_summed(term) in own.indices and own.spaces == own.tensor.spaces for own in term.factors)
            and all(
                program.is_whole(own.tensor) and SMALLER * program.size(own.spaces) < result for own in term.factors
            )
        )

    def together(self, long: Term, short: Term) -> Term:
        """The terms have the same open indices. The weight goes to the smaller operand."""
        link, factors = fresh(joined(_summed(long).space, _summed(short).space)), list[Factor]()
        weight = short.coefficient / long.coefficient
        for first in sorted(long.factors, key=lambda own: self.program.size(own.spaces)):
            (second,) = (own for own in short.factors if _open(own, short) == _open(first, long))
            recipe, indices = min(_recipes(first, second, long, short, weight), key=lambda way: _rank(way[0]))
            factors.append(Factor(self.operand(recipe), (*indices, link)))
            weight = Fraction(1)
        return tidy(long._replace(factors=tuple(factors), sources=long.sources | short.sources))

    def operand(self, recipe: _Recipe) -> Tensor:
        """Made once."""
        if recipe not in self.made:
            parts = self.aligned(*recipe.long, Fraction(1)), self.aligned(*recipe.short, recipe.weight)
            spaces = *parts[0].spaces[:-1], joined(*(part.spaces[-1] for part in parts))
            self.made[recipe] = Tensor(self.names.new(f"{recipe.long[0].name}_joined"), spaces)
            self.statements.append(Join("join", parts, (self.made[recipe],)))
        return self.made[recipe]

    def aligned(self, tensor: Tensor, axes: tuple[int, ...], weight: Fraction) -> Tensor:
        if weight == 1 and list(axes) == sorted(axes):
            return tensor
        term = whole(tensor).permute(axes).times(weight)
        self.statements.append(Assignment(copy := Tensor(self.names.new(f"{tensor.name}_end"), term.block), (term,)))
        return copy


def _summed(term: Term) -> Index:
    return term.uses.most_common(1)[0][0]


def _open(factor: Factor, term: Term) -> set[Index]:
    return set(factor.indices) - {_summed(term)}


def _deals(term: Term) -> set[frozenset[tuple[int, object]]]:
    """The axes of the result that each operand has."""
    return {frozenset((term.out.index(x), x.space) for x in _open(own, term)) for own in term.factors}


def _recipes(
    first: Factor, second: Factor, long: Term, short: Term, weight: Fraction
) -> Iterator[tuple[_Recipe, tuple[Index, ...]]]:
    """By each unsigned symmetry, so that terms which differ only by one ask for the same. With the open indices."""
    for (one, one_sign), (other, other_sign) in product(first.images(), second.images()):
        if one_sign == other_sign == 1:
            indices = tuple(index for index in one.indices if index in long.out)
            ends = (
                (own.tensor, tuple(map(own.indices.index, (*indices, _summed(term)))))
                for own, term in ((one, long), (other, short))
            )
            yield _Recipe(*ends, weight), indices


def _rank(recipe: _Recipe) -> tuple:
    return recipe.long[1], recipe.short[1]
