"""Staged kernels: prepared once, applied many times."""

import inspect
import random
from dataclasses import replace

import numpy as np
import pytest
from random_kernels import GIVEN, OPERATIONS, random_arrays, random_kernel, random_sizes

from mpccgen import InputError
from mpccgen.compiler import interpret
from mpccgen.dsl import Definition, Kernel, Space, Tensor
from mpccgen.emit import load
from mpccgen.runtime import Executor, record

N = Space("N", "n", "pqrs")
p, q, r, s = N.indices("p q r s")
A, B, x, y = (Tensor(name, (N, N)) for name in "ABxy")


def called(function, available):
    return function(**{name: available[name] for name in inspect.signature(function).parameters if name in available})


def test_a_product_of_fixed_arguments_is_made_once():
    chain = A[p, r] * x[r, s] * A[s, q] + A[p, r] * B[r, s] * x[s, q] + B[p, r] * B[r, q]
    module = load(Kernel("step", [y[p, q]], [Definition(y[p, q], chain)], {"n": 100}, fixed=[A, B]))
    assert module.flops({"n": 10}) == 3 * 2 * 10**3
    first, second, third = np.random.default_rng(0).standard_normal((3, 4, 4))
    prepared = module.prepare(A=first, B=second)
    expected = first @ third @ first + first @ second @ third + second @ second
    np.testing.assert_allclose(module.step(**prepared, x=third), expected)


def test_products_of_fixed_arguments_are_nearly_free():
    v, w = Tensor("v", (N,)), Tensor("w", (N,))
    kernel = Kernel("step", [w[p]], [Definition(w[p], A[p, q] * B[q, r] * A[s, r] * v[s])], {"n": 100})
    assert load(kernel).flops({"n": 10}) == 3 * 2 * 10**2
    staged = load(replace(kernel, fixed=[A, B]))
    assert (staged.prepare_flops({"n": 10}), staged.flops({"n": 10})) == (2 * 2 * 10**3, 2 * 10**2)


def test_a_fixed_product_that_cannot_be_kept_is_not_made():
    M = Space("M", "m", "x")
    L, (z,) = Tensor("L", (M, N, N)), M.indices("x")
    kernel = Kernel("step", [y[p, q]], [Definition(y[p, q], L[z, p, q] * L[z, r, s] * x[r, s])], {"n": 50, "m": 500})
    assert load(replace(kernel, fixed=[L])).flops({"n": 5, "m": 3}) == 2 * 2 * 3 * 5**2


def test_only_arguments_can_be_fixed():
    with pytest.raises(InputError, match="None of the fixed tensors"):
        load(Kernel("f", [y[p, q]], [Definition(y[p, q], x[q, p])], {"n": 5}, fixed=[y]))


@pytest.mark.parametrize("seed", range(30))
def test_random_staged_kernels(seed):
    kernel, sizes = random_kernel(seed), random_sizes(seed)
    arrays, executor = random_arrays(seed, sizes), Executor(threads=1, edge=1 + seed % 3)
    used = load(kernel).SIGNATURE.arguments
    candidates = [tensor for tensor in GIVEN if tensor.name in used]
    if not candidates:
        pytest.skip("every term cancels")
    fixed = random.Random(seed).sample(candidates, max(1, len(candidates) - seed % 3))
    module = load(replace(kernel, fixed=fixed))
    available = arrays | OPERATIONS | {f"n_{name}": size for name, size in sizes.items()} | {"executor": executor}

    with record() as contractions:
        prepared = called(module.prepare, available)
    assert sum(flops for _, flops, _ in contractions) == module.prepare_flops(sizes, executor)
    for array in prepared.values():
        if isinstance(array, np.ndarray):
            array.flags.writeable = False
    with record() as contractions:
        found = called(module.kernel, available | prepared)
    assert sum(flops for _, flops, _ in contractions) == module.flops(sizes, executor)
    expected = interpret(kernel, arrays, sizes)
    for have, want in zip(found if len(expected) > 1 else [found], expected, strict=True):
        np.testing.assert_allclose(have, want, atol=1e-9 * (1 + np.abs(want).max(initial=0)))
