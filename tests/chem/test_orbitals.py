import numpy as np
from pyscf.tools import molden

from mpccgen.chem.orbitals.avas import avas
from mpccgen.chem.orbitals.fragment import Fragment, frozen_orbitals, whole_space
from mpccgen.chem.orbitals.views import (
    atom_populations,
    fragment_molden,
    in_lowdin_basis,
    natural_molden,
    orbital_locations,
)


def test_populations(water):
    populations = atom_populations(water.mol, water.mo_coeff)
    np.testing.assert_allclose(populations.sum(axis=1), 1)
    np.testing.assert_allclose(populations[:, 1], populations[:, 2], atol=1e-8)
    assert orbital_locations(water.mol, water.mo_coeff[:, :1]) == ["0 O 99%"]
    assert orbital_locations(water.mol, water.mo_coeff[:, :0]) == []


def test_orbitals_move_with_their_atoms(water, rhf):
    moved = rhf("O 5 0 0; H 5 .757 .587; H 5 -.757 .587", "cc-pvdz")
    overlap = in_lowdin_basis(water.mol, water.mo_coeff[:, :5]).T @ in_lowdin_basis(moved.mol, moved.mo_coeff[:, :5])
    np.testing.assert_allclose(abs(overlap), np.eye(5), atol=1e-6)


def test_frozen_orbitals_are_the_scfs_own_or_else_span_what_is_left(water):
    C, overlap = water.mo_coeff[:, :5], water.get_ovlp()
    frozen = frozen_orbitals(C, Fragment(C[:, [4, 1]], C[:, [3]], [], []), overlap)
    np.testing.assert_allclose(frozen, C[:, [0, 2]], atol=1e-10)
    # The two SCF orbitals that are frozen most are parts of one mixture.
    mixtures = C @ np.array([[1, -1, 0, 0, 0], [0, 0, 1, -1, 0], [0, 0, 1, 1, -2]]).T / np.sqrt([2, 2, 6])
    whole = np.hstack([frozen_orbitals(C, Fragment(mixtures, [], [], []), overlap), mixtures])
    np.testing.assert_allclose(whole.T @ overlap @ whole, np.eye(5), atol=1e-10)


def test_molden_file_reads_back(water, tmp_path):
    fragment = avas(water, ["O 2pz", "H 1s"], frozen=1)
    (tmp_path / "water.molden").write_text(fragment_molden(water, fragment))
    _, _, orbitals, occupations, labels, _ = molden.load(str(tmp_path / "water.molden"))
    np.testing.assert_allclose((orbitals * occupations) @ orbitals.T, water.make_rdm1(), atol=1e-9)
    chosen = [label.lower() == "vir_fragment" for label in labels]
    np.testing.assert_allclose(orbitals[:, chosen], fragment.vir_fragment, atol=1e-9)


def test_molden_has_atomic_numbers_beside_a_core_potential(rhf, tmp_path):
    mf = rhf("hi.xyz", "lanl2dz")
    for text in (fragment_molden(mf, whole_space(mf)), natural_molden(mf.mol, mf.make_rdm1()[None])):
        atoms = text.partition("[Atoms] (AU)\n")[2].splitlines()[:2]
        assert {line.split()[0]: line.split()[2] for line in atoms} == {"H": "1", "I": "53"}
        assert " : 46" in text.partition("[core]")[2]
