"""The method's two limits, and what must not change its energy."""

import numpy as np
import pytest
from chemist import run_rhf
from embedded import embedding, mean_field, water
from mpccgen.equations import Diagram, O, Tensor, V, a, ccsd, i, mpcc
from pyscf import df, gto
from pyscf.cc import dfccsd
from pyscf.mp import dfmp2
from scipy.stats import ortho_group

import mpccgen


def fitted(solver):
    solver.with_df = df.DF(solver.mol, df.make_auxbasis(solver.mol, mp2fit=True))
    return solver


def split(mf, I, A):
    occupied, virtual = mf.mo_coeff[:, mf.mo_occ > 0][:, ::-1], mf.mo_coeff[:, mf.mo_occ == 0]
    return mpccgen.Fragment(occupied[:, :I], occupied[:, I:], virtual[:, :A], virtual[:, A:])


def test_the_whole_space_gives_ccsd():
    mf = mean_field("water")
    peer = fitted(dfccsd.RCCSD(mf)).run(conv_tol=1e-12, conv_tol_normt=1e-9)
    ours = mpccgen.MPCC(mf, split(mf, 5, 19)).run(conv_tol=1e-9)
    assert ours.e_corr == pytest.approx(peer.e_corr, abs=1e-8)
    np.testing.assert_allclose(ours.t2_fragment, peer.t2[::-1, ::-1], atol=1e-7)


@pytest.mark.parametrize("size", [(0, 0), (0, 4), (3, 0), (5, 0), (0, 19)])
@pytest.mark.parametrize("low_level", ["exact", "boundary", "dense"])
def test_a_fragment_without_excitations_gives_mp2(size, low_level):
    mf = mean_field("water")
    expected = fitted(dfmp2.DFMP2(mf)).run().e_corr
    ours = mpccgen.MPCC(mf, split(mf, *size), low_level=low_level).run(conv_tol=1e-9)
    assert ours.converged
    assert (ours.e_corr, ours.e_mp2) == pytest.approx((expected, expected), abs=1e-8)


@pytest.mark.parametrize("size", [(5, 3), (2, 19), (1, 1)])
def test_empty_environment_blocks(size):
    mf = mean_field("water")
    routes = [{"form": "spectral"}, {"form": "laplace"}, {"low_level": "dense"}]
    first, *others = (mpccgen.MPCC(mf, split(mf, *size), **route).run(conv_tol=1e-9).e_corr for route in routes)
    assert others == pytest.approx([first, first], abs=1e-8)


def test_rotations_within_the_blocks_change_nothing():
    plain = water().run(conv_tol=1e-9)
    f = plain.fragment
    blocks = (f.occ_fragment, f.occ_environment, f.vir_fragment, f.vir_environment)
    turned = [-b if b.shape[1] == 1 else b @ ortho_group.rvs(b.shape[1], random_state=1) for b in blocks]
    rotated = mpccgen.MPCC(plain.mf, mpccgen.Fragment(*turned)).run(conv_tol=1e-9)
    assert rotated.e_corr == pytest.approx(plain.e_corr, abs=1e-9)


@pytest.mark.parametrize("low_level", ["exact", "boundary", "dense"])
def test_micro_iterations_take_fewer_passes_to_the_same_answer(low_level):
    plain, micro = (water(low_level=low_level).run(conv_tol=1e-9, micro_cycles=cycles) for cycles in (0, 3))
    assert micro.e_corr == pytest.approx(plain.e_corr, abs=1e-9)
    assert micro.iterations < plain.iterations


def test_a_run_that_is_cut_short_says_so():
    run = water().run(max_cycle=2)
    assert (run.converged, run.iterations) == (False, 2)
    assert np.isfinite(run.e_corr)
    assert "Not converged" in run.warnings[-1]


def test_a_wandering_run_ends_on_the_root_that_follows_from_equilibrium():
    """The plain step converges, with small amplitudes, to a root 0.16 Eh higher."""

    def started(length):
        mf = run_rhf(gto.M(atom=f"C 0 0 0; O 0 0 {length}", basis="6-31g", verbose=0))
        return embedding(mf, minao="minao", tol=1e-7)

    reached = []
    for length in np.linspace(1.6, 2.2, 7):
        scanned = started(length).solve(reached[-1].as_start() if reached else None, reached.append)
    assert scanned.converged and started(2.2).solve().e_corr == pytest.approx(scanned.e_corr, abs=1e-6)


@pytest.mark.parametrize("method", [ccsd, mpcc], ids=["ccd", "embedded"])
def test_a_method_without_singles_keeps_them_at_zero(method):
    run = water(method=method.remove("singles", "singles-mp1")).run(micro_cycles=3)
    assert run.converged
    assert not run.t1.any()


@pytest.mark.parametrize(
    ("atoms", "basis", "cycles"), [("C 0 0 0; O 0 0 1.25", "def2-tzvp", 0), ("Be 0 0 0; O 0 0 1.33", "def2-svp", 3)]
)
def test_the_default_stop_holds_where_the_environments_singles_matter(atoms, basis, cycles):
    mf = run_rhf(gto.M(atom=atoms, basis=basis, verbose=0))
    run = mpccgen.MPCC(mf, mpccgen.avas(mf, atoms=[1], minao="6-31g"))
    assert run.run(micro_cycles=cycles).e_corr == pytest.approx(run.run(conv_tol=1e-9).e_corr, abs=1e-6)


def test_a_mean_field_that_has_moved_on_is_refused():
    def hydride(length):
        return gto.M(atom=f"Li 0 0 0; H 0 0 {length}", basis="6-31g", verbose=0)

    mf = hydride(1.6).RHF().run()
    run = mpccgen.MPCC(mf, mpccgen.avas(mf, minao="minao")).run()
    mf.reset(hydride(2)).run()
    for call in (run.kernel, run.screened_interaction):
        with pytest.raises(mpccgen.InputError, match="not orthonormal"):
            call()


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: water(auxbasis={"O": gto.basis.load("cc-pvdz-ri", "O")}), "no functions for H"),
        (lambda: water(dca="no"), "True or False"),
        (lambda: water(drop=3), "Cannot read --drop 3"),
        (lambda: water().run(verbose="x"), "verbose"),
        (lambda: setattr(water(), "frozen", 1), "mpccgen.avas"),
    ],
)
def test_settings_that_would_be_ignored_are_refused(mistake, message):
    with pytest.raises(mpccgen.InputError, match=message):
        mistake()


def test_with_no_environment_the_screened_interaction_is_the_bare_one():
    mf = mean_field("water")
    run = mpccgen.MPCC(mf, method="ccsd").run(conv_tol=1e-10)
    eri = df.DF(mf.mol, df.make_auxbasis(mf.mol, mp2fit=True)).ao2mo(run.mo_coeff, compact=False)
    bare = {"f": run.mo_coeff.T @ mf.get_fock() @ run.mo_coeff, "w": eri.reshape((24,) * 4).transpose(0, 2, 1, 3)}
    for name, block in run.screened_interaction().items():
        cuts = tuple(slice(5) if space == "o" else slice(5, None) for space in name[2:])
        np.testing.assert_allclose(block, bare[name[0]][cuts], atol=1e-9, err_msg=name)


def test_an_undefined_tensor_is_named():
    with pytest.raises(mpccgen.InputError, match="tensor W, which nothing defines"):
        water(method=mpcc.add(Diagram("mine", Tensor("W", (O, V))[i, a]))).run()


def test_other_doubles_in_the_environment_need_the_dense_low_level():
    method = mpcc.everywhere("ring")
    with pytest.raises(mpccgen.InputError, match="--low-level dense"):
        water(method=method).run()
    assert water(method=method, low_level="dense").run().converged
