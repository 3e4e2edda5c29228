"""The flops of a schedule, as SymPy polynomials in the sizes."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from sympy import Add, Expr, Mul, Symbol, binomial

from mpccgen.dsl import Space

from .distinct import Distinct
from .schedule import Loop, Schedule, Section, Step, Update, untiled


class Contraction(NamedTuple):
    step: Update
    loop: Loop | None
    section: Section | None
    flops: Expr  # of all tiles, in the limit of small ones


def extent(spaces: Iterable[Space]) -> Expr:
    """The elements of a block. A tile counts by its edge."""
    return Mul(*(binomial(Symbol(s.of.size), s.count) if isinstance(s, Distinct) else Symbol(s.size) for s in spaces))


def step_flops(step: Step) -> Expr:
    """Two for each multiplication of a contraction; in a loop, for one tile."""
    if isinstance(step, Update) and len(step.term.factors) == 2:
        return 2 * extent(index.space for index in step.term.uses)
    return Add()


def spared_flops(loop: Loop) -> dict[int, Expr]:
    """What a tile on each diagonal leaves out."""
    spared: dict[int, Expr] = {}
    for step in loop.body:
        for diagonal in step.skipped_on if isinstance(step, Update) else ():
            spared[diagonal] = spared.get(diagonal, Add()) + step_flops(step)
    return spared


def flops_of_all_tiles(step: Step, loop: Loop | None) -> Expr:
    """In the limit of small tiles, where every orbit is as large as the group."""
    if not loop:
        return step_flops(step)
    return step_flops(step).xreplace({extent([t]): extent([untiled(t)]) for t in loop.tiles}) / len(loop.group)


def contractions(schedule: Schedule) -> Iterator[Contraction]:
    for outer in schedule.steps:
        loop = outer if isinstance(outer, Loop) else None
        for section in loop.sections if loop else [None]:
            for step in section.steps if section else [outer]:
                if isinstance(step, Update) and len(step.term.factors) == 2:
                    yield Contraction(step, loop, section, flops_of_all_tiles(step, loop))


def flops(schedule: Schedule) -> Expr:
    return Add(*(contraction.flops for contraction in contractions(schedule)))
