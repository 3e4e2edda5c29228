"""Compute half of a symmetric sum, and add its mirror image.

Of two terms that a symmetry of the result exchanges, one is kept. The terms that have no such partner
are together their own image, since the whole sum is, and so each of them is halved.

>>> from mpccgen.compiler.restrict import restrict
>>> from mpccgen.dsl import Definition, Kernel, P
>>> from mpccgen.equations import V, a, b, c
>>> r, S, F = Tensor("r", (V, V), symmetric=[(1, 0)]), Tensor("S", (V, V), symmetric=[(1, 0)]), Tensor("F", (V, V))
>>> before = restrict(Kernel("f", [r[a, b]], [Definition(r[a, b], P(F[a, c] * S[c, b]) + S[a, b])], {"v": 50}))
>>> print(before)
f(F, S) -> r
    r[a,b] = F[a,c] S[b,c]
    r[a,b] += F[b,c] S[a,c]
    r[a,b] += S[a,b]
>>> print(halve(before))
f(F, S) -> r
    r[a,b] = F[a,c] S[b,c]
    r[a,b] += 1/2 S[a,b]
    r[a,b] += r[b,a]
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction

from mpccgen.dsl import Tensor
from mpccgen.dsl.canonical import Symmetry, collect, labellings
from mpccgen.dsl.terms import Term

from .program import Assignment, Program


def halve(program: Program) -> Program:
    """A stream is left whole: the image of a tile is another tile, which is not at hand."""
    return program.with_statements(
        _halved(s) if isinstance(s, Assignment) and s.tensor not in program.streams else s for s in program.statements
    )


def reflections(tensor: Tensor) -> list[Symmetry]:
    """The symmetries that are their own inverse."""
    return [(axes, sign) for axes, sign in tensor.group[1:] if [axes[n] for n in axes] == sorted(axes)]


def _halved(assignment: Assignment) -> Assignment:
    """By the first reflection that saves a contraction."""
    for mirror in reflections(assignment.tensor):
        pairs = list(_paired(assignment.terms, mirror))
        if any(image and len(term.factors) > 1 for term, image in pairs):
            half = [
                term._replace(sources=term.sources | image.sources) if image else term.times(Fraction(1, 2))
                for term, image in pairs
            ]
            return replace(assignment, terms=tuple(half), mirror=mirror)
    return assignment


def _paired(terms: Sequence[Term], mirror: Symmetry) -> Iterator[tuple[Term, Term | None]]:
    """Each term once, with the other one that is its mirror image if there is one."""
    left = {labellings(term, ordered=True)[0]: term for term in terms}
    while left:
        term = left.pop(min(left))
        image = term.permute(*mirror)
        key = labellings(image, ordered=True)[0]
        is_there = key in left and not collect([image, left[key].times(-1)])  # with the same coefficient
        yield term, left.pop(key) if is_there else None
