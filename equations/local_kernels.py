"""The local method's kernels that no diagram changes: MP2 pair by pair, and changes of basis."""

from mpccgen.dsl import Definition, Expression, Index, Intermediate, Kernel, Space, Tensor, elementwise

from .regimes import LOCAL
from .tensors import AUX, O_F, V_F, A, B, F_bare, J, J_bare, O, Q, R, V, a, b, i, j, t1

OWN, OTHER = Space("own", "n", "xy"), Space("other", "m", "X")  # the virtuals of two orbitals
POINTS = Space("points", "L", "s")  # of a Laplace quadrature
x, X, s = (space.nth(0) for space in (OWN, OTHER, POINTS))
SIZES = LOCAL | {"n": 200, "m": 200, "L": 9}


def tensor(name: str, *indices: Index) -> Expression:
    return Tensor(name, [index.space for index in indices])[indices]


def _pair_energy(name: str, second: Index) -> Kernel:
    """By its first virtual, so that no sum in single precision is long."""
    K, t = (Tensor(own, (V, second.space)) for own in "Kt")
    gaps = [(-1, tensor("gap_1", a)), (-1, tensor("gap_2", second))]
    energies = [Definition(tensor("direct", a), elementwise(t[a, second], K[a, second], over=[a]))]
    if second.space is V:
        energies.append(Definition(tensor("exchange", a), elementwise(t[a, b], K[b, a], over=[a])))
    declarations = [
        Intermediate(K[a, second], tensor("J_1", Q, a) * tensor("J_2", Q, second), stored=True),
        Intermediate(t[a, second], K[a, second], denominator=gaps, stored=True),
        *energies,
    ]
    summary = f"MP2's terms for two canonical orbitals of {'like' if second.space is V else 'unlike'} spins."
    return Kernel(name, [each.left for each in energies], declarations, SIZES, summary=summary)


def pair_energy() -> Kernel:
    return _pair_energy("pair_energy", b)


def pair_energy_apart() -> Kernel:
    return _pair_energy("pair_energy_apart", X)


def field_response() -> Kernel:
    M, moved = Tensor("M", (AUX, AUX), [(1, 0)]), Tensor("moved", (AUX, O, V))
    declarations = [
        Intermediate(moved[Q, i, a], elementwise(tensor("J", i, Q, a), tensor("w", i, a)), stored=True),
        Definition(M[Q, R], moved[Q, i, a] * moved[R, i, a]),
    ]
    return Kernel("field_response", [M[Q, R]], declarations, SIZES, summary="How the electrons' field fluctuates.")


def pair_amplitudes() -> Kernel:
    t = Definition(tensor("t", x, X), -tensor("A_1", s, Q, x) * tensor("A_2", s, Q, X))
    return Kernel("pair_amplitudes", [t.left], [t], SIZES, summary="MP2's, from two orbitals' Laplace factors.")


def pair_integrals() -> Kernel:
    g = Definition(tensor("g", x, X), tensor("J_1", x, Q) * tensor("J_2", X, Q))
    return Kernel("pair_integrals", [g.left], [g], SIZES, summary="(ia|jb) of a pair, in its orbitals' own virtuals.")


def pair_exchange() -> Kernel:
    K = Definition(tensor("K", i, j), elementwise(J_bare[Q, i, j], J_bare[Q, i, j], over=[i, j]))
    return Kernel("pair_exchange", [K.left], [K], SIZES, summary="(ij|ij) of every pair.")


def direct_field() -> Kernel:
    """X runs over the own virtuals of all orbitals."""
    J_all, t, K = tensor("J_all", Q, X), tensor("t", x, X), tensor("K", x, X)
    sums = [Definition(tensor("Y", Q, x), J_all * t), Definition(tensor("energies", X), elementwise(t, K, over=[X]))]
    declarations = [Intermediate(K, tensor("J_i", Q, x) * J_all, stored=True), *sums]
    summary = "The direct terms of an orbital's screened field, and of its pairs' energies."
    return Kernel("direct_field", [each.left for each in sums], declarations, SIZES | {"m": 8000}, summary=summary)


def exchange_field() -> Kernel:
    Y, energies = tensor("Y", Q, a), tensor("energies", Q)
    declarations = [
        Intermediate(Y, tensor("J_j", Q, x) * tensor("t", x, a), stored=True),
        Definition(energies, elementwise(Y, tensor("J_i", Q, a), over=[Q])),
    ]
    summary = "A pair's exchange term of an orbital's screened field, and of its energy."
    return Kernel("exchange_field", [Y, energies], declarations, SIZES, summary=summary)


J_row = Tensor("J_row", (AUX, O_F, V_F))


def row_field() -> Kernel:
    Y = Definition(tensor("Y", Q, X), tensor("u", J, X, B) * J_row[Q, J, B])
    return Kernel("row_field", [Y.left], [Y], SIZES, summary="What a row's spin-summed amplitudes add to Y.")


def row_driver() -> Kernel:
    bare = Definition(tensor("bare", J, X, B), tensor("J_own", Q, X) * J_row[Q, J, B])
    return Kernel("row_driver", [bare.left], [bare], SIZES, summary="(ia|jb) for one i.")


def row_overlaps() -> Kernel:
    overlaps = Definition(tensor("overlaps", J), elementwise(tensor("x", J, X, A), tensor("y", J, X, A), over=[J]))
    return Kernel("row_overlaps", [overlaps.left], [overlaps], SIZES, summary="Of two rows, pair by pair.")


def singles_pairs() -> Kernel:
    exchange = elementwise(t1[i, a] * J_bare[Q, j, a], t1[j, b] * J_bare[Q, i, b], over=[i, j])
    terms = [
        Definition(tensor("alone", i), elementwise(t1[i, a], F_bare[i, a], over=[i])),
        Definition(tensor("charges", i, Q), elementwise(t1[i, a], J_bare[Q, i, a], over=[i, Q])),
        Definition(tensor("exchange", i, j), exchange),
    ]
    summary = "The parts of one spin's energy of t1, by orbitals."
    return Kernel("singles_pairs", [each.left for each in terms], terms, LOCAL, summary=summary)


# Any array of three axes: each has a size of its own.
AXES = [Space(f"axis_{letter}", f"m{axis}", letter) for axis, letter in enumerate("pqr", 1)]
NEW = Space("new", "n", "s")
AXES_SIZES = {"m1": 40, "m2": 450, "m3": 450, "n": 120}
array, old = Tensor("x", AXES), [space.nth(0) for space in AXES]


def _turn(name: str, axis: int) -> Kernel:
    new = [NEW.nth(0) if place == axis else index for place, index in enumerate(old)]
    y, C = Tensor("y", [index.space for index in new]), Tensor("C", (AXES[axis], NEW))
    turned = Definition(y[tuple(new)], array[tuple(old)] * C[old[axis], new[axis]])
    return Kernel(
        f"turn_{name}", [turned.left], [turned], AXES_SIZES, summary=f"An array with its {name} axis times C."
    )


def turn_first() -> Kernel:
    return _turn("first", 0)


def turn_middle() -> Kernel:
    return _turn("middle", 1)


def turn_last() -> Kernel:
    return _turn("last", 2)


def gram() -> Kernel:
    G, other = Tensor("G", (AXES[0], AXES[0])), AXES[0].nth(1)
    declarations = [Definition(G[old[0], other], array[tuple(old)] * array[other, old[1], old[2]])]
    summary = "An array times itself, over its last two axes."
    return Kernel("gram", [G[old[0], other]], declarations, AXES_SIZES, summary=summary)


def gram_of_last() -> Kernel:
    G, other = Tensor("G", (AXES[2], AXES[2])), AXES[2].nth(1)
    declarations = [Definition(G[old[2], other], array[tuple(old)] * array[old[0], old[1], other])]
    summary = "An array times itself, over its first two axes."
    return Kernel("gram_of_last", [G[old[2], other]], declarations, AXES_SIZES, summary=summary)


KERNELS = (
    *(pair_energy, pair_energy_apart, field_response, pair_amplitudes, direct_field, exchange_field),
    *(pair_integrals, pair_exchange, row_field, row_driver, row_overlaps, singles_pairs),
    *(turn_first, turn_middle, turn_last, gram, gram_of_last),
)
