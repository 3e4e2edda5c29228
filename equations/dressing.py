"""Density fitting, and the singles dressing that absorbs T1 into the integrals."""

from collections.abc import Callable

from mpccgen.dsl import Definition, Diagram, Expression, Index, Intermediate, Stream, Tensor
from mpccgen.dsl.definitions import Declaration

from .tensors import (
    AUX,
    MO,
    F_bare,
    Fd,
    J_bare,
    Jd,
    O,
    Q,
    V,
    a,
    b,
    c,
    d,
    g,
    i,
    j,
    k,
    l,
    p,
    q,
    r,
    s,
    spin_sign,
    t1,
    t2,
    u,
)

Operator = Callable[[Index, Index], Expression]  # one electron's two indices to a tensor that has them
Ft = Tensor("Ft", (MO, MO))  # the Fock matrix of the density that T1 makes
M = Tensor("M", (AUX, V, O))

density_fitting = Definition(g[p, q, r, s], Jd[Q, p, q] * Jd[Q, r, s])
spin_sum = Intermediate(u[i, j, a, b], 2 * t2[i, j, a, b] - t2[i, j, b, a])


def dressing(expression: Expression) -> Expression:
    """Marked, so that code and cost reports say what it serves."""
    return Diagram("dressing", expression).traced


def dress(dressed: Operator, bare: Operator, kind: type[Definition] = Intermediate) -> list[Definition]:
    """The four blocks of exp(-T1) x exp(T1) for a one-electron operator x."""
    return [
        Definition(dressed(k, c), bare(k, c)),
        kind(dressed(k, i), dressing(bare(k, i) + bare(k, c) * t1[i, c])),
        kind(dressed(a, c), dressing(bare(a, c) - t1[k, a] * bare(k, c))),
        kind(dressed(a, i), dressing(bare(a, i) + bare(a, c) * t1[i, c] - t1[k, a] * dressed(k, i))),
    ]


def mean_field(integral: Callable[[Index, Index, Index, Index], Expression]) -> Expression:
    """What T1 adds to the Fock matrix element (p, q)."""
    return dressing(t1[k, c] * (2 * integral(p, q, k, c) - integral(p, c, k, q)))


HAMILTONIAN: tuple[Declaration, ...] = (
    density_fitting,
    Definition(spin_sign[p], Expression()),
    Stream(J_bare[Q, a, b], over=[Q]),
    *dress(lambda x, y: Jd[Q, x, y], lambda x, y: J_bare[Q, x, y]),
    Intermediate(Ft[p, q], F_bare[p, q] + mean_field(lambda w, x, y, z: J_bare[Q, w, x] * J_bare[Q, y, z])),
    *dress(lambda x, y: Fd[x, y], lambda x, y: Ft[x, y]),
)

UNDRESSED = (density_fitting, Definition(Jd[Q, p, q], J_bare[Q, p, q]), Definition(Fd[p, q], F_bare[p, q]))

# With M, driver + ring + A + B is (Jd + M)(Jd + M), and EPV shifts the Fock matrix.
ring_factor = Intermediate(M[Q, a, i], u[i, k, a, c] * J_bare[Q, k, c], recognised=True)

# Undressed, (ac|bd) has eight symmetries and not two, so a quarter as many of its tiles are built. That pays from about
# 150 virtual orbitals on, where the tiles on the diagonals are few.
J_held, ladder = Tensor("J_held", (AUX, V, V), [(0, 2, 1)]), Tensor("ladder", (V,) * 4, [(2, 3, 0, 1), (1, 0, 2, 3)])
holding_J = Intermediate(J_held[Q, a, c], J_bare[Q, a, c], stored=True)
UNDRESSED_LADDER: tuple[Declaration, ...] = (
    holding_J,
    Intermediate(ladder[a, c, b, d], J_held[Q, a, c] * J_held[Q, b, d]),
    Stream(ladder[a, c, b, d], over=[a, c, b, d]),
    Definition(
        g[a, c, b, d],
        ladder[a, c, b, d]
        - t1[k, a] * J_bare[Q, k, c] * J_held[Q, b, d]
        - t1[l, b] * J_bare[Q, l, d] * J_held[Q, a, c]
        + t1[k, a] * t1[l, b] * g[k, c, l, d],
    ),
)
