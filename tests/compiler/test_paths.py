"""Products with too many factors for an exhaustive search."""

from dataclasses import replace
from functools import reduce
from operator import mul

import numpy as np
import pytest
from mpccgen.equations import O, V, a, b, i, j

from mpccgen.compiler.interpreter import interpret, random_arguments
from mpccgen.dsl import Definition, Kernel, Space, Tensor, elementwise
from mpccgen.emit import load
from mpccgen.report.document import as_text
from mpccgen.workbench import any_kernel

G, Z = Space("G", "r", "rstu", pointwise=True), Space("Z", "z", "z", pointwise=True)
(r, s), (z,), (p, q, m, n) = G.indices("r s"), Z.indices("z"), (O + V).indices("p q m n")
X, M, w = Tensor("X", (O + V, G)), Tensor("M", (G, G), [(1, 0)]), Tensor("w", (O + V, Z))
g, t, e = Tensor("g", (O + V,) * 4, [(2, 3, 0, 1)]), Tensor("t", (O, O, V, V), [(1, 0, 3, 2)]), Tensor("e")


def hypercontracted_mp2(integral):
    declarations = [
        Definition(g[p, q, m, n], X[p, r] * X[q, r] * M[r, s] * X[m, s] * X[n, s]),
        Definition(t[i, j, a, b], -elementwise(g[i, a, j, b], w[i, z] * w[j, z] * w[a, z] * w[b, z])),
        Definition(e[()], integral * t[i, j, a, b]),
    ]
    return Kernel("mp2", [e[()]], declarations, {"o": 100, "v": 1000, "r": 6000, "z": 8})


@pytest.mark.parametrize(("integral", "power", "most"), [(g[i, a, j, b], 3, 7.7e12), (g[i, b, j, a], 4, 1.3e14)])
def test_hypercontracted_mp2_has_its_known_scaling(integral, power, most):
    """The Coulomb term needs 4 r^3 z flops, and exchange a few times 2 o v r^2 z."""
    larger = replace(hypercontracted_mp2(integral), sizes={"o": 400, "v": 4000, "r": 24000, "z": 8})
    report = any_kernel.document(larger, "o=100,v=1000,r=6000")
    assert report["functions"][0]["flops"] < most
    assert (report["power"], report["fixed_sizes"]) == (power, ["z"])
    assert "not exhaustive" in as_text(any_kernel.sections(report, brief=True))


def test_that_path_gives_the_energy():
    kernel, sizes = hypercontracted_mp2(g[i, a, j, b]), {"o": 2, "v": 3, "r": 4, "z": 2}
    module = load(kernel)
    blocks = [
        Tensor(name, [{"o": O, "v": V, "r": G, "z": Z}[x] for x in axes], [(1, 0)] * (name == "M"))
        for name, axes in module.SIGNATURE.arguments.items()
    ]
    arrays = random_arguments(blocks, sizes, np.random.default_rng(0))
    assert module.mp2(**arrays) == pytest.approx(interpret(kernel, arrays, sizes)[0], rel=1e-10)


def test_a_full_search_is_not_remarked_on():
    indices, F = V.indices("a b c d f"), Tensor("F", (V, V))
    trace = reduce(mul, (F[x, y] for x, y in zip(indices, indices[1:] + indices[:1])))
    report = any_kernel.document(Kernel("f", [e[()]], [Definition(e[()], trace)], {"v": 10}), None)
    assert report["functions"][0]["exhaustive"]
    assert "not exhaustive" not in as_text(any_kernel.sections(report))
