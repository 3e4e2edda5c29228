from contextlib import closing

import numpy as np
import pytest
from chemist import run_scf
from pyscf import gto, scf

from mpccgen.chem.basis.survey import fitting_basis
from mpccgen.chem.integrals.fitting import Fitting
from mpccgen.chem.scf.convergence import Followed, Saddle
from mpccgen.chem.scf.determinant import OpenDeterminant, System
from mpccgen.chem.scf.given import check_mean_field
from mpccgen.chem.scf.hamiltonian import Hamiltonian
from mpccgen.chem.scf.meanfield import fock_matrices, scf_memory
from mpccgen.chem.spin import SpinContamination, multiplicity_of, reference_of, spin_square
from mpccgen.errors import InputError

FIT = "def2-universal-jkfit"
AMINO = "N 0 0 0; H 0 0.8 0.63; H 0 -0.8 0.63"
REFERENCES = pytest.mark.parametrize("reference", ["uhf", "rohf"])
CLASSES = {"uhf": scf.uhf.UHF, "rohf": scf.rohf.ROHF}


def build(atoms, spin, basis="6-31g", **options):
    return gto.M(atom=atoms, basis=basis, spin=spin, verbose=0, **options)


def kinds(field):
    return {type(remark) for remark in field.remarks}


@REFERENCES
@pytest.mark.parametrize(
    ("mol", "options"),
    [
        (build("H 0 0 0", 1), {}),
        (build("H 0 0 0", 1, "sto-3g"), {}),
        (build("Li 0 0 0", 1), {}),
        (build("H 0 0 0; H 0 0 0.74", 2), {}),
        (build("H 0 0 0; H 0 0 1", 1, charge=1), {"solvent": "water"}),
        (build("O 0 0 0; O 0 0 1.35", 1, "sto-3g", charge=-1), {}),
        (build("I 0 0 0", 1, "lanl2dz", ecp="lanl2dz"), {}),
        (build(AMINO, 1), {"x2c": True, "point_charges": [[0, 0, -3, 0.5]]}),
    ],
)
def test_solutions_are_pyscfs(mol, options, reference):
    hamiltonian = Hamiltonian.of(**options)
    field = run_scf(mol, FIT, 1e-8, hamiltonian=hamiltonian, reference=reference)
    ours, theirs = field.mf, hamiltonian.applied_to(CLASSES[reference](mol).density_fit(FIT)).run(conv_tol=1e-11)
    check_mean_field(ours)
    assert (reference_of(ours), multiplicity_of(ours)) == (reference, mol.spin + 1)
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-9)
    assert spin_square(ours) == pytest.approx(theirs.spin_square()[0], abs=1e-5)
    assert field.stable is not None
    np.testing.assert_allclose(fock_matrices(ours), fock_matrices(ours.copy().set(_converged_fock=None)), atol=1e-9)


@pytest.mark.parametrize(("reference", "solvent"), [("uhf", None), ("rohf", None), ("uhf", "water")])
def test_slope_and_curvature_are_the_energys_derivatives(reference, solvent):
    mol = build(AMINO, 1, "sto-3g")
    mf = run_scf(mol, FIT, hamiltonian=Hamiltonian.of(solvent=solvent), stability="skip", reference=reference).mf
    with closing(Fitting(mol, fitting_basis(mol, FIT, False)).integrals(float, False)) as stack:
        point = OpenDeterminant(System(mf, mf.get_hcore(), lambda: stack), mf.mo_coeff, mf.e_tot, fock_matrices(mf))
        away, x, y = np.random.default_rng(0).standard_normal((3, point.gaps.size))
        point, h = point.rotated(0.05 * away), 1e-4
        up, down = point.rotated(h * x).energy, point.rotated(-h * x).energy
        assert (up - down) / (2 * h) == pytest.approx(2 * x @ point.slope, rel=1e-5)
        assert (up + down - 2 * point.energy) / h**2 == pytest.approx(2 * x @ point.curvature(x), rel=1e-5)
        assert y @ point.curvature(x) == pytest.approx(x @ point.curvature(y), abs=1e-4)


@REFERENCES
def test_an_excited_state_is_a_saddle_that_is_followed_down(reference):
    mol = build(AMINO, 1)
    ground = run_scf(mol, FIT, reference=reference)
    filling = ground.mf.mo_occ.copy()
    filling[..., [3, 4]] = filling[..., [4, 3]]
    guess = np.array(ground.mf.make_rdm1(ground.mf.mo_coeff, filling))
    checked, followed = (
        run_scf(mol, FIT, guess_density=guess, stability=mode, reference=reference) for mode in ("check", "follow")
    )
    assert (ground.stable, checked.stable, followed.stable) == (True, False, True)
    assert (kinds(ground), kinds(checked), kinds(followed)) == (set(), {Saddle}, {Followed})
    assert f"a lower {reference.upper()} solution" in checked.remarks[0].fact
    assert followed.mf.e_tot == pytest.approx(ground.mf.e_tot, abs=1e-9)
    check_mean_field(followed.mf)
    np.testing.assert_allclose(followed.mf.make_rdm1(), ground.mf.make_rdm1(), atol=1e-5)


@REFERENCES
def test_a_descent_takes_over_where_diis_fails(reference, monkeypatch):
    mol = build(AMINO, 1, "sto-3g")
    expected = run_scf(mol, FIT, reference=reference).mf.e_tot
    monkeypatch.setattr(scf.hf.SCF, "max_cycle", 1)
    field = run_scf(mol, FIT, max_memory_bytes=scf_memory(mol, FIT, reference=reference)[0], reference=reference)
    assert field.mf.converged and field.stable
    assert field.mf.e_tot == pytest.approx(expected, abs=1e-9)


def test_a_stretched_singlet_breaks_its_symmetry_only_when_followed():
    mol = build("H 0 0 0; H 0 0 6", 0)
    restricted = run_scf(mol, FIT)
    checked, followed = (run_scf(mol, FIT, stability=mode, reference="uhf") for mode in ("check", "follow"))
    assert (restricted.stable, checked.stable, followed.stable) == (True, False, True)
    assert checked.mf.e_tot == pytest.approx(restricted.mf.e_tot, abs=1e-10)
    assert followed.mf.e_tot == pytest.approx(run_scf(build("H 0 0 0; H 0 0 6", 2), FIT).mf.e_tot, abs=1e-6)
    assert (spin_square(checked.mf), spin_square(followed.mf)) == pytest.approx((0, 1), abs=1e-6)
    assert SpinContamination in kinds(followed) - kinds(checked)


def test_contamination_is_told_of_a_uhf_alone():
    assert run_scf(build("C 0 0 0; N 0 0 1.17", 1, "sto-3g"), FIT).remarks == ()  # an ordinary radical, at 1.26
    mol = build("H 0 0 0; H 0 0 3; H 0 0 6", 1, "sto-3g")
    doubt = run_scf(mol, FIT, stability="follow").remarks[-1]
    assert isinstance(doubt, SpinContamination) and "--reference rohf" in doubt.sentence()
    assert run_scf(mol, FIT, stability="skip", reference="rohf").remarks == ()


@pytest.mark.parametrize(
    ("atoms", "multiplicity", "message"),
    [
        ("oh.xyz", None, "9 electrons, so it is a radical.*--multiplicity 2"),
        ("oh.xyz", 3, "9 electrons, which cannot have the multiplicity 3.* even"),
        ("water.xyz", 2, "10 electrons, which cannot have the multiplicity 2.* odd"),
        ("h2.xyz", 5, "multiplicity 5: the highest is 3"),
        ("He 0 0 0", 3, "more than its 1 basis functions hold"),
        *(("h2.xyz", bad, "2S\\+1, a whole number") for bad in (0, -1, 1.0, "3", True)),
    ],
)
def test_a_multiplicity_must_fit(molecule, atoms, multiplicity, message):
    with pytest.raises(InputError, match=message):
        molecule(atoms, "sto-3g", multiplicity=multiplicity)


@pytest.mark.parametrize(("reference", "message"), [("rhf", "An RHF is a singlet"), ("uks", "reference")])
def test_a_reference_must_fit(reference, message):
    with pytest.raises(InputError, match=message):
        run_scf(build("H 0 0 0", 1), reference=reference)
