"""Generated kernels on PyTorch's and JAX's arrays, against the same kernels on NumPy's."""

import inspect
import os
from functools import cache, partial

import h5py
import numpy as np
import pytest
from embedded import HERE
from mpccgen.generated.ccsd import residual_dense
from mpccgen.generated.common import correction_triples
from mpccgen.generated.mpcc import energy_exact, residual_exact_laplace_local
from random_kernels import X, Y, random_arrays, random_kernel, random_sizes

import mpccgen
from mpccgen import InputError
from mpccgen.dsl import Definition, Kernel, Solve, Stream, Tensor
from mpccgen.emit import load
from mpccgen.runtime import Executor, device, eig, on_device, ratios, record
from mpccgen.runtime.foreign import Library
from mpccgen.runtime.quadrature import Quadrature

SEEDS = range(int(os.environ.get("RANDOM_KERNELS", 16)))
(i, j, k), (a, b, c, d) = X.indices("i j k"), Y.indices("a b c d")


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture
def jax():
    module = pytest.importorskip("jax")
    with module.enable_x64():
        yield module


def call(module, **available):
    function = getattr(module, module.SIGNATURE.function)
    results = function(
        **{name: available[name] for name in inspect.signature(function).parameters if name in available}
    )
    return results if isinstance(results, tuple) else (results,)


def each(convert, arrays):
    return {name: convert(array) for name, array in arrays.items()}


def assert_same(found, expected, kind, tolerance=1e-10):
    for have, want in zip(found, expected, strict=True):
        assert isinstance(have, kind) and tuple(have.shape) == want.shape and str(have.dtype).endswith(want.dtype.name)
        np.testing.assert_allclose(have, want, atol=tolerance * (1 + np.abs(want).max(initial=0)))


@cache
def random_case(seed):
    sizes = random_sizes(seed)
    others = {f"n_{name}": size for name, size in sizes.items()} | {"eig": eig, "executor": Executor(1, edge=3)}
    module, arrays = load(random_kernel(seed)), random_arrays(seed, sizes)
    if not module.SIGNATURE.arguments:
        pytest.skip("its terms cancel, so it has no argument to tell the library")
    return module, arrays, others, call(module, **arrays, **others, ones_like=np.ones_like)


@pytest.mark.parametrize("seed", SEEDS)
def test_random_kernels_on_pytorch(seed, torch):
    module, arrays, others, expected = random_case(seed)
    tensors = each(torch.tensor, arrays)
    assert_same(call(module, **tensors, **others, ones_like=torch.ones_like), expected, torch.Tensor)
    assert all(np.array_equal(tensors[name], array) for name, array in arrays.items())


@pytest.mark.parametrize("seed", SEEDS[: len(SEEDS) // 3])
def test_random_kernels_under_jit(seed, jax):
    module, arrays, others, expected = random_case(seed)
    found = jax.jit(lambda arrays: call(module, **arrays, **others, ones_like=jax.numpy.ones_like))(arrays)
    assert_same(found, expected, jax.Array)


def problem(seed=0, o=2, v=3, Q=4):
    """With a degenerate pair of virtual orbitals, and singles that keep it so."""
    rng = np.random.default_rng(seed)
    J, t2 = rng.normal(size=(Q, o + v, o + v)) / 10, rng.normal(size=(o, o, v, v)) / 10
    J, t2 = J + J.mT, t2 + t2.transpose(1, 0, 3, 2)
    F = {"F_oo": np.diag([-1.0, -0.5]), "F_ov": rng.normal(size=(o, v)) / 10, "F_vv": np.diag([0.5, 0.5, 1])}
    amplitudes = {"t1": np.zeros((o, v)), "t2": t2, "X": t2[:1, :1, :2, :2]}
    F |= {"eps_o": np.array([-1, -0.95]), "eps_v": np.array([0.5, 0.5, 1])}
    return F | amplitudes | {"J_oo": J[:, :o, :o], "J_ov": J[:, :o, o:], "J_vv": J[:, o:, o:]}


QUADRATURE = Quadrature(np.array([-1.0, -0.5]), np.array([0.5, 1]))
OPERATIONS = ratios.OPERATIONS | {"eig": eig, "propagators": QUADRATURE.propagators, "n_L": len(QUADRATURE)}
OPERATIONS |= {"n_I": 2, "n_A": 2}


def slope(module):
    """Of the sum of the results' squares along a direction, by differences on NumPy's arrays."""
    arrays, direction = problem(), problem(1)
    direction["t1"], direction["F_vv"] = direction["F_ov"], direction["J_vv"][0]

    def loss(arrays):
        return sum((x**2).sum() for x in call(module, **arrays, **OPERATIONS))

    up, down = (loss({name: x + step * direction[name] for name, x in arrays.items()}) for step in (1e-5, -1e-5))
    return loss, arrays, direction, pytest.approx((up - down) / 2e-5, rel=1e-6, abs=0)


@pytest.mark.parametrize("module", [residual_dense, energy_exact, residual_exact_laplace_local, correction_triples])
def test_autograd(module, torch):
    loss, arrays, direction, expected = slope(module)
    tensors = each(lambda x: torch.tensor(x, requires_grad=True), arrays)
    loss(tensors).backward()
    assert (
        sum((x.grad.numpy() * direction[name]).sum() for name, x in tensors.items() if x.grad is not None) == expected
    )


def test_grad_under_jit(jax):
    loss, arrays, direction, expected = slope(energy_exact)
    assert sum((x * direction[name]).sum() for name, x in jax.jit(jax.grad(loss))(arrays).items()) == expected


def test_propagators_of_a_wide_spectrum_with_a_complex_pair(torch):
    Fo, Fv = np.array([[-90, 0.1], [0.2, -0.4]]), np.array([[0.1, 1e-4], [-1e-4, 0.1]])
    propagators = Quadrature(np.diag(Fo), np.diag(Fv)).propagators
    assert_same(propagators(torch.tensor(Fo), torch.tensor(Fv)), propagators(Fo, Fv), torch.Tensor)


def test_an_operation_on_the_host_has_its_derivative_in_jax(jax):
    whole, part = np.array([1.0, 3]), np.array([0.8, 1])
    slope = jax.jit(jax.grad(lambda x: ratios.capped_ratio(x, jax.numpy.asarray(part)).sum()))(whole)
    np.testing.assert_allclose(slope, [1.25, 0])


def test_single_precision_and_the_count_of_flops(torch):
    arrays = each(lambda x: x.astype(np.float32) if x.ndim > 2 else x, problem())
    with record() as contractions:
        found = call(residual_dense, **arrays | {"t2": torch.tensor(arrays["t2"])})
    assert_same(found, call(residual_dense, **arrays), torch.Tensor, 1e-6)
    assert sum(flops for _, flops, _ in contractions) == residual_dense.flops({"o": 2, "v": 3, "Q": 4})


@cache
def regularised():
    from sympy import exp

    f, r, x = Tensor("f", (Y, Y)), Tensor("r", (Y, Y)), Tensor("x", (Y, Y))
    solve = Solve(x[a, b], r[a, b], [f[a, c], f[b, c]], function=lambda D, kappa: D / (1 - exp(-kappa * abs(D))) ** 2)
    return load(Kernel("solve", [x[a, b]], [solve], {"y": 10}))


@pytest.mark.parametrize("unit", [1, 1j])
def test_a_function_of_a_denominator(unit, torch, jax):
    noise = unit * np.random.default_rng(0).normal(size=(3, 3)) / 10
    arrays, others = {"f": np.diag([1, 2, 3]) + noise + noise.conj().T, "r": noise}, {"eig": eig, "kappa": 0.7}
    expected = call(regularised(), **arrays, **others)
    assert_same(call(regularised(), **each(torch.tensor, arrays), **others), expected, torch.Tensor)
    assert_same(jax.jit(lambda arrays: call(regularised(), **arrays, **others))(arrays), expected, jax.Array)
    r = torch.tensor(noise)
    f = torch.tensor(arrays["f"], requires_grad=True)
    assert torch.autograd.gradcheck(lambda f: call(regularised(), f=f, r=r, **others), f, fast_mode=True)


def test_jax_in_its_default_precision():
    jax = pytest.importorskip("jax")
    arrays = each(np.float32, {"f": np.diag([1, 2]), "r": np.ones((2, 2)), "kappa": 0.7})
    found = call(regularised(), **each(jax.numpy.asarray, arrays), eig=eig)
    assert_same(found, call(regularised(), **arrays, eig=eig), jax.Array, 1e-6)


def test_antisymmetric_indices(torch, jax):
    t = Tensor("t", (X, X, Y, Y), antisymmetric=[(1, 0, 2, 3), (0, 1, 3, 2)])
    w, r = Tensor("w", (Y,) * 4, antisymmetric=t.antisymmetric), Tensor("r", t.spaces, antisymmetric=t.antisymmetric)
    module = load(
        Kernel("f", [r[i, j, a, b]], [Definition(r[i, j, a, b], w[a, b, c, d] * t[i, j, c, d])], {"x": 30, "y": 90})
    )
    assert hasattr(module, "unpack")
    arrays = {name: np.random.default_rng(0).normal(size=(n, n, 4, 4)) for name, n in (("t", 3), ("w", 4))}
    expected = call(module, **arrays)
    assert_same(call(module, **each(torch.tensor, arrays)), expected, torch.Tensor)
    assert_same(jax.jit(lambda arrays: call(module, **arrays))(arrays), expected, jax.Array)


def test_streams_stay_on_disk_and_libraries_are_not_mixed(torch, jax, tmp_path):
    x, w, y = Tensor("x", (X, Y, Y)), Tensor("w", (Y, Y)), Tensor("y", (X, Y, Y))
    streams = [Stream(each[i, a, b], over=[i]) for each in (x, y)]
    f = load(Kernel("f", [y[i, a, b]], [Definition(y[i, a, b], x[i, a, c] * w[c, b]), *streams], {"x": 9, "y": 9})).f
    values, ones = np.arange(12.0).reshape(3, 2, 2), np.ones((2, 2))
    with h5py.File(tmp_path / "streams.h5", "w") as file:
        file["x"], file["y"] = values, 0 * values
        f(w=torch.tensor(ones), x=file["x"], y_out=file["y"], executor=Executor(edge=2))
        np.testing.assert_allclose(file["y"], values @ ones)
    with pytest.raises(InputError, match="Leave out y_out"):
        f(w=jax.numpy.asarray(ones), x=values, y_out=jax.numpy.asarray(values))
    with pytest.raises(InputError, match="one library"):
        f(w=jax.numpy.asarray(ones), x=torch.tensor(values))


@pytest.fixture
def products_on_tensors(torch, monkeypatch):
    """The GPU's path, on the CPU. The list grows with each of PyTorch's products."""
    calls, library = [], Library.of([torch.zeros(1)])
    monkeypatch.setattr(device, "library_on", lambda name: library)
    monkeypatch.setattr(
        library.xp, "einsum", lambda spec, *x: calls.extend([spec] * (len(x) - 1)) or torch.einsum(spec, *x)
    )
    return calls


@pytest.mark.parametrize("method", ["ccsd(t)", "mpcc(t)", "lmpcc(t)"])
def test_every_product_of_a_method_runs_on_the_device(method, products_on_tensors):
    run = partial(mpccgen.run, HERE / "molecules" / "water.xyz", basis="6-31g", method=method)
    expected = run()["e_tot"]
    with record() as contractions:
        assert run(device="cuda")["e_tot"] == pytest.approx(expected, abs=1e-9)
    assert len(products_on_tensors) == len(contractions) > 100


def test_a_missing_gpu_is_named(monkeypatch):
    monkeypatch.setattr(device, "find_spec", lambda name: None)
    with pytest.raises(InputError, match="PyTorch or CuPy"), on_device("cuda"):
        pass
