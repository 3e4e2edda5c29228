"""The kernels that evaluate a method's corrections."""

from mpccgen.dsl import (
    Correction,
    Definition,
    Diagram,
    Expression,
    Intermediate,
    Kernel,
    Method,
    Operation,
    Stream,
    Tensor,
)
from mpccgen.dsl.definitions import Declaration
from mpccgen.errors import DeclarationError

from .dressing import HAMILTONIAN, UNDRESSED_LADDER, ring_factor, spin_sum
from .embedding import energy, further_unknowns, own_sizes, total
from .first_order import first_order
from .low_level import Doubles
from .regimes import CORRECTIONS
from .tensors import O_F, V_F, F_bare, J_bare, Q, a, b, eps, g_bare, i, j, p, q, r, s, t2

CHANGES = ("t1_change", "t2_change")  # the names of those results


def all_doubles(doubles: Doubles | None) -> Kernel:
    """T2 as an array, from a factorized low level, or else MP2's."""
    declarations = [*doubles.declarations, *HAMILTONIAN] if doubles else first_order()
    declarations = [d for d in declarations if not (isinstance(d, Stream) and d.block.factor.tensor is not J_bare)]
    summary = f"All of T2, from {doubles.description if doubles else 'MP2'}."
    return Kernel("all_doubles", [t2[i, j, a, b]], declarations, CORRECTIONS, summary=summary)


def correction(method: Method, correction: Correction, *, brillouin: bool = True) -> Kernel:
    """The energy, and any changes, from the amplitudes as arrays. `brillouin`: the reference has no F_ov."""
    _check_orbital_energies(method, correction)
    _check_operations(correction)
    residuals = [Intermediate(r, total(d.traced for d in method.diagrams_of(r))) for r in method.residuals]
    further = zip(method.unknowns, further_unknowns(method))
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
        *(Definition(x, own.factor.tensor[x.factor.indices]) for x, (own, _) in further if own != x),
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
        CORRECTIONS | own_sizes(method),
        largest=I * A**3 if correction.natural else 2 * (CORRECTIONS["o"] * v) ** 2,
        summary=f"The correction {correction.name}.",
    )


def _check_orbital_energies(method: Method, correction: Correction) -> None:
    """Elsewhere the Fock matrix is not diagonal, so its diagonal depends on an arbitrary choice of orbitals."""
    expressions = [correction.energy]
    for declaration in (*correction.declarations, *method.definitions):
        if not isinstance(declaration, Stream):
            expressions += declaration.arguments if isinstance(declaration, Operation) else declaration.operands
    read = {f.spaces[0] for x in expressions for term in x.terms for f in term.factors if f.tensor is eps}
    if read - ({O_F, V_F} if correction.natural else set()):
        raise DeclarationError(
            f"{correction.name} reads eps, which is the orbital energies only over O_F and V_F in a correction with "
            "natural=True. Elsewhere give the Solve the matrices of F_bare."
        )


def _check_operations(correction: Correction) -> None:
    for declaration in correction.declarations:
        if isinstance(declaration, Operation) and declaration.name not in ("capped_ratio", "root_of_ratio"):
            raise DeclarationError(
                f"{correction.name} calls the operation {declaration.name}, but a run supplies only capped_ratio "
                "and root_of_ratio. Write it with definitions or a Solve."
            )
