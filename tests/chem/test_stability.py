"""Pinned minima are those of PySCF 2.15's second-order solver, led by its stability(): benchmarks/scf_driver.py."""

import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest
from chemist import run_rhf, run_scf
from pyscf import gto, qmmm, scf
from pyscf.soscf import newton_ah
from scipy.spatial.transform import Rotation

from mpccgen.chem.basis.survey import fitting_basis
from mpccgen.chem.integrals.fitting import Fitting
from mpccgen.chem.scf import stability
from mpccgen.chem.scf.convergence import Followed, PartlyFilledShell, Saddle
from mpccgen.chem.scf.determinant import Determinant, System
from mpccgen.chem.scf.given import check_mean_field
from mpccgen.chem.scf.hamiltonian import Hamiltonian
from mpccgen.chem.scf.meanfield import fock_matrices, scf_memory
from mpccgen.errors import InputError
from mpccgen.remarks import Doubt, Notice

FIT = "def2-universal-jkfit"
WATER = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"
H4 = "H 0 0 0; H 1.2 0 0; H 0 1.2 0; H 1.2 1.2 0"
BN = "B 0 0 0; N 0 0 1.28"
C4H4 = "; ".join(f"{a} {x * r} {y * r} 0" for a, r in [("C", 0.72), ("H", 1.48)] for x in (1, -1) for y in (1, -1))


def build(atoms, basis="6-31g", turn=None, **options):
    mol = gto.M(atom=atoms, basis=basis, verbose=0, **options)
    if turn is not None:
        mol.set_geom_(Rotation.random(random_state=turn).apply(mol.atom_coords("angstrom")))
    return mol


def kinds(result):
    return [type(remark) for remark in result.remarks]


def determinant(mf, stack):
    filled = mf.mo_occ > 0
    system = System(mf, mf.get_hcore(), lambda: stack)
    return Determinant(system, mf.mo_coeff[:, filled], mf.mo_coeff[:, ~filled], mf.e_tot, fock_matrices(mf)[0])


def polished(mf, result):
    """The energy that PySCF reaches from our orbitals, where its whole Hessian shows a minimum."""
    mf = mf.newton().run(result.mf.mo_coeff, result.mf.mo_occ)
    assert lowest_curvature(mf) > -1e-6
    return mf.e_tot


def lowest_curvature(mf):
    """Of PySCF's Hessian, built whole."""
    _, product, diagonal = newton_ah.gen_g_hop_rhf(mf, mf.mo_coeff, mf.mo_occ)
    return np.linalg.eigvalsh([product(unit) for unit in np.eye(diagonal.size)])[0] / 2


@pytest.mark.parametrize(("solvent", "spill"), [(None, False), (None, True), ("water", False)])
def test_curvature_is_the_energys_second_derivative(solvent, spill):
    mol = build("Li 0 0 0; H 0 0 1.6")
    mf = run_rhf(mol, FIT, 1e-8, hamiltonian=Hamiltonian.of(solvent=solvent))
    with closing(Fitting(mol, fitting_basis(mol, FIT, correlation=False)).integrals(np.float64, spill)) as stack:
        point = determinant(mf, stack)
        x = np.random.default_rng(1).standard_normal(point.gaps.size) * 3e-4
        rise = (point.rotated(x).energy + point.rotated(-x).energy) / 2 - point.energy
        assert rise == pytest.approx(2 * x @ point.curvature(x), rel=2e-5)


@pytest.mark.parametrize(
    ("atoms", "basis", "stable"),
    [
        (WATER, "sto-3g", True),
        ("N 0 0 0; N 0 0 1.40", "sto-3g", True),
        ("N 0 0 0; N 0 0 1.42", "sto-3g", False),  # by 2 mEh
        ("C 0 0 0; C 0 0 1.24", "sto-3g", False),
        ("O 0 0 0; O 0 0 1.21", "sto-3g", True),  # with a flat mode
        ("O 0 0 0", "6-31g", True),  # with two
    ],
)
def test_verdict_is_that_of_the_whole_hessian(atoms, basis, stable):
    result = run_scf(build(atoms, basis), FIT)
    assert result.stable is stable
    assert (lowest_curvature(result.mf) > -stability.FLAT) == stable
    assert (Saddle in kinds(result)) != stable


@pytest.mark.parametrize("seed", range(20))
def test_a_weak_downhill_mode_is_found_away_from_the_smallest_gaps(seed):
    class Model:
        gaps = np.linspace(0.3, 5, 400)
        mode = np.zeros(400)
        mode[20:80] = np.random.default_rng(seed + 1).standard_normal(60)
        pull = 1 / (mode @ (mode / (gaps + 1e-3)))  # makes the lowest eigenvalue -1e-3

        def curvature(self, x):
            return self.gaps * x - self.pull * self.mode * (self.mode @ x)

    model = Model()
    assert not stability.is_stable(model)
    model.pull *= 0.99
    assert stability.is_stable(model)


def test_a_saddle_is_warned_of_with_its_remedy_and_followed_when_asked():
    mol = build(BN, "cc-pvdz")
    checked, skipped, followed = (run_scf(mol, FIT, stability=mode) for mode in ("check", "skip", "follow"))
    assert (checked.stable, skipped.stable, followed.stable) == (False, None, True)
    assert (kinds(checked), kinds(skipped), kinds(followed)) == ([Saddle], [], [Followed])
    assert "--stability follow" in checked.remarks[0].sentence()
    assert checked.mf.e_tot == pytest.approx(skipped.mf.e_tot, abs=1e-9)
    assert followed.mf.e_tot == pytest.approx(-78.890659396, abs=1e-8)
    mf = followed.mf
    check_mean_field(mf)
    np.testing.assert_allclose(mf.mo_coeff.T @ mf.get_fock() @ mf.mo_coeff, np.diag(mf.mo_energy), atol=1e-6)
    np.testing.assert_allclose(fock_matrices(mf)[0], mf.get_fock(), atol=1e-10)


@pytest.mark.parametrize(
    ("atoms", "energy"),
    [
        (H4, -1.933988675),
        (C4H4, -153.524900774),
        ("N 0 0 0; N 0 0 2.5", -108.358665248),
        (
            "O 0 0 0; H 0 1.9 1.5; H 0 -1.9 1.5",
            -75.459247366,
        ),  # PySCF ends 2 mEh above, but keeps ours and calls it stable
    ],
    ids=["H4", "C4H4", "N2", "H2O"],
)
def test_follow_ends_alike_in_any_orientation_and_at_any_tolerance(atoms, energy):
    for turn, tolerance in [(None, 1e-6), (2, 1e-6), (3, 1e-9)]:
        result = run_scf(build(atoms, turn=turn), FIT, tolerance, stability="follow")
        mf = result.mf
        assert result.stable
        assert mf.e_tot == pytest.approx(energy, abs=1e-8)
        assert np.linalg.norm(mf.get_grad(mf.mo_coeff, mf.mo_occ, fock_matrices(mf)[0])) < tolerance


def test_follow_with_spilled_integrals():
    mol = build(H4)
    result = run_scf(mol, "cc-pvdz-jkfit", max_memory_bytes=scf_memory(mol, "cc-pvdz-jkfit")[0], stability="follow")
    assert result.mf.e_tot == pytest.approx(polished(scf.RHF(mol).density_fit("cc-pvdz-jkfit"), result), abs=1e-9)


def test_follow_in_a_solvent():
    mol, solvent = build("O 0 0 0; H 0 1.9 1.5; H 0 -1.9 1.5", "3-21g"), Hamiltonian.of(solvent="water")
    checked, followed = (run_scf(mol, FIT, hamiltonian=solvent, stability=mode) for mode in ("check", "follow"))
    assert (checked.stable, followed.stable) == (False, True)
    assert followed.mf.e_tot < checked.mf.e_tot - 1e-3
    assert followed.mf.energy_tot() == pytest.approx(followed.mf.e_tot, abs=1e-9)


def test_follow_along_a_nearly_flat_valley(monkeypatch):
    monkeypatch.setattr(stability, "NEWTON_STEPS", 30)  # rounding decides where the descent enters the valley
    mol, weak_field = build("N 0 0 0; N 0 0 1.6", "sto-3g"), Hamiltonian.of(point_charges=[[8, 3, 1, 0.3]])
    result = run_scf(mol, FIT, 1e-9, hamiltonian=weak_field, stability="follow")
    assert result.stable
    theirs = qmmm.mm_charge(scf.RHF(mol).density_fit(FIT), [[8, 3, 1]], [0.3])
    assert result.mf.e_tot == pytest.approx(polished(theirs, result), abs=1e-9)


def test_an_undecided_test_is_not_taken_for_a_verdict(monkeypatch):
    monkeypatch.setattr(stability, "LANCZOS_STEPS", 2)
    result = run_scf(build(WATER), FIT)
    assert (result.mf.converged, result.stable, kinds(result)) == (True, None, [Doubt])


def test_a_descent_that_fails_has_not_converged(monkeypatch):
    monkeypatch.setattr(stability, "NEWTON_STEPS", 1)
    with pytest.raises(InputError, match="RHF of the molecule did not converge"):
        run_scf(build("N 0 0 0; N 0 0 2.5"), FIT, stability="follow")


def test_far_apart_atoms_do_not_end_as_ions():
    mf = run_rhf(build("H 0 0 0; H 0 0 30", "sto-3g"), FIT, guess_density=np.diag([2.0, 0.0]))
    np.testing.assert_allclose(mf.make_rdm1().diagonal(), 1, atol=1e-5)


def test_no_virtual_orbitals():
    assert run_scf(build("He 0 0 0", "sto-3g"), FIT, stability="follow").stable


def test_the_test_does_not_import_all_of_pyscf():
    """That would cost a small molecule more than its SCF."""
    script = (
        "import sys; from pyscf import gto; from mpccgen.chem.scf import given, meanfield as m\n"
        "mf = m.solve_scf(gto.M(atom='He', basis='cc-pvdz', verbose=0))[0].mf\n"
        "given.check_mean_field(mf); m.fock_matrices(mf); sys.exit('pyscf.__all__' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_misspelt_mode_is_refused():
    with pytest.raises(InputError, match="Did you mean 'follow'"):
        run_scf(build(WATER), stability="folow")


@pytest.mark.parametrize(
    ("atoms", "charge", "hinted"),
    [
        ("O 0 0 0; O 0 0 1.21", 0, True),
        ("O 0 0 0", 0, True),
        ("N 0 0 0; H 0 0 1.04", 0, True),
        ("O 0 0 0; H 0 0 1.03", 1, True),
        (H4, 0, True),
        ("O 0 0 0; H 0 0 0.97", -1, False),
        ("N 0 0 0; N 0 0 1.1", 0, False),
        ("O 0 0 0; O 0 1.09 0.67; O 0 -1.09 0.67", 0, False),
        ("Cu 0 0 0", 1, False),
    ],
)
def test_a_half_filled_shell_gets_a_hint(atoms, charge, hinted):
    mol = build(atoms, turn=1, charge=charge)
    result = run_scf(mol, FIT, stability="skip")
    assert (PartlyFilledShell in kinds(result)) == hinted
    restarted = run_scf(mol, FIT, guess_density=np.array(result.mf.make_rdm1()), stability="skip")
    assert kinds(restarted) == kinds(result)


def test_dependent_functions_are_left_out_with_a_notice():
    mol = build("H 0 0 0; H 0 0 0.74; ghost-H 0 0 0.001", "aug-cc-pvdz")
    result = run_scf(mol, FIT)
    assert (result.stable, kinds(result)) == (True, [Notice])
    assert result.mf.mo_coeff.shape == (27, 18)
    assert result.mf.e_tot == pytest.approx(-1.1288009, abs=1e-8)  # PySCF 2.15's
