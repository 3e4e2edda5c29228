"""Reverse mode: the gradient of a weighted sum of a kernel's results. The weights are their cotangents.

>>> V = Space("V", "v", "abcd")
>>> a, b = V.indices("a b")
>>> F, s, x = Tensor("F", (V, V)), Tensor("s", (V,)), Tensor("x", (V,))
>>> print(vjp(Kernel("f", [x[a]], [Solve(x[a], s[a], [F[a, b]])], {"v": 50}), [F, s]))
f_vjp -> F_bar[a,b], s_bar[a]
    x[a] = s[a]    divided by the operator F[a,b]
    x_adjoint[a] = x_bar[a]
    x_multiplier[a] = x_adjoint[a]    divided by the operator F[b,a]
    F_bar[a,b] := -x[b] x_multiplier[a]
    s_bar[a] := x_multiplier[a]

The work goes from the results towards the arguments. When a part's turn comes, all its readers have handed it terms.
Each fills only the block that its reader reads, so a cotangent is declared block by block, and stays as narrow.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from mpccgen.dsl import Definition, Expression, Intermediate, Kernel, Operation, Solve, Space, Tensor
from mpccgen.dsl.blocks import Block, elements, shape_code, within
from mpccgen.dsl.canonical import collect
from mpccgen.dsl.expressions import with_symmetries
from mpccgen.dsl.terms import Factor, Term, fresh
from mpccgen.errors import DeclarationError

from .dependence import Dependence, denominator_at
from .parts import Part
from .strips import Strips
from .sums import Sums, copy_of, indexed

Handed = list[tuple[Part, Term]]  # terms, each for the cotangent of a part


def vjp(kernel: Kernel, arguments: Sequence[Tensor], *, staged: bool = False) -> Kernel:
    """The kernel that takes a weight `y_bar` for each result y, and gives `x_bar` for each array x of the `arguments`.

    That is the gradient of the sum of y_bar y, with the symmetries of x. It takes the kernel's own arguments too.
    With `staged` those are fixed, so that their work is prepared once.
    """
    graph = Dependence(kernel, arguments)
    if not graph.varied:
        raise DeclarationError(f"{kernel.name} reads no block of {', '.join(map(repr, arguments))}.")
    adjoints = _Adjoints(graph, staged)
    outputs = [adjoints.result(part) for part in graph.varied]
    primal = [*(part.tensor for part in graph.arguments), *adjoints.identities.values()]
    return replace(
        kernel,
        name=f"{kernel.name}_vjp",
        outputs=outputs,
        declarations=[*kernel.declarations, *adjoints.sums.declarations],
        summary=f"The gradient of the weighted results of {kernel.name} in {', '.join(map(repr, arguments))}.",
        fixed=list(dict.fromkeys(primal)) if staged else (),
    )


def transposed(solve: Solve) -> list[Expression]:
    """The operator of its adjoint."""
    factors = [(action.weight, action.factor) for action in solve.actions]
    return [weight * factor.tensor[factor.indices[::-1]] for weight, factor in factors]


class _Adjoints:
    def __init__(self, graph: Dependence, staged: bool) -> None:
        self.graph, self.staged, self.sums, self.largest = graph, staged, Sums(), graph.largest
        self.terms: dict[Part, list[Term]] = defaultdict(list)  # of each part's cotangent
        self.identities: dict[Space, Tensor] = {}
        for output, name in zip(graph.kernel.outputs, graph.result_names()):
            block = Part.spanned_by(output.factor)
            weight = block.tensor_named(graph.free_name(f"{name}_bar"))
            self.sums.stream(weight, graph.stream_axes(block, whole=True))
            self.hand(self.pulled(_products(weight, graph.value(output.factor))))
        # An operation's turn comes once all its results have been handed their terms.
        last_results = {id(graph.operations[p.tensor]): p for p in graph.users_first if p.tensor in graph.operations}
        for part in (part for part in graph.users_first if part in graph.varying):
            if part in last_results.values():
                self.called(graph.operations[part.tensor])
            elif isinstance(definition := graph.definition(part), Solve):
                self.solved(part, definition)
            elif isinstance(definition, Intermediate):
                self.summed(part, definition)

    def result(self, part: Part) -> Expression:
        tensor = part.tensor_named(self.graph.free_name(f"{part.name}_bar"))
        self.sums.stream(tensor, self.graph.stream_axes(part))
        return self.sums.define(tensor, self.terms[part])

    # One rule for each primitive.

    def pulled(self, products: Iterable[Term], own: Part | None = None) -> Handed:
        """The product rule: each factor that varies is taken out of a scalar, and leaves its indices open."""
        handed: dict[Part, list[Term]] = defaultdict(list)
        for product in products:
            for position, (part, image, sign) in self.graph.varying_in(product, own):
                handed[part].append(self.opened(product.splice([position]).times(sign), image))
        return [(part, term) for part, terms in handed.items() for term in collect(terms)]

    def opened(self, rest: Term, gone: Factor) -> Term:
        """A trace leaves an identity matrix, and a plain sum leaves that matrix's diagonal."""
        for index in gone.indices:
            is_repeated = index in rest.out
            own = fresh(index.space) if is_repeated else index
            if is_repeated or (index not in rest.uses and gone.indices.count(index) == 1):
                space = index.space
                self.identities.setdefault(space, Tensor(f"identity_{space.name}", (space, space), [(1, 0)]))
                rest = rest.splice([], Factor(self.identities[space], (index, own)))
            rest = rest._replace(out=(*rest.out, own))
        return rest

    def summed(self, part: Part, definition: Intermediate) -> None:
        for tensor, terms in self.blocks(part):
            handed = self.pulled(_products(tensor, self.graph.sums[part]), part)
            self.hand(handed)
            if definition.is_explicit and (self.must_be_substituted(part, tensor) or self.passes_on(tensor, handed)):
                self.sums.define(tensor, terms)
                continue
            left, right = indexed(tensor), self.sums.right_side(tensor, terms)
            denominator = denominator_at(definition, left.factor.indices)
            self.sums.add(Intermediate(left, right, denominator=denominator, stored=definition.stored))
            if self.is_large(part, tensor.spaces):
                self.sums.stream(tensor, self.graph.stream_axes(part))

    def solved(self, part: Part, solve: Solve) -> None:
        """The multiplier solves the transposed equation, with the cotangent as its source."""
        source = []
        for tensor, terms in self.blocks(part):
            kind = Definition if self.is_large(part, tensor.spaces) else Intermediate
            self.sums.add(kind(indexed(tensor), self.sums.right_side(tensor, terms)))
            source.append(copy_of(tensor, part.spaces))
        if not source:
            return
        multiplier, out = part.tensor_named(f"{part.name}_multiplier"), solve.head.indices
        right = self.sums.right_side(multiplier, source, out)
        adjoint = Solve(multiplier[out], right, transposed(solve), shift=solve.shift)
        self.sums.add(adjoint)
        self.sums.stream(multiplier, self.graph.stream_axes(part))
        strips = Strips(solve, adjoint, self.graph.stream_axes(part), self.graph.kernel.sizes, self.sums)
        products = (p for p in _products(multiplier, self.graph.sums[part]) if any(self.graph.varying_in(p, part)))
        self.hand(self.pulled(map(strips.readable, products), part))

    def called(self, operation: Operation) -> None:
        results = [Part.whole(result.factor.tensor) for result in operation.results]
        weights = [self.sums.define(part.tensor_named(f"{part.name}_adjoint"), self.terms[part]) for part in results]
        blocks = [argument.factor for argument in operation.arguments]
        cotangents = [Tensor(f"{block.tensor.name}_adjoint", block.spaces) for block in blocks]
        self.sums.add(Operation(f"{operation.name}_vjp", [*operation.arguments, *weights], [*map(indexed, cotangents)]))
        for block, cotangent in zip(blocks, cotangents):
            self.hand(self.pulled(_products(cotangent, self.graph.value(block))))

    def hand(self, handed: Handed) -> None:
        for part, term in handed:
            self.terms[part].append(term)

    # How a cotangent is held.

    def blocks(self, part: Part) -> Iterator[tuple[Tensor, list[Term]]]:
        """The cotangent as a sum of tensors. A term joins the smallest wider block, if that one is stored."""
        group = [(axes, sign) for axes, sign in part.tensor.group if tuple(part.spaces[n] for n in axes) == part.spaces]
        terms = collect(self.terms.pop(part, ()))
        widest_first = sorted(terms, key=lambda term: -self.size(term.block))
        blocks: dict[Block, list[Term]] = {}
        for term in widest_first:
            images = [term.permute(axes, sign) for axes, sign in group]
            homes = [
                (block, image)
                for block in blocks
                for image in images
                if image.block == block or (within(image.block, block) and not self.is_large(part, block))
            ]
            block, image = min(homes, key=lambda home: self.size(home[0]), default=(term.block, term))
            blocks.setdefault(block, []).append(image)
        for block, own in blocks.items():
            suffix = "" if block == part.spaces else f"_{shape_code(block)}"
            yield with_symmetries(f"{part.name}_adjoint{suffix}", block, group), own

    def size(self, block: Sequence[Space]) -> int:
        return elements(block, self.graph.kernel.sizes)

    def is_large(self, part: Part, block: Sequence[Space]) -> bool:
        """Whether a block of the part's cotangent is never to be held whole."""
        return self.size(block) > self.largest or (tuple(block) == part.spaces and bool(self.graph.stream_axes(part)))

    def must_be_substituted(self, part: Part, block: Tensor) -> bool:
        """A stream cannot be the source of a Solve, which rotates all of it. Its terms can be rotated one by one."""
        return self.is_large(part, block.spaces) and self.streams_a_solution(part)

    def streams_a_solution(self, part: Part) -> bool:
        reads = {access.part for term in self.graph.sums[part] for _, access in self.graph.varying_in(term, part)}
        return any(
            not all(action.is_diagonal for action in definition.actions)
            if isinstance(definition := self.graph.definition(read), Solve)
            else bool(definition and self.graph.stream_axes(read) and self.streams_a_solution(read))
            for read in reads
        )

    def passes_on(self, block: Tensor, handed: Handed) -> bool:
        """Whether one product alone reads it, and gives less. That product may then begin with its fixed factors."""
        return self.staged and len(handed) == 1 and self.size(handed[0][1].block) < self.size(block.spaces)


def _products(cotangent: Tensor, terms: Iterable[Term]) -> tuple[Term, ...]:
    """The scalar of which the derivatives are taken. Terms that the cotangent's symmetry exchanges become one."""
    scalars = (term.splice([], Factor(cotangent, term.out))._replace(out=()) for term in terms)
    return collect(scalar.narrowed() for scalar in scalars)
