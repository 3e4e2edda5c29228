"""What tensors stand for, and how they are computed."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import KW_ONLY, dataclass
from fractions import Fraction
from functools import cached_property
from numbers import Real

from mpccgen.errors import DeclarationError

from .canonical import generated, has_symmetry
from .coefficients import LARGEST, scaled
from .expressions import check_indexed, check_indexed_list
from .function import Formula, Function, divisor, traced
from .spaces import Index, check_name, listed
from .terms import Axes, Expression, Factor, Term, fresh


def bind(expression: Expression, out: Sequence[Index]) -> tuple[Term, ...]:
    """An expression's terms as they add to a result with the indices `out`."""
    return tuple(term._replace(out=tuple(out)) for term in expression.terms)


def check_result(left: Factor, right: Expression) -> None:
    """Refuse a right side whose open indices or symmetries are not those of the left."""
    wanted = {index for index in left.indices if not index.space.pointwise}
    for term in right.terms:
        if right.open != wanted or not term.uses.keys() >= set(left.indices):
            raise DeclarationError(f"{term} has the open indices {listed(right.open)}, but it must give {left}.")
    checked: list[Axes] = []
    for (image, _), (axes, sign) in zip(left.images(), left.tensor.group):
        if image.spaces != left.spaces or axes in generated(checked, len(axes)):
            continue
        checked.append(axes)
        if not has_symmetry(bind(right, left.indices), (axes, sign)):
            raise DeclarationError(
                f"{right} lacks the symmetry {left} = {'-' if sign < 0 else ''}{image}: "
                f"{_remedy(left, image, sign)}, or declare no symmetry."
            )


def _remedy(left: Factor, image: Factor, sign: int) -> str:
    """How to give a right side the symmetry between `left` and its image."""
    verb = "symmetrise" if sign > 0 else "antisymmetrise"
    partner = dict(zip(left.indices, image.indices))
    if any(partner[partner[index]] != index for index in partner):
        return f"{verb} it, by adding its images under that permutation"
    swaps = [f"({x}, {y})" for n, (x, y) in enumerate(partner.items()) if left.indices.index(y) > n]
    return f"{verb} it, for example with P(..., {', '.join(swaps)}{', sign=-1' if sign < 0 else ''})"


def match(pattern: Factor, factor: Factor) -> tuple[Factor, int] | None:
    """The way to write a factor, with its sign, so that it lies in the same block as a pattern."""
    if factor.tensor is pattern.tensor:
        for image, sign in factor.images():
            if all(slot.part_for(space) for slot, space in zip(pattern.spaces, image.spaces)):
                return image, sign
    return None


@dataclass(frozen=True)
class Definition:
    """`left = right`, substituted wherever the left side is used. It may define one block of a tensor over unions."""

    left: Expression
    right: Expression

    def __post_init__(self) -> None:
        if not isinstance(self.left, Expression) or not isinstance(self.right, Expression):
            raise DeclarationError(f"Both sides of {self.left} = {self.right} need indices; a scalar takes `[()]`.")
        for slot, index in zip(self.head.tensor.spaces, self.head.indices):
            if index.space is not slot and index.space not in slot.parts:
                raise DeclarationError(f"{self.head} must span its tensor, but {index} runs over {index.space} only.")
        check_result(self.head, self.right)

    def __str__(self) -> str:
        return f"{self.left} := {self.right}"

    @cached_property
    def head(self) -> Factor:
        return self.left.factor

    @property
    def is_plain(self) -> bool:
        """Whether the compiler substitutes it wherever it is used."""
        return True

    @property
    def remark(self) -> str:
        """In words, what else makes the left side from the right."""
        return ""

    @property
    def is_explicit(self) -> bool:
        """Whether the left side equals the right, so that it can be substituted."""
        return True

    @property
    def operands(self) -> tuple[Expression, ...]:
        """All that the left side is computed from."""
        return (self.right,)

    @property
    def divisor(self) -> Function | None:
        """What it divides by, as a function of its denominator; None if by that itself."""
        return None

    @property
    def scalars(self) -> tuple[Expression, ...]:
        """The parameters of that function."""
        return tuple(scalar[()] for scalar in self.divisor.scalars) if self.divisor else ()

    def at(self, indices: Sequence[Index]) -> list[Term]:
        """The right side with the given open indices, and new summed ones."""
        given = dict(zip(self.head.indices, indices))
        return [
            term.rename({index: given.get(index) or fresh(index.space) for index in term.uses})
            for term in bind(self.right, self.head.indices)
        ]


@dataclass(frozen=True)
class Intermediate(Definition):
    """A definition that is computed once, in the blocks that are used. A block too large to store is substituted.

    `denominator` divides it elementwise by a sum of vectors, one `(weight, vector[index])` pair for each. With a
    `function`, it is divided by that function of the sum.
    `stored` keeps it whatever its size. `recognised` also uses it wherever a term contains its right side.
    """

    _: KW_ONLY
    denominator: Sequence[tuple[Fraction | float, Expression]] = ()
    stored: bool = False
    recognised: bool = False
    function: Formula | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.function is not None and not self.denominator:
            raise DeclarationError(f"{self.head} has a function, but no denominator for it to act on.")
        object.__setattr__(self, "function", self.divisor)
        if not isinstance(self.denominator, Sequence) or not all(map(_is_weighted, self.denominator)):
            raise DeclarationError(
                f"The denominator of {self.head} is a list like [(1, ev[a]), (-1, eo[i])], with finite weights, "
                f"not {self.denominator!r}."
            )
        if self.stored not in (True, False) or self.recognised not in (True, False):
            raise DeclarationError(f"`stored` and `recognised` of {self.head} are True or False.")
        if self.recognised and (len(self.right.terms) != 1 or self.denominator):
            raise DeclarationError(f"{self.head} can be recognised only if it is a single product.")
        vectors = {(weight, vector.factor) for weight, vector in self.denominator}
        for _, vector in vectors:
            if len(vector.indices) != 1 or vector.indices[0] not in self.head.indices:
                raise DeclarationError(f"The denominator of {self.head} takes vectors over its indices, not {vector}.")
        for image, _ in self.head.images():
            names = dict(zip(self.head.indices, image.indices))
            if image.spaces == self.head.spaces and vectors != {(w, vector.rename(names)) for w, vector in vectors}:
                raise DeclarationError(f"The denominator of {self.head} lacks its symmetry with {image}.")

    def __str__(self) -> str:
        notes = [self.remark, "stored" if self.stored else "", "recognised" if self.recognised else ""]
        return "    ".join([f"{self.left} = {self.right}", *filter(None, notes)])

    @property
    def is_plain(self) -> bool:
        return False

    @property
    def remark(self) -> str:
        summands = (scaled(weight, str(vector)) for weight, vector in self.denominator)
        return f"divided by {divisor(' + '.join(summands), self.divisor)}" if self.denominator else ""

    @property
    def divisor(self) -> Function | None:
        return None if self.function is None else traced(self.function)

    @property
    def is_explicit(self) -> bool:
        return not self.denominator

    @property
    def operands(self) -> tuple[Expression, ...]:
        return (self.right, *(vector for _, vector in self.denominator), *self.scalars)


def _is_weighted(entry: object) -> bool:
    match entry:
        case (Real() as weight, Expression()):
            return weight < LARGEST and not weight <= -LARGEST
    return False


@dataclass(frozen=True)
class Operation:
    """`results = name(*arguments)`, where the function is opaque to the compiler and an argument of the kernel."""

    name: str
    arguments: Sequence[Expression]
    results: Sequence[Expression]

    def __post_init__(self) -> None:
        check_name("an operation", self.name)
        check_indexed_list(f"The operation {self.name}", self.arguments)
        check_indexed_list(f"The operation {self.name}", self.results)
        for access in (*self.arguments, *self.results):
            _ = access.factor  # refuses anything but one indexed tensor

    def __str__(self) -> str:
        return f"{', '.join(map(str, self.results))} = {self.name}({', '.join(map(str, self.arguments))})"


@dataclass(frozen=True)
class Stream:
    """A block that is never held whole: it is read or computed tile by tile, over some of its indices."""

    block: Expression
    over: Sequence[Index]

    def __post_init__(self) -> None:
        check_indexed("Stream", self.block)
        if not isinstance(self.over, Collection) or not all(isinstance(index, Index) for index in self.over):
            raise DeclarationError(f"{self.block} is streamed over a list of its indices, not {self.over!r}.")
        if not 1 <= len(set(self.over)) == len(self.over) or not set(self.over) <= set(self.block.factor.indices):
            raise DeclarationError(f"{self.block} can be streamed over distinct indices of its own, not {self.over}.")

    def __str__(self) -> str:
        return f"{self.block} is streamed over {', '.join(map(repr, self.over))}"


Declaration = Definition | Operation | Stream
