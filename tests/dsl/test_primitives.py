"""Signed and three-pair P, elementwise products, and declarations of the wrong type."""

import re
from itertools import permutations

import numpy as np
import pytest
from mpccgen.equations import O_F, O, V, a, b, c, i, j, k, mpcc, t1, t2

from mpccgen.compiler import interpret
from mpccgen.dsl import (
    Definition,
    Expression,
    Intermediate,
    Kernel,
    Method,
    Operation,
    P,
    Space,
    Stream,
    Tensor,
    coefficient,
    elementwise,
    from_sympy,
    substitute,
    to_sympy,
    variation,
)
from mpccgen.emit import load
from mpccgen.emit.notation import TEXT
from mpccgen.errors import DeclarationError

x, y, z = (Tensor(name, (O, O)) for name in "xyz")
e, s3 = Tensor("e", (O,)), Tensor("s3", (O, O, O, V, V, V))
skew = Tensor("skew", (O, O), antisymmetric=[(1, 0)])
(I,) = O_F.indices("I")
SIZES = {"o": 3, "v": 2, "I": 2}
rng = np.random.default_rng(0)
X, Y, Z, E, S3 = (rng.standard_normal([SIZES[space.size] for space in t.spaces]) for t in (x, y, z, e, s3))
ARRAYS = {"x": X, "y": Y, "z": Z, "e": E, "s3": S3}


def assert_gives(expression, out, expected, *declarations):
    """By the interpreter, and compiled."""
    result = Tensor("result", [index.space for index in out])[tuple(out)]
    kernel = Kernel("f", [result], [Definition(result, expression), *declarations], SIZES)
    np.testing.assert_allclose(interpret(kernel, ARRAYS, SIZES)[0], expected, atol=1e-12)
    module = load(kernel)
    sizes = {"n_I": SIZES["I"]} if "I" in module.SIGNATURE.sizes else {}
    np.testing.assert_allclose(module.f(*map(ARRAYS.get, module.SIGNATURE.arguments), **sizes), expected, atol=1e-12)


def test_a_signed_swap():
    assert_gives(P(x[i, j], (i, j), sign=-1), (i, j), X - X.T)


@pytest.mark.parametrize("sign", [1, -1])
def test_three_pairs(sign):
    def weight(order):
        return np.linalg.det(np.eye(3)[list(order)]) if sign < 0 else 1

    expected = sum(weight(order) * S3.transpose(*order, *(3 + n for n in order)) for order in permutations(range(3)))
    term = s3[i, j, k, a, b, c]
    assert P(term, sign=sign) == P(term, (i, j, k), (a, b, c), sign=sign)
    assert_gives(P(term, sign=sign), (i, j, k, a, b, c), expected)


def test_the_remedy_for_a_missing_antisymmetry_works():
    with pytest.raises(
        DeclarationError, match=re.escape("antisymmetrise it, for example with P(..., (i, j), sign=-1)")
    ):
        Definition(skew[i, j], x[i, j])
    assert_gives(skew[i, j], (i, j), X - X.T, Definition(skew[i, j], P(x[i, j], (i, j), sign=-1)))


xy = elementwise(x[i, j], y[i, j])
ELEMENTWISE = {
    "plain": (lambda: xy, (i, j), X * Y),
    "of three sums": (lambda: elementwise(x[i, j] + y[j, i], y[i, j], e[j]), (i, j), (X + Y.T) * Y * E),
    "partly summed": (lambda: elementwise(x[i, k], y[i, k], over=[i]), (i,), (X * Y).sum(1)),
    "added to a product": (lambda: xy + x[i, k] * y[k, j], (i, j), X * Y + X @ Y),
    "summed later": (lambda: xy * z[j, k], (i, k), (X * Y) @ Z),
    "renamed": (lambda: xy.rename({i: j, j: k}), (j, k), X * Y),
    "restricted": (lambda: xy.rename({i: I}), (I, j), (X * Y)[:2]),
    "traced": (lambda: xy.rename({i: j}), (), np.trace(X * Y)),
    "permuted": (lambda: P(xy, sign=-1), (i, j), X * Y - (X * Y).T),
    "substituted into": (lambda: substitute(xy, Definition(y[i, j], x[i, k] * z[k, j])), (i, j), X * (X @ Z)),
    "substituted": (lambda: substitute(z[i, k] * z[k, j], Definition(z[i, j], xy)), (i, j), (X * Y) @ (X * Y)),
    "varied": (lambda: variation(elementwise(x[i, j], x[i, j]), Definition(x[i, j], y[i, j])), (i, j), 2 * X * Y),
    "as a coefficient": (lambda: coefficient(xy * z[i, j], z[i, j]), (i, j), X * Y),
}


@pytest.mark.parametrize("case", ELEMENTWISE)
def test_elementwise(case):
    expression, out, expected = ELEMENTWISE[case]
    assert expression().open == set(out)
    assert_gives(expression(), out, expected)


def test_an_elementwise_product_is_told_from_a_sum():
    assert not (x[i, j] * y[i, j]).open
    assert coefficient(xy + x[i, j] * e[k] * e[k], x[i, j]) == substitute(e[k] * e[k])
    assert not x[i, j].rename({i: j}).open
    assert repr(xy) == "x[i,j] y[i,j] (no sum over i, j)"
    assert TEXT.formula(xy) == "x[i,j] y[i,j] (no sum over i,j)"
    assert not substitute(xy - elementwise(y[i, j], x[i, j])).terms


copy = [Definition(x[i, j], y[i, j])]
WRONG = {
    "is 1 or -1": lambda: P(x[i, j], sign=2),
    "in groups": lambda: P(x[i, j], i, j),
    "groups of two indices, or groups of three": lambda: P(s3[i, j, k, a, b, c], (i, j, k), (a, b)),
    "overlap": lambda: P(s3[i, j, k, a, b, c], (i, j), (j, k)),
    "swaps open indices of one space": lambda: P(t1[i, a], (i, a)),
    "the index i is used 3 times": lambda: Tensor("w", (O, O, O))[i, i, i],
    "the index k is used 4 times": lambda: elementwise(x[i, k] * e[k], y[i, k] * e[k]),
    "elementwise takes tensors with their indices": lambda: elementwise(x, y),
    "two or more operands": lambda: elementwise(x[i, j] * y[i, j]),
    "`over` must be a list": lambda: elementwise(x[i, j], y[i, j], over=i),
    "SymPy has no elementwise product": lambda: to_sympy(xy),
    "x[i,j] y[i,j] e[j]: declare it": lambda: to_sympy(elementwise(x[i, j], y[i, j], over=[j]) * e[j]),
    "The operation f takes tensors with their indices, not x": lambda: Operation("f", [x], [y]),
    "The operation f must be a list": lambda: Operation("f", x[i, j], [y[i, j]]),
    "Stream takes tensors with their indices": lambda: Stream(x, over=[i]),
    "over a list of its indices": lambda: Stream(x[i, j], over=i),
    "is a list like [(1, ev[a])": lambda: Intermediate(x[i, j], y[i, j], denominator=[e[i]]),
    "not [(1, e)]": lambda: Intermediate(x[i, j], y[i, j], denominator=[(1, e)]),
    "True or False": lambda: Intermediate(x[i, j], y[i, j], stored="no"),
    "The declarations of f must be a list": lambda: Kernel("f", [x[i, j]], copy[0], SIZES),
    "are a dictionary": lambda: Kernel("f", [x[i, j]], copy, [3]),
    "must be text": lambda: Kernel("f", [x[i, j]], copy, SIZES, summary=1),
    "a number of elements": lambda: Kernel("f", [x[i, j]], copy, SIZES, largest="1 GB"),
    "are a tuple of Diagram": lambda: Method("m", mpcc.residuals, (t1[i, a],), mpcc.energy),
    "`residuals` of m takes": lambda: Method("m", (t1, t2), (), mpcc.energy),
    "must be ASCII letters": lambda: Space("S", "s", ["i"]),
    "A union joins spaces": lambda: O + 1,
    "in one text": lambda: O.indices(["i", "j"]),
    "are a list like [(1, 0)]": lambda: Tensor("w", (O, O), symmetric=True),
    "is not a permutation": lambda: Tensor("w", (O, O), [(i, 0)]),
    "t2 needs its indices": lambda: 2 * t2,
    "Cannot subtract y": lambda: x[i, j] - y,
    "Cannot divide by e[i]": lambda: 1 / e[i],
    "Write a power": lambda: e[i] ** 2,
    "Expression() is zero": lambda: Expression(x[i, j]),
    "a dictionary of indices": lambda: x[i, j].rename({"i": "k"}),
    "it cannot become a": lambda: x[i, j].rename({i: a}),
    "each Definition as an argument": lambda: substitute(x[i, j], copy),
    "variation takes tensors": lambda: variation(x, *copy),
    "coefficient takes tensors": lambda: coefficient(x[i, j], x),
    "a list of Tensor": lambda: from_sympy(to_sympy(x[i, j]), [x[i, j]]),
}


@pytest.mark.parametrize("message", WRONG)
def test_a_wrong_declaration_is_explained(message):
    with pytest.raises(DeclarationError, match=re.escape(message)):
        WRONG[message]()


def test_substitution_does_not_lose_a_denominator():
    assert substitute(x[i, j], Intermediate(x[i, j], y[i, j], denominator=[(1, e[i])])) == x[i, j]
