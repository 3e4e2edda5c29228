"""Tensors, their products and sums of those: the four types that are defined in terms of each other."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import count
from numbers import Integral
from typing import Any, NamedTuple, NoReturn

from mpccgen.errors import DeclarationError

from .coefficients import ONE, Number, exact, in_range, scaled
from .identity import Declared
from .spaces import Index, Space, check_name, listed

MAX_OPERANDS = 12  # the path search takes exponential time
MAX_TERMS = 20_000  # of one product or expansion; also what stops a definition that uses itself
Axes = tuple[int, ...]
_serial = count()


def fresh(space: Space) -> Index:
    """An index that is used nowhere else."""
    return Index(f"#{next(_serial)}", space)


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


class Factor(NamedTuple):
    """A tensor with indices. A narrower index takes a slice; where an index is wider, the tensor is zero."""

    tensor: Tensor
    indices: tuple[Index, ...]

    def __repr__(self) -> str:
        return f"{self.tensor.name}[{','.join(index.name for index in self.indices)}]"

    @property
    def spaces(self) -> tuple[Space, ...]:
        return tuple(index.space for index in self.indices)

    def as_term(self) -> Term:
        """The term that only reads it, with all its indices open."""
        return Term(ONE, (self,), self.indices)

    def images(self) -> list[tuple[Factor, int]]:
        """Every way to write this factor by its tensor's symmetries, each with its sign."""
        return [
            (Factor(self.tensor, tuple(self.indices[axis] for axis in axes)), sign) for axes, sign in self.tensor.group
        ]

    def rename(self, names: Mapping[Index, Index]) -> Factor:
        return Factor(self.tensor, tuple(names.get(index, index) for index in self.indices))


class Term(NamedTuple):
    """An exact coefficient times a product.

    In a definition it adds to the block `out`, and sums all other indices. In an `Expression` an index that stands
    once is open too, and `out` lists only the repeated ones that `elementwise` has kept open.
    """

    coefficient: Fraction
    factors: tuple[Factor, ...]
    out: tuple[Index, ...] = ()
    sources: frozenset[str] = frozenset()  # the diagrams that the term comes from

    def __repr__(self) -> str:
        return scaled(self.coefficient, " ".join(map(repr, self.factors)))

    @property
    def block(self) -> tuple[Space, ...]:
        """The spaces of `out`: the part of its result that it fills."""
        return tuple(index.space for index in self.out)

    @property
    def uses(self) -> Counter[Index]:
        """How often each index stands on a factor, in order of appearance."""
        return Counter(index for factor in self.factors for index in factor.indices)

    def rename(self, names: Mapping[Index, Index]) -> Term:
        return self._replace(
            factors=tuple(factor.rename(names) for factor in self.factors),
            out=tuple(names.get(index, index) for index in self.out),
        )

    def times(self, number: Fraction | int) -> Term:
        return self if number == 1 else self._replace(coefficient=self.coefficient * number)

    def permute(self, axes: Iterable[int], sign: int = 1) -> Term:
        """The term as it adds to the transposed result."""
        return self._replace(out=tuple(self.out[axis] for axis in axes)).times(sign)

    def part(self, positions: Iterable[int]) -> Term:
        """The product of some factors, open in the indices that the rest of the term needs."""
        chosen = sorted(positions)
        needed = set(self.out).union(*(f.indices for n, f in enumerate(self.factors) if n not in chosen))
        inner = Term(ONE, tuple(self.factors[n] for n in chosen), (), self.sources)
        return inner._replace(out=tuple(index for index in inner.uses if index in needed))

    def splice(self, positions: Iterable[int], *factors: Factor) -> Term:
        """The term with some factors replaced by others, which come last."""
        gone = set(positions)
        return self._replace(factors=(*(f for n, f in enumerate(self.factors) if n not in gone), *factors))

    def narrowed(self) -> Term:
        """The term with each index running only where no factor is zero."""
        spaces: dict[Index, Space] = {}
        for tensor, indices in self.factors:
            for slot, index in zip(tensor.spaces, indices):
                if slot is not index.space and not index.space.parts:
                    spaces[index] = spaces.get(index, index.space).meet(slot.part_for(index.space) or slot)
        names = {index: fresh(space) for index, space in spaces.items() if space is not index.space}
        return self.rename(names) if names else self


def tidy(term: Term, out: Sequence[Index] | None = None) -> Term:
    """The term with standard index names. `out` gives names for the open ones."""
    names = dict(zip(term.out, out or ()))
    taken = {index.name for index in names.values()}
    untried: dict[Space, Iterator[Index]] = {}
    for index in (*term.out, *(index for factor in term.factors for index in factor.indices)):
        if index not in names:
            candidates = untried.setdefault(index.space, map(index.space.nth, count()))
            names[index] = next(i for i in candidates if i.name not in taken)
            taken.add(names[index].name)
    return term.rename(names)


def open_indices(term: Term) -> frozenset[Index]:
    """The indices that a term does not sum. Those of pointwise spaces are left to the definition that holds it."""
    once = (index for index, uses in term.uses.items() if uses == 1 and not index.space.pointwise)
    return frozenset((*once, *term.out))


def unbound(term: Term) -> Term:
    """A term of a definition as an expression holds it: `out` lists only the open indices that are repeated."""
    uses = term.uses
    repeated = (index for index in term.out if uses[index] > 1 and not index.space.pointwise)
    return term._replace(out=tuple(sorted(repeated, key=repr)))


def _check_uses(term: Term, overused: Iterable[Index]) -> None:
    for index in overused:
        if not index.space.pointwise:
            raise DeclarationError(
                f"In {term}, the index {index} is used {term.uses[index]} times: at most twice. "
                "To keep an index open in a product, use `elementwise`."
            )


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
            in_range(term.coefficient)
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
        return multiplied(self, other, kept=frozenset())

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


def multiplied(first: Expression, second: Expression, kept: frozenset[Index]) -> Expression:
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
