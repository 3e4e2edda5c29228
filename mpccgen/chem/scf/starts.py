"""Where the SCF of a counterpoise monomer starts."""

import numpy as np
from pyscf import gto


def monomer_guess(dimer_density: np.ndarray, monomer: gto.Mole) -> np.ndarray:
    """The monomer's share of a dimer's density, for each spin. It has the dimer's basis, with ghosts for its partner.

    A partly filled shell keeps the direction that it has in the dimer, where ghosts alone would hardly choose one.
    The SCF stays in this state only if it skips the test of stability.
    """
    values, vectors = np.linalg.eigh(monomer.intor_symmetric("int1e_ovlp"))
    root = (vectors * np.sqrt(abs(values))) @ vectors.T
    own = np.repeat(monomer.atom_charges()[monomer._bas[:, gto.ATOM_OF]] > 0, np.diff(monomer.ao_loc))
    spins = dimer_density if dimer_density.ndim == 3 else np.array([dimer_density, dimer_density]) / 2
    blocks = root[own] @ spins @ root[:, own]  # over the monomer's Lowdin functions
    if np.trace(blocks[0] - blocks[1]) * monomer.spin < 0:  # its spin is opposite to its partner's
        spins, blocks = spins[::-1], blocks[::-1]
    densities = []
    for density, block, count in zip(spins, blocks, monomer.nelec):
        fullest = np.linalg.eigh(block)[1][:, ::-1][:, :count]
        orbitals = density @ root[:, own] @ fullest  # the dimer's occupied orbitals that are most like them
        metric = orbitals.T @ root @ root @ orbitals
        densities.append(orbitals @ np.linalg.pinv(metric, hermitian=True) @ orbitals.T)
    return np.array(densities)
