"""Tensors, and the checked arithmetic on them that people write."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, TypeAlias

from sympy import Rational

from mpccgen.errors import DeclarationError

from .canonical import tidy
from .identity import Declared
from .spaces import Index, Space, check_name
from .terms import ONE, Factor, Term

MAX_OPERANDS = 12  # the path search takes exponential time
MAX_TERMS = 20_000  # of one product or expansion; also what stops a definition that uses itself
Number: TypeAlias = int | float | str | Fraction | Rational
Axes = tuple[int, ...]


def exact(number: Number) -> Rational:
    """A number as an exact fraction. A float must be a short decimal: 0.5, but not 1 / 3."""
    try:
        fraction = Fraction(str(number))
    except (ValueError, ZeroDivisionError):
        raise DeclarationError(f"{number!r} is not a coefficient: give an integer or a fraction like '1/2'.") from None
    if isinstance(number, float) and fraction.denominator > 10**9:
        raise DeclarationError(f"{number!r} is not exact: give the fraction as text, like '1/3', or divide the term.")
    return Rational(fraction.numerator, fraction.denominator)


@dataclass(frozen=True, eq=False, repr=False)
class Tensor(Declared):
    """A named array with one space for each axis.

    `symmetric` and `antisymmetric` list permutations of the axes: `[(1, 0, 3, 2)]` says t[i,j,a,b] = t[j,i,b,a].
    """

    name: str
    spaces: Sequence[Space] = ()
    symmetric: Sequence[Axes] = ()
    antisymmetric: Sequence[Axes] = ()

    def __post_init__(self) -> None:
        check_name("a tensor", self.name)
        if not isinstance(self.spaces, Iterable) or not all(isinstance(space, Space) for space in self.spaces):
            raise DeclarationError(f"The axes of {self.name} must be a tuple of spaces, not {self.spaces!r}.")
        object.__setattr__(self, "spaces", tuple(self.spaces))
        for axes in (*self.symmetric, *self.antisymmetric):
            if not isinstance(axes, Sequence) or sorted(axes) != list(range(len(self.spaces))):
                raise DeclarationError(f"The symmetry {axes} of {self.name} is not a permutation of its axes.")
            if tuple(self.spaces[axis] for axis in axes) != self.spaces:
                raise DeclarationError(f"The symmetry {axes} of {self.name} exchanges axes of different spaces.")
        if len(dict(self.group)) < len(self.group):
            raise DeclarationError(f"The symmetries of {self.name} contradict each other: it would be zero.")

    def __repr__(self) -> str:
        return self.name

    @cached_property
    def group(self) -> list[tuple[Axes, int]]:
        """Every permutation that the symmetries generate, with its sign; the identity comes first."""
        generators = [(axes, 1) for axes in self.symmetric] + [(axes, -1) for axes in self.antisymmetric]
        group = [(tuple(range(len(self.spaces))), 1)]
        for axes, sign in group:
            products = [(tuple(axes[n] for n in other), sign * other_sign) for other, other_sign in generators]
            group += [product for product in dict.fromkeys(products) if product not in group]
        return group

    def __getitem__(self, key: Index | tuple[Index, ...]) -> Expression:
        indices: Any = (key,) if isinstance(key, Index) or not isinstance(key, tuple) else key
        written = f"{self.name}[{','.join(map(repr, indices))}]"
        if len(indices) != len(self.spaces):
            raise DeclarationError(f"{written}: {self.name} takes {len(self.spaces)} indices, over {self.spaces}.")
        for slot, index in zip(self.spaces, indices):
            if not isinstance(index, Index):
                raise DeclarationError(f"{written}: {index!r} is not an index; make one with `space.indices`.")
            if not slot.part_for(index.space):
                raise DeclarationError(f"{written}: {index} runs over {index.space}, but that axis is over {slot}.")
        return Expression((Term(ONE, (Factor(self, indices),)),))


def open_indices(term: Term) -> frozenset[Index]:
    """The indices that a term does not sum. Those of pointwise spaces are left to the definition that holds it."""
    return frozenset(index for index, uses in term.uses.items() if uses == 1 and not index.space.pointwise)


def listed(indices: Iterable[Index]) -> str:
    return "(" + ", ".join(sorted(index.name for index in indices)) + ")"


@dataclass(frozen=True, repr=False)
class Expression:
    """A sum of terms with the same open indices. Repeated indices are summed."""

    terms: tuple[Term, ...] = ()

    def __post_init__(self) -> None:
        for term in self.terms:
            for index, uses in term.uses.items():
                if uses > 2 and not index.space.pointwise:
                    raise DeclarationError(f"In {term}, the index {index} is used {uses} times: at most twice.")
            if open_indices(term) != self.open:
                raise DeclarationError(
                    f"{term} has the open indices {listed(open_indices(term))}, "
                    f"but {self.terms[0]} has {listed(self.open)}: they must agree in name and space."
                )

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms)).replace("+ -", "- ") or "0"

    @cached_property
    def open(self) -> frozenset[Index]:
        return open_indices(self.terms[0]) if self.terms else frozenset()

    @property
    def factor(self) -> Factor:
        """The one indexed tensor that this expression is."""
        match self.terms:
            case (Term(coefficient=1, factors=(factor,)),) if len(set(factor.indices)) == len(factor.indices):
                return factor
        raise DeclarationError(f"{self} must be a single tensor with distinct indices.")

    def __add__(self, other: Expression | int) -> Expression:
        if isinstance(other, Expression):
            return Expression(self.terms + other.terms)
        if other == 0:  # so that `sum` works
            return self
        raise DeclarationError(f"Cannot add {other!r} to {self}: only indexed tensors add.")

    __radd__ = __add__

    def __neg__(self) -> Expression:
        return self * -1

    def __sub__(self, other: Expression) -> Expression:
        return self + -other

    def __mul__(self, other: Expression | Number) -> Expression:
        if isinstance(other, Tensor):
            raise DeclarationError(f"In {self} * {other}, {other} needs its indices.")
        if not isinstance(other, Expression):
            number = exact(other)
            return Expression(tuple(term.times(number) for term in self.terms))
        if len(self.terms) * len(other.terms) > MAX_TERMS:
            raise DeclarationError(f"A product of sums has over {MAX_TERMS} terms: make one of them an Intermediate.")
        products = tuple(
            Term(left.coefficient * right.coefficient, left.factors + right.factors, (), left.sources | right.sources)
            for left in self.terms
            for right in other.terms
        )
        for term in products:
            if len(term.factors) > MAX_OPERANDS:
                raise DeclarationError(f"{term} has over {MAX_OPERANDS} operands: make a part of it an Intermediate.")
        return Expression(products)

    __rmul__ = __mul__

    def __truediv__(self, number: Number) -> Expression:
        if isinstance(number, Expression) or exact(number) == 0:
            raise DeclarationError(f"Cannot divide {self} by {number}: use a number, or an Intermediate's denominator.")
        return self * (1 / exact(number))

    def rename(self, names: Mapping[Index, Index]) -> Expression:
        """The expression with open indices replaced; by narrower ones, this is a restriction."""
        out = tuple(self.open)
        renamed = tuple(names.get(index, index) for index in out)
        return Expression(tuple(tidy(term._replace(out=out), renamed)._replace(out=()) for term in self.terms))
