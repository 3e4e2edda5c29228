"""Compute half of a symmetric sum, and add its mirror image."""

from dataclasses import replace

from sympy import Rational

from mpccgen.dsl import Tensor
from mpccgen.dsl.canonical import Symmetry, collect, labellings

from .program import Assignment, Program


def halve(program: Program) -> Program:
    return program.with_statements(
        _halved(s) if isinstance(s, Assignment) and s.tensor not in program.streams else s for s in program.statements
    )


def reflections(tensor: Tensor) -> list[Symmetry]:
    """The symmetries that are their own inverse."""
    return [(axes, sign) for axes, sign in tensor.group[1:] if [axes[n] for n in axes] == sorted(axes)]


def _halved(assignment: Assignment) -> Assignment:
    for mirror in reflections(assignment.tensor):
        left = {labellings(term, ordered=True)[0]: term for term in assignment.terms}
        half, saved = [], False
        while left:
            term = left.pop(min(left))
            image = term.permute(*mirror)
            key = labellings(image, ordered=True)[0]
            if key in left and not collect([image, left[key].times(-1)]):
                half.append(term._replace(sources=term.sources | left.pop(key).sources))
                saved |= len(term.factors) > 1
            else:
                half.append(term.times(Rational(1, 2)))
        if saved:
            return replace(assignment, terms=tuple(half), mirror=mirror)
    return assignment
