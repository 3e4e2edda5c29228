"""Pull common factors out of sums, a x + a y = a (x + y), and drop the tensors that only pass a value on."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce

from mpccgen.dsl import Tensor
from mpccgen.dsl.canonical import collect, symmetries
from mpccgen.dsl.expressions import with_symmetries
from mpccgen.dsl.terms import ONE, Factor, Term, fresh

from .order import WRITE
from .program import Assignment, Call, Names, Program, Statement, bounding, inlined, shape_code


def share(program: Program) -> Program:
    names = program.names()
    while True:
        program = _merged(program)
        factored = [new for statement in program.statements for new in _factored(statement, program, names)]
        if len(factored) == len(program.statements):
            return _traced(program)
        program = program.with_statements(factored)


def _is_copy(term: Term) -> bool:
    return len(term.factors) == 1 and len(term.factors[0].indices) == len(term.out)


def _merged(program: Program) -> Program:
    """Copies replaced by what they copy, and a sum that is only added to another made a part of it."""
    pinned = {*program.outputs, *program.streams, *program.kept}
    done: dict[Tensor, Assignment] = {}
    readers = program.readers.copy()

    def plain(tensor: Tensor) -> Assignment | None:
        found = done.get(tensor)
        return found if found and tensor not in pinned and not found.mirror and not found.denominator else None

    def copied(tensor: Tensor) -> Term | None:
        found = plain(tensor)
        if found and len(found.terms) == 1 and _is_copy(term := found.terms[0]):
            return None if term.factors[0].tensor in program.streams else term
        return None

    def alias(tensor: Tensor) -> Tensor:
        if (term := copied(tensor)) and term.coefficient == 1 and (source := term.factors[0]).indices == term.out:
            return source.tensor if source.spaces == source.tensor.spaces == tensor.spaces else tensor
        return tensor

    def resolved(term: Term, target: Tensor) -> Iterator[Term]:
        for n, factor in enumerate(term.factors):
            if copy := copied(factor.tensor):
                readers[copy.factors[0].tensor] += program.readers[factor.tensor] > 1
                return (new for inner in inlined(term, n, [copy]) for new in resolved(inner, target))
        tensor = term.factors[0].tensor
        # A product that is more symmetric than the sum stays whole, since half of it may be enough.
        if (
            _is_copy(term)
            and readers[tensor] == 1
            and (inner := plain(tensor))
            and len(tensor.group) <= len(target.group)
        ):
            return inlined(term, 0, inner.terms)
        return iter([term])

    calls = []
    for statement in program.statements:
        if isinstance(statement, Call):
            calls.append(replace(statement, reads=tuple(map(alias, statement.reads))))
        else:
            terms = collect(new for term in statement.terms for new in resolved(term, statement.tensor))
            denominator = tuple((weight, alias(vector), axis) for weight, vector, axis in statement.denominator)
            done[statement.tensor] = replace(statement, terms=terms, denominator=denominator)
    return program.with_statements([*done.values(), *calls])


def _splits(term: Term, assignment: Assignment) -> Iterator[tuple[tuple, Factor, Term]]:
    """Each way to read a term as a factor times the rest, with a key that tells how the factor is joined."""
    for turned in (term, term.permute(*assignment.mirror)) if assignment.mirror else (term,):
        for n, factor in enumerate(turned.factors):
            other = turned.factors[1 - n]
            for image, sign in factor.images():
                joints = tuple(
                    (turned.out.index(i), i.space.name) if i in turned.out else (-1, "") for i in image.indices
                )
                others = tuple(place for place, index in enumerate(turned.out) if index in other.indices)
                rest = turned._replace(factors=(other,)).times(sign)
                yield (factor.tensor.name, joints, others), image, rest


def _factored(statement: Statement, program: Program, names: Names) -> list[Statement]:
    """The statement with its most rewarding common factor pulled out, and the sum that this leaves."""
    if isinstance(statement, Call):
        return [statement]
    groups: dict[tuple, dict[Term, tuple[Factor, Term]]] = defaultdict(dict)
    for term in statement.terms:
        for key, factor, rest in _splits(term, statement) if len(term.factors) == 2 else ():
            if rest.factors[0].tensor not in program.streams:
                summed = [index for index in factor.indices if index not in rest.out]
                groups[key].setdefault(term, (factor, rest._replace(out=(*summed, *(rest.out[n] for n in key[2])))))

    best: tuple[int, list[Statement]] = (0, [statement])
    for (_, joints, others), group in groups.items():
        if len(group) == 1:
            continue
        factor, rests = next(iter(group.values()))[0], [rest for _, rest in group.values()]
        spaces = reduce(bounding, (tuple(index.space for index in rest.out) for rest in rests))
        indices = tuple(map(fresh, spaces))
        out = dict(zip(others, indices[len(indices) - len(others) :]))
        inner = iter(indices)
        own = [
            next(inner) if at < 0 else out.setdefault(at, fresh(i.space)) for (at, _), i in zip(joints, factor.indices)
        ]
        saving = 2 * (sum(program.size(term.uses) for term in group) - program.size({*own, *indices}))
        saving += WRITE * (len(group) - 1) * (program.size(out.values()) - program.size(spaces))
        if saving > best[0] and program.size(spaces) <= program.largest and (terms := collect(rests)):
            full = tuple(index.space for index in terms[0].out) == spaces
            name = names.new(f"sum_{shape_code(spaces)}" if spaces else "sum")
            total = with_symmetries(name, spaces, symmetries(terms) if full and len(spaces) <= 4 else ())
            sources = frozenset().union(*(term.sources for term in group))
            factors = (Factor(factor.tensor, tuple(own)), Factor(total, indices))
            product = Term(ONE, factors, tuple(out[n] for n in range(len(out))), sources)
            kept = [term for term in statement.terms if term not in group]
            best = (saving, [Assignment(total, terms), replace(statement, terms=collect([*kept, product]))])
    return best[1]


def _traced(program: Program) -> Program:
    """Every term marked with the diagrams that it serves."""
    serves: dict[Tensor, frozenset[str]] = defaultdict(frozenset)
    statements: list[Statement] = []
    for statement in reversed(program.statements):
        inherited = frozenset().union(*(serves[tensor] for tensor in statement.writes))
        if isinstance(statement, Assignment):
            terms = tuple(term._replace(sources=term.sources or inherited) for term in statement.terms)
            statement = replace(statement, terms=terms)
            served = [(factor.tensor, term.sources) for term in terms for factor in term.factors]
            served += [(vector, inherited) for _, vector, _ in statement.denominator]
        else:
            served = [(tensor, inherited) for tensor in statement.reads]
        for tensor, sources in served:
            serves[tensor] |= sources
        statements.append(statement)
    return program.with_statements(statements)
