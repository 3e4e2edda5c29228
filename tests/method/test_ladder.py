"""The undressed particle ladder: its values, its memory, and the plans that take it."""

import tracemalloc

import numpy as np
import pytest
from embedded import water
from mpccgen.equations import ccsd

from mpccgen.solve import ladder, planning
from mpccgen.solve.choice import choose
from mpccgen.solve.ladder import Ladder
from mpccgen.solve.planning import Budget, plan_for
from mpccgen.spin import by_spin

BUTADIENE = {"o": 15, "v": 189, "I": 15, "A": 71, "Q": 504}


def random_arrays(o, v, Q):
    normal = np.random.default_rng(0).normal
    J_vv, t2 = normal(size=(Q, v, v)), normal(size=(o, o, v, v))
    return {"J_ov": normal(size=(Q, o, v)), "J_vv": J_vv + J_vv.transpose(0, 2, 1)}, t2 + t2.transpose(1, 0, 3, 2)


@pytest.fixture
def always_apart(monkeypatch):
    """Returns the list of the passes that took the ladder apart."""
    passes, contract = [], Ladder.terms
    monkeypatch.setattr(planning, "LADDER_FROM", 1)
    monkeypatch.setattr(planning, "LADDER_PAYS", np.inf)
    monkeypatch.setattr(ladder, "EDGE", 6)
    monkeypatch.setattr(Ladder, "terms", lambda *arguments: passes.append(1) or contract(*arguments))
    return passes


@pytest.mark.parametrize(("o", "v", "threads"), [(3, 14, 2), (4, 2, 1), (1, 7, 3)])
def test_it_is_the_plain_contraction_in_every_pass(o, v, threads, monkeypatch):
    monkeypatch.setattr(ladder, "EDGE", 3)
    J, t2 = random_arrays(o, v, 19)
    operands = (apart := Ladder(o, v, 19, threads)).operands(J, np.dtype(float))
    for t in (t2, t2**2):
        found = apart.terms(t, operands)
        for block in ("vv", "ov"):
            expected = np.einsum("Qpc,Qbd,ijcd->ijpb", J[f"J_{block}"], J["J_vv"], t, optimize=True)
            np.testing.assert_allclose(found[f"ladder_{block}"], expected, atol=1e-10)


def test_it_predicts_its_memory():
    plan, (J, t2) = Ladder(6, 50, 100, 1), random_arrays(6, 50, 100)
    predicted = plan.held_bytes(8) + plan.bytes_with(0, 8)  # which imports the kernels
    tracemalloc.start()
    try:
        plan.terms(t2, plan.operands(J, np.dtype(float)))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= predicted < 1.5 * peak


@pytest.mark.parametrize("method", ["ccsd", "dcsd", "ccsd(t)", ccsd.scale("PPL", "9/10")])
def test_the_energy_is_the_same(method, request):
    expected = water(method=method).run(conv_tol=1e-8).e_corr
    passes = request.getfixturevalue("always_apart")
    assert water(method=method).run(conv_tol=1e-8).e_corr == pytest.approx(expected, abs=1e-9)
    assert passes


def test_the_density_is_the_same(request):
    expected = water(method="ccsd").run(conv_tol=1e-8).make_rdm1()
    passes = request.getfixturevalue("always_apart")
    assert water(method="ccsd").run(conv_tol=1e-8).make_rdm1() == pytest.approx(expected, abs=1e-7)
    assert passes


def test_ccsd_keeps_the_integrals_where_they_fit():
    kept, dressed = (plan_for(choose("ccsd"), BUTADIENE, budget=Budget(limit)) for limit in (4e9, 1.3e9))
    assert kept.ladder and kept.flops < 3.6e12
    assert min(lean.bytes for lean in kept.leaner()) < 1e9
    assert not dressed.ladder and dressed.micro_cycles and dressed.flops < 7.1e12


def test_other_runs_keep_the_dressed_ladder():
    cation = {name: by_spin([size, size]) if name != "Q" else size for name, size in BUTADIENE.items()}
    assert not plan_for(choose("mpcc"), BUTADIENE).ladder
    assert not plan_for(choose("ccsd"), cation).ladder
    assert not plan_for(choose("ccsd"), {"o": 5, "v": 53, "Q": 141}).ladder
