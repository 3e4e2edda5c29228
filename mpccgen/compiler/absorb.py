"""Add an outer product to the antisymmetric tensor in whose place it stands, as t1 t1 is added to t2 in a ladder.

`order` never starts with an outer product. Without this pass it would take the large operand through a second
contraction, in which fewer indices can be packed.

In each term, two factors that together have the axes of an antisymmetric tensor are replaced by that tensor on trial.
If the sum has the term that results, the two terms become one.

>>> from mpccgen.compiler.restrict import restrict
>>> from mpccgen.dsl import Definition, Kernel
>>> from mpccgen.equations import O, V, a, b, c, d, i, j, t1
>>> signs = [(1, 0, 2, 3), (0, 1, 3, 2)]
>>> r, t, v = (Tensor(name, (X, X, V, V), antisymmetric=signs) for name, X in zip("rtv", (O, O, V)))
>>> ladders = Definition(r[i, j, a, b], v[a, b, c, d] * (t[i, j, c, d] / 2 + t1[i, c] * t1[j, d]))
>>> before = restrict(Kernel("f", [r[i, j, a, b]], [ladders], {"o": 20, "v": 200}))
>>> print(before)
f(t, t1, v) -> r
    r[i,j,a,b] = 1/2 t[i,j,c,d] v[a,b,c,d]
    r[i,j,a,b] += t1[i,c] t1[j,d] v[a,b,c,d]
>>> print(absorb(before))
f(t, t1, v) -> r
    t_sum[i,j,a,b] = t[i,j,a,b]
    t_sum[i,j,a,b] += t1[i,a] t1[j,b]
    t_sum[i,j,a,b] += -t1[i,b] t1[j,a]
    r[i,j,a,b] = 1/2 t_sum[i,j,c,d] v[a,b,c,d]
"""

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import combinations, product
from typing import NamedTuple

from mpccgen.dsl import Tensor
from mpccgen.dsl.antisymmetry import declared_sets
from mpccgen.dsl.canonical import collect
from mpccgen.dsl.coefficients import ONE
from mpccgen.dsl.terms import Factor, Term

from .fold import spellings
from .program import Assignment, Call, Program, Statement, inlined, whole


class _Pair(NamedTuple):
    """Two terms that are one: `host`, with its last factor x replaced by x + `added`."""

    terms: tuple[Term, Term]  # v t1 t1, and v t / 2
    host: Term  # v t / 2
    added: tuple[Term, ...]  # t1 t1, antisymmetrised and scaled


def absorb(program: Program) -> Program:
    names, statements = program.names(), list[Statement]()
    sums: dict[tuple[Tensor, tuple[Term, ...]], Tensor] = {}
    for statement in program.statements:
        while not isinstance(statement, Call) and (pair := next(_pairs(statement, program), None)):
            tensor, indices = pair.host.factors[-1]
            if (tensor, pair.added) not in sums:
                sums[tensor, pair.added] = replace(tensor, name=names.new(f"{tensor.name}_sum"))
                statements.append(Assignment(sums[tensor, pair.added], (whole(tensor), *pair.added)))
            joined = pair.host.splice([len(pair.host.factors) - 1], Factor(sums[tensor, pair.added], indices))
            others = [term for term in statement.terms if term not in pair.terms]
            statement = replace(statement, terms=(*others, *collect([joined])))
        statements.append(statement)
    return program.with_statements(statements)


def _pairs(assignment: Assignment, program: Program) -> Iterator[_Pair]:
    """Each term with an outer product, and its partner: the term that has an antisymmetric tensor in that place."""
    tensors = [x for x in dict.fromkeys(assignment.reads) if declared_sets(x) and program.is_whole(x)]
    for term, tensor in product(assignment.terms, tensors):
        for outer, host in _outer_products(term, tensor, program):
            for partner, ratio in _multiples(host, assignment):
                if added := _projected(outer, host, term):
                    both = host.times(ratio)._replace(sources=term.sources | partner.sources)
                    yield _Pair((term, partner), both, tuple(each.times(1 / ratio) for each in added))


def _multiples(term: Term, assignment: Assignment) -> Iterator[tuple[Term, Fraction]]:
    """The terms of a sum that add a multiple of what this one would, each with that multiple."""
    known = {(each.factors, each.out): each for each in assignment.terms}
    for spelling in spellings(term, assignment):
        for canonical in collect([spelling]):  # none, if it vanishes
            if found := known.get((canonical.factors, canonical.out)):
                yield found, found.coefficient / canonical.coefficient


def _outer_products(term: Term, tensor: Tensor, program: Program) -> Iterator[tuple[Term, Term]]:
    """Two factors that have the tensor's axes and meet a larger one, and the term with the tensor in their place."""
    for positions in combinations(range(len(term.factors)), 2):
        factors = tuple(term.factors[n] for n in positions)
        left = [index for factor in factors for index in factor.indices]
        if sorted(id(index.space) for index in left) != sorted(map(id, tensor.spaces)) or len(set(left)) < len(left):
            continue
        met = [other for other in term.splice(positions).factors if not set(left).isdisjoint(other.indices)]
        is_worth_it = any(program.size(other.indices) > program.size(left) for other in met)
        if is_worth_it and all(program.is_whole(factor.tensor) for factor in factors):
            by_space = {space: iter([index for index in left if index.space is space]) for space in tensor.spaces}
            indices = tuple(next(by_space[space]) for space in tensor.spaces)
            yield Term(ONE, factors, indices), term.splice(positions, Factor(tensor, indices))


def _projected(outer: Term, host: Term, term: Term) -> tuple[Term, ...]:
    """The outer product with the symmetries of the host's last factor, if the term sees no other part of it."""
    group = host.factors[-1].tensor.group
    part = collect(outer.permute(*symmetry).times(Fraction(1, len(group))) for symmetry in group)
    return () if collect([*inlined(host, len(host.factors) - 1, part), term.times(-1)]) else part
