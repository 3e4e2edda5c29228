import functools
from pathlib import Path

import pytest
from chemist import run_rhf
from pyscf import gto, scf

from mpccgen.chem.input.molecule import make_molecule
from mpccgen.chem.input.xyz import parse_xyz, read_xyz

MOLECULES = Path(__file__).parents[1] / "molecules"


@pytest.fixture(scope="session")
def geometry():
    """The geometry in a file of tests/molecules, or in 'H 0 0 0; H 0 0 0.74'."""
    return lambda name: (read_xyz(MOLECULES / name) if name.endswith(".xyz") else parse_xyz(name.replace(";", "\n")))[0]


@pytest.fixture(scope="session")
def molecule(geometry):
    return lambda name, basis="cc-pvdz", **options: make_molecule(geometry(name), basis, **options)


@pytest.fixture(scope="session")
def rhf(molecule):
    return functools.cache(lambda *arguments, **options: run_rhf(molecule(*arguments, **options)))


@pytest.fixture(scope="session")
def water(rhf):
    return rhf("water.xyz", "cc-pvdz")


@pytest.fixture(scope="session")
def near_ghost():
    """H2 with a ghost almost on one atom: the orbital and fitting bases are both nearly dependent."""
    mol = gto.M(atom="H 0 0 0; H 0 0 0.74; ghost-H 0 0 0.001", basis="aug-cc-pvdz", verbose=0)
    return scf.RHF(mol).run(conv_tol=1e-11)
