"""Which partners and virtuals each fragment gets, by cuts on MP2."""

from collections.abc import Iterator, Sequence
from operator import gt, lt

import numpy as np

from mpccgen.spin import Spin

from .fragment import Cuts, Fragment, Side
from .mp2 import MP2
from .orbitals import Natural, Virtuals, domain_of

FAINT = 1e-3  # of the cut on virtuals: the least norm of a pair that adds to a density
OUTSIDE = 2  # times that cut: the trace of a density that may lie outside a fragment's atoms, of 30 that are cut anyway


def fragments(mp2: MP2, *levels: Sequence[Cuts]) -> list[list[Fragment]]:
    """For each level, from the cuts of each occupied orbital. The levels lie one inside the next."""
    molecule = mp2.molecule
    by_fragment = [[min(cuts[i] for i in owners) for owners in molecule.owners] for cuts in levels]

    def virtuals(n: int) -> list[dict[Spin, Virtuals]]:
        spaces: list[dict[Spin, Virtuals]] = [{} for _ in levels]
        cuts = [own[n].virtuals for own in by_fragment]
        for spin, blocks in molecule.spins.items():
            density = np.add(*densities(mp2, molecule.owners[n], spin, cuts[-1]))
            natural = Natural.within(density, domain_of(density, blocks.atoms, OUTSIDE * cuts[-1]))
            for own, cut in zip(spaces, cuts):
                own[spin] = Virtuals.spanning(natural.over(cut), blocks.F_vv, molecule.dtype)
        return spaces

    spaces = zip(*mp2.tasks("virtuals", virtuals, range(len(molecule.owners))))
    return [list(_partnered(mp2, cuts, own)) for cuts, own in zip(by_fragment, spaces)]


def densities(mp2: MP2, owners: Sequence[int], spin: Spin, cut: float) -> tuple[np.ndarray, np.ndarray]:
    """Of the virtuals of one spin that a fragment's own orbitals are excited to, and of those that its partners are."""
    molecule, pairs = mp2.molecule, mp2.pairs
    own, partners = np.zeros((2, *molecule.spins[spin].F_vv.shape), molecule.dtype)
    for i in owners:
        if molecule.spin_of[i] is spin:
            own += pairs.spaces[i] @ own_density(mp2, i) @ pairs.spaces[i].T
        if (close := molecule.with_spin(spin, np.flatnonzero(pairs.norms[i] >= FAINT * cut))).size:
            partners += pairs.partners_density(i, close) / len(owners)
    return own, partners


def own_density(mp2: MP2, i: int, weights: np.ndarray | float = 1) -> np.ndarray:
    """Over the orbital's own virtuals, and as the mean over its partners' spins."""
    return mp2.pairs.own_density(i, weights * np.full(len(mp2.molecule), mp2.molecule.loop / 2))


def _partnered(mp2: MP2, cuts: Sequence[Cuts], spaces: Sequence[dict[Spin, Virtuals]]) -> Iterator[Fragment]:
    """A pair belongs to both of its orbitals' fragments or to neither, and the smaller one leads it."""
    molecule, owners, least = mp2.molecule, mp2.molecule.owners, np.array([own.pairs for own in cuts])
    norms = np.array([mp2.pairs.norms[own].max(0) for own in owners])
    partnered = np.array([norms[:, own].max(1) for own in owners]) >= np.minimum.outer(least, least)
    counts = [sum(len(virtuals.energies) for virtuals in own.values()) for own in spaces]
    ranks = [(count, molecule.F_oo[own[0], own[0]], n) for n, (count, own) in enumerate(zip(counts, owners))]
    for n, own in enumerate(spaces):
        led, others = (
            [i for m in np.flatnonzero(partnered[n]) if goes(ranks[m], ranks[n]) for i in owners[m]]
            for goes in (gt, lt)
        )
        groups = {spin: [molecule.with_spin(spin, group) for group in (owners[n], led, others)] for spin in own}
        yield {
            spin: Side(np.concatenate([owned, led, others]), len(owned), len(owned) + len(led), *own[spin])
            for spin, (owned, led, others) in groups.items()
        }
