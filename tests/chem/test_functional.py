"""Hartree-Fock and functionals as methods of their own: energies, gradients and Hessians."""

import numpy as np
import pytest
from pyscf import dft, gto, scf
from pyscf.hessian import thermo
from pyscf.scf import dispersion

from mpccgen.chem.gradient import scf as derivatives
from mpccgen.chem.gradient.scf import has_analytic_hessian, scf_gradient, scf_hessian
from mpccgen.chem.input.given import GivenMolecule
from mpccgen.chem.scf.functional import KohnShamSystem, checked_functional, is_functional
from mpccgen.chem.scf.hamiltonian import Hamiltonian
from mpccgen.chem.scf.meanfield import solve_scf
from mpccgen.chem.vibrations import harmonic
from mpccgen.errors import InputError

FIT = "def2-universal-jkfit"
WATER = "O 0 0 0; H 0.1 0.757 0.587; H 0 -0.757 0.6"
LIH = "Li 0 0 0; H 0.5 0.9 1.2"
CHARGES = [[2.0, 1.0, -1.0, 0.4]]


def build(atoms, basis="sto-3g", **options):
    return gto.M(atom=atoms, basis=basis, verbose=0, **options)


def solved(mol, functional="hf", reference=None, stability="skip", **options):
    hamiltonian = Hamiltonian.of(**options)
    keywords = {"functional": functional, "reference": reference, "stability": stability, "hamiltonian": hamiltonian}
    return solve_scf(mol, FIT, 1e-7, **keywords)[0].mf


def frequencies(mf):
    return harmonic(GivenMolecule.of(mf.mol), scf_hessian(mf)).frequencies


@pytest.mark.parametrize(
    ("name", "spelt"), [("HF", "hf"), ("B3LYP", "b3lyp"), ("\u03c9B97X-V", "wb97x-v"), ("LC-wPBE", "lc_wpbe")]
)
def test_a_name_is_spelt_for_pyscf(name, spelt):
    assert is_functional(name) and checked_functional(name) == spelt


@pytest.mark.parametrize("name", ["mp2", "ccsd(t)", "mpcc-t", "mine.py", "pbe-lyp", "0.5*b3lyp", "", None])
def test_other_methods_and_sums_are_no_functionals(name):
    assert not is_functional(name)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("b3lpy", "Did you mean 'b3lyp'"),
        ("b3lyp-d3", "-d3bj"),
        *((name, "cannot run all") for name in ("b2plyp", "wB97X-D", "b97d", "r2scan-3c", "scanl")),
    ],
)
def test_a_functional_never_runs_in_part(name, message):
    with pytest.raises(InputError, match=message):
        checked_functional(name)


def test_dispersion_names_its_package(monkeypatch):
    monkeypatch.setattr(dispersion, "dftd3", None)
    with pytest.raises(InputError, match=r"mpccgen\[dispersion\]"):
        checked_functional("B3LYP-D3(BJ)")


@pytest.mark.parametrize(
    ("reference", "kind", "spin"), [("rhf", dft.RKS, 0), ("uhf", dft.UKS, 1), ("rohf", dft.ROKS, 1)]
)
def test_energies_are_pyscfs_and_curvatures_theirs(reference, kind, spin):
    mol = build(LIH, "6-31g", spin=spin, charge=spin)
    mf = solved(mol, "b3lyp", reference)
    assert mf.with_df._cderi is None
    assert mf.e_tot == pytest.approx(kind(mol, "b3lyp").density_fit(FIT).run().e_tot, abs=1e-8)
    point = KohnShamSystem(mf, mf.get_hcore(), None).at(mf.mo_coeff, mf.mo_occ)
    x = np.random.default_rng(1).standard_normal(point.gaps.size) * 2e-4
    rise = (point.rotated(x).energy + point.rotated(-x).energy) / 2 - point.energy
    assert rise == pytest.approx((1 if spin else 2) * x @ point.curvature(x), rel=1e-3)


def test_a_functional_leaves_a_saddle():
    (minimum, _) = solve_scf(build("H 0 0 0; H 0 0 3"), FIT, functional="pbe", reference="uhf")
    assert minimum.stable and minimum.mf.stability(return_status=True)[2]
    assert minimum.mf.e_tot == pytest.approx(2 * solved(build("H 0 0 0", spin=1), "pbe").e_tot, abs=2e-3)


@pytest.mark.parametrize(
    ("mol", "options"),
    [
        (build(LIH), {"functional": "pbe0"}),
        (build(LIH, spin=2), {"functional": "cam-b3lyp", "x2c": True, "point_charges": CHARGES}),
        (build(WATER, spin=1, charge=1), {"reference": "rohf", "x2c": True, "point_charges": CHARGES}),
        (build("H 0 0 0; H 0.3 0.4 0.5", spin=1, charge=1), {}),
        (build("I 0 0 0; H 0.5 0.9 1.2", "lanl2dz", ecp={"I": "lanl2dz"}), {"solvent": "water"}),
        (build("H 0 0 0; H 0.3 0.4 0.5; ghost-He 0 0 2"), {"solvent": "water"}),
        (build(LIH, spin=2), {"solvent": "water", "reference": "rohf"}),
        pytest.param(
            build(LIH),
            {"functional": "b3lyp-d3bj"},
            marks=pytest.mark.skipif(dispersion.dftd3 is None, reason="needs pyscf-dispersion"),
        ),
    ],
)
def test_the_gradient_is_the_energys_slope(mol, options):
    step = 5e-4 * np.random.default_rng(0).standard_normal((mol.natm, 3))
    forth, back = (
        solved(mol.set_geom_(mol.atom_coords() + shift, unit="bohr", inplace=False), **options).e_tot
        for shift in (step, -step)
    )
    assert np.vdot(scf_gradient(solved(mol, **options)), step) == pytest.approx((forth - back) / 2, abs=1e-9)


@pytest.mark.parametrize(("kind", "spin"), [(scf.RHF, 0), (scf.UHF, 1)])
def test_frequencies_are_those_of_pyscf_without_fitting(kind, spin):
    mol = build(WATER, "6-31g", spin=spin, charge=spin)
    exact = thermo.harmonic_analysis(mol, kind(mol).run().Hessian().kernel())["freq_wavenumber"]
    assert frequencies(solved(mol)) == pytest.approx(exact, abs=1)


@pytest.mark.parametrize(
    ("mol", "options"),
    [
        (build(WATER), {"x2c": True}),
        (build("O 0 0 0; H 0.5 0.6 0.6", spin=1), {}),
        (build("I 0 0 0; H 0.5 0.9 1.2", "lanl2dz", ecp={"I": "lanl2dz"}), {}),
        (build("Br 0 0 0; H 0.5 0.8 1.05"), {"functional": "pbe"}),
        (build("H 0 0 0; H 0.3 0.4 0.55", "6-31g"), {"functional": "wb97x"}),
    ],
)
def test_the_analytic_hessian_is_that_of_differences(monkeypatch, mol, options):
    mf = solved(mol, **options)
    with monkeypatch.context() as patch:
        patch.setattr(derivatives, "displacements", None)
        analytic = frequencies(mf)
    monkeypatch.setattr(derivatives, "ASYMMETRY", -1)  # as if its equations had missed
    assert frequencies(mf) == pytest.approx(analytic, abs=1)


@pytest.mark.parametrize(
    ("spin", "options"), [(0, {"solvent": "water"}), (0, {"point_charges": CHARGES}), (1, {"reference": "rohf"})]
)
def test_differences_serve_where_pyscf_has_no_hessian(spin, options):
    mol = build(LIH, spin=spin, charge=spin)
    mf, masses = solved(mol, **options), mol.atom_mass_list(isotope_avg=True)
    step = 3e-3 * np.outer([-masses[1], masses[0]] / masses.sum(), [0.5, 0.9, 1.2])
    forth, back = (
        solved(mol.set_geom_(mol.atom_coords() + shift, unit="bohr", inplace=False), **options).e_tot
        for shift in (step, -step)
    )
    assert not has_analytic_hessian(mf)
    assert step.ravel() @ scf_hessian(mf) @ step.ravel() == pytest.approx(forth + back - 2 * mf.e_tot, rel=1e-3)
