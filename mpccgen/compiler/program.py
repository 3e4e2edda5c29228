"""The first IR: tensors as sums of terms over plain spaces. Every pass up to tiling maps a program to a program."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from textwrap import indent

from mpccgen.dsl import Index, Space, Tensor
from mpccgen.dsl.blocks import elements
from mpccgen.dsl.canonical import Symmetry
from mpccgen.dsl.coefficients import scaled
from mpccgen.dsl.function import Function, divisor
from mpccgen.dsl.names import Names
from mpccgen.dsl.terms import Factor, Term, fresh, tidy


@dataclass(frozen=True)
class Assignment:
    """A tensor as the sum of its terms, then added to its image under `mirror`, then divided by `denominator`."""

    tensor: Tensor
    terms: tuple[Term, ...]
    mirror: Symmetry | None = None
    denominator: tuple[tuple[Fraction | float, Tensor, int], ...] = ()  # a weight, a vector, and the vector's axis
    function: Function | None = None  # of the denominator, which is divided by in its place
    freedom: tuple[Symmetry, ...] = ()  # its readers antisymmetrise it, so these images of a term serve as well

    def __str__(self) -> str:
        """As the steps that it stands for. An index over a narrower space, such as I in O, addresses a block."""
        (own,) = whole(self.tensor).factors
        lines: list[str] = []
        for term in map(tidy, self.terms):
            served = f"    # {', '.join(sorted(term.sources))}" if term.sources else ""
            lines.append(f"{Factor(self.tensor, term.out)} {'+=' if lines else '='} {term}{served}")
        lines = lines or [f"{own} = 0"]
        if self.mirror:
            axes, sign = self.mirror
            image = Factor(self.tensor, tuple(own.indices[n] for n in axes))
            lines.append(f"{own} {'+=' if sign > 0 else '-='} {image}")
        if self.denominator:
            vectors = (scaled(weight, f"{vector}[{own.indices[axis]}]") for weight, vector, axis in self.denominator)
            lines.append(f"{own} /= {divisor(' + '.join(vectors), self.function)}")
        return "\n".join(lines)

    @property
    def reads(self) -> list[Tensor]:
        return [f.tensor for term in self.terms for f in term.factors] + self.divisors

    @property
    def divisors(self) -> list[Tensor]:
        """What its division reads."""
        return [*(vector for _, vector, _ in self.denominator), *(self.function.scalars if self.function else ())]

    @property
    def writes(self) -> tuple[Tensor, ...]:
        return (self.tensor,)

    @property
    def all_terms(self) -> tuple[Term, ...]:
        """With the mirror image written out."""
        return self.terms + tuple(term.permute(*self.mirror) for term in self.terms if self.mirror)


@dataclass(frozen=True)
class Call:
    """An opaque operation."""

    name: str
    reads: tuple[Tensor, ...]
    writes: tuple[Tensor, ...]

    def __str__(self) -> str:
        return f"{names_of(self.writes)} = {self.name}({names_of(self.reads)})"


Statement = Assignment | Call


@dataclass(frozen=True)
class Program:
    """Statements, each after those that it reads. Each tensor is one array, and is written by one statement."""

    name: str
    summary: str
    inputs: tuple[Tensor, ...]
    outputs: tuple[Tensor, ...]
    statements: tuple[Statement, ...]
    streams: Mapping[Tensor, tuple[int, ...]]  # the axes over which a tensor is streamed
    kept: frozenset[Tensor]  # stored whatever their size
    sizes: Mapping[str, int]
    largest: int
    fixed: frozenset[Tensor] = frozenset()  # the inputs that stay the same from call to call
    is_exhaustive: bool = True  # whether the search for each product's path was

    def __str__(self) -> str:
        lines = []
        for tensor in (t for t in (*self.inputs, *self.assignments) if t in self.streams):
            (own,) = whole(tensor).factors
            lines.append(f"{own} is streamed over {', '.join(own.indices[n].name for n in self.streams[tensor])}")
        body = indent("\n".join([*lines, *map(str, self.statements)]), "    ")
        return f"{self.name}({names_of(self.inputs)}) -> {names_of(self.outputs)}\n{body}"

    @cached_property
    def assignments(self) -> dict[Tensor, Assignment]:
        return {s.tensor: s for s in self.statements if isinstance(s, Assignment)}

    @cached_property
    def readers(self) -> Counter[Tensor]:
        """How often each tensor is read, counting the caller."""
        return Counter([*self.outputs, *(tensor for statement in self.statements for tensor in statement.reads)])

    @cached_property
    def prepared(self) -> frozenset[Tensor]:
        """The tensors that the fixed arguments decide. A result is never one, since each call returns a new array."""
        known = set(self.fixed)
        for statement in self.statements if self.fixed else ():
            if known.issuperset(statement.reads):
                known.update(tensor for tensor in statement.writes if tensor not in self.outputs)
        return frozenset(known)

    def size(self, axes: Iterable[Space | Index]) -> int:
        return elements(axes, self.sizes)

    def is_whole(self, tensor: Tensor) -> bool:
        """Whether it is sure to be held as one array, and not tile by tile."""
        is_held = tensor in self.kept or tensor not in self.assignments or self.size(tensor.spaces) <= self.largest
        return is_held and tensor not in self.streams

    def names(self) -> Names:
        return Names(t.name for t in (*self.inputs, *(t for statement in self.statements for t in statement.writes)))

    def with_statements(self, statements: Iterable[Statement]) -> Program:
        """The program made of those statements that its outputs need, each after the ones that it reads."""
        writers = {tensor: statement for statement in statements for tensor in statement.writes}
        ordered: dict[int, Statement] = {}

        def visit(tensor: Tensor) -> None:
            if (statement := writers.get(tensor)) and id(statement) not in ordered:
                for operand in statement.reads:
                    visit(operand)
                ordered[id(statement)] = statement

        for output in self.outputs:
            visit(output)
        return replace(self, statements=tuple(ordered.values()))


def names_of(tensors: Iterable[Tensor]) -> str:
    return ", ".join(tensor.name for tensor in tensors)


def whole(tensor: Tensor) -> Term:
    """The term that copies a tensor."""
    return tidy(Factor(tensor, tuple(map(fresh, tensor.spaces))).as_term())


def inlined(host: Term, position: int, terms: Iterable[Term]) -> Iterator[Term]:
    """A term with one factor replaced by each of the terms that sum to it."""
    for term in terms:
        inner = term.rename({index: fresh(index.space) for index in term.uses})
        # Each of the factor's indices runs only as far as both the host and this term reach.
        spaces: dict[Index, Space] = {}
        for own, given in zip(inner.out, host.factors[position].indices):
            spaces[given] = spaces.get(given, given.space).meet(own.space)
        joined = inner.rename(dict(zip(inner.out, host.factors[position].indices)))
        spliced = host.splice([position], *joined.factors).times(inner.coefficient)
        narrower = {index: fresh(space) for index, space in spaces.items() if space is not index.space}
        yield spliced.rename(narrower)._replace(sources=host.sources | inner.sources)
