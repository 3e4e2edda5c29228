"""A fragment at another geometry, made by the same rule and with the same counts."""

import numpy as np
from pyscf import scf

from mpccgen.chem.gradient.cuts import SAME_SPACE
from mpccgen.chem.gradient.support import check_cuts
from mpccgen.chem.orbitals.avas import avas
from mpccgen.chem.orbitals.fragment import Fragment, whole_space
from mpccgen.chem.orbitals.transformed import Integrals
from mpccgen.chem.spin import spaces_of
from mpccgen.errors import InputError, NoAnalyticGradient
from mpccgen.remarks import Doubt
from mpccgen.spin import total

from .natural import with_natural_virtuals
from .spins import sizes_of


def check_movable(mf: scf.hf.SCF, fragment: Fragment) -> list[Doubt]:
    """Refuse a user's own orbitals, since nothing says what they are at another geometry. Returns any narrow cut."""
    overlap, doubts = mf.get_ovlp(), []
    try:
        for own, standard in zip(fragment.spins, whole_space(mf, count_frozen(mf, fragment)).spins):
            doubts += check_cuts(mf.mol, own, standard.n_vir, overlap)
            if not abs(np.square(own.occupied.T @ overlap @ standard.occupied).sum() - standard.n_occ) < SAME_SPACE:
                raise NoAnalyticGradient("frozen orbitals that are not the lowest")
    except NoAnalyticGradient as error:
        raise InputError(
            f"A fragment with {error.reason} cannot be carried to another geometry, which finite differences and "
            "scanners need. Make it with mpccgen.avas, or take differences of your own energies."
        ) from None
    return doubts


def same_fragment(old_mf: scf.hf.SCF, old: Fragment, integrals: Integrals, limit: float) -> Fragment:
    """For the mean field of the `integrals`."""
    mf, frozen = integrals.mf, count_frozen(old_mf, old)
    if (rule := old.projection) is None:  # each space is all in the fragment, or all outside
        return Fragment.of_spins(
            [
                Fragment(*np.hsplit(new.occupied, [own.n_frag_occ]), *np.hsplit(new.virtual, [own.n_frag_vir]))
                for own, new in zip(old.spins, whole_space(mf, frozen).spins)
            ]
        )
    size = [count for own in old.spins if own.projection for count in own.projection.size]
    fragment = avas(mf, rule.ao, rule.atoms, rule.minao, frozen=frozen, size=size)
    natural = sizes_of(old)["A"] - sizes_of(fragment)["A"]
    return with_natural_virtuals(integrals, fragment, natural, limit) if total(natural) else fragment


def count_frozen(mf: scf.hf.SCF, fragment: Fragment) -> int:
    return spaces_of(mf)[0][0].shape[1] - fragment.n_occ
