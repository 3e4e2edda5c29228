"""The passes, in order. Each is in the file of its name, and what it gives prints itself."""

from collections.abc import Callable, Iterator
from typing import Any

from mpccgen.dsl import Kernel

from .absorb import absorb
from .fold import fold
from .halve import halve
from .lower import lower
from .order import order
from .pack import pack
from .program import Program
from .restrict import restrict
from .schedule import Schedule
from .share import share
from .solve import without_solves
from .stage import stage
from .tile import tile

PASSES: dict[str, Callable[[Any], Any]] = {
    "solve": without_solves,
    "restrict": restrict,  # from a Kernel to a Program; it substitutes the definitions as it goes
    "fold": fold,
    "absorb": absorb,
    "halve": halve,
    "order": order,
    "share": share,
    "pack": pack,
    "stage": stage,
    "tile": tile,  # from a Program to a Schedule
    "lower": lower,
}


def descent(kernel: Kernel) -> Iterator[tuple[str, Kernel | Program | Schedule]]:
    """Each pass's name, and what it has made of the kernel."""
    form = kernel
    for name, run in PASSES.items():
        form = run(form)
        yield name, form


def plan(kernel: Kernel) -> Schedule:
    """The schedule that computes a kernel."""
    *_, (_, schedule) = descent(kernel)
    assert isinstance(schedule, Schedule)
    return schedule
