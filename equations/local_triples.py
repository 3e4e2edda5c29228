"""The local method's triples, in which each slot has its own orbital's virtuals. They follow from a correction."""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import reduce
from itertools import combinations, permutations
from operator import mul

from mpccgen.dsl import Correction, Definition, Expression, Index, Intermediate, Kernel, Space, Stream, Tensor
from mpccgen.dsl import elementwise as each
from mpccgen.dsl.terms import Factor
from mpccgen.transforms.slots import Slotted, by_slots, no_local_form

from . import tensors
from .embedding import total
from .tensors import AUX, A, B, D, F_bare, I, J, L, O, Q, R, V, a, b, eps, g_bare, i, t1, t2

OWN, OTHER = Space("own", "n", "xy"), Space("other", "m", "X")  # the virtuals of two orbitals
TRIANGLE = Space("triangle", "p", "p")  # the pairs x >= y of one's
NEAR = Space("near", "l", "l")  # the occupied orbitals that overlap it
MODES = Space("modes", "F", "F")  # of the fluctuating field
POINTS = Space("points", "L", "s")  # of the Laplace quadrature
SLOTS = [Space(f"slot_{n}", f"n{n}", letters) for n, letters in enumerate(("ad", "be", "cf"), 1)]
SIZES = {"o": 37, "v": 440, "Q": 1100, "n": 80, "m": 80, "p": 3240, "l": 25, "F": 64, "L": 3}
SIZES |= {f"{size}{n}": length for size, length in (("n", 80), ("x", 105), ("y", 210)) for n in (1, 2, 3)}

x, X, p, l, F, s = (space.nth(0) for space in (OWN, OTHER, TRIANGLE, NEAR, MODES, POINTS))
FITTED = Definition(
    g_bare[tensors.p, tensors.q, tensors.r, tensors.s],
    tensors.J_bare[Q, tensors.p, tensors.q] * tensors.J_bare[Q, tensors.r, tensors.s],
)
J_modes = Tensor("J_modes", (MODES, V, V))


def field_response() -> Kernel:
    J_ov, w, M = Tensor("J_ov", (AUX, O, V)), Tensor("w", (O, V)), Tensor("M", (AUX, AUX), [(1, 0)])
    moved = Tensor("moved", (AUX, O, V))
    declarations = [
        Intermediate(moved[Q, i, a], each(J_ov[Q, i, a], w[i, a]), stored=True),
        Definition(M[Q, R], moved[Q, i, a] * moved[R, i, a]),
    ]
    return Kernel("field_response", [M[Q, R]], declarations, SIZES, summary="How the electrons' field fluctuates.")


def field_modes() -> Kernel:
    J_vv, modes = Tensor("J_vv", (AUX, V, V)), Tensor("modes", (AUX, MODES))
    turned, stream = Definition(J_modes[F, a, b], modes[Q, F] * J_vv[Q, a, b]), Stream(J_vv[Q, a, b], over=[Q])
    return Kernel("field_modes", [turned.left], [stream, turned], SIZES, summary="J_vv in some modes of the field.")


def field_density() -> Kernel:
    """`root` is a square root of an orbital's density of virtuals, and `hole` the field on the orbital itself."""
    root, hole, D3 = Tensor("root", (OWN, V)), Tensor("hole", (MODES,)), Tensor("D3", (V, V), [(1, 0)])
    moved = Tensor("moved", (MODES, OWN, V))
    declarations = [
        Intermediate(moved[F, x, a], root[x, b] * J_modes[F, b, a] - hole[F] * root[x, a], stored=True),
        Definition(D3[a, b], moved[F, x, a] * moved[F, x, b]),
    ]
    summary = "The virtuals into which the fluctuating field scatters an orbital's own."
    return Kernel("field_density", [D3[a, b]], declarations, SIZES | {"n": 40}, summary=summary)


def slot_pair(correction: Correction) -> Kernel:
    """For an orbital i with the virtuals X, and j with x. At each point s, j is a `mixing` of those near it."""
    J_i, J_hole = Tensor("J_i", (POINTS, OTHER, AUX)), Tensor("J_hole", (POINTS, AUX, NEAR))
    triangles, C, mixing = Tensor("triangles", (AUX, TRIANGLE)), Tensor("C", (OWN, V)), Tensor("mixing", (POINTS, NEAR))
    t_i, t = Tensor("t_i", (POINTS, NEAR, V, OTHER)), Tensor("t", (POINTS, NEAR, OWN, OTHER))
    particle, hole = _link_weights(
        correction, [(g_bare[I, A, B, D], t2[I, J, A, D]), (t2[I, L, A, B], g_bare[I, A, J, L])]
    )
    blocks = [
        Definition(_tensor("wide_particle", s, X, p), J_i[s, X, Q] * triangles[Q, p]),
        Definition(_tensor("wide_hole", s, X, x, l), t[s, l, x, X]),
        Definition(_tensor("narrow_particle", s, X, x), particle * each(mixing[s, l], t[s, l, x, X], over=[s])),
        Definition(_tensor("narrow_hole", s, X, l), hole * each(J_i[s, X, Q], J_hole[s, Q, l], over=[s])),
    ]
    declarations = [Intermediate(t[s, l, x, X], C[x, a] * t_i[s, l, a, X], stored=True), *blocks]
    summary = "The factors of the connected triples that belong to a pair of orbitals."
    return Kernel("slot_pair", [block.left for block in blocks], declarations, SIZES, summary=summary)


def triple_energy(correction: Correction) -> Kernel:
    """With each orbital's mean energy."""
    parts, Z = _parts(correction), _tensor("Z", *SLOT_INDICES)
    energy = Definition(_tensor("energy", FIRST), each(_left(correction, parts), Z, over=[FIRST]))
    declarations = [*_amplitudes(), *_exchanged(Z, T, parts.exchanges), energy]
    summary = "The energy of one ordered triple, by its first virtual."
    return Kernel("triple_energy", [energy.left], declarations, SIZES, summary=summary)


def triple_coupling(correction: Correction) -> Kernel:
    """That, and what the rest of the occupied Fock matrix adds to it.

    The change is the exact amplitude less the one with mean energies, both by one quadrature, whose error largely
    cancels. The first has factors with mixed occupied orbitals, and with all points side by side on the summed index.
    """
    parts = _parts(correction)
    left, Z, reciprocal, change = (_tensor(name, *SLOT_INDICES) for name in ("left", "Z", "reciprocal", "change"))
    point = Space("summed_points", "L", "s", pointwise=True).nth(0)
    first, second, third = (_tensor(f"decay_{n}", point, index) for n, index in enumerate(SLOT_INDICES, 1))
    transposed = {tuple(map(order.index, range(3))): weight for order, weight in parts.exchanges.items()}
    energy, coupling = (
        Definition(_tensor(name, FIRST), each(Z, right, over=[FIRST]))
        for name, right in (("energy", T), ("coupling", change))
    )
    declarations = [
        *_amplitudes(),
        Intermediate(left, _left(correction, parts), stored=True),
        *_exchanged(Z, left, transposed),
        Intermediate(reciprocal, first * second * third, stored=True),
        Intermediate(change, each(reciprocal, W) - _connected("mixed_", "y"), stored=True),
        energy,
        coupling,
    ]
    summary = "The energy of one ordered triple, and what the coupling of the occupied orbitals adds."
    return Kernel("triple_coupling", [energy.left, coupling.left], declarations, SIZES, summary=summary)


def _tensor(name: str, *indices: Index) -> Expression:
    return Tensor(name, [index.space for index in indices])[indices]


SLOT_INDICES = FIRST, _, _ = tuple(slot.nth(0) for slot in SLOTS)
W, T = (_tensor(name, *SLOT_INDICES) for name in "WT")


def _amplitudes() -> list[Intermediate]:
    gaps = [(-1, _tensor(f"gap_{n}", index)) for n, index in enumerate(SLOT_INDICES, 1)]
    return [Intermediate(W, _connected("", "x"), stored=True), Intermediate(T, W, denominator=gaps, stored=True)]


def _parts(correction: Correction) -> Slotted:
    parts = by_slots(correction, FITTED, [Definition(F_bare[i, a], Expression())])
    operator = [(action.factor.tensor, action.weight) for action in parts.solve.actions]
    if operator != 3 * [(eps, 1)] + 3 * [(eps, -1)] or parts.solve.is_shifted or parts.solve.function:
        raise no_local_form(correction, "its denominator must be the occupied energies less the virtual ones")
    return parts


def _is_written(factor: Factor, names: Mapping[Index, Index], pattern: Expression) -> bool:
    return (pattern.factor, 1) in factor.rename(names).images()


def _link_weights(correction: Correction, kinds: Sequence[tuple[Expression, Expression]]) -> list[Fraction]:
    """The coefficient of each kind of term, given its wide and its narrow factor for the pair I, J."""
    parts, weights = _parts(correction), [Fraction(0) for _ in kinds]
    first, second, third, *virtuals = parts.source.indices
    for weight, wide, narrow in parts.links:
        summed = {index: L if index.space.root is O else D for index in wide.indices if index in narrow.indices}
        names = summed | {first: I, second: J, third: I} | dict(zip(virtuals, (A, B, A)))
        found = [_is_written(wide, names, x) and _is_written(narrow, names, y) for x, y in kinds]
        if not any(found):
            raise no_local_form(correction, f"in {wide} {narrow}, each virtual must stand with its own orbital")
        weights[found.index(True)] += weight
    return weights


def _connected(prefix: str, size: str) -> Expression:
    """The six terms. The summed index belongs to the second slot of a wide factor, whose axes are in W's order."""
    links = [Space(f"{prefix}link_{n}", f"{size}{n}", letter).nth(0) for n, letter in enumerate("xyz", 1)]
    terms = []
    for first, second, third in permutations(range(3)):
        virtuals = (SLOT_INDICES[n] for n in sorted((first, second)))
        wide = _tensor(f"{prefix}wide_{first + 1}{second + 1}", *virtuals, links[second])
        terms.append(wide * _tensor(f"{prefix}narrow_{third + 1}{second + 1}", SLOT_INDICES[third], links[second]))
    return total(terms)


def _left(correction: Correction, parts: Slotted) -> Expression:
    occupied, virtuals, local = parts.source.indices[:3], parts.source.indices[3:], {parts.source: W}
    for n in range(3):
        local[Factor(t1, (occupied[n], virtuals[n]))] = _tensor(f"t1_{n + 1}", SLOT_INDICES[n])
    for m, n in combinations(range(3), 2):
        g = Factor(g_bare, (occupied[m], virtuals[m], occupied[n], virtuals[n]))
        local[g] = _tensor(f"g_{m + 1}{n + 1}", SLOT_INDICES[m], SLOT_INDICES[n])

    def localised(factor: Factor) -> Expression:
        if not (found := [local[image] for image, _ in factor.images() if image in local]):
            raise no_local_form(correction, f"its energy may read the triples, t1 and (ia|jb), not {factor}")
        return found[0]

    return total(term.coefficient * reduce(mul, map(localised, term.factors)) for term in parts.left)


def _exchanged(
    result: Expression, source: Expression, weights: Mapping[tuple[int, ...], Fraction]
) -> list[Intermediate]:
    """The weighted sum of the source with its axes in other slots, which they reach by the overlaps of their spaces.

    It fills one slot after another, so that the terms share their first and their last step: 8 products, not 12.
    """
    overlaps = {(m, n): Tensor(f"S_{m + 1}{n + 1}", (SLOTS[m], SLOTS[n])) for m, n in combinations(range(3), 2)}
    inner = [slot.nth(1) for slot in SLOTS]

    def moved(array: Expression, axis: int, slot: int) -> Expression:
        old, new = inner[axis], SLOT_INDICES[slot]
        if axis == slot:
            return array.rename({old: new})
        return array * (overlaps[axis, slot][old, new] if axis < slot else overlaps[slot, axis][new, old])

    source = source.rename(dict(zip(SLOT_INDICES, inner)))
    declarations, first, second = [], [moved(source, 0, 0)], {}
    for axis in (1, 2):
        first.append(_tensor(f"first_from_{axis + 1}", FIRST, *inner[:axis], *inner[axis + 1 :]))
        declarations.append(Intermediate(first[axis], moved(source, axis, 0), stored=True))
    for axis in range(3):
        orders = [order for order in weights if order[axis] == 2]
        terms = (weights[order] * moved(first[order.index(0)], order.index(1), 1) for order in orders)
        second[axis] = _tensor(f"third_from_{axis + 1}", *SLOT_INDICES[:2], inner[axis])
        declarations.append(Intermediate(second[axis], total(terms), stored=True))
    return [*declarations, Intermediate(result, total(moved(second[n], n, 2) for n in range(3)), stored=True)]


COMMON = (field_response, field_modes, field_density)
OF_CORRECTION = (slot_pair, triple_energy, triple_coupling)
