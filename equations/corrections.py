"""The corrections that take MPCC to the accuracy of CCSD, and then of CCSD(T)."""

from mpccgen.dsl import Correction, Definition, Intermediate, Operation, P, Solve, Stream, Tensor

from .tensors import (
    AUX,
    O_F,
    PAIR,
    TRIPLE,
    V_F,
    A,
    B,
    C,
    D,
    F_bare,
    I,
    J,
    J_bare,
    K,
    L,
    Q,
    V,
    a,
    b,
    c,
    eps,
    g_bare,
    r1,
    r2,
    t1,
    t2,
    u,
)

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

# (T), one triple of occupied orbitals at a time. To make up for the virtual orbitals that were cut, each of the three
# has a factor. Its root is a matrix, which is taken into the amplitudes, and into the integrals G.
RANK_6, CYCLIC = (O_F, O_F, O_F, V_F, V_F, V_F), (0, 1, 2, 4, 5, 3)
W, Y, Z = Tensor("W", RANK_6, TRIPLE), Tensor("Y", RANK_6, [*TRIPLE, CYCLIC]), Tensor("Z", RANK_6, TRIPLE)
E_all, E_kept, E_root, E_inverse = (Tensor(name, (O_F, O_F)) for name in ("E_all", "E_kept", "E_root", "E_inverse"))
t1s, Fs, t2s = Tensor("t1s", (O_F, V_F)), Tensor("Fs", (O_F, V_F)), Tensor("t2s", (O_F, O_F, V_F, V_F), PAIR)
G, G_oo = Tensor("G", (AUX, O_F, V_F)), Tensor("G_oo", (AUX, O_F, O_F))

scaled: list[Definition | Operation] = [
    Intermediate(E_all[I, K], u[I, J, a, b] * g_bare[K, a, J, b]),
    Intermediate(E_kept[I, K], u[I, J, A, B] * g_bare[K, A, J, B]),
    Operation("root_of_ratio", [E_all[I, K], E_kept[I, K], eps[I]], [E_root[I, K], E_inverse[I, K]]),
    Intermediate(t1s[I, A], E_root[I, K] * t1[K, A]),
    Definition(Fs[I, A], E_root[I, K] * F_bare[K, A]),
    Intermediate(t2s[I, J, A, B], E_root[I, K] * E_root[J, L] * t2[K, L, A, B]),
    Intermediate(G[Q, I, A], E_root[I, K] * J_bare[Q, K, A]),
    Intermediate(G_oo[Q, J, L], E_root[J, I] * J_bare[Q, I, K] * E_inverse[K, L]),
]
W_abc, Y_abc, Z_abc = (tensor[I, J, K, A, B, C] for tensor in (W, Y, Z))
connected = P(J_bare[Q, B, D] * G[Q, I, A] * t2s[K, J, C, D] - G[Q, K, C] * G_oo[Q, J, L] * t2s[I, L, A, B])
disconnected = P(G[Q, J, B] * G[Q, K, C] * t1s[I, A] + t2s[J, K, B, C] * Fs[I, A]) / 2

triples = Correction(
    "triples",
    (W_abc + disconnected) * Z_abc / 3,
    [
        *scaled,
        Intermediate(W_abc, connected),
        Intermediate(Y_abc, W_abc + W[I, J, K, B, C, A] + W[I, J, K, C, A, B]),
        Solve(Z_abc, 3 * W_abc + Y_abc - 2 * Y[I, J, K, A, C, B], [eps[I], eps[J], eps[K], -eps[A], -eps[B], -eps[C]]),
        *(Stream(block, over=[I, J, K]) for block in (W_abc, Y_abc, Z_abc)),
    ],
    natural=True,
)
