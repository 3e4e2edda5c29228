"""The kernels of which a gradient takes the vjp, and two that work on the densities which it gives."""

from dataclasses import replace

from mpccgen.dsl import Definition, Kernel, Method, Stream, Tensor
from mpccgen.dsl.definitions import Declaration

from . import first_order, kernels
from .embedding import energy
from .low_level import Doubles
from .regimes import REVERSE, REVERSE_LARGEST
from .tensors import AUX, MO, F_bare, J_bare, O, Q, V, a, b, c, d, i, j, k, l, t2


def lagrangian(method: Method, doubles: Doubles, regime: str | None, *, strips: bool = False) -> Kernel:
    """The residuals and the energy. Weighted by the multipliers and by 1, they are the Lagrangian."""
    kernel = kernels.residual(method, doubles, regime)
    solved = [residual.factor.tensor for residual in method.residuals]
    residuals = [output for output in kernel.outputs if output.factor.tensor in solved]
    kernel = _ranked(replace(kernel, name="lagrangian", outputs=[*residuals, energy[()]]), regime or "stored")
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
    return _ranked(in_strips(first_order.mp2_energy()), "valence")


def _ranked(kernel: Kernel, regime: str) -> Kernel:
    return replace(kernel, sizes={**kernel.sizes, **REVERSE[regime]}, largest=REVERSE_LARGEST.get(regime))


# The derivatives dL/dF and dL/dJ. Each ov block has the share of the vo block too.
dF, dJ = Tensor("dF", F_bare.spaces, F_bare.symmetric), Tensor("dJ", J_bare.spaces, J_bare.symmetric)


def orbital_slopes() -> Kernel:
    slope = Tensor("slope", (MO, MO))
    declarations: list[Declaration] = [
        Definition(
            slope[i, j],
            2 * (F_bare[i, k] * dF[j, k] + J_bare[Q, i, k] * dJ[Q, j, k])
            + (F_bare[i, c] * dF[j, c] + J_bare[Q, i, c] * dJ[Q, j, c]),
        ),
        Definition(
            slope[a, b],
            2 * (F_bare[a, c] * dF[b, c] + J_bare[Q, a, c] * dJ[Q, b, c])
            + (F_bare[k, a] * dF[k, b] + J_bare[Q, k, a] * dJ[Q, k, b]),
        ),
        *(Stream(x[Q, a, b], over=[Q]) for x in (J_bare, dJ)),
    ]
    summary = "The derivative of L by x[p,q], when each orbital q gains x[p,q] of another of its kind."
    return Kernel("orbital_slopes", [slope[i, j], slope[a, b]], declarations, REVERSE["valence"], summary=summary)


def turn_back() -> Kernel:
    Uo, Uv = Tensor("Uo", (O, O)), Tensor("Uv", (V, V))
    declarations: list[Declaration] = []
    for name, (w, x), (y, z), first, second in (
        ("oo", (i, j), (k, l), Uo, Uo),
        ("ov", (i, a), (k, c), Uo, Uv),
        ("vv", (a, b), (c, d), Uv, Uv),
    ):
        turn, symmetric = first[w, y] * second[x, z], first is second
        F = Tensor(f"F_{name}_bar", (w.space, x.space), F_bare.symmetric if symmetric else ())
        J = Tensor(f"J_{name}_bar", (AUX, w.space, x.space), J_bare.symmetric if symmetric else ())
        declarations += [Definition(F[w, x], turn * dF[y, z]), Definition(J[Q, w, x], turn * dJ[Q, y, z])]
    outputs = [declaration.left for declaration in declarations if isinstance(declaration, Definition)]
    declarations += [Stream(dJ[Q, a, b], over=[Q]), Stream(outputs[-1], over=[Q])]
    summary = "dL/dF and dL/dJ in the orbitals from which the matrices Uo and Uv, as [old, new], lead to the present."
    return Kernel("turn_back", outputs, declarations, REVERSE["valence"], summary=summary)
