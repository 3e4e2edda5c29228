"""Four-point differences along one direction, and small molecules in no special position."""

import numpy as np
from pyscf import gto

WATER = "O 0.02 -0.03 0.11; H 0.21 0.78 -0.44; H -0.13 -0.74 -0.52"
HOF = "O 0.03 0.02 -0.05; F 0.31 -0.24 1.35; H 0.86 0.35 -0.37"
AMIDOGEN = "N 0.02 -0.03 0.14; H 0.21 0.83 -0.44; H -0.13 -0.78 -0.55"
METHANE = "C 0 0 0; H 0.63 0.63 0.63; H -0.63 -0.63 0.63; H 0.63 -0.63 -0.63; H -0.63 0.63 -0.63"
NITROGEN = "N 0 0 0; N 0.3 0.6 0.9"


def molecule(atoms, basis="6-31g", **options):
    return gto.M(atom=atoms, basis=basis, verbose=0, **options)


def direction_for(mol):
    direction = np.random.default_rng(0).standard_normal((mol.natm, 3))
    return direction / np.linalg.norm(direction)


def along(energy, mol, direction, step=2e-3):
    """The slope of energy(molecule), in Eh/Bohr."""

    def at(length):
        return energy(mol.set_geom_(mol.atom_coords() + length * direction, unit="bohr", inplace=False))

    return (8 * (at(step) - at(-step)) - at(2 * step) + at(-2 * step)) / (12 * step)
