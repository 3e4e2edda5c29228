"""The screened interaction W^F: the fragment's equations, collected by powers of a change in its amplitudes.

The coefficients are the blocks of a non-Hermitian Hamiltonian (f, w) on the fragment, in which the change obeys the
plain CCSD equations. Its excitation blocks are the residuals. Terms of rank 6 are left at the current amplitudes.
"""

from mpccgen.dsl import Definition, Expression, Method, Tensor, coefficient, substitute, variation

from .diagrams import driver
from .dressing import Ft, Operator, dress, mean_field
from .embedding import on_fragment, total, written_out
from .tensors import (
    MO,
    O_F,
    PAIR,
    V_F,
    A,
    B,
    C,
    D,
    Fd,
    I,
    J,
    Jd,
    K,
    L,
    Q,
    a,
    b,
    c,
    g,
    i,
    j,
    k,
    p,
    q,
    r,
    r1,
    r2,
    s,
    t2,
    u,
)

MO_F = O_F + V_F
f, w = Tensor("f", (MO_F, MO_F)), Tensor("w", (MO_F,) * 4, PAIR)  # w[p,r,q,s] is (pq|rs), so a ladder needs no copy
d1, d2 = Tensor("d1", (O_F, V_F)), Tensor("d2", (O_F, O_F, V_F, V_F), PAIR)
dg, half_dressed = Tensor("dg", (MO,) * 4), Tensor("gh", (MO,) * 4)
FRAGMENT_INTEGRALS = (Definition(Fd[p, q], f[p, q]), Definition(g[p, q, r, s], w[p, r, q, s]))  # undressed


def commutator(change: Operator, x: Operator) -> list[Definition]:
    """The blocks of [x, D1], which is how a dressed one-electron operator x changes with the singles."""
    return [
        Definition(change(k, c), Expression()),
        Definition(change(k, i), x(k, c) * d1[i, c]),
        Definition(change(a, c), -d1[k, a] * x(k, c)),
        Definition(change(a, i), x(a, c) * d1[i, c] - d1[k, a] * x(k, i)),
    ]


def by_singles(expression: Expression) -> Expression:
    """The first-order change with d1, but for the mean field's, which gives terms of rank 6."""
    changes = [
        Definition(g[p, q, r, s], dg[p, q, r, s] + dg[r, s, p, q]),
        *commutator(lambda x, y: Fd[x, y], lambda x, y: Fd[x, y]),
        *commutator(lambda x, y: Jd[Q, x, y], lambda x, y: Jd[Q, x, y]),
    ]
    return substitute(
        variation(expression, *changes), *commutator(lambda x, y: dg[x, y, r, s], lambda x, y: g[x, y, r, s])
    )


def by_doubles(expression: Expression) -> Expression:
    spin_summed = Definition(u[i, j, a, b], 2 * d2[i, j, a, b] - d2[i, j, b, a])
    return variation(expression, Definition(t2[i, j, a, b], d2[i, j, a, b]), spin_summed)


def screened_blocks(method: Method, f: Tensor = f, w: Tensor = w, *, complete: bool = True) -> list[Definition]:
    """Every block but the residuals. Pruning changes none of them: it removes only terms that lack T^F.

    Unless `complete`, the products of T2 with a change in the singles lag too. They cost as much as a macro-iteration,
    and the converged amplitudes do not depend on them.
    """
    singles, doubles = (
        written_out(total(map(on_fragment, method.diagrams_of(residual))), method)
        for residual in (r1[i, a], r2[i, j, a, b])
    )
    linear, coupled = by_doubles(doubles), by_singles(doubles if complete else on_fragment(driver))
    return [
        Definition(f[K, J], -coefficient(linear, d2[I, K, A, B])),
        Definition(f[K, C], -coefficient(by_doubles(singles), d2[I, K, C, A])),
        Definition(f[B, C], coefficient(linear, d2[I, J, A, C])),
        Definition(w[K, L, I, J], coefficient(linear, d2[K, L, A, B])),
        Definition(w[K, L, I, C], g[K, I, L, C]),
        Definition(w[K, A, J, I], -coefficient(coupled, d1[K, B])),
        Definition(w[K, A, J, C], -coefficient(linear, d2[K, I, B, C])),
        Definition(w[K, L, C, D], g[K, C, L, D]),
        Definition(w[K, B, C, J], -coefficient(linear, d2[I, K, C, A])),
        Definition(w[K, A, C, D], g[K, C, A, D]),
        Definition(w[A, B, I, C], coefficient(coupled, d1[J, C])),
        Definition(w[A, B, C, D], coefficient(linear, d2[I, J, C, D])),
    ]


def fragment_hamiltonian() -> list[Definition]:
    """The dressed integrals of (f, w). Being zero off the fragment, they narrow every sum to it."""
    return [
        *dress(lambda x, y: half_dressed[x, y, r, s], lambda x, y: w[x, r, y, s], Definition),
        *dress(lambda x, y: g[r, s, x, y], lambda x, y: half_dressed[r, s, x, y], Definition),
        Definition(Ft[p, q], f[p, q] + mean_field(lambda p, q, r, s: w[p, r, q, s])),
        *dress(lambda x, y: Fd[x, y], lambda x, y: Ft[x, y], Definition),
    ]
