"""Hartree-Fock and functionals as methods, against PySCF's own runs."""

import numpy as np
import pytest
from chemist import MOLECULES, WATER, WATER_DIMER, forbid_scf
from pyscf import gto

import mpccgen
from mpccgen import InputError
from mpccgen.report.views import describe


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(("method", "file", "spin"), [("HF", WATER, 0), ("b3lyp", str(MOLECULES / "oh.xyz"), 1)])
def test_energy_gradient_and_dipole_are_pyscfs(monkeypatch, method, file, spin):
    options = {"multiplicity": spin + 1, "scf_auxbasis": "def2-universal-jkfit", "checkpoint": "run.h5"}
    found = mpccgen.gradient(file, "6-31g", method=method, **options)
    mol = gto.M(atom=file, basis="6-31g", spin=spin, verbose=0)
    mf = (mol.UKS(xc=method) if spin else mol.RHF()).density_fit(options["scf_auxbasis"]).run()
    assert found["e_tot"] == pytest.approx(mf.e_tot, abs=2e-6)  # a grid tells the radical's two states apart
    assert np.array(found["gradient"]) == pytest.approx(mf.nuc_grad_method().kernel(), abs=3e-5)
    assert found["dipole"] == pytest.approx(mf.dip_moment(verbose=0), abs=1e-3)
    assert found["energies"] == {"total": found["e_tot"]} and found["levels"] == {"total": method.upper()}
    assert found["e_mp2"] is None and not found["warnings"] and method.upper() in describe(found)

    forbid_scf(monkeypatch)
    assert mpccgen.run(file, "6-31g", method=method, **options)["e_tot"] == found["e_tot"]
    with pytest.raises(InputError, match="differs in its method"):
        mpccgen.run(file, "6-31g", method="pbe", **options)
    estimate = mpccgen.optimize(file, "6-31g", method=method, multiplicity=spin + 1, dry_run=True)
    assert estimate["fits"] and method.upper() in describe(estimate)


def test_a_difference_is_that_of_a_correlated_runs_hf():
    alone, mp2 = (mpccgen.interaction(WATER_DIMER, "sto-3g", method=method) for method in ("hf", "mp2"))
    assert alone["kcal_per_mol"] == pytest.approx({"total": mp2["kcal_per_mol"]["hf"]})
    assert f"{alone['kcal_per_mol']['total']:.2f}" in describe(alone)


def test_ase_takes_them():
    ase, ours = pytest.importorskip("ase.io"), pytest.importorskip("mpccgen.ase")
    atoms = ase.read(WATER)
    atoms.calc = ours.Calculator(basis="sto-3g", method="hf")
    expected = mpccgen.gradient(WATER, "sto-3g", method="hf")["gradient"]
    assert atoms.get_forces() == pytest.approx(-51.42207 * np.array(expected), abs=1e-4)


@pytest.mark.parametrize(
    ("command", "options", "message"),
    [
        ("run", {"method": "b3lyp", "compare": "ccsd"}, "--compare has no meaning"),
        ("run", {"method": "b2plyp"}, "cannot run all of b2plyp"),
        ("run", {"method": "b3lpy"}, "Unknown method"),
        ("fragment", {"method": "hf"}, "takes no fragment"),
    ],
)
def test_refusals(monkeypatch, command, options, message):
    forbid_scf(monkeypatch)
    with pytest.raises(InputError, match=message):
        getattr(mpccgen, command)(WATER, "sto-3g", **options)
