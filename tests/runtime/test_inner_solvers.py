"""Each inner solver meets its accuracy, or says that it has not."""

import numpy as np
import pytest
from scipy.linalg import block_diag, expm

from mpccgen.errors import InputError, Missed
from mpccgen.runtime import eig, minimax
from mpccgen.runtime.chebyshev import exponentials
from mpccgen.runtime.quadrature import Quadrature, Refitted, fit_reciprocal
from mpccgen.solve.choice import choose
from mpccgen.solve.kernels.declarations import declaration
from mpccgen.solve.kernels.modules import module_of
from mpccgen.workbench.check import kernel_error
from mpccgen.workbench.generate import known_keys


def errors(x, points, weights):
    return abs(np.exp(-np.outer(x, points)) @ weights - 1 / x)


def turned(matrix, asymmetry=0):
    rng = np.random.default_rng(1)
    turn = np.linalg.qr(rng.standard_normal(matrix.shape))[0] + asymmetry * rng.standard_normal(matrix.shape)
    return turn @ matrix @ np.linalg.inv(turn)


def pair(real, imaginary):
    return np.array([[real, imaginary], [-imaginary, real]])


def test_the_quadrature_meets_every_accuracy_on_every_range():
    rng = np.random.default_rng(0)
    corners = [(ratio, accuracy) for ratio in (4, 1e6) for accuracy in (1e-6, 1e-10)]
    once_missed = [(ratio, 1e-6) for ratio in (924, 941, *range(1120, 2001, 110), 1506)]
    drawn = zip(4 * 250_000 ** rng.random(40), 10 ** rng.uniform(-10, -6, 40))
    for ratio, accuracy in [*corners, *once_missed, *drawn]:
        points, weights = fit_reciprocal(ratio, accuracy)
        assert errors(np.geomspace(1, ratio, 20_000), points, weights).max() <= accuracy, (ratio, accuracy)
        assert weights.min() > 0


@pytest.mark.parametrize(("ratio", "count"), [(4, 5), (12, 6), (52, 8), (155, 9), (385, 10), (800, 11), (1e6, 15)])
def test_the_quadrature_has_few_points(ratio, count):
    assert len(fit_reciprocal(ratio, 1e-6)[0]) <= count


def test_on_a_wide_range_large_denominators_are_right_in_proportion():
    rng = np.random.default_rng(0)
    for core, accuracy in zip(60 * 5000 ** rng.random(15), 10 ** rng.uniform(-10, -6, 15)):
        quadrature = Quadrature(np.array([-core, -0.3]), np.array([0.2, 3]), accuracy)
        x = np.geomspace(*quadrature.range, 20_000)
        error = errors(x, quadrature.points, quadrature.weights)
        assert error.max() <= accuracy / x[0]
        assert (error * x).max() <= 4 * accuracy


def test_a_quadrature_that_misses_says_so(monkeypatch):
    with pytest.raises(InputError, match="at least 1e-11"):
        fit_reciprocal(100, 1e-15)
    with pytest.raises(Missed, match="--form spectral"):
        fit_reciprocal(np.inf, 1e-6)
    monkeypatch.setattr(minimax, "MOST_TERMS", 8)
    with pytest.raises(Missed, match=r"quadrature reached .*e-0\d, for 1e-06.*--form spectral"):
        fit_reciprocal(300, 1e-6)


def test_a_quadrature_fitted_to_a_nearly_closed_gap_is_not_kept():
    quadrature = Quadrature(np.array([-20, -1e-3]), np.array([1e-3, 5]))
    many = len(quadrature)
    with pytest.raises(Refitted):
        quadrature.propagators(np.diag([-20, -0.5]), np.diag([0.2, 5]))
    assert len(quadrature) <= 9 < many


@pytest.mark.parametrize(("top", "imaginary"), [(3, 0), (1e3, 0), (1e6, 0), (3, 0.3), (1e4, 0.05), (1, 5)])
def test_exponentials_of_wide_and_of_complex_spectra(top, imaginary):
    matrix = turned(block_diag(pair(0.3, imaginary), np.diag(np.geomspace(0.2, top, 6)), pair(top, imaginary)), 0.01)
    times = np.geomspace(1e-7, 25, 12)
    for time, found in zip(times, exponentials(matrix, np.linalg.eigvals(matrix), times)):
        np.testing.assert_allclose(found, expm(-time * matrix), rtol=0, atol=1e-12 + 1e-14 * top)


def test_a_series_that_loses_its_digits_says_so():
    matrix = np.diag(np.linspace(1, 2, 12)) + 100 * np.eye(12, k=1)
    with pytest.raises(Missed, match="Chebyshev"):
        exponentials(matrix, np.diag(matrix), np.array([10.0]))


@pytest.mark.parametrize("imaginary", [1e-3, 1e-2, 0.3])
def test_propagators_invert_a_fock_operator_with_complex_pairs_or_say_that_they_cannot(imaginary):
    Fo, Fv = turned(block_diag(-90, pair(-0.4, imaginary))), turned(block_diag(pair(0.1, imaginary), 7))
    quadrature = Quadrature(np.array([-90, -0.4]), np.array([0.1, 7]))
    if imaginary > 0.1:
        with pytest.raises(Missed, match="complex"):
            quadrature.propagators(Fo, Fv)
        return
    inverse = sum(np.kron(np.kron(Go, Gv), np.kron(Go, Gv)) for Go, Gv in zip(*quadrature.propagators(Fo, Fv)))
    single = np.kron(np.eye(3), Fv) - np.kron(Fo, np.eye(3))
    operator = np.kron(single, np.eye(9)) + np.kron(np.eye(9), single)
    np.testing.assert_allclose(inverse, np.linalg.inv(operator), rtol=0, atol=1e-6 / 0.8)


def test_eigenvectors_that_do_not_give_the_matrix_back_are_refused():
    with pytest.raises(Missed, match=r"miss the dressed Fock matrix by 2\.8e-03.*--form laplace"):
        eig(turned(block_diag(pair(1, 2e-3), 3)))


def test_nearly_dependent_eigenvectors_are_refused():
    """No two of them are close, but the last lies almost in the span of the others."""
    vectors = np.eye(9)
    vectors[:, -1] = [*[8**-0.5] * 8, 1e-3]
    with pytest.raises(Missed, match="nearly dependent"):
        eig(vectors @ np.diag(np.arange(9.0)) @ np.linalg.inv(vectors))


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_lapack_never_sees_a_matrix_that_is_not_finite(bad, capfd):
    matrix = np.array([[1, bad], [0, 2]])
    with pytest.raises(FloatingPointError):
        eig(matrix)
    with pytest.raises(FloatingPointError):
        Quadrature(np.array([-1.0]), np.array([1.0, 2])).propagators(-np.eye(1), matrix)
    assert capfd.readouterr() == ("", "")


def test_a_spectral_kernel_can_still_be_checked_on_random_arrays():
    choice, name = choose("mpcc-cc2"), "energy_exact"
    key = known_keys(choice)[name]
    assert kernel_error(module_of(key), declaration(key)) < 1e-10
