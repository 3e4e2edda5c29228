"""The course of an SCF: PySCF's DIIS, the test of its solution, and the others that may be better."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mpccgen.chem.scf.determinant import Point, Space, System
from mpccgen.chem.scf.diis import Guess, iterate
from mpccgen.chem.scf.occupations import SAME_ENERGY, WINDOW, rivals_of
from mpccgen.chem.scf.stability import STATIONARY, descend, is_stable
from mpccgen.chem.spin import reference_of
from mpccgen.errors import Missed, unknown
from mpccgen.remarks import Doubt, Notice, Remark, Remedy

STABILITY_MODES = ("auto", "check", "follow", "skip")
DEGENERATE = 2e-3  # Eh; a guess, wide enough for rounded coordinates
SAME_STATE = 0.3  # the least overlap of two occupied spaces; a guess, well under the 0.7 of a broken bond
SHALLOW = 5e-3  # Eh from a saddle down to its minimum; a guess, above those of triplet O2 and the CH radical

_AUTO = Remedy("Give --stability auto to correlate both, or --stability follow to go down to it.", ("stability",))
_IN_PYSCF = Remedy("Converge a stable one in PySCF, and pass that to mpccgen.MPCC.")


class Saddle(Doubt):
    """The SCF's solution is not a minimum."""


class Followed(Notice):
    """The SCF went down from a saddle point."""


class PartlyFilledShell(Doubt):
    """A closed-shell determinant fills some orbitals of a degenerate level, and leaves others empty."""


class Outcome(NamedTuple):
    """A solution. `stable` is None if that was not tested."""

    point: Point
    stable: bool | None
    remarks: tuple[Remark, ...] = ()


def check_stability_mode(stability: str) -> None:
    if not isinstance(stability, str) or stability not in STABILITY_MODES:
        raise unknown("stability mode", str(stability)[:40], STABILITY_MODES)


def converge(system: System, guesses: Iterable[Guess], stability: str) -> list[Outcome]:
    """The solutions that come of the first guess that leads to any."""
    mf = system.mf
    # How far DIIS goes can decide where it ends, since rounding errors grow near a saddle.
    tolerance = STATIONARY if stability == "follow" else mf.conv_tol_grad
    for guess in guesses:
        point, converged, potential = iterate(system, guess, tolerance)
        if outcomes := _settle(point, converged, stability):
            break
    else:
        return []
    if stability == "auto":
        outcomes = _with_rivals(outcomes)
    if mf.mol.spin:
        return outcomes
    atomic = np.asarray(potential if guess is None else mf.get_veff(mf.mol, mf.get_init_guess()))
    fock = system.core + atomic.reshape(-1, *system.core.shape).mean(axis=0)
    return [own._replace(remarks=(*own.remarks, *_open_shell_hint(own.point, fock))) for own in outcomes]


def judged(point: Point) -> Outcome:
    """A user's solution, which stays as it is. A saddle just above its minimum is usually the better of the two."""
    try:
        if is_stable(point):
            return Outcome(point, True)
        lowest = descend(point, 1e-3)
    except Missed as miss:
        return _undecided(point, miss)
    if lowest and (drop := point.energy - lowest.energy) < SHALLOW:
        fact = f"The SCF is on a saddle point, but a stable solution is only {drop:.2g} Eh lower."
        return Outcome(point, False, (Notice(fact),))
    return _saddle(point, Remedy("Its stability() gives orbitals that lead down, and mpccgen.run correlates both."))


def _settle(point: Point, converged: bool, stability: str) -> list[Outcome]:
    """Where DIIS failed, as it can on stretched bonds, only a stable solution counts, whatever was asked for."""
    try:
        if not converged:
            lowest = _minimum_under(point)
            return [Outcome(lowest, None if stability == "skip" else True)] if lowest else []
        if stability == "skip":
            return [Outcome(point, None)]
        if stability == "follow":
            return _followed(point)
        if is_stable(point):
            return [Outcome(point, True)]
        if stability == "check":
            return [_saddle(point, _AUTO)]
        if not (lower := _followed(point)):
            return [_saddle(point, _IN_PYSCF)]
        return [*lower, Outcome(point, False)] if _may_win(point, lower[0].point) else lower
    except Missed as miss:
        return [_undecided(point, miss)] if converged else []


def _may_win(saddle: Point, minimum: Point) -> bool:
    """An excited state far above cannot. One that only keeps a symmetry can, however much breaking that has gained."""
    if saddle.energy < minimum.energy + WINDOW:
        return True
    overlaps = saddle.whole.orbitals.swapaxes(-1, -2) @ saddle.system.mf.get_ovlp() @ minimum.whole.orbitals
    spins = zip(np.broadcast_to(overlaps, (2, *overlaps.shape[-2:])), saddle.system.mf.mol.nelec)
    return all(np.linalg.svd(own[:o, :o], compute_uv=False).min(initial=1) > SAME_STATE for own, o in spins)


def _with_rivals(outcomes: list[Outcome]) -> list[Outcome]:
    """The first solution's saddle stays for as long as its minimum does, though the search may have met it again."""
    first, kept = outcomes[0], []
    try:
        rivals = rivals_of(first.point)
    except Missed as miss:
        return [_undecided(own.point, miss) for own in outcomes]
    for point, stable in rivals:
        kept += outcomes if point is first.point else [Outcome(point, stable)]
    distinct = (own for k, own in enumerate(kept) if all(_differ(own, earlier) for earlier in kept[:k]))
    return sorted(distinct, key=lambda own: not own.stable)


def _differ(first: Outcome, second: Outcome) -> bool:
    return first.stable != second.stable or abs(first.point.energy - second.point.energy) > SAME_ENERGY


def _followed(point: Point) -> list[Outcome]:
    if (lowest := _minimum_under(point)) is None:
        return []
    drop = point.energy - lowest.energy
    fact = f"The SCF stopped on a saddle point, and went on down to a stable solution {drop:.3g} Eh lower."
    return [Outcome(lowest, True, () if drop < point.system.mf.conv_tol else (Followed(fact),))]


def _minimum_under(point: Point) -> Point | None:
    lowest = descend(point, point.system.mf.conv_tol_grad)
    return lowest if lowest and point.system.accepts(lowest) else None


def _saddle(point: Point, remedy: Remedy) -> Outcome:
    fact = f"The SCF stopped on a saddle point: a lower {reference_of(point.system.mf).upper()} solution exists."
    return Outcome(point, False, (Saddle(fact, (remedy,)),))


def _undecided(point: Point, miss: Missed) -> Outcome:
    fact = f"{miss} A lower {reference_of(point.system.mf).upper()} solution may exist."
    return Outcome(point, None, (Doubt(fact, (_IN_PYSCF,)),))


def _open_shell_hint(point: Point, atomic_fock: np.ndarray) -> list[Remark]:
    """An RHF splits a partly filled level. So levels are taken from a field that has the molecule's own symmetry."""
    mf = point.system.mf
    orbitals = point.whole.orbitals.reshape(-1, *point.whole.orbitals.shape[-2:])[0]
    symmetric = Space.canonical(atomic_fock, orbitals)
    shares = symmetric.orbitals.T @ mf.get_ovlp() @ orbitals[:, : mf.mol.nelec[0]]
    for level in np.split(shares, np.flatnonzero(np.diff(symmetric.energies) > DEGENERATE) + 1):
        filling = np.linalg.eigvalsh(level @ level.T)
        if filling[-1] - filling[0] > 0.5:
            fact = (
                "A degenerate shell is only partly filled, so the molecule may be an open shell, such as a triplet. "
                "This result is for a singlet."
            )
            return [PartlyFilledShell(fact, (Remedy("Check the charge, and try another --multiplicity, such as 3."),))]
    return []
