"""The passes, in order."""

from mpccgen.dsl import Kernel

from .halve import halve
from .lower import lower
from .order import order
from .restrict import restrict
from .schedule import Schedule
from .share import share
from .stage import stage
from .tile import tile


def plan(kernel: Kernel) -> Schedule:
    """The schedule that computes a kernel."""
    program = restrict(kernel)  # substitutes the definitions as it goes
    program = halve(program)
    program = order(program)
    program = share(program)
    return lower(tile(stage(program)))
