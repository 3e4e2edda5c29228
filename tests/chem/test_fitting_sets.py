"""Fitting sets that suit the element. The exact values are PySCF's, with four-index integrals."""

import warnings

import numpy as np
import pytest
from pyscf import df, gto, mp, scf

from mpccgen.chem.basis import fitting_sets
from mpccgen.chem.basis.centres import centres
from mpccgen.chem.basis.fitting_sets import customary_set, default_set, fitting_error
from mpccgen.chem.basis.survey import (
    default_fitting_changed,
    fitting_basis,
    fitting_name,
    fitting_remarks,
    fitting_size,
    own_fitting_remarks,
)
from mpccgen.chem.integrals.fitting import Fitting, _inverse_root
from mpccgen.remarks import Doubt

HBR, HI = "Br 0 0 0; H 0 0 1.41", "I 0 0 0; H 0 0 1.61"
MIDBOND = [[l, [exponent, 1.0]] for l, exponent in ((0, 0.3), (0, 0.1), (1, 0.3), (1, 0.1), (2, 0.2))]


def errors(mol, jk=None, ri=None):
    """Of the Hartree-Fock and the MP2 energy, at the exact orbitals."""
    mf = scf.RHF(mol).run()
    fitted_hf = scf.RHF(mol).density_fit(auxbasis=jk or fitting_basis(mol, None, False)).energy_tot(mf.make_rdm1())
    o, stack = mol.nelectron // 2, Fitting(mol, ri or fitting_basis(mol, None, True)).integrals(float, False)
    factors = mf.mo_coeff[:, :o].T @ stack.unpack(stack.read(0, len(stack))) @ mf.mo_coeff[:, o:]
    g, gaps = np.tensordot(factors, factors, (0, 0)), mf.mo_energy[o:] - mf.mo_energy[:o, None]
    fitted_mp2 = -(g * (2 * g - g.swapaxes(1, 3)) / np.add.outer(gaps, gaps)).sum()
    return fitted_hf - mf.e_tot, fitted_mp2 - mp.MP2(mf).run().e_corr


@pytest.mark.parametrize(
    ("element", "basis", "options"),
    [("Kr", "6-31g*", {}), ("Zn", "lanl2dz", {"ecp": "lanl2dz"}), ("Ne", "6-31g*", {"cart": True})],
)
def test_the_radial_atom_has_the_errors_of_exact_integrals(element, basis, options):
    mol = gto.M(atom=element, basis=basis, verbose=0, **options)
    (atom,) = centres(mol)
    jk, ri = (customary_set(atom, correlation) for correlation in (False, True))
    expected = errors(mol, {element: list(jk.shells)}, {element: list(ri.shells)})
    assert (fitting_error(atom, jk, False), fitting_error(atom, ri, True)) == pytest.approx(
        expected, rel=0.03, abs=2e-6
    )


@pytest.mark.parametrize(
    ("atoms", "basis"),
    [
        (HI, "3-21g"),
        (HBR, "cc-pvdz"),
        (HBR, "6-311g*"),
        (HBR, "lanl2dz"),
        ("Au 0 0 0; H 0 0 1.52", "lanl2dz"),
        ("Rb 0 0 0; H 0 0 2.37", "sto-3g"),
        ("Br 0 0 0; Br 0 0 2.28", "3-21g"),
        ("N 0 0 0; N 0 0 1.1", "sto-6g"),
        ("F 0 0 0; H 0 0 0.92", "pc-0"),
    ],
)
def test_the_default_suits_where_pyscfs_does_not(molecule, atoms, basis):
    mol = molecule(atoms, basis)
    assert errors(mol) == pytest.approx((0, 0), abs=1e-3)
    assert default_fitting_changed(mol, None, False) or default_fitting_changed(mol, None, True)


@pytest.mark.parametrize(
    "options",
    [
        {"atom": HBR, "basis": "6-31g*", "cart": True},
        {"atom": "Br 0 0 0", "basis": {"Br": "cc-pvdz"}, "charge": -1},
        {"atom": "Cl 0 0 0; H1 0 0 2", "basis": {"Cl": gto.basis.load("pc-0", "Cl"), "H": "6-31g"}},
        {"atom": "Kr 0 0 0", "basis": "ccecp-cc-pvdz", "ecp": "ccecp"},
        {"atom": "Ne 0 0 0", "basis": "gth-dzvp", "pseudo": "gth-pade"},
    ],
)
@pytest.mark.filterwarnings("ignore:Function int1e")
def test_users_own_molecules(options):
    assert errors(gto.M(verbose=0, **options)) == pytest.approx((0, 0), abs=1e-3)


@pytest.mark.parametrize(("symbol", "shells"), [("X", MIDBOND), ("X", MIDBOND[-1:]), ("ghost-H", MIDBOND[2:])])
def test_a_midbond_centre_gets_functions_for_its_shells(symbol, shells):
    mol = gto.M(atom=f"He 0 0 0; He 0 0 3; {symbol} 0 0 1.5", basis={"He": "cc-pvdz", symbol: shells}, verbose=0)
    assert max(shell[0] for shell in fitting_basis(mol, None, True)[mol.atom_symbol(2)]) == 3
    assert errors(mol) == pytest.approx((0, 0), abs=1e-4)


@pytest.mark.parametrize("basis", ["cc-pvdz", "aug-cc-pvtz", "6-31+g*", "6-311++g(d,p)", "def2-tzvpd", "cc-pvdz-dk"])
@pytest.mark.parametrize("correlation", [False, True])
def test_sets_that_were_right_stay(molecule, basis, correlation):
    mol = molecule("Li 0 0 0; O 0 0 1.6; H 0 0 2.6", basis)
    with warnings.catch_warnings(action="ignore"):
        expected = df.make_auxmol(mol, df.make_auxbasis(mol, mp2fit=correlation))
    assert df.make_auxmol(mol, fitting_basis(mol, None, correlation))._basis == expected._basis
    assert not default_fitting_changed(mol, None, correlation)


def test_ordinary_runs_solve_no_atom(molecule, monkeypatch):
    default_set.cache_clear()
    monkeypatch.delattr(fitting_sets, "_solved")
    mol = molecule("water.xyz", "cc-pvtz")
    assert (fitting_name(mol, None, False), fitting_name(mol, None, True)) == ("cc-pvtz-jkfit", "cc-pvtz-ri")
    assert not fitting_remarks(mol, "cc-pVTZ-RI", True)


def test_a_stale_name_does_not_spare_a_set_its_test():
    mol = gto.M(atom="Ne", basis="cc-pcvtz", verbose=0)
    mol.basis = "sto-3g"
    assert errors(mol) == pytest.approx((0, 0), abs=1e-3)


def test_the_last_resort_fits_where_autoaux_does_not():
    (atom,) = centres(gto.M(atom="Ga", basis="pc-1", spin=1))
    autoaux, dense = list(fitting_sets._replacements(atom, False))[-2:]
    assert abs(fitting_error(atom, autoaux, False)) > 1e-3
    assert abs(fitting_error(atom, dense, False)) < 1e-5


@pytest.mark.parametrize("basis", ["3-21g", "lanl2dz"])
@pytest.mark.parametrize("correlation", [False, True])
def test_a_ghost_gets_the_replacement_too(molecule, basis, correlation):
    dimer, monomer = (molecule(HI + "; Ne 4 0 0", basis, ghosts=ghosts) for ghosts in ([], [0, 1]))
    assert fitting_size(monomer, None, correlation) == fitting_size(dimer, None, correlation)
    assert fitting_name(monomer, None, correlation) == fitting_name(dimer, None, correlation)


def test_a_named_set_that_is_unfit_is_doubted(molecule):
    mol = molecule(HI, "3-21g")
    (doubt,) = fitting_remarks(mol, "def2-universal-jkfit", False)
    assert isinstance(doubt, Doubt)
    assert "does not suit I in 3-21g" in doubt.fact
    assert not default_fitting_changed(mol, "def2-universal-jkfit", False)
    assert not fitting_remarks(molecule(HI, "def2-svp"), "def2-universal-jkfit", False)


def test_a_valence_set_is_fit_for_a_frozen_core(molecule):
    mol = molecule("Ar 0 0 0", "cc-pcvdz")
    assert fitting_remarks(mol, "cc-pvdz-ri", True, n_frozen=0)
    assert not fitting_remarks(mol, "cc-pvdz-ri", True, n_frozen=5)


def test_a_users_own_fitted_scf_is_doubted():
    mol = gto.M(atom=HBR, basis="cc-pvdz", verbose=0)
    (doubt,) = own_fitting_remarks(scf.RHF(mol).density_fit().run())
    assert "does not suit Br" in doubt.fact
    assert not own_fitting_remarks(scf.RHF(mol).density_fit("def2-universal-jkfit").run())
    assert not own_fitting_remarks(scf.RHF(mol))


@pytest.mark.parametrize("apart", [1e-5, 1e-7, 0.0])
def test_a_nearly_singular_metric_loses_only_its_dependent_function(apart):
    exponents = [0.5, 0.5 + apart / 10, 2.0, 1e9]  # the last has a tiny norm, and is needed
    metric = gto.M(atom="He", basis=[[0, [exponent, 1.0]] for exponent in exponents]).intor("int2c2e")
    weights = _inverse_root(metric)
    assert weights @ metric @ weights.T == pytest.approx(np.eye(3), abs=1e-10)
