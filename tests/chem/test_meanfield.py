import numpy as np
import pytest
from chemist import run_rhf
from pyscf import dft, gto, lib, qmmm, scf

from mpccgen.chem.scf.given import check_mean_field
from mpccgen.chem.scf.meanfield import fock_matrices, scf_memory
from mpccgen.errors import InputError


@pytest.fixture
def mol(molecule):
    return molecule("water.xyz", "6-31g")


def test_result_is_an_ordinary_pyscf_object(mol):
    mf = run_rhf(mol, "def2-universal-jkfit")
    theirs = scf.RHF(mol).density_fit("def2-universal-jkfit").run(conv_tol=1e-12)
    assert mf.e_tot == pytest.approx(theirs.e_tot, abs=1e-10)
    assert mf.with_df._cderi is None
    np.testing.assert_allclose(fock_matrices(mf)[0], mf.get_fock(), atol=1e-10)
    np.testing.assert_allclose(mf.mo_energy, theirs.mo_energy, atol=1e-6)


@pytest.mark.parametrize("tolerance", [1e-5, 1e-9])
def test_tolerance_bounds_the_gradient(mol, tolerance):
    mf = run_rhf(mol, tolerance=tolerance)
    assert mf.converged
    assert np.linalg.norm(mf.get_grad(mf.mo_coeff, mf.mo_occ, fock_matrices(mf)[0])) < tolerance


def test_a_guess_saves_cycles_and_a_foreign_one_is_passed_over(water, mol):
    again = run_rhf(water.mol, guess_density=np.array(water.make_rdm1()))
    assert again.cycles <= 2
    assert again.e_tot == pytest.approx(water.e_tot, abs=1e-10)
    assert run_rhf(mol, guess_density=water.make_rdm1()).converged


def test_least_memory_gives_the_same_energy_and_names_no_file(water, tmp_path, monkeypatch):
    monkeypatch.setattr(lib.param, "TMPDIR", str(tmp_path))
    least, uncapped = scf_memory(water.mol)
    mf = run_rhf(water.mol, max_memory_bytes=least)
    assert least < uncapped
    assert mf.e_tot == pytest.approx(water.e_tot, abs=1e-10)
    assert list(tmp_path.iterdir()) == []


def test_stretched_bonds_converge(molecule):
    mf = run_rhf(molecule("F 0 0 0; H 0 0 6", "cc-pvdz"))
    check_mean_field(mf)
    assert np.linalg.norm(mf.get_grad(mf.mo_coeff, mf.mo_occ)) < 1e-6
    assert mf.stability(return_status=True)[2]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (scf.GHF, "GHF.*mix the two spins"),
        (scf.UHF, "UHF has not been run"),
        (lambda mol: scf.rohf.ROHF(mol).x2c().density_fit(), "ROHF has not been run"),
        (lambda mol: scf.addons.smearing(scf.UHF(mol), sigma=0.1).run(), "UHF has .* fractional"),
        (lambda mol: scf.uhf.UHF(mol.copy().set(spin=1)), "10 electrons, which cannot have multiplicity 2"),
        (dft.UKS, "Kohn-Sham"),
        (dft.ROKS, "Kohn-Sham"),
        (dft.RKS, "Kohn-Sham"),
        (lambda mol: dft.RKS(mol).x2c(), "Kohn-Sham"),
        (lambda mol: scf.hf.RHF(gto.M(atom="O 0 0 0; H 0 0 1", spin=1, verbose=0)), "unpaired"),
        (scf.RHF, "not been run"),
        (lambda mol: scf.RHF(mol).run(max_cycle=1), "did not converge"),
        (lambda mol: scf.addons.smearing(scf.RHF(mol), sigma=0.1).run(), "fractional"),
        (lambda mol: mol, "Mole"),
    ],
)
def test_refusals(mol, make, message):
    with pytest.raises(InputError, match=message):
        check_mean_field(make(mol))


@pytest.mark.parametrize(
    "change",
    [
        lambda mf: mf.x2c(),
        lambda mf: mf.newton(),
        lambda mf: mf.set(level_shift=0.3),
        lambda mf: qmmm.mm_charge(mf, [[0, 0, -3]], [0.8]),
    ],
)
def test_fock_matrix_is_the_mean_fields_own(mol, change):
    mf = change(scf.RHF(mol)).run(conv_tol=1e-12)
    check_mean_field(mf)
    np.testing.assert_allclose(mf.mo_coeff.T @ fock_matrices(mf)[0] @ mf.mo_coeff, np.diag(mf.mo_energy), atol=1e-6)


def test_kept_fock_matrix_is_not_used_for_another_hamiltonian(mol):
    mf = qmmm.mm_charge(run_rhf(mol), [[0, 0, -3]], [0.8]).run(conv_tol=1e-12)
    np.testing.assert_allclose(fock_matrices(mf)[0], mf.get_fock(), atol=1e-12)
