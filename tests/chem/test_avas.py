import json
import shlex
from pathlib import Path

import numpy as np
import pytest
from chemist import MOLECULES
from pyscf import gto, scf
from pyscf.mcscf import avas as pyscf_avas

import mpccgen
from mpccgen.chem.basis.reference import choose_reference, options_for_each
from mpccgen.chem.input.molecule import estimate_sizes
from mpccgen.chem.orbitals.avas import avas
from mpccgen.chem.orbitals.fragment import Fragment, check_fragment, whole_space, without_cut
from mpccgen.chem.scf.meanfield import fock_matrices
from mpccgen.errors import InputError

REFERENCES = [
    case
    for case in json.loads((Path(__file__).parents[1] / "references.json").read_text())
    if case["n_vir"] < 190 and not any(word in case["run"] for word in ("--no-dca", "--drop", "--method", "--low"))
]


def counts(fragment):
    return fragment.n_frag_occ, fragment.n_frag_vir


def warns(fragment, words):
    return any(words in warning for warning in fragment.warnings)


@pytest.mark.parametrize("case", REFERENCES, ids=lambda case: case["run"])
def test_reference_energies_and_counts(rhf, case):
    name, *words = shlex.split(case["run"])
    pairs = list(zip(words[::2], words[1::2]))
    options = dict(pairs)
    mf = rhf(name, options["--basis"])
    fragment = avas(
        mf,
        ao=[value for option, value in pairs if option == "--ao"],
        atoms={"0,1": [0, 1], "0-2": [0, 1, 2]}.get(options.get("--atoms")),
        minao=options.get("--minao"),
        frozen=int(options.get("--frozen", 0)),
    )
    assert mf.e_tot == pytest.approx(case["e_hf"], abs=2e-9)
    for count in ("n_occ", "n_vir", "n_frag_occ", "n_frag_vir"):
        assert getattr(fragment, count) == case[count]
    assert check_fragment(mf, fragment) == []


@pytest.mark.parametrize(("ao", "frozen"), [(["O 2p", "H 1s"], 0), (["O 2pz", "1 H 1s"], 1), (["O"], 0)])
def test_equals_pyscf(water, ao, frozen):
    fragment = avas(water, ao, minao="minao", frozen=frozen)
    active, electrons, orbitals = pyscf_avas.avas(water, ao, ncore=frozen, canonicalize=False)
    theirs = orbitals[:, 5 - electrons // 2 :][:, :active]
    ours = np.hstack([fragment.occ_fragment, fragment.vir_fragment])
    np.testing.assert_allclose(ours @ ours.T, theirs @ theirs.T, atol=1e-10)


def test_blocks_are_semicanonical_and_eigenvalues_descend(water):
    fragment = avas(water, ["O 2pz", "H 1s"])
    for block in (fragment.occ_fragment, fragment.occ_environment, fragment.vir_fragment, fragment.vir_environment):
        fock = block.T @ fock_matrices(water)[0] @ block
        np.testing.assert_allclose(fock, np.diag(np.sort(fock.diagonal())), atol=1e-10)
    for values, count in zip((fragment.occ_eigenvalues, fragment.vir_eigenvalues), counts(fragment)):
        assert (np.diff(values) <= 0).all() and values[count - 1] >= 0.2 > values[count]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ao": ["N 2p"]}, "'N 2p' matches no atom.*0 O, 1 H, 2 H"),
        ({"ao": ["O 3d"]}, "'O 3d' matches no function.*O 1s, O 2s, O 2p"),
        ({"ao": ["O 2p", "H 2p"]}, "'H 2p'.*H 1s"),
        ({"ao": ["O 2p"], "atoms": [1]}, "'O 2p' matches no atom among"),
        ({"ao": ["O 2p, H 1s"]}, "Cannot read"),
        ({"ao": [""]}, "Cannot read"),
        ({"ao": [3]}, "Cannot read"),
        *(({"threshold": bad}, "threshold") for bad in (0, 1.5, float("nan"), "0.2")),
        *(({"atoms": [bad]}, "no atom .*0 to 2") for bad in (7, -1, 0.5)),
        ({"atoms": 0}, "list"),
        ({"frozen": 6}, "0 to 5"),
        *(({"size": bad}, "0 to 5 occupied") for bad in ((6, 1), (1, 20), (-1, 1), (1,), 3)),
        ({"minao": "sto3"}, "Did you mean 'sto-3g'"),
    ],
)
def test_refusals(water, options, message):
    with pytest.raises(InputError, match=message):
        avas(water, **options)


def test_labels_match_whole_symbols_and_numbers(molecule):
    def atoms_of(mol, label, atoms=None):
        return {function.atom for function in choose_reference(mol, [label], atoms, None).chosen.values()}

    assert atoms_of(molecule("H 0 0 -1.1; C 0 0 0; C 0 0 1.2; Cl 0 0 2.9"), "C") == {1, 2}
    chain = molecule("; ".join(f"H 0 0 {k}" for k in range(12)))
    assert atoms_of(chain, "1 H 1s") == atoms_of(chain, " 1  h ") == {1}
    assert atoms_of(chain, "1s", atoms=[3, 11]) == {3, 11}


def test_default_reference_follows_the_labels(water):
    assert [avas(water, ao).minao for ao in (None, "O", "O 2p", ["O", "H 1s"])] == ["def2-svp"] * 2 + ["minao"] * 2


def test_empty_blocks(water, rhf):
    cases = [avas(water, "O 2p"), avas(rhf("He 0 0 0", "sto-3g")), avas(water, frozen=5), avas(water, atoms=[])]
    assert [counts(fragment) for fragment in cases] == [(3, 0), (1, 0), (0, 19), (0, 0)]
    assert all(warns(fragment, "no CCSD was done") for fragment in cases)


def test_size_warnings(water, rhf):
    assert warns(avas(water), "at CCSD's price")
    assert warns(avas(water, minao="sto-3g"), "minimal")
    assert warns(avas(rhf("lih_8.0.xyz", "cc-pvdz"), minao="sto-3g"), "minimal")
    assert avas(water, minao="6-31g").warnings == ()


def test_cut_warnings(water, rhf):
    assert warns(avas(water, "H 1s", threshold=avas(water, "H 1s").occ_eigenvalues[0] - 0.005), "near the cut")
    nitrogen = rhf("n2_2.0.xyz", "cc-pvdz")
    values = avas(nitrogen, "0 N 2p").vir_eigenvalues
    first = int(np.flatnonzero(-np.diff(values) < 1e-8)[0])
    assert warns(avas(nitrogen, "0 N 2p", size=(3, first + 1)), "cuts a degenerate set of virtual")
    assert not warns(avas(nitrogen, "0 N 2p"), "degenerate")
    for shift in (-1e-9, 0, 1e-9):
        fragment = avas(nitrogen, "0 N 2p", threshold=values[first] + shift)
        assert warns(fragment, "degenerate")
    assert warns(whole_space(rhf("Ne 0 0 0", "6-31g"), frozen=3), "cuts a degenerate set")


def test_size_overrides_the_threshold_and_remembers_its_choice(rhf):
    near = avas(rhf("F 0 0 0; H 0 0 1.50", "cc-pvdz"), "F 2p")
    far = avas(rhf("F 0 0 0; H 0 0 1.55", "cc-pvdz"), "F 2p", size=counts(near))
    assert (counts(near), counts(far), far.threshold_counts) == ((3, 0), (3, 0), (3, 1))


def test_reference_basis_is_needed_on_fragment_atoms_only(rhf):
    mf = rhf("K 0 0 0; H 0 0 2.24", "def2-svp")
    assert avas(mf, "H 1s").n_frag_occ == 1
    with pytest.raises(InputError, match=r"no functions for K.*def2-svp"):
        avas(mf, "K 4s")


def test_core_potentials(rhf):
    mf = rhf("I 0 0 0; H 0 0 1.61", "def2-svp")
    assert counts(avas(mf, "I 5p")) == counts(avas(mf, "I 5p", minao="def2-svp")) == (3, 0)
    assert avas(mf, atoms=[1], minao="sto-3g").n_frag_occ == 1
    with pytest.raises(InputError, match=r"all-electron.*\(I\).*def2-svp"):
        avas(mf, minao="sto-3g")


def test_a_light_atoms_own_valence_basis_is_a_reference(molecule):
    assert choose_reference(molecule("Ne 0 0 0", "crenbl"), "Ne 2p", None, "crenbl").chosen


def test_ghosts_bring_virtual_orbitals(rhf):
    mf = rhf("s22_water_dimer.xyz", "6-31g", ghosts=(3, 4, 5))
    for options, expected in [
        ({"frozen": "core"}, (4, 9)),
        ({"atoms": [0, 1, 2, 4]}, (5, 3)),
        ({"atoms": [4]}, (0, 1)),
    ]:
        sizes = estimate_sizes(mf.mol, minao="sto-3g", **options)
        assert counts(avas(mf, minao="sto-3g", **options)) == (sizes["I"], sizes["A"]) == expected


def test_a_ghost_has_the_reference_of_its_real_atom(molecule):
    dimer, monomer = (molecule("Br 0 0 0; H 0 0 1.4; Ne 4 0 0", "cc-pvdz-pp", ghosts=ghosts) for ghosts in ((), (0, 1)))
    assert choose_reference(monomer, None, None, None).chosen == choose_reference(dimer, None, None, None).chosen


def test_monomers_are_ccsd_where_their_dimer_is():
    dimer = MOLECULES / "s22_water_dimer.xyz"
    result = mpccgen.interaction(dimer, "cc-pvdz", frozen="core", method="mpcc")
    assert result["kcal_per_mol"]["total"] == pytest.approx(-3.627, abs=1e-3)  # as with method="ccsd"


def test_a_monomer_may_lack_what_the_labels_name(rhf):
    mf = rhf("He 0 0 0; Ne 0 0 3", "6-31g", ghosts=(1,))
    assert counts(avas(mf, ["He 1s", "Ne 2p"])) == (1, 3)
    assert counts(avas(mf, ["Ne 2p"], atoms=[1])) == (0, 3)


def test_one_rule_for_several_species(molecule):
    mols = [molecule(atoms) for atoms in ("n2_2.0.xyz", "H 0 0 0; H 0 0 0.74", "He 0 0 0")]
    options = options_for_each(mols, ["N 2p", "H"], None)
    assert [len(choose_reference(mol, **own).chosen) for mol, own in zip(mols, options)] == [6, 2, 0]
    assert options_for_each(mols, None, None) == [{"ao": None, "atoms": None, "minao": "def2-svp"}] * 3
    for label, message in [("O 2p", "no atom"), ("N 3d", "N 2p"), ("3 H", "no species")]:
        with pytest.raises(InputError, match=message):
            options_for_each(mols, ["H 1s", label], None)


def test_symmetry_and_dependent_bases(near_ghost):
    plain, symmetric = (
        avas(scf.RHF(gto.M(atom="N 0 0 0; N .6 .6 .7", basis="6-31g", symmetry=symmetry, verbose=0)).run(), "0 N 2p")
        for symmetry in (False, True)
    )
    np.testing.assert_allclose(symmetric.vir_eigenvalues, plain.vir_eigenvalues, atol=1e-6)
    fragment = avas(near_ghost)
    assert fragment.n_occ + fragment.n_vir == near_ghost.mo_coeff.shape[1] < near_ghost.mol.nao
    assert check_fragment(near_ghost, fragment) == []


def test_own_orbitals(water):
    C = water.mo_coeff
    fragment = Fragment(C[:, 1:5], [], None, C[:, 5:])
    assert (counts(fragment), fragment.virtual.shape, check_fragment(water, fragment)) == ((4, 0), (24, 19), [])
    whole = whole_space(water, "core")
    assert (counts(whole), counts(without_cut(whole, inside=False))) == ((4, 19), (0, 0))
    assert "4 virtual orbitals" in check_fragment(water, Fragment(C[:, :5], [], C[:, 5:20], []))[0].fact


def test_wrong_orbitals_are_refused(water, rhf):
    C, moved = water.mo_coeff, rhf("O 0 0 0; H 0 .76 .587; H 0 -.757 .587", "cc-pvdz").mo_coeff
    mixed = C.copy()
    mixed[:, [4, 5]] = C[:, [4, 5]] @ [[np.cos(1e-3), np.sin(1e-3)], [-np.sin(1e-3), np.cos(1e-3)]]
    for blocks, message in [
        ((moved[:, :5], [], moved[:, 5:], []), "not orthonormal"),
        ((C[:, :5], C[:, 4:5], C[:, 5:], []), "not orthonormal"),
        ((mixed[:, :5], [], mixed[:, 5:], []), "mix occupied with virtual"),
        ((C[:20, :5], [], C[:20, 5:], []), "20 rows"),
        ((C[:, :5].T, [], C[:, 5:], []), "differ in height"),
        *(((bad, [], C[:, 5:], []), "real, finite") for bad in (C[:, :5] * 1j, C[:, :5] * np.nan, C[:, 0], "C")),
    ]:
        with pytest.raises(InputError, match=message):
            check_fragment(water, Fragment(*blocks))
