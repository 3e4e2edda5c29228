"""What a kernel needs, and in which order. A tensor over unions is one array for each part, such as F_oo and F_ov."""

from collections.abc import Iterable, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from mpccgen.dsl import Definition, Expression, Intermediate, Kernel, Operation, Stream, Tensor
from mpccgen.dsl.algebra import find
from mpccgen.dsl.blocks import Block, elements, shape_code, within
from mpccgen.dsl.definitions import match
from mpccgen.dsl.expressions import with_symmetries
from mpccgen.dsl.terms import Factor, Term, fresh
from mpccgen.errors import DeclarationError

from .substitute import substitute


class Part(NamedTuple):
    """A tensor over plain spaces: all of a declared one, or what it has in one part of each union."""

    tensor: Tensor
    spaces: Block

    def __repr__(self) -> str:
        return self.tensor.name

    @classmethod
    def spanned_by(cls, factor: Factor) -> "Part":
        """Just the block that a factor's indices span, such as a kernel's result."""
        return cls(factor.tensor, factor.spaces)

    @classmethod
    def whole(cls, tensor: Tensor) -> "Part":
        return cls(tensor, tuple(tensor.spaces))

    @property
    def name(self) -> str:
        return self.name_of(self.spaces)

    def name_of(self, block: Block) -> str:
        """J_ov for a part, and t2_IoAv for a smaller block."""
        slots = self.tensor.spaces
        told = [space for space, slot in zip(block, slots) if slot.parts] if block == self.spaces else block
        return f"{self.tensor.name}_{shape_code(told)}" if told else self.tensor.name

    def tensor_named(self, name: str) -> Tensor:
        """A new tensor with its axes and its symmetries."""
        return with_symmetries(name, self.spaces, self.tensor.group)

    def indexed(self) -> Factor:
        return Factor(self.tensor, tuple(map(fresh, self.spaces)))


class Access(NamedTuple):
    """A factor is `sign` times `image`, which has its axes as the part does."""

    part: Part
    image: Factor
    sign: int


def part_of(factor: Factor, definitions: Sequence[Definition]) -> Access:
    """Of the parts that symmetry makes equal, the defined one is read, or else the first: F[a,i] reads F_ov."""
    slots = factor.tensor.spaces

    def places(image: Factor) -> list[int]:
        return [slot.parts.index(slot.part_for(s) or s) for slot, s in zip(slots, image.spaces) if slot.parts]

    if found := find(factor, definitions):
        _, image, sign = found
    else:
        image, sign = min(factor.images(), key=lambda way: places(way[0]))
    spaces = tuple(slot.part_for(space) or slot for slot, space in zip(slots, image.spaces))
    return Access(Part(factor.tensor, spaces), image, sign)


def streamed_axes(kernel: Kernel, factor: Factor, *, whole: bool = False) -> tuple[int, ...]:
    """Those of the Stream that covers a factor's block; with `whole`, only if the block is all of it."""
    for stream in (d for d in kernel.declarations if isinstance(d, Stream)):
        block = stream.block.factor
        if (found := match(block, factor)) and (not whole or within(block.spaces, found[0].spaces)):
            names = dict(zip(block.indices, found[0].indices))
            return tuple(factor.indices.index(names[index]) for index in stream.over)
    return ()


class Needs:
    """The parts that a kernel's outputs need. Each is an intermediate, an operation's result or an argument."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel
        self.definitions = [d for d in kernel.declarations if isinstance(d, Definition)]
        operations = [d for d in kernel.declarations if isinstance(d, Operation)]
        self.operations = {result.factor.tensor: operation for operation in operations for result in operation.results}
        self.sums: dict[Part, tuple[Term, ...]] = {}  # of the intermediates, with the plain definitions substituted
        self.users_first = self._in_order(kernel.outputs)
        given = (part for part in self.users_first if part not in self.sums and part.tensor not in self.operations)
        self.arguments = sorted(given, key=lambda part: part.name)

    def value(self, factor: Factor) -> tuple[Term, ...]:
        """A block of any tensor, in nothing but parts."""
        return substitute([factor.as_term()], self.definitions)

    def intermediate(self, part: Part) -> Intermediate | None:
        found = find(part.indexed(), self.definitions)
        return found[0] if found and isinstance(found[0], Intermediate) else None

    @property
    def largest(self) -> int:
        """The most elements of an intermediate that is stored, at the typical sizes."""
        sizes = (elements(block, self.kernel.sizes) for block in self._held_by_caller())
        return 2 * max(sizes, default=1) if self.kernel.largest is None else self.kernel.largest

    def _held_by_caller(self) -> list[Block]:
        """The arguments and the results that are not streamed."""
        results = [Part.spanned_by(output.factor) for output in self.kernel.outputs]
        return [
            *(part.spaces for part in self.arguments if not self.stream_axes(part)),
            *(part.spaces for part in results if not self.stream_axes(part, whole=True)),
        ]

    def stream_axes(self, part: Part, *, whole: bool = False) -> tuple[int, ...]:
        return streamed_axes(self.kernel, part.indexed(), whole=whole)

    def _in_order(self, outputs: Sequence[Expression]) -> list[Part]:
        """Each part before those that it reads."""
        reads: dict[Part, list[Part]] = {}
        waiting = self._parts_in(self._values(outputs))
        for part in waiting:
            if part not in reads:
                reads[part] = self._parts_in(self.read_by(part))
                waiting += reads[part]
        try:
            return list(TopologicalSorter(reads).static_order())[::-1]
        except CycleError as cycle:
            raise DeclarationError(f"The definitions are circular: {' -> '.join(map(repr, cycle.args[1]))}.") from None

    def read_by(self, part: Part) -> list[Term]:
        if definition := self.intermediate(part):
            terms = definition.at(part.indexed().indices)
            # A recognised intermediate would be found in its own right side.
            self.sums[part] = substitute(terms, self.definitions, recognise=not definition.recognised)
            return [*self.sums[part], *self._values(definition.operands[1:])]
        if operation := self.operations.get(part.tensor):
            return self._values(operation.arguments)
        return []

    def _values(self, blocks: Iterable[Expression]) -> list[Term]:
        return [term for block in blocks for term in self.value(block.factor)]

    def _parts_in(self, terms: Iterable[Term]) -> list[Part]:
        return [part_of(factor, self.definitions).part for term in terms for factor in term.factors]
