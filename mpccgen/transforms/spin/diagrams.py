"""A closed-shell kernel as Goldstone diagrams: sums over plain spaces, and the ways that each tensor's lines run.

Plain definitions are written out and intermediates are recognised here, since a product such as u J is a sum once it
has spins.
"""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import product

from mpccgen.dsl import Definition, Intermediate, Kernel, Operation, Space, Tensor
from mpccgen.dsl.algebra import find
from mpccgen.dsl.terms import Factor, Term, tidy
from mpccgen.errors import DeclarationError

from ..parts import Part, part_of, streamed_axes
from ..substitute import substitute
from .lines import Pattern, Trace, in_halves, lies_within, permuted, trace


@dataclass(frozen=True)
class Node:
    """One array of the closed-shell kernel. The terms of others read it as `tensor`."""

    tensor: Tensor
    declared: Tensor
    source: Definition | Operation | None  # None for an argument, and for a block that is asked for by itself
    terms: tuple[Term, ...]
    patterns: tuple[Pattern, ...]  # u has two: the direct one and the exchange one
    streamed: tuple[int, ...]  # axes


class Diagrams:
    def __init__(self, kernel: Kernel, spinless: Collection[Space]) -> None:
        self.kernel, self.spinless = kernel, spinless
        self.definitions = [d for d in kernel.declarations if isinstance(d, Definition)]
        operations = [d for d in kernel.declarations if isinstance(d, Operation)]
        self.operations = {result.factor.tensor: operation for operation in operations for result in operation.results}
        self.nodes: dict[Tensor, Node] = {}
        self._parts: dict[Part, Node | None] = {}  # None while it is being traced

    def has_spin(self, space: Space) -> bool:
        return not space.pointwise and space.root not in self.spinless

    def read(self, terms: Iterable[Term], *, recognise: bool = True) -> tuple[Term, ...]:
        """The terms in nothing but nodes."""
        return tuple(map(self._in_nodes, substitute(terms, self.definitions, recognise=recognise)))

    def traces(self, term: Term) -> Iterator[tuple[tuple[Pattern, ...], Trace]]:
        """Each diagram that a term stands for, with the pattern that each factor has in it."""
        for patterns in product(*(self.nodes[factor.tensor].patterns for factor in term.factors)):
            yield patterns, trace(term, patterns)

    def block(self, factor: Factor) -> Node:
        """A block that is needed as one array with the usual lines: a result, or what an operation or Solve takes."""
        terms = self.read([factor.as_term()])
        part = Part.spanned_by(factor)
        tensor = part.tensor_named(part.name)
        pattern = self._usual(tensor)
        for term in terms:
            if not all(lies_within(found.pattern, pattern) for _, found in self.traces(term)):
                served = f" of {', '.join(sorted(term.sources))}" if term.sources else ""
                term = tidy(term)
                raise DeclarationError(
                    f"The term {term}{served} has no spin form: it adds to {Factor(tensor, term.out)}, but its "
                    "electron lines do not join the first half of those indices to the second, in order."
                )
        return Node(tensor, factor.tensor, None, terms, (pattern,), streamed_axes(self.kernel, factor))

    def node(self, part: Part) -> Node:
        if part not in self._parts:
            self._parts[part] = None
            self._parts[part] = traced = self._traced(part)
            self.nodes[traced.tensor] = traced
        if not (node := self._parts[part]):
            raise DeclarationError(f"The definition of {part} is circular.")
        return node

    def _in_nodes(self, term: Term) -> Term:
        factors = []
        for factor in term.factors:
            part, image, sign = part_of(factor, self.definitions)
            factors.append(Factor(self.node(part).tensor, image.indices))
            term = term.times(sign)
        return term._replace(factors=tuple(factors))

    def _traced(self, part: Part) -> Node:
        tensor, whole = part.tensor_named(part.name), part.indexed()
        if not (found := find(whole, self.definitions)):
            operation = self.operations.get(part.tensor)
            return Node(tensor, part.tensor, operation, (), (self._usual(tensor),), streamed_axes(self.kernel, whole))
        definition = found[0]
        recognised = isinstance(definition, Intermediate) and definition.recognised
        terms = self.read(definition.at(whole.indices), recognise=not recognised)
        patterns = tuple(dict.fromkeys(found.pattern for term in terms for _, found in self.traces(term)))
        return Node(tensor, part.tensor, definition, terms, patterns, streamed_axes(self.kernel, whole))

    def _usual(self, tensor: Tensor) -> Pattern:
        is_orbital = list(map(self.has_spin, tensor.spaces))
        if sum(is_orbital) % 2 and sum(is_orbital) > 1:
            raise DeclarationError(f"{tensor} has no spin form: electron lines cannot pair its odd number of orbitals.")
        pattern = in_halves(is_orbital)
        if any(permuted(pattern, axes) != pattern for axes, _ in tensor.group):
            raise DeclarationError(f"{tensor} has no spin form: one of its symmetries breaks its electron lines.")
        return pattern
