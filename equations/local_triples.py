"""The local method's triples, in which each slot has its own orbital's virtuals. They follow from a correction."""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import reduce
from itertools import combinations
from operator import mul

from mpccgen.dsl import Correction, Definition, Expression, Index, Intermediate, Kernel, Space, Tensor
from mpccgen.dsl import elementwise as each
from mpccgen.dsl.terms import Factor
from mpccgen.transforms.slots import Slotted, by_slots, no_local_form

from . import tensors
from .embedding import total
from .local_kernels import OWN, X, s, tensor, x
from .tensors import A, B, D, F_bare, I, J, L, O, Q, V, a, b, eps, g_bare, i, t1, t2

TRIANGLE = Space("triangle", "p", "p")  # the pairs x >= y of an orbital's virtuals
NEAR = Space("near", "l", "l")  # the occupied orbitals that overlap it
MODES = Space("modes", "F", "F")  # of the fluctuating field, or a fragment's fitting functions
SLOTS = [Space(f"slot_{n}", f"n{n}", letters) for n, letters in enumerate(("ad", "be", "cf"), 1)]
SIZES = {"o": 37, "v": 440, "Q": 1100, "n": 80, "m": 80, "p": 3240, "l": 25, "F": 500, "L": 3}
SIZES |= {f"{size}{n}": length for size, length in (("n", 80), ("x", 210), ("y", 420)) for n in (1, 2, 3)}
SPINS = ("aaa", "aab", "abb")  # of an open shell's three slots, up to exchanging a and b
REPEATS = {"iij": (0, 1), "ijj": (1, 2)}  # the two slots of a closed shell's triple that hold the same orbital

p, l, F = (space.nth(0) for space in (TRIANGLE, NEAR, MODES))
FITTED = Definition(
    g_bare[tensors.p, tensors.q, tensors.r, tensors.s],
    tensors.J_bare[Q, tensors.p, tensors.q] * tensors.J_bare[Q, tensors.r, tensors.s],
)


def field_step() -> Kernel:
    """`root` is a square root of an orbital's density of virtuals, and `hole` the field on the orbital itself."""
    root = Tensor("root", (OWN, V))
    moved = Definition(
        tensor("moved", F, x, a), root[x, b] * tensor("J_modes", F, b, a) - tensor("hole", F) * root[x, a]
    )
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


class Triple:
    """The kernels of one kind of triple: a closed shell's of three orbitals, or one of `SPINS` or `REPEATS`."""

    def __init__(self, correction: Correction, kind: str = "") -> None:
        self.correction, self.twice = correction, REPEATS.get(kind, ())
        self.parts = _parts(correction, kind if kind in SPINS else "")
        self.exchanges = self.parts.exchanges_with_twice(*self.twice) if self.twice else self.parts.exchanges
        self.spaces = [SLOTS[min(self.twice) if n in self.twice else n] for n in range(3)]
        self.indices = tuple(map(Index, "abc", self.spaces))
        self.first, self.W, self.T, self.Z = self.indices[0], *map(self.array, "WTZ")

    def energy(self) -> Kernel:
        """With each orbital's mean energy."""
        energy = self.by_first("energy", self.left())
        declarations = [*self.amplitudes(), *self.exchanged(self.T, self.exchanges), energy]
        summary = "The energy of one ordered triple, by its first virtual."
        return Kernel("triple_energy", [energy.left], declarations, SIZES, summary=summary)

    def coupling(self) -> Kernel:
        """That, and what the rest of the occupied Fock matrix adds to it.

        The change is the exact amplitude less the one with mean energies, both by one quadrature, whose error largely
        cancels. The first has factors with mixed occupied orbitals, and all points side by side on the summed index.
        """
        left, reciprocal, mixed, change = map(self.array, ("left", "reciprocal", "mixed", "change"))
        point = Space("summed_points", "L", "s", pointwise=True).nth(0)
        decays = (tensor(f"decay_{n}", point, index) for n, index in enumerate(self.indices, 1))
        transposed = {tuple(map(order.index, range(3))): weight for order, weight in self.exchanges.items()}
        energies = [self.by_first("energy", self.T), self.by_first("coupling", change)]
        declarations = [
            *self.amplitudes(),
            Intermediate(left, self.left(), stored=True),
            *self.exchanged(left, transposed),
            Intermediate(reciprocal, reduce(mul, decays), stored=True),
            *self.connected(mixed, "mixed_", "y"),
            Intermediate(change, each(reciprocal, self.W) - mixed, stored=True),
            *energies,
        ]
        summary = "The energy of one ordered triple, and what the coupling of the occupied orbitals adds."
        return Kernel("triple_coupling", [own.left for own in energies], declarations, SIZES, summary=summary)

    def array(self, name: str) -> Expression:
        return tensor(name, *self.indices)

    def by_first(self, name: str, other: Expression) -> Definition:
        return Definition(tensor(name, self.first), each(other, self.Z, over=[self.first]))

    def amplitudes(self) -> list[Intermediate]:
        gaps = [(-1, tensor(f"gap_{n}", index)) for n, index in enumerate(self.indices, 1)]
        return [*self.connected(self.W, "", "x"), Intermediate(self.T, self.W, denominator=gaps, stored=True)]

    def connected(self, result: Expression, prefix: str, size: str) -> list[Intermediate]:
        """The six terms, as three products: the summed index of a pair's wide factor has those of both of its slots.

        Where an orbital is repeated, three of the terms are the transposes of the others, and so are left out.
        """
        terms, indices = [], self.indices
        for third in (n for n in range(3) if n not in self.twice[:1]):
            m, n = (slot for slot in range(3) if slot != third)
            link = Space(f"{prefix}link_{third + 1}", f"{size}{third + 1}", "xyz"[third]).nth(0)
            wide = tensor(f"{prefix}wide_{m + 1}{n + 1}", indices[m], indices[n], link)
            terms.append(wide * tensor(f"{prefix}narrow_{third + 1}", indices[third], link))
        if not self.twice:
            return [Intermediate(result, total(terms), stored=True)]
        half, (one, other) = self.array(f"{prefix}half"), (indices[n] for n in self.twice)
        whole = half + half.rename({one: other, other: one})
        return [Intermediate(half, total(terms), stored=True), Intermediate(result, whole, stored=True)]

    def left(self) -> Expression:
        source, indices = self.parts.source, self.indices
        occupied, virtuals, local = source.indices[:3], source.indices[3:], {source: self.W}
        for n in range(3):
            for name, whole in (("t1", t1), ("F", F_bare)):
                local[Factor(whole, (occupied[n], virtuals[n]))] = tensor(f"{name}_{n + 1}", indices[n])
        for m, n in combinations(range(3), 2):
            g = Factor(g_bare, (occupied[m], virtuals[m], occupied[n], virtuals[n]))
            t = Factor(t2, (occupied[m], occupied[n], virtuals[m], virtuals[n]))
            for name, factor in (("g", g), ("t", t)):
                local[factor] = tensor(f"{name}_{m + 1}{n + 1}", indices[m], indices[n])

        def localised(factor: Factor) -> Expression:
            if not (found := [local[image] for image, _ in factor.images() if image in local]):
                cause = f"its energy may read the triples, t1, t2, F_ov and (ia|jb), not {factor}"
                raise no_local_form(self.correction, cause)
            return found[0]

        return total(term.coefficient * reduce(mul, map(localised, term.factors)) for term in self.parts.left)

    def exchanged(self, source: Expression, weights: Mapping[tuple[int, ...], Fraction]) -> list[Intermediate]:
        """Z: the weighted sum of the source with its axes in other slots, which they reach by their spaces' overlaps.

        It fills one slot after another, so that the terms share their first and their last step: 8 products, not 12.
        """
        spaces, indices = self.spaces, self.indices
        overlaps = {(m, n): Tensor(f"S_{m + 1}{n + 1}", (spaces[m], spaces[n])) for m, n in combinations(range(3), 2)}
        inner = list(map(Index, "def", spaces))

        def moved(array: Expression, axis: int, slot: int) -> Expression:
            old, new = inner[axis], indices[slot]
            if axis == slot:
                return array.rename({old: new})
            return array * (overlaps[axis, slot][old, new] if axis < slot else overlaps[slot, axis][new, old])

        source = source.rename(dict(zip(indices, inner)))
        declarations, first, second = [], {0: moved(source, 0, 0)}, {}
        for axis in sorted({order.index(0) for order in weights} - {0}):
            first[axis] = tensor(f"first_from_{axis + 1}", self.first, *inner[:axis], *inner[axis + 1 :])
            declarations.append(Intermediate(first[axis], moved(source, axis, 0), stored=True))
        for axis in sorted({order.index(2) for order in weights}):
            orders = [order for order in weights if order[axis] == 2]
            terms = (weights[order] * moved(first[order.index(0)], order.index(1), 1) for order in orders)
            second[axis] = tensor(f"third_from_{axis + 1}", *indices[:2], inner[axis])
            declarations.append(Intermediate(second[axis], total(terms), stored=True))
        return [*declarations, Intermediate(self.Z, total(moved(own, n, 2) for n, own in second.items()), stored=True)]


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
