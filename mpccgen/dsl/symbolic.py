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
from .foreign import Tensors, arranged, at, by_name, looked_up, with_deltas
from .permutation import P
from .spaces import Index, Space
from .terms import MAX_OPERANDS, Expression, Factor, Tensor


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
    return _Converter(by_name(tensors), listed, expression).convert(expression)


class _Converter:
    def __init__(self, named: Mapping[str, Tensor], spaces: Sequence[Space], whole: Basic) -> None:
        slots = [space for tensor in named.values() for slot in tensor.spaces for space in (slot, *slot.parts)]
        self.named, self.candidates = named, [*spaces, *slots]
        self.names: dict[Basic, str] = {}  # of the dummies, which may share theirs
        taken = {symbol.name for symbol in whole.atoms(Symbol) if not isinstance(symbol, Dummy)}
        for dummy in sorted(whole.atoms(Dummy), key=lambda dummy: dummy.dummy_index):
            self.names[dummy] = next(name for n in count() if (name := f"{dummy.name}{n or ''}") not in taken)
            taken.add(self.names[dummy])

    def convert(self, node: Basic) -> Expression:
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
            inner = self.convert(node.function)
            if {self.names.get(x, str(x)) for x in node.variables}.isdisjoint(x.name for x in inner.open):
                return inner
        if node.is_zero:
            return Expression()
        raise DeclarationError(
            f"Cannot convert {node}: use sums and products of tensors, summed over repeated indices."
        )

    def product(self, parts: Sequence[Basic]) -> Expression:
        factors = [self.convert(x) for x in parts if not isinstance(x, Number | KroneckerDelta | PermutationOperator)]
        known = {index.name: index for factor in factors for index in factor.open}

        def pairs(kind: type[Basic]) -> list[tuple[Index, Index]]:
            found = ([self.index(label, None, known) for label in x.args[:2]] for x in parts if isinstance(x, kind))
            return [(first, second) for first, second in found]

        product = with_deltas(factors, pairs(KroneckerDelta), self.named.get("delta"))
        for pair in pairs(PermutationOperator) if product.terms else ():
            product = P(product, pair, sign=-1)
        return reduce(mul, (exact(float(x) if x.is_Float else x) for x in parts if x.is_Number), product)

    def antisymmetric(self, node: AntiSymmetricTensor) -> Expression:
        """SymPy's examples call amplitudes of every rank t, so the tensor may also be named t2."""
        name, sides = str(node.symbol), (node.upper, node.lower)
        with at(str(node)):
            ranked = f"{name}{max(map(len, sides))}"
            tensor = self.named[ranked] if ranked in self.named else looked_up(name, self.named)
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
        below, above = (label.assumptions0.get(side) for side in ("below_fermi", "above_fermi"))
        if known and name in known:
            return known[name]
        if isinstance(label, Idx) and label.upper is not None and not label.upper.is_number:
            size = str(label.upper - label.lower + 1)
            if not (space := next((space for space in candidates if space.size == size), None)):
                raise DeclarationError(f"No space has the size {size} of the index {name}: add it to `spaces`.")
        elif union and (below or above):
            space = union.parts[0 if below else 1]
        else:
            lettered = (s for s in candidates if name[0] in s.letters and (slot is None or slot.part_for(s)))
            if not (space := next(lettered, slot or union)):
                raise DeclarationError(f"No space has the letter of the index {name}: add the union O + V to `spaces`.")
        return space.indices(name)[0]
