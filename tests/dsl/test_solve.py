"""Solve: its equation, its two lowerings, and what they find by themselves."""

import re

import numpy as np
import pytest
from mpccgen.equations import AUX, O_F, O, Q, V, a, b, c, i, j, k

from mpccgen.compiler import interpret
from mpccgen.dsl import Definition, Intermediate, Kernel, Operation, Solve, Stream, Tensor, substitute, variation
from mpccgen.emit import load
from mpccgen.errors import DeclarationError, InputError
from mpccgen.runtime import Executor, eig
from mpccgen.runtime.eigen import NoEigenvectors
from mpccgen.transforms.laplace import laplace
from mpccgen.transforms.spectral import spectral

F, G, e, w = Tensor("F", (V, V)), Tensor("G", (O, O)), Tensor("e", (O,)), Tensor("w")
S, J = Tensor("S", (V, V), [(1, 0)]), Tensor("J", (AUX, O, V))
x, y, s = (Tensor(name, (O, V)) for name in "xys")
t, u = (Tensor(name, (O, O, V, V), [(1, 0, 3, 2)]) for name in "tu")
(I,) = O_F.indices("I")
SIZES, TYPICAL = {"o": 3, "v": 4, "Q": 5}, {"o": 20, "v": 200, "Q": 500}
DOUBLES = Solve(t[i, j, a, b], J[Q, i, a] * J[Q, j, b], [F[a, c], F[b, c], -G[k, i], -G[k, j]])

rng = np.random.default_rng(0)
ARRAYS = {z.name: 0.1 * rng.standard_normal([SIZES[space.size] for space in z.spaces]) for z in (F, G, S, J, e, w, s)}
ARRAYS["F"] += np.diag(1.0 + np.arange(4))
ARRAYS["G"] -= np.diag(1.0 + np.arange(3))
ARRAYS["S"] = ARRAYS["S"] + ARRAYS["S"].T + 2 * np.eye(4)


def run(kernel, arrays=ARRAYS, **operations):
    module = load(kernel)
    return module.f(*map(arrays.get, module.SIGNATURE.arguments), **operations, executor=Executor(threads=1, edge=3))


def test_the_solution_satisfies_its_equation():
    kernel = Kernel("f", [x[i, a]], [Solve(x[i, a], s[i, a], [F[a, c] / 2, -G[k, i]], shift=2 * w[()])], TYPICAL)
    for found in (interpret(kernel, ARRAYS, SIZES)[0], run(kernel, eig=eig)):
        applied = found @ ARRAYS["F"].T / 2 - ARRAYS["G"].T @ found + 2 * ARRAYS["w"] * found
        np.testing.assert_allclose(applied, ARRAYS["s"], atol=1e-13)


@pytest.mark.parametrize("kind", ["Hermitian", "symmetric", "general", "real with complex roots"])
def test_complex_matrices(kind):
    noise = 0.2 * np.random.default_rng(1).standard_normal((4, 4, 2)) @ [1, 1j]
    noise = {"Hermitian": noise + noise.conj().T, "symmetric": noise + noise.T, "general": noise}.get(
        kind, 0j + 5 * (noise - noise.T).real
    )
    M, matrix = S if kind == "symmetric" else F, 3 * np.eye(4) + noise
    arrays = ARRAYS | {M.name: matrix, "w": 0.1j}
    kernel = Kernel("f", [x[i, a]], [Solve(x[i, a], s[i, a], [M[a, c], -G[k, i]], shift=w[()])], TYPICAL)
    for found in (interpret(kernel, arrays, SIZES)[0], run(kernel, arrays, eig=eig)):
        np.testing.assert_allclose(found @ matrix.T - ARRAYS["G"].T @ found + 0.1j * found, ARRAYS["s"], atol=1e-13)


@pytest.mark.parametrize("unit", [1, 1e-5, 1e-14])
def test_complex_roots_are_refused_in_real_arithmetic(unit):
    kernel = Kernel("f", [x[i, a]], [Solve(x[i, a], s[i, a], [G[i, k]])], TYPICAL)
    arrays = ARRAYS | {"G": unit * np.array([[1, 2, 0], [-2, 1, 0], [0, 1, 3]], float)}
    with pytest.raises(NoEigenvectors):
        run(kernel, arrays, eig=eig)
    with pytest.raises(InputError, match="complex numbers"):
        run(kernel, arrays, eig=lambda matrix: eig(matrix + 0j))


@pytest.mark.parametrize("corner", [[[1, 1e-5], [-1e-5, 1]], [[1, 2e-4], [0, 1.0001]]], ids=["complex", "close"])
def test_a_small_miss_is_refused_too(corner):
    kernel = Kernel("f", [x[i, a]], [Solve(x[i, a], s[i, a], [G[i, k]])], TYPICAL)
    matrix = np.eye(3)
    matrix[:2, :2] = corner
    with pytest.raises(NoEigenvectors, match="complex argument"):
        run(kernel, ARRAYS | {"G": matrix}, eig=eig)
    np.testing.assert_allclose(matrix @ run(kernel, ARRAYS | {"G": matrix + 0j}, eig=eig), ARRAYS["s"], atol=1e-13)


def test_a_hermitian_matrix_is_not_taken_for_a_symmetric_one():
    kernel = Kernel("f", [x[i, a]], [Solve(x[i, a], s[i, a], [S[a, c]])], TYPICAL)
    with pytest.raises(InputError, match="declared symmetric"):
        run(kernel, ARRAYS | {"S": ARRAYS["S"] + 1j * (ARRAYS["F"] - ARRAYS["F"].T)}, eig=eig)


def test_a_real_stream_in_a_complex_kernel():
    declarations = [Definition(x[i, a], J[Q, i, a] * J[Q, k, c] * s[k, c]), Stream(J[Q, i, a], over=[Q])]
    found = run(Kernel("f", [x[i, a]], declarations, TYPICAL), ARRAYS | {"s": 1j * ARRAYS["s"]})
    np.testing.assert_allclose(found, 1j * np.einsum("Qia,Qkc,kc->ia", ARRAYS["J"], ARRAYS["J"], ARRAYS["s"]))


def test_vectors_and_a_shift():
    kernel = Kernel("f", [x[i, a]], [Solve(x[i, a], s[i, a], [-e[i]], shift="3/2")], TYPICAL)
    for found in (interpret(kernel, ARRAYS, SIZES)[0], run(kernel, ones_like=np.ones_like)):
        np.testing.assert_allclose(found, ARRAYS["s"] / (1.5 - ARRAYS["e"][:, None]))


@pytest.mark.parametrize("matrix", [[[1, 2, 0], [-2, 1, 0], [0, 1, 3]], [[1, 1, 0], [0, 1, 1], [0, 0, 1]]])
def test_the_interpreter_takes_complex_and_defective_matrices(matrix):
    kernel = Kernel("f", [x[i, a]], [Solve(x[i, a], s[i, a], [G[i, k]])], TYPICAL)
    (found,) = interpret(kernel, ARRAYS | {"G": np.array(matrix, float)}, SIZES)
    np.testing.assert_allclose(matrix @ found, ARRAYS["s"], atol=1e-13)


def test_one_eig_serves_every_spelling_of_a_matrix_and_its_transpose():
    H = Tensor("H", (V, V))
    solves = [Solve(x[i, a], s[i, a], [F[a, c]]), Solve(y[i, a], x[i, a], [2 * H[a, b]]), Definition(H[a, b], F[b, a])]
    assert sum(isinstance(declaration, Operation) for declaration in spectral(solves)) == 1
    kernel = Kernel("f", [y[i, a]], solves, TYPICAL)
    np.testing.assert_allclose(run(kernel, eig=eig), interpret(kernel, ARRAYS, SIZES)[0], atol=1e-13)


def test_rounding_in_a_symmetric_matrix_with_equal_levels():
    rounded = 2 * np.eye(4) + 1e-7 * rng.standard_normal((4, 4))
    kernel = Kernel("f", [x[i, a]], [Solve(x[i, a], s[i, a], [S[a, c]])], TYPICAL)
    np.testing.assert_allclose(run(kernel, ARRAYS | {"S": rounded}, eig=eig), ARRAYS["s"] / 2, atol=1e-7)


def test_streams_carry_over_to_the_eigenbasis():
    declarations = [
        DOUBLES,
        Intermediate(u[i, j, a, b], 2 * t[i, j, a, b] - t[i, j, b, a]),
        *(Stream(z[i, j, a, b], over=[a, b]) for z in (t, u)),
        Definition(x[i, a], u[i, j, a, b] * s[j, b]),
    ]
    kernel = Kernel("f", [x[i, a]], declarations, TYPICAL)
    np.testing.assert_allclose(run(kernel, eig=eig), interpret(kernel, ARRAYS, SIZES)[0], atol=1e-13)
    module, (o, v, n_aux), executor = load(kernel), TYPICAL.values(), Executor(threads=1, edge=4)
    assert module.memory(TYPICAL, executor) < 8 * o**2 * v**2 / 2
    assert module.flops(TYPICAL, executor) < 1.2 * n_aux * o**2 * v**2


def test_the_laplace_form():
    points, weights = np.polynomial.laguerre.laggauss(60)
    points, weights = points / 4, weights * np.exp(points) / 4

    def propagators(Fo, Fv):
        def exponentials(matrix):
            values, vectors, inverse = eig(matrix)
            return vectors * np.exp(points[:, None, None] * values) @ inverse

        return np.sqrt(weights)[:, None, None] * exponentials(Fo), exponentials(-Fv)

    kernel = Kernel("f", [t[i, j, a, b]], laplace(DOUBLES), TYPICAL | {"L": 8})
    found = run(kernel, propagators=propagators, n_L=len(points))
    (expected,) = interpret(Kernel("f", [t[i, j, a, b]], [DOUBLES], TYPICAL), ARRAYS, SIZES)
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_a_solve_is_not_substituted():
    assert substitute(t[i, j, a, b], DOUBLES) == t[i, j, a, b]


WRONG = {
    "must be a list of tensors": lambda: Solve(x[i, a], s[i, a], F[a, c]),
    "with their indices, not F": lambda: Solve(x[i, a], s[i, a], [F]),
    "one matrix or vector for each axis": lambda: Solve(x[i, a], s[i, a], [F[a, c], S[a, c]]),
    "not []": lambda: Solve(x[i, a], s[i, a], []),
    "F[b,c] cannot act on x[i,a]": lambda: Solve(x[i, a], s[i, a], [F[b, c]]),
    "F[a,a] cannot act": lambda: Solve(x[i, a], s[i, a], [F[a, a]]),
    "G[i,I] cannot act": lambda: Solve(x[i, a], s[i, a], [G[i, I]]),
    "F[a,b] cannot act": lambda: Solve(t[i, j, a, b], DOUBLES.right, [F[a, b]]),
    "lacks its symmetry": lambda: Solve(t[i, j, a, b], DOUBLES.right, [F[a, c], F[c, b]]),
    "e[i] has indices": lambda: Solve(x[i, a], s[i, a], [F[a, c]], shift=e[i]),
    "is not a coefficient": lambda: Solve(x[i, a], s[i, a], [F[a, c]], shift=w),
    "matrices only, and no shift": lambda: laplace(Solve(x[i, a], s[i, a], [F[a, c]], shift=1)),
    "with no denominator or Solve": lambda: variation(t[i, j, a, b], DOUBLES),
    "circular": lambda: load(Kernel("f", [x[i, a]], [Solve(x[i, a], x[i, a], [F[a, c]])], TYPICAL)),
}


@pytest.mark.parametrize("message", WRONG)
def test_a_wrong_solve_is_explained(message):
    with pytest.raises(DeclarationError, match=re.escape(message)):
        WRONG[message]()
