"""A split of the correlated orbitals into a fragment and its environment."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from pyscf import scf

from mpccgen.chem.basis.centres import check_potentials
from mpccgen.chem.basis.core import RULES, core_functions
from mpccgen.chem.input.molecule import core_rule, frozen_count
from mpccgen.chem.scf.determinant import Space
from mpccgen.chem.scf.given import check_mean_field, has_basis, own_integrals
from mpccgen.chem.scf.meanfield import fock_matrices
from mpccgen.chem.spin import reference_of, spaces_of, unpaired_orbitals
from mpccgen.errors import InputError, NoAnalyticGradient
from mpccgen.remarks import Doubt, Remark, Remedy

BLOCKS = ("occ_fragment", "occ_environment", "vir_fragment", "vir_environment")
TOLERANCE = 1e-6  # on overlaps that should be 0 or 1
SAME_SPACE = 1e-7  # of an orbital's weight that may lie outside a space which should hold it
# A core orbital mixes with another atom's correlated one only by an accident of their energies. Both are guesses.
ACCIDENTAL_GAP = 0.2  # Hartree
MIXING = 0.02  # radians; less costs under a thousandth of the orbital's correlation energy
MOSTLY_INSIDE = 0.5  # of an unpaired electron; a guess


class UnpairedOutside(Doubt):
    """An unpaired electron is left to the environment's first-order amplitudes."""


@dataclass(frozen=True)
class Projection:
    """How AVAS made one spin's fragment: its options, and the occupied and virtual orbitals that it took.

    Any further virtuals in the fragment are natural ones. Where those replace AVAS's own, its count of virtuals is 0.
    """

    ao: tuple[str, ...] | None
    atoms: tuple[int, ...] | None
    minao: str
    size: tuple[int, int]


@dataclass(frozen=True, eq=False, repr=False)
class Fragment:
    """Four blocks of orbitals, each a matrix of atomic-orbital coefficients with one orbital a column.

    Any block may be empty. Occupied orbitals that are in neither occupied block are frozen. A fragment from `avas` also
    has its eigenvalues (descending), and the occupied and virtual counts that its threshold chooses.

    For a UHF or an ROHF those are all the alpha spin's, and `beta` is a Fragment of the beta orbitals.
    """

    occ_fragment: np.ndarray
    occ_environment: np.ndarray
    vir_fragment: np.ndarray
    vir_environment: np.ndarray
    beta: "Fragment | None" = field(default=None, kw_only=True)
    warnings: tuple[str, ...] = field(default=(), kw_only=True)
    occ_eigenvalues: np.ndarray | None = field(default=None, kw_only=True)
    vir_eigenvalues: np.ndarray | None = field(default=None, kw_only=True)
    threshold_counts: tuple[int, int] | None = field(default=None, kw_only=True)
    minao: str | None = field(default=None, kw_only=True)
    projection: Projection | None = field(default=None, kw_only=True)
    remarks: tuple[Remark, ...] = field(default=(), kw_only=True)  # the warnings as values

    def __post_init__(self) -> None:
        blocks = {name: _as_block(name, getattr(self, name)) for name in BLOCKS}
        heights = {len(block) for block in blocks.values() if block.size}
        if len(heights) > 1:
            shapes = ", ".join(f"{name} {block.shape}" for name, block in blocks.items())
            raise InputError(f"The blocks differ in height: {shapes}. Give each one row for each atomic orbital.")
        height = max(heights or {len(block) for block in blocks.values()})
        for name, block in blocks.items():
            object.__setattr__(self, name, block if block.size else np.empty((height, 0)))
        if self.beta is not None and not (isinstance(self.beta, Fragment) and self.beta.beta is None):
            raise InputError("beta must be a Fragment of the beta orbitals, with no beta of its own.")
        sentences = [remark.sentence() for remark in self.remarks]
        remarks = (*self.remarks, *(Doubt(text) for text in self.warnings if text not in sentences))
        object.__setattr__(self, "remarks", remarks)
        object.__setattr__(self, "warnings", tuple(remark.sentence() for remark in remarks))

    @classmethod
    def of_spins(cls, spins: Sequence["Fragment"], remarks: Iterable[Remark] = ()) -> "Fragment":
        """The inverse of `spins`. The remarks belong to the whole."""
        return replace(spins[0], beta=spins[1] if len(spins) > 1 else None, remarks=tuple(remarks), warnings=())

    @property
    def spins(self) -> tuple["Fragment", ...]:
        """One for a closed shell; else alpha's and beta's. None of them has a `beta`."""
        return (self,) if self.beta is None else (replace(self, beta=None), self.beta)

    def with_remarks(self, remarks: Iterable[Remark]) -> "Fragment":
        """With these in place of its own."""
        return replace(self, remarks=tuple(remarks), warnings=())

    def __repr__(self) -> str:
        counts = [f"{s.n_frag_occ} of {s.n_occ} occupied, {s.n_frag_vir} of {s.n_vir} virtual" for s in self.spins]
        return f"<Fragment: {'; beta: '.join(counts)}>"

    @property
    def occupied(self) -> np.ndarray:
        """The correlated occupied orbitals, the fragment's first."""
        return np.hstack([self.occ_fragment, self.occ_environment])

    @property
    def virtual(self) -> np.ndarray:
        """The virtual orbitals, the fragment's first."""
        return np.hstack([self.vir_fragment, self.vir_environment])

    @property
    def n_frag_occ(self) -> int:
        """The fragment's occupied orbitals."""
        return self.occ_fragment.shape[1]

    @property
    def n_frag_vir(self) -> int:
        """The fragment's virtual orbitals."""
        return self.vir_fragment.shape[1]

    @property
    def n_occ(self) -> int:
        """All correlated occupied orbitals."""
        return self.n_frag_occ + self.occ_environment.shape[1]

    @property
    def n_vir(self) -> int:
        """All virtual orbitals."""
        return self.n_frag_vir + self.vir_environment.shape[1]

    @property
    def sizes(self) -> dict[str, int]:
        """By the kernels' names for them. Each of `spins` has its own."""
        return {"o": self.n_occ, "v": self.n_vir, "I": self.n_frag_occ, "A": self.n_frag_vir}


def whole_space(mf: scf.hf.SCF, frozen: int | str = 0) -> Fragment:
    """Every correlated orbital in the fragment, in the order of their energies: MPCC is then CCSD.

    frozen: a number of the lowest orbitals; "core" for the atoms' core shells; or "auto" for those of the atoms whose
        basis was not made to correlate them.
    """
    check_mean_field(mf)
    check_potentials(mf.mol)
    if core_rule(frozen) == "auto" and own_integrals(mf):
        frozen = 0
    if core_rule(frozen) and not has_basis(mf):
        raise InputError("A Hamiltonian without atoms has no core. Give --frozen as a number of its lowest orbitals.")
    count, rule, spins, remarks = frozen_count(mf.mol, frozen), core_rule(frozen), [], []
    for occupied, virtual in _ordered_orbitals(mf):
        energies, correlated = occupied.energies, occupied.orbitals[:, count:]
        if count > len(energies):  # the mean field's nelec may differ from its molecule's
            raise InputError(f"Cannot freeze {count} orbitals: one spin has only {len(energies)} occupied ones.")
        if rule and count:
            correlated = _without_core(mf, rule, count, occupied, virtual)
        elif 0 < count < len(energies) and energies[count] - energies[count - 1] < 1e-6:
            fact = f"Freezing {count} orbitals cuts a degenerate set, so the energy depends on an arbitrary choice."
            remarks = [Doubt(fact, (Remedy("Freeze all of the set or none of it.", ("frozen",)),))]
        spins.append(Fragment(correlated, correlated[:, :0], virtual.orbitals, correlated[:, :0]))
    return Fragment.of_spins(spins, remarks)


def frozen_rule(mf: scf.hf.SCF, fragment: Fragment) -> int | str:
    """The value of `frozen` that leaves the fragment's occupied orbitals, and so carries it to another geometry."""
    count, overlap = spaces_of(mf)[0][0].shape[1] - fragment.n_occ, mf.get_ovlp()
    for frozen in (*(rule for rule in RULES if count and frozen_count(mf.mol, rule) == count), count):
        spins = zip(fragment.spins, whole_space(mf, frozen).spins)
        if all(abs(np.square(a.occupied.T @ overlap @ b.occupied).sum() - b.n_occ) < SAME_SPACE for a, b in spins):
            return frozen
    raise NoAnalyticGradient("frozen orbitals that are not the lowest, nor the core")


def without_cut(fragment: Fragment, *, inside: bool) -> Fragment:
    """The same correlated orbitals, all of them in the fragment or else all in its environment."""
    spins = []
    for own in fragment.spins:
        occupied, virtual, nothing = own.occupied, own.virtual, own.occupied[:, :0]
        blocks = (occupied, nothing, virtual, nothing) if inside else (nothing, occupied, nothing, virtual)
        spins.append(Fragment(*blocks))
    return Fragment.of_spins(spins, () if fragment.minao else fragment.remarks)  # AVAS's are about its cut


def check_fragment(mf: scf.hf.SCF, fragment: Fragment) -> list[Remark]:
    """Refuse orbitals that do not belong to this mean field. Returns remarks beyond the fragment's own."""
    check_mean_field(mf)
    check_potentials(mf.mol)
    if not isinstance(fragment, Fragment):
        raise InputError(
            f"The fragment is a {type(fragment).__name__}. Make one with mpccgen.avas or mpccgen.Fragment."
        )
    spaces = spaces_of(mf)
    if len(spaces) != len(fragment.spins):
        raise InputError(
            "The mean field is an RHF, but the fragment has beta orbitals. Leave them out."
            if fragment.beta
            else f"A {reference_of(mf).upper()} needs orbitals for each spin. Make the fragment with mpccgen.avas, "
            "or as mpccgen.Fragment(*alpha_blocks, beta=mpccgen.Fragment(*beta_blocks))."
        )
    remarks = [doubt for own, space in zip(fragment.spins, spaces) for doubt in _check_spin(mf, own, *space)]
    return list(dict.fromkeys(remarks)) + ([] if fragment.minao else unpaired_doubts(mf, fragment))  # avas has its own


def frozen_orbitals(occupied: np.ndarray, fragment: Fragment, overlap: np.ndarray) -> np.ndarray:
    """What one spin's fragment leaves of the SCF's occupied orbitals: as close to those as can be, and in order."""
    correlated = occupied.T @ overlap @ fragment.occupied
    count = occupied.shape[1] - fragment.n_occ
    space = np.linalg.eigh(correlated @ correlated.T)[1][:, :count]
    nearest = np.sort(np.argsort(-np.square(space).sum(axis=1))[:count])
    left, _, right = np.linalg.svd(space[nearest].T)
    return occupied @ space @ left @ right


def has_one_electron(fragment: Fragment) -> bool:
    """Outside the frozen core, so that there is no correlation for any fragment to miss."""
    return fragment.beta is not None and fragment.n_occ + fragment.beta.n_occ == 1


def unpaired_doubts(mf: scf.hf.SCF, fragment: Fragment) -> list[Remark]:
    if fragment.beta is None or not any(own.n_frag_occ for own in fragment.spins):
        return []
    shares = []
    for own, unpaired in zip(fragment.spins, unpaired_orbitals(mf)):
        inside = unpaired.T @ mf.get_ovlp() @ own.occ_fragment
        shares += list(np.linalg.eigvalsh(inside @ inside.T))
    if min(shares, default=1) >= MOSTLY_INSIDE:
        return []
    fact = f"An unpaired electron lies outside the fragment, which holds only {abs(min(shares)):.0%} of it."
    return [UnpairedOutside(fact, (Remedy("Take in the atoms that carry the spin."),))]


def _ordered_orbitals(mf: scf.hf.SCF) -> list[tuple[Space, Space]]:
    """For each spin, the occupied and the virtual orbitals, the lowest first."""
    if reference_of(mf) == "rhf":
        order = np.argsort(mf.mo_energy, kind="stable")
        energies, orbitals = np.asarray(mf.mo_energy)[order], np.asarray(mf.mo_coeff)[:, order]
        filled = np.asarray(mf.mo_occ)[order] > 0
        return [(Space(energies[filled], orbitals[:, filled]), Space(energies[~filled], orbitals[:, ~filled]))]
    # An ROHF's own orbitals are canonical for neither spin, and those of PySCF's one-electron UHF ignore repulsion.
    spins = zip(fock_matrices(mf), spaces_of(mf))
    return [(Space.canonical(fock, occupied), Space.canonical(fock, virtual)) for fock, (occupied, virtual) in spins]


def _without_core(mf: scf.hf.SCF, rule: str, count: int, occupied: Space, virtual: Space) -> np.ndarray:
    """One spin's occupied orbitals but for the `count` that are its atoms' cores. They stay canonical if they can."""
    overlap = mf.get_ovlp()
    duals = overlap @ np.hstack([occupied.orbitals, virtual.orbitals])
    fock = (duals * np.concatenate([occupied.energies, virtual.energies])) @ duals.T
    in_core = core_functions(mf.mol, rule, fock, overlap).T @ overlap @ occupied.orbitals
    projector, orbitals = in_core.T @ in_core, occupied.orbitals.copy()
    weights = projector.diagonal().copy()
    are_close = abs(occupied.energies[:, None] - occupied.energies) < ACCIDENTAL_GAP
    mixed = (are_close & (abs(projector - np.diag(weights)) > MIXING)).any(axis=1)
    weights[mixed], unmixing = np.linalg.eigh(projector[np.ix_(mixed, mixed)])
    orbitals[:, mixed] = orbitals[:, mixed] @ unmixing
    correlated = orbitals[:, np.sort(np.argsort(weights < 0.5, kind="stable")[count:])]
    return semicanonical(fock, correlated) if mixed.any() else correlated


def _check_spin(mf: scf.hf.SCF, fragment: Fragment, occupied: np.ndarray, virtual: np.ndarray) -> list[Remark]:
    orbitals = np.hstack([fragment.occupied, fragment.virtual])
    if len(orbitals) != len(occupied):
        raise InputError(
            f"The fragment's orbitals have {len(orbitals)} rows, but the basis has {len(occupied)} functions. "
            "Give coefficients in this mean field's basis, one orbital a column."
        )
    duals = mf.get_ovlp() @ orbitals
    error = abs(orbitals.T @ duals - np.eye(orbitals.shape[1])).max(initial=0)
    if error > TOLERANCE:
        raise InputError(
            f"The fragment's orbitals are not orthonormal at this geometry (off by {error:.1e}). "
            "Build them from this mean field's orbitals, and put each in one block only."
        )
    o = fragment.n_occ
    mixing = max(abs(virtual.T @ duals[:, :o]).max(initial=0), abs(occupied.T @ duals[:, o:]).max(initial=0))
    if mixing > TOLERANCE:
        raise InputError(
            f"The fragment's orbitals mix occupied with virtual ones (by {mixing:.1e}). "
            "Rotate this mean field's occupied orbitals among themselves, and its virtual ones likewise."
        )
    if (missing := virtual.shape[1] - fragment.n_vir) > 0:
        return [Doubt(f"{missing} virtual orbitals are in neither the fragment nor its environment, and are left out.")]
    return []


def semicanonical(fock: np.ndarray, orbitals: np.ndarray) -> np.ndarray:
    """The orbitals rotated among themselves so that the Fock matrix is diagonal in them, in ascending order."""
    return Space.canonical(fock, orbitals).orbitals


def _as_block(name: str, block: object) -> np.ndarray:
    try:
        array = np.asarray([] if block is None else block)
    except ValueError:  # ragged
        array = np.asarray(None)
    if array.dtype.kind not in "fiu" or (array.size and array.ndim != 2) or not np.isfinite(array).all():
        raise InputError(f"{name} must be a matrix of real, finite numbers, with one orbital a column.")
    return np.array(array, dtype=np.float64)
