"""Tensor hypercontraction: (pq|rs) = X[p,x] X[q,x] Z[x,y] X[r,y] X[s,y], summed over grid points x and y."""

from collections.abc import Mapping
from dataclasses import replace

from mpccgen.dsl import Definition, Expression, Index, Intermediate, Kernel, Method, Space, Tensor
from mpccgen.dsl.definitions import Declaration

from .dressing import Ft, dress, dressing, mean_field, spin_sum
from .embedding import energy, residuals
from .kernels import residual_kernel
from .tensors import AUX, MO, F_bare, Fd, J_bare, Jd, Q, a, c, g, i, k, p, q, r, s, spin_sign, t1

GRID = Space("grid", "r", "xyzw", pointwise=True)
SIZES = {"o": 50, "v": 500, "I": 20, "A": 100, "Q": 1500, "r": 3000}
x, y = GRID.indices("x y")
X, Z = Tensor("X", (MO, GRID)), Tensor("Z", (GRID, GRID), [(1, 0)])
U = Tensor("U", (AUX, GRID))  # Z = U' U, for a method that reads the three-index factors themselves
X_left, X_right = Tensor("X_left", X.spaces), Tensor("X_right", X.spaces)


def _bare(first: Index, second: Index, third: Index, fourth: Index) -> Expression:
    return X[first, x] * X[second, x] * Z[x, y] * X[third, y] * X[fourth, y]


# The singles dress each orbital by itself, so the dressed integrals are hypercontracted too.
HYPERCONTRACTED: tuple[Declaration, ...] = (
    Definition(X_left[i, x], X[i, x]),
    Intermediate(X_left[a, x], dressing(X[a, x] - t1[k, a] * X[k, x])),
    Intermediate(X_right[i, x], dressing(X[i, x] + t1[i, c] * X[c, x])),
    Definition(X_right[a, x], X[a, x]),
    Definition(g[p, q, r, s], X_left[p, x] * X_right[q, x] * Z[x, y] * X_left[r, y] * X_right[s, y]),
    Definition(Jd[Q, p, q], U[Q, x] * X_left[p, x] * X_right[q, x]),
    Definition(J_bare[Q, p, q], U[Q, x] * X[p, x] * X[q, x]),
    Definition(spin_sign[p], Expression()),
    Intermediate(Ft[p, q], F_bare[p, q] + mean_field(_bare)),
    *dress(lambda left, right: Fd[left, right], lambda left, right: Ft[left, right]),
)


def hypercontracted(method: Method, sizes: Mapping[str, int] = SIZES) -> Kernel:
    """`residuals(...) -> r1, r2, energy` of a closed shell, from t1, t2, the blocks of F, and X_o, X_v and Z."""
    kernel = residual_kernel(method, {**SIZES, **sizes})
    return replace(
        kernel,
        outputs=[*kernel.outputs, energy[()]],
        declarations=[*residuals(method), spin_sum, *HYPERCONTRACTED],
        summary=f"The residuals and the energy of {method.name}, on hypercontracted integrals.",
    )
