"""Derivation by Wick's theorem, against SymPy's secondquant and against matrices in a small Fock space."""

from functools import reduce
from itertools import product
from math import factorial

import numpy as np
import pytest
import sympy
from scipy.linalg import expm
from spin_orbitals import HOLES, PARTICLES, H, O, V, ccsd, f, same, t1, t2, t3, v, vacuum
from sympy.physics.secondquant import NO, AntiSymmetricTensor, F, Fd, wicks

from mpccgen import InputError
from mpccgen.compiler import interpret
from mpccgen.compiler.interpreter import random_arguments
from mpccgen.dsl import Definition, Kernel, Space, Tensor, from_sympy, substitute, variation
from mpccgen.transforms import Vacuum, commutator, project, similarity

i, j, k, l = HOLES
a, b, c, d = PARTICLES
p, q = vacuum.orbitals.indices("p q")
FERMI = {O: {"below_fermi": True}, V: {"above_fermi": True}}


def sympy_string(creators, annihilators):
    return NO(sympy.Mul(*map(Fd, creators), *map(F, annihilators[::-1])))


def sympy_operator(tensor):
    labels = [sympy.Dummy("x", **FERMI.get(space, {})) for space in tensor.spaces]
    rank = len(labels) // 2
    upper, lower = (labels[:rank], labels[rank:]) if tensor in (f, v) else (labels[rank:], labels[:rank])
    return AntiSymmetricTensor(tensor.name, upper, lower) * sympy_string(upper, lower) / factorial(rank) ** 2


@pytest.mark.parametrize(
    ("rank", "tensors"),
    [(0, [v, t1, t1]), (1, [f, t2]), (1, [v, t2]), (1, [f, t1, t1]), (1, [t1, f]), (2, [v, t1]), (2, [f, t2])],
    ids=str,
)
def test_products_agree_with_sympy(rank, tensors):
    holes, particles = ([sympy.Symbol(x.name, **FERMI[x.space]) for x in side[:rank]] for side in (HOLES, PARTICLES))
    string = (sympy_string(holes, particles) if rank else 1) * sympy.Mul(*map(sympy_operator, tensors))
    expected = from_sympy(wicks(string, keep_only_fully_contracted=True), [f, v, t1, t2])
    operators = [vacuum.hamiltonian(x) if x in (f, v) else vacuum.excitation(x) for x in tensors]
    found = project(reduce(lambda x, y: x * y, operators), HOLES[:rank], PARTICLES[:rank])
    assert not substitute(found - expected).terms
    assert bool(found.terms) == (tensors[0] is not t1)


class FockSpace:
    """Operators as matrices, for three occupied and three virtual spin orbitals."""

    def __init__(self):
        lower, sign = np.array([[0, 1], [0, 0]]), np.diag([1, -1])
        self.lower = np.array([reduce(np.kron, [sign] * n + [lower] + [np.eye(2)] * (5 - n)) for n in range(6)])
        self.reference = np.eye(64)[0b111000]
        self.sizes = {"o": 3, "v": 3, "o_v": 6}
        self.arrays = random_arguments([f, v, t1, t2, t3], self.sizes, np.random.default_rng(0))

    def strings(self, ranges, daggers):
        """All products of one operator from each range, by their indices."""
        parts = [self.lower[cut].swapaxes(1, 2) if dagger else self.lower[cut] for cut, dagger in zip(ranges, daggers)]
        return reduce(lambda x, y: x[..., None, :, :] @ y, parts)

    def excitations(self, rank):
        """a+ b+ j i, with the axes [i, j, a, b]."""
        strings = self.strings([slice(3, 6)] * rank + [slice(3)] * rank, [True] * rank + [False] * rank)
        return strings.transpose(*range(2 * rank - 1, rank - 1, -1), *range(rank), -2, -1)

    def hamiltonian(self):
        fock, integrals, every = self.arrays["f"], self.arrays["v"], slice(6)
        core = fock - np.einsum("piqi->pq", integrals[:, :3, :, :3])
        total = np.tensordot(core, self.strings([every] * 2, [1, 0]), 2)
        total += np.tensordot(integrals.swapaxes(2, 3), self.strings([every] * 4, [1, 1, 0, 0]), 4) / 4
        return total - (self.reference @ total @ self.reference) * np.eye(64)

    def cluster(self, *ranks):
        return sum(np.tensordot(self.arrays[f"t{n}"], self.excitations(n), 2 * n) / factorial(n) ** 2 for n in ranks)

    def projected(self, matrix, rank):
        return (self.excitations(rank) @ self.reference if rank else self.reference) @ matrix @ self.reference

    def value(self, expression, out):
        cuts, arrays = {"o": slice(3), "v": slice(3, 6)}, dict(self.arrays)
        for name, rank in (("f", 2), ("v", 4)):
            for block in product("ov", repeat=rank):
                arrays[f"{name}_{''.join(block)}"] = self.arrays[name][tuple(cuts[x] for x in block)]
        result = Tensor("result", [index.space for index in out])[tuple(out)]
        return interpret(Kernel("f", [result], [Definition(result, expression)], {}), arrays, self.sizes)[0]


@pytest.fixture(scope="module")
def fock():
    return FockSpace()


@pytest.mark.parametrize("rank", range(4))
def test_ccsdt_equals_the_matrix_exponentials(fock, rank):
    derived = project(similarity(H, vacuum.excitation(t1, t2, t3)), HOLES[:rank], PARTICLES[:rank])
    cluster = fock.cluster(1, 2, 3)
    expected = fock.projected(expm(-cluster) @ fock.hamiltonian() @ expm(cluster), rank)
    np.testing.assert_allclose(fock.value(derived, HOLES[:rank] + PARTICLES[:rank]), expected, atol=1e-10)


@pytest.mark.parametrize("unitary", [False, True])
def test_a_truncated_series_equals_the_matrix_commutators(fock, unitary):
    T, cluster, hamiltonian = vacuum.excitation(t1, t2), fock.cluster(1, 2), fock.hamiltonian()
    if unitary:
        T, cluster = T - T.adjoint, cluster - cluster.T
    once = hamiltonian @ cluster - cluster @ hamiltonian
    expected = fock.projected(hamiltonian + once + (once @ cluster - cluster @ once) / 2, 1)
    np.testing.assert_allclose(fock.value(project(similarity(H, T, order=2), [i], [a]), [i, a]), expected, atol=1e-10)


def test_ccsd_has_the_textbook_number_of_terms():
    assert [len(ccsd(rank).terms) for rank in range(3)] == [3, 14, 63]


def test_the_commutator_with_an_excitation_is_the_derivative():
    r1 = vacuum.amplitudes("r1", 1)
    sigma = commutator(similarity(H, vacuum.excitation(t1, t2)), vacuum.excitation(r1))
    assert same(project(sigma, [i], [a]), variation(ccsd(1), Definition(t1[i, a], r1[i, a])))


def test_ionisation_densities_and_deltas():
    r = vacuum.amplitudes("r", 1, 0)
    assert same(project(H * vacuum.excitation(r), [i]), -f[i, j] * r[j])
    T = vacuum.excitation(t2)
    assert same(project(T.adjoint * vacuum.string([a], [b]) * T), t2[i, j, a, c] * t2[i, j, b, c] / 2)
    matrix = project(H * vacuum.string([b], [j]), [i], [a])
    assert same(matrix, f[a, b] * vacuum.delta[i, j] - f[j, i] * vacuum.delta[a, b] + v[a, j, i, b])
    assert same(project((1 + T.adjoint) * H), v[i, j, a, b] * t2[i, j, a, b] / 4)


def test_the_commutator_of_odd_strings_keeps_what_is_not_contracted():
    x, y = (vacuum.excitation(vacuum.amplitudes(name, *ranks)) for name, ranks in (("x", (1, 0)), ("y", (0, 1))))
    assert same(project(commutator(x, y), [i], [a]), 2 * project(x * y, [i], [a]))


def test_amplitudes_over_a_nested_space_are_zero_outside_it():
    active = Space("active", "A", "ABCD", within=V)
    small, (A,) = Tensor("small", (O, active)), active.indices("A")
    assert same(project(H * vacuum.excitation(small)), f[i, A] * small[i, A])


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (lambda: project(H, [a], [i]), "the holes, over O, then the particles"),
        (lambda: project(H, i, a), "lists of indices"),
        (lambda: project(t1[i, a]), "takes operators"),
        (lambda: project(1 + H), "bare number"),
        (lambda: project(H * vacuum.string([a], [i]), [i], [a]), "open in two strings"),
        (lambda: project(H * (vacuum.string([a], [i]) + vacuum.string([b], [i]))), "open indices differ"),
        (lambda: similarity(H, H), "give `order`"),
        (lambda: similarity(H, H, order=-1), "whole number"),
        (lambda: H * t1[i, a], "not an operator"),
        (lambda: H + Vacuum(O, V).hamiltonian(f), "one Vacuum"),
        (lambda: vacuum.string([p], [q]), "must run over O or over V"),
        (lambda: vacuum.string([i], [i]), "twice"),
        (lambda: vacuum.excitation(f), "must each be over"),
        (lambda: vacuum.amplitudes("t9", 9), "from 0 to 4"),
        (lambda: Vacuum(O, O), "overlap"),
    ],
)
def test_wrong_operators_are_refused(wrong, message):
    with pytest.raises(InputError, match=message):
        wrong()
