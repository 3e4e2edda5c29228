"""Antisymmetric indices run over their distinct values only: seeded random kernels, and CCSD in spin orbitals."""

import inspect
import os
import random
import tracemalloc
from functools import cache
from math import comb

import numpy as np
import pytest
from random_kernels import NARROW, X, Y, indices_of, random_term
from spin_orbitals import HOLES, PARTICLES, O, V, ccsd, f, t1, t2, t3, v, vacuum

from mpccgen import runtime
from mpccgen.compiler import interpret
from mpccgen.compiler.distinct import Repack
from mpccgen.compiler.driver import descent
from mpccgen.compiler.interpreter import interpret_program, random_arguments
from mpccgen.compiler.restrict import restrict
from mpccgen.dsl import Definition, Intermediate, Kernel, P, Stream, Tensor
from mpccgen.dsl.antisymmetry import declared_sets, exchanges
from mpccgen.emit import load
from mpccgen.emit.python import execute, write

SEEDS = range(int(os.environ.get("RANDOM_KERNELS", 30)))
TYPICAL = {"x": 30, "s": 25, "y": 90, "t": 60}


def signed(name, spaces, *sets, symmetric=()):
    return Tensor(name, spaces, symmetric, exchanges(sets, len(spaces)))


single, double = Tensor("single", (X, Y)), signed("double", (X, X, Y, Y), (0, 1), (2, 3))
ladder = signed("ladder", (Y,) * 4, (0, 1), (2, 3), symmetric=[(2, 3, 0, 1)])
GIVEN = [
    *(single, double, double, ladder, Tensor("yy", (Y, Y))),
    signed("apart", (Y, X, Y, X), (0, 2), (1, 3)),
    signed("three", (X, Y, Y, Y), (1, 2, 3)),
    signed("half", (X, X, X, Y), (0, 1)),
    signed("corner", (NARROW[X], NARROW[X], NARROW[Y], NARROW[Y]), (0, 1), (2, 3)),
]
five, broad = signed("five", (X, X, Y, Y, Y), (0, 1), (2, 3, 4)), signed("broad", (Y,) * 5, (0, 1, 2))
holes, (c, d, e), (k, l) = signed("holes", (X, X, X), (0, 1)), Y.indices("p q r"), X.indices("m n")
PLANTED = {  # what chance seldom draws: an outer product to absorb, an open triple and a summed one
    (X, X, Y, Y): lambda i, j, a, b: ladder[a, b, c, d] * (double[i, j, c, d] - 3 * single[i, c] * single[j, d]),
    (Y, X, Y, Y): lambda a, i, b, f: five[k, l, a, b, f] * holes[k, l, i],
    (Y, Y, X, X): lambda a, b, i, j: five[i, j, c, d, e] * broad[e, d, c, a, b],
}
TENSORS = [*GIVEN, five, broad, holes]
SHAPES = [[(X, Y)], *[[(X, X, Y, Y), (0, 1), (2, 3)]] * 3, [(Y, X, Y, Y), (0, 2, 3)], [(Y, Y, X, X), (0, 1)], [()]]


@cache
def random_kernel(seed):
    rng = random.Random(seed)
    tensors, declarations, outputs = list(GIVEN), [], []
    for n in range(rng.randint(1, 3)):
        tensor = signed(f"m{n}", *rng.choice(SHAPES))
        out, terms = indices_of(tensor.spaces), []
        while len(terms) < 2:
            terms += [x for x in [random_term(rng, tensors, out)] if x and len(x.terms[0].factors) < 4]
        if tensor.spaces in PLANTED and rng.random() < 0.6:
            terms[0] = PLANTED[tensor.spaces](*out)
        right = sum(terms)
        for axes in declared_sets(tensor):
            right = P(right, [out[axis] for axis in axes], sign=-1)
        declarations.append(Intermediate(tensor[out], right))
        if n == 0 and len(out) > 2 and rng.random() < 0.2:
            declarations.append(Stream(tensor[out], over=out[-1:]))
        tensors += [tensor] * 3
        outputs = [*outputs[:1], tensor[indices_of([rng.choice([s, s, NARROW[s]]) for s in tensor.spaces])]]
    kernel = Kernel("kernel", outputs, declarations, TYPICAL, largest=rng.choice([None, 10**9, 10**9]))
    fixed = [t for t in TENSORS if t.name in {x.name for x in restrict(kernel).inputs} and rng.random() < 0.3]
    return Kernel("kernel", outputs, declarations, TYPICAL, largest=kernel.largest, fixed=fixed)


@cache
def forms(seed):
    return dict(descent(random_kernel(seed)))


def call(module, name, available):
    """With its fixed arguments prepared, if it has any."""
    for function in filter(None, [getattr(module, "prepare", None), getattr(module, name)]):
        found = function(**{key: available[key] for key in inspect.signature(function).parameters if key in available})
        available = available | found if isinstance(found, dict) else available
    return found if isinstance(found, tuple) else (found,)


def assert_same(found, expected, stage):
    for have, want in zip(found, expected, strict=True):
        assert have.shape == want.shape, stage
        np.testing.assert_allclose(have, want, atol=1e-10 * (1 + np.abs(want).max(initial=0)), err_msg=stage)


@pytest.mark.parametrize("seed", SEEDS)
def test_passes_and_code_agree_with_the_interpreter(seed):
    rng = random.Random(seed)
    x, y = rng.choice([0, 1, 3, 3, 4, 4, 4]), rng.choice([1, 2, 5, 5, 5])
    sizes = {"x": x, "s": rng.randint(x // 2, x), "y": y, "t": rng.randint(y // 2, y)}
    kernel, arrays = random_kernel(seed), random_arguments(TENSORS, sizes, np.random.default_rng(seed))
    expected = interpret(kernel, arrays, sizes)
    for name in ("fold", "absorb", "share", "pack"):
        assert_same(interpret_program(forms(seed)[name], arrays, sizes), expected, name)

    module, executor = execute(write(forms(seed)["lower"]), "kernel"), runtime.Executor(threads=1 + seed % 2, edge=2)
    available = arrays | {f"n_{name}": size for name, size in sizes.items()} | {"executor": executor}
    with runtime.record() as contractions:
        assert_same(call(module, "kernel", available), expected, "code")
    planned = module.flops(sizes, executor) + (module.prepare_flops(sizes, executor) if kernel.fixed else 0)
    assert sum(flops for _, flops, _ in contractions) == planned


def test_the_seeds_cover_each_pass_and_pairs_and_triples_both_ways():
    steps = [step for seed in range(30) for step in forms(seed)["lower"].steps if isinstance(step, Repack)]
    found = {(step.packs, len(axes)) for step in steps for axes in step.groups}
    assert found == {(packs, count) for packs in (True, False) for count in (1, 2, 3)}
    for before, after in (("restrict", "fold"), ("fold", "absorb")):
        assert any(str(forms(seed)[before]) != str(forms(seed)[after]) for seed in range(30))


@pytest.fixture(scope="module")
def residuals():
    definitions = [Definition(vacuum.amplitudes(f"r{n}", n)[HOLES[:n] + PARTICLES[:n]], ccsd(n)) for n in range(3)]
    kernel = Kernel("ccsd", [each.left for each in definitions], definitions, {"o": 20, "v": 200}, fixed=[f, v])
    return kernel, load(kernel)


def test_ccsd_takes_a_packed_ladder_and_two_rings(residuals):
    o, v = 20, 200
    ladder, ring = 2 * comb(o, 2) * comb(v, 2) ** 2, 2 * o**3 * v**3
    assert residuals[1].flops({"o": o, "v": v}) < 1.1 * (ladder + 2.25 * ring)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_ccsd_agrees_with_the_interpreter_on_slices_of_the_integrals(residuals, dtype):
    kernel, module = residuals
    sizes, cuts = {"o": 4, "v": 7, "o_v": 11}, {"o": slice(4), "v": slice(4, None)}
    arrays = random_arguments([f, v, t1, t2], sizes, np.random.default_rng(0))
    arrays |= {name: arrays[name].astype(dtype) for name in ("v", "t2")}
    for name, axes in module.PREPARE_SIGNATURE.arguments.items():
        arrays[name] = arrays[name[0]][tuple(cuts[axis] for axis in axes)]
    for have, want in zip(call(module, "ccsd", arrays), interpret(kernel, arrays, sizes), strict=True):
        np.testing.assert_allclose(have, want, atol=2000 * np.finfo(dtype).eps)


def test_memory_is_an_upper_bound(residuals):
    module, sizes = residuals[1], {"o": 10, "v": 36}
    arrays = {name: np.ones([sizes[x] for x in axes]) for name, axes in module.PREPARE_SIGNATURE.arguments.items()}
    prepared, amplitudes = module.prepare(**arrays), {"t1": np.ones((10, 36)), "t2": np.ones((10, 10, 36, 36))}
    tracemalloc.start()
    module.ccsd(**prepared, **amplitudes)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= module.memory(sizes) < 2 * peak


def test_triples_are_summed_and_computed_over_distinct_values():
    (i, j, k, l), (a, b, c, _) = HOLES, PARTICLES
    x, r = Tensor("x", (V, V, V, O), antisymmetric=exchanges([(0, 1, 2)], 4)), Tensor("r", (O,) * 4)
    product = Definition(r[i, j, k, l], t3[i, j, k, a, b, c] * x[a, b, c, l])
    module = load(Kernel("f", [r[i, j, k, l]], [product], {"o": 20, "v": 200}))
    assert module.flops({"o": 20, "v": 200}) == 2 * comb(20, 3) * comb(200, 3) * 20


@pytest.mark.parametrize("view", [lambda x: x, lambda x: x[::-1, :, ::-1], np.asfortranarray])
def test_packing_takes_any_layout_and_long_axes(view):
    raw = np.random.default_rng(0).standard_normal((200, 3, 200))
    array = view(raw - raw.swapaxes(0, 2))
    packed = runtime.pack(array, ((1,), (0, 2)), float)
    rows, columns = np.tril_indices(200, -1)
    assert np.array_equal(packed, array[rows, :, columns].T)
    assert np.array_equal(runtime.unpack(packed, ((3, 1), (200, 2)), float), array.swapaxes(0, 1))
