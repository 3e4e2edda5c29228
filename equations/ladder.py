"""The particle ladder apart from its dressing, so that its integrals stay the same from pass to pass."""

from mpccgen.dsl import Definition, Diagram, Expression, Kernel, P, Space, Tensor

from .diagrams import PPL
from .tensors import AUX, PAIR, O, Q, V, a, b, c, d, g, i, j, k, l, t1, t2

# Arguments: t2[i,j,c,d] times the undressed (ac|bd), and times (kc|bd).
ladder_vv, ladder_ov = Tensor("ladder_vv", (O, O, V, V), PAIR), Tensor("ladder_ov", (O, O, O, V))

# What to add to the doubles' diagrams. It is zero, and it cancels the contraction in PPL.
LADDER_APART: Expression = (
    Diagram(
        PPL.name,
        ladder_vv[i, j, a, b]
        - P(t1[k, a] * ladder_ov[i, j, k, b])
        + t1[k, a] * t1[l, b] * g[k, c, l, d] * t2[i, j, c, d],
    ).traced
    - PPL.traced
)

# A panel holds (pc|bd) + (pd|bc), or the difference, for one orbital p: a row for each c >= d, a column for each b.
V_PAIRS, O_PAIRS = Space("V_pairs", "S", "S"), Space("O_pairs", "P", "P")
cd, ij = V_PAIRS.nth(0), O_PAIRS.nth(0)
SIZES = {"v": 200, "S": 20100, "P": 210, "Q": 600}

panel = Tensor("panel", (V_PAIRS, V))


def ladder_integrals() -> Kernel:
    row, pairs, W = Tensor("row", (V, AUX)), Tensor("pairs", (V_PAIRS, AUX)), Tensor("W", (V, V_PAIRS))
    summary = "(pa|cd) for one orbital p, from its row of J and the distinct pairs of J_vv."
    return Kernel(
        "ladder_integrals", [W[a, cd]], [Definition(W[a, cd], row[a, Q] * pairs[cd, Q])], SIZES, summary=summary
    )


def ladder_columns() -> Kernel:
    t, product = Tensor("t", (V_PAIRS, O_PAIRS)), Tensor("product", (V, O_PAIRS))
    summary = "A panel's product with the amplitudes of its rows."
    return Kernel(
        "ladder_columns",
        [product[b, ij]],
        [Definition(product[b, ij], panel[cd, b] * t[cd, ij])],
        SIZES,
        summary=summary,
    )


def ladder_rows() -> Kernel:
    t, product = Tensor("t", (V, O_PAIRS)), Tensor("product", (V_PAIRS, O_PAIRS))
    summary = "A panel's product with the amplitudes of its columns, which stands for its mirror image's."
    return Kernel(
        "ladder_rows", [product[cd, ij]], [Definition(product[cd, ij], panel[cd, b] * t[b, ij])], SIZES, summary=summary
    )
