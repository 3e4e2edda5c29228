"""Expressions to and from SymPy, where repeated indices are summed too."""

from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from itertools import count, pairwise
from operator import mul

from sympy import Add, Basic, Dummy, Expr, Idx, Indexed, IndexedBase, KroneckerDelta, Mul, Number, Sum, Symbol
from sympy.physics.secondquant import AntiSymmetricTensor, PermutationOperator

from mpccgen.errors import DeclarationError

from .coefficients import exact
from .expressions import check_indexed
from .foreign import Tensors, arranged, at, by_name, check_disjoint, looked_up, with_deltas
from .permutation import P
from .spaces import Index, Space
from .terms import MAX_OPERANDS, Expression, Factor, Tensor

SIDES = ("below_fermi", "above_fermi")


def to_sympy(expression: Expression) -> Expr:
    """Each index is an `Idx` whose range is its space's size. A tensor with no axes is a `Symbol`."""
    check_indexed("to_sympy", expression)
    for term in expression.terms:
        if term.out or any(uses > 2 and not index.space.pointwise for index, uses in term.uses.items()):
            raise DeclarationError(
                f"SymPy has no elementwise product, as in {Expression((term,))}: declare it as a tensor of its own."
            )

    def indexed(factor: Factor) -> Expr:
        indices = tuple(Idx(index.name, Symbol(index.space.size, integer=True)) for index in factor.indices)
        return IndexedBase(factor.tensor.name)[indices] if indices else Symbol(factor.tensor.name)

    return Add(*(Mul(term.coefficient, *map(indexed, term.factors)) for term in expression.terms))


def from_sympy(expression: Expr, tensors: Tensors, spaces: Iterable[Space] = ()) -> Expression:
    """A polynomial in the named `tensors`, as `Indexed` or `AntiSymmetricTensor`, and in `KroneckerDelta`.

    An index runs over the space whose size is its range, else the one that has its letter, else its tensor's axis.
    The candidates are `spaces` and the tensors' own. Of a union, the first part is below the Fermi level.
    """
    listed = list(spaces) if isinstance(spaces, Iterable) else None
    if listed is None or not all(isinstance(space, Space) for space in listed):
        raise DeclarationError(f"from_sympy takes a list of Space objects, not {spaces!r:.60}.")
    if not isinstance(expression, Basic):
        raise DeclarationError(f"{expression!r} is not a SymPy expression.")
    if expression.has(KroneckerDelta, PermutationOperator):  # each acts on a whole product
        expression = expression.expand()
    converter = _Converter(by_name(tensors), listed, expression)
    result = converter.convert(expression)
    converter.check_sums(expression, result)
    return result


class _Converter:
    def __init__(self, named: Mapping[str, Tensor], spaces: Sequence[Space], whole: Basic) -> None:
        slots = [space for tensor in named.values() for slot in tensor.spaces for space in (slot, *slot.parts)]
        self.named, self.candidates = named, [*spaces, *slots]
        self.names: dict[Basic, str] = {}  # of the dummies, which may share theirs
        taken = {symbol.name for symbol in whole.atoms(Symbol) if not isinstance(symbol, Dummy)}
        for dummy in sorted(whole.atoms(Dummy), key=lambda dummy: dummy.dummy_index):
            self.names[dummy] = next(name for n in count() if (name := f"{dummy.name}{n or ''}") not in taken)
            taken.add(self.names[dummy])
        # Where some indices lie below or above the Fermi level, the others are general whatever their letters.
        self.has_fermi_level = any(symbol.assumptions0.get(side) for symbol in whole.atoms(Symbol) for side in SIDES)
        self.ranges: dict[str, Space] = {}  # of the indices that the enclosing sums run over
        self.lengths: dict[Space, Basic] = {}  # as the limits of sums give them

    def name(self, label: Basic) -> str:
        return self.names.get(label, str(label))

    def convert(self, node: Basic) -> Expression:
        result = self.converted(node)
        for term in result.terms:
            if len({index.name for index in term.uses}) < len(term.uses):
                raise DeclarationError(f"In {node} one index runs over two spaces: give it a range, as Idx does.")
        return result

    def converted(self, node: Basic) -> Expression:
        if isinstance(node, Indexed | Symbol):
            name, labels = (node.base.name, node.indices) if isinstance(node, Indexed) else (node.name, ())
            tensor = looked_up(name, self.named)
            if len(labels) != len(axes := tensor.spaces):
                raise DeclarationError(f"{node}: {name} takes {len(axes)} indices, over {axes}.")
            return tensor[tuple(map(self.index, labels, axes))]
        if isinstance(node, AntiSymmetricTensor):
            return self.antisymmetric(node)
        if node.is_Add:
            return Expression(tuple(term for part in node.args for term in self.convert(part).terms))
        if (node.is_Mul or isinstance(node, KroneckerDelta)) and not node.is_number:
            return self.product(Mul.make_args(node))
        if node.is_Pow and node.exp.is_Integer and 0 < node.exp <= MAX_OPERANDS:
            return reduce(mul, [self.convert(node.base)] * int(node.exp))
        if isinstance(node, Sum):
            return self.sum(node)
        if node.is_zero:
            return Expression()
        raise DeclarationError(
            f"Cannot convert {node}: use sums and products of tensors, summed over repeated indices."
        )

    def sum(self, node: Sum) -> Expression:
        """A symbolic length names the space. A number can only be taken to be the space's size."""
        outer = self.ranges
        limits = {self.name(x): (lower, upper - lower + 1) for x, lower, upper in node.limits}
        self.ranges = outer | {x: self.sized(length, x) for x, (_, length) in limits.items() if not length.is_number}
        inner, self.ranges = self.convert(node.function), outer
        for name, (lower, length) in limits.items():
            is_everywhere = all(name in self.labels(part) for part in Add.make_args(node.function.expand()))
            if not is_everywhere or any(index.name == name for index in inner.open):
                raise DeclarationError(f"Cannot convert {node}: terms are summed over repeated indices, unlike {name}.")
            axes = self.axes(node.function, name)
            lengths = {self.lengths.setdefault(axis, length) for axis in axes if length.is_number}
            is_block = not length.is_number and any(axis.parts for axis in axes)
            if lengths - {length} or (lower not in (0, 1) and not is_block):
                raise DeclarationError(f"The sum over {name} in {node} must run over a whole space: declare one.")
            if length.is_number and axes and all(axis.parts for axis in axes):
                raise DeclarationError(f"Give the sum over {name} in {node} limits in the spaces' sizes, as o + v - 1.")
        return inner

    def axes(self, node: Basic, name: str) -> set[Space]:
        """Those of the indexed tensors on which an index stands."""
        return {
            axis
            for x in node.atoms(Indexed)
            for label, axis in zip(x.indices, self.named[x.base.name].spaces)
            if self.name(label) == name
        }

    def labels(self, node: Basic) -> set[str]:
        groups = [x.indices for x in node.atoms(Indexed)] + [x.args[:2] for x in node.atoms(KroneckerDelta)]
        groups += [(*x.upper, *x.lower) for x in node.atoms(AntiSymmetricTensor)]
        return {self.name(label) for group in groups for label in group}

    def check_sums(self, whole: Basic, result: Expression) -> None:
        """Where sums are written out, a repeated index that none names would be elementwise."""
        summed = {self.name(x) for node in whole.atoms(Sum) for x in node.variables}
        pointwise = {index.name for term in result.terms for index in term.uses if index.space.pointwise}
        unnamed = self.labels(whole) - summed - pointwise - {index.name for index in result.open}
        if summed and result.terms and unnamed:
            raise DeclarationError(f"{min(unnamed)} is repeated, but no Sum runs over it: name it in one, or use none.")

    def sized(self, length: Expr, name: str) -> Space:
        """The space, or the union, of this length."""
        sizes = sorted(map(str, Add.make_args(length)))
        for space in self.candidates:
            if sizes in ([space.size], sorted(part.size for part in space.parts)):
                return space
        raise DeclarationError(f"No space has the size {length} of the index {name}: add it to `spaces`.")

    def product(self, parts: Sequence[Basic]) -> Expression:
        factors = [self.convert(x) for x in parts if not isinstance(x, Number | KroneckerDelta | PermutationOperator)]
        known = {index.name: index for factor in factors for index in factor.open}

        def pairs(kind: type[Basic]) -> list[tuple[Index, Index]]:
            found = ([self.index(label, None, known) for label in x.args[:2]] for x in parts if isinstance(x, kind))
            return [(first, second) for first, second in found]

        product = with_deltas(factors, pairs(KroneckerDelta), self.named.get("delta"))
        check_disjoint(pairs(PermutationOperator))
        for pair in pairs(PermutationOperator) if product.terms else ():
            product = P(product, pair, sign=-1)
        return reduce(mul, (exact(float(x) if x.is_Float else x) for x in parts if x.is_Number), product)

    def antisymmetric(self, node: AntiSymmetricTensor) -> Expression:
        """SymPy's examples call amplitudes of every rank t, so the tensor may also be named t2."""
        name, sides = str(node.symbol), (node.upper, node.lower)
        with at(str(node)):
            ranked = f"{name}{max(map(len, sides))}"
            is_own = name in self.named and len(self.named[name].spaces) == sum(map(len, sides))
            tensor = looked_up(ranked if ranked in self.named and not is_own else name, self.named)
            general = next((space for space in tensor.spaces if space.parts), None)
            upper, lower = ([self.index(label, general) for label in side] for side in sides)
            indexed = arranged(tensor, [*upper, *lower])
            (factor,) = indexed.terms[0].factors
            for first, second in (*pairwise(upper), *pairwise(lower)):
                if (factor.rename({first: second, second: first}), -1) not in factor.images():
                    raise DeclarationError(f"Declare {tensor} as antisymmetric in the axes of {first} and {second}.")
        return indexed

    def index(self, label: Basic, slot: Space | None, known: Mapping[str, Index] | None = None) -> Index:
        if not isinstance(label, Idx | Symbol):
            raise DeclarationError(f"{label} is not an index: use a Symbol or an Idx.")
        name, candidates = self.names.get(label, str(label.name)), self.candidates
        union = next((space for space in (slot, *candidates) if space and len(space.parts) == 2), None)
        below, above = (label.assumptions0.get(side) for side in SIDES)
        if known and name in known:
            return known[name]
        space: Space | None
        if name in self.ranges:
            space = self.ranges[name]
        elif isinstance(label, Idx) and label.upper is not None and not label.upper.is_number:
            space = self.sized(label.upper - label.lower + 1, name)
        elif union and (below or above):
            space = union.parts[0 if below else 1]
        elif union and self.has_fermi_level and (slot is None or slot.parts):
            space = union
        else:
            lettered = (s for s in candidates if name[0] in s.letters and (slot is None or slot.part_for(s)))
            if not (space := next(lettered, slot or union)):
                raise DeclarationError(f"No space has the letter of the index {name}: add the union O + V to `spaces`.")
        return space.indices(name)[0]
