"""What `show` prints can be pasted back, and `cost` and `show` take any kernel."""

import json
import runpy
from xml.etree import ElementTree

import numpy as np
import pytest
import sympy
from random_kernels import OPERATIONS, random_arrays, random_kernel, random_sizes

from mpccgen.compiler import interpret
from mpccgen.dsl.digest import digest
from mpccgen.emit import load
from mpccgen.emit.script import kernel_script
from mpccgen.runtime import Executor
from mpccgen.solve.choice import choose

OWN = """
from sympy import S, exp, sqrt
x, (o1, v) = Tensor("g", (O, V_F)), (*O.indices("o1"), *V_F.indices("lambda"))
method = mpcc_2.define(Intermediate(x[i, v], elementwise(t1[i, v], t1[o1, v], F_bare[o1, v], over=[v]) * 2 / 3))
method = method.add(Diagram("it's\\n#", parameter("w") * x[i, v] * Fd[a, v] - 0 * t1[i, a], title='"\\\\'))
method = method.with_denominator(lambda D, w: sqrt(D**2 + w) / 3 + S(1) / 7 * exp(-0.1 * D)).given(w=1e-3).prune("EPV")
"""
KERNEL = """
from mpccgen.dsl import Kernel
y, z = Tensor("y", (V, V, V), antisymmetric=[(1, 0, 2)]), Tensor("z", (O_F, V))
F = Tensor("F", (O, V, V), antisymmetric=[(0, 2, 1)])
sizes = {"o": 900, "I": 800, "v": 900}
kernel = Kernel("f", [z[I, c]], [Definition(z[I, c], F[I, a, b] * y[a, b, c])], sizes, fixed=[y])
"""
STREAMED = """
from mpccgen.dsl import Kernel
x, total = Tensor("x", t2.spaces, t2.symmetric), Tensor("total")
declarations = [Intermediate(x[i, j, a, b], J_bare[Q, i, a] * J_bare[Q, j, b]), Stream(x[i, j, a, b], over=[a, b])]
declarations.append(Definition(total[()], x[i, j, a, b] * x[i, j, b, a]))
kernel = Kernel("f", [total[()]], declarations, {"o": 100, "v": 300, "Q": 100})
"""


@pytest.mark.parametrize("name", ["mpcc(t)", "dcsd", "mp2", "own"])
def test_a_shown_method_is_the_same_method(command, method_file, tmp_path, name):
    name = method_file(OWN) if name == "own" else name
    assert command("show", name, "--out", "pasted.py")[0] == 0
    pasted, original = choose(tmp_path / "pasted.py"), choose(name)
    assert digest(pasted) == digest(original)
    assert [(d.name, d.title) for d in pasted.diagrams] == [(d.name, d.title) for d in original.diagrams]


@pytest.mark.parametrize("seed", range(25))
def test_a_shown_kernel_computes_the_same(seed):
    kernel, sizes, names = random_kernel(seed), random_sizes(seed), {}
    exec(kernel_script(kernel), names)
    arrays = random_arrays(seed, sizes) | OPERATIONS
    for have, want in zip(interpret(names["kernel"], arrays, sizes), interpret(kernel, arrays, sizes), strict=True):
        np.testing.assert_allclose(have, want, atol=1e-10 * (1 + np.abs(want).max(initial=0)))
    assert list(map(type, names["kernel"].declarations)) == list(map(type, kernel.declarations))


def test_the_cost_of_a_kernel_is_a_polynomial(command, method_file):
    status, output, _ = command("cost", method_file(KERNEL), "--sizes", "v=10, I=3", "--json")
    prepare, apply = json.loads(output)["functions"]
    assert (status, prepare["flops"], apply["flops"], apply["scaling"]) == (0, 0, 2 * 3 * 45 * 10, "v³ I")
    I, v = sympy.symbols("I v")
    assert sympy.sympify(apply["polynomial"], {"I": I}).expand(func=True) == (I * v**2 * (v - 1)).expand()
    assert "Flops as a polynomial" in command("cost", "mine.py")[1]


def test_a_stream_is_priced_with_tiles_that_fit(command, method_file):
    file = method_file(STREAMED)

    def report(limit):
        return json.loads(command("cost", file, "--max-memory", limit, "--json")[1])

    roomy = report("100GB")
    tight = report(f"{roomy['peak_memory_bytes'] * 0.9 / 1e6}MB")
    ((function,), module) = tight["functions"], load(runpy.run_path(str(file))["kernel"])
    executor = Executor(**tight["executor"])
    assert function["loops"][0]["edge"] < roomy["functions"][0]["loops"][0]["edge"]
    assert function["flops"] == sum(x["flops"] for x in function["path"]) == module.flops(tight["sizes"], executor)
    assert module.memory(tight["sizes"], executor) < tight["peak_memory_bytes"] <= tight["memory_limit_bytes"]
    assert "does not fit in 1.00 MB" in command("cost", file, "--max-memory", "1MB")[1]


def test_the_views_of_a_kernel(command, method_file):
    file = method_file(KERNEL)
    assert "Definition(z[I,c], F[I,a,b] * y[a,b,c])" in command("show", file)[1]
    assert "y_packed = pack(y)" in command("show", file, "--after", "pack")[1]
    assert "y_{abc}" in command("show", file, "--format", "latex")[1]
    assert "v³ I" in command("show", file, "--format", "html")[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["cost", "--sizes", "Q=3"], "Unknown size 'Q'"),
        (["cost", "--sizes", "o=3"], "I counts a part of o"),
        (["cost", "--drop", "EPV"], "--drop is for a method"),
        (["show", "--format", "svg"], "holes and particles"),
        (["check"], "Only `cost` and `show`"),
    ],
)
def test_a_kernel_takes_no_option_of_a_method(command, method_file, arguments, message):
    status, _, errors = command(arguments[0], method_file(KERNEL), *arguments[1:])
    assert (status, message in " ".join(errors.split())) == (2, True)


def test_the_energy_and_the_corrections_have_rows_and_drawings(command, method_file):
    file = method_file("method = ccsd_t.remove('PPL', 'HHL', 'PHL', 'ring', 'EPV', 'singles', *'ABCDEF')")
    report = json.loads(command("cost", file, "--sizes", "o=10,v=100,Q=300,T=50", "--json", "--brief")[1])
    (triples,) = report["corrections"]
    assert (report["energy"]["scaling"], report["sizes"]["T"]) == ("o² v² Q", 50)
    assert triples["scaling"].startswith("A⁴ I³") and triples["flops"] == report["layers"][-1]["run_flops"]
    assert report["run_flops"] > triples["flops"] > 2 * 10**3 * 50**4 / 6
    texts = set(ElementTree.fromstring(command("show", file, "--format", "svg")[1]).itertext())
    assert {"energy", "triples", "W[I,J,K,A,B,C] ="} <= set(map(str.strip, texts))
