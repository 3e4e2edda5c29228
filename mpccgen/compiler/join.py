"""Let a product with a short sum ride on one with a long sum, where both add to a stream's large tile.

On its own it would be a pass over the tile with hardly any arithmetic. If the two products deal the open indices to
their operands alike, each two operands are laid end to end along the summed index, as x runs over c and then k below.

>>> from mpccgen.compiler.restrict import restrict
>>> from mpccgen.dsl import Definition, Intermediate, Kernel, Stream
>>> from mpccgen.equations import O, V, a, b, c, i, j, k
>>> W, E = Tensor("W", (O, O, V, V)), Tensor("E")
>>> f, g, t, u = (Tensor(name, (O, V, X)) for name, X in zip("fgtu", (V, V, O, O)))
>>> tile = W[i, j, a, b]
>>> made = [Intermediate(tile, f[i, a, c] * g[j, b, c] - t[i, a, k] * u[j, b, k]), Stream(tile, over=[i, j])]
>>> print(join(restrict(Kernel("f", [E[()]], [*made, Definition(E[()], tile * tile)], {"o": 20, "v": 2000}))))
f(f, g, t, u) -> E
    W[i,j,a,b] is streamed over i, j
    t_end[i,a,j] = -t[i,a,j]
    f_joined = join(f, t_end)
    g_joined = join(g, u)
    joined[i,a,j,b] = f_joined[i,a,x] g_joined[j,b,x]
    W[i,j,a,b] = joined[i,a,j,b]
    E[] = W[i,j,a,b] W[i,j,a,b]
"""

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import product
from typing import NamedTuple

from mpccgen.dsl import Index, Space, Tensor
from mpccgen.dsl.names import Names
from mpccgen.dsl.terms import ONE, Axes, Factor, Term, fresh, tidy

from .derived import Join, joined, with_derived_sizes
from .program import Assignment, Program, Statement, inlined, whole

# These are guesses.
UNCACHED = 1_000_000  # elements of a tile
SHORT = 32  # terms of a sum, under which a product is bound by memory
SMALLER = 8  # how many times the whole result must exceed an operand, for a copy of that to pay


class _End(NamedTuple):
    """Of a joined operand."""

    tensor: Tensor
    axes: Axes  # with the summed one last
    weight: Fraction = ONE


Operands = tuple[tuple[_End, _End], ...]  # each one's long end and short end


def join(program: Program) -> Program:
    names = program.names()
    statements = [new for statement in program.statements for new in _joined(statement, program, names)]
    spaces = [own.writes[0].spaces[-1] for own in statements if isinstance(own, Join)]
    sizes = with_derived_sizes(program.sizes, spaces)
    return replace(program, sizes=sizes).with_statements(statements) if spaces else program


def _joined(statement: Statement, program: Program, names: Names) -> list[Statement]:
    """Only if all such terms are then transposes of one product. Several would each hold their own operands."""
    if not isinstance(statement, Assignment) or not (streamed := program.streams.get(statement.tensor)):
        return [statement]
    tile = program.size(space for axis, space in enumerate(statement.tensor.spaces) if axis not in streamed)
    pairs = dict(_pairs(statement, program))
    ways = [_way(long, short, program) for long, short in pairs.values()]
    if tile < UNCACHED or len({operands for operands, _ in ways}) != 1:
        return [statement]
    sources = frozenset().union(*(term.sources for pair in pairs.values() for term in pair))
    *making, relay = _product(ways[0][0], names, sources)
    terms = [
        tidy(long._replace(factors=(Factor(relay.writes[0], indices),), sources=sources))
        for (long, _), (_, indices) in zip(pairs.values(), ways)
    ]
    terms += [term for n, term in enumerate(statement.terms) if not any(n in places for places in pairs)]
    return [*making, relay, replace(statement, terms=tuple(terms))]


def _pairs(assignment: Assignment, program: Program) -> Iterator[tuple[tuple[int, int], tuple[Term, Term]]]:
    """The places of a long and a short product that match, and those with the same open indices."""
    behind = (_behind(term, program) for term in assignment.terms)
    products = {n: term for n, term in enumerate(behind) if _is_plain(term, program)}
    longs = {n: term for n, term in products.items() if program.size([_summed(term)]) >= SHORT}
    for m, short in [(m, term) for m, term in products.items() if m not in longs]:
        if (n := next((n for n, long in longs.items() if _deals(long) == _deals(short)), None)) is not None:
            yield (n, m), (long := longs.pop(n), short.rename(dict(zip(short.out, long.out))))


def _behind(term: Term, program: Program) -> Term:
    """The product that a term relays, if that is made tile by tile anyway; else the term."""
    is_relayed = len(term.factors) == 1 and not program.is_whole(term.factors[0].tensor)
    relay = program.assignments.get(term.factors[0].tensor) if is_relayed else None
    return (
        next(inlined(term, 0, relay.terms)) if relay and len(relay.all_terms) == 1 and not relay.denominator else term
    )


def _is_plain(term: Term, program: Program) -> bool:
    """A matrix product over one index, of two whole arrays that are small beside its result."""

    def suits(factor: Factor) -> bool:
        is_small = SMALLER * program.size(factor.spaces) < program.size(term.out)
        is_whole = program.is_whole(factor.tensor) and factor.spaces == factor.tensor.spaces
        return is_small and is_whole and _summed(term) in factor.indices

    uses = [term.uses[index] for index in (*term.out, *(term.uses.keys() - term.out))]
    return len(term.factors) == 2 and uses == [*len(term.out) * [1], 2] and all(map(suits, term.factors))


def _summed(term: Term) -> Index:
    return term.uses.most_common(1)[0][0]


def _open(factor: Factor, term: Term) -> tuple[Index, ...]:
    return tuple(index for index in factor.indices if index in term.out)


def _deals(term: Term) -> set[frozenset[tuple[int, Space]]]:
    """The axes of the result that each operand has."""
    return {frozenset((term.out.index(x), x.space) for x in _open(own, term)) for own in term.factors}


def _way(long: Term, short: Term, program: Program) -> tuple[Operands, tuple[Index, ...]]:
    """The joined operands, and their open indices. The smaller one comes first, and takes the weight."""

    def end(factor: Factor, term: Term, order: tuple[Index, ...], weight: Fraction) -> _End:
        return _End(factor.tensor, tuple(map(factor.indices.index, (*order, _summed(term)))), weight)

    operands, indices = [], list[Index]()
    weights = short.coefficient / long.coefficient, ONE
    for first, weight in zip(sorted(long.factors, key=lambda own: program.size(own.spaces)), weights):
        (second,) = (own for own in short.factors if {*_open(own, short)} == {*_open(first, long)})
        # The least under the symmetries, so that terms which differ only by one ask for the same.
        images = product(*([own for own, sign in factor.images() if sign == 1] for factor in (first, second)))
        ways = ((end(x, long, order := _open(x, long), ONE), end(y, short, order, weight), order) for x, y in images)
        one, other, own = min(ways, key=lambda way: (way[0].axes, way[1].axes))
        operands.append((one, other))
        indices += own
    return tuple(operands), tuple(indices)


def _product(operands: Operands, names: Names, sources: frozenset[str]) -> Iterator[Statement]:
    """What makes the joined operands, and last their product."""
    link, factors = fresh(joined(*(end.tensor.spaces[end.axes[-1]] for end in operands[0]))), []
    for ends in operands:
        parts = []
        for tensor, axes, weight in ends:
            if weight != 1 or list(axes) != sorted(axes):
                aligned = whole(tensor).permute(axes).times(weight)
                yield Assignment(tensor := Tensor(names.new(f"{tensor.name}_end"), aligned.block), (aligned,))
            parts.append(tensor)
        both = Tensor(names.new(f"{ends[0].tensor.name}_joined"), (*parts[0].spaces[:-1], link.space))
        yield Join("join", tuple(parts), (both,))
        factors.append(Factor(both, (*map(fresh, both.spaces[:-1]), link)))
    term = tidy(Term(ONE, tuple(factors), tuple(index for own in factors for index in own.indices[:-1]), sources))
    yield Assignment(Tensor(names.new("joined"), term.block), (term,))
