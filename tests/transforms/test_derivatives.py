"""jvp against differences, vjp against jvp, and the code of both against the interpreter."""

import inspect
import os
import random

import numpy as np
import pytest
from mpccgen.equations import F_bare, J_bare, mpcc, t1
from mpccgen.equations.derivatives import lagrangian
from mpccgen.equations.low_level import X, exact
from mpccgen.generated.mpcc import residual_exact_spectral_valence
from random_kernels import (
    GIVEN,
    LEVEL_X,
    LEVEL_Y,
    MATRIX_X,
    MATRIX_Y,
    OPERATIONS,
    SHIFT,
    SYMMETRIC_Y,
    random_arrays,
    random_kernel,
    random_sizes,
)

from mpccgen import InputError
from mpccgen.compiler import interpret, plan
from mpccgen.compiler.interpreter import random_arguments
from mpccgen.dsl import Definition, Intermediate, Kernel, Operation, Solve, Space, Stream, Tensor
from mpccgen.dsl.expressions import with_symmetries
from mpccgen.emit import load
from mpccgen.emit.python import execute, write
from mpccgen.runtime import Executor
from mpccgen.transforms import jvp, vjp
from mpccgen.transforms.dependence import Dependence

ARGUMENTS = [*GIVEN, LEVEL_X, LEVEL_Y, MATRIX_X, MATRIX_Y, SYMMETRIC_Y, SHIFT]
SEEDS = int(os.environ.get("RANDOM_KERNELS", 0))


def dot(first, second):
    return sum(np.vdot(x, y) for x, y in zip(first, second, strict=True))


def assert_close(found, expected, tolerance):
    for have, want in zip(found, expected, strict=True):
        np.testing.assert_allclose(have, want, rtol=0, atol=tolerance * (1 + np.abs(want).max(initial=0)))


def compiled(kernel, arrays, sizes, seed=0):
    module = load(kernel)
    executor = Executor(threads=1, edge=1 + seed % 3)
    available = arrays | OPERATIONS | {f"n_{name}": size for name, size in sizes.items()} | {"executor": executor}

    def called(function):
        return function(
            **{name: available[name] for name in inspect.signature(function).parameters if name in available}
        )

    if kernel.fixed:
        available |= called(module.prepare)
    found = called(getattr(module, kernel.name))
    return found if len(kernel.outputs) > 1 else [found]


class Case:
    """A random kernel, some of its arguments, a change of those, and weights for its results."""

    def __init__(self, seed):
        self.kernel, self.sizes, rng = random_kernel(seed), random_sizes(seed), np.random.default_rng([seed, 1])
        self.varied = ARGUMENTS if seed % 2 else random.Random(seed).sample(ARGUMENTS, 6)
        self.primal, self.changes = random_arrays(seed, self.sizes), random_arguments(self.varied, self.sizes, rng)
        names = Dependence(self.kernel, self.varied).result_names()
        blocks = [output.factor for output in self.kernel.outputs]
        results = [with_symmetries(f"{name}_bar", x.spaces, x.tensor.group) for name, x in zip(names, blocks)]
        self.weights = random_arguments(results, self.sizes, rng)
        spaces = {"X": "x", "X_S": "s", "Y": "y", "Y_T": "t", "Z": "z"}
        self.arrays = self.primal | self.weights | {f"{name}_dot": x for name, x in self.changes.items()}
        self.arrays |= {f"identity_{name}": np.eye(self.sizes[size]) for name, size in spaces.items()}

    def moved(self, step):
        arrays = self.primal | {name: self.primal[name] + step * x for name, x in self.changes.items()}
        return interpret(self.kernel, arrays, self.sizes)


@pytest.mark.parametrize("seed", range(SEEDS or 60))
def test_jvp_is_the_slope_and_vjp_its_transpose(seed):
    case = Case(seed)
    forward = interpret(jvp(case.kernel, case.varied), case.arrays, case.sizes)
    assert_close(forward, [(up - down) / 2e-6 for up, down in zip(case.moved(1e-6), case.moved(-1e-6))], 1e-7)
    reverse = interpret(vjp(case.kernel, case.varied), case.arrays, case.sizes)
    assert dot(reverse, case.changes.values()) == pytest.approx(dot(case.weights.values(), forward), 1e-10, 1e-12)
    for tensor, gradient in zip(case.varied, reverse):
        assert_close(
            [sign * gradient.transpose(axes) for axes, sign in tensor.group], len(tensor.group) * [gradient], 1e-12
        )


@pytest.mark.parametrize("derivative", [jvp, vjp])
@pytest.mark.parametrize("seed", range(SEEDS or 20))
def test_the_code_of_a_derivative(seed, derivative):
    case = Case(seed)
    kernel = derivative(case.kernel, case.varied, staged=seed % 4 > 1)
    expected = interpret(derivative(case.kernel, case.varied), case.arrays, case.sizes)
    assert_close(compiled(kernel, case.arrays, case.sizes, seed), expected, 1e-9)


O, V = Space("O", "o", "ijk"), Space("V", "v", "abc")
MO = O + V
(i, j, k), (a, b, c), (p, q, r) = O.indices("i j k"), V.indices("a b c"), MO.indices("p q r")
SIZES, TYPICAL = {"o": 2, "v": 5}, {"o": 5, "v": 50}


def normal(*shapes):
    return [np.random.default_rng(n).standard_normal(shape) for n, shape in enumerate(shapes)]


def test_a_union_has_a_derivative_for_each_stored_block():
    F, square, y = Tensor("F", (MO, MO), [(1, 0)]), Tensor("square", (MO, MO)), Tensor("y")
    declarations = [Intermediate(square[p, q], F[p, r] * F[r, q]), Definition(y[()], square[p, q] * F[q, p])]
    kernel = vjp(Kernel("trace", [y[()]], declarations, TYPICAL), [F])
    assert [output.factor.tensor.name for output in kernel.outputs] == ["F_oo_bar", "F_ov_bar", "F_vv_bar"]
    (whole,) = normal((7, 7))
    whole += whole.T
    arrays, slope = (
        {"F_oo": whole[:2, :2], "F_ov": whole[:2, 2:], "F_vv": whole[2:, 2:], "y_bar": 1.0},
        3 * whole @ whole,
    )
    assert_close(compiled(kernel, arrays, SIZES), [slope[:2, :2], 2 * slope[:2, 2:], slope[2:, 2:]], 1e-12)


def test_an_operation_s_derivative_is_another_operation():
    G, x, z, sine, product, y = (
        Tensor("G", (V, V)),
        *(Tensor(name, (V,)) for name in ("x", "z", "sine", "product", "y")),
    )
    declarations = [
        Definition(z[a], G[a, b] * x[b]),
        Operation("f", [z[a], x[a]], [sine[a], product[a]]),
        Definition(y[a], sine[a] + G[b, a] * product[b]),
    ]
    kernel = Kernel("g", [y[a]], declarations, TYPICAL)
    arrays = dict(zip(["G", "x", "x_dot", "y_bar"], normal((5, 5), 5, 5, 5))) | {
        "f": lambda z, x: (np.sin(z), z * x),
        "f_jvp": lambda z, x, dz, dx: (np.cos(z) * dz, dz * x + z * dx),
        "f_vjp": lambda z, x, sine, product: (np.cos(z) * sine + x * product, z * product),
    }
    M, at = arrays["G"], arrays["x"]
    jacobian = np.cos(M @ at)[:, None] * M + M.T @ (at[:, None] * M + np.diag(M @ at))
    assert_close(compiled(jvp(kernel, [x], staged=True), arrays, SIZES), [jacobian @ arrays["x_dot"]], 1e-12)
    assert_close(compiled(vjp(kernel, [x], staged=True), arrays, SIZES), [arrays["y_bar"] @ jacobian], 1e-12)


def stored_blocks(schedule):
    """The sizes of each array that is held whole, in alphabetical order."""
    written = {tensor for step in schedule.steps for tensor in step.writes} - schedule.streams
    return {"".join(sorted(space.size for space in tensor.spaces)) for tensor in written}


@pytest.mark.parametrize("over", [[a, b], [b]])
def test_a_streamed_solve_with_no_symmetry_stays_streamed(over):
    x, L, K = Tensor("x", (O, V, V)), Tensor("L", (O, V)), Tensor("K", (O, V))
    F, G, y = Tensor("F", (V, V), [(1, 0)]), Tensor("G", (V, V), [(1, 0)]), Tensor("y", (O,))
    declarations = [
        Solve(x[i, a, b], L[i, a] * K[j, b] * L[j, c] * K[k, c] * y[k], [F[a, c], G[b, c]]),
        Stream(x[i, a, b], over),
        Definition((z := Tensor("z", (O, O)))[i, j], x[i, a, b] * K[j, a] * L[k, b] * y[k]),
    ]
    kernel = vjp(Kernel("f", [z[i, j]], declarations, {"o": 20, "v": 50}), [F, G, L])
    assert "ovv" not in stored_blocks(plan(kernel))
    arrays = dict(zip(["L", "K", "y", "z_bar", "F", "G"], normal((2, 5), (2, 5), 2, (2, 2), (5, 5), (5, 5))))
    arrays |= {name: arrays[name] @ arrays[name].T + np.eye(5) for name in "FG"}
    assert_close(compiled(kernel, arrays, SIZES, seed=1), interpret(kernel, arrays, SIZES), 1e-10)


def test_what_cannot_vary_is_refused():
    x, y, y_bar = (Tensor(name, (V,)) for name in ("x", "y", "y_bar"))
    kernel = Kernel("f", [y[a]], [Definition(y[a], x[a] + y_bar[a])], TYPICAL)
    for arguments, message in (([x[a]], "without indices"), ([], "list of tensors"), ([y], "computes y")):
        with pytest.raises(InputError, match=message):
            jvp(kernel, arguments)
    with pytest.raises(InputError, match="needs the name y_bar"):
        vjp(kernel, [x])


@pytest.mark.parametrize(
    ("arguments", "staged", "strips", "most"),
    [([t1, X], True, False, 1.5), ([t1, X], True, True, 2.0), ([F_bare, J_bare], False, False, 3.4)],
)
def test_the_reverse_pass_of_mpcc_is_small_and_cheap(arguments, staged, strips, most):
    """The flops are in forward passes, for butadiene in cc-pVTZ."""
    schedule = plan(vjp(lagrangian(mpcc, exact("spectral"), "valence", strips=strips), arguments, staged=staged))
    assert not [sizes for sizes in stored_blocks(schedule) if len(sizes) > 2 and sizes.count("v") > 1]
    sizes, executor = {"o": 11, "v": 189, "Q": 504, "I": 11, "A": 71}, Executor(threads=2)
    reverse, forward = execute(write(schedule), "reverse"), residual_exact_spectral_valence
    assert reverse.flops(sizes, executor) < most * forward.flops(sizes, executor)
    assert reverse.memory(sizes, executor) < 2 * forward.memory(sizes, executor)


@pytest.mark.parametrize("regime", ["valence", "local"])
def test_the_densities_of_mpcc_hold_no_four_index_array_of_the_whole_space(regime):
    schedule = plan(vjp(lagrangian(mpcc, exact("spectral"), regime, strips=True), [F_bare, J_bare]))
    assert not {"oovv", "ovvv", "vvvv"} & stored_blocks(schedule)
