"""What both derivatives start from: each part's equation, and which parts vary with the chosen arguments."""

from collections.abc import Iterator, Sequence
from fractions import Fraction

from mpccgen.dsl import Definition, Index, Intermediate, Kernel, Operation, Solve, Stream, Tensor
from mpccgen.dsl.algebra import find
from mpccgen.dsl.coefficients import exact
from mpccgen.dsl.names import Names
from mpccgen.dsl.terms import Expression, Factor, Term, fresh
from mpccgen.errors import DeclarationError, NoAnalyticGradient

from .parts import Access, Needs, Part, part_of
from .substitute import substitute


class Equations(Needs):
    """A part x that is divided or solved for obeys A x = s. Its entry in `sums` is s - A x.

    With x held still there, the change of that sum is A times the change of x. So the one rule for a product serves
    every definition, and no eigenvector or denominator is differentiated.
    """

    def definition(self, part: Part) -> Definition | None:
        found = find(part.indexed(), self.definitions)
        return found[0] if found else None

    def read_by(self, part: Part) -> list[Term]:
        definition = self.definition(part)
        if not definition or definition.is_explicit:
            return super().read_by(part)
        if definition.divisor:
            raise NoAnalyticGradient(f"a function of a denominator, as {part.tensor} has")
        own = part.indexed()
        terms = [*definition.at(own.indices), *(term.times(-1) for term in _operator_on(own, definition))]
        self.sums[part] = substitute(terms, self.definitions)
        return [
            term.splice(n for n, factor in enumerate(term.factors) if self.access(factor).part == part)
            for term in self.sums[part]
        ]

    def access(self, factor: Factor) -> Access:
        return part_of(factor, self.definitions)


class Dependence(Equations):
    """`varied` are the parts of the chosen arguments, and `varying` all that depend on those."""

    def __init__(self, kernel: Kernel, arguments: Sequence[Tensor]) -> None:
        _check(kernel, arguments)
        super().__init__(kernel)
        self.varied = [
            part for tensor in dict.fromkeys(arguments) for part in self._parts_read(tensor) or _whole(tensor)
        ]
        self.varying = set(self.varied)
        for part in reversed(self.users_first):
            if any(any(self.varying_in(term)) for term in self._terms_of(part)):
                self.varying.add(part)

    def varying_in(self, term: Term, but: Part | None = None) -> Iterator[tuple[int, Access]]:
        """The factors that vary, by position. `but` is the part whose equation the term belongs to."""
        for position, factor in enumerate(term.factors):
            if (access := self.access(factor)).part in self.varying and access.part != but:
                yield position, access

    def result_names(self) -> list[str]:
        """Those of the compiled kernel: a name that is taken gets a number."""
        names = Names(part.name for part in self.arguments)
        return [names.new(Part.spanned_by(output.factor).name) for output in self.kernel.outputs]

    def free_name(self, name: str) -> str:
        """For a new argument or result."""
        if any(part.name == name for part in self.arguments):
            raise DeclarationError(f"The derivative of {self.kernel.name} needs the name {name}: rename that argument.")
        return name

    def _terms_of(self, part: Part) -> list[Term]:
        if operation := self.operations.get(part.tensor):
            return [term for argument in operation.arguments for term in self.value(argument.factor)]
        return list(self.sums.get(part, ()))

    def _parts_read(self, tensor: Tensor) -> list[Part]:
        return [part for part in self.arguments if part.tensor is tensor]


def denominator_at(definition: Intermediate, indices: Sequence[Index]) -> list[tuple[Fraction | float, Expression]]:
    """With other indices on the left side."""
    names = dict(zip(definition.head.indices, indices))
    vectors = ((weight, vector.factor.rename(names)) for weight, vector in definition.denominator)
    return [(weight, vector.tensor[vector.indices]) for weight, vector in vectors]


def _operator_on(x: Factor, definition: Definition) -> Iterator[Term]:
    """The terms of A x."""
    if isinstance(definition, Intermediate):
        for weight, vector in denominator_at(definition, x.indices):
            yield Term(exact(weight), (vector.factor, x), x.indices)
        return
    assert isinstance(definition, Solve)
    for action in definition.actions:
        index = x.indices[action.axis]
        summed = index if action.is_diagonal else fresh(index.space)
        matrix = action.factor.rename(dict(zip(action.term.out, (index, summed))))
        yield Term(action.weight, (matrix, x.rename({index: summed})), x.indices)
    if isinstance(definition.shift, Expression):
        for term in definition.shift.terms:
            term = term.rename({index: fresh(index.space) for index in term.uses})
            yield term._replace(factors=(*term.factors, x), out=x.indices)


def _whole(tensor: Tensor) -> list[Part]:
    """An argument that the kernel does not read still has a derivative, zero, unless it has no one array."""
    return [] if any(space.parts for space in tensor.spaces) else [Part.whole(tensor)]


def _check(kernel: Kernel, arguments: Sequence[Tensor]) -> None:
    if not isinstance(kernel, Kernel):
        raise DeclarationError(f"A derivative is taken of a Kernel, not of {kernel!r:.60}.")
    if not isinstance(arguments, Sequence) or not arguments or not all(isinstance(x, Tensor) for x in arguments):
        raise DeclarationError(
            f"Give the arguments that vary as a list of tensors without indices, not {arguments!r:.60}."
        )
    for declaration in kernel.declarations:
        if isinstance(declaration, Stream):
            continue
        made = declaration.results if isinstance(declaration, Operation) else [declaration.left]
        for tensor in (block.factor.tensor for block in made):
            if tensor in arguments and not any(space.parts for space in tensor.spaces):
                raise DeclarationError(f"{kernel.name} computes {tensor}, so it is no argument that could vary.")
