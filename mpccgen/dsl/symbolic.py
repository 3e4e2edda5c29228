"""Expressions to and from SymPy's `Indexed`, in which repeated indices are summed too."""

from collections.abc import Iterable
from functools import reduce
from operator import mul
from typing import Any

from sympy import Add, Basic, Expr, Idx, Indexed, IndexedBase, Mul, Sum, Symbol

from mpccgen.errors import DeclarationError, unknown

from .expressions import MAX_OPERANDS, Expression, Tensor, check_indexed, exact
from .spaces import Index, Space
from .terms import Factor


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


def from_sympy(expression: Expr, tensors: Iterable[Tensor], spaces: Iterable[Space] = ()) -> Expression:
    """A polynomial in the named `tensors`.

    An index runs over the space whose size is its range, else the one that has its letter, else its tensor's axis.
    The candidates are `spaces` and the tensors' own.
    """
    tensors, spaces = _listed(tensors, Tensor), _listed(spaces, Space)
    named = {tensor.name: tensor for tensor in tensors}
    slots = [space for tensor in named.values() for slot in tensor.spaces for space in (slot, *slot.parts)]
    candidates = [*spaces, *slots]

    def index(label: Basic, slot: Space | None) -> Index:
        if not isinstance(label, Idx | Symbol):
            raise DeclarationError(f"{label} is not an index: use a Symbol or an Idx.")
        name = str(label.name)
        if isinstance(label, Idx) and label.upper is not None and not label.upper.is_number:
            size = str(label.upper - label.lower + 1)
            if not (space := next((space for space in candidates if space.size == size), None)):
                raise DeclarationError(f"No space has the size {size} of the index {name}: add it to `spaces`.")
        else:
            lettered = (s for s in candidates if name[0] in s.letters and (slot is None or slot.part_for(s)))
            space = next(lettered, slot) or candidates[0]
        return space.indices(name)[0]

    def convert(node: Basic) -> Expression:
        if isinstance(node, Indexed | Symbol):
            name, labels = (node.base.name, node.indices) if isinstance(node, Indexed) else (node.name, ())
            if name not in named:
                raise unknown("tensor", name, named)
            if len(labels) != len(axes := named[name].spaces):
                raise DeclarationError(f"{node}: {name} takes {len(axes)} indices, over {axes}.")
            return named[name][tuple(map(index, labels, axes))]
        if node.is_Add:
            return sum(map(convert, node.args), Expression())
        if node.is_Mul and (others := [x for x in node.args if not x.is_Number]):
            numbers = (exact(float(x) if x.is_Float else x) for x in node.args if x.is_Number)
            return reduce(mul, [*map(convert, others), *numbers])
        if node.is_Pow and node.exp.is_Integer and 0 < node.exp <= MAX_OPERANDS:
            return reduce(mul, [convert(node.base)] * int(node.exp))
        if isinstance(node, Sum):
            inner = convert(node.function)
            if {str(label) for label in node.variables}.isdisjoint(x.name for x in inner.open):
                return inner
        if node.is_zero:
            return Expression()
        raise DeclarationError(
            f"Cannot convert {node}: use sums and products of tensors, summed over repeated indices."
        )

    if not isinstance(expression, Basic):
        raise DeclarationError(f"{expression!r} is not a SymPy expression.")
    return convert(expression)


def _listed(values: Any, kind: type) -> list:
    listed = list(values) if isinstance(values, Iterable) else [None]
    if not all(isinstance(value, kind) for value in listed):
        raise DeclarationError(f"from_sympy takes a list of {kind.__name__} objects, not {values!r:.60}.")
    return listed
