"""Methods with amplitudes, environments and parameters of their own."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from determinants import Determinants
from embedded import embedding
from mpccgen.equations import (
    MO,
    O_F,
    V_F,
    A,
    B,
    C,
    D,
    Diagram,
    F_bare,
    I,
    Intermediate,
    J,
    K,
    L,
    O,
    P,
    Solve,
    Space,
    Tensor,
    V,
    a,
    b,
    c,
    ccsd,
    ccsdt,
    d,
    full_triples,
    g,
    i,
    j,
    k,
    l,
    mp2,
    mpcc,
    mpccsdt,
    r2,
    r3,
    t1,
    t2,
    t3,
)
from mpccgen.equations.tensors import PAIR, TRIPLE
from pyscf import ao2mo, cc, gto, scf
from pyscf.cc import rccsd, rccsdt, uccsdt

import mpccgen
from mpccgen import InputError
from mpccgen.settings import Settings
from mpccgen.solve.choice import choose, digest_of
from mpccgen.solve.equations import all_doubles, bound
from mpccgen.solve.method_file import read_method
from mpccgen.solve.planning import plan_for
from mpccgen.solve.solution import solve
from mpccgen.workbench.method_script import method_script

WATER = "O 0 0 0.02; H 0.1 0.757 0.587; H 0 -0.8 0.55"
FIT = "def2-svp-ri"
TIGHT = {"conv_tol": 1e-10, "conv_tol_normt": 1e-7, "max_cycle": 200}


@cache
def fitted(atoms=WATER, basis="6-31g", **options):
    return scf.HF(gto.M(atom=atoms, basis=basis, verbose=0, **options)).density_fit(FIT).run(conv_tol=1e-12)


def unfitted(mf):
    """For PySCF, with the same integrals."""
    return mf.undo_df().set(_eri=mf.with_df.get_eri())


@cache
def hubbard(n, U):
    mf, eri = scf.RHF(gto.M(verbose=0).set(nelectron=n, incore_anyway=True)), np.zeros((n,) * 4)
    eri[np.diag_indices(n, 4)] = U
    mf.get_hcore, mf.get_ovlp = (
        lambda *_: np.diag(np.arange(n) / 9) - np.eye(n, k=1) - np.eye(n, k=-1),
        lambda *_: np.eye(n),
    )
    return mf.run(_eri=ao2mo.restore(8, eri, n), init_guess="1e", conv_tol=1e-13)


def energy(mf, method, **options):
    result = embedding(mf, method=method, auxbasis=FIT if mf.mol.natm else None, **options).solve()
    assert result.converged
    return result.e_corr


@pytest.mark.parametrize(
    "molecule",
    [
        {},
        {"atoms": "O 0 0 0; H 0 0 0.97", "charge": -1},
        {"atoms": "F 0 0 0; H 0 0 2"},
        {"atoms": "Br 0 0 0; H 0 0 1.41", "basis": "3-21g"},
    ],
    ids=["water", "anion", "stretched", "heavy"],
)
def test_ccsdt_is_pyscfs(molecule):
    frozen = (mf := fitted(**molecule)).mol.nelectron // 2 - 4
    theirs = rccsdt.RCCSDT(unfitted(mf), frozen=frozen).run(**TIGHT)
    assert energy(mf, "ccsdt", frozen=frozen) == pytest.approx(theirs.e_corr, abs=1e-6)


def test_ccsdt_is_what_the_checked_operations_make():
    declared = ccsd.solve_for(t3[i, j, k, a, b, c], r3[i, j, k, a, b, c]).define(*full_triples.INTERMEDIATES)
    assert declared.add(*full_triples.DIAGRAMS).named("ccsdt") == ccsdt


def test_a_hubbard_chains_ccsdt_is_pyscfs():
    theirs = rccsdt.RCCSDT(mf := hubbard(6, 3.0)).run(**TIGHT)
    assert energy(mf, "ccsdt") == pytest.approx(theirs.e_corr, abs=1e-6)
    assert energy(mf, "mpccsdt", tol=1e-8) == pytest.approx(theirs.e_corr, abs=1e-7)  # its fragment is every site


def test_a_radicals_ccsdt_is_pyscfs():
    mf = fitted("N 0 0 0; H 0 0.8 0.6; H 0 -0.8 0.62", "sto-3g", spin=1)
    assert energy(mf, "ccsdt", tol=1e-8) == pytest.approx(uccsdt.UCCSDT(unfitted(mf)).run(**TIGHT).e_corr, abs=1e-7)


def test_mpccsdt_solves_its_equations_among_all_determinants():
    run = embedding(mf := hubbard(8, 2.0), method="mpccsdt", orbitals="0-4", size=(3, 2), tol=1e-9)
    found, (o, I, A) = run.solve(), (4, 3, 2)
    with bound(run.solution.plan, run.problem) as kernels:
        amplitudes = run.solution.state.amplitudes
        t1, t2, t3 = amplitudes["t1"], all_doubles(kernels, amplitudes), amplitudes["further_t3"]
    C = np.hstack([run.fragment.occupied, run.fragment.virtual])
    h, eri = C.T @ mf.get_hcore() @ C, ao2mo.restore(1, ao2mo.full(mf._eri, C), 8)
    space = Determinants(h, eri, o)
    vector = space.transformed(t1, t2, t3)
    assert vector[0, 0] == pytest.approx(mf.e_tot + found.e_corr, abs=1e-8) and abs(t3).max() > 1e-3

    # On the fragment CCSDT holds, less the diagrams C to F of the environment's doubles.
    tE, ovov, corner = t2.copy(), eri[:o, o:, :o, o:], np.s_[:I, :I, :A, :A]
    tE[corner] = 0
    mixed = np.einsum("jkbc,kdlc,liad->ijab", tE, ovov, tE, optimize=True)
    pruned = mixed + mixed.transpose(1, 0, 3, 2)
    for weight, term in ((1, "kibc,kdlc,ljad"), (1, "klab,kcld,ijcd"), (-2, "jkbc,kdlc,ilad")):
        pruned += weight * np.einsum(f"{term}->ijab", tE, ovov, tE, optimize=True)
    residuals = space.singles(vector)[:I, :A], (space.doubles(vector) - pruned)[corner]
    assert max(abs(r).max() for r in (*residuals, space.triples(vector)[:I, :I, :I, :A, :A, :A])) < 1e-7

    # Outside it, the equations of first order in the integrals that the singles have dressed.
    T = np.zeros_like(h)
    T[o:, :o] = t1.T
    left, right = np.eye(8) - T, np.eye(8) + T
    g = np.einsum("pw,xq,ry,zs,wxyz->pqrs", left, right, left, right, eri, optimize=True)
    F = left @ h @ right + 2 * np.einsum("pqkk->pq", g[..., :o, :o]) - np.einsum("pkkq->pq", g[:, :o, :o])
    singles = F[o:, :o].T + np.einsum("ikac,kc->ia", 2 * t2 - t2.swapaxes(2, 3), F[:o, o:])
    half = np.einsum("bc,ijac->ijab", F[o:, o:], t2) - np.einsum("kj,ikab->ijab", F[:o, :o], t2)
    doubles = g[o:, :o, o:, :o].transpose(1, 3, 0, 2) + half + half.transpose(1, 0, 3, 2)
    singles[:I, :A], doubles[corner] = 0, 0
    assert max(abs(singles).max(), abs(doubles).max()) < 1e-7


def test_triples_resume_in_other_orbitals():
    mf, snapshots = fitted(), []
    whole = embedding(mf, method="mpccsdt", minao="minao", size=(3, 3), tol=1e-8)
    expected, f = whole.solve(observe=snapshots.append), whole.fragment
    U = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    turned = mpccgen.Fragment(f.occ_fragment @ U, f.occ_environment, f.vir_fragment @ U.T, f.vir_environment)
    resumed = embedding(mf, turned, method="mpccsdt", tol=1e-8).solve(snapshots[-4])
    assert resumed.e_corr == pytest.approx(expected.e_corr, abs=1e-9) and resumed.iterations < expected.iterations + 4


def test_a_checkpoint_holds_the_triples(tmp_path):
    options = {"method": "ccsdt", "checkpoint": tmp_path / "water.h5", "stability": "skip"}
    cut, resumed = (mpccgen.run(fitted().mol, max_cycle=cycles, **options) for cycles in (5, 5))
    fresh = mpccgen.run(fitted().mol, method="ccsdt", stability="skip")
    assert not cut["converged"] and resumed["converged"] and resumed["e_tot"] == pytest.approx(fresh["e_tot"], abs=1e-6)


def with_triples(method, triples):
    """The couplings to the singles and the doubles, from any tensor of triples."""

    def summed(i, j, k, a, b, c):
        return 2 * triples[i, j, k, a, b, c] - triples[i, j, k, b, a, c] - triples[i, j, k, c, b, a]

    singles = (triples[i, j, k, a, b, c] - triples[i, j, k, c, b, a]) * (2 * g[j, b, k, c] - g[j, c, k, b])
    doubles = P(g[b, d, k, c] * summed(k, i, j, c, a, d) - g[l, j, k, c] * summed(k, i, l, c, a, b))
    return method.add(Diagram("to singles", singles), Diagram("to doubles", doubles))


def test_triples_on_the_fragment_may_be_solved_for_in_place_or_iterated():
    x, r = (Tensor(name, (O_F,) * 3 + (V_F,) * 3, TRIPLE) for name in ("x3", "rx"))
    own, source = x[I, J, K, A, B, C], P(g[B, D, A, I] * t2[K, J, C, D] - g[L, J, C, K] * t2[I, L, A, B])
    fock = [*(-F_bare[L, hole] for hole in (I, J, K)), *(F_bare[particle, D] for particle in (A, B, C))]
    in_place = with_triples(mpcc.define(Solve(own, -source, fock)), x)
    operator = P(F_bare[A, D] * x[I, J, K, D, B, C] - F_bare[L, I] * x[L, J, K, A, B, C]) / 2
    iterated = with_triples(mpcc.solve_for(own, r[I, J, K, A, B, C]).add(Diagram("T3", source + operator)), x)
    plain, *both = (
        energy(fitted(), method, minao="minao", size=(4, 5), tol=1e-9, low_level="dense")
        for method in (mpcc, in_place, iterated)
    )
    assert both[0] == pytest.approx(both[1], abs=1e-9) and abs(both[0] - plain) > 1e-5


def test_a_tensor_of_the_fragment_is_zero_outside_it():
    x = Tensor("x", (O_F, V_F))
    method = ccsd.define(Intermediate(x[I, A], t1[I, A] / 9)).add(Diagram("own", x[i, a]))
    same = ccsd.add(Diagram("own", t1[i, a] / 9))
    assert energy(fitted(), method, micro_cycles=3, tol=1e-9) == pytest.approx(
        energy(fitted(), same, tol=1e-9), abs=1e-9
    )


def test_cc2_stores_no_doubles():
    cc2 = mp2.everywhere("singles").replace("fock", P(F_bare[b, d] * t2[i, j, a, d] - F_bare[l, j] * t2[i, l, a, b]))
    theirs = rccsd.RCCSD(unfitted(fitted())).run(cc2=True, **TIGHT)
    assert energy(fitted(), cc2, tol=1e-8) == pytest.approx(theirs.e_corr, abs=1e-8)
    plan = plan_for(choose(cc2), {"o": 100, "v": 1000, "Q": 2500})
    assert not plan.stores_doubles and plan.working_bytes < 4 * 100**2 * 1000**2 / 2


def test_an_array_over_the_basis_follows_the_orbitals():
    """A field that only the singles' energy sees, and weights over a space of the method's own."""
    field, W = Tensor("field", (MO, MO), [(1, 0)]), Space("W", "w", "wx")
    weights, w = Tensor("weights", (W,)), W.nth(0)
    method = ccsd.with_energy(ccsd.energy + weights[w] * weights[w] * field[i, a] * t1[i, a])
    z = (mf := fitted()).mol.intor("int1e_r")[2]
    theirs = cc.CCSD(mf).run(**TIGHT)
    expected = theirs.e_corr + 0.25 * np.sum(mf.mo_coeff[:, :5].T @ z @ mf.mo_coeff[:, 5:] * theirs.t1)
    given = method.given(field=z, weights=[0.3, 0.4])
    assert energy(mf, given, tol=1e-8) == pytest.approx(expected, abs=1e-8)
    assert digest_of(given) != digest_of(given.given(weights=[0.3, 0.5])) and given == given.given(field=z.copy())
    with pytest.raises(InputError, match="13 functions of the basis"):
        energy(mf, given.given(field=z[:5, :5]))
    with pytest.raises(InputError, match="no tensor filed"):
        energy(mf, given.given(filed=z))


def test_a_shown_method_keeps_its_unknowns_and_arrays(tmp_path):
    method = mpccsdt.with_energy(ccsd.energy + Tensor("x", (O, V))[i, a] * t1[i, a]).given(x=np.eye(2)).named("own")
    (path := tmp_path / "own.py").write_text(method_script(method))
    assert digest_of(read_method(path)) == digest_of(method)


def test_the_plan_counts_the_triples():
    plan = plan_for(choose("ccsdt"), {"o": 6, "v": 40, "Q": 168})
    triples = 4 * 6**3 * 40**3
    assert plan.dtype == np.float32 and 7 * triples < plan.working_bytes < 13 * triples
    assert plan.solving_flops < 11 * 65e9


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: ccsd.solve_for(t3, r3), "solve_for"),
        (lambda: ccsd.solve_for(t3[i, j, k, a, b, c], r3[j, i, k, b, a, c]), "same indices"),
        (
            lambda: ccsd.solve_for(Tensor("x", t3.spaces)[i, j, k, a, b, c], r3[i, j, k, a, b, c]),
            "symmetric in its pairs",
        ),
        (lambda: ccsd.solve_for(Tensor("x", t2.spaces, PAIR)[i, j, a, b], r2[i, j, a, b]), "already"),
        (lambda: ccsd.given(x=[1j]), "finite real"),
        (lambda: ccsd.given(x=[[1], [1, 2]]), "finite real"),
        (lambda: energy(fitted(), ccsd.add(ccsdt["T3-singles"])), "tensor t3, which nothing defines"),
    ],
)
def test_bad_declarations_are_refused(declare, message):
    with pytest.raises(InputError, match=message):
        declare()


def test_the_density_of_ccsdt_is_the_slope_of_its_energy():
    """At fixed orbitals, so the change is one of F alone."""
    run = embedding(mf := hubbard(6, 2.0), method="ccsdt", tol=1e-10)
    run.solve()
    density = run.unrelaxed().density[0] - mf.make_rdm1()
    change = np.diag(np.cos(np.arange(6.0)))
    problems = (replace(run.problem, fock=run.problem.fock + step * change) for step in (1e-4, -1e-4))
    up, down = (solve(problem, ccsdt, Settings(tol=1e-11)).e_corr for problem in problems)
    assert np.vdot(density, change) == pytest.approx((up - down) / 2e-4, abs=1e-7)
