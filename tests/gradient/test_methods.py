"""Every method's analytic gradient and dipole, against differences of its energy and against PySCF.

`benchmarks/gradients.py accuracy` tries every method on every molecule, which compiles many more kernels.
"""

from dataclasses import replace

import numpy as np
import pyscf
import pytest
from differences import AMIDOGEN, METHANE, NITROGEN, WATER, along, direction_for, molecule
from mpccgen.equations import Solve, ccsd, triples
from pyscf import scf
from pyscf.data import nist

import mpccgen
from mpccgen.chem.scf.hamiltonian import Hamiltonian
from mpccgen.solve import planning
from mpccgen.solve.derivatives import plan as reverse_plans
from mpccgen.solve.plan import Plan

VALENCE = {"ao": ["2p", "H 1s"], "frozen": "core"}
CORRECTED = VALENCE | {"occupation": 5e-3}
TRIPLES = CORRECTED | {"method": "mpcc(t)", "triples_occupation": 6e-4}
TIGHT = {"tol": 1e-9, "stability": "skip"}


def check_gradient(mol, **options):
    result, direction = mpccgen.gradient(mol, **options, **TIGHT), direction_for(mol)
    gradient = np.array(result["gradient"])
    slope = along(lambda moved: mpccgen.run(moved, **options, **TIGHT)["e_tot"], mol, direction, 4e-3)
    assert result["analytic"] and np.sum(gradient * direction) == pytest.approx(slope, abs=2e-7)
    assert abs(gradient.sum(axis=0)).max() < 1e-9 and abs(np.cross(mol.atom_coords(), gradient).sum(0)).max() < 1e-7
    assert abs(mpccgen.gradient(mol, **options)["gradient"] - gradient).max() < 1e-5


@pytest.mark.parametrize(
    "options",
    [
        {"method": "mp2"},
        VALENCE | {"natural": 2},
        VALENCE | {"method": "mpcc-cc2", "low_level": "dense"},
        {"method": "dcsd", "frozen": 1},
        CORRECTED | {"method": "mpcc(2)"},
        TRIPLES,
        {"method": "ccsd(t)", "frozen": 1},
    ],
    ids=lambda options: options.get("method", "mpcc"),
)
def test_a_molecule_with_no_symmetry(options):
    check_gradient(molecule(WATER), **options)


def test_a_method_file(tmp_path):
    (path := tmp_path / "mine.py").write_text('from mpccgen.equations import ccsd\nmethod = ccsd.scale("ring", "9/10")')
    check_gradient(molecule(WATER, "sto-3g"), method=path)


@pytest.mark.parametrize(
    ("atoms", "options"),
    [(METHANE, VALENCE | {"ao": ["C 2s", "C 2p"]}), (NITROGEN, TRIPLES | {"ao": "2p"})],
    ids=["methane", "nitrogen"],
)
def test_degenerate_levels(atoms, options):
    check_gradient(molecule(atoms), **options)


@pytest.mark.parametrize("options", [{"method": "ccsd", "frozen": 1}, VALENCE], ids=["ccsd", "mpcc"])
def test_a_radical(options):
    check_gradient(molecule(AMIDOGEN, spin=1), **options)


@pytest.mark.parametrize("options", [VALENCE, TRIPLES], ids=["mpcc", "mpcc(t)"])
def test_the_route_of_a_large_job(options, monkeypatch):
    """In float32, with micro-iterations, and with T2 in pairs of tiles."""
    exact = mpccgen.gradient(molecule(WATER), **options, **TIGHT)
    monkeypatch.setattr(planning, "SMALL", 0)
    monkeypatch.setattr(reverse_plans, "_pairs_pay", lambda _: True)
    result = mpccgen.gradient(molecule(WATER), **options)
    assert result["plan"]["dtype"] == "float32" and result["analytic"]
    assert np.array(result["gradient"]) == pytest.approx(np.array(exact["gradient"]), abs=1e-5)


def test_the_leanest_plans_give_the_same_gradient(monkeypatch):
    def leanest(plan, real=Plan.leaner):
        yield list(real(plan))[-1]

    exact = mpccgen.gradient(molecule(WATER), **TRIPLES, **TIGHT)
    monkeypatch.setattr(Plan, "leaner", leanest)
    result = mpccgen.gradient(molecule(WATER), **TRIPLES, **TIGHT)
    assert result["plan"]["integrals_on_disk"] and result["e_tot"] == pytest.approx(exact["e_tot"], abs=1e-8)
    assert np.array(result["gradient"]) == pytest.approx(np.array(exact["gradient"]), abs=1e-7)


def test_the_dipole_is_the_slope_in_a_field(monkeypatch):
    mol, axis = molecule(WATER), np.array([0.48, -0.6, 0.64])
    dipole = mpccgen.gradient(mol, **TRIPLES, **TIGHT)["dipole"] @ axis / nist.AU2DEBYE

    def energy(strength):
        monkeypatch.setattr(Hamiltonian, "of", lambda *_: Hamiltonian(field=tuple(strength * axis)))
        return mpccgen.run(mol, **TRIPLES, **TIGHT)["e_tot"]

    slope = (8 * (energy(1e-3) - energy(-1e-3)) - energy(2e-3) + energy(-2e-3)) / 12e-3
    assert dipole == pytest.approx(mol.atom_charges() @ mol.atom_coords() @ axis - slope, abs=1e-6)


@pytest.mark.skipif(
    tuple(map(int, pyscf.__version__.split(".")[:2])) < (2, 15), reason="PySCF's fitted gradient is right from 2.15 on"
)
def test_ccsd_is_pyscfs():
    mf = scf.RHF(molecule(WATER)).density_fit("def2-svp-ri").run(conv_tol=1e-13, conv_tol_grad=1e-9)
    theirs = mf.CCSD(frozen=1).run(conv_tol=1e-12, conv_tol_normt=1e-9).nuc_grad_method().kernel()
    ours = mpccgen.MPCC(mf, auxbasis="def2-svp-ri", method="ccsd", frozen=1).run(conv_tol=1e-9).nuc_grad_method()
    assert ours.kernel() == pytest.approx(theirs, abs=2e-7) and ours.analytic


def test_a_users_level_shifted_triples():
    declarations = [replace(d, shift=-0.5) if isinstance(d, Solve) else d for d in triples.declarations]
    check_gradient(molecule(WATER), method=ccsd.correct(replace(triples, declarations=declarations)), frozen=1)
