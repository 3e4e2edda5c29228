"""The one-particle density at fixed orbitals, and the orbitals in which a density is given out."""

from typing import NamedTuple

import numpy as np
from pyscf import scf

from mpccgen.chem.gradient.field import scf_density
from mpccgen.chem.gradient.lagrangian import fock_density
from mpccgen.chem.orbitals.fragment import Fragment, frozen_orbitals
from mpccgen.chem.spin import spaces_of
from mpccgen.spin import Spun

from ..calculation import Calculation, Solution
from .reverse import differentiate


class Unrelaxed(NamedTuple):
    l1: Spun
    l2_fragment: Spun
    density: np.ndarray  # as [spin, m, n] over atomic orbitals, with the SCF's; a closed shell's one holds both spins


def unrelaxed(calculation: Calculation, solution: Solution) -> Unrelaxed:
    """F holds the one-electron Hamiltonian once, and J not at all. So dL/dF is the density's correlation part."""
    reference = scf_density([occupied for occupied, _ in spaces_of(calculation.mf)])
    with differentiate(calculation, solution, with_cuts=False) as derivative:
        correlation = np.array([fock_density(spin) for spin in derivative.densities])
    return Unrelaxed(derivative.l1, derivative.l2_fragment, reference + correlation)


def in_orbitals(density: np.ndarray, mf: scf.hf.SCF, fragment: Fragment) -> list[np.ndarray]:
    """Each spin's, in the frozen orbitals followed by the correlated ones."""
    overlap, spins = mf.get_ovlp(), []
    for own, atomic, (occupied, _) in zip(fragment.spins, density, spaces_of(mf)):
        duals = overlap @ np.hstack([frozen_orbitals(occupied, own, overlap), own.occupied, own.virtual])
        spins.append(duals.T @ atomic @ duals)
    return spins
