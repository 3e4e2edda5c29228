"""Corrections as parts of a method: the shipped ones against PySCF, and users' own."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from chemist import WATER
from embedded import embedding
from mpccgen.equations import (
    Correction,
    F_bare,
    O,
    Solve,
    Tensor,
    V,
    a,
    b,
    c,
    ccsd,
    dcsd,
    eps,
    g_bare,
    i,
    j,
    k,
    mp2,
    mpcc,
    r2,
    second_order,
    t1,
    triples,
    u,
)
from pyscf import adc, cc, df, gto, scf

import mpccgen
from mpccgen import InputError
from mpccgen.chem.orbitals.fragment import whole_space
from mpccgen.dsl import Operation
from mpccgen.runtime import Executor
from mpccgen.runtime.ratios import capped_ratio
from mpccgen.solve.choice import choose, digest_of, uncorrected
from mpccgen.solve.kernels.keys import Role
from mpccgen.solve.planning import Budget, plan_for

AUXBASIS = "def2-universal-jkfit"
BUTADIENE = {"o": 11, "v": 189, "I": 11, "A": 76, "T": 113, "Q": 504}
LINEAR = [ccsd[name].expression for name in ("PPL", "HHL", "PHL", "ring")]
MP3 = mp2.correct(Correction("third_order", sum(u[i, j, a, b] * term for term in LINEAR))).named("mp3")


def mean_field(atoms=WATER, basis="6-31g", charge=0):
    mol = gto.M(atom=atoms, basis=basis, charge=charge, verbose=0)
    return scf.RHF(mol).density_fit(AUXBASIS).run(conv_tol=1e-12)


@pytest.mark.parametrize(
    "molecule",
    [("O 0 0 0; H 0 0 0.97", "6-31+g*", -1), ("N 0 0 0; N 0 0 1.6", "6-31g", 0), ("Br 0 0 0; H 0 0 1.41", "3-21g", 0)],
    ids=["anion", "stretched", "heavy"],
)
def test_ccsd_t_is_pyscfs(molecule):
    mf = mean_field(*molecule)
    theirs = cc.CCSD(mf).run(conv_tol=1e-10, conv_tol_normt=1e-8, max_cycle=200)
    ours = mpccgen.MPCC(mf, auxbasis=AUXBASIS, method="CCSD-T").run()
    assert ours.e_corr == pytest.approx(theirs.e_corr + theirs.ccsd_t(), abs=1e-6)


def test_mp3_is_a_correction_of_mp2_for_less_than_an_iteration():
    mf = mean_field()
    theirs = adc.ADC(mf)
    theirs.method, theirs.with_df = "adc(3)", df.DF(mf.mol, AUXBASIS)
    ours = mpccgen.MPCC(mf, auxbasis=AUXBASIS, method=MP3).run()
    assert ours.e_corr == pytest.approx(theirs.kernel_gs()[0], abs=1e-8)
    assert ours.e_corr == pytest.approx(ours.e_mp2 + ours.corrections["third_order"], abs=1e-12)
    iteration = replace(plan_for(choose("ccsd"), BUTADIENE), ladder=None).cost(Role.RESIDUAL)  # with its ladder
    assert plan_for(choose(MP3), BUTADIENE).flops < 1.1 * iteration


def test_a_variant_is_corrected_towards_its_own_diagrams():
    mf = mean_field()
    whole = mpccgen.MPCC(mf, method=dcsd.correct(second_order)).run(conv_tol=1e-9)
    assert abs(whole.corrections["second_order"]) < 1e-9
    fragment = mpccgen.avas(mf, minao="sto-3g")
    embedded = mpccgen.MPCC(mf, fragment, method=dcsd.on("chosen").correct(second_order, triples)).run()
    plain = embedded.e_corr - sum(embedded.corrections.values())
    assert abs(plain + embedded.corrections["second_order"] - whole.e_corr) < abs(plain - whole.e_corr) / 5
    assert -2e-3 < embedded.corrections["triples"] < -5e-4


def test_a_correction_is_part_of_a_methods_identity():
    residual = Correction("second_order", u[i, j, a, b] * r2[i, j, a, b])
    methods = [mpcc.prune("EPV").correct(*each) for each in ([], [second_order], [residual], [second_order, triples])]
    assert len({digest_of(method) for method in methods}) == 4
    assert uncorrected(mpcc.correct(second_order).named("mine")) == choose("mpcc")


def test_stopped_triples_go_on_in_other_degenerate_orbitals(monkeypatch):
    monkeypatch.setattr("mpccgen.runtime.resumable.SECONDS", 0)
    mf, snapshots = mean_field("N 0 0 0; N 0 0 1.1"), []
    whole = embedding(mf, method="ccsd(t)").solve(observe=snapshots.append)
    stopped = next(s for s in snapshots if s.corrections and 0.4 < s.corrections.share < 1)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(7, 7)))[0]
    other, shares = replace(whole_space(mf), occ_fragment=whole_space(mf).occ_fragment @ turn), []
    resumed = embedding(mf, other, method="ccsd(t)").solve(stopped, lambda s: shares.append(s.corrections))
    assert min(each.share for each in shares) == stopped.corrections.share
    assert resumed.corrections == pytest.approx(whole.corrections, abs=1e-9)


def test_the_plan_covers_the_corrections():
    plain, corrected = (plan_for(choose(name), BUTADIENE) for name in ("mpcc", "mpcc(t)"))
    assert 0.9e12 < corrected.correction_flops < 1.15e12
    assert corrected.flops == plain.flops + corrected.correction_flops
    canonical = plan_for(choose("ccsd(t)"), BUTADIENE | {"T": 189})
    assert list(canonical.leaner())[-1].bytes > 4 * 11 * 189**3
    with pytest.raises(InputError, match="needs about"):
        Budget(400e6).check(plan_for(choose("ccsd(t)"), BUTADIENE | {"T": 189}, budget=Budget(400e6)))


def test_the_factors_of_the_triples():
    whole, part = np.array([[-3.0, -3.0, -3.0, 0.0, 0.0], [-2.0, -1.0, 0.0, 0.0, -1.0]])
    assert capped_ratio(whole, part).tolist() == [1.5, 2, 2, 1, 1]


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: Correction("open", t1[i, a]), "no open index"),
        (lambda: Correction("two words", t1[i, a] * t1[i, a]), "correction"),
        (lambda: mpcc.correct(triples, triples), "already"),
        (lambda: mpcc.correct("triples"), "tuple of Correction"),
        (lambda: mpcc.correct(replace(second_order, changes=[t1[i, a]])), "one tensor for each residual"),
    ],
)
def test_a_bad_correction_is_refused(declare, message):
    with pytest.raises(InputError, match=message):
        declare()


def test_an_undefined_tensor_is_named():
    unknown = Tensor("unknown", (O,))
    with pytest.raises(InputError, match="unknown, which nothing defines"):
        mpccgen.MPCC(mean_field(), method=mp2.correct(Correction("mine", unknown[i] * unknown[i]))).run()


def divided_by(operator, **options):
    """MP2's energy again, as a correction."""
    z = Tensor("z", (O, O, V, V))
    energy = (2 * g_bare[i, a, j, b] - g_bare[i, b, j, a]) * z[i, j, a, b]
    return Correction("again", energy, [Solve(z[i, j, a, b], g_bare[i, a, j, b], operator)], **options)


def test_a_correction_solves_in_a_fragments_orbitals():
    mf, fock = mean_field(), [F_bare[k, i], F_bare[k, j], -F_bare[a, c], -F_bare[b, c]]
    result = mpccgen.MPCC(mf, mpccgen.avas(mf, ao="O 2p"), method=mpcc.correct(divided_by(fock))).run()
    assert result.corrections["again"] == pytest.approx(result.e_mp2, abs=1e-9)


@pytest.mark.parametrize("natural", [False, True])
def test_the_fock_diagonal_is_refused_where_it_is_no_orbital_energy(natural):
    method = mpcc.correct(divided_by([eps[i], eps[j], -eps[a], -eps[b]], natural=natural))
    with pytest.raises(InputError, match="only over O_F and V_F"):
        mpccgen.MPCC(mean_field(), method=method).run()


def test_an_operation_that_no_run_supplies_is_refused():
    x = Tensor("x", (O, V))
    method = ccsd.correct(Correction("mine", x[i, a] * t1[i, a], [Operation("sqrt", [t1[i, a]], [x[i, a]])]))
    with pytest.raises(InputError, match="operation sqrt"):
        mpccgen.MPCC(mean_field(), method=method).run()


def test_a_level_shift_weakens_the_triples():
    declarations = [replace(d, shift=-0.5) if isinstance(d, Solve) else d for d in triples.declarations]
    plain, shifted = (
        mpccgen.MPCC(mean_field(), method=ccsd.correct(each)).run().corrections["triples"]
        for each in (triples, replace(triples, declarations=declarations))
    )
    assert 0.7 < shifted / plain < 0.95


def test_natural_virtuals_leave_no_warning_about_those_of_avas():
    assert not mpccgen.MPCC(mean_field(basis="cc-pvdz"), occupation=1e-2).warnings


def test_the_corrected_methods_run_without_sympy():
    code = f"import sys, mpccgen; mpccgen.run({WATER!r}, basis='cc-pvdz', method='mpcc(t)', occupation=3e-3)"
    subprocess.run([sys.executable, "-c", f"{code}; assert 'sympy' not in sys.modules"], check=True)


def test_the_triples_hold_two_arrays_of_three_virtual_indices():
    """The order in which the factors are taken in decides whether a third is needed."""
    sizes, plan = BUTADIENE | {"o": 40, "I": 40, "A": 189}, plan_for(choose("mpcc(t)"), BUTADIENE)
    assert plan.priced(plan.key(triples)).memory(sizes, Executor(1)) < 2.7 * 8 * 40 * 189**3
