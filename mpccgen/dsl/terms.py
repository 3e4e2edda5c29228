"""Terms: the products of tensors that both the language and the compiler work on."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import count
from typing import TYPE_CHECKING, NamedTuple

from sympy import Rational

from .spaces import Index, Space

if TYPE_CHECKING:
    from .expressions import Tensor

_serial = count()


def fresh(space: Space) -> Index:
    """An index that is used nowhere else."""
    return Index(f"#{next(_serial)}", space)


def scaled(number: Rational | int, product: str) -> str:
    """As it is printed: x, -x or 1/2 x."""
    return {1: "", -1: "-"}.get(number, f"{number} ") + product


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

    coefficient: Rational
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

    def times(self, number: Rational | int) -> Term:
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


ONE = Rational(1)
