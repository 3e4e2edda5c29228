"""The kernels that evaluate a method's corrections."""

from mpccgen.dsl import Correction, Definition, Diagram, Expression, Intermediate, Kernel, Method, Stream, Tensor
from mpccgen.dsl.definitions import Declaration

from .dressing import HAMILTONIAN, UNDRESSED_LADDER, ring_factor, spin_sum
from .embedding import energy, total
from .first_order import first_order
from .low_level import Doubles
from .regimes import CORRECTIONS
from .tensors import F_bare, J_bare, Q, a, b, g_bare, i, j, p, q, r, s, t2

CHANGES = ("t1_change", "t2_change")  # the names of those results


def all_doubles(doubles: Doubles | None) -> Kernel:
    """T2 as an array, from a factorized low level, or else MP2's."""
    declarations = [*doubles.declarations, *HAMILTONIAN] if doubles else first_order()
    declarations = [d for d in declarations if not (isinstance(d, Stream) and d.block.factor.tensor is not J_bare)]
    summary = f"All of T2, from {doubles.description if doubles else 'MP2'}."
    return Kernel("all_doubles", [t2[i, j, a, b]], declarations, CORRECTIONS, summary=summary)


def correction(method: Method, correction: Correction, *, brillouin: bool = True) -> Kernel:
    """The energy, and any changes, from the amplitudes as arrays. `brillouin`: the reference has no F_ov."""
    residuals = [Intermediate(r, total(d.traced for d in method.diagrams_of(r))) for r in method.residuals]
    changes = [
        Definition(Tensor(name, change.factor.spaces, residual.factor.tensor.symmetric)[change.factor.indices], change)
        for name, change, residual in zip(CHANGES, correction.changes, method.residuals)
    ]
    declarations: list[Declaration] = [
        Definition(energy[()], Diagram(correction.name, correction.energy).traced),
        *changes,
        *correction.declarations,
        *method.definitions,
        *residuals,
        spin_sum,
        ring_factor,
        Definition(g_bare[p, q, r, s], J_bare[Q, p, q] * J_bare[Q, r, s]),
        *(() if correction.natural else UNDRESSED_LADDER),
        *HAMILTONIAN,
    ]
    if brillouin and correction.natural:  # such a correction has rank 6, where a term that is zero still takes time
        declarations.append(Definition(F_bare[i, a], Expression()))
    I, A, v = (CORRECTIONS[name] for name in "IAv")
    return Kernel(
        "correction",
        [energy[()], *(change.left for change in changes)],
        declarations,
        CORRECTIONS,
        largest=I * A**3 if correction.natural else 2 * (CORRECTIONS["o"] * v) ** 2,
        summary=f"The correction {correction.name}.",
    )
