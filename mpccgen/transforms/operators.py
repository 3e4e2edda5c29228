"""Operators in second quantisation, and their algebra. Nothing is contracted until `wick.project` is asked."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce
from itertools import combinations_with_replacement
from math import factorial, prod
from typing import NamedTuple

from mpccgen.dsl import Expression, Index, Space, Tensor
from mpccgen.dsl.coefficients import Number, exact
from mpccgen.dsl.terms import MAX_OPERANDS, MAX_TERMS, Term
from mpccgen.errors import DeclarationError


class Reference(NamedTuple):
    """What normal order refers to."""

    occupied: Space
    virtual: Space
    delta: Tensor


class String(NamedTuple):
    """A coefficient times {p+ q+ ... s r}, in normal order. An index that stands in both is summed."""

    terms: tuple[Term, ...]  # of the coefficient
    creators: tuple[Index, ...]
    annihilators: tuple[Index, ...]  # r, s: they stand in the reverse order
    open: frozenset[Index]
    alike: tuple[tuple[Index, ...], ...]  # the creators, or annihilators, in which the coefficient is antisymmetric


class Link(NamedTuple):
    """Two runs of a product's strings that at least one contraction must join. That is all that a commutator leaves."""

    left: range
    right: range

    def shifted(self, by: int) -> Link:
        return Link(*(range(run.start + by, run.stop + by) for run in self))


class Product(NamedTuple):
    weight: Fraction
    strings: tuple[String, ...]
    links: tuple[Link, ...] = ()

    def times(self, other: Product) -> Product:
        links = (*self.links, *(link.shifted(len(self.strings)) for link in other.links))
        return Product(self.weight * other.weight, self.strings + other.strings, links)

    def joined(self, other: Product) -> Product:
        """The part of the product of the two that has a contraction between them."""
        whole, middle = self.times(other), len(self.strings)
        return whole._replace(links=(*whole.links, Link(range(middle), range(middle, len(whole.strings)))))

    @property
    def is_odd(self) -> bool:
        return sum(len(string.creators + string.annihilators) for string in self.strings) % 2 == 1


@dataclass(frozen=True, repr=False)
class Operator:
    """A sum of products of strings. Operators add and multiply, with each other and with numbers."""

    reference: Reference
    products: tuple[Product, ...] = ()

    def __repr__(self) -> str:
        return f"<an operator of {len(self.products)} products>"

    def __add__(self, other: Operator | Number) -> Operator:
        return Operator(self.reference, self.products + self.like(other).products)

    __radd__ = __add__

    def __neg__(self) -> Operator:
        return self * -1

    def __sub__(self, other: Operator | Number) -> Operator:
        return self + -self.like(other)

    def __rsub__(self, other: Number) -> Operator:
        return -self + other

    def __mul__(self, other: Operator | Number) -> Operator:
        return Operator(self.reference, tuple(left.times(right) for left, right in _pairs(self, self.like(other))))

    __rmul__ = __mul__

    def __truediv__(self, number: Number) -> Operator:
        if exact(number) == 0:
            raise DeclarationError("Cannot divide an operator by 0.")
        return self * (1 / exact(number))

    @property
    def adjoint(self) -> Operator:
        """For real coefficients: of an excitation, the de-excitation with the same amplitudes."""

        def reverse(product: Product) -> Product:
            strings = tuple(s._replace(creators=s.annihilators, annihilators=s.creators) for s in product.strings[::-1])
            end = len(strings)
            links = (Link(*(range(end - run.stop, end - run.start) for run in link[::-1])) for link in product.links)
            return Product(product.weight, strings, tuple(links))

        return Operator(self.reference, tuple(map(reverse, self.products)))

    def like(self, other: Operator | Number) -> Operator:
        """The other operand of a sum or product, as an operator."""
        if isinstance(other, Expression | Tensor):
            raise DeclarationError(f"{other} is not an operator: make it the coefficient of a `string`.")
        if not isinstance(other, Operator):
            return Operator(self.reference, (Product(exact(other), ()),) if exact(other) else ())
        if other.reference != self.reference:
            raise DeclarationError("Operators combine only if one Vacuum has made them.")
        return other


def commutator(first: Operator, *others: Operator) -> Operator:
    """[A, B], and nested to the left for more: commutator(H, T, T) is [[H, T], T]."""
    check_operators("commutator", first, *others)
    if not others:
        raise DeclarationError("A commutator takes two operators or more.")
    return reduce(_commutator, others, first)


def similarity(operator: Operator, cluster: Operator, order: int | None = None) -> Operator:
    """exp(-T) H exp(T), with at most `order` nested commutators. If T only excites, the series ends by itself."""
    check_operators("similarity", operator, cluster)
    if order is not None and not (isinstance(order, int) and 0 <= order <= MAX_OPERANDS):
        raise DeclarationError(f"The order of a series is a whole number from 0 to {MAX_OPERANDS}, not {order!r}.")
    reference = operator.reference
    commutes = not any(product.is_odd or _reach(product, reference) for product in cluster.products)
    if not commutes and order is None:
        raise DeclarationError(
            "The series does not end, since the cluster operator is no pure excitation: give `order`."
        )
    total = nested = operator
    if not commutes:
        for n in range(1, (order or 0) + 1):
            nested = _commutator(nested, cluster) / n
            total += nested
        return total
    # The parts of T commute, so their orders are all alike, and each needs a contraction of its own with H.
    longest = max((_reach(product, reference) for product in operator.products), default=0)
    parts = [Operator(cluster.reference, (product,)) for product in cluster.products]
    for n in range(1, 1 + (longest if order is None else min(order, longest))):
        for chosen in combinations_with_replacement(range(len(parts)), n):
            weight = prod(map(factorial, Counter(chosen).values()))
            total += commutator(operator, *(parts[number] for number in chosen)) / weight
    return total


def check_operators(taker: str, *values: object) -> None:
    for value in values:
        if not isinstance(value, Operator):
            raise DeclarationError(f"{taker} takes operators, which a Vacuum makes, not {value!r:.60}.")


def _commutator(first: Operator, second: Operator) -> Operator:
    products = []
    for left, right in _pairs(first, first.like(second)):
        backwards = right._replace(weight=-right.weight)
        if left.is_odd and right.is_odd:  # what is not contracted does not cancel
            products += [left.times(right), backwards.times(left)]
        else:
            products += [x.joined(y) for x, y in ((left, right), (backwards, left)) if _reach(x, first.reference)]
    return Operator(first.reference, tuple(products))


def _reach(product: Product, reference: Reference) -> int:
    """How many of its creators and annihilators can be contracted with something on their right."""
    return sum(
        sum(index.space is not reference.virtual for index in string.creators)
        + sum(index.space is not reference.occupied for index in string.annihilators)
        for string in product.strings
    )


def _pairs(first: Operator, second: Operator) -> Iterable[tuple[Product, Product]]:
    if len(first.products) * len(second.products) > MAX_TERMS:
        raise DeclarationError(f"A product of operators has over {MAX_TERMS} terms: truncate the series sooner.")
    return ((left, right) for left in first.products for right in second.products)
