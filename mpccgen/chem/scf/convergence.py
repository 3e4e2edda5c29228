"""The course of an SCF: PySCF's DIIS, the test of its solution, and the search for others where it is in doubt."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from pyscf import scf

from mpccgen.chem.scf.determinant import Point, Space, System, filled_first, plain_fock
from mpccgen.chem.scf.stability import STATIONARY, descend, is_stable
from mpccgen.chem.spin import reference_of
from mpccgen.errors import Missed, unknown
from mpccgen.remarks import Doubt, Notice, Remark, Remedy

STABILITY_MODES = ("auto", "check", "follow", "skip")
SELF_CONSISTENT = 1e-2  # Eh between DIIS's orbital energies and those of its last density; a guess
DEGENERATE = 2e-3  # Eh; a guess, wide enough for rounded coordinates
SHALLOW = 5e-3  # Eh from a saddle down to its minimum; a guess, above those of triplet O2 and the CH radical

Guess = np.ndarray | None  # a density as `make_rdm1` gives it, or None for overlapping spherical atoms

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
        point, atomic_fock = _iterate(system, _suited(guess, mf), tolerance)
        if outcomes := _settle(point, stability):
            return [own._replace(remarks=(*own.remarks, *_open_shell_hint(own.point, atomic_fock))) for own in outcomes]
    return []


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


@contextmanager
def overriding(mf: scf.hf.SCF, **attributes: object) -> Iterator[None]:
    """Unlike PySCF's temporary_env, this leaves no bound method behind for a copy of the object to inherit."""
    own = {name: value for name, value in vars(mf).items() if name in attributes}
    vars(mf).update(attributes)
    try:
        yield
    finally:
        for name in attributes:
            delattr(mf, name)
        vars(mf).update(own)


def _suited(guess: Guess, mf: scf.hf.SCF) -> Guess:
    """With the spins that the mean field has. A density of another basis is passed over."""
    if guess is None or guess.shape[-1] != mf.mol.nao:
        return None
    if reference_of(mf) == "rhf":
        return guess if guess.ndim == 2 else np.sum(guess, axis=0)
    return guess if guess.ndim == 3 else np.array([guess, guess]) / 2


def _iterate(system: System, guess: Guess, tolerance: float) -> tuple[Point, np.ndarray | None]:
    """DIIS's solution, or else its lowest point; and for a singlet the Fock matrix of overlapping spherical atoms."""
    mf = system.mf
    first: dict[str, Any] = {}
    kept: dict[str, Any] = {}

    def record_first(state: dict) -> None:
        first["vhf"] = state["vhf"]

    def record(state: dict) -> None:
        if state["scf_conv"] or not kept or state["e_tot"] < kept["e_tot"]:
            kept.update({name: state[name] for name in ("mo_coeff", "mo_occ", "e_tot", "fock")})

    mf.mo_coeff = None  # or PySCF would start from an earlier guess's orbitals
    with overriding(mf, pre_kernel=record_first, callback=record, conv_tol_grad=tolerance):
        scf.hf.SCF.scf(mf, guess)  # DIIS, also for a user's second-order class, which would call no hooks
    point = system.at(kept["mo_coeff"], kept["mo_occ"], (kept["e_tot"], plain_fock(kept["fock"])))
    # Between far-apart atoms the gradient can vanish for orbitals that are not the lowest of their own Fock matrix.
    if not np.allclose(point.whole.energies, filled_first(mf.mo_energy, mf.mo_occ), rtol=0, atol=SELF_CONSISTENT):
        mf.converged = False
    if mf.mol.spin:
        return point, None
    atomic = first["vhf"] if guess is None else mf.get_veff(mf.mol, mf.get_init_guess())
    return point, system.core + np.reshape(np.asarray(atomic), (-1, *system.core.shape)).mean(axis=0)


def _settle(point: Point, stability: str) -> list[Outcome]:
    """Where DIIS failed, as it can on stretched bonds, only a stable solution counts, whatever was asked for."""
    converged = point.system.mf.converged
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
        lower = _followed(point)
        return [*lower, Outcome(point, False)] if lower else [_saddle(point, _IN_PYSCF)]
    except Missed as miss:
        return [_undecided(point, miss)] if converged else []


def _followed(point: Point) -> list[Outcome]:
    if (lowest := _minimum_under(point)) is None:
        return []
    drop = point.energy - lowest.energy
    fact = f"The SCF stopped on a saddle point, and went on down to a stable solution {drop:.3g} Eh lower."
    return [Outcome(lowest, True, () if drop < point.system.mf.conv_tol else (Followed(fact),))]


def _minimum_under(point: Point) -> Point | None:
    lowest = descend(point, point.system.mf.conv_tol_grad)
    return lowest if lowest and (lowest.gaps > 0).all() else None


def _saddle(point: Point, remedy: Remedy) -> Outcome:
    fact = f"The SCF stopped on a saddle point: a lower {reference_of(point.system.mf).upper()} solution exists."
    return Outcome(point, False, (Saddle(fact, (remedy,)),))


def _undecided(point: Point, miss: Missed) -> Outcome:
    fact = f"{miss} A lower {reference_of(point.system.mf).upper()} solution may exist."
    return Outcome(point, None, (Doubt(fact, (_IN_PYSCF,)),))


def _open_shell_hint(point: Point, atomic_fock: np.ndarray | None) -> list[Remark]:
    """An RHF splits a partly filled level. So levels are taken from a field that has the molecule's own symmetry."""
    if atomic_fock is None:
        return []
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
