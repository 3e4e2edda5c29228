"""Tensors, and the checked arithmetic on them that people write."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from numbers import Integral
from typing import Any, NoReturn, TypeAlias

from sympy import Rational

from mpccgen.errors import DeclarationError

from .canonical import Symmetry, tidy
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
        for field in ("spaces", "symmetric", "antisymmetric"):
            if isinstance(given := getattr(self, field), Iterator):  # the checks would use it up
                object.__setattr__(self, field, list(given))
        if not isinstance(self.spaces, Iterable) or not all(isinstance(space, Space) for space in self.spaces):
            raise DeclarationError(f"The axes of {self.name} must be a tuple of spaces, not {self.spaces!r}.")
        object.__setattr__(self, "spaces", tuple(self.spaces))
        for symmetries in (self.symmetric, self.antisymmetric):
            if not isinstance(symmetries, Iterable):
                raise DeclarationError(f"The symmetries of {self.name} are a list like [(1, 0)], not {symmetries!r}.")
        for axes in (*self.symmetric, *self.antisymmetric):
            is_numbers = isinstance(axes, Sequence) and all(isinstance(axis, Integral) for axis in axes)
            if not is_numbers or sorted(axes) != list(range(len(self.spaces))):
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
        term = Term(ONE, (Factor(self, indices),))
        _check_uses(term, [index for index, uses in term.uses.items() if uses > 2])
        return Expression((term,))

    def _needs_indices(self, *_: object) -> NoReturn:
        raise DeclarationError(f"{self} needs its indices, over {self.spaces}; a scalar takes `[()]`.")

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __neg__ = _needs_indices


def with_symmetries(name: str, spaces: Sequence[Space], group: Iterable[Symmetry]) -> Tensor:
    """A tensor with those of the symmetries that map its block to itself."""
    spaces = tuple(spaces)
    kept = [(axes, sign) for axes, sign in group if tuple(spaces[n] for n in axes) == spaces]
    if any(sign < 0 and axes == tuple(sorted(axes)) for axes, sign in kept):
        kept = []  # it is zero
    return Tensor(name, spaces, [axes for axes, sign in kept if sign > 0], [axes for axes, sign in kept if sign < 0])


def open_indices(term: Term) -> frozenset[Index]:
    """The indices that a term does not sum. Those of pointwise spaces are left to the definition that holds it."""
    once = (index for index, uses in term.uses.items() if uses == 1 and not index.space.pointwise)
    return frozenset((*once, *term.out))


def unbound(term: Term) -> Term:
    """A term of a definition as an expression holds it: `out` lists only the open indices that are repeated."""
    uses = term.uses
    repeated = (index for index in term.out if uses[index] > 1 and not index.space.pointwise)
    return term._replace(out=tuple(sorted(repeated, key=repr)))


def check_indexed(taker: str, *values: object) -> None:
    for value in values:
        if not isinstance(value, Expression):
            raise DeclarationError(f"{taker} takes tensors with their indices, not {value!r:.60}.")


def check_indexed_list(taker: str, values: object) -> None:
    if not isinstance(values, Sequence):
        raise DeclarationError(f"{taker} must be a list of tensors with their indices, not {values!r:.60}.")
    check_indexed(taker, *values)


def _check_uses(term: Term, overused: Iterable[Index]) -> None:
    for index in overused:
        if not index.space.pointwise:
            raise DeclarationError(
                f"In {term}, the index {index} is used {term.uses[index]} times: at most twice. "
                "To keep an index open in a product, use `elementwise`."
            )


def listed(indices: Iterable[Index]) -> str:
    return "(" + ", ".join(sorted(index.name for index in indices)) + ")"


@dataclass(frozen=True, repr=False)
class Expression:
    """A sum of terms with the same open indices. A repeated index is summed, unless the term's `out` lists it."""

    terms: tuple[Term, ...] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.terms, Sequence) or not all(isinstance(term, Term) for term in self.terms):
            raise DeclarationError(
                f"Expression() is zero; make any other from indexed tensors, not {self.terms!r:.60}."
            )
        for term in self.terms:
            if open_indices(term) != self.open:
                raise DeclarationError(
                    f"{term} has the open indices {listed(open_indices(term))}, "
                    f"but {self.terms[0]} has {listed(self.open)}: they must agree in name and space."
                )

    def __repr__(self) -> str:
        written = (f"{term} (no sum over {listed(term.out)[1:-1]})" if term.out else repr(term) for term in self.terms)
        return " + ".join(written).replace("+ -", "- ") or "0"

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
        if not isinstance(other, Expression) and other != 0:
            raise DeclarationError(f"Cannot subtract {other!r} from {self}: only indexed tensors add.")
        return self + -other

    def __rsub__(self, other: int) -> Expression:
        return -self + other

    def __mul__(self, other: Expression | Number) -> Expression:
        if isinstance(other, Tensor):
            raise DeclarationError(f"In {self} * {other}, {other} needs its indices.")
        if not isinstance(other, Expression):
            number = exact(other)
            return Expression(tuple(term.times(number) for term in self.terms))
        return _product(self, other, kept=frozenset())

    __rmul__ = __mul__

    def __truediv__(self, number: Number) -> Expression:
        if isinstance(number, Expression) or exact(number) == 0:
            raise DeclarationError(f"Cannot divide {self} by {number}: use a number, or an Intermediate's denominator.")
        return self * (1 / exact(number))

    def __rtruediv__(self, number: Number) -> NoReturn:
        raise DeclarationError(f"Cannot divide by {self}: use a Solve, or an Intermediate's denominator.")

    def __pow__(self, exponent: Number) -> NoReturn:
        raise DeclarationError(f"Write a power of {self} as a product: `x * x` sums, and `elementwise(x, x)` does not.")

    def rename(self, names: Mapping[Index, Index]) -> Expression:
        """The expression with open indices replaced; by narrower ones, this is a restriction."""
        if not isinstance(names, Mapping) or not all(isinstance(x, Index) for pair in names.items() for x in pair):
            raise DeclarationError(f"`rename` takes a dictionary of indices, like {{i: j}}, not {names!r:.60}.")
        out = tuple(self.open)
        renamed = tuple(names.get(index, index) for index in out)
        for old, new in zip(out, renamed):
            if not old.space.part_for(new.space) and not new.space.part_for(old.space):
                raise DeclarationError(f"{old} runs over {old.space}, so it cannot become {new}, over {new.space}.")
        still_open = tuple(index for index in renamed if renamed.count(index) == 1)  # two that get one name are summed
        terms = (tidy(term._replace(out=out), renamed)._replace(out=still_open) for term in self.terms)
        return Expression(tuple(map(unbound, terms)))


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
        product = _product(product, operand, kept=frozenset(over))
    return product


def _product(first: Expression, second: Expression, kept: frozenset[Index]) -> Expression:
    """Indices that are open on both sides are summed, but for those `kept`."""
    if len(first.terms) * len(second.terms) > MAX_TERMS:
        raise DeclarationError(f"A product of sums has over {MAX_TERMS} terms: make one of them an Intermediate.")
    shared = first.open & second.open
    out = tuple((first.open | second.open) - (shared - kept))
    products = []
    for left in first.terms:
        for right in second.terms:
            weight, sources = left.coefficient * right.coefficient, left.sources | right.sources
            term = Term(weight, left.factors + right.factors, out, sources)
            if len(term.factors) > MAX_OPERANDS:
                raise DeclarationError(f"{term} has over {MAX_OPERANDS} operands: make a part of it an Intermediate.")
            on_right = right.uses
            _check_uses(term, [index for index in left.uses if index in on_right and index not in shared])
            products.append(unbound(term))
    return Expression(tuple(products))
