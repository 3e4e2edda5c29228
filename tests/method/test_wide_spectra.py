"""Molecules on which an inner solver once missed, and nothing said so."""

from functools import cache

import numpy as np
import pytest
from pyscf import gto, scf

import mpccgen
from mpccgen.errors import Missed
from mpccgen.solve.boundary import Boundary

MOLECULES = {
    "CuH": ("Cu 0 0 0; H 0 0 1.463", "def2-svp"),
    "HBr": ("H 0 0 0; Br 0 0 1.414", "cc-pvdz"),
    "Cl2": ("Cl 0 0 0; Cl 0 0 1.988", "cc-pcvdz"),
}


@cache
def embedded(name):
    atoms, basis = MOLECULES[name]
    mf = scf.RHF(gto.M(atom=atoms, basis=basis, verbose=0)).density_fit("def2-universal-jkfit").run()
    return mf, mpccgen.avas(mf, minao="minao")


def energy(name, tolerance=None, **options):
    cc = mpccgen.MPCC(*embedded(name), **options).run(conv_tol=tolerance)
    assert cc.converged
    return cc.e_corr


@pytest.mark.parametrize("name", MOLECULES)
def test_the_laplace_form_is_as_the_spectral_one_beside_a_deep_core(name, capfd):
    assert energy(name, form="laplace") == pytest.approx(energy(name, 1e-6, form="spectral"), abs=1e-6)
    assert capfd.readouterr() == ("", "")


def test_so_is_the_boundary_low_level():
    laplace, spectral = (energy("CuH", low_level="boundary", form=form) for form in ("auto", "spectral"))
    assert laplace == pytest.approx(spectral, abs=1e-6)
    assert laplace == pytest.approx(energy("CuH"), abs=1e-3)


def test_gmres_says_when_it_misses(monkeypatch):
    def singular(module, Do, Dv, Delta, **_):
        return {"Ro": 0 * Do + Delta.sum(), "Rv": Dv}

    monkeypatch.setattr("mpccgen.solve.boundary.call", singular)
    with pytest.raises(Missed, match=r"GMRES left a residual of 1\.0e\+00.*--low-level exact"):
        Boundary(1e-7)(-np.eye(2), np.eye(2), np.ones((1, 1, 1, 1)))
