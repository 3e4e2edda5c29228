"""A method's residuals: which diagrams hold where, and what pruning leaves of one."""

from collections.abc import Iterable

from mpccgen.dsl import Definition, Diagram, Expression, Intermediate, Method, Tensor, substitute
from mpccgen.errors import DeclarationError

from .diagrams import driver, fock
from .dressing import density_fitting, spin_sum
from .ladder import LADDER_APART
from .tensors import O_F, ON_FRAGMENT, PAIR, V_F, A, B, I, J, O, V, a, b, i, j, r1, r2, t2, u

tF, uF = (Tensor(name, (O_F, O_F, V_F, V_F), PAIR) for name in ("tF", "uF"))
tE, uE = (Tensor(name, (O, O, V, V), PAIR) for name in ("tE", "uE"))
r1F, r2F = Tensor("r1F", (O_F, V_F)), Tensor("r2F", (O_F, O_F, V_F, V_F), PAIR)
energy = Tensor("energy")


def total(expressions: Iterable[Expression]) -> Expression:
    return sum(expressions, Expression())


def on_fragment(diagram: Diagram) -> Expression:
    return diagram.traced.rename(ON_FRAGMENT)


def written_out(expression: Expression, method: Method) -> Expression:
    """In the shipped tensors, so that every T2 shows. What is divided or solved for stays as it is."""
    return substitute(expression, *method.definitions)


def can_be_pruned(diagram: Diagram, method: Method) -> bool:
    """Not if it has a T2 that writing it out does not show, such as one in the source of a Solve."""
    behind = {factor.tensor for term in written_out(diagram.expression, method).terms for factor in term.factors}
    behind -= {t2, u}
    for _ in method.definitions:  # one may read another, in any order
        operands = [x for each in method.definitions if each.head.tensor in behind for x in each.operands]
        behind |= {factor.tensor for x in operands for term in x.terms for factor in term.factors}
    return behind.isdisjoint({t2, u})


def pruned(diagram: Diagram, method: Method) -> Expression:
    """D(t) - D(t - tF): the diagram without the part in which every T2 is the environment's."""
    if not can_be_pruned(diagram, method):
        raise DeclarationError(f"{diagram.name!r} cannot be pruned: it has T2 inside a Solve or a division.")
    full = written_out(on_fragment(diagram), method)
    environment = substitute(
        full, Definition(t2[i, j, a, b], tE[i, j, a, b]), Definition(u[i, j, a, b], uE[i, j, a, b])
    )
    return substitute(
        full - environment,
        Definition(tE[i, j, a, b], t2[i, j, a, b] - tF[i, j, a, b]),
        Definition(uE[i, j, a, b], u[i, j, a, b] - uF[i, j, a, b]),
    )


def has_first_order_environment(method: Method) -> bool:
    """Whether the environment's doubles obey driver + fock = 0, which the factorized low levels solve."""
    doubles = total(d.expression for d in method.diagrams_of(r2[i, j, a, b]) if d.everywhere)
    difference = written_out(doubles - driver.expression - fock.expression, method)
    return not substitute(difference, density_fitting, spin_sum).terms


def has_singles(method: Method) -> bool:
    """Whether every single has an equation. If not, a step by the CCSD equations would move some for good."""
    return any(d.everywhere or method.fragment == "whole" for d in method.diagrams_of(r1[i, a]))


def residuals(method: Method, first_order: Expression | None = None, *, ladder_apart: bool = False) -> list[Definition]:
    """Definitions of r1, r2 and the energy. `first_order` stands for the doubles' diagrams that hold everywhere."""

    def shared(residual: Expression) -> Expression:
        return total(d.traced for d in method.diagrams_of(residual) if d.everywhere or method.fragment == "whole")

    def fragment_only(residual: Expression) -> Expression:
        diagrams = [d for d in method.diagrams_of(residual) if not d.everywhere and method.fragment != "whole"]
        return total(pruned(d, method) if d.name in method.pruned else on_fragment(d) for d in diagrams)

    if first_order is None:
        first_order = shared(r2[i, j, a, b]) + (LADDER_APART if ladder_apart else Expression())
    return [
        *method.definitions,
        Intermediate(tF[I, J, A, B], t2[I, J, A, B]),
        Intermediate(uF[I, J, A, B], 2 * tF[I, J, A, B] - tF[I, J, B, A]),
        Definition(r1F[I, A], fragment_only(r1[i, a])),
        Definition(r2F[I, J, A, B], fragment_only(r2[i, j, a, b])),
        Definition(r1[i, a], shared(r1[i, a]) + r1F[i, a]),
        Definition(r2[i, j, a, b], first_order + r2F[i, j, a, b]),
        Definition(energy[()], Diagram("energy", method.energy).traced),
    ]
