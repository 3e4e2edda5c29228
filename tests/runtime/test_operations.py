from itertools import permutations

import numpy as np
import pytest
from scipy.linalg import expm

from mpccgen.runtime import add, contract, divide, eig, fresh, packed
from mpccgen.runtime.quadrature import Quadrature, Refitted, fit_reciprocal
from mpccgen.runtime.threads import default_threads, each, in_order, team

rng = np.random.default_rng(0)
SIZES = {"a": 90, "b": 70, "c": 3, "k": 60, "l": 900, "z": 5}


@pytest.mark.parametrize(
    "spec",
    ["ack,kb->bac", "kb,lk->bl", "ak,zkb->zab", "zak,zbk->zab", "clk,zlk->cz", "za,zb->abz", "ab,ab->", "lkc,k->lc"],
)
def test_products_shared_among_threads(spec):
    left, right = (rng.standard_normal([SIZES[x] for x in side]) for side in spec.split("->")[0].split(","))
    with team(3):
        np.testing.assert_allclose(contract(spec, left, right, -0.5), -0.5 * np.einsum(spec, left, right), atol=1e-9)


def test_the_operand_of_higher_rank_sets_the_precision():
    large = np.ones((2, 3, 4), np.float32)
    assert contract("abc,cd->abd", large, np.ones((4, 4))).dtype == np.float32
    assert contract("abc,abc->", large, large).dtype == np.float64


def test_elementwise_steps_shared_among_threads():
    x, (first, second) = rng.standard_normal((80, 80, 80)), 1 + rng.random((2, 80))
    expected = (x + x.transpose(1, 0, 2)) / (first[:, None, None] + second)
    with team(3):
        add(x, x.transpose(1, 0, 2))
        divide(x, (0, first), (2, second))
        assert packed(x, float) is x
        np.testing.assert_allclose(packed(x.T, float), expected.T)


def test_a_failing_tile_ends_the_loop_and_the_blas_gets_its_threads_back():
    before = default_threads()
    with pytest.raises(ZeroDivisionError), team(2):
        each(lambda n: 1 / n, [1, 0, 2])
    assert default_threads() == before


@pytest.mark.parametrize("asymmetry", [0, 1e-4, 1e-2])
def test_eigenvectors_of_a_nearly_symmetric_matrix(asymmetry):
    turn = np.linalg.qr(rng.standard_normal((12, 12)))[0]
    similar = turn + asymmetry * rng.standard_normal((12, 12))
    matrix = similar @ np.diag([1, 1, 1, *range(2, 11)]) @ np.linalg.inv(similar)
    values, vectors, inverse = eig(matrix)
    np.testing.assert_allclose(vectors * values @ inverse, matrix, atol=1e-10)


def test_a_complex_pair_is_symmetrised_and_nothing_else():
    matrix = np.array([[1, 1e-5, 0.01], [-1e-5, 1, 0], [0, 0, 3]])
    values, vectors, inverse = eig(matrix)
    np.testing.assert_allclose(vectors * values @ inverse, matrix, atol=1.1e-5)
    assert np.linalg.cond(vectors) < 2


@pytest.mark.parametrize(
    ("ratio", "accuracy", "most"), [(1, 1e-6, 5), (12, 1e-6, 7), (80, 1e-6, 10), (3000, 1e-6, 15), (80, 1e-9, 15)]
)
def test_the_quadrature(ratio, accuracy, most):
    points, weights = fit_reciprocal(ratio, accuracy)
    x = np.geomspace(1, ratio, 2000)
    assert abs(np.exp(-x[:, None] * points) @ weights - 1 / x).max() < 1.05 * accuracy
    assert len(points) <= most


def test_propagators_are_exponentials_and_follow_the_spectrum():
    occupied, virtual = np.array([-20, -1.3, -0.5]), np.array([0.2, 1, 4, 12])
    Fo, Fv = (np.diag(e) + 0.01 * rng.standard_normal((len(e), len(e))) for e in (occupied, virtual))
    quadrature = Quadrature(occupied, virtual)
    for s, w, Go, Gv in zip(quadrature.points, quadrature.weights, *quadrature.propagators(Fo, Fv)):
        np.testing.assert_allclose(np.kron(Go, Gv), np.sqrt(w) * np.kron(expm(s * Fo), expm(-s * Fv)), atol=1e-11)
    with pytest.raises(Refitted):
        quadrature.propagators(Fo, 3 * Fv)
    quadrature.propagators(Fo, 3 * Fv)
    with pytest.raises(FloatingPointError, match="gap"):
        quadrature.propagators(Fo + np.eye(3), Fv)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("spec", ["abd,dc->abc", "abd,cd->abc", "db,acd->abc", "bd,adc->abc", "da,bcd->abc"])
def test_a_large_product_is_added_in_place_however_its_operands_lie(spec, dtype):
    rng, sizes = np.random.default_rng(0), {"a": 67, "b": 70, "c": 61, "d": 5}
    operands = []
    for letters in spec.split("->")[0].split(","):
        wider = rng.normal(size=[sizes[x] + (len(letters) == 2) for x in letters]).astype(dtype)
        operands.append(wider[tuple(slice(sizes[x]) for x in letters)])
    total = np.ones((67, 70, 61), dtype)
    with team(2):
        contract(spec, *operands, -0.5, into=total)
    np.testing.assert_allclose(total, 1 - np.einsum(spec, *operands) / 2, atol=100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("axes", list(permutations(range(3))))
@pytest.mark.parametrize("scale", [1, -1, 2])
def test_a_large_array_is_added_to_its_own_transpose(axes, scale):
    array = np.random.default_rng(0).normal(size=(55, 55, 55))
    expected = array + scale * array.transpose(axes)
    with team(2):
        np.testing.assert_array_equal(fresh(array.transpose(axes), float, scale), scale * array.transpose(axes))
        add(array, array.transpose(axes), scale)
    np.testing.assert_array_equal(array, expected)


def test_a_product_over_one_value_can_be_divided():
    left, right, e = rng.normal(size=(4, 1)), rng.normal(size=(2, 3, 1, 4)), 5 + np.arange(4.0)
    product = contract("pA,wxAq->wxpq", left, right)
    divide(product, (0, e[:2]), (2, e))
    expected = np.einsum("pA,wxAq->wxpq", left, right) / (e[:2, None, None, None] + e[:, None])
    np.testing.assert_allclose(product, expected)


@pytest.mark.parametrize("spec", ["by,acy->abc", "by,ayc->abc"])
def test_a_stack_of_large_products_is_added_in_place(spec):
    sizes = {"a": 9, "b": 190, "c": 180, "y": 100}
    left, right = (rng.standard_normal([sizes[x] for x in side]) for side in spec.split("->")[0].split(","))
    total = np.ones((9, 190, 180))
    with team(2):
        contract(spec, left, right, -2, into=total)
    np.testing.assert_allclose(total, 1 - 2 * np.einsum(spec, left, right, optimize=True), atol=1e-10)


def test_a_long_sum_of_single_precision_has_an_energys_digits():
    x = rng.random((200, 100, 100), np.float32)
    found = contract("abc,abc->", x, x)
    assert found.dtype == np.float64 and found == pytest.approx(np.square(x, dtype=np.float64).sum(), rel=3e-8)


def test_an_array_beyond_the_cache_is_transposed():
    x = rng.random((110, 105, 100), np.float32)
    for order in permutations(range(3)):
        total = fresh(x.transpose(order), np.float32)
        add(total, x.transpose(order), 2)
        np.testing.assert_array_equal(total, 3 * x.transpose(order))


def test_results_in_order_begin_few_tasks_ahead_and_keep_the_callers_handling_of_errors():
    begun = []

    def work(n):
        begun.append(n)
        return np.float64(n) / 0

    with np.errstate(divide="raise", invalid="ignore"):
        results = in_order(work, range(100), threads=2, ahead=3)
        assert np.isnan(next(results)) and len(begun) <= 3
        with pytest.raises(FloatingPointError):
            next(results)
