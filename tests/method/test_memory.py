"""The plan's memory against what the kernels allocate, and leaner plans against the reference."""

import re
import tracemalloc

import numpy as np
import pytest
from embedded import water
from mpccgen.generated.common import correction_triples

from mpccgen import InputError
from mpccgen.compiler.interpreter import random_arguments
from mpccgen.compiler.restrict import restrict
from mpccgen.runtime import Domain, Executor, TileLoop, eig
from mpccgen.solve.choice import choose
from mpccgen.solve.kernels.declarations import declaration
from mpccgen.solve.kernels.modules import call, module_of
from mpccgen.solve.planning import Budget, plan_for
from mpccgen.workbench.generate import known_keys

OCTATETRAENE = {"o": 29, "v": 351, "I": 29, "A": 21, "Q": 948}


@pytest.mark.parametrize(
    ("method", "name"),
    [("mpcc", "residual_exact_spectral_valence"), ("mpcc", "screen_exact_spectral_local"), ("ccsd", "residual_dense")],
)
def test_a_kernel_predicts_its_memory(method, name):
    sizes, key, executor = (
        {"o": 10, "v": 60, "I": 8, "A": 12, "Q": 200},
        known_keys(choose(method))[name],
        Executor(threads=1),
    )
    arrays = random_arguments(restrict(declaration(key)).inputs, sizes, np.random.default_rng(0))
    arrays |= {"F_oo": -np.eye(10), "F_vv": np.eye(60), "t1": arrays["t1"] / 1e7}
    module = module_of(key)
    tracemalloc.start()
    try:
        call(module, **arrays, eig=eig, executor=executor)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= module.memory(sizes, executor) < 1.35 * peak


def test_a_lower_limit_spills_and_the_amount_that_a_refusal_names_is_enough():
    def planned(limit):
        Budget(limit).check(plan := plan_for(choose("mpcc"), OCTATETRAENE, budget=Budget(limit)))
        return plan

    free = planned(np.inf)
    assert not free.storage.spill
    assert planned(0.9 * free.bytes).storage.spill
    with pytest.raises(InputError, match="needs about") as refusal:
        planned(1e8)
    needed = 1e6 * int(re.search(r"about (\d+) MB", str(refusal.value))[1])
    assert planned(needed).bytes <= needed


def test_the_leanest_plan_keeps_tiles_that_are_worth_running():
    leanest = list(plan_for(choose("mpcc"), OCTATETRAENE).leaner())[-1]
    triangle = Domain((351, 351), ((0, 1), (1, 0)))
    loop = TileLoop(triangle, {(0,): lambda m, n: 10**7 * m * n}, 0, live=lambda m, n: 10**9)  # no tile fits the budget
    assert leanest.executor.edge_of(loop) >= 7


def test_the_leanest_plan_gives_the_same_energy(monkeypatch):
    expected, planned, plans = water().run(conv_tol=1e-9).e_corr, plan_for, []

    def leanest(*arguments, **options):
        plans.extend(planned(*arguments, **options).leaner())
        return plans[-1]

    monkeypatch.setattr("mpccgen.solve.solution.plan_for", leanest)
    lean = water().run(conv_tol=1e-9)
    assert plans[-1].storage.spill
    assert lean.e_corr == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("soft_budget", [None, 500_000])
def test_tiles_stay_long_where_shorter_ones_would_hold_as_much(soft_budget):
    """Each tile of this loop makes all of (ia|bc), and then adds it up."""
    loop = correction_triples.cost_at({"o": 11, "v": 189, "I": 11, "A": 189, "Q": 504}).loops[0]
    executor = Executor(2, soft_budget=soft_budget)
    assert executor.tile_count(loop) <= 12
    assert executor.in_flight(loop) < 1.2 * 2 * 11 * 189**3
