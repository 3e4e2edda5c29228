"""Molecules and mean fields that trip this kind of program, from input to energy."""

import numpy as np
import pytest
from chemist import MOLECULES, VALENCE, WATER, stretched, write_xyz
from pyscf import df, gto, mp, qmmm, scf
from pyscf.cc import dfccsd
from pyscf.mp import dfmp2
from pyscf.tools import molden

import mpccgen
from mpccgen.chem.orbitals.fragment import whole_space
from mpccgen.jobs.job import read_job, read_settings

WATER_MP2, WATER_CCSD = -0.203990044, -0.21346505
METHANE = "C 0 0 0; H .629 .629 .629; H -.629 -.629 .629; H -.629 .629 -.629; H .629 -.629 -.629"


def warns(document, text):
    return any(text in warning for warning in document["warnings"])


def pyscf_ccsd(mf):
    solver = dfccsd.RCCSD(mf)
    solver.with_df = df.DF(mf.mol, df.make_auxbasis(mf.mol, mp2fit=True))
    return solver.run(conv_tol=1e-9).e_corr


def test_a_fragment_with_no_virtual_orbital_gives_mp2():
    result = mpccgen.run(WATER, "cc-pvdz", ao="O 2p", frozen=0)
    assert (result["n_frag_occ"], result["n_frag_vir"]) == (3, 0) and warns(result, "no CCSD was done")
    assert result["e_corr"] == pytest.approx(WATER_MP2, abs=1e-6)


@pytest.mark.parametrize("method", ["mpcc", "ccsd", "mp2"])
def test_nothing_to_correlate(tmp_path, method):
    helium = write_xyz(tmp_path / "he.xyz", "He 0 0 0")
    for path, basis, frozen in ((helium, "sto-3g", 0), (WATER, "6-31g", 5)):
        options = {"method": method, "frozen": frozen, "compare": "ccsd", "checkpoint": tmp_path / basis}
        assert mpccgen.run(path, basis, dry_run=True, **options)["flops"] == 0
        result = mpccgen.run(path, basis, **options)
        assert result["e_corr"] == result["e_mp2"] == result["ccsd"]["e_corr"] == 0 and result["converged"]


def test_the_reference_basis_may_lack_other_atoms(tmp_path):
    result = mpccgen.run(stretched(tmp_path / "kh.xyz", "K", "H", 2.24), "def2-svp", ao="H 1s")
    assert result["converged"] and (result["n_occ"], result["n_frag_occ"]) == (5, 1)


def test_a_core_potential_is_attached_with_a_notice(tmp_path):
    path = stretched(tmp_path / "hi.xyz", "H", "I", 1.61)
    result = mpccgen.run(path, "def2-svp", method="mp2")
    mol = gto.M(atom="H 0 0 0; I 0 0 1.61", basis="def2-svp", ecp={"I": "def2-svp"}, verbose=0)
    assert result["e_hf"] == pytest.approx(scf.RHF(mol).density_fit(df.make_auxbasis(mol)).kernel(), abs=1e-7)
    assert "effective core potential" in result["notices"][0] and not warns(result, "core potential")
    with pytest.raises(mpccgen.InputError, match=r"all-electron.*def2-svp"):
        mpccgen.run(path, "def2-svp", minao="sto-3g")


def test_an_element_that_the_fitting_basis_lacks():
    result = mpccgen.run(MOLECULES / "lih_8.0.xyz", "cc-pvdz", ao=["Li 2s", "H 1s"])
    assert (result["e_hf"], result["e_corr"]) == pytest.approx((-7.793931321, -0.127225725), abs=1e-6)


def test_coordinates_in_bohr(tmp_path):
    path = stretched(tmp_path / "h2.xyz", "H", "H", 1.4)
    assert warns(mpccgen.run(path, "sto-3g"), "--unit bohr")
    assert mpccgen.run(path, "sto-3g", unit="bohr")["e_hf"] == pytest.approx(-1.1167, abs=1e-4)


def test_degenerate_levels(tmp_path):
    methane = write_xyz(tmp_path / "ch4.xyz", METHANE)
    default, dense = (mpccgen.run(methane, "6-31g", minao="sto-3g", low_level=level) for level in ("exact", "dense"))
    assert default["e_corr"] == pytest.approx(dense["e_corr"], abs=1e-6) and not warns(default, "degenerate")
    assert warns(mpccgen.run(methane, "6-31g", minao="sto-3g", size=(4, 2)), "cuts a degenerate set")


@pytest.mark.parametrize(
    "make",
    [
        lambda mol: scf.RHF(mol).x2c(),
        lambda mol: qmmm.mm_charge(scf.RHF(mol), [(0, 2, 2)], [0.5]),
        lambda mol: scf.RHF(mol.set(symmetry=True).build()),
        lambda mol: scf.RHF(mol.set(cart=True, basis="6-31g*").build()),
    ],
    ids=["x2c", "point charges", "symmetry", "cartesian"],
)
def test_users_mean_fields_give_pyscfs_ccsd(make):
    mf = make(gto.M(atom="N 0 0 0; N 0 0 1.1", basis="6-31g", verbose=0)).run(conv_tol=1e-11)
    assert mpccgen.MPCC(mf, whole_space(mf)).run().e_corr == pytest.approx(pyscf_ccsd(mf), abs=1e-6)


def test_a_fragment_may_break_the_mean_fields_symmetry():
    def energy(symmetry):
        mf = scf.RHF(gto.M(atom="N 0 0 0; N 0 0 1.1", basis="6-31g", symmetry=symmetry, verbose=0)).run(conv_tol=1e-11)
        return mpccgen.MPCC(mf, mpccgen.avas(mf, "0 N 2p")).run().e_corr

    assert energy(True) == pytest.approx(energy(False), abs=1e-6)


@pytest.mark.filterwarnings("ignore:remove_linear_dep_")  # newer versions of PySCF do this unasked
def test_fewer_orbitals_than_basis_functions():
    mol = gto.M(atom="H 0 0 0; H 0 0 0.74; ghost-H 0 0 0.001", basis="aug-cc-pvdz", verbose=0)
    mf = scf.addons.remove_linear_dep_(scf.RHF(mol), threshold=1e-6, lindep=1e-6).run(conv_tol=1e-11)
    result = mpccgen.MPCC(mf).run()
    assert result.converged and result.t1.shape == (1, mf.mo_coeff.shape[1] - 1) and result.t1.size < mol.nao - 1
    assert result.e_mp2 == pytest.approx(mp.MP2(mf).kernel()[0], abs=1e-4)  # PySCF's has no fitting error


def test_fragment_options_on_a_method_without_one():
    result = mpccgen.run(WATER, method="mp2", threshold=0.3, **VALENCE)
    assert result["e_corr"] == pytest.approx(WATER_MP2, abs=1e-8) and warns(result, "no effect: --ao, --threshold.")


def test_natural_virtuals_are_the_leading_ones_of_mp2s_pair_density():
    plain, enlarged = (read_job(WATER, read_settings(natural=count, **VALENCE)).unsolved() for count in (0, 4))
    mf, I, A = plain.mf, plain.fragment.n_frag_occ, plain.fragment.n_frag_vir
    reference = dfmp2.DFMP2(mf)
    reference.with_df = df.DF(mf.mol, df.make_auxbasis(mf.mol, mp2fit=True))
    duals = mf.mo_coeff.T @ mf.get_ovlp()
    Uo, Uv = duals[:5] @ plain.fragment.occ_fragment, duals[5:] @ plain.fragment.virtual
    t = np.einsum("ijab,iI,jJ,aA,bB->IJAB", reference.kernel()[1], Uo, Uo, Uv, Uv, optimize=True)
    density = np.einsum("IJac,IJbc->ab", t, 2 * t - t.swapaxes(2, 3))[A:, A:]
    leading = plain.fragment.vir_environment @ np.linalg.eigh(density)[1][:, -4:]
    expected, found = np.hstack([plain.fragment.vir_fragment, leading]), enlarged.fragment.vir_fragment
    assert enlarged.fragment.n_frag_occ == I
    np.testing.assert_allclose(found @ found.T, expected @ expected.T, atol=1e-4)


def test_every_natural_virtual_gives_ccsd():
    result = mpccgen.run(WATER, "cc-pvdz", minao="sto-3g", natural=19, frozen=0)
    assert result["e_corr"] == pytest.approx(WATER_CCSD, abs=1e-6)
    assert result["fragment"]["natural"] == 17 and warns(result, "only 17") and not warns(result, "minimal")


def test_the_fragment_report(tmp_path):
    report = mpccgen.fragment(WATER, molden=tmp_path / "water.molden", size=(3, 2), **VALENCE)
    assert (report["n_frag_occ"], report["threshold_counts"]) == (3, [4, 2])
    assert [orbital["in_fragment"] for orbital in report["occ_orbitals"]][:4] == [True, True, True, False]
    assert [orbital["eigenvalue"] for orbital in report["vir_orbitals"]][:3] == report["vir_eigenvalues"][:3]
    assert report["vir_eigenvalues"][1] > 0.2 > report["vir_eigenvalues"][2]
    assert [label.lower() for label in molden.load(str(tmp_path / "water.molden"))[4]].count("occ_fragment") == 3
