"""Scaling, flop ceilings and the size of what is stored, all read from the schedules."""

from functools import cache

import pytest
from mpccgen.equations import ccsd, kernels, mpcc
from sympy import Poly, symbols

from mpccgen.compiler import plan
from mpccgen.compiler.cost import contractions, flops
from mpccgen.compiler.schedule import walk
from mpccgen.runtime import Executor
from mpccgen.solve.choice import choose
from mpccgen.solve.kernels.declarations import declaration
from mpccgen.solve.kernels.keys import Form, Key, Regime, Role
from mpccgen.solve.kernels.modules import module_of
from mpccgen.solve.low_levels import EXACT
from mpccgen.solve.planning import plan_for
from mpccgen.workbench.generate import known_keys

WHOLE, FRAGMENT = symbols("o v Q"), symbols("I A")
METHODS = {"mpcc": mpcc, "no-dca": mpcc.restore("C", "D", "E", "F"), "ccsd": ccsd}
HEXATRIENE = {"o": 22, "v": 270, "I": 22, "A": 16, "Q": 726}
BUTADIENE = {"o": 15, "v": 189, "I": 15, "A": 71, "Q": 504}


@cache
def schedule(method, kernel):
    choice = choose(METHODS[method])
    complete = Key(Role.INTERACTION, choice, EXACT, Form.LAPLACE, Regime.LOCAL)
    return plan(declaration((known_keys(choice) | {complete.name: complete})[kernel]))


def degree(cost, *sizes):
    return Poly(cost, *sizes).total_degree()


def shapes(planned):
    """Of every array, with a tile's axes left out."""
    tensors = {t for step in walk(planned.steps) for t in (*step.reads, *step.writes)} - planned.streams
    return ["".join(sorted(s.size for s in t.spaces if not s.size.startswith("tile"))) for t in tensors]


@pytest.mark.parametrize("method", ["mpcc", "no-dca"])
@pytest.mark.parametrize(
    "kernel",
    [
        *(name for name, key in known_keys(choose()).items() if key.low_level is EXACT),
        "residual_boundary_laplace_local",
    ],
)
def test_mpcc_stores_no_large_four_index_array_of_the_whole_space(method, kernel):
    for shape in shapes(schedule(method, kernel)):
        assert sum(map(shape.count, "ovQ")) < 4 or shape == "oooo", shape
        assert shape != "Qvv"


def test_ccsd_stores_nothing_with_three_virtual_indices():
    assert all(shape.count("v") < 3 for shape in shapes(schedule("ccsd", "residual_dense")))


@pytest.mark.parametrize("level", ["exact", "boundary"])
def test_the_laplace_low_level_is_quartic(level):
    first_order = mpcc.remove(*(diagram.name for diagram in mpcc.diagrams if not diagram.everywhere))
    low_level = plan(declaration(known_keys(choose(first_order))[f"residual_{level}_laplace_local"]))
    assert degree(flops(low_level), *WHOLE) == 4


@pytest.mark.parametrize("kernel", ["screen_exact_laplace_local", "interaction_exact_laplace_local"])
def test_the_screened_interaction_with_dca_is_quartic_times_the_fragment(kernel):
    for *_, cost in contractions(schedule("mpcc", kernel)):
        assert degree(cost, *WHOLE) < 4 or (degree(cost, *WHOLE), degree(cost, *FRAGMENT)) in [(4, 0), (4, 1)], cost


def test_the_spectral_form_is_quintic():
    assert degree(flops(schedule("mpcc", "residual_exact_spectral_local")), *WHOLE) == 5


def test_a_micro_iteration_knows_only_the_fragment():
    assert module_of(Key(Role.MICRO_LINEAR)).SIGNATURE.sizes == ("A", "I")
    assert degree(flops(plan(kernels.micro_linear())), *FRAGMENT) == 6


@pytest.mark.parametrize(
    ("method", "sizes", "iteration", "run"),
    [("mpcc", HEXATRIENE, 185, 965), ("mpcc", BUTADIENE, 220, 1450), ("ccsd", BUTADIENE, 1295, 7300)],
)
def test_gigaflop_ceilings(method, sizes, iteration, run):
    job = plan_for(choose(method), sizes)
    assert module_of(job.key(Role.RESIDUAL)).flops(job.sizes, Executor(threads=2)) <= iteration * 1e9
    assert job.flops <= run * 1e9


def test_the_cheaper_plan_is_chosen():
    def route(**sizes):
        job = plan_for(choose("mpcc"), sizes)
        return job.form, job.regime

    assert route(**HEXATRIENE) == ("spectral", "valence")
    assert route(o=57, v=675, I=8, A=3, Q=1836) == ("spectral", "local")
    assert route(o=600, v=7000, I=4, A=3, Q=19000) == ("laplace", "local")
