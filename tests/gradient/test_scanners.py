"""An MPCC object under PySCF's own optimisers, and the finite differences behind it."""

import numpy as np
import pytest
from differences import along, direction_for, molecule
from pyscf import scf

import mpccgen
from mpccgen.errors import Missed

HYDRIDE = "Li 0.1 0 0; H 0.5 0.9 1.2"
CLUSTER = "H 0 0 0; H 0.2 0.3 0.7; He 1.1 0.9 -0.4"


def embedded(mol, **options):
    mf = scf.RHF(mol).density_fit("def2-svp-jkfit").run(conv_tol=1e-12, conv_tol_grad=1e-8)
    return mpccgen.MPCC(mf, mpccgen.avas(mf, atoms=[0, 1], minao="sto-3g", size=(1, 1), natural=1), **options)


def test_a_scanner_keeps_the_counts_and_leaves_the_original_alone():
    mol = molecule(CLUSTER)
    cc = embedded(mol).run(conv_tol=1e-9)
    before, scanner = cc.e_tot, cc.as_scanner()
    moved = mol.set_geom_(mol.atom_coords() + 0.02 * direction_for(mol), unit="bohr", inplace=False)
    cold = embedded(moved).run(conv_tol=1e-9)
    assert scanner(moved) == pytest.approx(cold.e_tot, abs=1e-9)
    assert scanner.fragment.sizes == cc.fragment.sizes and scanner.converged and scanner.iterations <= cold.iterations
    assert scanner(mol.atom_coords()) == pytest.approx(before, abs=1e-9)
    assert cc.mf.with_df.mol is mol and cc.run().e_tot == pytest.approx(before, abs=1e-10)
    with pytest.raises(mpccgen.InputError, match="other atoms"):
        scanner(molecule(HYDRIDE))


def test_a_scanner_follows_a_molecule_that_is_moved_in_place_under_a_second_order_scf():
    def calculation(atoms):
        mf = scf.RHF(molecule(atoms)).density_fit("def2-svp-jkfit").newton().run()
        return mpccgen.MPCC(mf, mpccgen.avas(mf, atoms=[0], minao="sto-3g", size=(1, 1)))

    scanner, stretched = calculation(CLUSTER).as_scanner(), CLUSTER.replace("0.7", "0.8")
    assert scanner(scanner.mol.set_geom_(stretched)) == pytest.approx(calculation(stretched).run().e_tot, abs=1e-6)


def test_pyscfs_optimiser_finds_the_minimum(monkeypatch):
    monkeypatch.setattr("logging.config.fileConfig", lambda *_, **__: None)  # which would outlast the test
    solver = pytest.importorskip("pyscf.geomopt.geometric_solver")
    cc = mpccgen.MPCC(scf.RHF(molecule("H 0 0 0; H 0.2 0.3 0.7")).run(), method="ccsd")
    converged, mol = solver.kernel(cc)
    exact = lambda mol: scf.RHF(mol).run().CISD().run().e_tot  # noqa: E731
    assert converged and abs(along(exact, mol, direction_for(mol))) < 5e-4
    assert cc.mol.atom_coords("angstrom")[1] == pytest.approx([0.2, 0.3, 0.7])


def test_what_has_no_analytic_gradient_gets_differences_and_a_notice():
    mol = molecule(CLUSTER)
    cc = embedded(mol, low_level="boundary")
    gradients = cc.nuc_grad_method()
    rows, direction = gradients.kernel(atmlst=[2]), np.outer([0, 0, 1], [0.48, -0.6, 0.64])
    slope = along(lambda moved: embedded(moved, low_level="boundary").run(conv_tol=1e-9).e_tot, mol, direction)
    assert rows[0] @ direction[2] == pytest.approx(slope, abs=2e-6)
    assert gradients.analytic is False and "6 more energies" in cc.notices[-1]


def test_own_orbitals_and_own_hamiltonians_are_refused():
    mf = scf.RHF(molecule(CLUSTER)).run()
    own = mpccgen.Fragment(*np.hsplit(mf.mo_coeff, [1, 2, 4]))
    with pytest.raises(mpccgen.InputError, match="did not choose cannot be carried"):
        mpccgen.MPCC(mf, own).nuc_grad_method().kernel()
    core = mf.get_hcore() + 1e-3 * mf.mol.intor("int1e_r")[0]
    mf.get_hcore = lambda *_: core
    with pytest.raises(mpccgen.InputError, match="its own get_hcore"):
        mpccgen.MPCC(mf.run(), method="mp2").nuc_grad_method().kernel()


def test_unconverged_amplitudes_give_no_gradient():
    with pytest.raises(Missed, match="not converged"):
        embedded(molecule(CLUSTER)).run(max_cycle=1).nuc_grad_method().kernel()
