"""Functions of a denominator, and numbers given at run time."""

import numpy as np
import pytest
from mpccgen.equations import AUX, O, Q, V, a, b, c, i, j, k
from sympy import Abs, I, Symbol, exp, log, sin, sqrt, tanh

from mpccgen import InputError
from mpccgen.compiler import interpret
from mpccgen.dsl import Definition, Intermediate, Kernel, Solve, Stream, Tensor, parameter
from mpccgen.emit import load
from mpccgen.errors import NoAnalyticGradient
from mpccgen.runtime import Executor, eig
from mpccgen.transforms import jvp, vjp

t, energy = Tensor("t", (O, O, V, V), [(1, 0, 3, 2)]), Tensor("energy")
J, F, G, eo, ev = (
    Tensor("J", (AUX, O, V)),
    Tensor("F", (V, V)),
    Tensor("G", (O, O)),
    Tensor("eo", [O]),
    Tensor("ev", [V]),
)
source, TYPICAL, SIZES = J[Q, i, a] * J[Q, j, b], {"o": 20, "v": 200, "Q": 500}, {"o": 2, "v": 5, "Q": 3}
GAPS = [(-1, eo[i]), (-1, eo[j]), (1, ev[a]), (1, ev[b])]
OPERATOR = [F[a, c], F[b, c], -G[k, i], -G[k, j]]


def kernel(amplitudes):
    total = Definition(energy[()], parameter("kappa") * t[i, j, a, b] * source)
    return Kernel("f", [energy[()]], [amplitudes, Stream(t[i, j, a, b], over=[a, b]), total], TYPICAL)


def regularised(D, kappa):
    return D / (1 - exp(-kappa * D)) ** 2


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (regularised, lambda D: D / (1 - np.exp(-0.7 * D)) ** 2),
        (lambda x, unused, weight: sqrt(x**2 + weight) / 3, lambda D: np.sqrt(D**2 + 2) / 3),
        (lambda D: tanh(D) + log(Abs(1.5 + D)) + 1 / D, lambda D: np.tanh(D) + np.log(1.5 + D) + 1 / D),
    ],
)
def test_a_streamed_tensor_is_divided_by_the_function(function, expected, dtype):
    factors, occupied, virtual = np.random.default_rng(0).random((3, 2, 5)), -np.arange(1, 3) / 9, np.arange(5) / 3
    arrays = {"J": factors.astype(dtype), "eo": occupied, "ev": virtual, "kappa": 0.7, "weight": 2}
    declared = kernel(Intermediate(t[i, j, a, b], source, denominator=GAPS, function=function))
    module = load(declared)
    found = module.f(*(arrays[name.rstrip("_")] for name in module.SIGNATURE.arguments), executor=Executor(edge=2))
    gaps, integrals = (virtual - occupied[:, None]).ravel(), factors.reshape(3, -1).T @ factors.reshape(3, -1)
    value = 0.7 * np.sum(integrals**2 / expected(gaps + gaps[:, None]))
    assert [found, *interpret(declared, arrays, SIZES)] == pytest.approx(
        [value] * 2, rel=100 * float(np.finfo(dtype).eps)
    )
    assert module.memory(TYPICAL, Executor(threads=1)) < 8 * 20**2 * 200**2 / 2


def test_a_function_of_matrices_that_adds_a_number_is_a_shift():
    rng = np.random.default_rng(1)
    matrices = {
        name: np.diag(sign * np.arange(1, n + 1)) + rng.random((n, n)) / 9
        for name, n, sign in (("F", 5, 1), ("G", 2, -1))
    }
    arrays = matrices | {"J": rng.random((3, 2, 5)), "kappa": 0.7}
    declared = kernel(Solve(t[i, j, a, b], source, OPERATOR, shift="1/2", function=lambda D, kappa: D + kappa))
    (expected,) = interpret(kernel(Solve(t[i, j, a, b], source, OPERATOR, shift=1.2)), arrays, SIZES)
    found = [load(declared).f(**arrays, eig=eig), *interpret(declared, arrays, SIZES)]
    assert found == pytest.approx([float(expected)] * 2, rel=1e-12)


@pytest.mark.parametrize("derivative", [jvp, vjp])
def test_derivatives_are_refused(derivative):
    with pytest.raises(NoAnalyticGradient, match="function of a denominator"):
        derivative(kernel(Solve(t[i, j, a, b], source, OPERATOR, function=regularised)), [J])


@pytest.mark.parametrize(
    "function",
    [
        *("D + 1", lambda: 1, lambda D: np.exp(D), lambda D: max(D, 1), lambda D: sin(D), lambda D: D + Symbol("x")),
        *(lambda D: D + I, lambda D: 0, lambda D: "D", lambda D: D / 0, lambda x, D: x + D, lambda D, _x: D + _x),
    ],
)
def test_what_is_no_such_function_is_refused(function):
    with pytest.raises(InputError, match=r"function|cannot name"):
        Solve(t[i, j, a, b], source, OPERATOR, function=function)
