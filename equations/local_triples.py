"""The local method's triples, in which each slot has its own orbital's virtuals. They follow from a correction."""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import reduce
from itertools import combinations
from operator import mul

from mpccgen.dsl import Correction, Definition, Expression, Index, Intermediate, Kernel, Space, Stream, Tensor
from mpccgen.dsl import elementwise as each
from mpccgen.dsl.terms import Factor
from mpccgen.transforms.slots import Slotted, by_slots, no_local_form

from . import tensors
from .embedding import total
from .local_kernels import OWN, X, s, tensor, x
from .tensors import AUX, A, B, D, F_bare, I, J, L, O, Q, V, a, b, eps, g_bare, i, t1, t2

TRIANGLE = Space("triangle", "p", "p")  # the pairs x >= y of an orbital's virtuals
NEAR = Space("near", "l", "l")  # the occupied orbitals that overlap it
MODES = Space("modes", "F", "F")  # of the fluctuating field, or a fragment's fitting functions
SLOTS = [Space(f"slot_{n}", f"n{n}", letters) for n, letters in enumerate(("ad", "be", "cf"), 1)]
SIZES = {"o": 37, "v": 440, "Q": 1100, "n": 80, "m": 80, "p": 3240, "l": 25, "F": 500, "L": 3}
SIZES |= {f"{size}{n}": length for size, length in (("n", 80), ("x", 210), ("y", 420)) for n in (1, 2, 3)}
SPINS = ("aaa", "aab", "abb")  # of an open shell's three slots, up to exchanging a and b

p, l, F = (space.nth(0) for space in (TRIANGLE, NEAR, MODES))
FITTED = Definition(
    g_bare[tensors.p, tensors.q, tensors.r, tensors.s],
    tensors.J_bare[Q, tensors.p, tensors.q] * tensors.J_bare[Q, tensors.r, tensors.s],
)
J_modes = Tensor("J_modes", (MODES, V, V))


def field_modes() -> Kernel:
    J_vv = Tensor("J_vv", (AUX, V, V))
    turned = Definition(J_modes[F, a, b], tensor("modes", Q, F) * J_vv[Q, a, b])
    declarations, summary = [Stream(J_vv[Q, a, b], over=[Q]), turned], "J_vv in some modes of the field."
    return Kernel("field_modes", [turned.left], declarations, SIZES | {"F": 128}, summary=summary)


def field_step() -> Kernel:
    """`root` is a square root of an orbital's density of virtuals, and `hole` the field on the orbital itself."""
    root = Tensor("root", (OWN, V))
    moved = Definition(tensor("moved", F, x, a), root[x, b] * J_modes[F, b, a] - tensor("hole", F) * root[x, a])
    summary = "The virtuals into which the fluctuating field scatters an orbital's own."
    return Kernel("field_step", [moved.left], [moved], SIZES | {"n": 40, "F": 128}, summary=summary)


def slot_pair(correction: Correction) -> Kernel:
    """For an orbital i with the virtuals X, and j with x. At each point s, j is a `mixing` of those near it."""
    J_i, t, doubles = tensor("J_i", s, X, Q), tensor("t", s, l, X, x), tensor("doubles", s, X, x)
    particle, hole = _link_weights(
        correction, [(g_bare[I, A, B, D], t2[I, J, A, D]), (t2[I, L, A, B], g_bare[I, A, J, L])]
    )
    blocks = [
        Intermediate(doubles, each(tensor("mixing", s, l), t, over=[s]), stored=True),
        Definition(tensor("wide_particle", s, X, p), J_i * tensor("N", Q, F) * tensor("triangles", F, p)),
        Definition(tensor("wide_hole", s, X, x, l), t),
        Definition(tensor("narrow_particle", s, X, x), particle * doubles),
        Definition(tensor("narrow_hole", s, X, l), hole * each(J_i, tensor("J_hole", s, Q, l), over=[s])),
    ]
    summary = "The factors of the connected triples that belong to a pair of orbitals."
    return Kernel("slot_pair", [block.left for block in blocks], blocks, SIZES, summary=summary)


def triple_energy(correction: Correction, spins: str = "") -> Kernel:
    """With each orbital's mean energy."""
    parts, Z = _parts(correction, spins), tensor("Z", *SLOT_INDICES)
    energy = Definition(tensor("energy", FIRST), each(_left(correction, parts), Z, over=[FIRST]))
    declarations = [*_amplitudes(), *_exchanged(Z, T, parts.exchanges), energy]
    summary = "The energy of one ordered triple, by its first virtual."
    return Kernel("triple_energy", [energy.left], declarations, SIZES, summary=summary)


def triple_coupling(correction: Correction, spins: str = "") -> Kernel:
    """That, and what the rest of the occupied Fock matrix adds to it.

    The change is the exact amplitude less the one with mean energies, both by one quadrature, whose error largely
    cancels. The first has factors with mixed occupied orbitals, and with all points side by side on the summed index.
    """
    parts = _parts(correction, spins)
    left, Z, reciprocal, change = (tensor(name, *SLOT_INDICES) for name in ("left", "Z", "reciprocal", "change"))
    point = Space("summed_points", "L", "s", pointwise=True).nth(0)
    first, second, third = (tensor(f"decay_{n}", point, index) for n, index in enumerate(SLOT_INDICES, 1))
    transposed = {tuple(map(order.index, range(3))): weight for order, weight in parts.exchanges.items()}
    energy, coupling = (
        Definition(tensor(name, FIRST), each(Z, right, over=[FIRST]))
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


SLOT_INDICES = FIRST, _, _ = tuple(slot.nth(0) for slot in SLOTS)
W, T = (tensor(name, *SLOT_INDICES) for name in "WT")


def _amplitudes() -> list[Intermediate]:
    gaps = [(-1, tensor(f"gap_{n}", index)) for n, index in enumerate(SLOT_INDICES, 1)]
    return [Intermediate(W, _connected("", "x"), stored=True), Intermediate(T, W, denominator=gaps, stored=True)]


def _parts(correction: Correction, spins: str = "") -> Slotted:
    """Only an open shell may have an F_ov."""
    parts = by_slots(correction, FITTED, [] if spins else [Definition(F_bare[i, a], Expression())])
    operator = [(action.factor.tensor, action.weight) for action in parts.solve.actions]
    if operator != 3 * [(eps, 1)] + 3 * [(eps, -1)] or parts.solve.is_shifted or parts.solve.function:
        raise no_local_form(correction, "its denominator must be the occupied energies less the virtual ones")
    return parts.with_spins(spins) if spins else parts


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
    """The six terms, as three products: the summed index of a pair's wide factor has those of both of its slots."""
    terms = []
    for third, letter in enumerate("xyz"):
        m, n = (slot for slot in range(3) if slot != third)
        link = Space(f"{prefix}link_{third + 1}", f"{size}{third + 1}", letter).nth(0)
        wide = tensor(f"{prefix}wide_{m + 1}{n + 1}", SLOT_INDICES[m], SLOT_INDICES[n], link)
        terms.append(wide * tensor(f"{prefix}narrow_{third + 1}", SLOT_INDICES[third], link))
    return total(terms)


def _left(correction: Correction, parts: Slotted) -> Expression:
    occupied, virtuals, local = parts.source.indices[:3], parts.source.indices[3:], {parts.source: W}
    for n in range(3):
        for name, whole in (("t1", t1), ("F", F_bare)):
            local[Factor(whole, (occupied[n], virtuals[n]))] = tensor(f"{name}_{n + 1}", SLOT_INDICES[n])
    for m, n in combinations(range(3), 2):
        g = Factor(g_bare, (occupied[m], virtuals[m], occupied[n], virtuals[n]))
        t = Factor(t2, (occupied[m], occupied[n], virtuals[m], virtuals[n]))
        for name, whole in (("g", g), ("t", t)):
            local[whole] = tensor(f"{name}_{m + 1}{n + 1}", SLOT_INDICES[m], SLOT_INDICES[n])

    def localised(factor: Factor) -> Expression:
        if not (found := [local[image] for image, _ in factor.images() if image in local]):
            raise no_local_form(correction, f"its energy may read the triples, t1, t2, F_ov and (ia|jb), not {factor}")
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
    declarations, first, second = [], {0: moved(source, 0, 0)}, {}
    for axis in sorted({order.index(0) for order in weights} - {0}):
        first[axis] = tensor(f"first_from_{axis + 1}", FIRST, *inner[:axis], *inner[axis + 1 :])
        declarations.append(Intermediate(first[axis], moved(source, axis, 0), stored=True))
    for axis in sorted({order.index(2) for order in weights}):
        orders = [order for order in weights if order[axis] == 2]
        terms = (weights[order] * moved(first[order.index(0)], order.index(1), 1) for order in orders)
        second[axis] = tensor(f"third_from_{axis + 1}", *SLOT_INDICES[:2], inner[axis])
        declarations.append(Intermediate(second[axis], total(terms), stored=True))
    return [*declarations, Intermediate(result, total(moved(own, n, 2) for n, own in second.items()), stored=True)]


COMMON = (field_modes, field_step)
OF_A_TRIPLE = (triple_energy, triple_coupling)
