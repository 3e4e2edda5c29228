"""What CCSDT adds to CCSD, in dressed integrals. Its intermediates are elements of exp(-T) H exp(T)."""

from mpccgen.dsl import Diagram, Intermediate, P, Tensor

from .tensors import PAIR, Fd, O, V, a, b, c, d, e, g, i, j, k, l, m, t2, t3, u

u3 = Tensor("u3", t3.spaces, [(0, 2, 1, 3, 5, 4)])  # t3, summed over the spin of its first electron
H_oo, H_vv = Tensor("H_oo", (O, O)), Tensor("H_vv", (V, V))
H_oooo, H_vvvv = Tensor("H_oooo", (O,) * 4, PAIR), Tensor("H_vvvv", (V,) * 4, PAIR)
H_ovvo, H_oovv = Tensor("H_ovvo", (O, V, V, O)), Tensor("H_oovv", (O, O, V, V))
H_vvvo, H_oovo = Tensor("H_vvvo", (V, V, V, O)), Tensor("H_oovo", (O, O, V, O))

INTERMEDIATES = (
    Intermediate(u3[i, j, k, a, b, c], 2 * t3[i, j, k, a, b, c] - t3[i, j, k, b, a, c] - t3[i, j, k, c, b, a]),
    Intermediate(H_oo[l, i], Fd[l, i] + g[l, d, m, e] * u[i, m, d, e]),
    Intermediate(H_vv[a, d], Fd[a, d] - g[l, d, m, e] * u[l, m, a, e]),
    Intermediate(H_oooo[i, j, l, m], g[l, i, m, j] + g[l, d, m, e] * t2[i, j, d, e]),
    Intermediate(H_vvvv[a, b, d, e], g[a, d, b, e] + g[l, d, m, e] * t2[l, m, a, b]),
    Intermediate(H_oovv[l, i, a, d], g[l, i, a, d] - g[l, e, m, d] * t2[m, i, a, e]),
    Intermediate(H_ovvo[l, d, a, i], g[l, d, a, i] + g[l, d, m, e] * u[i, m, a, e] - g[l, e, m, d] * t2[i, m, a, e]),
    Intermediate(
        H_vvvo[b, d, a, i],
        g[b, d, a, i]
        + g[b, d, m, e] * u[i, m, a, e]
        - g[b, e, m, d] * t2[i, m, a, e]
        - g[a, e, m, d] * t2[m, i, b, e]
        + g[l, d, m, i] * t2[l, m, b, a]
        - g[l, d, m, e] * u3[m, l, i, e, b, a],
    ),
    Intermediate(
        H_oovo[l, j, c, k],
        g[l, j, c, k]
        + Fd[l, d] * t2[j, k, d, c]
        + g[l, j, m, e] * u[k, m, c, e]
        - g[m, j, l, e] * t2[k, m, c, e]
        - g[m, k, l, e] * t2[j, m, e, c]
        + g[l, d, c, e] * t2[j, k, d, e]
        + g[l, d, m, e] * u3[m, j, k, e, d, c],
    ),
)

DIAGRAMS = (
    Diagram(
        "T3-singles",
        (t3[i, j, k, a, b, c] - t3[i, j, k, c, b, a]) * (2 * g[j, b, k, c] - g[j, c, k, b]),
        title="singles from the triples",
    ),
    Diagram(
        "T3-doubles",
        P(
            Fd[k, c] * u3[k, i, j, c, a, b] / 2
            + g[b, d, k, c] * u3[k, i, j, c, a, d]
            - g[l, j, k, c] * u3[k, i, l, c, a, b]
        ),
        title="doubles from the triples",
    ),
    Diagram(
        "T3-driver",
        P(H_vvvo[b, d, a, i] * t2[k, j, c, d] - H_oovo[l, j, c, k] * t2[i, l, a, b]),
        title="triples from the doubles",
    ),
    Diagram(
        "T3-fock",
        P(H_vv[a, d] * t3[i, j, k, d, b, c] - H_oo[l, i] * t3[l, j, k, a, b, c]) / 2,
        title="triples: Fock operator",
    ),
    Diagram("T3-PPL", P(H_vvvv[a, b, d, e] * t3[i, j, k, d, e, c]) / 2, title="triples: particle-particle ladder"),
    Diagram("T3-HHL", P(H_oooo[i, j, l, m] * t3[l, m, k, a, b, c]) / 2, title="triples: hole-hole ladder"),
    Diagram("T3-ring", P(H_ovvo[l, d, a, i] * u3[l, j, k, d, b, c]) / 2, title="triples: ring"),
    Diagram(
        "T3-PHL",
        -P(H_oovv[l, i, a, d] * t3[l, j, k, d, b, c] / 2 + H_oovv[l, i, b, d] * t3[l, j, k, a, d, c]),
        title="triples: particle-hole ladder",
    ),
)
