from dataclasses import replace

import pytest
from mpccgen.equations import (
    AUX,
    F_bare,
    J_bare,
    Jd,
    O,
    Q,
    V,
    a,
    b,
    c,
    ccsd,
    ccsdt,
    d,
    dcsd,
    dressing,
    g,
    i,
    j,
    k,
    l,
    mpcc,
    t1,
    t2,
    u,
)

from mpccgen.dsl import Definition, Diagram, Intermediate, P, Tensor
from mpccgen.emit import load
from mpccgen.solve.choice import choose
from mpccgen.solve.kernels.declarations import declaration
from mpccgen.solve.kernels.keys import Key, Role
from mpccgen.solve.kernels.modules import module_of
from mpccgen.solve.low_levels import DENSE
from mpccgen.workbench.check import TOLERANCE, compare_equations, kernel_error
from mpccgen.workbench.theories import CCSD, CCSDT, theory_for, theory_named


def differences(method):
    return {(d.diagrams, d.kind) for comparison in compare_equations(method) for d in comparison.differences}


def test_ccsd_passes(command):
    status, out, _ = command("check", "ccsd")
    assert status == 0
    assert "Passed" in out


def test_pruning_is_no_difference():
    assert not differences(mpcc.prune("EPV"))


@pytest.mark.parametrize(("name", "factor"), [(d.name, (-1, 2, "1/2")[n % 3]) for n, d in enumerate(ccsd.diagrams)])
def test_a_changed_sign_or_factor_names_its_diagram(name, factor):
    assert differences(ccsd.scale(name, factor)) == {((name,), "misweighted")}


@pytest.mark.parametrize(
    ("name", "expression", "kinds"),
    [
        ("PPL", g[a, d, b, c] * t2[i, j, c, d], {"missing", "extra"}),
        ("HHL", g[i, k, j, l] * t2[k, l, a, b], {"missing", "extra"}),  # right only for Hermitian integrals
        ("F", -2 * t2[j, k, b, c] * g[k, c, l, d] * t2[i, l, a, d], {"missing", "misweighted"}),  # now A's product
    ],
)
def test_a_changed_index_names_its_diagram(name, expression, kinds):
    assert differences(ccsd.replace(name, expression)) == {((name,), kind) for kind in kinds}


def test_a_fault_in_the_shipped_diagrams_is_named_too(monkeypatch):
    monkeypatch.setattr("mpccgen.equations.methods.ccsd", broken := ccsd.scale("E", -1))
    assert differences(broken) == {(("E",), "misweighted")}


def test_another_spelling_is_no_difference():
    M = Tensor("M", (AUX, V, O))
    factor = Intermediate(M[Q, a, i], u[i, k, a, c] * J_bare[Q, k, c])
    square = (Jd[Q, a, i] + M[Q, a, i]) * (Jd[Q, b, j] + M[Q, b, j]) - g[a, i, b, j]
    assert not differences(ccsd.define(factor).remove("ring", "A", "B").add(Diagram("rings", square)))


def test_the_energy_and_the_dressing_are_checked(monkeypatch):
    assert differences(ccsd.with_energy(ccsd.energy - g[i, b, j, a] * t1[i, a] * t1[j, b])) == {
        (("energy",), "misweighted")
    }
    wrong = Definition(Jd[Q, a, c], J_bare[Q, a, c] + t1[k, a] * J_bare[Q, k, c])
    monkeypatch.setattr(dressing, "HAMILTONIAN", (wrong, *dressing.HAMILTONIAN))
    assert {names for names, _ in differences(ccsd)} == {("dressing",)}


def test_dcsd_differs_as_expected(command):
    assert differences(dcsd) == {(("EPV",), "misweighted"), *(((name,), "missing") for name in "CDEF")}
    expected = [word for name in "CDEF" for word in ("--expect", name)]
    status, out, _ = command("check", "dcsd", *expected)
    assert (status, "differ from CCSD in: EPV." in out) == (1, True)
    assert command("check", "dcsd", *expected, "--expect", "EPV")[0] == 0
    assert command("check", "dcsd", "--expect", "EPW")[0] == 2


def test_a_kernel_of_other_equations_fails(command, monkeypatch):
    kernel = declaration(Key(Role.RESIDUAL, choose(ccsd.add(Diagram("slip", P(t1[i, a] * t1[j, b]) / 10**5))), DENSE))
    assert kernel_error(load(kernel), kernel) < TOLERANCE
    assert kernel_error(module_of(Key(Role.RESIDUAL, choose("ccsd"), DENSE)), kernel) > TOLERANCE
    monkeypatch.setattr("mpccgen.workbench.check.module_of", lambda key: module_of(replace(key, method=choose("dcsd"))))
    status, out, _ = command("check", "ccsd")
    assert (status, "do not compute their equations: residual_dense" in out) == (1, True)


QCISD = """
from mpccgen.dsl import substitute
from mpccgen.equations.dressing import HAMILTONIAN, spin_sum

def part(diagram, *powers):
    "Its terms with these numbers of T1 and T2."
    terms = substitute(diagram, spin_sum, *(x for x in HAMILTONIAN if isinstance(x, Definition))).terms
    counts = [tuple(sum(x.tensor is t for x in term.factors) for t in (t1, t2)) for term in terms]
    return type(diagram)(tuple(term for term, count in zip(terms, counts) if count in powers))

linear = [(0, 0), (1, 0), (0, 1)]
singles, doubles = (sum(x.expression for x in ccsd.diagrams_of(r)) for r in ccsd.residuals)
method = ccsd.remove(*(x.name for x in ccsd.diagrams)).with_energy(g[i, a, j, b] * u[i, j, a, b])
method = method.add(Diagram("r1", part(singles, *linear, (1, 1))), Diagram("r2", part(doubles, *linear, (0, 2))))
"""


def test_another_theory_is_the_standard(method_file):
    def differing(method, name):
        comparisons = compare_equations(method, theory_named(name))
        return {diagram for comparison in comparisons for d in comparison.differences for diagram in d.diagrams}

    qcisd, ccd = choose(method_file(QCISD)), ccsd.remove("singles", "singles-mp1")
    assert not differing(qcisd, "QCISD")
    assert differing(qcisd.scale("r1", 2), "qcisd") == {"r1"}
    assert differing(qcisd, "lccsd") == {"r1", "r2"}
    assert not differing(ccd, "ccd")
    assert differing(ccd, "lccd") == {"EPV", *"ABCDEF"}
    rest = ccsd.remove("PPL", "HHL", "PHL", "ring", "EPV", *"ABCDEF")
    assert differing(rest, "cc2") == {"fock"}  # which is dressed
    assert not differing(rest.replace("fock", P(F_bare[b, c] * t2[i, j, a, c] - F_bare[k, j] * t2[i, k, a, b])), "cc2")


def test_a_method_with_triples_is_compared_with_ccsdt():
    assert [theory_for(choose(name)) for name in ("ccsdt", "mpccsdt", "ccsd-t")] == [CCSDT, CCSDT, CCSD]
    quick = CCSDT._replace(shipped=replace(ccsdt, residuals=ccsdt.residuals[:2]))  # the triples' own take seconds
    wrong = replace(ccsdt, diagrams=tuple(x for x in ccsdt.diagrams if x.name != "T3-singles"))
    found = {(x.diagrams, x.kind) for part in compare_equations(wrong, quick) for x in part.differences}
    assert found == {(("T3-singles",), "missing")}


def test_a_theory_from_a_file(command, method_file):
    own = "from mpccgen.transforms import similarity\ntheory = lambda F, W, T1, T2: [similarity(F + W, T1 + T2)] * 3"
    status, out, _ = command("check", "ccsd", "--theory", method_file(own, "own.py"))
    assert (status, "against the own of Wick's theorem" in out) == (0, True)
    for wrong in ("theory = 1", "theory = lambda F: F", "theory = lambda F, W, T1, T2: (F, W, t1)"):
        status, _, errors = command("check", "ccsd", "--theory", method_file(wrong))
        assert (status, "must define theory(F, W, T1, T2)" in " ".join(errors.split())) == (2, True)
    assert "Did you mean 'qcisd'" in command("check", "ccsd", "--theory", "qcis")[2]
