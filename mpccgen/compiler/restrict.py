"""Push the outputs' restrictions down to the leaves, so that only the used blocks of an intermediate are computed."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from itertools import combinations
from typing import NamedTuple

from mpccgen.dsl import Definition, Intermediate, Kernel, Operation, Space, Stream, Tensor
from mpccgen.dsl.algebra import find
from mpccgen.dsl.canonical import collect
from mpccgen.dsl.definitions import match
from mpccgen.dsl.expressions import with_symmetries
from mpccgen.dsl.terms import ONE, Factor, Term, fresh
from mpccgen.errors import DeclarationError

from .program import (
    Assignment,
    Call,
    Names,
    Program,
    bounding,
    elements,
    inlined,
    shape_code,
    within,
)
from .solve import without_solves
from .substitute import substitute

Block = tuple[Space, ...]


class Part(NamedTuple):
    """A tensor over plain spaces: all of a declared one, or what it has in one part of each union."""

    tensor: Tensor
    spaces: Block

    def __repr__(self) -> str:
        return self.tensor.name

    @property
    def name(self) -> str:
        return self.name_of(self.spaces)

    def name_of(self, block: Block) -> str:
        """J_ov for a part, and t2_IoAv for a smaller block."""
        slots = self.tensor.spaces
        told = [space for space, slot in zip(block, slots) if slot.parts] if block == self.spaces else block
        return f"{self.tensor.name}_{shape_code(told)}" if told else self.tensor.name


def restrict(kernel: Kernel) -> Program:
    return _Restriction(without_solves(kernel)).program()


def part_of(factor: Factor, definitions: Sequence[Definition]) -> tuple[Part, Factor, int]:
    """The part that a factor addresses, and the factor as that part is stored, with the sign."""
    slots = factor.tensor.spaces
    if found := find(factor, definitions):
        _, image, sign = found
    else:
        image, sign = min(
            factor.images(),
            key=lambda way: [
                slot.parts.index(slot.part_for(s) or s) for slot, s in zip(slots, way[0].spaces) if slot.parts
            ],
        )
    return (
        Part(factor.tensor, tuple(slot.part_for(space) or slot for slot, space in zip(slots, image.spaces))),
        image,
        sign,
    )


class _Restriction:
    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel
        self.definitions = [d for d in kernel.declarations if isinstance(d, Definition)]
        self.operations = {
            result.factor.tensor: d for d in kernel.declarations if isinstance(d, Operation) for result in d.results
        }
        self.sums: dict[Part, tuple[Term, ...]] = {}
        self.assignments: list[Assignment] = []
        self.calls: dict[int, Call] = {}
        self.streams: dict[Tensor, tuple[int, ...]] = {}
        self.kept: set[Tensor] = set()

    def program(self) -> Program:
        kernel = self.kernel
        outputs = [output.factor for output in kernel.outputs]
        parts = self.users_first(outputs)
        given = sorted(
            (p for p in parts if p not in self.sums and p.tensor not in self.operations), key=lambda p: p.name
        )
        self.names = Names()
        ends = [*given, *(Part(output.tensor, output.spaces) for output in outputs)]
        held = [part.spaces for part in ends if not self.stream_axes(part, whole=part not in given)]
        self.largest = kernel.largest or 2 * max(map(self.size, held), default=1)

        inputs = {part: self.stored(part, part.spaces) for part in given}
        results = tuple(self.request(output) for output in outputs)
        for part in parts:
            if part in inputs:
                self.address(part, [inputs[part]])
            elif part in self.sums:
                self.compute(part)
            else:
                self.call(self.operations[part.tensor], part)
        signature = (kernel.name, kernel.summary, tuple(inputs.values()), results)
        fixed = frozenset(tensor for part, tensor in inputs.items() if part.tensor in kernel.fixed)
        if kernel.fixed and not fixed:
            raise DeclarationError(f"None of the fixed tensors of {kernel.name} is one of its arguments.")
        program = Program(*signature, (), self.streams, frozenset(self.kept), kernel.sizes, self.largest, fixed)
        return program.with_statements([*self.assignments, *self.calls.values()])

    def size(self, block: Block) -> int:
        return elements(block, self.kernel.sizes)

    def value(self, factor: Factor) -> tuple[Term, ...]:
        return substitute([Term(ONE, (factor,), factor.indices)], self.definitions)

    def definition(self, part: Part) -> Intermediate | None:
        found = find(Factor(part.tensor, tuple(map(fresh, part.spaces))), self.definitions)
        return found[0] if found and isinstance(found[0], Intermediate) else None

    def users_first(self, outputs: Iterable[Factor]) -> list[Part]:
        """Every part that the outputs need, each before those that it reads."""

        def parts_in(terms: Iterable[Term]) -> list[Part]:
            return [part_of(factor, self.definitions)[0] for term in terms for factor in term.factors]

        reads: dict[Part, list[Part]] = {}
        waiting = parts_in(term for output in outputs for term in self.value(output))
        for part in waiting:
            if part in reads:
                continue
            needed = []
            if definition := self.definition(part):
                terms = definition.at(tuple(map(fresh, part.spaces)))
                self.sums[part] = substitute(terms, self.definitions, recognise=not definition.recognised)
                needed = [vector for _, vector in definition.denominator]
            elif operation := self.operations.get(part.tensor):
                needed = list(operation.arguments)
            reads[part] = parts_in([*self.sums.get(part, ()), *(t for x in needed for t in self.value(x.factor))])
            waiting += reads[part]
        try:
            return list(TopologicalSorter(reads).static_order())[::-1]
        except CycleError as cycle:
            raise DeclarationError(f"The definitions are circular: {' -> '.join(map(repr, cycle.args[1]))}.") from None

    def stream_axes(self, part: Part, *, whole: bool = False) -> tuple[int, ...]:
        """Those of the Stream that covers a block; with `whole`, only if the block is all of it."""
        for stream in self.kernel.declarations:
            if isinstance(stream, Stream):
                block = stream.block.factor
                found = match(block, Factor(part.tensor, indices := tuple(map(fresh, part.spaces))))
                if found and (not whole or within(block.spaces, found[0].spaces)):
                    return tuple(indices.index(found[0].indices[block.indices.index(index)]) for index in stream.over)
        return ()

    def stored(self, part: Part, block: Block) -> Tensor:
        tensor = with_symmetries(self.names.new(part.name_of(block)), block, part.tensor.group)
        if axes := self.stream_axes(part):
            self.streams[tensor] = axes
        return tensor

    def request(self, factor: Factor) -> Tensor:
        """A new tensor that holds exactly this block."""
        unions = any(slot.parts for slot in factor.tensor.spaces)
        name = Part(factor.tensor, factor.spaces).name if unions else factor.tensor.name
        tensor = with_symmetries(self.names.new(name), factor.spaces, factor.tensor.group)
        self.assignments.append(Assignment(tensor, self.value(factor)))
        if axes := self.stream_axes(Part(factor.tensor, factor.spaces), whole=True):
            self.streams[tensor] = axes
        return tensor

    def call(self, operation: Operation, part: Part) -> None:
        if id(operation) not in self.calls:
            arguments = tuple(self.request(argument.factor) for argument in operation.arguments)
            results = [result.factor.tensor for result in operation.results]
            stored = tuple(self.stored(Part(t, tuple(t.spaces)), tuple(t.spaces)) for t in results)
            self.calls[id(operation)] = Call(operation.name, arguments, stored)
        position = [result.factor.tensor for result in operation.results].index(part.tensor)
        self.address(part, [self.calls[id(operation)].writes[position]])

    def compute(self, part: Part) -> None:
        definition = self.definition(part)
        assert definition
        blocks = [image.spaces for a in self.assignments for term in a.terms for _, image, _ in self.uses(term, part)]
        if definition.stored or definition.denominator or self.stream_axes(part):
            blocks = self.merged(blocks, part, limit=None)
        else:
            blocks = self.merged([block for block in blocks if self.size(block) <= self.largest], part, self.largest)
        tensors = [self.stored(part, block) for block in blocks]
        self.address(part, tensors)
        self.kept.update(tensors if definition.stored else ())
        for tensor in tensors:
            out = tuple(map(fresh, tensor.spaces))
            terms = collect(inlined(Term(ONE, (Factor(part.tensor, out),), out), 0, self.sums[part]))
            names = dict(zip(definition.head.indices, out))
            vectors = [(weight, vector.factor.rename(names)) for weight, vector in definition.denominator]
            denominator = tuple((w, self.request(vector), out.index(vector.indices[0])) for w, vector in vectors)
            self.assignments.append(Assignment(tensor, terms, denominator=denominator))

    def merged(self, blocks: list[Block], part: Part, limit: int | None) -> list[Block]:
        """Blocks joined wherever one array is no larger than the two."""
        blocks = sorted(set(blocks), key=lambda block: (-self.size(block), [space.name for space in block]))
        turns = [axes for axes, _ in part.tensor.group if tuple(part.spaces[n] for n in axes) == part.spaces]
        joins = [
            (self.size(box) - self.size(first) - self.size(second), box, first, second)
            for first, second in combinations(blocks, 2)
            for box in (bounding(first, [second[n] for n in axes]) for axes in turns)
            if limit is None or self.size(box) <= limit
        ]
        growth, box, *joined = min(joins, key=lambda join: join[0], default=(1, ()))
        if growth > 0:
            return blocks
        return self.merged([box, *(block for block in blocks if block not in joined)], part, limit)

    def uses(self, term: Term, part: Part) -> Iterator[tuple[int, Factor, int]]:
        for position, factor in enumerate(term.factors):
            if factor.tensor is part.tensor:
                addressed, image, sign = part_of(factor, self.definitions)
                if addressed == part:
                    yield position, image, sign

    def address(self, part: Part, tensors: Sequence[Tensor]) -> None:
        """Let every use of a part read the stored block that holds it, or else the part's own terms."""

        def resolved(term: Term) -> Iterator[Term]:
            if not (use := next(self.uses(term, part), None)):
                yield term
                return
            position, image, sign = use
            term = term.splice([position], image).times(sign)
            holders = (
                term.splice([len(term.factors) - 1], Factor(tensor, turned.indices)).times(turned_sign)
                for tensor in tensors
                for turned, turned_sign in image.images()
                if within(turned.spaces, tensor.spaces)
            )
            holder = next(holders, None)
            for new in [holder] if holder else inlined(term, len(term.factors) - 1, self.sums[part]):
                yield from resolved(new)

        self.assignments = [
            replace(a, terms=collect(new for term in a.terms for new in resolved(term)))
            if part.tensor in a.reads
            else a
            for a in self.assignments
        ]
