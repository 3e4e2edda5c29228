"""A method's residuals: which diagrams hold where, and what pruning leaves of one."""

from collections.abc import Iterable
from functools import cache
from itertools import product

import numpy as np

from mpccgen.dsl import Definition, Diagram, Expression, Index, Intermediate, Method, P, Space, Tensor, substitute
from mpccgen.dsl.blocks import shape_code
from mpccgen.dsl.digest import tensors_in
from mpccgen.dsl.expressions import with_symmetries
from mpccgen.errors import DeclarationError

from .diagrams import driver
from .dressing import density_fitting, spin_sum
from .ladder import LADDER_APART
from .low_level import FOCK_OPERATOR
from .tensors import AUX, FRAGMENT_OF, MO, O_F, PAIR, V_F, A, B, F_bare, Fd, I, J, O, V, a, b, c, i, j, k, r1, r2, t2, u

tF, uF = (Tensor(name, (O_F, O_F, V_F, V_F), PAIR) for name in ("tF", "uF"))
tE, uE = (Tensor(name, (O, O, V, V), PAIR) for name in ("tE", "uE"))
r1F, r2F = Tensor("r1F", (O_F, V_F)), Tensor("r2F", (O_F, O_F, V_F, V_F), PAIR)
energy = Tensor("energy")


def total(expressions: Iterable[Expression]) -> Expression:
    return sum(expressions, Expression())


def fragment_index(index: Index) -> Index:
    """I for i."""
    return Index(index.name.upper(), FRAGMENT_OF[index.space]) if index.space in FRAGMENT_OF else index


def on_fragment(diagram: Diagram) -> Expression:
    return diagram.traced.rename({index: fragment_index(index) for index in diagram.expression.open})


@cache
def within_fragment(tensor: Tensor) -> Tensor:
    """Its block on the fragment, as a tensor that is zero elsewhere."""
    spaces = [FRAGMENT_OF.get(space, space) for space in tensor.spaces]
    return tensor if spaces == list(tensor.spaces) else with_symmetries(f"{tensor.name}F", spaces, tensor.group)


def further_unknowns(method: Method) -> list[tuple[Expression, Expression]]:
    """The blocks that kernels take, and those of their residuals: the fragment's, unless a diagram holds everywhere."""
    found = []
    for amplitudes, residual in zip(method.unknowns, method.residuals[2:]):
        tensor, indices = amplitudes.factor
        if (tensor.spaces[0].root, tensor.spaces[-1].root) != (O, V):
            raise DeclarationError(f"{amplitudes} must have occupied indices, and then as many virtual ones.")
        if method.fragment != "whole" and not any(d.everywhere for d in method.diagrams_of(residual)):
            tensor, indices = within_fragment(tensor), tuple(map(fragment_index, indices))
        found.append((tensor[indices], residual.factor.tensor[indices]))
    return found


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


@cache
def environment_operator(method: Method) -> tuple[Expression, ...] | None:
    """L for each axis, if the environment's doubles obey driver + L t2 = 0 with the dressed or the bare Fock matrix."""
    doubles = total(d.expression for d in method.diagrams_of(r2[i, j, a, b]) if d.everywhere)
    for holes, particles in product((Fd, F_bare), repeat=2):
        L = P(particles[b, c] * t2[i, j, a, c] - holes[k, j] * t2[i, k, a, b])
        if not substitute(written_out(doubles - driver.expression - L, method), density_fitting, spin_sum).terms:
            return -holes[k, i], -holes[k, j], particles[a, c], particles[b, c]
    return None


def has_first_order_environment(method: Method) -> bool:
    """Whether a factorized low level can solve for the environment's doubles."""
    return environment_operator(method) is not None


def has_own_denominator(method: Method) -> bool:
    """Then only the exact low level in spectral form can."""
    return bool(method.denominator) or environment_operator(method) not in (None, FOCK_OPERATOR)


@cache
def steps_like_ccsd(method: Method) -> bool:
    """Whether micro-iterations suit it: it has CCSD's unknowns, an equation for each, and no tensor of the fragment."""
    has_singles = any(d.everywhere or method.fragment == "whole" for d in method.diagrams_of(r1[i, a]))
    expressions = [method.energy, *(d.expression for d in method.diagrams)]
    expressions += [x for d in method.definitions for x in (d.left, *d.operands)]
    reads_fragment = any(index.space.within for x in expressions for term in x.terms for index in term.uses)
    return has_singles and not (method.unknowns or reads_fragment)


@cache
def given_tensors(method: Method) -> list[tuple[Tensor, np.ndarray]]:
    """Those that are its parameters, with their values."""
    known, found = {tensor.name: tensor for tensor in tensors_in(method) if tensor.spaces}, []
    for array in method.arrays:
        if not (tensor := known.get(array.name)) or len(tensor.spaces) != array.numbers.ndim:
            raise DeclarationError(
                f"{method.name} has no tensor {array.name} of {array.numbers.ndim} axes to be given."
            )
        found.append((tensor, array.numbers))
    return found


def parts_of(tensor: Tensor) -> dict[str, tuple[Space, ...]]:
    """The arrays that a kernel may take it in, such as F_oo and F_ov, with their spaces."""
    found = {}
    for spaces in product(*(space.parts or [space] for space in tensor.spaces)):
        told = [space for space, slot in zip(spaces, tensor.spaces) if slot.parts]
        found[f"{tensor.name}_{shape_code(told)}" if told else tensor.name] = spaces
    return found


def own_sizes(method: Method) -> dict[str, int]:
    """Of the spaces that only its given tensors have."""
    axes = (axis for tensor, numbers in given_tensors(method) for axis in zip(tensor.spaces, numbers.shape))
    return {space.size: length for space, length in axes if space.root not in (O, V, MO, AUX)}


def residuals(method: Method, first_order: Expression | None = None, *, ladder_apart: bool = False) -> list[Definition]:
    """Of the residuals and the energy. `first_order` stands for the doubles' diagrams that hold everywhere."""

    def shared(residual: Expression) -> Expression:
        return total(d.traced for d in method.diagrams_of(residual) if d.everywhere or method.fragment == "whole")

    def fragment_only(residual: Expression) -> Expression:
        diagrams = [d for d in method.diagrams_of(residual) if not d.everywhere and method.fragment != "whole"]
        return total(pruned(d, method) if d.name in method.pruned else on_fragment(d) for d in diagrams)

    if first_order is None:
        first_order = shared(r2[i, j, a, b]) + (LADDER_APART if ladder_apart else Expression())
    further: list[Definition] = []
    for (block, _), amplitudes, residual in zip(further_unknowns(method), method.unknowns, method.residuals[2:]):
        if block != amplitudes:
            further.append(Definition(amplitudes, block.factor.tensor[amplitudes.factor.indices]))
        tensor, indices = residual.factor
        if (inside := within_fragment(tensor)) is tensor:
            further.append(Definition(residual, total(d.traced for d in method.diagrams_of(residual))))
        else:
            further.append(Definition(inside[tuple(map(fragment_index, indices))], fragment_only(residual)))
            further.append(Definition(residual, shared(residual) + inside[indices]))
    return [
        *method.definitions,
        *further,
        Intermediate(tF[I, J, A, B], t2[I, J, A, B]),
        Intermediate(uF[I, J, A, B], 2 * tF[I, J, A, B] - tF[I, J, B, A]),
        Definition(r1F[I, A], fragment_only(r1[i, a])),
        Definition(r2F[I, J, A, B], fragment_only(r2[i, j, a, b])),
        Definition(r1[i, a], shared(r1[i, a]) + r1F[i, a]),
        Definition(r2[i, j, a, b], first_order + r2F[i, j, a, b]),
        Definition(energy[()], Diagram("energy", method.energy).traced),
    ]
