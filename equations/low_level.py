"""The forms of T2 that satisfy driver + fock = 0 off the fragment. Each is a list of definitions of t2 and u.

With L the fock diagram and S the driver, the exact low level is t2 = L^-1[-S + X], where X lives on the fragment.
"""

from typing import NamedTuple

from mpccgen.dsl import Definition, Expression, Index, Intermediate, Operation, P, Space, Stream, Tensor
from mpccgen.dsl.definitions import Declaration

from .diagrams import driver, fock
from .dressing import spin_sum
from .tensors import AUX, O_F, PAIR, V_F, A, B, Fd, I, J, Jd, O, Q, V, a, b, c, d, i, j, k, l, t2, u

X = Tensor("X", (O_F, O_F, V_F, V_F), PAIR)

# L acts on an occupied index through the transpose of the Fock matrix.
Fo, Fv = Tensor("Fo", (O, O)), Tensor("Fv", (V, V))
FOCK_BLOCKS = (Definition(Fo[i, k], Fd[k, i]), Definition(Fv[a, c], Fd[a, c]))


def solving(expression: Expression) -> Expression:
    """Marked as serving the two diagrams that the low level solves."""
    sources = frozenset([driver.name, fock.name])
    return Expression(tuple(term._replace(sources=sources) for term in expression.terms))


# The spectral form: in the eigenvectors of the Fock blocks, L is a denominator.
O_E, V_E = Space("O_eigen", "o", "wxyz"), Space("V_eigen", "v", "pqrs")
w, x = O_E.indices("w x")
p, q = V_E.indices("p q")
eo, Uo, Wo = Tensor("eo", (O_E,)), Tensor("Uo", (O, O_E)), Tensor("Wo", (O_E, O))  # W is the inverse of U
ev, Uv, Wv = Tensor("ev", (V_E,)), Tensor("Uv", (V, V_E)), Tensor("Wv", (V_E, V))
Z = Tensor("Z", (AUX, V_E, O_E))
tau, upsilon = (Tensor(name, (O_E, O_E, V_E, V_E), PAIR) for name in ("tau", "upsilon"))


def spectral(t2: Tensor = t2, u: Tensor = u, *, shifted: bool = True, symmetric: bool = False) -> list[Declaration]:
    """L^-1[-S + X], or unless `shifted` L^-1[-S]. With `symmetric` Fock blocks the eigenvectors are orthogonal."""
    source = -Z[Q, p, w] * Z[Q, q, x]
    if shifted:
        source += Wo[w, i] * Wo[x, j] * Wv[p, a] * Wv[q, b] * X[i, j, a, b]
    back = Uo[i, w] * Uo[j, x] * Uv[a, p] * Uv[b, q]
    gaps = [(1, ev[p]), (1, ev[q]), (-1, eo[w]), (-1, eo[x])]
    rotated = Wv[p, a] * Wo[w, i] * Jd[Q, a, i]
    return [
        *FOCK_BLOCKS,
        Operation("eig", [Fo[i, k]], [eo[w], Uo[i, w], Wo[w, i]]),
        Operation("eig", [Fv[a, c]], [ev[p], Uv[a, p], Wv[p, a]]),
        *([Definition(Wo[w, i], Uo[i, w]), Definition(Wv[p, a], Uv[a, p])] if symmetric else []),
        (Definition if symmetric else Intermediate)(Z[Q, p, w], solving(rotated)),
        Intermediate(tau[w, x, p, q], solving(source), denominator=gaps),
        Intermediate(upsilon[w, x, p, q], 2 * tau[w, x, p, q] - tau[w, x, q, p]),
        Stream(tau[w, x, p, q], over=[p, q]),
        Stream(upsilon[w, x, p, q], over=[p, q]),
        Intermediate(t2[i, j, a, b], back * tau[w, x, p, q]),
        Intermediate(u[i, j, a, b], back * upsilon[w, x, p, q]),
    ]


# The Laplace form: L^-1 is a sum over quadrature points of one propagator for each index. Go carries the weights.
POINTS = Space("Laplace", "L", "z", pointwise=True)
(z,) = POINTS.indices("z")
Go, Gv = Tensor("Go", (POINTS, O, O)), Tensor("Gv", (POINTS, V, V))
Y = Tensor("Y", (POINTS, AUX, V, O))


def laplace(t2: Tensor = t2, u: Tensor = u, *, shifted: bool = True) -> list[Declaration]:
    amplitudes = solving(-Y[z, Q, a, i] * Y[z, Q, b, j])
    if shifted:
        amplitudes += solving(Go[z, i, k] * Go[z, j, l] * Gv[z, a, c] * Gv[z, b, d] * X[k, l, c, d])
    return [
        *FOCK_BLOCKS,
        Operation("propagators", [Fo[i, k], Fv[a, c]], [Go[z, i, k], Gv[z, a, c]]),
        Intermediate(Y[z, Q, a, i], solving(Gv[z, a, c] * Go[z, i, k] * Jd[Q, c, k]), stored=True),
        Intermediate(t2[i, j, a, b], amplitudes),
        Intermediate(u[i, j, a, b], 2 * t2[i, j, a, b] - t2[i, j, b, a]),
    ]


FORMS = {"spectral": spectral, "laplace": laplace}

# The boundary low level adds to L^-1[-S] a change of the fragment block, and corrections where exactly one index is
# in the environment. Those are zero in the fragment's rows.
t_free, u_free = (Tensor(name, (O, O, V, V), PAIR) for name in ("tfree", "ufree"))
Delta = Tensor("Delta", (O_F, O_F, V_F, V_F), PAIR)
Do, Dv = Tensor("Do", (O, O_F, V_F, V_F)), Tensor("Dv", (O_F, O_F, V, V_F))


def corrections(a: Index, b: Index) -> Expression:
    return Delta[i, j, a, b] + P(Do[i, j, a, b] + Dv[i, j, a, b])


class Doubles(NamedTuple):
    """What a low level gives the kernels."""

    description: str
    declarations: list[Declaration]  # of t2 and u
    first_order: Expression | None = None  # driver + fock, where it is known without evaluating them
    stored: bool = False  # all of t2 is the unknown


def exact(form: str) -> Doubles:
    return Doubles(f"the exact low level in {form} form", FORMS[form](), first_order=solving(X[i, j, a, b]))


def boundary(form: str) -> Doubles:
    declarations = [
        *FORMS[form](t_free, u_free, shifted=False),
        Operation("boundary", [Fo[i, k], Fv[a, c], Delta[I, J, A, B]], [Do[i, J, A, B], Dv[I, J, a, B]]),
        Intermediate(t2[i, j, a, b], t_free[i, j, a, b] + corrections(a, b)),
        Intermediate(u[i, j, a, b], u_free[i, j, a, b] + 2 * corrections(a, b) - corrections(b, a)),
    ]
    return Doubles(f"the boundary low level in {form} form", declarations)


def dense() -> Doubles:
    return Doubles("all of T2 stored", [spin_sum], stored=True)
