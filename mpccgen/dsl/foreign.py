"""What the readers of other programs' equations share: names, decimals, orders of axes and Kronecker deltas."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from decimal import Decimal
from fractions import Fraction
from functools import reduce
from itertools import combinations, groupby
from operator import mul

from mpccgen.errors import DeclarationError, InputError, unknown

from .coefficients import exact
from .spaces import Index
from .terms import Expression, Tensor

Tensors = Iterable[Tensor] | Mapping[str, Tensor]
MAX_TEXT = 1_000_000  # characters
DENOMINATOR = 8640  # the weights of diagrams up to quadruples are multiples of its inverse
ROUNDED_FROM = 6  # decimal places


def check_tensors(tensors: object) -> None:
    if not isinstance(tensors, Iterable) or not all(isinstance(tensor, Tensor) for tensor in tensors):
        raise DeclarationError(f"Give a list of Tensor objects, or a dictionary of them by name, not {tensors!r:.60}.")


def by_name(tensors: Tensors) -> dict[str, Tensor]:
    """A mapping gives the names that the other program uses."""
    if isinstance(tensors, Mapping):
        check_tensors(list(tensors.values()))
        return dict(tensors)
    listed = list(tensors) if isinstance(tensors, Iterable) else tensors
    check_tensors(listed)
    named = {tensor.name: tensor for tensor in listed}
    if twice := next((tensor for tensor in listed if named[tensor.name] is not tensor), None):
        raise DeclarationError(f"Two of the tensors are named {twice}: give a dictionary of them by other names.")
    return named


def looked_up(name: str, named: Mapping[str, Tensor]) -> Tensor:
    if name not in named:
        raise unknown("tensor", name[:60], named)
    return named[name]


class Located(DeclarationError):
    """A fault in foreign equations, with its position."""


@contextmanager
def at(position: str) -> Iterator[None]:
    """Errors that are raised inside name the position, unless they name a closer one."""
    try:
        yield
    except Located:
        raise
    except InputError as error:
        raise Located(f"{position}: {error}") from None


def weight(decimal: str) -> Fraction:
    """A decimal as a fraction, in which 0.083333 and 0.08333333333333 are 1/12 again."""
    number = Decimal(decimal)
    if not number.is_finite() or abs(number.adjusted()) > 30 or len(decimal) > 60:
        raise DeclarationError(f"{decimal:.60} is not a coefficient: it has too many digits, or is too large or small.")
    written, places = Fraction(number), -int(number.as_tuple().exponent)
    nearest = Fraction(round(written * DENOMINATOR), DENOMINATOR)
    is_rounded = places >= ROUNDED_FROM and nearest and abs(nearest - written) < Fraction(1, 10 ** min(places, 12))
    return exact(nearest if is_rounded else written)


def arranged(tensor: Tensor, indices: Sequence[Index]) -> Expression:
    """The tensor with these indices. Where its axes call for it, t(a,b,i,j) is t[i,j,a,b].

    Only that exchange of particles and holes is a convention. Any other order would be another element.
    """
    runs = [tuple(run) for _, run in groupby(indices, lambda index: index.space)]
    if len(runs) == 2 and abs(len(runs[0]) - len(runs[1])) < 2 and not _fits(tensor, indices):
        exchanged = runs[1] + runs[0]
        if _fits(tensor, exchanged):
            return tensor[exchanged]
    return tensor[tuple(indices)]


def _fits(tensor: Tensor, indices: Sequence[Index]) -> bool:
    return all(slot.part_for(index.space) for slot, index in zip(tensor.spaces, indices))


def check_disjoint(groups: Iterable[Collection[Index]]) -> None:
    """Of a term's permutation operators, whose order is not recorded."""
    if any(set(first) != set(second) and set(first) & set(second) for first, second in combinations(groups, 2)):
        raise DeclarationError("Permutation operators that share an index do not commute: write one of them out.")


def with_deltas(
    factors: Sequence[Expression], deltas: Sequence[tuple[Index, Index]], unit: Tensor | None
) -> Expression:
    """A product times Kronecker deltas. One that no sum removes stays, as the `unit` matrix."""
    if any(not x.space.part_for(y.space) and not y.space.part_for(x.space) for x, y in deltas):
        return Expression()
    product, left = reduce(mul, factors) if factors else None, list(deltas)
    uses = Counter(index for delta in deltas for index in delta)
    for term in product.terms if product is not None else ():
        if overused := [index for index, count in (uses + term.uses).items() if index in uses and count > 2]:
            raise DeclarationError(f"With the Kronecker deltas, {overused[0]} stands more than twice in {term}.")
    while left:
        opened = product.open if product is not None else frozenset()
        ways = (
            (delta, {gone: kept})
            for delta in left
            for gone, kept in (delta, delta[::-1])
            if gone in opened and gone != kept and (gone.space is kept.space or kept.space in gone.space.parts)
        )
        delta, names = next(ways, (left[0], None))
        left.remove(delta)
        if names and product is not None:
            product = product.rename(names)
        elif unit is None:
            raise DeclarationError(
                f"No sum removes the Kronecker delta of {delta[0]} and {delta[1]}: give a tensor 'delta' for it."
            )
        else:
            product = unit[delta] if product is None else product * unit[delta]
    if product is None:
        raise DeclarationError("A bare number is no term: leave it out.")
    return product
