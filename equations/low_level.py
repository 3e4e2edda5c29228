"""The forms of T2 that satisfy driver + fock = 0 off the fragment. Each is a list of definitions of t2 and u.

With L the fock diagram and S the driver, the exact low level is t2 = L^-1[-S + X], where X lives on the fragment.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from mpccgen.dsl import Definition, Expression, Index, Intermediate, Method, Operation, P, Solve, Stream, Tensor
from mpccgen.dsl.definitions import Declaration
from mpccgen.errors import InputError
from mpccgen.transforms.laplace import laplace

from .diagrams import driver, fock
from .dressing import density_fitting, spin_sum
from .tensors import O_F, PAIR, V_F, A, B, Fd, I, J, O, V, a, b, c, i, j, k, t2, u

X = Tensor("X", (O_F, O_F, V_F, V_F), PAIR)
FOCK_OPERATOR = (-Fd[k, i], -Fd[k, j], Fd[a, c], Fd[b, c])  # L


def solving(expression: Expression) -> Expression:
    """Marked as serving the two diagrams that the low level solves."""
    sources = frozenset([driver.name, fock.name])
    return Expression(tuple(term._replace(sources=sources) for term in expression.terms))


def solved(source: Expression, form: str, t2: Tensor = t2, u: Tensor = u) -> list[Declaration]:
    """t2 = L^-1[source], and its u. Neither is stored: the Laplace form is a product, and the spectral one a stream."""
    solve = Solve(t2[i, j, a, b], solving(source), FOCK_OPERATOR)
    spin_summed = Intermediate(u[i, j, a, b], 2 * t2[i, j, a, b] - t2[i, j, b, a])
    if form == "laplace":
        return [*laplace(solve, [density_fitting]), spin_summed]
    return [solve, spin_summed, Stream(t2[i, j, a, b], over=[a, b]), Stream(u[i, j, a, b], over=[a, b])]


# The boundary low level adds to L^-1[-S] a change of the fragment block, and corrections where exactly one index is
# in the environment. Those are zero in the fragment's rows. They are solved for outside the kernel, which hands out
# L's two matrices with the open axis first.
t_free, u_free = (Tensor(name, (O, O, V, V), PAIR) for name in ("tfree", "ufree"))
Delta = Tensor("Delta", (O_F, O_F, V_F, V_F), PAIR)
Do, Dv = Tensor("Do", (O, O_F, V_F, V_F)), Tensor("Dv", (O_F, O_F, V, V_F))
Fo, Fv = Tensor("Fo", (O, O)), Tensor("Fv", (V, V))


def corrections(a: Index, b: Index) -> Expression:
    return Delta[i, j, a, b] + P(Do[i, j, a, b] + Dv[i, j, a, b])


class Doubles(NamedTuple):
    """What a low level gives the kernels."""

    description: str
    declarations: list[Declaration]  # of t2 and u
    first_order: Expression | None = None  # driver + fock, where it is known without evaluating them
    stored: bool = False  # all of t2 is the unknown


def exact(form: str) -> Doubles:
    declarations = solved(X[i, j, a, b] - driver.expression, form)
    return Doubles(f"the exact low level in {form} form", declarations, first_order=solving(X[i, j, a, b]))


def boundary(form: str) -> Doubles:
    declarations = [
        *solved(-driver.expression, form, t_free, u_free),
        Definition(Fo[i, k], Fd[k, i]),
        Definition(Fv[a, c], Fd[a, c]),
        Operation("boundary", [Fo[i, k], Fv[a, c], Delta[I, J, A, B]], [Do[i, J, A, B], Dv[I, J, a, B]]),
        Intermediate(t2[i, j, a, b], t_free[i, j, a, b] + corrections(a, b)),
        Intermediate(u[i, j, a, b], u_free[i, j, a, b] + 2 * corrections(a, b) - corrections(b, a)),
    ]
    return Doubles(f"the boundary low level in {form} form", declarations)


def with_denominator(doubles: Doubles, method: Method, operator: Sequence[Expression] | None) -> Doubles:
    """With the method's own L, or its function of L. With that, X is no longer driver + L t2, which is evaluated."""
    if not method.denominator and (doubles.stored or operator in (None, FOCK_OPERATOR)):
        return doubles
    solves = [d for d in doubles.declarations if isinstance(d, Solve) and d.head.tensor is t2]
    if not solves:
        raise InputError(f"{method.name} changes the denominator, so it needs the exact low level in spectral form.")
    own = replace(solves[0], operator=operator or FOCK_OPERATOR, function=method.denominator)
    changed = doubles._replace(declarations=[own, *(d for d in doubles.declarations if d not in solves)])
    if not method.denominator:
        return changed
    return Doubles(f"{doubles.description}, divided by {method.denominator.formula}", changed.declarations)


def dense(form: str | None = None) -> Doubles:
    """It is the same in every form."""
    return Doubles("all of T2 stored", [spin_sum], stored=True)
