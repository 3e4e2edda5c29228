"""Drop the tensors that only pass a value on: a copy, and a sum that is only added to one other. `share` runs this.

>>> from mpccgen.compiler.restrict import restrict
>>> from mpccgen.dsl import Intermediate, Kernel
>>> from mpccgen.equations import V, a, b, c
>>> F, G, copy, square, r = (Tensor(name, (V, V)) for name in ("F", "G", "copy", "square", "r"))
>>> declarations = [
...     Intermediate(copy[a, b], -F[b, a]),
...     Intermediate(square[a, b], copy[a, c] * G[c, b]),
...     Intermediate(r[a, b], square[a, b] + G[a, b]),
... ]
>>> before = restrict(Kernel("f", [r[a, b]], declarations, {"v": 50}))
>>> print(before)
f(F, G) -> r
    copy[a,b] = -F[b,a]
    square[a,b] = G[c,b] copy[a,c]
    r_2[a,b] = G[a,b]
    r_2[a,b] += square[a,b]
    r[a,b] = r_2[a,b]
>>> print(merge(before))
f(F, G) -> r
    r[a,b] = -F[c,a] G[c,b]
    r[a,b] += G[a,b]
"""

from collections.abc import Iterator
from dataclasses import replace

from mpccgen.dsl import Tensor
from mpccgen.dsl.canonical import collect
from mpccgen.dsl.terms import Term

from .program import Assignment, Call, Program, Statement, inlined


def merge(program: Program) -> Program:
    merger = _Merger(program)
    return program.with_statements([merger.rewritten(statement) for statement in program.statements])


def _is_copy(term: Term) -> bool:
    """Whether it only scales, transposes or slices a tensor."""
    return len(term.factors) == 1 and len(term.factors[0].indices) == len(term.out)


class _Merger:
    """Rewrites the statements in order, so that all that one reads has been rewritten already."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.pinned = {*program.outputs, *program.streams, *program.kept}
        self.removable: dict[Tensor, Assignment] = {}  # plain sums, which their readers may take in
        self.readers = program.readers.copy()

    def rewritten(self, statement: Statement) -> Statement:
        if isinstance(statement, Call):
            return replace(statement, reads=tuple(map(self.original, statement.reads)))
        terms = collect(new for term in statement.terms for new in self.resolved(term, statement))
        denominator = tuple((weight, self.original(vector), axis) for weight, vector, axis in statement.denominator)
        function = statement.function and statement.function.reading([*map(self.original, statement.function.scalars)])
        assignment = replace(statement, terms=terms, denominator=denominator, function=function)
        if assignment.tensor not in self.pinned and not assignment.mirror and not assignment.denominator:
            self.removable[assignment.tensor] = assignment
        return assignment

    def resolved(self, term: Term, target: Assignment) -> Iterator[Term]:
        """The term with no copy among its factors. If it only adds a sum that nothing else reads: that sum's terms."""
        for n, factor in enumerate(term.factors):
            if copy := self.copied(factor.tensor):
                if self.program.readers[factor.tensor] > 1:  # its source gains readers
                    self.readers[copy.factors[0].tensor] += 1
                for direct in inlined(term, n, [copy]):
                    yield from self.resolved(direct, target)
                return
        added = term.factors[0].tensor
        is_passed_on = _is_copy(term) and added in self.removable and self.readers[added] == 1
        # A product that is more symmetric than the sum stays whole, since half of it may be enough.
        if is_passed_on and (len(added.group) <= len(target.tensor.group) or target.freedom):
            yield from inlined(term, 0, self.removable[added].terms)
        else:
            yield term

    def copied(self, tensor: Tensor) -> Term | None:
        """The one term of a tensor that is a copy. A stream's copy stays, since it may be the block that is stored."""
        terms = self.removable[tensor].terms if tensor in self.removable else ()
        if len(terms) == 1 and _is_copy(terms[0]) and terms[0].factors[0].tensor not in self.program.streams:
            return terms[0]
        return None

    def original(self, tensor: Tensor) -> Tensor:
        """Operations and denominators take whole arrays, so they can skip only a copy that changes nothing."""
        if (term := self.copied(tensor)) and term.coefficient == 1:
            (source,) = term.factors
            if source.indices == term.out and source.spaces == source.tensor.spaces == tensor.spaces:
                return source.tensor
        return tensor
