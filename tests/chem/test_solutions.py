"""Which solutions `auto` lists, and where a counterpoise monomer starts.

The pinned energies are those of PySCF 2.15's CCSD(T), given these orbitals and the same fitted integrals.
"""

from unittest import mock

import pytest
from pyscf import gto, scf
from scipy.spatial.transform import Rotation

import mpccgen
from mpccgen.chem.input.molecule import make_molecule
from mpccgen.chem.scf.determinant import System
from mpccgen.chem.scf.meanfield import solve_scf
from mpccgen.chem.scf.starts import monomer_guess
from mpccgen.remarks import Doubt

FIT = "def2-universal-jkfit"
F_WATER = "F 0 0 0; O 0 0 2.4; H 0.757 0.586 2.4; H -0.757 0.586 2.4"


def build(atoms, basis, spin=0, **options):
    return gto.M(atom=atoms, basis=basis, spin=spin, verbose=0, **options)


def correlated(field):
    return mpccgen.MPCC(field.mf, method="ccsd-t", frozen="core").run().e_tot


@pytest.mark.parametrize(("atoms", "spin"), [("C 0 0 0; H 0 0 1.12", 1), ("O 0 0 0; O 0 0 1.25", 2)])
def test_a_symmetric_saddle_is_listed_and_wins_after_correlation(atoms, spin):
    minimum, saddle = solve_scf(build(atoms, "cc-pvdz", spin))
    assert (minimum.stable, saddle.stable, saddle.remarks) == (True, False, ())
    assert not any(isinstance(remark, Doubt) for remark in minimum.remarks)
    symmetric = scf.UHF(build(atoms, "cc-pvdz", spin, symmetry="C2v")).density_fit().run()
    assert minimum.mf.e_tot < saddle.mf.e_tot == pytest.approx(symmetric.e_tot, abs=1e-7)
    assert correlated(saddle) < correlated(minimum)


def test_the_solution_under_a_saddle_can_win():
    """In a square, rounding errors would decide whether DIIS meets the saddle."""
    minimum, saddle = solve_scf(build("H 0 0 0; H 1.2 0 0; H 0 1.2 0; H 1.21 1.21 0", "6-31g"))
    assert correlated(minimum) < correlated(saddle) - 0.1


@pytest.mark.parametrize(("metal", "spin", "reference", "d_electrons"), [("Fe", 4, "uhf", 6), ("Co", 3, "rohf", 7)])
def test_a_metal_atom_finds_its_ground_configuration(metal, spin, reference, d_electrons):
    """They are 4s2 in NIST's tables, and DIIS ends on a stable 4s1."""
    mol = build(f"{metal} 0 0 0", "def2-svp", spin)
    (excited,), (lowest, *_) = (solve_scf(mol, reference=reference, stability=mode) for mode in ("check", "auto"))
    assert excited.stable and lowest.stable and lowest.mf.e_tot < excited.mf.e_tot - 0.05
    populations = (sum(lowest.mf.make_rdm1()) @ lowest.mf.get_ovlp()).diagonal()
    assert populations[mol.search_ao_label(r"\dd")].sum() == pytest.approx(d_electrons, abs=0.01)
    if metal == "Fe":
        assert correlated(lowest) == pytest.approx(-1262.522498, abs=2e-6)


def test_a_stable_molecule_without_a_metal_costs_no_more_than_its_test():
    mol, counts = build("O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", "6-31g"), []
    for mode in ("check", "auto"):
        with (
            mock.patch.object(System, "responses", autospec=True, side_effect=System.responses) as responses,
            mock.patch.object(scf.hf.RHF, "get_veff", autospec=True, side_effect=scf.hf.RHF.get_veff) as potentials,
        ):
            (_,) = solve_scf(mol, FIT, stability=mode)
        counts.append((responses.call_count, potentials.call_count))
    assert counts[0] == counts[1] and counts[0][0]


@pytest.mark.parametrize("turn", [None, 1])
def test_a_monomer_keeps_the_state_that_it_has_in_the_dimer(geometry, turn):
    complex_ = geometry(F_WATER)
    if turn:
        complex_ = complex_.moved(Rotation.random(random_state=turn).apply(complex_.coordinates))
    (dimer,) = solve_scf(make_molecule(complex_, "cc-pvdz", multiplicity=2))
    energy = correlated(dimer)
    for ghosts, multiplicity in (([1, 2, 3], 2), ([0], 1)):
        mol = make_molecule(complex_, "cc-pvdz", ghosts=ghosts, multiplicity=multiplicity)
        (monomer,) = solve_scf(mol, guesses=[monomer_guess(dimer.mf.make_rdm1(), mol)], stability="skip")
        energy -= correlated(monomer)
    assert 627.5095 * energy == pytest.approx(-0.966, abs=1e-3)
