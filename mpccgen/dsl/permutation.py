"""The permutation operator P."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import permutations

from mpccgen.errors import DeclarationError

from .antisymmetry import parity
from .expressions import check_indexed
from .spaces import Index, Space, listed
from .terms import Expression, Term


def P(expression: Expression, *pairs: Sequence[Index], sign: int = 1) -> Expression:
    """The sum over every order of two or three open indices, with all the given groups permuted in step.

    P(X, (i, j), (a, b)) is X[i,j,a,b] + X[j,i,b,a], and P(X, (i, j, k), (a, b, c)) has six terms. By default the groups
    are each space's open indices, in alphabetical order. With `sign=-1` the odd permutations are subtracted.
    """
    check_indexed("P", expression)
    if sign not in (1, -1):
        raise DeclarationError(f"The sign of P({expression}) is 1 or -1, not {sign!r}.")
    groups = pairs or _by_space(expression)
    _check(groups, expression)
    terms: list[Term] = []
    for order in permutations(range(len(groups[0]))):
        names = {index: group[n] for group in groups for index, n in zip(group, order)}
        if set(names.values()) != set(names):
            raise DeclarationError(f"The groups {groups} of P({expression}) overlap: apply P to each in turn.")
        weight = parity(order) if sign == -1 else 1
        terms += [term.rename(names).times(weight) for term in expression.terms]
    return Expression(tuple(terms))


def _by_space(expression: Expression) -> list[list[Index]]:
    groups: dict[Space, list[Index]] = defaultdict(list)
    for index in sorted(expression.open, key=repr):
        groups[index.space].append(index)
    if {len(group) for group in groups.values()} not in ({2}, {3}):
        raise DeclarationError(
            f"P({expression}) needs two open indices a space, or three, not {listed(expression.open)}. "
            "Say which to permute, as in P(x, (i, j))."
        )
    return list(groups.values())


def _check(groups: Sequence[Sequence[Index]], expression: Expression) -> None:
    for group in groups:
        if not isinstance(group, Sequence) or not all(isinstance(index, Index) for index in group):
            raise DeclarationError(f"P takes its indices in groups, as in P(x, (i, j), (a, b)), not as {groups}.")
        if not expression.open.issuperset(group) or len({index.space for index in group}) != 1:
            raise DeclarationError(f"P({expression}) swaps open indices of one space, not {groups}.")
    if {len(group) for group in groups} not in ({2}, {3}):
        raise DeclarationError(f"P({expression}) takes groups of two indices, or groups of three, not {groups}.")
