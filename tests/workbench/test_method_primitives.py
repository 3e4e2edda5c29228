"""Method files that use Solve and elementwise products, in every command."""

import json

import pytest

import mpccgen
from mpccgen.compiler import order
from mpccgen.dsl.terms import MAX_OPERANDS

# The source is the operator applied to T2, so the solution is T2 and the method is mpcc.
SOLVED = """
x, F = Tensor("x", (O, O, V, V), [(1, 0, 3, 2)]), {}
source = P(F[b, c] * t2[i, j, a, c] - F[k, j] * t2[i, k, a, b]) + t2[i, j, a, b] / 4
solve = Solve(x[i, j, a, b], source, [F[a, c], F[b, c], -F[k, i], -F[k, j]], shift=0.25)
method = mpcc.define(solve).replace("HHL", g[k, i, l, j] * x[k, l, a, b])
"""
SQUARED = "method = ccsd.add(Diagram('square', elementwise(t2[i, j, a, b], t2[i, j, a, b])))"
NINE = """
v = V.indices(" ".join(f"v{{n}}" for n in range(18)))
product = t2[i, j, v[0], v[1]]
for n in range(0, 16, 2):
    product *= g[v[n + 2], v[n], v[n + 3], v[n + 1]]
method = {}.add(Diagram("nine", product.rename({{v[16]: a, v[17]: b}})))
"""
NINE_STREAMED = """
o = [i, *O.indices("o1 o2 o3 o4 o5 o6 o7 o8"), j]
v = [a, *V.indices("v1 v2 v3 v4 v5 v6 v7 v8"), b]
product = u[o[0], o[1], v[0], v[1]]
for n in range(1, 9):
    product *= u[o[n], o[n + 1], v[n], v[n + 1]]
method = mpcc.add(Diagram("nine", P(product)))
"""


@pytest.mark.parametrize("fock", ["F_bare", "Fd"])
def test_a_method_divides_by_the_fock_operator(water, method_file, fock):
    cc = mpccgen.MPCC(*water, method=method_file(SOLVED.format(fock))).run()
    assert cc.converged
    assert cc.e_corr == pytest.approx(mpccgen.MPCC(*water).run().e_corr, abs=1e-6)


def test_show_and_cost_of_a_solve(command, method_file):
    file = method_file(
        SOLVED.format("Fd") + "method = method.remove('PPL', 'PHL', 'ring', 'EPV', 'singles', *'ABCDEF')"
    )
    status, output, _ = command("show", file)
    assert status == 0
    assert "[Fd[a,c], Fd[b,c], -Fd[k,i], -Fd[k,j]]" in output and "shift=S(1) / 4" in output
    status, output, _ = command("show", file, "--format", "svg")
    assert status == 0
    status, output, _ = command("cost", file, "--sizes", "o=20,v=200,I=10,A=30,Q=500", "--json")
    assert status == 0
    savings = {diagram["name"]: diagram["pruning_saves"] for diagram in json.loads(output)["diagrams"]}
    assert savings["HHL"] is None


def test_t2_inside_a_solve_cannot_be_pruned(command, method_file):
    status, _, errors = command("generate", method_file(SOLVED.format("Fd")), "--drop", "HHL", "--out", "kernels")
    assert status == 2
    assert "'HHL' cannot be pruned" in errors


def test_an_elementwise_diagram_is_shown_as_one(command, method_file):
    status, output, _ = command("show", method_file(SQUARED))
    assert status == 0
    assert "elementwise(t2[i,j,a,b], t2[i,j,a,b], over=[i, j, a, b])" in output


def test_a_product_of_nine_tensors_is_compiled_or_refused(command, method_file):
    """In mpcc the dressed Jd_vv is never stored, and writing it out would double the terms sixteen times."""
    status, _, errors = command(
        "generate", method_file(NINE.format("ccsd")), "--out", ".", "--kernel", "residual_dense"
    )
    assert status == 0, errors
    status, _, errors = command("generate", method_file(NINE.format("mpcc")), "--out", "embedded")
    assert status == 2
    assert "'nine' gives too many products" in errors


def test_nine_streamed_amplitudes_are_ordered_without_the_symmetries_of_long_products(
    command, method_file, monkeypatch
):
    """Their rotations make one product of 37 factors, whose parts' symmetries would take most of the time."""
    lengths, symmetries = [], order.symmetries
    monkeypatch.setattr(order, "symmetries", lambda terms: lengths.append(len(terms[0].factors)) or symmetries(terms))
    status, _, errors = command(
        "generate", method_file(NINE_STREAMED), "--out", ".", "--kernel", "screen_exact_spectral_valence"
    )
    assert status == 0, errors
    assert max(lengths) == MAX_OPERANDS
