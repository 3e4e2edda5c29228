"""The corrections that take MPCC to the accuracy of CCSD, and then of CCSD(T)."""

from mpccgen.dsl import Correction, Intermediate, Operation, P, Solve, Stream, Tensor, elementwise

from .tensors import O_F, PAIR, TRIPLE, V_F, A, B, C, D, F_bare, I, J, K, L, V, a, b, c, eps, g_bare, r1, r2, t1, t2, u

# One step towards CCSD, for the fragment's occupied orbitals and every virtual one; then the Lagrangian there.
d1, d2 = Tensor("d1", (O_F, V)), Tensor("d2", (O_F, O_F, V, V), PAIR)
t1_new, t2_new = t1[I, a] + d1[I, a], t2[I, J, a, b] + d2[I, J, a, b]

second_order = Correction(
    "second_order",
    2 * t1_new * r1[I, a] + t2_new * (2 * r2[I, J, a, b] - r2[I, J, b, a]),
    [
        Solve(d1[I, a], -r1[I, a], [-F_bare[K, I], F_bare[a, c]]),
        Solve(d2[I, J, a, b], -r2[I, J, a, b], [-F_bare[K, I], -F_bare[K, J], F_bare[a, c], F_bare[b, c]]),
    ],
    changes=[d1[I, a], d2[I, J, a, b]],
    lagrangian=True,
)

# (T), one triple of occupied orbitals at a time. The factors f make up for the virtual orbitals that were cut.
RANK_6, CYCLIC = (O_F, O_F, O_F, V_F, V_F, V_F), (0, 1, 2, 4, 5, 3)
W, Y, Z = Tensor("W", RANK_6, TRIPLE), Tensor("Y", RANK_6, [*TRIPLE, CYCLIC]), Tensor("Z", RANK_6, TRIPLE)
triple = Tensor("triple", (O_F, O_F, O_F), [(1, 0, 2), (0, 2, 1)])
E_all, E_kept, f = (Tensor(name, (O_F,)) for name in ("E_all", "E_kept", "f"))

W_abc, Y_abc, Z_abc = (tensor[I, J, K, A, B, C] for tensor in (W, Y, Z))
disconnected = P(g_bare[B, J, C, K] * t1[I, A] + t2[J, K, B, C] * F_bare[I, A]) / 2

triples = Correction(
    "triples",
    triple[I, J, K] * f[I] * f[J] * f[K] / 3,
    [
        Intermediate(W_abc, P(g_bare[B, D, A, I] * t2[K, J, C, D] - g_bare[C, K, J, L] * t2[I, L, A, B])),
        Intermediate(Y_abc, W_abc + W[I, J, K, B, C, A] + W[I, J, K, C, A, B]),
        Solve(Z_abc, 3 * W_abc + Y_abc - 2 * Y[I, J, K, A, C, B], [eps[I], eps[J], eps[K], -eps[A], -eps[B], -eps[C]]),
        Intermediate(triple[I, J, K], elementwise(W_abc + disconnected, Z_abc, over=[I, J, K])),
        *(Stream(block, over=[I, J, K]) for block in (W_abc, Y_abc, Z_abc, triple[I, J, K])),
        Intermediate(E_all[I], elementwise(u[I, J, a, b], g_bare[I, a, J, b], over=[I])),
        Intermediate(E_kept[I], elementwise(u[I, J, A, B], g_bare[I, A, J, B], over=[I])),
        Operation("capped_ratio", [E_all[I], E_kept[I]], [f[I]]),
    ],
    natural=True,
)
