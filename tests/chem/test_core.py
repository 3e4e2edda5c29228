"""The frozen core is its atoms' shells, wherever they lie among the orbitals."""

import numpy as np
import pytest
from chemist import MOLECULES
from pyscf import gto, scf

import mpccgen
from mpccgen.chem.basis.core import may_not_be_lowest
from mpccgen.chem.input.molecule import frozen_count
from mpccgen.chem.orbitals.fragment import frozen_rule, whole_space
from mpccgen.chem.orbitals.views import atom_populations
from mpccgen.errors import NoAnalyticGradient


def solved(atom, basis="3-21g", x2c=False, kind=scf.HF, **options):
    mf = kind(gto.M(atom=atom, basis=basis, verbose=0, **options))
    return (mf.x2c() if x2c else mf).run(conv_tol=1e-9)


def correlated_on_each_atom(mf, frozen):
    spins = whole_space(mf, frozen).spins
    return [atom_populations(mf.mol, own.occupied).sum(axis=0).round(3).tolist() for own in spins]


@pytest.mark.parametrize(
    ("atom", "options", "counts"),
    [
        ("Zn 0 0 0; Al 0 0 50", {"charge": 1, "cart": True}, [[10, 1]]),  # Zn 3s lies under Al 2p
        ("Zn 0 0 0; Al 0 0 50; ghost-Cl 0 0 25", {"charge": 1, "x2c": True}, [[10, 1, 0]]),
        ("Be 0 0 0; Al 0 0 50", {"spin": 1}, [[2, 2], [2, 1]]),  # Be 1s lies under Al 2p
        ("Mg 0 0 0; Al 0 0 50", {"spin": 1, "kind": scf.ROHF}, [[5, 2], [5, 1]]),
        ("Be 0 0 0; In 0 0 50", {"spin": 1, "basis": "def2-svp", "ecp": {"In": "def2-svp"}}, [[2, 7], [2, 6]]),
    ],
)
def test_a_deep_valence_shell_is_not_frozen_for_another_atoms_core(atom, options, counts):
    mf = solved(atom, **options)
    assert correlated_on_each_atom(mf, "core") == counts
    assert correlated_on_each_atom(mf, frozen_count(mf.mol, "core")) != counts  # a number still means the lowest
    assert may_not_be_lowest(mf.mol)
    assert frozen_rule(mf, whole_space(mf, "core")) == "core"


def test_molecules_far_apart_do_not_interact():
    result = mpccgen.interaction(MOLECULES / "zn_sih2.xyz", "def2-svp", method="mp2", frozen="core")
    assert result["kcal_per_mol"]["total"] == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "basis"),
    [("water.xyz", "6-31g"), ("na_h2o.xyz", "6-31g"), ("hi.xyz", "def2-svp"), ("Cl 0 0 0; Cl 0 0 2", "sto-3g")],
)
def test_an_ordinary_core_is_the_lowest_orbitals(rhf, name, basis):
    mf = rhf(name, basis)
    lowest = whole_space(mf, frozen_count(mf.mol, "core"))
    assert all(np.array_equal(whole_space(mf, rule).occupied, lowest.occupied) for rule in ("core", "auto"))
    assert not may_not_be_lowest(mf.mol)


@pytest.mark.parametrize(
    ("atom", "basis", "count"),
    [
        ("C 0 0 0; O 0 0 1.13", "cc-pvdz", 2),
        ("C 0 0 0; O 0 0 1.13", "cc-pcvdz", 0),
        ("C 0 0 0; O 0 0 1.13", {"C": "aug-cc-pwCVTZ", "O": "def2-qzvpp"}, 1),
        ("Zn", "cc-pwcvtz-dk", 0),
        ("Ne", "dyall-cv2z", 0),
        ("Ne", "ano-rcc", 1),
        ("Ne", "unc-cc-pvdz", 1),
        ("Ne", gto.load("cc-pv5z", "Ne"), 1),
        ("Ne", [*gto.load("cc-pcvdz", "Ne"), [0, [0.1, 1.0]]], 0),
        ("Li 0 0 0; Na 0 0 3; K 0 0 6; Mg 0 0 9; H 0 0 12", "def2-svp", 0 + 1 + 5 + 1),  # the outer core is correlated
    ],
)
def test_auto_keeps_the_cores_that_the_basis_was_made_for(atom, basis, count):
    assert frozen_count(gto.M(atom=atom, basis=basis, verbose=0), "auto") == count


def test_auto_freezes_a_core_that_is_not_the_lowest():
    mf = solved("C 0 0 0; O 0 0 1.13", {"C": "6-31g", "O": "cc-pcvdz"})
    fragment = whole_space(mf, "auto")
    np.testing.assert_array_equal(fragment.occupied, np.delete(mf.mo_coeff[:, :7], 1, axis=1))
    assert (frozen_rule(mf, fragment), frozen_rule(mf, whole_space(mf, 1))) == ("auto", 1)
    with pytest.raises(NoAnalyticGradient):
        frozen_rule(mf, type(fragment)(mf.mo_coeff[:, :6], [], fragment.virtual, []))


def test_a_core_that_mixes_with_a_correlated_one_is_parted_from_it():
    mf = solved("N1 0 0 0; N2 0 0 1.1", {"N1": "cc-pvdz", "N2": "cc-pcvdz"})
    fragment = whole_space(mf, "auto")
    assert atom_populations(mf.mol, mf.mo_coeff[:, :2]).min() > 0.05
    assert atom_populations(mf.mol, fragment.occupied[:, :1])[0, 1] > 0.99
    fock = fragment.occupied.T @ mf.get_fock() @ fragment.occupied
    np.testing.assert_allclose(fock, np.diag(fock.diagonal()), atol=1e-5)
