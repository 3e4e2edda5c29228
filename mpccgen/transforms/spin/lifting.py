"""Gives each line of each diagram a spin, and declares the spin blocks that this asks for."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from functools import cache
from itertools import product
from typing import NamedTuple

from mpccgen.dsl import Definition, Expression, Index, Intermediate, Operation, Solve, Space, Stream, Tensor
from mpccgen.dsl.algebra import unbind
from mpccgen.dsl.canonical import collect, has_symmetry
from mpccgen.dsl.coefficients import ONE
from mpccgen.dsl.expressions import with_symmetries
from mpccgen.dsl.terms import Factor, Term, fresh
from mpccgen.errors import DeclarationError
from mpccgen.spin import Spin, SpinBlock, size_name

from ..parts import Part
from ..rotation import standard_indices
from ..sums import indexed
from .antisymmetry import exchanges
from .diagrams import Diagrams, Node
from .lines import Pattern, axes_by_line, permuted
from .sums import SpinSums

AxisSpins = tuple[Spin | None, ...]
Weights = Mapping[Pattern, Fraction]


@cache
def with_spin(space: Space, spin: Spin | None) -> Space:
    if not spin:
        return space
    within = with_spin(space.within, spin) if space.within else None
    return Space(f"{space.name}_{spin}", size_name(space.size, spin), space.letters or space.name[0].lower(), within)


class Selection(NamedTuple):
    """One array of a tensor with spins: the spin of each axis, and the weight of each pattern that they allow.

    The loops that a reader closes decide the weights. So u J reads t2[i,j,a,b] - t2[i,j,b,a] for the same spin.
    """

    spins: AxisSpins
    weights: tuple[tuple[Pattern, Fraction], ...]

    @classmethod
    def of(cls, spins: Iterable[Spin | None], weights: Weights) -> "Selection":
        return cls(tuple(spins), tuple(sorted(weights.items())))

    def permuted(self, axes: Sequence[int]) -> "Selection":
        return self.of((self.spins[n] for n in axes), {permuted(pattern, axes): w for pattern, w in self.weights})


class Lifting:
    def __init__(self, diagrams: Diagrams, antisymmetric: Collection[Tensor], sign: Tensor | None) -> None:
        self.sign = sign
        self.diagrams, self.antisymmetric, self.sums = diagrams, antisymmetric, SpinSums()
        self.blocks: dict[Tensor, SpinBlock] = {}  # of the arguments and the results
        self.arguments: dict[Tensor, Tensor] = {}  # and the declared tensor of each argument
        self._values: dict[tuple[Tensor, Selection], Term | None] = {}  # each a copy of one tensor, or else zero
        self._operands: dict[tuple[Tensor, tuple[Space, ...], AxisSpins], Tensor] = {}

    def results(self, output: Factor) -> Iterator[Expression]:
        """Its spin blocks, but for those that its symmetries give."""
        node = self.diagrams.block(output)
        (pattern,) = node.patterns
        for of_lines in product(Spin, repeat=len(axes_by_line(pattern))):
            selection = Selection.of((None if line is None else of_lines[line] for line in pattern), {pattern: ONE})
            if selection == min(selection.permuted(axes) for axes, _ in node.tensor.group):
                tensor = self._defined(node, selection, self._terms(node, selection))
                self.blocks[tensor] = SpinBlock(node.tensor.name, of_lines)
                yield indexed(tensor)

    # Terms.

    def _terms(self, node: Node, selection: Selection) -> tuple[Term, ...]:
        return collect(new for term in node.terms for new in self._lifted(term, selection, node.streamed))

    def _lifted(self, term: Term, selection: Selection, streamed: Sequence[int] = ()) -> Iterator[Term]:
        """The term for each way to give its lines spins."""
        tiled = {term.out[axis] for axis in streamed} or set(term.uses).difference(term.out)
        for spin_of, weights in self._with_spins(term, selection):
            values = [self._read(factor, spin_of, own, tiled) for factor, own in zip(term.factors, weights)]
            if all(values):
                new = term._replace(
                    factors=(), out=tuple(_index_with_spin(index, spin_of[index]) for index in term.out)
                )
                for value in filter(None, values):
                    new = new.splice([], *value.factors).times(value.coefficient)
                yield new

    def _with_spins(self, term: Term, selection: Selection) -> list[tuple[dict[Index, Spin | None], list[Weights]]]:
        """The spin of each index, and the weights of each factor's patterns.

        If only one factor has several patterns, the diagrams with the same spins stay one product.
        """
        several = [n for n, factor in enumerate(term.factors) if len(self.diagrams.nodes[factor.tensor].patterns) > 1]
        weighted, wanted = several[0] if several else 0, dict(selection.weights)
        found: dict[tuple, tuple[dict[Index, Spin | None], list[dict[Pattern, Fraction]]]] = {}
        for patterns, (line_of, pattern, loops) in self.diagrams.traces(term):
            if pattern not in wanted:
                continue
            of_open = [selection.spins[axes[0]] for axes in axes_by_line(pattern)]
            for of_loops in product(Spin, repeat=loops):
                of_lines = [*of_open, *of_loops]
                spin_of = {index: of_lines[line_of[index]] if index in line_of else None for index in term.uses}
                key = (*spin_of.values(), *(patterns if len(several) > 1 else ()))
                _, weights = found.setdefault(key, (spin_of, [{own: ONE} for own in patterns]))
                weights[weighted][patterns[weighted]] = wanted[pattern] / 2**loops
        return [(spin_of, list(weights)) for spin_of, weights in found.values()]

    def _read(
        self, factor: Factor, spin_of: Mapping[Index, Spin | None], weights: Weights, tiled: Collection[Index]
    ) -> Term | None:
        """A factor as a number times a spin block. Of blocks that a symmetry makes equal, the first is read.

        A stream is read so that its tiles cut the `tiled` indices, even if that takes a block of its own.
        """
        node, scale = self.diagrams.nodes[factor.tensor], max(weights.values())
        if node.declared is self.sign:
            return Term(scale if spin_of[factor.indices[0]] is Spin.ALPHA else -scale, ())
        given = Selection.of(map(spin_of.get, factor.indices), {p: weight / scale for p, weight in weights.items()})
        _, selection, image, sign = min(
            (
                (sum(image.indices[axis] not in tiled for axis in node.streamed), given.permuted(axes), image, sign)
                for (axes, _), (image, sign) in zip(factor.tensor.group, factor.images())
            ),
            key=lambda way: way[:2],
        )
        if (node.tensor, selection) not in self._values:
            self._values[node.tensor, selection] = self._value(node, selection)
        if not (value := self._values[node.tensor, selection]):
            return None
        names = {own: _index_with_spin(index, spin_of[index]) for own, index in zip(value.out, image.indices)}
        return value.rename(names).times(sign * scale)

    # Tensors.

    def _value(self, node: Node, selection: Selection) -> Term | None:
        if isinstance(node.source, Operation):
            self._call(node.source, next(filter(None, selection.spins), None))
            return self._values[node.tensor, selection]
        if not node.source:
            tensor = self._tensor(node, selection, antisymmetric=node.declared in self.antisymmetric)
            spins = (selection.spins[axes[0]] for axes in axes_by_line(node.patterns[0]))
            self.blocks[tensor] = SpinBlock(node.tensor.name, tuple(filter(None, spins)))
            self.arguments[tensor] = node.declared
            self._stream(node, tensor)
            return _whole(tensor)
        if not (terms := self._terms(node, selection)):
            return None
        if len(node.patterns) > 1 and node.source.is_explicit and _is_copy(terms, _spaces(node, selection)):
            return terms[0]  # as u is of t2, where no two of its patterns meet
        return _whole(self._defined(node, selection, terms))

    def _tensor(self, node: Node, selection: Selection, *, antisymmetric: bool = False) -> Tensor:
        group = [(axes, sign) for axes, sign in node.tensor.group if selection.permuted(axes) == selection]
        spaces = _spaces(node, selection)
        if antisymmetric:
            group += exchanges(node.patterns[0], spaces)
        spins = selection.spins
        if len(node.patterns) == 1:
            spins = tuple(spins[axes[0]] for axes in axes_by_line(node.patterns[0]))
        return with_symmetries(str(SpinBlock(node.tensor.name, tuple(filter(None, spins)))), spaces, group)

    def _defined(self, node: Node, selection: Selection, terms: Sequence[Term]) -> Tensor:
        """Declare a block. It is antisymmetric if that is asked for, or if it is one term that is so already."""
        tensor = self._tensor(node, selection)
        if len(node.patterns) == 1 and len(swaps := exchanges(node.patterns[0], tensor.spaces)) > 1:
            if node.declared in self.antisymmetric:
                terms = self.sums.antisymmetrised(tensor, terms, swaps)
                tensor = self._tensor(node, selection, antisymmetric=True)
            elif node.source and len(terms) == 1 and all(has_symmetry(terms, swap) for swap in swaps[1:]):
                tensor = self._tensor(node, selection, antisymmetric=True)
        left, right = self.sums.sides(tensor, terms)
        self.sums.declarations.append(self._definition(node, left, right, selection.spins))
        self._stream(node, tensor)
        return tensor

    def _definition(self, node: Node, left: Expression, right: Expression, spins: AxisSpins) -> Definition:
        """Of the same kind as the closed shell's. A division or a Solve takes each axis's own spin."""
        source, out = node.source, left.factor.indices
        function = None
        if isinstance(source, Definition) and source.divisor:  # it acts alike on the energies of either spin
            function = source.divisor.reading([self._operand(scalar.factor, None) for scalar in source.scalars])
        if isinstance(source, Intermediate):
            denominator = []
            for weight, vector in source.denominator:
                axis = source.head.indices.index(vector.factor.indices[0])
                block = Factor(vector.factor.tensor, (fresh(node.tensor.spaces[axis]),))
                denominator.append((weight, self._operand(block, spins[axis])[out[axis]]))
            return Intermediate(left, right, denominator=denominator, stored=source.stored, function=function)
        if isinstance(source, Solve):
            operator = []
            for action in source.actions:
                own, summed = out[action.axis], Index(f"{out[action.axis].name}_", out[action.axis].space)
                indices = (own,) if action.is_diagonal else (summed, own) if action.row else (own, summed)
                operator.append(action.weight * self._operand(action.factor, spins[action.axis])[indices])
            shift = source.shift
            if isinstance(shift, Expression):
                scalar, terms = Selection.of((), {(): ONE}), self.diagrams.read(shift.terms)
                shift = unbind((new for term in terms for new in self._lifted(term, scalar)), ())
            return Solve(left, right, operator, shift=shift, function=function)
        return Definition(left, right)

    def _operand(self, block: Factor, spin: Spin | None) -> Tensor:
        """A vector or a matrix of one spin, as a tensor of its own."""
        spins = tuple(spin if self.diagrams.has_spin(space) else None for space in block.spaces)
        if (key := (block.tensor, block.spaces, spins)) not in self._operands:
            node = self.diagrams.block(block)
            selection = Selection.of(spins, {node.patterns[0]: ONE})
            terms = self._terms(node, selection)
            is_same = _is_copy(terms, _spaces(node, selection)) and terms[0] == _as_read(terms[0])
            self._operands[key] = terms[0].factors[0].tensor if is_same else self._defined(node, selection, terms)
        return self._operands[key]

    def _call(self, operation: Operation, spin: Spin | None) -> None:
        """An operation runs once for each spin."""

        def orbital_axes(block: Expression) -> int:
            return sum(map(self.diagrams.has_spin, block.factor.spaces))

        most = max(map(orbital_axes, (*operation.results, *operation.arguments)))
        if most > 2 or (most and not all(map(orbital_axes, operation.results))):
            raise DeclarationError(
                f"{operation} has no spin form: an operation is called once for each spin, so each result must have "
                "one electron line, and no argument more than one."
            )
        operands = [self._operand(argument.factor, spin) for argument in operation.arguments]
        results = []
        for result in (result.factor.tensor for result in operation.results):
            node = self.diagrams.node(Part.whole(result))
            (pattern,) = node.patterns
            selection = Selection.of((None if line is None else spin for line in pattern), {pattern: ONE})
            results.append(self._tensor(node, selection))
            self._values[node.tensor, selection] = _whole(results[-1])
        self.sums.declarations.append(Operation(operation.name, [*map(indexed, operands)], [*map(indexed, results)]))

    def _stream(self, node: Node, tensor: Tensor) -> None:
        if node.streamed:
            indices = standard_indices(tensor.spaces)
            self.sums.declarations.append(Stream(tensor[indices], [indices[axis] for axis in node.streamed]))


def _index_with_spin(index: Index, spin: Spin | None) -> Index:
    return Index(index.name, with_spin(index.space, spin))


def _spaces(node: Node, selection: Selection) -> tuple[Space, ...]:
    return tuple(map(with_spin, node.tensor.spaces, selection.spins))


def _whole(tensor: Tensor) -> Term:
    return Factor(tensor, tuple(map(fresh, tensor.spaces))).as_term()


def _as_read(term: Term) -> Term:
    """A term of one factor, without its number and its transposition."""
    return term._replace(coefficient=ONE, out=term.factors[0].indices)


def _is_copy(terms: Sequence[Term], spaces: tuple[Space, ...]) -> bool:
    """Whether the sum is a multiple of one whole tensor, with its axes in any order, that fills these spaces."""
    match terms:
        case [Term(factors=[factor]) as term]:
            is_whole = factor.spaces == factor.tensor.spaces and len(factor.indices) == len(term.out)
            return is_whole and term.block == spaces
    return False
