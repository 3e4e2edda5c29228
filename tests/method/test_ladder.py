"""The particle ladder over distinct pairs: its values, its costs, and the plans that take it."""

import tracemalloc

import numpy as np
import pytest
from embedded import water
from mpccgen.equations import ccsd

from mpccgen.calculation import planning
from mpccgen.calculation.ladder import Ladder, LadderShape
from mpccgen.calculation.plan import Plan
from mpccgen.calculation.planning import plan_job
from mpccgen.kernels.choice import choose
from mpccgen.runtime.threads import team

BUTADIENE = {"o": 15, "v": 189, "I": 15, "A": 71, "Q": 504}


def random_arrays(o, v, Q):
    normal = np.random.default_rng(0).normal
    J_vv, t2 = normal(size=(Q, v, v)), normal(size=(o, o, v, v))
    return normal(size=(Q, o, v)), J_vv + J_vv.transpose(0, 2, 1), t2 + t2.transpose(1, 0, 3, 2)


@pytest.mark.parametrize(("share", "threads"), [(1, 1), (0.5, 3), (0, 2)])
@pytest.mark.parametrize(("o", "v"), [(3, 7), (4, 2), (1, 1)])
def test_it_is_the_plain_contraction_in_every_pass(o, v, share, threads):
    J_ov, J_vv, t2 = random_arrays(o, v, 19)
    ladder = Ladder(LadderShape(o, v, 19, share), J_ov, J_vv)
    for t in (t2, t2**2):
        with team(threads):
            found = ladder(t)
        for name, J in (("ladder_vv", J_vv), ("ladder_ov", J_ov)):
            expected = np.einsum("Qpc,Qbd,ijcd->ijpb", J, J_vv, t)
            np.testing.assert_allclose(found[name], expected, atol=1e-10)


@pytest.mark.parametrize("share", [0, 1])
def test_it_predicts_its_memory(share):
    shape, (J_ov, J_vv, t2) = LadderShape(6, 50, 100, share), random_arrays(6, 50, 100)
    Ladder(shape, J_ov, J_vv)(t2)  # which imports the kernels
    tracemalloc.start()
    try:
        Ladder(shape, J_ov, J_vv)(t2)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= 8 * shape.held + shape.bytes_with(0, 8, threads=1) < 1.5 * peak


@pytest.mark.parametrize("method", ["ccsd", "dcsd", "mpcc(2)", ccsd.scale("HHL", "1/2")])
def test_the_energy_is_the_same(method, monkeypatch):
    def energy():
        return water(method=method).run(conv_tol=1e-8).e_corr

    expected, passes, contract = energy(), [], Ladder.__call__
    monkeypatch.setattr(planning, "LADDER_FROM", 1)
    monkeypatch.setattr(planning, "LADDER_PAYS", np.inf)
    monkeypatch.setattr(Plan, "ladder_pays", True)
    monkeypatch.setattr(Ladder, "__call__", lambda *arguments: passes.append(1) or contract(*arguments))
    assert energy() == pytest.approx(expected, abs=1e-9)
    assert passes


def test_ccsd_keeps_as_many_integrals_as_fit():
    free = plan_job(choose("ccsd"), BUTADIENE, 204)
    assert free.kept_ladder == 1
    assert free.flops < 3.2e12
    tight = plan_job(choose("ccsd"), BUTADIENE, 204, limit=free.bytes - 1e9)
    assert 0 < tight.kept_ladder < 1
    assert free.flops < tight.flops < 4e12
    assert plan_job(choose("ccsd"), BUTADIENE, 204, limit=1.2e9).ladder


def test_a_correction_takes_it_unless_the_fragment_has_few_occupied_orbitals():
    assert plan_job(choose("mpcc(2)"), BUTADIENE | {"o": 11, "I": 11}, 204).correction_ladder
    assert not plan_job(choose("mpcc(2)"), BUTADIENE | {"o": 60, "I": 3}, 249).correction_ladder
