"""Solve: a tensor that is defined by a linear equation with one matrix for each axis."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

from mpccgen.errors import DeclarationError

from .canonical import collect
from .coefficients import Number, exact
from .definitions import Definition
from .expressions import check_indexed_list
from .function import Formula, Function, divisor, traced
from .terms import Expression, Factor, Term


class Action(NamedTuple):
    """What the operator of a Solve does along one axis: `weight` times a matrix, or times a diagonal one's vector."""

    axis: int
    weight: Fraction
    factor: Factor
    row: int  # the factor's axis that stays open; a matrix's other one is summed with the unknown

    @property
    def is_diagonal(self) -> bool:
        return len(self.factor.indices) == 1

    @property
    def term(self) -> Term:
        """The matrix, with the open axis first, or the vector."""
        indices = self.factor.indices
        return Term(Fraction(1), (self.factor,), indices[::-1] if self.row else indices)


@dataclass(frozen=True)
class Solve(Definition):
    """The `left` side x for which the sum of each `operator` acting on x, plus `shift` times x, is the `right` side.

    `Solve(x[i, a], s[i, a], [F[a, c], -G[k, i]])` says that F[a,c] x[i,c] - G[k,i] x[k,a] = s[i,a]. A vector e[a]
    stands for a diagonal matrix. The shift is a number, or an expression with no open index. With a `function`,
    the equation is that function of the shifted operator, acting on x, equal to the right side.
    """

    operator: Sequence[Expression]
    _: KW_ONLY
    shift: Number | Expression = 0
    function: Formula | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_indexed_list(f"The operator of {self.head}", self.operator)
        object.__setattr__(self, "operator", tuple(self.operator))
        object.__setattr__(self, "function", self.divisor)
        if not isinstance(self.shift, Expression):
            object.__setattr__(self, "shift", exact(self.shift))
        elif self.shift.open:
            raise DeclarationError(f"The shift of {self.head} is a number or a scalar, but {self.shift} has indices.")
        if any(space.parts or space.pointwise for space in self.head.spaces):
            raise DeclarationError(f"A Solve is over plain spaces, but {self.head} has a union or a pointwise space.")
        if not self.actions or len({action.axis for action in self.actions}) < len(self.actions):
            raise DeclarationError(
                f"The operator of {self.head} takes one matrix or vector for each axis that it acts on, "
                f"not {list(self.operator)}. Define a sum as a tensor of its own."
            )
        self._check_symmetries()

    def __str__(self) -> str:
        return f"{self.left} = {self.right}    {self.remark}"

    @property
    def is_plain(self) -> bool:
        return False

    @property
    def remark(self) -> str:
        summands = [*self.operator, *([self.shift] if self.is_shifted else [])]
        return "divided by " + divisor(f"the operator {' + '.join(map(str, summands))}", self.divisor)

    @property
    def divisor(self) -> Function | None:
        return None if self.function is None else traced(self.function)

    @property
    def is_explicit(self) -> bool:
        return False

    @property
    def operands(self) -> tuple[Expression, ...]:
        return (
            self.right,
            *self.operator,
            *([self.shift] if isinstance(self.shift, Expression) else []),
            *self.scalars,
        )

    @property
    def is_shifted(self) -> bool:
        return bool(self.shift.terms if isinstance(self.shift, Expression) else self.shift)

    @cached_property
    def actions(self) -> tuple[Action, ...]:
        """The operator, by axis."""
        return tuple(sorted(map(self._action, self.operator), key=lambda action: action.axis))

    def _action(self, entry: Expression) -> Action:
        match entry.terms:
            case (Term(coefficient=weight, factors=(factor,)),) if weight and len(factor.indices) <= 2:
                own = [index for index in factor.indices if index in self.head.indices]
                if len(own) == 1 and len(set(factor.spaces)) == 1:
                    return Action(self.head.indices.index(own[0]), weight, factor, factor.indices.index(own[0]))
        raise DeclarationError(
            f"{entry} cannot act on {self.head}. Give a vector over one of its indices, or a matrix over one of them "
            "and another index of the same space, times a number."
        )

    def _check_symmetries(self) -> None:
        """The solution has a symmetry of the source only if the axes that it exchanges have the same operator."""
        operators = {action.axis: collect([action.term.times(action.weight)]) for action in self.actions}
        products = {axis: [(t.coefficient, t.factors) for t in terms] for axis, terms in operators.items()}
        for (axes, _), (image, _) in zip(self.head.tensor.group, self.head.images()):
            if image.spaces == self.head.spaces and any(products.get(m) != products.get(n) for m, n in enumerate(axes)):
                raise DeclarationError(
                    f"The operator of {self.head} lacks its symmetry with {image}: "
                    "give the axes that it exchanges the same matrix, or declare no symmetry."
                )
