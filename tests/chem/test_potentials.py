"""A basis that was made for a core potential gets it, or is refused."""

import numpy as np
import pytest
from pyscf import gto, scf

import mpccgen
from mpccgen.chem.basis.centres import check_potentials
from mpccgen.chem.basis.library import is_in_library, load
from mpccgen.chem.basis.survey import basis_remarks
from mpccgen.errors import InputError
from mpccgen.remarks import Notice

H2, HI = "H 0 0 0; H 0 0 0.74", "I 0 0 0; H 0 0 1.61"


@pytest.mark.parametrize(
    ("atoms", "basis", "potential"),
    [
        (H2, "bfd-vdz", "bfd-pp"),
        ("Be 0 0 0", "ccecp-reg-cc-pvdz", "ccecp-reg"),
        ("F 0 0 0; H 0 0 0.92", "ccecp-aug-cc-pvdz", "ccecp"),
        ("Mg 0 0 0", "ccecp-he-cc-pvdz", "ccecp-he"),
        ("Sr 0 0 0", "ccecp-36-cc-pvdz", "ccecp-36"),
        ("Ne 0 0 0", "qavg-vszps", "ecp-q-vszp"),
    ],
)
def test_a_potential_of_another_name_is_attached(molecule, atoms, basis, potential):
    mol, expected = molecule(atoms, basis), gto.M(atom=atoms, basis=basis, ecp=potential, verbose=0)
    np.testing.assert_allclose(scf.hf.get_hcore(mol), scf.hf.get_hcore(expected), atol=1e-12)
    assert mol.nelectron == expected.nelectron and {type(remark) for remark in basis_remarks(mol)} == {Notice}


@pytest.mark.parametrize(
    ("element", "basis"),
    [("Yb", "ma-def2-svp"), ("Th", "def2-mtzvp"), ("Xe", "minao"), ("Zn", "bfd-vtz"), ("Ce", "pob-tzvp-rev2")],
)
def test_a_basis_whose_potential_is_missing_is_refused(molecule, element, basis):
    if not (is_in_library(basis) and load(basis, element)):
        pytest.skip("this PySCF lacks the basis")
    with pytest.raises(InputError, match=f"made for a core potential on {element}"):
        molecule(f"{element} 0 0 0", basis)


@pytest.mark.parametrize("element", ["Ar", "Cd", "Yb"])
def test_every_small_basis_holds_the_inner_shells_that_it_is_run_with(molecule, element):
    """Against the levels of a bare nucleus, -Z^2 / 2n^2, which is not how the package tells."""
    small = ("dz", "svp", "3g", "21g", "minao", "sbkjc", "stuttgart", "crenbl", "rev2", "vszps")
    checked = 0
    for name in filter(lambda key: key.endswith(small) and "dyall" not in key, gto.basis.ALIAS):
        try:
            mol = molecule(f"{element} 0 0 0", name)
        except InputError:
            continue
        checked += 1
        if not mol.has_ecp():
            levels = scf.hf.eig(scf.hf.get_hcore(mol), mol.intor("int1e_ovlp"))[0]
            assert levels[4] < 0.85 * -(gto.charge(element) ** 2) / 8, name
    assert checked


@pytest.mark.parametrize(
    ("atoms", "basis", "ecp"),
    [
        (HI, "def2-svp", {}),
        (HI, "lanl2dz", {"I": "def2-svp"}),
        (HI, {"I": gto.load("def2-svp", "I"), "H": "sto-3g"}, {}),
        (H2, "unc-bfd-vdz", {}),
        (H2, gto.load("bfd-vdz", "H"), {}),
        (H2, "gth-dzv", {}),
        ("Be", gto.load("ccecp-reg-cc-pvdz", "Be"), {}),
        ("Yb", gto.load("ma-def2-svp", "Yb"), {}),
    ],
)
def test_a_users_molecule_that_lacks_its_potential_is_refused(atoms, basis, ecp):
    with pytest.raises(InputError, match="was made for one"):
        mpccgen.run(gto.M(atom=atoms, basis=basis, ecp=ecp, verbose=0), method="mp2")


def test_so_is_a_users_mean_field():
    with pytest.raises(InputError, match="H has no core potential"):
        mpccgen.MPCC(scf.RHF(gto.M(atom=H2, basis="bfd-vdz", verbose=0)).run(), method="ccsd")


@pytest.mark.parametrize(
    "options",
    [
        {"atom": HI, "basis": "def2-svp", "ecp": {"I": "def2-svp"}},
        {"atom": H2, "basis": "gth-dzv", "pseudo": "gth-pade"},
        {"atom": "Ne 0 0 0; ghost-I 0 0 3", "basis": "def2-svp"},
        {"atom": "Be", "basis": gto.load("cc-pvdz", "Be")},
        {"atom": "Hg", "basis": gto.load("cc-pvtz-dk", "Hg")},
        {"atom": "He", "basis": [[0, [1.0, 1.0]]]},
    ],
)
def test_other_molecules_pass(options):
    assert check_potentials(gto.M(**options, verbose=0)) is None
