import random

import pytest
import sympy
from mpccgen.equations import O_F, V_F, Fd, O, a, b, c, d, g, i, j, mpcc, t1, t2, u
from random_kernels import GIVEN, SHAPES, indices_of, random_sum

from mpccgen.dsl import Tensor, from_sympy, substitute, to_sympy
from mpccgen.dsl.canonical import collect
from mpccgen.dsl.definitions import bind
from mpccgen.errors import InputError

TENSORS = [g, Fd, t1, t2, u]
G, T1, T2 = sympy.symbols("g t1 t2", cls=sympy.IndexedBase)
i_, j_, a_, b_, c_, d_ = sympy.symbols("i j a b c d", integer=True)


def same(first, second):
    return not collect(bind(first - second, sorted(first.open, key=repr)))


@pytest.mark.parametrize("diagram", mpcc.diagrams, ids=lambda diagram: diagram.name)
def test_every_diagram_comes_back(diagram):
    assert same(diagram.expression, from_sympy(to_sympy(diagram.expression), TENSORS))


@pytest.mark.parametrize("seed", range(30))
def test_random_expressions_come_back(seed):
    rng = random.Random(seed)
    expression = random_sum(rng, GIVEN, indices_of(rng.choice(SHAPES)))
    assert same(expression, from_sympy(to_sympy(expression), GIVEN))


def test_sympy_finds_the_same_open_indices():
    converted = to_sympy(mpcc["PPL"].expression / 3)
    assert {index.name for index in sympy.get_indices(converted)[0]} == set("ijab")
    assert converted.as_coeff_Mul()[0] == sympy.Rational(1, 3)


def test_plain_symbols_sums_powers_and_decimals():
    ladder = sympy.Sum(0.5 * G[a_, c_, b_, d_] * T2[i_, j_, c_, d_], (c_, 0, 9), (d_, 0, 9))
    assert same(from_sympy(ladder, TENSORS), g[a, c, b, d] * t2[i, j, c, d] / 2)
    assert same(from_sympy(T1[i_, a_] ** 2, TENSORS), t1[i, a] * t1[i, a])
    assert not substitute(from_sympy(sympy.S.Zero, TENSORS)).terms


def test_an_index_finds_a_nested_space_by_its_letter():
    (I,), (A,) = O_F.indices("I"), V_F.indices("A")
    assert from_sympy(T1[sympy.symbols("I A")], TENSORS, [O_F, V_F]) == t1[I, A]


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        (sympy.exp(T1[i_, a_]), "Cannot convert"),
        (1 / T1[i_, a_], "Cannot convert"),
        (T1[i_, a_] + 1, "Cannot convert 1"),
        (sympy.Sum(T1[i_, a_], (i_, 0, 3)), "summed over repeated indices"),
        (T1[i_ + 1, a_], "is not an index"),
        (T1[i_], "takes 2 indices"),
        (sympy.IndexedBase("t3")[i_], "Unknown tensor 't3'"),
        (T1[sympy.Idx("i", sympy.Symbol("n", integer=True)), a_], "No space has the size n"),
        ("t1[i,a]", "is not a SymPy expression"),
    ],
)
def test_what_is_no_polynomial_in_tensors_is_refused(expression, message):
    with pytest.raises(InputError, match=message):
        from_sympy(expression, [*TENSORS, Tensor("x", (O,))])
