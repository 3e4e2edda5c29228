"""Streams and budgets hold or raise, tile domains save their symmetry, and `memory` is an upper bound."""

import inspect
import tracemalloc
from itertools import permutations, product
from math import comb, prod

import h5py
import numpy as np
import pytest
from random_kernels import OPERATIONS, random_arrays, random_kernel

from mpccgen import InputError
from mpccgen.compiler import interpret
from mpccgen.compiler.interpreter import random_arguments
from mpccgen.compiler.restrict import restrict
from mpccgen.dsl import Definition, Intermediate, Kernel, Operation, P, Solve, Space, Stream, Tensor
from mpccgen.emit import load
from mpccgen.runtime import Domain, Executor, eig, record

O, V, AUX = Space("O", "o", "ijkl"), Space("V", "v", "abcd"), Space("aux", "Q", "QR")
V_F = Space("V_F", "A", "AB", within=V)
i, j, k, l = O.indices("i j k l")
a, b, c, d = V.indices("a b c d")
Q, R = AUX.indices("Q R")
PAIR, PAIRS = [(1, 0, 3, 2)], [(1, 0, 2, 4, 3, 5), (0, 2, 1, 3, 5, 4)]
TYPICAL, SMALL = {"o": 20, "v": 200, "Q": 500, "A": 20}, {"o": 4, "v": 5, "Q": 6, "A": 2}

t, t1, L = Tensor("t", (O, O, V, V), PAIR), Tensor("t1", (O, V)), Tensor("L", (AUX, O, V))
eo, ev, E, D = Tensor("eo", (O,)), Tensor("ev", (V,)), Tensor("E"), Tensor("D", (V, V))
GAPS = [(1, ev[a]), (1, ev[b]), (-1, eo[i]), (-1, eo[j])]
FIRST_ORDER = Intermediate(t[i, j, a, b], -L[Q, i, a] * L[Q, j, b], denominator=GAPS)


def arguments_of(kernel, sizes):
    arrays = random_arguments(restrict(kernel).inputs, sizes, np.random.default_rng(0))
    return arrays | {name: sign * (1 + arrays[name] ** 2) for name, sign in (("eo", -1), ("ev", 1)) if name in arrays}


def assert_right(kernel, edges=(1, 2, 3)):
    module, arrays = load(kernel), arguments_of(kernel, SMALL)
    (expected,) = interpret(kernel, arrays, SMALL)
    for edge in edges:
        executor = Executor(threads=2, edge=edge)
        with record() as contractions:
            np.testing.assert_allclose(getattr(module, kernel.name)(**arrays, executor=executor), expected, atol=1e-12)
        assert sum(flops for _, flops, _ in contractions) == module.flops(SMALL, executor)
    return module


def peak_of(call):
    call()  # what is imported or cached on first use is not the kernel's
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def triples(over, symmetric=PAIRS):
    W, X, Z = (Tensor(name, (O, O, O, V, V, V), symmetric) for name in "WXZ")
    vvvo, vooo, vovo = Tensor("vvvo", (V, V, V, O)), Tensor("vooo", (V, O, O, O)), Tensor("vovo", (O, O, V, V), PAIR)
    out = (i, j, k, a, b, c)
    weights = zip(permutations((a, b, c)), (4, -2, -2, 1, 1, -2))
    declarations = [
        Intermediate(W[out], P(vvvo[b, d, a, i] * t[k, j, c, d] - vooo[c, k, j, l] * t[i, l, a, b])),
        Intermediate(X[out], W[out] + P(vovo[j, k, b, c] * t1[i, a]) / 2),
        Intermediate(
            Z[out],
            sum(weight * W[(i, j, k, *virtual)] for virtual, weight in weights),
            denominator=[*((1, eo[x]) for x in (i, j, k)), *((-1, ev[x]) for x in (a, b, c))],
        ),
        *(Stream(tensor[out], over=over) for tensor in (W, X, Z)),
        Definition(E[()], X[out] * Z[out] / 3),
    ]
    return Kernel("triples", [E[()]], declarations, TYPICAL)


@pytest.mark.parametrize("symmetric", [PAIRS, []], ids=["declared", "undeclared"])
@pytest.mark.parametrize("over", [[i, j, k], [a, b, c], [i, j]], ids=str)
def test_triples_visit_each_orbit_once(over, symmetric):
    module = assert_right(triples(over, symmetric), edges=(1, 3))
    assert module.flops(TYPICAL, Executor(threads=2)) < 1.3 * 2 * 20**3 * 200**3 * 220


@pytest.mark.parametrize(("over", "budget"), [([i, j, k], 150_000), ([a, b, c], 150_000)], ids=str)
def test_triples_run_inside_their_budget(over, budget):
    kernel, sizes, executor = triples(over), {"o": 6, "v": 24}, Executor(threads=2, budget=budget)
    module, arrays = load(kernel), arguments_of(kernel, sizes)
    (loop,) = module.cost_at(sizes).loops
    assert executor.in_flight(loop) <= budget
    peak = peak_of(lambda: module.triples(**arrays, executor=executor))
    assert peak <= module.memory(sizes, executor) < 8 * 6**3 * 24**3 / 3


def test_triples_with_two_equal_indices_take_half_the_products():
    module, sizes = load(triples([i, j, k])), {"o": 11, "v": 189}
    assert module.flops(sizes) < 1.03 * 2 * 11**3 * 189**3 * (11 + 189)  # every product would make it 1.29


def test_a_budget_that_no_tile_fits_is_refused():
    kernel = triples([i, j, k])
    module, arrays = load(kernel), arguments_of(kernel, SMALL)
    with pytest.raises(InputError, match="over the executor's budget of 100"):
        module.triples(**arrays, executor=Executor(budget=100))
    with pytest.raises(InputError, match="shorten its edge"):
        load(triples([a, b, c])).memory(TYPICAL, Executor(edge=10, budget=10**6))
    with pytest.raises(InputError, match="budget must be"):
        Executor(budget=-1)


@pytest.mark.parametrize("computed", [True, False])
def test_a_stream_that_meets_itself_is_never_whole(computed):
    declarations = [Stream(t[i, j, a, b], over=[a, b]), Definition(D[a, b], t[i, j, a, c] * t[i, j, b, c])]
    module = assert_right(Kernel("density", [D[a, b]], declarations + [FIRST_ORDER] * computed, TYPICAL))
    integrals = 500 * 20 * 200 * computed
    assert module.memory(TYPICAL, Executor(threads=1)) < 8 * (20**2 * 200**2 / 4 + integrals)


def test_an_argument_is_sliced_along_its_streamed_axes_only():
    class Rows:
        def __init__(self, array):
            self.array, self.shape, self.dtype = array, array.shape, array.dtype

        def __getitem__(self, rows):
            assert rows.stop - rows.start <= 2
            return self.array[rows]

    metric = Tensor("metric", (AUX, AUX))
    declarations = [Stream(L[Q, i, a], over=[Q]), Definition(metric[Q, R], L[Q, i, a] * L[R, i, a])]
    array = np.random.default_rng(0).standard_normal((7, 2, 3))
    found = load(Kernel("f", [metric[Q, R]], declarations, TYPICAL)).f(Rows(array), executor=Executor(edge=2))
    np.testing.assert_allclose(found, np.einsum("Qia,Ria->QR", array, array))


def test_a_trace_over_streamed_axes():
    pairs = Tensor("pairs", (O, O))
    declarations = [FIRST_ORDER, Stream(t[i, j, a, b], over=[a, b]), Definition(pairs[i, j], t[i, j, a, a])]
    assert_right(Kernel("f", [pairs[i, j]], declarations, TYPICAL))


@pytest.mark.parametrize("definition", [FIRST_ORDER, Definition(t[i, j, a, b], L[Q, i, a] * L[Q, j, b])], ids=type)
def test_a_streamed_result(definition, tmp_path):
    kernel = Kernel("f", [t[i, j, a, b]], [definition, Stream(t[i, j, a, b], over=[a, b])], TYPICAL)
    module, arrays = assert_right(kernel), arguments_of(kernel, SMALL)
    with h5py.File(tmp_path / "t.h5", "w") as file:
        module.f(**arrays, t_out=file.create_dataset("t", (4, 4, 5, 5), float), executor=Executor(edge=2))
        np.testing.assert_allclose(file["t"], module.f(**arrays))
    with pytest.raises(InputError, match="t_out must have the shape"):
        module.f(**arrays, t_out=np.empty((4, 4, 5, 6)))
    assert module.flops(TYPICAL) < 1.1 * 500 * 20**2 * 200**2
    assert module.memory(TYPICAL, Executor(threads=1)) < 8 * (20**2 * 200**2 / 4 + 500 * 20 * 200)


class Slices:
    """A destination that notes which of its axes are cut."""

    def __init__(self, shape):
        self.shape, self.axes = shape, set()

    def __setitem__(self, cuts, values):
        self.axes |= {axis for axis, length in enumerate(values.shape) if length < self.shape[axis]}


@pytest.mark.parametrize("largest", [None, 0, 1000])
@pytest.mark.parametrize("over", [[a], [b], [j], [a, j], [b, j]], ids=str)
def test_a_symmetric_solution_is_streamed_over_axes_that_its_symmetry_moves(over, largest):
    F, G, s = Tensor("F", (O, O), [(1, 0)]), Tensor("G", (V, V), [(1, 0)]), Tensor("s", t.spaces, PAIR)
    solve = Solve(t[i, j, a, b], s[i, j, a, b], [F[k, i], F[k, j], G[a, c], G[b, c]], shift=10)
    kernel = Kernel("f", [t[i, j, a, b]], [solve, Stream(t[i, j, a, b], over)], TYPICAL, largest=largest)
    module, arrays = load(kernel), arguments_of(kernel, SMALL)
    (expected,) = interpret(kernel, arrays, SMALL)
    np.testing.assert_allclose(module.f(**arrays, eig=eig, executor=Executor(edge=2)), expected, atol=1e-12)
    written = module.f(**arrays, eig=eig, t_out=Slices(expected.shape), executor=Executor(edge=2))
    assert written.axes >= {(i, j, a, b).index(index) for index in over}


def test_a_stream_with_a_term_on_a_leading_block():
    corner = Tensor("corner", (O, O, V_F, V_F), PAIR)
    amplitudes = Intermediate(t[i, j, a, b], L[Q, i, a] * L[Q, j, b] + corner[i, j, a, b], denominator=GAPS)
    declarations = [amplitudes, Stream(t[i, j, a, b], over=[a, b]), Definition(E[()], t[i, j, a, b] * t[i, j, b, a])]
    module = assert_right(Kernel("f", [E[()]], declarations, TYPICAL))
    assert module.memory(TYPICAL, Executor(threads=1)) < 8 * (20**2 * 200**2 / 4 + 500 * 20 * 200)


def test_streams_that_cannot_hold_are_refused():
    stream = Stream(t[i, j, a, b], over=[a, b])
    energy = Definition(E[()], t[i, j, a, b] * t[i, j, b, a])
    cases = {
        "the operation g has it whole": [FIRST_ORDER, Operation("g", [t[i, j, a, b]], [E[()]])],
        "declared as stored": [Intermediate(t[i, j, a, b], L[Q, i, a] * L[Q, j, b], stored=True), energy],
        "cannot sum all the streamed indices": [FIRST_ORDER, Stream(L[Q, i, a], over=[Q]), energy],
    }
    for cause, declarations in cases.items():
        with pytest.raises(InputError, match=cause):
            load(Kernel("f", [E[()]], [*declarations, stream], TYPICAL))


@pytest.mark.parametrize("group", [[(0, 1, 2)], [(0, 1, 2), (1, 0, 2)], [(0, 1, 2), (1, 2, 0), (2, 0, 1)], None])
def test_the_weighted_images_of_a_domain_cover_it_once(group):
    domain = Domain((5, 5, 5), tuple(group or permutations(range(3))))
    images = [
        tuple(tile.slices[axis].start for axis in turn)
        for tile in domain.tiles(2)
        for turn, weight in zip(domain.group, tile.weights)
        if weight
    ]
    assert sorted(images) == list(product([0, 2, 4], repeat=3))
    assert sorted(domain.census(2).elements()) == sorted((tile.edges, tile.weights) for tile in domain.tiles(2))


@pytest.mark.parametrize("edge", [1, 2, 3, 9])
@pytest.mark.parametrize(
    "domain",
    [
        Domain((5, 5, 7, 7), ((0, 1, 2, 3), (1, 0, 3, 2))),
        Domain((7, 4, 7), ((0, 1, 2), (2, 1, 0))),
        Domain((7, 7, 7, 7), tuple(permutations(range(4)))),
        Domain((7, 0), ((0, 1),)),
    ],
)
def test_the_census_counts_the_tiles_that_run(domain, edge):
    assert sorted(domain.census(edge).elements()) == sorted((tile.edges, tile.weights) for tile in domain.tiles(edge))


def test_no_tile_is_made_to_count_them():
    domain = Domain((10**9,) * 3, tuple(permutations(range(3))))
    assert domain.census(1).total() == comb(10**9 + 2, 3)
    assert sum(n * sum(kind.weights) * prod(kind.edges) for kind, n in domain.census(7).items()) == 10**27


@pytest.mark.parametrize("seed", range(12))
def test_memory_is_an_upper_bound(seed):
    sizes = {"x": 6, "s": 1 + seed % 6, "y": 24, "t": 4 + seed, "z": 60 * (1 + seed % 3)}
    module, dtype = load(random_kernel(seed)), np.dtype([np.float64, np.float32][seed % 2])
    executor = Executor(threads=1 + seed % 2, edge=[None, 7, 24][seed % 3])
    available = {name: x.astype(dtype) if x.ndim > 2 else x for name, x in random_arrays(seed, sizes).items()}
    available |= OPERATIONS | {f"n_{name}": size for name, size in sizes.items()} | {"executor": executor}
    arguments = {name: available[name] for name in inspect.signature(module.kernel).parameters if name in available}
    itemsize = dtype.itemsize if any(np.ndim(x) > 2 for x in arguments.values()) else 8
    assert peak_of(lambda: module.kernel(**arguments)) <= module.memory(sizes, executor, itemsize)
