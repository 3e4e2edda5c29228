import contextlib
import warnings

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyscf import df, gto
from pyscf.data import elements

from mpccgen.chem.basis.survey import basis_remarks, fitting_basis, fitting_size
from mpccgen.chem.input.molecule import estimate_sizes, frozen_count, make_molecule
from mpccgen.chem.input.xyz import parse_xyz
from mpccgen.errors import InputError

HI = "I 0 0 0; H 0 0 1.61"


@pytest.mark.parametrize(
    ("basis", "functions"),
    [
        ("cc-pVDZ", 24),
        (" CC_PVDZ ", 24),
        ("cc\u2013pvdz", 24),
        ("6-31G*", 18),
        ("6-31G(d,p)", 24),
        ("6-311++g(2df,2pd)", 64),
    ],
)
def test_basis_spellings(molecule, basis, functions):
    assert molecule("water.xyz", basis).nao == functions


@pytest.mark.parametrize(("typed", "meant"), [("cc-pvdx", "cc-pvdz"), ("def2-tzpv", "def2-tzvp"), ("6-31gg", "6-31g")])
def test_misspelt_basis_suggests_the_nearest(molecule, typed, meant):
    with pytest.raises(InputError, match=f"Did you mean '{meant}'"):
        molecule("water.xyz", typed)


def test_basis_text_is_never_evaluated(molecule, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = "H S\n open('ran','w').close()or(1.0) 1.0\n"
    for name in ("cc-pvdz", "mine.nw"):
        (tmp_path / name).write_text(text)
    for basis in (text, "mine.nw", "cc-pvdz@3s2p", ""):
        with pytest.raises(InputError, match="Unknown basis"):
            molecule("water.xyz", basis)
    mol = molecule("water.xyz", "cc-pvdz")
    assert (mol.nao, fitting_size(mol, None, correlation=True)) == (24, 84)
    assert not (tmp_path / "ran").exists()


def test_missing_element_names_a_basis_that_has_it(molecule):
    with pytest.raises(InputError, match=r"no functions for I.*def2-svp"):
        molecule(HI, "cc-pvdz")
    with pytest.raises(InputError, match=r"fitting basis 'cc-pvdz-jkfit' has no functions for Li"):
        fitting_basis(molecule("lih_8.0.xyz"), "cc-pvdz-jkfit", correlation=False)


@pytest.mark.parametrize("basis", ["def2-svp", "def2-tzvpd", "ma-def2-svp"])
def test_def2_brings_its_core_potential(geometry, basis):
    mol = make_molecule(geometry(HI), basis)
    assert (mol.nelectron, frozen_count(mol, "core")) == (26, 4)
    assert "28 electrons" in basis_remarks(mol)[0].fact


@pytest.mark.parametrize(
    ("element", "basis", "electrons"), [("Zn", "aug-cc-pvdz-pp", 20), ("Xe", "lanl2dz", 8), ("Xe", "3-21g", 54)]
)
def test_other_bases_bring_theirs(molecule, element, basis, electrons):
    assert molecule(f"{element} 0 0 0", basis).nelectron == electrons


@pytest.mark.parametrize("basis", ["sto-3g", "3-21g", "6-31g", "cc-pvdz", "def2-svp", "minao"])
def test_all_electron_bases_are_taken_for_what_they_are(molecule, basis):
    for charge in (3, 4, 9, 11, 18, 30):
        assert molecule(f"{charge} 0 0 0; {charge} 0 0 3", basis).nelectron == 2 * charge


def test_ghosts_have_functions_and_nothing_else(geometry, molecule):
    mol = make_molecule(geometry(HI + "; Ne 4 0 0"), "def2-svp", ghosts=[0, 1])
    dimer = molecule(HI + "; Ne 4 0 0", "def2-svp")
    assert (mol.nelectron, frozen_count(mol, "core"), bool(mol.has_ecp()), basis_remarks(mol)) == (10, 1, False, [])
    assert mol.nao == dimer.nao


@pytest.mark.parametrize("correlation", [False, True])
@pytest.mark.parametrize("basis", ["cc-pvdz", "pc-1"])
def test_ghosts_keep_the_real_atoms_fitting_functions(molecule, basis, correlation):
    atoms = "Li 0 0 0; H 0 0 1.6; He 4 0 0"
    dimer, monomer = molecule(atoms, basis), molecule(atoms, basis, ghosts=[0, 1])
    with warnings.catch_warnings(action="ignore"):
        expected = df.make_auxmol(dimer, df.make_auxbasis(dimer, mp2fit=correlation)).nao
    assert fitting_size(monomer, None, correlation) == expected


@pytest.mark.parametrize(("charge", "message"), [(1, "radical"), (10, "lower charge"), (-40, "hold"), (0.5, "whole")])
def test_bad_charges(molecule, charge, message):
    with pytest.raises(InputError, match=message):
        molecule("water.xyz", charge=charge)


def test_hydroxyl_is_refused_and_hydroxide_is_not():
    with pytest.raises(InputError, match="9 electrons"):
        make_molecule(parse_xyz("2\n\nO 0 0 0\nH 0 0 1")[0], "sto-3g")
    assert make_molecule(parse_xyz("2\ncharge=-1\nO 0 0 0\nH 0 0 1")[0], "sto-3g").nelectron == 10


def test_frozen(molecule):
    mol = molecule("water.xyz")
    assert [frozen_count(mol, frozen) for frozen in (0, 5, "2", "core", "Core")] == [0, 5, 2, elements.chemcore(mol), 1]
    for frozen in (6, -1, 1.5, True, "all", [0], "\u00b2"):
        with pytest.raises(InputError, match="0 to 5"):
            frozen_count(mol, frozen)


@pytest.mark.parametrize(
    ("name", "basis", "options", "sizes"),
    [
        ("tpa_1.xyz", "cc-pvtz", {"minao": "sto-3g"}, (8, 108, 8, 6, 282)),
        ("tpa_2.xyz", "cc-pvtz", {"minao": "sto-3g"}, (15, 189, 15, 11, 504)),
        ("tpa_2.xyz", "cc-pvtz", {}, (15, 189, 15, 71, 504)),
        ("tpa_8.xyz", "cc-pvtz", {"minao": "sto-3g"}, (57, 675, 57, 41, 1836)),
        ("tpa_6.xyz", "cc-pvdz", {"minao": "sto-3g", "atoms": [0, 1], "frozen": "core"}, (31, 195, 6, 3, 868)),
        ("water.xyz", "cc-pvdz", {"size": (2, 3)}, (5, 19, 2, 3, 84)),
    ],
)
def test_estimated_sizes(molecule, name, basis, options, sizes):
    assert estimate_sizes(molecule(name, basis), **options) == dict(zip("ovIAQ", sizes))


def test_users_molecules_with_labelled_atoms():
    mol = gto.M(atom="O1 0 0 0; H1 0 .757 .587; H2 0 -.757 .587", basis={"O": "cc-pvdz", "H": "cc-pvdz"}, verbose=0)
    sizes = estimate_sizes(mol, ao=["O 2p", "H2"])
    assert (sizes["Q"], sizes["I"] + sizes["A"]) == (84, 4)


WORDS = st.lists(st.sampled_from([*"0129 OHCspdfxz^*(),+-", "6-31g", "cc-pvdz", "\n"]), max_size=6).map("".join)


@settings(derandomize=True, deadline=None, max_examples=100, database=None)
@given(option=st.sampled_from(["ao", "minao", "auxbasis", "frozen", "atoms", "size"]), text=WORDS | st.text())
def test_any_option_gives_sizes_or_a_refusal(molecule, option, text):
    mol = molecule("water.xyz", "sto-3g")
    with contextlib.suppress(InputError):
        assert min(estimate_sizes(mol, **{option: text}).values()) >= 0
