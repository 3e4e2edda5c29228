"""A basis for each element, parent basis sets, and what is said of a molecule's basis."""

import pickle

import pytest
from pyscf import gto, scf

from mpccgen import MPCC, avas
from mpccgen.chem.basis.names import BasisNames
from mpccgen.chem.basis.reference import choose_reference, options_for_each
from mpccgen.chem.basis.survey import basis_remarks, fitting_name, relativistic_basis
from mpccgen.chem.input.molecule import estimate_sizes
from mpccgen.errors import InputError
from mpccgen.remarks import Doubt, Notice

HI, HBR, HCL = "I 0 0 0; H 0 0 1.61", "Br 0 0 0; H 0 0 1.41", "Cl 0 0 0; H 0 0 1.27"


@pytest.mark.parametrize(
    "value",
    [
        "6-31g(d,p),O=cc-pvdz,I=cc-pvdz-pp",
        " i = CC-pVDZ\u2013PP; o=ccpvdz, 6-31G(d,p), H=631g(d,p),",
        {"I": "cc-pvdz-pp", "default": "6-31g(d,p)", "o": "cc-pVDZ"},
    ],
)
def test_all_ways_to_write_a_basis_have_one_spelling(value):
    names = BasisNames.read(value)
    assert names.spelling == "631g(d,p),o=ccpvdz,i=ccpvdzpp"
    assert {names} == {BasisNames.read(str(names)), pickle.loads(pickle.dumps(names))}


@pytest.mark.parametrize(("name", "spelling"), [(" aug-cc-pVTZ", "augccpvtz"), ("6-311++G(d,p)", "6311++g(d,p)")])
def test_a_plain_name_is_spelt_as_stored_checkpoints_have_it(name, spelling):
    assert BasisNames.read(name).spelling == spelling


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("cc-pvdz,def2-svp", "both 'cc-pvdz' and 'def2-svp' for all elements"),
        ("cc-pvdz,I=def2-svp,i=lanl2dz", "for I"),
        ("cc-pvdz,Qq=def2-svp", "Unknown element"),
        ("cc-pvdz,I=", "Unknown basis"),
        ("cc-pvdz,I=def2-spv", "Did you mean 'def2-svp'"),
        ("I=def2-svp", "names none for H"),
        ("cc-pvdz", '"cc-pvdz,I=def2-svp"'),
        ({"default": [[0, [1.0, 1.0]]]}, "must be a name"),
        ({}, "must be a name"),
        ("," * 10**6, "characters"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_refusals(molecule, value, message):
    with pytest.raises(InputError, match=message):
        molecule(HI, value)


def test_each_element_gets_its_own_basis_and_potential(molecule):
    mol = molecule(HI, "cc-pvtz,I=cc-pvdz-pp")
    expected = gto.M(atom=HI, basis={"H": "cc-pvtz", "I": "cc-pvdz-pp"}, ecp={"I": "cc-pvdz-pp"})
    assert scf.hf.get_hcore(mol) == pytest.approx(scf.hf.get_hcore(expected), abs=1e-10)
    assert molecule(HI + "; Ne 4 0 0", "cc-pvtz,I=cc-pvdz-pp", ghosts=[0, 1]).nao == mol.nao + 30
    assert fitting_name(mol, "I=def2-universal-jkfit", correlation=False) == "H=cc-pvtz-jkfit,I=def2-universal-jkfit"


@pytest.mark.parametrize("name", ["cc-pV(D+d)Z", "cc-pvd+dz", "cc-pV(D + d)Z", "cc-pvdpdz"])
def test_tight_d_spellings(molecule, name):
    assert molecule(HCL, name).nao == molecule(HCL, "cc-pvdz").nao + 5


@pytest.mark.parametrize(
    ("atoms", "name", "element", "parent"),
    [
        (HI, "cc-pvdz-pp", "H", "cc-pvdz"),
        (HCL, "cc-pcvdz", "H", "cc-pvdz"),
        ("Zn 0 0 0; He 0 0 4", "aug-cc-pvdz-pp", "He", "aug-cc-pvdz"),
        ("Zn 0 0 0; Ne 0 0 4", "cc-pwcvdz-pp", "Ne", "cc-pcvdz"),
        ("Zn 0 0 0; Xe 0 0 4", "cc-pwcvdz-pp", "Xe", "cc-pvdz-pp"),
    ],
)
def test_an_element_that_a_variant_lacks_gets_the_parent(molecule, atoms, name, element, parent):
    mol = molecule(atoms, name)
    assert mol.basis[element] == parent
    notice = Notice(f"{name} has no functions for {element}, so the parent basis {parent} is used there.")
    assert notice in basis_remarks(mol, asked=name)


def test_a_core_correlated_in_a_valence_basis_is_noticed(molecule):
    (notice,) = basis_remarks(molecule(HCL, "cc-pvdz"), n_frozen=0)
    assert "core of Cl" in notice.fact
    assert not basis_remarks(molecule(HCL, "cc-pvdz"), n_frozen=5)
    assert not basis_remarks(molecule(HCL, "cc-pcvdz"), n_frozen=0)
    assert not basis_remarks(molecule("H 0 0 0; H 0 0 1", "cc-pvdz"), n_frozen=0)


def test_auto_is_not_noticed(molecule):
    mol = molecule("C 0 0 0; O 0 0 1.13", "cc-pvdz,O=cc-pcvdz")
    assert not basis_remarks(mol, n_frozen=1) and "core of C is" in basis_remarks(mol, n_frozen=0)[0].fact


def test_five_d_functions_are_noticed_where_six_are_usual(molecule):
    for basis in ("6-31g*", "6-31+G(d,p)"):
        (notice,) = basis_remarks(molecule("water.xyz", basis))
        assert isinstance(notice, Notice) and "five d functions" in notice.fact
    assert not any(basis_remarks(molecule("water.xyz", basis)) for basis in ("6-31g", "6-311g*", "cc-pvdz"))
    assert not basis_remarks(gto.M(atom=HCL, basis="6-31g*", cart=True))


def test_an_anion_needs_diffuse_functions(molecule):
    for basis in ("6-31g", "cc-pvdz", "cc-pv5z", "def2-tzvpp"):
        (doubt,) = basis_remarks(molecule("hydroxide.xyz", basis))
        assert isinstance(doubt, Doubt) and "diffuse" in doubt.fact
    for basis in ("6-31+g", "cc-pvdz,O=aug-cc-pvdz", "def2-svpd", "ma-def2-svp"):
        assert not basis_remarks(molecule("hydroxide.xyz", basis))
    assert not basis_remarks(gto.M(atom="F", charge=-1, basis=gto.load("aug-cc-pvdz", "F")))


def test_relativistic_bases_are_known():
    for name in ("cc-pVDZ-DK", "cc-pvdz-dkh", "ano-rcc", "dyall-v2z", "dzp-dkh"):
        assert relativistic_basis(gto.M(atom=HCL, basis={"H": "sto-3g", "Cl": name})) == name
    for name in ("cc-pvdz", "minao", "ano-roos-dz", "def2-svp", [[0, [1.0, 1.0]]]):
        assert relativistic_basis(gto.M(atom=HCL, basis=name)) is None


@pytest.mark.parametrize(("basis", "names"), [("cc-pvtz-pp", "cc-pvdz-pp"), ("lanl2dz", "lanl2dz")])
def test_the_default_reference_follows_a_core_potential(molecule, basis, names):
    mol = molecule(HBR, basis)
    assert choose_reference(mol, None, None, None).name == f"def2-svp,Br={names}"
    assert choose_reference(mol, None, [1], None).name == "def2-svp"
    assert len(choose_reference(mol, "Br 4p", None, None).chosen) == 3
    assert options_for_each([mol], None, None)[0]["minao"] == f"def2-svp,Br={names}"
    with pytest.raises(InputError, match=f'"sto-3g,Br={names}"'):
        choose_reference(mol, None, None, "sto-3g")


def test_the_default_reference_takes_the_valence_of_an_all_electron_atom(rhf):
    mf = rhf(HI, "3-21g")
    fragment, sizes = avas(mf, frozen="core"), estimate_sizes(mf.mol, frozen="core")
    assert (fragment.n_frag_occ, fragment.n_frag_vir) == (sizes["I"], sizes["A"]) == (9, 6)


@pytest.mark.parametrize("extra", ["ghost-O", "X-O", "ghost-O1", "X"])
def test_ghosts_and_dummies_with_a_basis_given_by_element(extra):
    mol = gto.M(atom=f"Be 0 0 0; {extra} 0 0 2.5", basis={"Be": "6-31g", "O": "sto-3g"}, verbose=0)
    mf = scf.RHF(mol).run()
    cc = MPCC(mf, avas(mf, ["1s", "2s", "2p"], minao="6-31g", size=(2, mol.nao - 2))).run()
    assert cc.e_corr == pytest.approx(mf.CCSD().run().e_corr, abs=2e-4)
