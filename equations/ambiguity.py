"""Whether closed-shell equations say what they mean for an open shell.

On a closed shell, 2 g[i,a,j,b] t2[i,j,a,b] is the direct term of all pairs, and also twice the energy of the
opposite-spin pairs. The two differ on an open shell. Terms in antisymmetrised integrals and amplitudes have only one
reading, so the test is that nothing changes when a part that antisymmetry removes is added to those.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mpccgen.dsl import Correction, Definition, Diagram, Expression, Kernel, Method, Tensor, substitute
from mpccgen.dsl.definitions import bind
from mpccgen.errors import DeclarationError
from mpccgen.spin import Spin, size_name
from mpccgen.transforms.spin import Unrestricted, unrestricted

from .corrected import correction
from .corrections import second_order, triples
from .diagrams import DIAGRAMS, ENERGY
from .dressing import HAMILTONIAN, spin_sum
from .embedding import energy, total
from .spin_parts import electron_lines
from .tensors import AUX, F_bare, J_bare, O, V, a, b, eps, g, i, j, r1, r2, spin_sign, t1, t2

SIZES = {"o": 4, "v": 4, "I": 3, "A": 3}  # alpha's, with room for triples; beta has one orbital less
N_FITTING = 3
TOLERANCE = 1e-8
# The real operations clip, which would hide a change in random arrays.
STAND_INS = {"capped_ratio": np.hypot, "root_of_ratio": lambda whole, part, _: (whole + part, whole - part)}
DIRECT_PAIRS = 2 * g[i, a, j, b] * t2[i, j, a, b]
DIRECT_ENERGIES = (DIRECT_PAIRS, DIRECT_PAIRS + 2 * (F_bare[i, a] + g[i, a, j, b] * t1[j, b]) * t1[i, a])
REMEDY = (
    "Say which spins it means with opposite_spin(...) and same_spin(...), or add its exchange partner. "
    "If every closed line is to be summed over both spins, as in direct RPA, say so with method.direct()."
)


def check_one_reading(method: Method) -> None:
    """Refuse a method whose open-shell form would be a guess. Shipped diagrams and direct rings mean themselves."""
    if method.is_direct:
        return
    ambiguous = []
    own = [d for d in method.diagrams if not _is_shipped(d, method) and not _is_direct_ring(d, method)]
    if own and not any(_is_antisymmetric(_residuals(method, diagrams)) for diagrams in (own, method.diagrams)):
        ambiguous += [f"diagram {d.name!r}" for d in own if not _is_antisymmetric(_residuals(method, [d]))]
    if method.energy != ENERGY and not _is_antisymmetric(_energy(method)) and not _is_direct_ring_ccd(method):
        ambiguous.append("energy")
    for each in own_corrections(method):
        if not _is_antisymmetric(from_residuals(method, each)):
            ambiguous.append(f"correction {each.name!r}")
    if ambiguous:
        raise DeclarationError(
            f"{method.name} has two readings on an open shell, in its {' and '.join(ambiguous)}: a term without its "
            f"exchange partner may stand for all pairs of electrons, or for those of opposite spin. {REMEDY}"
        )


def own_corrections(method: Method) -> list[Correction]:
    return [each for each in method.corrections if each not in (second_order, triples)]


def from_residuals(method: Method, own: Correction) -> Kernel:
    """A correction that takes the residuals as arguments."""
    kernel = correction(method, own, brillouin=False)
    rest = [d for d in kernel.declarations if not (isinstance(d, Definition) and d.head.tensor in (r1, r2))]
    return replace(kernel, declarations=rest)


def doubles_among_results(kernel: Kernel) -> list[Tensor]:
    tensors = [output.factor.tensor for output in kernel.outputs]
    return [
        tensor
        for tensor in tensors
        if (n := len(tensor.spaces) // 2) > 1 and [s.root for s in tensor.spaces] == n * [O] + n * [V]
    ]


def _is_shipped(diagram: Diagram, method: Method) -> bool:
    """Or a multiple of one that is."""

    def shape(expression: Expression) -> list[tuple]:
        terms = substitute(expression, *method.definitions, spin_sum).terms
        return [(term.coefficient / terms[0].coefficient, term.factors) for term in terms]

    if any(diagram.expression == shipped.expression for shipped in DIAGRAMS):
        return True
    return shape(diagram.expression) in (shape(shipped.expression) for shipped in DIAGRAMS)


def _is_direct_ring(diagram: Diagram, method: Method) -> bool:
    """Doubles in which every electron line is one hole and one particle."""
    terms = bind(diagram.expression, (i, j, a, b))
    traces = (trace for term in terms for _, trace in electron_lines(term, method.definitions))
    is_doubles = diagram.expression.open == {i, j, a, b}
    return is_doubles and all(set(Counter(trace.line_of.values()).values()) == {2} for trace in traces)


def _is_direct_ring_ccd(method: Method) -> bool:
    """Diagrams that have dropped their exchange partners, with the energy that has too."""
    is_direct = any(not substitute(method.energy - x, *method.definitions, spin_sum).terms for x in DIRECT_ENERGIES)
    return is_direct and not _is_antisymmetric(_residuals(method, method.diagrams))


def _residuals(method: Method, diagrams: Sequence[Diagram]) -> Kernel:
    sums = [Definition(r, total(d.traced for d in diagrams if d in method.diagrams_of(r))) for r in method.residuals]
    return Kernel("residuals", method.residuals, [*sums, *method.definitions, spin_sum, *HAMILTONIAN], {})


def _energy(method: Method) -> Kernel:
    declarations = [Definition(energy[()], method.energy), *method.definitions, spin_sum, *HAMILTONIAN]
    return Kernel("energy", [energy[()]], declarations, {})


def _is_antisymmetric(kernel: Kernel) -> bool:
    """On random arrays, since the algebra cannot look through a Solve."""
    from mpccgen.compiler.interpreter import interpret, random_arguments

    lifted = unrestricted(kernel, [AUX], doubles_among_results(kernel), spin_sign)
    sizes = {size_name(name, spin): size - (spin is Spin.BETA) for name, size in SIZES.items() for spin in Spin}
    sizes[AUX.size], rng = N_FITTING, np.random.default_rng(0)
    arrays = random_arguments(lifted.origins, sizes, rng)
    before, after = (interpret(lifted, _prepared(lifted, arrays, change) | STAND_INS, sizes) for change in (0, 1))
    return all(np.linalg.norm(x - y) <= TOLERANCE * (1 + np.linalg.norm(x)) for x, y in zip(before, after))


def _prepared(lifted: Unrestricted, arrays: dict[str, np.ndarray], change: int) -> dict[str, Any]:
    """With a gap between the orbitals, and with `change` times what antisymmetry removes from alpha's arrays."""
    rng, prepared = np.random.default_rng(1), {}
    vectors = {space.size: rng.standard_normal(SIZES[space.size]) for space in (O, V)}
    for tensor, origin in lifted.origins.items():
        array, is_alpha = arrays[tensor.name].copy(), Spin.BETA not in lifted.blocks[tensor.name].spins
        kinds = [space.root.size[0] for space in tensor.spaces]
        if origin in (F_bare, eps) and len(set(kinds)) == 1:
            array += (3 if kinds[0] == V.size else -3) * (np.eye(len(array)) if origin is F_bare else 1)
        elif origin is J_bare:  # a factor of rank one gives (pq|rs) = (ps|rq)
            array[0] = change * np.outer(*(vectors[kind] for kind in kinds[1:])) if is_alpha else 0
        elif origin in (t2, r2) and is_alpha:
            array += change * (array + array.swapaxes(2, 3))
        prepared[tensor.name] = array
    return prepared
