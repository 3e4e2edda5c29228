"""The parts of an energy in which two electrons have the same spin, or opposite ones.

With the sign s = +1 or -1 of an electron's spin, these are (1 + s s') / 2 and (1 - s s') / 2 times the whole. On a
closed shell s s' averages to zero, unless both stand on one electron line, where it is 1.
"""

from collections.abc import Iterator, Sequence
from fractions import Fraction

from mpccgen.dsl import Definition, Expression, Index, Kernel, substitute
from mpccgen.dsl.expressions import check_indexed
from mpccgen.dsl.terms import Factor, Term
from mpccgen.errors import DeclarationError
from mpccgen.transforms.spin.diagrams import Diagrams
from mpccgen.transforms.spin.lines import Trace

from .dressing import density_fitting, spin_sum
from .tensors import AUX, MO, J_bare, Q, a, b, g, g_bare, i, j, p, q, r, r2, s, spin_sign, t2

INTEGRALS = (density_fitting, Definition(g_bare[p, q, r, s], J_bare[Q, p, q] * J_bare[Q, r, s]))


def opposite_spin(energy: Expression, first: Index, second: Index, *definitions: Definition) -> Expression:
    """The part of an energy in which two of its summed indices have opposite spins, on closed and open shells alike.

    `opposite_spin(g[i,a,j,b] * u[i,j,a,b], i, j)` is that of MP2. Give the `definitions` of your own tensors in it.
    """
    return _part(energy, (first, second), definitions, -1)


def same_spin(energy: Expression, first: Index, second: Index, *definitions: Definition) -> Expression:
    """What `opposite_spin` leaves of the energy."""
    return _part(energy, (first, second), definitions, 1)


def electron_lines(term: Term, definitions: Sequence[Definition]) -> Iterator[tuple[Term, Trace]]:
    """Each Goldstone diagram that a term stands for."""
    diagrams = Diagrams(Kernel("lines", [t2[i, j, a, b]], [*definitions, spin_sum, *INTEGRALS], {}), [AUX])
    for written in diagrams.read([term]):
        for _, trace in diagrams.traces(written):
            yield written, trace


def _part(energy: Expression, pair: tuple[Index, Index], definitions: Sequence[Definition], sign: int) -> Expression:
    check_indexed("A spin part", energy)
    if energy.open:
        raise DeclarationError(f"Only an energy has a same-spin and an opposite-spin part, but {energy} has indices.")
    for term in energy.terms:
        if (
            not all(isinstance(x, Index) and x in term.uses and MO.part_for(x.space) for x in pair)
            or len(set(pair)) < 2
        ):
            raise DeclarationError(f"A spin part takes two orbital indices of every term, but {term} lacks {pair}.")
        if any(factor.tensor is spin_sign for factor in term.factors):
            raise DeclarationError(f"{term} is a spin part already.")
    signs = [Factor(spin_sign, (index,)) for index in pair]
    signed = Expression(tuple(term.splice([], *signs) for term in energy.terms))
    terms = []
    for term in substitute(signed, *definitions, spin_sum).terms:
        plain = term.splice(n for n, factor in enumerate(term.factors) if factor.tensor is spin_sign)
        if not _is_one_line(term, definitions):
            terms += [plain.times(Fraction(1, 2)), term.times(Fraction(sign, 2))]
        elif sign > 0:
            terms.append(plain)
    return Expression(tuple(terms))


def _is_one_line(term: Term, definitions: Sequence[Definition]) -> bool:
    """Whether the two signs stand on one electron line."""
    known = {t2, r2, g, g_bare, *(definition.head.tensor for definition in definitions)}
    for tensor in (factor.tensor for factor in term.factors):
        if tensor not in known and sum(space is not AUX for space in tensor.spaces) > 2:
            raise DeclarationError(f"A spin part needs the definition of {tensor}: give it after the two indices.")
    answers = {
        len({trace.line_of[f.indices[0]] for f in written.factors if f.tensor.name.startswith(spin_sign.name)}) == 1
        for written, trace in electron_lines(term, definitions)
    }
    if len(answers) > 1:
        raise DeclarationError(f"{term} has no spin parts: solve for its direct and its exchange part apart.")
    return answers == {True}
