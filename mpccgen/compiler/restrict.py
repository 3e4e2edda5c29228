"""Push the outputs' restrictions down to the leaves, so that only the used blocks of an intermediate are computed.

This pass makes a program of a kernel. Here only the rows I of `square` are asked for, so only they are computed. The
four-index `large` is over the size limit, `Kernel.largest`, so its terms take its place.

>>> from mpccgen.dsl import Definition
>>> from mpccgen.equations import O, O_F, i, j, k, l
>>> (I,), large = O_F.indices("I"), Tensor("large", (O, O, O, O))
>>> F, square, r = (Tensor(name, (O, O)) for name in ("F", "square", "r"))
>>> before = [
...     Intermediate(square[i, j], F[i, k] * F[k, j]),
...     Intermediate(large[i, j, k, l], F[i, j] * F[k, l]),
...     Definition(r[i, j], square[i, k] * F[k, j] + large[i, k, j, l] * F[k, l]),
... ]
>>> print(restrict(Kernel("f", [r[I, j]], before, {"o": 50, "I": 5})))
f(F) -> r
    square_Io[I,i] = F[I,j] F[j,i]
    r[I,i] = F[I,j] F[i,k] F[j,k]
    r[I,i] += F[j,i] square_Io[I,j]

A *part* is a tensor over plain spaces, such as F_ov of an F over all orbitals, and a *block* is a corner of one, such
as F_Iv. `Needs`, in transforms/parts.py, finds the parts and substitutes the plain definitions into their terms.

The work goes from the outputs towards the arguments. When a part's turn comes all its readers have been written down,
so it is known which of its blocks they read: those get tensors, and the readers are pointed at them.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

from mpccgen.dsl import Intermediate, Kernel, Operation, Tensor
from mpccgen.dsl.blocks import Block, bounding, elements, within
from mpccgen.dsl.canonical import collect
from mpccgen.dsl.expressions import with_symmetries
from mpccgen.dsl.names import Names
from mpccgen.dsl.terms import MAX_OPERANDS, Factor, Term, fresh
from mpccgen.errors import DeclarationError
from mpccgen.transforms.parts import Access, Needs, Part, part_of

from .program import Assignment, Call, Program, inlined
from .solve import without_solves

# Substitution can make a product longer than any that may be written, and double the terms with each factor.
MOST_EXTRA_FACTORS = 1000  # beyond MAX_OPERANDS, in all the terms of one sum: a guess at what compiles in seconds


def restrict(kernel: Kernel) -> Program:
    """It takes any kernel: one that has not been through `solve` goes through it here."""
    return _Restriction(without_solves(kernel)).program()


class _Join(NamedTuple):
    """Two blocks as one."""

    growth: int  # in elements
    box: Block
    joined: tuple[Block, Block]


class _Restriction:
    def __init__(self, kernel: Kernel) -> None:
        self.kernel, self.needs, self.names = kernel, Needs(kernel), Names()
        self.largest = self.needs.largest
        self.assignments: list[Assignment] = []
        self.calls: dict[int, Call] = {}  # by the identity of the operation
        self.streams: dict[Tensor, tuple[int, ...]] = {}
        self.kept: set[Tensor] = set()

    def program(self) -> Program:
        kernel = self.kernel
        inputs = {part: self.new_tensor(part, part.spaces) for part in self.needs.arguments}
        outputs = tuple(self.request(output.factor) for output in kernel.outputs)
        for part in self.needs.users_first:
            if part in inputs:
                self.redirect(part, [inputs[part]])
            elif definition := self.needs.intermediate(part):
                self.compute(part, definition)
            else:
                self.call(part, self.needs.operations[part.tensor])
        fixed = frozenset(tensor for part, tensor in inputs.items() if part.tensor in kernel.fixed)
        if kernel.fixed and not fixed:
            raise DeclarationError(f"None of the fixed tensors of {kernel.name} is one of its arguments.")
        signature = (kernel.name, kernel.summary, tuple(inputs.values()), outputs)
        program = Program(*signature, (), self.streams, frozenset(self.kept), kernel.sizes, self.largest, fixed)
        return program.with_statements([*self.assignments, *self.calls.values()])

    def size(self, block: Block) -> int:
        return elements(block, self.kernel.sizes)

    # The tensors of the program.

    def new_tensor(self, part: Part, block: Block) -> Tensor:
        tensor = with_symmetries(self.names.new(part.name_of(block)), block, part.tensor.group)
        if axes := self.needs.stream_axes(part):
            self.streams[tensor] = axes
        return tensor

    def request(self, factor: Factor) -> Tensor:
        """A new tensor that holds exactly this block: an output, or what an operation or a denominator reads."""
        block = Part.spanned_by(factor)
        tensor = block.tensor_named(self.names.new(block.name))
        self.assignments.append(Assignment(tensor, self.needs.value(factor)))
        if axes := self.needs.stream_axes(block, whole=True):
            self.streams[tensor] = axes
        return tensor

    def call(self, part: Part, operation: Operation) -> None:
        """One call serves all of an operation's results."""
        results = [result.factor.tensor for result in operation.results]
        if id(operation) not in self.calls:
            reads = tuple(self.request(argument.factor) for argument in operation.arguments)
            writes = tuple(self.new_tensor(result, result.spaces) for result in map(Part.whole, results))
            self.calls[id(operation)] = Call(operation.name, reads, writes)
        self.redirect(part, [self.calls[id(operation)].writes[results.index(part.tensor)]])

    def compute(self, part: Part, definition: Intermediate) -> None:
        """An assignment for each block of an intermediate that is worth a tensor."""
        terms = (term for assignment in self.assignments for term in assignment.terms)
        blocks = [access.image.spaces for term in terms for _, access in self.accesses(term, part)]
        if definition.stored or definition.denominator or self.needs.stream_axes(part):  # then it is never substituted
            blocks = self.merged(blocks, part, limit=None)
        else:
            blocks = self.merged([block for block in blocks if self.size(block) <= self.largest], part, self.largest)
        tensors = [self.new_tensor(part, block) for block in blocks]
        self.redirect(part, tensors)
        if definition.stored:
            self.kept.update(tensors)
        for tensor in tensors:
            self.assign(tensor, part, definition)

    def assign(self, tensor: Tensor, part: Part, definition: Intermediate) -> None:
        """Write down one block of an intermediate. Its terms read parts, until `redirect` gives those their tensors."""
        out = tuple(map(fresh, tensor.spaces))
        terms = collect(inlined(Factor(part.tensor, out).as_term(), 0, self.needs.sums[part]))
        names, denominator = dict(zip(definition.head.indices, out)), []
        for weight, vector in definition.denominator:
            cut = vector.factor.rename(names)
            denominator.append((weight, self.request(cut), out.index(cut.indices[0])))
        function = definition.divisor and definition.divisor.reading(
            [self.request(x.factor) for x in definition.scalars]
        )
        self.assignments.append(Assignment(tensor, terms, denominator=tuple(denominator), function=function))

    def merged(self, blocks: Iterable[Block], part: Part, limit: int | None) -> list[Block]:
        """Blocks joined wherever one array is no larger than the two, and within the limit."""
        distinct = sorted(set(blocks), key=lambda block: (-self.size(block), [space.name for space in block]))
        turns = [axes for axes, _ in part.tensor.group if tuple(part.spaces[n] for n in axes) == part.spaces]
        joins = []
        for first, second in combinations(distinct, 2):
            for axes in turns:  # by symmetry, an image of the second block serves as well
                box = bounding(first, [second[n] for n in axes])
                if limit is None or self.size(box) <= limit:
                    joins.append(_Join(self.size(box) - self.size(first) - self.size(second), box, (first, second)))
        best = min(joins, key=lambda join: join.growth, default=None)
        if best is None or best.growth > 0:
            return distinct
        return self.merged([best.box, *(block for block in distinct if block not in best.joined)], part, limit)

    # Their readers.

    def accesses(self, term: Term, part: Part) -> Iterator[tuple[int, Access]]:
        """The factors that read a part, by position."""
        for position, factor in enumerate(term.factors):
            if factor.tensor is part.tensor and (access := part_of(factor, self.needs.definitions)).part == part:
                yield position, access

    def redirect(self, part: Part, tensors: Sequence[Tensor]) -> None:
        """Point all readers of a part at the tensors that hold its blocks."""
        for n, assignment in enumerate(self.assignments):
            if part.tensor in assignment.reads:
                terms = (new for term in assignment.terms for new in self.redirected(term, part, tensors))
                self.assignments[n] = replace(assignment, terms=collect(_not_too_long(terms, part)))

    def redirected(self, term: Term, part: Part, tensors: Sequence[Tensor]) -> Iterator[Term]:
        """The term with each use of a part reading the tensor that holds its block, or else the part's own terms."""
        if not (use := next(self.accesses(term, part), None)):
            yield term
            return
        position, (_, image, sign) = use
        if held := _held(image, tensors):
            replaced = [term.splice([position], held[0]).times(sign * held[1])]
        else:
            host = term.splice([position], image).times(sign)
            replaced = list(inlined(host, len(host.factors) - 1, self.needs.sums[part]))
        for new in replaced:
            yield from self.redirected(new, part, tensors)


def _held(factor: Factor, tensors: Sequence[Tensor]) -> tuple[Factor, int] | None:
    """The factor as a slice of one of the tensors, with the sign."""
    for tensor in tensors:
        for image, sign in factor.images():
            if within(image.spaces, tensor.spaces):
                return Factor(tensor, image.indices), sign
    return None


def _not_too_long(terms: Iterable[Term], part: Part) -> Iterator[Term]:
    """The terms, one by one, so that a substitution that explodes is refused before it is finished."""
    extra = 0
    for term in terms:
        extra += max(0, len(term.factors) - MAX_OPERANDS)
        if extra > MOST_EXTRA_FACTORS:
            where = f" in {', '.join(map(repr, sorted(term.sources)))}" if term.sources else ""
            raise DeclarationError(
                f"Substituting {part}{where} gives too many products of over {MAX_OPERANDS} tensors to compile. "
                "Make a part of the product an Intermediate with stored=True."
            )
        yield term
