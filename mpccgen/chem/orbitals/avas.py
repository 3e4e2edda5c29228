"""Fragment orbitals by projection onto atomic functions (AVAS: Sayfutyarova, Sun, Chan and Knizia, 2017)."""

from collections.abc import Iterable, Iterator, Sequence
from numbers import Real

import numpy as np
from pyscf import gto, scf

from mpccgen.chem.basis.library import element_of
from mpccgen.chem.basis.reference import Reference, atomic_occupation, choose_reference
from mpccgen.chem.input.molecule import checked_size
from mpccgen.chem.orbitals.fragment import (
    Fragment,
    Projection,
    has_one_electron,
    semicanonical,
    unpaired_doubts,
    whole_space,
)
from mpccgen.chem.scf.given import has_basis
from mpccgen.chem.scf.meanfield import fock_matrices
from mpccgen.chem.spin import spin_names
from mpccgen.errors import InputError
from mpccgen.remarks import Doubt, Remedy
from mpccgen.runtime.threads import team

NEAR_CUT = 0.1  # of the threshold
DEGENERATE = 1e-5
NEARLY_WHOLE = 0.8  # of the doubles amplitudes


class TooFewOrbitals(Doubt):
    """The fragment is empty or minimal, which natural virtuals mend."""


class NearCut(Doubt):
    """An eigenvalue is close to the threshold."""


def avas(
    mf: scf.hf.SCF,
    ao: str | Sequence[str] | None = None,
    atoms: Iterable[int] | None = None,
    minao: str | None = None,
    threshold: float = 0.2,
    frozen: int | str = 0,
    size: Sequence[int] | None = None,
    *,
    orbitals: Sequence[int] | None = None,
    occupied_only: bool = False,
) -> Fragment:
    """The orbitals that lie in the span of some reference functions. `mpccgen.avas` describes the arguments.

    `occupied_only` leaves out the doubts about its virtual orbitals, for a caller that replaces them.
    """
    check_threshold(threshold)
    whole = whole_space(mf, frozen)
    by_sites = orbitals is not None or not has_basis(mf)
    if by_sites and any(option is not None for option in (ao, atoms, minao)):
        cause = "A Hamiltonian without atoms" if orbitals is None else "A fragment of --orbitals"
        raise InputError(f"{cause} takes no --ao, --atoms or --minao. Name its sites with --orbitals alone.")
    reference = None if by_sites else choose_reference(mf.mol, ao, atoms, minao)
    spaces = [(own.n_occ, own.n_vir) for own in whole.spins]
    sizes = [None] * len(spaces) if size is None else checked_size(size, spaces)
    focks, cut = fock_matrices(mf), threshold if size is None else None
    spins: list[Fragment] = []
    near_cuts: list[Doubt] = []
    with team(1):
        overlaps = orthonormal_overlaps(mf.mol, reference) if reference else _site_overlaps(mf.get_ovlp(), orbitals)
        for own, fock, own_size, spin in zip(whole.spins, focks, sizes, spin_names(len(spaces))):
            occ_weights, occ = by_weight(overlaps, own.occupied)
            vir_weights, vir = by_weight(overlaps, own.virtual)
            counts = int((occ_weights >= threshold).sum()), int((vir_weights >= threshold).sum())
            I, A = own_size or counts
            spins.append(
                Fragment(
                    *(semicanonical(fock, C) for C in (occ[:, :I], occ[:, I:], vir[:, :A], vir[:, A:])),
                    occ_eigenvalues=occ_weights,
                    vir_eigenvalues=vir_weights,
                    threshold_counts=counts,
                    minao=reference.name if reference else None,
                    projection=Projection(reference.labels, reference.atoms, reference.name, (I, A))
                    if reference
                    else None,
                )
            )
            near_cuts += _cut_doubts(f"{spin}occupied", occ_weights, I, cut)
            near_cuts += () if occupied_only else _cut_doubts(f"{spin}virtual", vir_weights, A, cut)
    fragment = Fragment.of_spins(spins)
    on_its_size = () if occupied_only else _size_doubts(mf.mol, reference, spins)
    doubts = [*on_its_size, *near_cuts, *unpaired_doubts(mf, fragment)]
    return fragment.with_remarks([*whole.remarks, *([] if has_one_electron(fragment) else doubts)])


def avas_orbitals(
    mf: scf.hf.SCF, ao: str | Sequence[str] | None, atoms: Iterable[int] | None, minao: str | None, frozen: int | str
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each spin's occupied and virtual eigenvalues, each with its own orbital. `avas` mixes those within a block."""
    overlaps = orthonormal_overlaps(mf.mol, choose_reference(mf.mol, ao, atoms, minao))
    return [by_weight(overlaps, C) for own in whole_space(mf, frozen).spins for C in (own.occupied, own.virtual)]


def check_threshold(threshold: float) -> None:
    """Refuse a threshold that is not strictly between 0 and 1, where the eigenvalues lie."""
    if not (isinstance(threshold, Real) and 0 < float(threshold) < 1):
        raise InputError(f"The threshold is {threshold!r:.40}. It must lie above 0 and below 1; the default is 0.2.")


def orthonormal_overlaps(mol: gto.Mole, reference: Reference) -> np.ndarray:
    """X such that X' X is the projector onto the chosen functions, over the molecule's basis."""
    chosen = list(reference.chosen)
    if not chosen:
        return np.empty((0, mol.nao))
    values, vectors = np.linalg.eigh(reference.mol.intor_symmetric("int1e_ovlp")[np.ix_(chosen, chosen)])
    independent = values > 1e-12
    orthonormal = vectors[:, independent] / np.sqrt(values[independent])
    return orthonormal.T @ gto.intor_cross("int1e_ovlp", reference.mol, mol)[chosen]


def _site_overlaps(overlap: np.ndarray, sites: Sequence[int] | None) -> np.ndarray:
    """The same for some of the basis's own functions: by default, all."""
    chosen = list(range(len(overlap)) if sites is None else sites)
    if max(chosen, default=0) >= len(overlap):
        raise InputError(f"--orbitals has {max(chosen)}, but the {len(overlap)} orbitals are counted from 0.")
    values, vectors = np.linalg.eigh(overlap[np.ix_(chosen, chosen)])
    return (vectors / np.sqrt(values.clip(1e-12))).T @ overlap[chosen]


def by_weight(overlaps: np.ndarray, orbitals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The projector's eigenvalues and eigenvectors among the orbitals, the largest first."""
    projected = overlaps @ orbitals
    weights, rotation = np.linalg.eigh(projected.T @ projected)
    return weights[::-1].clip(0, 1), orbitals @ rotation[:, ::-1].copy()


def _size_doubts(mol: gto.Mole, reference: Reference | None, spins: list[Fragment]) -> Iterator[Doubt]:
    singles = sum(own.n_frag_occ * own.n_frag_vir for own in spins)
    all_singles = sum(own.n_occ * own.n_vir for own in spins)
    more_sites = Remedy("Name more --orbitals.", ("orbitals",))
    if singles == 0:
        remedies = (
            Remedy("Choose more functions or a larger --minao.", ("minao",)) if reference else more_sites,
            Remedy("A lower --threshold takes in more orbitals too.", ("threshold",)),
        )
        counts = (
            f"{own.n_frag_occ} {spin}occupied and {own.n_frag_vir} {spin}virtual"
            for own, spin in zip(spins, spin_names(len(spins)))
        )
        fact = f"The fragment has {', and '.join(counts)} orbitals, so no CCSD was done."
        yield TooFewOrbitals(fact, remedies if all_singles else ())
    elif singles**2 >= NEARLY_WHOLE * all_singles**2:
        extent = "the whole space" if singles == all_singles else "nearly the whole space"
        yield Doubt(
            f"The fragment is {extent}, so this run embeds nothing, at CCSD's price.",
            (
                Remedy("For a cheaper one, choose a --minao that is smaller than the basis.", ("minao",)),
                Remedy("Fewer --atoms are cheaper too.", ("atoms",)),
            )
            if reference
            else (Remedy("For a cheaper one, name fewer --orbitals.", ("orbitals",)),),
        )
    elif reference and _is_minimal(mol, reference):
        yield TooFewOrbitals(
            "The fragment is minimal (one function for each atomic orbital), which is not reliably better than MP2 "
            "for energy differences.",
            (Remedy("Prefer whole atoms with --minao def2-svp.", ("minao",)),),
        )


def _is_minimal(mol: gto.Mole, reference: Reference) -> bool:
    """Whether the functions go no further than the free atoms' shells, and the p shell beside a filled s shell."""
    return all(
        atomic_occupation(element_of(mol.atom_symbol(f.atom)), f._replace(l="s") if f.l == "p" else f) > 0
        for f in reference.chosen.values()
    )


def _cut_doubts(space: str, weights: np.ndarray, count: int, threshold: float | None) -> Iterator[Doubt]:
    cuts_a_set = 0 < count < len(weights) and weights[count - 1] - weights[count] < DEGENERATE
    # Whether a threshold that lies on a set does cut it is up to rounding.
    on_a_set = threshold is not None and (abs(weights - threshold) < DEGENERATE).sum() > 1
    if cuts_a_set or on_a_set:
        option = "size" if threshold is None else "threshold"
        yield Doubt(
            f"The fragment cuts a degenerate set of {space} orbitals, so the energy depends on an arbitrary choice.",
            (Remedy(f"Change --{option} to take all of the set or none of it.", (option,)),),
        )
    elif threshold is not None and len(weights):
        nearest = weights[abs(weights - threshold).argmin()]
        if abs(nearest - threshold) < NEAR_CUT * min(threshold, 1 - threshold):
            yield NearCut(
                f"The {space} AVAS eigenvalue {nearest:.4f} is near the cut at {threshold:g}, so a similar geometry "
                "may get another fragment.",
                (Remedy("Move --threshold into a gap.", ("threshold",)), Remedy("--size fixes the counts.", ("size",))),
            )
