"""What the tests of the local method share."""

import numpy as np
from chemist import MOLECULES, run_rhf
from mpccgen.equations import ccsd, lmpcc

from mpccgen.chem.input.geometry import Geometry
from mpccgen.chem.input.molecule import make_molecule
from mpccgen.chem.input.xyz import read_xyz
from mpccgen.chem.scf.meanfield import VACUUM
from mpccgen.methods.embedding import Embedding
from mpccgen.methods.local import Local
from mpccgen.methods.reference import Reference
from mpccgen.settings import Settings
from mpccgen.solve.choice import choose
from mpccgen.solve.local.fragment import Cuts

NOTHING = Cuts(1e9, 1e9, 1e9)  # keeps no partner, no virtual and no fitting function
CAFFEINE = {"o": 37, "v": 443, "Q": 1214, "N": 494}


def local(mf, method=lmpcc, cuts=None, *, frozen="core", options=None, **how):
    with Reference(mf, Settings(frozen=frozen, **options or {})) as reference:
        return Local(reference, choose(method), cuts).solve(**how)


def whole(mf, method=ccsd):
    with Reference(mf, settings := Settings(frozen="core", tol=1e-8)) as reference:
        return Embedding(reference, choose(method.on("whole")), settings).solve().e_corr


def geometry(name):
    return read_xyz(MOLECULES / f"{name}.xyz", "angstrom")[0]


def hartree_fock(symbols, coordinates, basis="6-31g", *, hamiltonian=VACUUM, reference=None, **options):
    mol = make_molecule(Geometry(tuple(symbols), np.array(coordinates, float)), basis, **options)
    return run_rhf(mol, tolerance=1e-8, hamiltonian=hamiltonian, reference=reference)
