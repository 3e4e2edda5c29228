"""Open shells against an independent spin-orbital program, and singlets against the closed shell."""

from dataclasses import replace

import numpy as np
import pytest
from embedded import embedding, mean_field
from mpccgen.equations import mp2
from mpccgen.equations.methods import METHODS
from pyscf import cc, df, gto, scf
from radicals import REFERENCES, embedding_of, radical, variant

import mpccgen
from mpccgen.solve.choice import choose
from mpccgen.solve.kernels.keys import Lift
from mpccgen.solve.planning import Budget, plan_for
from mpccgen.spin import by_spin

HYDROXYL = next(iter(REFERENCES))
SHIFTED_MP2 = mp2.with_denominator(lambda D, shift: D + shift).given(shift=0.4).named("shifted")


def counts(fragment):
    return {name: getattr(fragment, name) for name in ("n_occ", "n_vir", "n_frag_occ", "n_frag_vir")}


def fitted(atoms, spin, kind=scf.UHF, basis="cc-pvdz"):
    """With one fitting set for the SCF and the correlation, as PySCF's methods then have."""
    mol = gto.M(atom=atoms, basis=basis, spin=spin, verbose=0)
    return kind(mol).density_fit(df.make_auxbasis(mol, mp2fit=True)).run(conv_tol=1e-12)


@pytest.mark.parametrize("line", REFERENCES)
def test_references(line):
    case, ours = REFERENCES[line], embedding_of(line).run(conv_tol=1e-8 if "(" in line else None)
    assert ours.converged
    assert counts(ours.fragment).items() <= case.items()
    assert counts(ours.fragment.beta) == case["beta"]
    assert ours.e_hf == pytest.approx(case["e_hf"], abs=1e-8)
    assert ours.e_corr == pytest.approx(case["e_corr"], abs=1e-8 if "(" in line else 1e-6)


EMBEDDINGS = [name for name, method in METHODS.items() if method.fragment != "local" and not method.unknowns]


@pytest.mark.parametrize("method", [*EMBEDDINGS, variant(0), variant(1), SHIFTED_MP2], ids=lambda m: choose(m).name)
def test_a_singlet_through_a_uhf_has_the_closed_shells_results(method):
    closed = mean_field("water", "6-31g")
    runs = [
        mpccgen.MPCC(mf, mpccgen.avas(mf, minao="sto-3g", frozen=1), method=method).run(conv_tol=1e-9)
        for mf in (closed, radical("water", 1, "6-31g"))
    ]
    assert all(run.converged for run in runs)
    assert runs[1].e_tot == pytest.approx(runs[0].e_tot, abs=1e-8)
    assert runs[1].e_mp2 == pytest.approx(runs[0].e_mp2, abs=1e-8)
    assert runs[1].diagnostics["t1"] == pytest.approx(runs[0].diagnostics["t1"], abs=1e-8)


def test_the_variants_take_both_forms():
    assert [Lift.of(choose(variant(seed))) for seed in (0, 1)] == [Lift.GENERAL, Lift.ANTISYMMETRIC]


@pytest.mark.parametrize(("atoms", "spin"), [("H 0 0 0", 1), ("Li 0 0 0", 1), ("H 0 0 0; H 0 0 1.1", 2)])
def test_empty_blocks(atoms, spin):
    mf = fitted(atoms, spin)
    exact = 0
    if mf.mol.nelectron > 1:
        plain = mf.undo_df()  # PySCF's fitted UCCSD cannot do without beta electrons
        plain._eri = mf.with_df.get_eri()
        peer = cc.UCCSD(plain).run(conv_tol=1e-11, conv_tol_normt=1e-8)
        exact = peer.e_corr + (peer.ccsd_t() if mf.mol.nelectron > 2 else 0)
    ours = mpccgen.MPCC(mf, method="ccsd(t)").run(conv_tol=1e-8)
    assert ours.e_corr == pytest.approx(exact, abs=1e-8)
    embedded = mpccgen.MPCC(mf, mpccgen.avas(mf, minao="6-31g"), method="mpcc(t)").run()
    assert embedded.converged
    assert embedded.e_corr == pytest.approx(exact, rel=0.05, abs=1e-12)


def test_the_amplitudes_are_as_pyscf_has_them():
    mf = fitted("O 0 0 0; H 0 0 0.97", 1, basis="6-31g")
    ours = mpccgen.MPCC(mf, method="ccsd").run(conv_tol=1e-8)
    peer = cc.UCCSD(mf, mo_coeff=np.array(ours.mo_coeff)).run(conv_tol=1e-11, conv_tol_normt=1e-8)
    for own, theirs in zip((*ours.t1, *ours.t2_fragment), (*peer.t1, *peer.t2), strict=True):
        np.testing.assert_allclose(own, theirs, atol=1e-6)


def test_mp2_on_an_rohf_has_singles():
    mf = fitted("N 0 0 0; H 0 0 1.04", 2, scf.ROHF, "6-31g")
    ours, unrestricted = mpccgen.MPCC(mf, method="mp2").run(), mf.to_uhf()
    orbitals = np.array(ours.mo_coeff)  # semicanonical
    peer = cc.UCCSD(unrestricted, mo_coeff=orbitals)
    doubles, t1, _ = peer.init_amps(integrals := peer.ao2mo())
    singles = sum(np.vdot(t, F[: len(t), len(t) :]) for t, F in zip(t1, integrals.fock))
    assert singles < -1e-3
    assert ours.e_corr == pytest.approx(doubles + singles, abs=1e-8)
    assert mpccgen.MPCC(mf, method="ccsd").run().e_mp2 == pytest.approx(ours.e_corr, abs=1e-8)


def test_the_laplace_form_gives_the_same_energy():
    assert embedding_of(HYDROXYL, form="laplace").run().e_corr == pytest.approx(
        REFERENCES[HYDROXYL]["e_corr"], abs=1e-6
    )


def test_micro_iterations_save_steps():
    line = next(line for line in REFERENCES if line.startswith("o2") and line.endswith("'mpcc'"))
    plain, micro = (embedding_of(line).run(micro_cycles=cycles) for cycles in (0, 3))
    assert micro.e_corr == pytest.approx(REFERENCES[line]["e_corr"], abs=1e-6)
    assert micro.iterations <= 6 < plain.iterations


def test_a_snapshot_is_carried_to_other_orbitals_of_each_spin():
    mf, snapshots, rng = radical("oh", 2), [], np.random.default_rng(0)
    fragment = mpccgen.avas(mf, minao="sto-3g")

    def mixed(own):
        blocks = {name: getattr(own, name) for name in ("occ_fragment", "vir_fragment", "vir_environment")}
        turns = {name: np.linalg.qr(rng.standard_normal((x.shape[1],) * 2))[0] for name, x in blocks.items()}
        return replace(own, **{name: x @ turns[name] for name, x in blocks.items()})

    first = embedding(mf, fragment).solve(observe=snapshots.append)
    other = embedding(mf, mpccgen.Fragment.of_spins(list(map(mixed, fragment.spins))))
    again = other.solve(snapshots[-1].as_start())
    assert (again.iterations, again.e_corr) == (1, pytest.approx(first.e_corr, abs=1e-9))


def test_natural_virtuals_are_added_for_each_spin():
    mf = radical("oh", 2)
    plain, larger = (mpccgen.avas(mf, minao="sto-3g", natural=count) for count in (0, 4))
    assert [own.n_frag_vir for own in larger.spins] == [own.n_frag_vir + 4 for own in plain.spins]
    exact = REFERENCES["oh.xyz --basis cc-pvdz --multiplicity 2 --method 'ccsd'"]["e_corr"]
    errors = [abs(mpccgen.MPCC(mf, fragment).run().e_corr - exact) for fragment in (plain, larger)]
    assert errors[1] < 0.7 * errors[0]


def test_a_memory_limit_gives_a_leaner_plan_or_a_refusal():
    pairs = {"o": (29, 28), "v": (351, 352), "I": (29, 28), "A": (21, 22)}
    problem = choose(), {name: by_spin(pair) for name, pair in pairs.items()} | {"Q": 948}
    free = plan_for(*problem)
    assert plan_for(*problem, budget=Budget(0.8 * free.bytes)).bytes <= 0.8 * free.bytes
    with pytest.raises(mpccgen.InputError, match="Raise --max-memory"):
        (budget := Budget(0.2 * free.bytes)).check(plan_for(*problem, budget=budget))
