"""The local method's kernels that no diagram changes: MP2 in strips, and changes of basis."""

from mpccgen.dsl import Definition, Intermediate, Kernel, Space, Tensor, elementwise

from .regimes import LOCAL
from .tensors import AUX, O_F, V_F, A, B, J, J_bare, O, Q, V, a, b, i, j, k, m, n, t1

STRIP = Space("V_strip", "c", "c")  # a few of the second virtual index's values
c = STRIP.nth(0)
SIZES = LOCAL | {"c": 16}

t, g_strip, u = (Tensor(name, (O, O, STRIP, V)) for name in ("t", "g", "u"))  # t[i,j,c,a] is t2[i,j,a,c]
U = Tensor("U", (O, O))


def _first_order() -> list[Definition]:
    """From canonical orbitals, which U turns into the localised ones."""
    J_all, eps_o, eps_v = Tensor("J_all", (AUX, O, V)), Tensor("eps_o", (O,)), Tensor("eps_v", (V,))
    J_cut, eps_c = Tensor("J_cut", (AUX, O, STRIP)), Tensor("eps_c", (STRIP,))
    integrals, canonical = (Tensor(name, t.spaces) for name in ("integrals", "canonical"))
    gaps = [(1, eps_o[m]), (1, eps_o[n]), (-1, eps_v[a]), (-1, eps_c[c])]
    return [
        Intermediate(integrals[m, n, c, a], J_all[Q, m, a] * J_cut[Q, n, c]),
        Intermediate(canonical[m, n, c, a], integrals[m, n, c, a], denominator=gaps),
        Intermediate(t[i, j, c, a], U[m, i] * U[n, j] * canonical[m, n, c, a]),
        Intermediate(g_strip[i, j, c, a], U[m, i] * U[n, j] * integrals[m, n, c, a]),
    ]


def strip() -> Kernel:
    return Kernel("strip", [t[i, j, c, a]], _first_order(), SIZES, summary="MP2's t2[i,j,a,c], for a few c.")


def moments() -> Kernel:
    energies, norms, overlaps = (Tensor(name, (O, O)) for name in ("energies", "norms", "overlaps"))
    D1, D2, Y = Tensor("D1", (O, V, V)), Tensor("D2", (O, V, V)), Tensor("Y", (AUX, O, STRIP))
    sums = [
        Definition(energies[i, j], elementwise(u[i, j, c, a], g_strip[i, j, c, a], over=[i, j])),
        Definition(norms[i, j], elementwise(t[i, j, c, a], t[i, j, c, a], over=[i, j])),
        Definition(overlaps[i, k], u[i, j, c, a] * t[k, j, c, a]),
        Definition(D1[i, a, b], elementwise(t[i, j, c, a], t[i, j, c, b], over=[i])),
        Definition(D2[i, a, b], elementwise(t[j, i, c, a], t[j, i, c, b], over=[i])),
        Definition(Y[Q, i, c], u[j, i, c, a] * J_bare[Q, j, a]),
    ]
    declarations = [*_first_order(), Intermediate(u[i, j, c, a], 2 * t[i, j, c, a] - t[j, i, c, a]), *sums]
    summary = "A strip of Y, and its share of all else that is kept of MP2."
    return Kernel("moments", [each.left for each in sums], declarations, SIZES, summary=summary)


def weighted_density() -> Kernel:
    D, w, weighted = Tensor("D", (O, V, V)), Tensor("w", (O, O)), Tensor("weighted", t.spaces)
    declarations = [
        Intermediate(weighted[i, j, c, a], elementwise(w[i, j], t[i, j, c, a])),
        Definition(D[i, a, b], elementwise(weighted[i, j, c, a], weighted[i, j, c, b], over=[i])),
    ]
    summary = "A strip's share of D1, with each pair's amplitudes times w."
    return Kernel("weighted_density", [D[i, a, b]], declarations, SIZES, summary=summary)


J_row, x_row = Tensor("J_row", (AUX, O_F, V_F)), Tensor("x", (O_F, V_F, V_F))


def row_field() -> Kernel:
    Y, u_row = Tensor("Y", (AUX, V_F)), Tensor("u", x_row.spaces)
    declarations = [
        Intermediate(u_row[J, A, B], 2 * x_row[J, A, B] - x_row[J, B, A]),
        Definition(Y[Q, A], u_row[J, A, B] * J_row[Q, J, B]),
    ]
    return Kernel("row_field", [Y[Q, A]], declarations, LOCAL, summary="What a row's amplitudes x add to Y.")


def row_driver() -> Kernel:
    bare, J_own = Tensor("bare", x_row.spaces), Tensor("J_own", (AUX, V_F))
    declarations = [Definition(bare[J, A, B], J_own[Q, A] * J_row[Q, J, B])]
    return Kernel("row_driver", [bare[J, A, B]], declarations, LOCAL, summary="(ia|jb) for one i.")


def row_overlaps() -> Kernel:
    overlaps, y = Tensor("overlaps", (O_F,)), Tensor("y", x_row.spaces)
    declarations = [Definition(overlaps[J], elementwise(2 * x_row[J, A, B] - x_row[J, B, A], y[J, A, B], over=[J]))]
    summary = "The spin-summed overlap of two rows, pair by pair."
    return Kernel("row_overlaps", [overlaps[J]], declarations, LOCAL, summary=summary)


def singles_pairs() -> Kernel:
    energies = Tensor("energies", (O, O))
    coulomb = elementwise(t1[i, a], J_bare[Q, i, a], over=[i]) * elementwise(t1[j, b], J_bare[Q, j, b], over=[j])
    exchange = elementwise(t1[i, a] * J_bare[Q, j, a], t1[j, b] * J_bare[Q, i, b], over=[i, j])
    declarations = [Definition(energies[i, j], 2 * coulomb - exchange)]
    return Kernel("singles_pairs", [energies[i, j]], declarations, LOCAL, summary="Each pair's energy of t1 t1.")


# Any array of three axes: each has a size of its own.
AXES = [Space(f"axis_{letter}", f"m{axis}", letter) for axis, letter in enumerate("pqr", 1)]
NEW = Space("new", "n", "s")
AXES_SIZES = {"m1": 40, "m2": 450, "m3": 450, "n": 120}
x, old = Tensor("x", AXES), [space.nth(0) for space in AXES]


def _turn(name: str, axis: int) -> Kernel:
    new = [NEW.nth(0) if place == axis else index for place, index in enumerate(old)]
    y, C = Tensor("y", [index.space for index in new]), Tensor("C", (AXES[axis], NEW))
    turned = Definition(y[tuple(new)], x[tuple(old)] * C[old[axis], new[axis]])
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
    declarations = [Definition(G[old[0], other], x[tuple(old)] * x[other, old[1], old[2]])]
    summary = "An array times itself, over its last two axes."
    return Kernel("gram", [G[old[0], other]], declarations, AXES_SIZES, summary=summary)


KERNELS = (
    strip,
    moments,
    weighted_density,
    row_field,
    row_driver,
    row_overlaps,
    singles_pairs,
    turn_first,
    turn_middle,
    turn_last,
    gram,
)
