"""The kernels of which a gradient takes the vjp."""

from dataclasses import replace

from mpccgen.dsl import Kernel, Method, Stream
from mpccgen.dsl.definitions import Declaration

from . import first_order, kernels
from .embedding import energy
from .low_level import Doubles
from .regimes import REVERSE, REVERSE_LARGEST
from .tensors import F_bare, J_bare, r1, r2, t2

INTEGRALS = (F_bare, J_bare)


def lagrangian(method: Method, doubles: Doubles, regime: str | None, *, strips: bool = False) -> Kernel:
    """The residuals and the energy. Weighted by the multipliers and by 1, they are the Lagrangian."""
    kernel = kernels.residual(method, doubles, regime)
    residuals = [output for output in kernel.outputs if output.factor.tensor in (r1, r2)]
    kernel = replace(kernel, name="lagrangian", outputs=[*residuals, energy[()]])
    if regime == "valence":
        kernel = replace(kernel, sizes=REVERSE, largest=REVERSE_LARGEST)
    return in_strips(kernel) if strips else kernel


def in_strips(kernel: Kernel) -> Kernel:
    """With T2 streamed over its last axis alone.

    The Fock matrix's cotangent needs whole strips of T2. A loop over pairs of tiles must make them again for each pair.
    A loop over strips makes them once, but cannot use T2's symmetry to halve the ladder.
    """

    def restreamed(declaration: Declaration) -> Declaration:
        if isinstance(declaration, Stream) and declaration.block.factor.spaces == t2.spaces:
            return replace(declaration, over=declaration.over[-1:])
        return declaration

    return replace(kernel, declarations=list(map(restreamed, kernel.declarations)))


def mp2_lagrangian() -> Kernel:
    return replace(in_strips(first_order.mp2_energy()), sizes=REVERSE, largest=REVERSE_LARGEST)
