"""Density fitting, and the singles dressing that absorbs T1 into the integrals."""

from collections.abc import Callable

from mpccgen.dsl import Definition, Expression, Index, Intermediate, Stream, Tensor

from .tensors import AUX, MO, F_bare, Fd, J_bare, Jd, O, Q, V, a, b, c, g, i, j, k, p, q, r, s, t1, t2, u

Operator = Callable[[Index, Index], Expression]  # one electron's two indices to a tensor that has them
Ft = Tensor("Ft", (MO, MO))  # the Fock matrix of the density that T1 makes
M = Tensor("M", (AUX, V, O))

density_fitting = Definition(g[p, q, r, s], Jd[Q, p, q] * Jd[Q, r, s])
spin_sum = 2 * t2[i, j, a, b] - t2[i, j, b, a]


def dress(dressed: Operator, bare: Operator, kind: type[Definition] = Intermediate) -> list[Definition]:
    """The four blocks of exp(-T1) x exp(T1) for a one-electron operator x."""
    return [
        Definition(dressed(k, c), bare(k, c)),
        kind(dressed(k, i), bare(k, i) + bare(k, c) * t1[i, c]),
        kind(dressed(a, c), bare(a, c) - t1[k, a] * bare(k, c)),
        kind(dressed(a, i), bare(a, i) + bare(a, c) * t1[i, c] - t1[k, a] * dressed(k, i)),
    ]


def mean_field(integral: Callable[[Index, Index, Index, Index], Expression], singles: Tensor) -> Expression:
    """What singles add to the Fock matrix element (p, q)."""
    return singles[k, c] * (2 * integral(p, q, k, c) - integral(p, c, k, q))


dressed_fock = dress(lambda x, y: Fd[x, y], lambda x, y: Ft[x, y])

HAMILTONIAN = (
    density_fitting,
    Stream(J_bare[Q, a, b], over=[Q]),
    *dress(lambda x, y: Jd[Q, x, y], lambda x, y: J_bare[Q, x, y]),
    Intermediate(Ft[p, q], F_bare[p, q] + mean_field(lambda w, x, y, z: J_bare[Q, w, x] * J_bare[Q, y, z], t1)),
    *dressed_fock,
)

# With M, driver + ring + A + B is (Jd + M)(Jd + M), and EPV shifts the Fock matrix.
ring_factor = Intermediate(M[Q, a, i], u[i, k, a, c] * J_bare[Q, k, c], recognised=True)
