"""The low levels: how the doubles are held, as an unknown array from which the kernels make all of T2."""

from collections.abc import Callable
from enum import StrEnum, auto
from typing import NamedTuple

from mpccgen.equations.low_level import Doubles, boundary, dense, exact


class Form(StrEnum):
    """How a factorized low level inverts the Fock operator."""

    SPECTRAL = auto()
    LAPLACE = auto()


class LowLevel(NamedTuple):
    name: str
    doubles: Callable[[Form], Doubles]  # the declarations of t2 in the unknown
    unknown: str  # the kernels' name for that array
    axes: str  # and the names of its sizes
    forms: tuple[Form, ...] = ()  # those that `auto` chooses from; none if T2 is not factorized
    is_opaque: bool = False  # it calls an inner solver, which has no derivative and no open-shell form


EXACT = LowLevel("exact", exact, "X", "IIAA", (Form.SPECTRAL, Form.LAPLACE))
BOUNDARY = LowLevel("boundary", boundary, "Delta", "IIAA", (Form.LAPLACE,), is_opaque=True)
DENSE = LowLevel("dense", dense, "t2", "oovv")
LOW_LEVELS = {low_level.name: low_level for low_level in (EXACT, BOUNDARY, DENSE)}
