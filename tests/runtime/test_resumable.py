"""A long loop goes on from where another run stopped."""

import numpy as np
import pytest
from sympy import exp, tanh

from mpccgen.dsl import Definition, Intermediate, Kernel, Space, Stream, Tensor, elementwise
from mpccgen.emit import load
from mpccgen.runtime import Executor
from mpccgen.runtime.resumable import Resumable

O, V = Space("O", "o", "ijk"), Space("V", "v", "abc")
(i, j, k), (a, b, c) = O.indices("i j k"), V.indices("a b c")
ARRAYS = {"x": np.random.default_rng(0).standard_normal((3, 3, 2, 2)), "e": np.array([1.0, 2.0])}


def run(function, earlier=()):
    """The energy and the reports, from a module that is loaded anew."""
    W, x, e, E = Tensor("W", (O, O, O, V, V)), Tensor("x", (O, O, V, V)), Tensor("e", (V,)), Tensor("E")
    tile = W[i, j, k, a, b]
    product = elementwise(x[i, k, a, c], x[j, k, c, b], over=[k])
    declarations = [
        Intermediate(tile, product, denominator=[(1, e[a]), (1, e[b])], function=function),
        Stream(tile, over=[i, j, k]),
        Definition(E[()], tile * tile),
    ]
    module, reports = load(Kernel("f", [E[()]], declarations, {"o": 20, "v": 800})), []
    return module.f(**ARRAYS, executor=Resumable(Executor(threads=1), earlier, reports.append)), reports


@pytest.mark.parametrize("function", [None, lambda D: D + exp(D)], ids=["plain", "regularised"])
def test_only_the_same_loop_is_resumed(function):
    energy, reports = run(function)
    resumed, later = run(function, reports[0])
    assert resumed == pytest.approx(energy)
    assert later[0][0].done > reports[0][0].done

    _, other = run(lambda D: D + tanh(D), reports[0])
    assert other[0][0].done == reports[0][0].done
