"""Pull common factors out of sums: a x + a y = a (x + y) takes one contraction where there were two.

It alternates with `merge`, which brings the contractions that `order` has named back into the sums that read them.
Each round sorts a sum's contractions by their *joint*, which is a factor and the way that it is contracted, and pulls
out the factor that saves most. When none saves anything, each term is marked with the diagrams that it serves.

>>> from mpccgen.compiler.order import order
>>> from mpccgen.compiler.restrict import restrict
>>> from mpccgen.dsl import Definition, Kernel
>>> from mpccgen.equations import O, V, a, b, i
>>> r, t, F, G = Tensor("r", (O, V)), Tensor("t", (O, V)), Tensor("F", (V, V)), Tensor("G", (V, V))
>>> terms = F[a, b] * t[i, b] - 2 * G[b, a] * t[i, b]
>>> before = order(restrict(Kernel("f", [r[i, a]], [Definition(r[i, a], terms)], {"o": 200, "v": 50})))
>>> print(before)
f(F, G, t) -> r
    F_t_vo[a,i] = F[a,b] t[i,b]
    G_t_vo[a,i] = G[b,a] t[i,b]
    r[i,a] = F_t_vo[a,i]
    r[i,a] += -2 G_t_vo[a,i]
>>> print(share(before))
f(F, G, t) -> r
    sum_vv[a,b] = F[b,a]
    sum_vv[a,b] += -2 G[a,b]
    r[i,a] = sum_vv[b,a] t[i,b]
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

from mpccgen.dsl import Index, Tensor
from mpccgen.dsl.antisymmetry import antisymmetric_sets, exchanges
from mpccgen.dsl.blocks import bounding, shape_code
from mpccgen.dsl.canonical import collect, symmetries
from mpccgen.dsl.coefficients import ONE
from mpccgen.dsl.expressions import with_symmetries
from mpccgen.dsl.names import Names
from mpccgen.dsl.terms import Factor, Term, fresh

from .fold import spellings
from .merge import merge
from .order import WRITE
from .program import Assignment, Call, Program, Statement

SUMMED = (-1, "")  # in a joint, an axis that the result does not have
MOST_AXES_TO_PERMUTE = 4  # a sum's symmetries are found by trying every permutation


def share(program: Program) -> Program:
    names = program.names()
    while True:
        program = merge(program)
        factored = [new for statement in program.statements for new in _factored(statement, program, names)]
        if len(factored) == len(program.statements):
            return _traced(program)
        program = program.with_statements(factored)


class _Joint(NamedTuple):
    """How a factor stands in a contraction. Contractions with the same joint can share the factor."""

    name: str  # of its tensor
    axes: tuple[tuple[int, str], ...]  # for each of its axes: the result's axis and the name of its space, or SUMMED
    others: tuple[int, ...]  # the result's axes that the other factor has


class _Split(NamedTuple):
    """A contraction, read as the common factor times the rest."""

    common: Factor
    rest: Term  # its open indices are those summed with the common factor, then the result's


class _Factoring(NamedTuple):
    """Contractions with one joint, as one: result[out] += common sum[indices], where the sum is that of their rests."""

    splits: dict[Term, _Split]
    common: Factor
    indices: tuple[Index, ...]
    out: tuple[Index, ...]


def _factored(statement: Statement, program: Program, names: Names) -> list[Statement]:
    """The statement with its most rewarding common factor pulled out, and the sum that this leaves."""
    if isinstance(statement, Call):
        return [statement]
    candidates = [_factoring(joint, splits) for joint, splits in _by_joint(statement, program).items()]
    for factoring in sorted(candidates, key=lambda factoring: _saving(factoring, program), reverse=True):
        if _saving(factoring, program) <= 0 or program.size(factoring.indices) > program.largest:
            continue
        if rests := collect(split.rest for split in factoring.splits.values()):
            total = _sum_of(rests, factoring.indices, names)
            sources = frozenset().union(*(term.sources for term in factoring.splits))
            product = Term(ONE, (factoring.common, Factor(total, factoring.indices)), factoring.out, sources)
            kept = [term for term in statement.terms if term not in factoring.splits]
            return [Assignment(total, rests), replace(statement, terms=collect([*kept, product]))]
    return [statement]


def _by_joint(assignment: Assignment, program: Program) -> dict[_Joint, dict[Term, _Split]]:
    """The joints that several of a sum's contractions have."""
    groups: dict[_Joint, dict[Term, _Split]] = defaultdict(dict)
    for term in (term for term in assignment.terms if len(term.factors) == 2):
        # Where the mirror image is added afterwards, a term may as well be replaced by its own.
        for spelling in (term, term.permute(*assignment.mirror)) if assignment.mirror else spellings(term, assignment):
            for joint, split in _splits(spelling):
                if split.rest.factors[0].tensor not in program.streams:  # the sum would hold it whole
                    groups[joint].setdefault(term, split)
    return {joint: splits for joint, splits in groups.items() if len(splits) > 1}


def _splits(term: Term) -> Iterator[tuple[_Joint, _Split]]:
    """With each of the two factors as the common one, in each way that its symmetries allow to write it."""
    for factor, other in (term.factors, term.factors[::-1]):
        others = tuple(axis for axis, index in enumerate(term.out) if index in other.indices)
        for image, sign in factor.images():
            axes = tuple((term.out.index(i), i.space.name) if i in term.out else SUMMED for i in image.indices)
            summed = [index for index in image.indices if index not in term.out]
            rest = term._replace(factors=(other,), out=(*summed, *(term.out[axis] for axis in others))).times(sign)
            yield _Joint(factor.tensor.name, axes, others), _Split(image, rest)


def _factoring(joint: _Joint, splits: dict[Term, _Split]) -> _Factoring:
    """The rests may be different blocks. Their sum is the smallest block that holds them all."""
    spaces = reduce(bounding, (split.rest.block for split in splits.values()))
    indices = tuple(map(fresh, spaces))
    n_summed = joint.axes.count(SUMMED)
    summed, out = iter(indices[:n_summed]), dict(zip(joint.others, indices[n_summed:]))
    common = next(iter(splits.values())).common
    own = [
        next(summed) if place == SUMMED else out.setdefault(place[0], fresh(index.space))
        for place, index in zip(joint.axes, common.indices)
    ]
    return _Factoring(splits, Factor(common.tensor, tuple(own)), indices, tuple(out[axis] for axis in sorted(out)))


def _saving(factoring: _Factoring, program: Program) -> int:
    """In flops. Every contraction but one is spared, and what it wrote to the result is written to the sum instead."""
    before = sum(program.size(term.uses) for term in factoring.splits)
    after = program.size({*factoring.common.indices, *factoring.indices})
    fewer_writes = program.size(factoring.out) - program.size(factoring.indices)
    return 2 * (before - after) + WRITE * (len(factoring.splits) - 1) * fewer_writes


def _sum_of(terms: Sequence[Term], indices: Sequence[Index], names: Names) -> Tensor:
    """A new tensor for a sum, with the symmetries that it is found to have."""
    spaces = tuple(index.space for index in indices)
    fills = terms[0].block == spaces
    group = symmetries(terms) if fills and len(spaces) <= MOST_AXES_TO_PERMUTE else []
    if any(factor.tensor.antisymmetric for term in terms for factor in term.factors):
        group += [(axes, -1) for axes in exchanges(antisymmetric_sets(terms), len(spaces))]
    return with_symmetries(names.new(f"sum_{shape_code(spaces)}" if spaces else "sum"), spaces, group)


def _traced(program: Program) -> Program:
    """Every term marked with the diagrams that it serves: its own, or else those of the terms that read its result."""
    serves: dict[Tensor, frozenset[str]] = defaultdict(frozenset)
    statements: list[Statement] = []
    for statement in reversed(program.statements):
        inherited = frozenset().union(*(serves[tensor] for tensor in statement.writes))
        if isinstance(statement, Assignment):
            terms = tuple(term._replace(sources=term.sources or inherited) for term in statement.terms)
            statement = replace(statement, terms=terms)
            served = [(factor.tensor, term.sources) for term in terms for factor in term.factors]
            served += [(tensor, inherited) for tensor in statement.divisors]
        else:
            served = [(tensor, inherited) for tensor in statement.reads]
        for tensor, sources in served:
            serves[tensor] |= sources
        statements.append(statement)
    return program.with_statements(statements)
