"""The response of the cuts within the occupied and within the virtual orbitals: AVAS's, and the frozen core's."""

from typing import NamedTuple

import numpy as np
from pyscf import gto

from mpccgen.chem.basis.reference import choose_reference
from mpccgen.chem.orbitals.avas import by_weight, orthonormal_overlaps
from mpccgen.chem.orbitals.fragment import SAME_SPACE, Fragment, Projection, frozen_orbitals
from mpccgen.chem.scf.determinant import Space
from mpccgen.errors import NoAnalyticGradient
from mpccgen.remarks import Doubt, doubts_of_cut

from .lagrangian import OrbitalLagrangian
from .one_electron import atoms_of_functions, by_atom

OWN_ORBITALS = "orbitals that mpccgen.avas did not choose"


class Cut(NamedTuple):
    """Between two sets of an operator's eigenvectors. Their `energies` are its eigenvalues."""

    name: str
    option: str  # that moves it
    inside: Space
    outside: Space

    def doubts(self) -> list[Doubt]:
        gap = abs(self.inside.energies[:, None] - self.outside.energies).min(initial=np.inf)
        return doubts_of_cut(self.name, self.option, gap)


class Projector:
    """AVAS's, onto some functions of a reference basis."""

    def __init__(self, mol: gto.Mole, projection: Projection) -> None:
        self.mol, self.size = mol, projection.size
        self.reference = choose_reference(mol, projection.ao, projection.atoms, projection.minao)
        self.overlaps = orthonormal_overlaps(mol, self.reference)

    def cuts(self, fragment: Fragment, overlap: np.ndarray) -> list[Cut]:
        """Those that part the fragment from its environment. Refuses a fragment that was changed since."""
        if fragment.n_frag_occ != self.size[0] or fragment.n_frag_vir < self.size[1]:
            raise NoAnalyticGradient(OWN_ORBITALS)
        cuts = []
        for name, count, orbitals, environment in (
            ("occupied", self.size[0], fragment.occupied, fragment.occ_environment),
            ("virtual", self.size[1], fragment.virtual, fragment.vir_environment),
        ):
            if count and environment.size:
                weights, orbitals = by_weight(self.overlaps, orbitals)
                inside, outside = (Space(weights[part], orbitals[:, part]) for part in np.s_[:count, count:])
                cut = Cut(f"The fragment's cut in the {name} orbitals", "size", inside, outside)
                cut.doubts()  # within a degenerate set, these need not be the fragment's orbitals
                if np.square(environment.T @ overlap @ inside.orbitals).sum() > SAME_SPACE:
                    raise NoAnalyticGradient(OWN_ORBITALS)
                cuts.append(cut)
        return cuts

    def hold(self, cuts: list[Cut], lagrangian: OrbitalLagrangian) -> np.ndarray:
        """Add the condition that it is block-diagonal. Returns that term's gradient at fixed orbitals."""
        density = np.sum([lagrangian.multipliers(cut.inside, cut.outside) for cut in cuts], axis=0)
        lagrangian.add(self.overlaps.T @ self.overlaps, density)
        return self._gradient(density)

    def _gradient(self, density: np.ndarray) -> np.ndarray:
        """The projector is R' inverse(S) R, for the chosen functions' overlaps S, and R with the molecule's."""
        mol, reference, chosen = self.mol, self.reference.mol, list(self.reference.chosen)
        owners, among = np.array([function.atom for function in self.reference.chosen.values()]), np.ix_(chosen, chosen)
        inverse = np.linalg.pinv(reference.intor_symmetric("int1e_ovlp")[among], rtol=1e-13, hermitian=True)
        fits = inverse @ gto.intor_cross("int1e_ovlp", reference, mol)[chosen]
        crossed = gto.intor_cross("int1e_ipovlp", reference, mol, comp=3)[:, chosen]
        own = reference.intor("int1e_ipovlp", comp=3)[:, chosen][:, :, chosen]
        weights = 2 * fits @ density
        return (
            by_atom(owners, mol.natm, crossed, weights)
            - by_atom(atoms_of_functions(mol), mol.natm, crossed.transpose(0, 2, 1), weights.T)
            - by_atom(owners, mol.natm, own, weights @ fits.T)
        )


def check_frozen(occupied: np.ndarray, fragment: Fragment, overlap: np.ndarray) -> None:
    """Refuse a fragment that leaves out mixtures of the SCF's occupied orbitals."""
    weights = np.square(occupied.T @ overlap @ fragment.occupied).sum(axis=1)
    if (np.minimum(weights, 1 - weights) > SAME_SPACE).any():
        raise NoAnalyticGradient("frozen orbitals that are not canonical")


def frozen_cut(fragment: Fragment, lagrangian: OrbitalLagrangian) -> Cut:
    frozen = frozen_orbitals(lagrangian.occupied.orbitals, fragment, lagrangian.overlap)
    inside, outside = (Space.canonical(lagrangian.fock, orbitals) for orbitals in (frozen, fragment.occupied))
    return Cut("The frozen core's cut", "frozen", inside, outside)
