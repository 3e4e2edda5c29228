"""Excited states against PySCF's EOM-CCSD, and against operators that are written out in Fock space."""

from dataclasses import replace
from functools import cache, reduce
from itertools import product

import numpy as np
import pytest
import scipy.linalg
from mpccgen.equations.excited import KINDS
from pyscf import ao2mo, cc, df, gto, lib, scf
from pyscf.cc import eom_rccsd

from mpccgen import equations as eq
from mpccgen.errors import InputError, Missed
from mpccgen.methods.embedding import Embedding
from mpccgen.methods.excited import for_ground_state, spectrum
from mpccgen.methods.reference import Reference
from mpccgen.settings import Settings
from mpccgen.solve.excited import find_states, states_plan
from mpccgen.solve.excited.davidson import Subspace, lowest
from mpccgen.solve.excited.states import eigenvectors
from mpccgen.solve.planning import Budget, plan_for

WATER = "O 0 0 0; H 0 0.76 0.59; H 0 -0.8 0.6", "6-31g"
C2 = "C 0 0 0; C 0 0 1.25", "sto-3g"
H4 = "H 0 0 0; H 0.1 0 0.9; H 1.3 0.4 1.1; H 1.6 1.1 0.5", "sto-3g"
PEERS = {
    "singlet": eom_rccsd.EOMEESinglet,
    "triplet": eom_rccsd.EOMEETriplet,
    "ip": eom_rccsd.EOMIP,
    "ea": eom_rccsd.EOMEA,
}
BARE = eq.P(
    eq.F_bare[eq.a, eq.c] * eq.t2[eq.i, eq.j, eq.c, eq.b] - eq.F_bare[eq.k, eq.i] * eq.t2[eq.k, eq.j, eq.a, eq.b]
)
CC2 = eq.mp2.everywhere("singles").replace("fock", BARE).named("cc2")


@cache
def mean_field(atoms, basis):
    return scf.RHF(gto.M(atom=atoms, basis=basis, verbose=0)).run(conv_tol=1e-12)


@cache
def ground(molecule, method=eq.ccsd, **options):
    method, settings = for_ground_state(method, Settings(**options), KINDS["singlet"])
    found = Embedding(Reference(mean_field(*molecule), settings), method, settings)
    found.solve()
    return found


def fitted(mol):
    J = lib.unpack_tril(df.incore.cholesky_eri(mol, auxbasis=df.make_auxbasis(mol, mp2fit=True)))
    return np.tensordot(J, J, (0, 0))


@cache
def peer(molecule):
    """With a frozen core, and only the correlation fitted."""
    mf = mean_field(*molecule).copy()
    fock = mf.get_fock()
    mf._eri, mf.get_fock = ao2mo.restore(8, fitted(mf.mol), mf.mol.nao), lambda *_, **__: fock
    return cc.RCCSD(mf).set_frozen().run(conv_tol=1e-10, conv_tol_normt=1e-8)


def energies(found):
    return [state.energy for state in found.states]


@pytest.mark.parametrize("kind", KINDS)
def test_energies_are_pyscfs(kind):
    expected = PEERS[kind](peer(WATER)).kernel(4)[0][:3]
    assert energies(spectrum(ground(WATER), KINDS[kind], 3)) == pytest.approx(expected, abs=2e-6)


def test_leading_orbitals_count_the_frozen_core():
    singlet, hole, particle = (spectrum(ground(WATER), KINDS[kind], 1).states[0] for kind in ("singlet", "ip", "ea"))
    assert [state.leading[0][1:] for state in (singlet, hole, particle)] == [((4,), (5,)), ((4,), ()), ((), (5,))]
    assert 0.9 < singlet.leading[0].weight < singlet.singles < 1


@pytest.mark.parametrize("kind", ["singlet", "ip"])
def test_no_root_is_missed_among_degenerate_ones_and_doubles(kind):
    """Against all the eigenvalues of PySCF's matrix. Its own iterations miss some."""
    eom = PEERS[kind](peer(C2))
    apply, units = eom.gen_matvec()[0], np.eye(eom.vector_size())
    exact = np.sort(np.linalg.eigvals(apply(units)).real)
    for count in range(1, 8):
        found = spectrum(ground(C2), KINDS[kind], count)
        assert energies(found) == pytest.approx(exact[:count], abs=5e-6)
        said = " ".join(remark.fact for remark in found.remarks)
        assert ("degenerate with the next" in said) == (exact[count] - exact[count - 1] < 1e-7)
    assert "mostly doubles" in said


def test_the_states_of_a_level_are_equally_bright_however_it_is_cut():
    (first,), (one, other) = (spectrum(ground(C2), KINDS["singlet"], count).states for count in (1, 2))
    assert one.energy == pytest.approx(other.energy, abs=1e-6) and one.oscillator_strength > 1e-3
    assert [one.oscillator_strength, other.oscillator_strength] == pytest.approx(
        [first.oscillator_strength] * 2, rel=2e-3
    )


def test_float32_and_the_leanest_plan_give_the_same():
    solution, kind = ground(WATER).solution, KINDS["singlet"]
    dipoles = [replace(solution.problem, fock=x).F for x in mean_field(*WATER).mol.intor("int1e_r")]
    fast, *_, lean = states_plan(solution.plan, kind, 3, strengths=True).leaner()
    assert fast.has_ladder and not lean.has_ladder and lean.room < fast.room
    expected = find_states(solution, fast, dipoles)
    for plan in (lean, replace(fast, dtype=np.dtype(np.float32))):
        found = find_states(solution, plan, dipoles)
        assert found.energies == pytest.approx(expected.energies, abs=2e-6)
        assert found.strengths == pytest.approx(expected.strengths, abs=5e-5)


def test_a_limit_gives_up_the_subspace_and_then_the_ladder():
    first = plan_for(eq.ccsd, {"o": 15, "v": 240, "I": 15, "A": 240, "Q": 650}, Settings(tol=5e-6))
    plans = [states_plan(first, KINDS["singlet"], 5, Budget(limit)) for limit in (np.inf, 1.5e10, 5e9)]
    assert [(plan.has_ladder, plan.room < plans[0].room) for plan in plans] == [
        (True, False),
        (True, True),
        (False, True),
    ]
    assert plans[1].bytes < 1.5e10 and plans[2].bytes < 5e9


class FockSpace:
    """Every operator of four orbitals as a matrix. The first two orbitals are occupied."""

    def __init__(self, solved):
        mf, problem, t1, t2 = solved.mf, solved.problem, solved.solution.t1, solved.solution.t2_fragment
        C, lower, sign = np.hstack([problem.occupied, problem.virtual]), np.eye(2, k=1), np.diag([1.0, -1])
        self.a = np.array([reduce(np.kron, [*[sign] * n, lower, *[np.eye(2)] * (7 - n)]) for n in range(8)])
        spins = self.a.reshape(4, 2, 256, 256)
        E = np.array([[p[0].T @ q[0] + p[1].T @ q[1] for q in spins] for p in spins])
        g, F = ao2mo.restore(1, ao2mo.full(fitted(mf.mol), C), 4), C.T @ mf.get_fock() @ C
        h = F - 2 * np.einsum("pqii", g[:, :, :2, :2]) + np.einsum("piiq", g[:, :2, :2]) - np.einsum("prrq", g) / 2
        up = E[2:, :2].swapaxes(0, 1)
        self.F, self.T1 = np.tensordot(F, E), np.tensordot(t1, up)
        self.H = np.tensordot(h, E) + (E @ np.tensordot(g, E)).sum((0, 1)) / 2
        self.T2 = (up @ np.tensordot(t2.swapaxes(1, 2), up)).sum((0, 1)) / 2
        self.dipoles = np.tensordot(C.T @ mf.mol.intor("int1e_r") @ C, E)
        self.reference = np.eye(256)[0b11110000]

    def excitations(self, electrons, twice_spin):
        """Those of singles and of doubles that change the number of electrons and the spin's projection so."""
        for chosen in map(np.array, product((0, 1), repeat=8)):
            change, rank = chosen * np.repeat([-1, 1], 4), max(chosen[:4].sum(), chosen[4:].sum())
            if rank in (1, 2) and change.sum() == electrons and change @ np.tile([1, -1], 4) == twice_spin:
                yield rank, reduce(np.matmul, [self.a[n] if n < 4 else self.a[n].T for n in np.flatnonzero(chosen)])

    def transformed(self, X, T):
        return scipy.linalg.expm(-T) @ X @ scipy.linalg.expm(T)

    def cc2_energies(self, electrons, twice_spin):
        """From the Jacobian of Christiansen, Koch and Jørgensen's CC2."""
        H, basis = self.transformed(self.H, self.T1), list(self.excitations(electrons, twice_spin))
        blocks = {(1, 1): H + H @ self.T2 - self.T2 @ H, (1, 2): H, (2, 1): H, (2, 2): self.F}
        x = self.reference
        matrix = [
            [(mu @ x) @ (blocks[m, n] @ (nu @ x) - nu @ (blocks[m, n] @ x)) for n, nu in basis] for m, mu in basis
        ]
        return list(np.linalg.eigvals(matrix).real)


@pytest.mark.parametrize(
    ("kind", "electrons", "twice_spin"), [("singlet", 0, 0), ("triplet", 0, 2), ("ip", -1, 1), ("ea", 1, 1)]
)
def test_every_state_of_cc2(kind, electrons, twice_spin):
    """The determinants of one projection have the states of that spin, and those of the next projection."""
    solved = ground(H4, CC2, tol=1e-9)
    space, size = FockSpace(solved), states_plan(solved.solution.plan, KINDS[kind], 1).layout.size
    found = energies(spectrum(solved, KINDS[kind], size)) + space.cc2_energies(electrons, twice_spin + 2)
    assert sorted(found) == pytest.approx(sorted(space.cc2_energies(electrons, twice_spin)), abs=1e-7)


def test_oscillator_strengths_are_those_of_the_transformed_operators():
    space = FockSpace(solved := ground(H4, tol=1e-9))
    basis = np.array([space.reference, *(tau @ space.reference for _, tau in space.excitations(0, 0))])
    H, *dipoles = (basis @ space.transformed(X, space.T1 + space.T2) @ basis.T for X in (space.H, *space.dipoles))
    values, right = np.linalg.eig(H)
    moments, first = np.linalg.inv(right) @ np.array(dipoles) @ right, np.argmin(values.real)
    for state in (states := spectrum(solved, KINDS["singlet"], 4).states):
        n = np.argmin(abs(values - values[first] - state.energy))
        expected = 2 / 3 * state.energy * moments[:, first, n] @ moments[:, n, first]
        assert state.oscillator_strength == pytest.approx(expected.real, abs=1e-7)
    assert max(state.oscillator_strength for state in states) > 0.1


@pytest.mark.parametrize("kind", ["singlet", "triplet", "ea"])
def test_a_methods_array_and_its_number_are_part_of_the_jacobian(kind):
    """Both raise the virtual orbitals by 0.1 Eh."""
    i, j, a, b, c, mu, shift = eq.i, eq.j, eq.a, eq.b, eq.c, eq.Tensor("mu", (eq.V, eq.V)), eq.parameter("shift")
    by_array = CC2.add(eq.Diagram("raised", eq.P(mu[a, c] * eq.t2[i, j, c, b]), everywhere=True))
    by_number = CC2.add(eq.Diagram("raised", 2 * shift * eq.t2[i, j, a, b], everywhere=True))
    methods = by_array.given(mu=0.1 * mean_field(*H4).get_ovlp()), by_number.given(shift=0.1), CC2
    one, other, plain = (energies(spectrum(ground(H4, method, tol=1e-9), KINDS[kind], 2)) for method in methods)
    assert one == pytest.approx(other, abs=1e-7) and one != pytest.approx(plain, abs=1e-3)


def test_a_miss_is_no_result():
    solution = ground(WATER).solution
    with pytest.raises(Missed, match="after 2 iterations"):
        find_states(solution, states_plan(solution.plan, KINDS["ip"], 2), max_cycle=2)
    with pytest.raises(Missed, match="ground state did not converge"):
        spectrum(ground(WATER, max_cycle=2), KINDS["ip"], 1)


class Diagonal:
    def __init__(self, matrix):
        self.energies = matrix.diagonal()

    def guesses(self, count):
        return np.eye(len(self.energies))[np.argsort(self.energies)[:count]]

    def probe(self, random):
        return random.normal(size=(1, len(self.energies)))

    def precondition(self, residuals, values):
        return residuals / np.maximum(self.energies - values[:, None], 0.1)


def test_a_complex_pair_is_no_result_even_if_only_half_of_it_is_asked_for():
    matrix = np.diag([0.1, 0.2, 0.2, *np.linspace(0.3, 2, 57)]) + 1e-3 * np.random.default_rng(0).normal(size=(60, 60))
    matrix[1, 2], matrix[2, 1] = 0.01, -0.01

    def roots(count):
        space = Subspace(lambda x, out: np.matmul(x, matrix.T, out=out), 60, 20, np.dtype(float))
        return eigenvectors(lowest(space, Diagonal(matrix), count, 1e-7, 100)[0])[0]

    assert roots(1) == pytest.approx([np.linalg.eigvals(matrix).real.min()], abs=1e-7)
    with pytest.raises(Missed, match=r"States 2 and 3 have the complex energies .* --states 1"):
        roots(2)


SOLVED = eq.Tensor("solved", (eq.O, eq.V))
DIRECT = 2 * eq.t2[eq.i, eq.k, eq.a, eq.c] * eq.g[eq.k, eq.c, eq.b, eq.j]


@pytest.mark.parametrize(
    ("method", "kind", "cause"),
    [
        (eq.mpcc, "singlet", "on the whole space"),
        (eq.lmpcc, "ip", "on the whole space"),
        (eq.ccsd_t, "singlet", "a correction"),
        (eq.ccsdt, "triplet", "only for singles and doubles"),
        (eq.mp2, "ea", "not those of a coupled-cluster residual"),
        (eq.ccsd.remove("singles", "singles-mp1"), "singlet", "no equation for the singles"),
        (eq.ccsd.define(eq.Solve(SOLVED[eq.i, eq.a], eq.t1[eq.i, eq.a], [eq.Fd[eq.a, eq.c]])), "ip", "for solved"),
        (eq.ccsd.replace("ring", eq.P(DIRECT)).direct(), "triplet", "has no triplets"),
    ],
)
def test_methods_without_such_states_are_refused(method, kind, cause):
    with pytest.raises(InputError, match=cause):
        for_ground_state(method, Settings(), KINDS[kind])


def test_one_occupied_orbital_and_too_many_states():
    solved = ground(("He 0 0 0", "cc-pvdz"))
    expected = PEERS["ip"](peer(("He 0 0 0", "cc-pvdz"))).kernel(1)[0]
    assert energies(spectrum(solved, KINDS["ip"], 1)) == pytest.approx([expected], abs=2e-6)
    with pytest.raises(InputError, match="only 5 of the kind ip"):
        spectrum(solved, KINDS["ip"], 6)
