"""A default run ends within 1e-6 Eh of a tight one."""

import numpy as np
import pytest
from chemist import run_rhf, write_xyz
from pyscf import gto

import mpccgen
from mpccgen.solve.stopping import ACCURACY, energy_error


def hydrogens(*steps):
    return "; ".join(f"H 0 0 {z}" for z in np.cumsum([0, *steps]))


def test_a_stretched_chain(tmp_path):
    path = write_xyz(tmp_path / "h8.xyz", hydrogens(*[2.2] * 7))
    default, tight = (mpccgen.run(path, "cc-pvdz", minao="minao", tol=tol) for tol in (None, 1e-8))
    assert default["converged"] and default["e_corr"] == pytest.approx(tight["e_corr"], abs=1e-6)


@pytest.mark.parametrize(
    ("atoms", "basis", "charge", "minao"),
    [
        ("N 0 0 0; O 0 0 1.4", "6-31g*", 1, "6-31g"),
        ("B 0 0 0; O 0 0 1.5", "6-31+g*", -1, "6-31g"),
        ("Br 0 0 0; H 0 0 2.3", "def2-svp", 0, "minao"),
        (hydrogens(*[1.1, 1.7] * 5, 1.1), "6-31g", 0, "minao"),
    ],
)
def test_molecules_that_the_rule_was_not_fitted_to(atoms, basis, charge, minao):
    mf = run_rhf(gto.M(atom=atoms, basis=basis, charge=charge, verbose=0))
    cc = mpccgen.MPCC(mf, mpccgen.avas(mf, minao=minao))
    tight = cc.run(conv_tol=1e-8).e_corr
    for micro_cycles in (0, 2):
        assert cc.run(conv_tol=None, micro_cycles=micro_cycles).e_corr == pytest.approx(tight, abs=1e-6)


@pytest.mark.parametrize(
    ("singles", "environment", "doubles", "amplitude", "single"),
    [(2.9e-6, 1.2e-6, 3.4e-6, 0.110, 0.014), (1.3e-6, 1.3e-7, 6.0e-6, 0.116, 0.038)],
)
def test_butadiene_stops_at_its_fifth_iteration(singles, environment, doubles, amplitude, single):
    """The figures are that iteration's in cc-pVTZ, with an STO-3G fragment and with the default one."""
    r1 = np.zeros((15, 2))
    r1[0] = np.sqrt(singles**2 - environment**2), environment
    assert energy_error(r1, doubles, amplitude, (15, 1), single) < ACCURACY
