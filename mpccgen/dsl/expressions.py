"""Operations on tensors and expressions that are no operators, and checks of their arguments."""

from collections.abc import Iterable, Sequence

from mpccgen.errors import DeclarationError

from .canonical import Symmetry
from .spaces import Index, Space, listed
from .terms import Expression, Tensor, multiplied


def with_symmetries(name: str, spaces: Sequence[Space], group: Iterable[Symmetry]) -> Tensor:
    """A tensor with those of the symmetries that map its block to itself."""
    spaces = tuple(spaces)
    kept = [(axes, sign) for axes, sign in group if tuple(spaces[n] for n in axes) == spaces]
    if any(sign < 0 and axes == tuple(sorted(axes)) for axes, sign in kept):
        kept = []  # it is zero
    return Tensor(name, spaces, [axes for axes, sign in kept if sign > 0], [axes for axes, sign in kept if sign < 0])


def check_indexed(taker: str, *values: object) -> None:
    for value in values:
        if not isinstance(value, Expression):
            raise DeclarationError(f"{taker} takes tensors with their indices, not {value!r:.60}.")


def check_indexed_list(taker: str, values: object) -> None:
    if not isinstance(values, Sequence):
        raise DeclarationError(f"{taker} must be a list of tensors with their indices, not {values!r:.60}.")
    check_indexed(taker, *values)


def elementwise(*operands: Expression, over: Sequence[Index] | None = None) -> Expression:
    """The product in which the open indices that operands share stay open: all of them, or those listed in `over`.

    `elementwise(x[i, a], y[i, a])` has i and a open. With `over=[i]`, a is summed as in any product.
    """
    check_indexed("elementwise", *operands)
    if len(operands) < 2:
        raise DeclarationError(f"elementwise multiplies two or more operands, not {len(operands)}.")
    if not all(operand.terms for operand in operands):
        return Expression()
    available = frozenset().union(*(operand.open for operand in operands))
    if over is None:
        over = list(available)
    elif not isinstance(over, Sequence) or not all(isinstance(x, Index) and x in available for x in over):
        raise DeclarationError(f"`over` must be a list of the operands' open indices {listed(available)}, not {over}.")
    product, *others = operands
    for operand in others:
        product = multiplied(product, operand, kept=frozenset(over))
    return product
