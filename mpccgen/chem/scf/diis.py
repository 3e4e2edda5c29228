"""PySCF's own iteration, from a density or held to a determinant's occupations."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from pyscf import scf

from mpccgen.chem.scf.determinant import Point, System, filled_first, plain_fock
from mpccgen.chem.spin import reference_of

SELF_CONSISTENT = 1e-2  # Eh between DIIS's orbital energies and those of its last density; a guess

Guess = np.ndarray | None  # a density as `make_rdm1` gives it, or None for overlapping spherical atoms


class Iterated(NamedTuple):
    """DIIS's solution, or else its lowest point."""

    point: Point
    converged: bool
    first_potential: np.ndarray  # of the guess


def iterate(system: System, guess: Guess, tolerance: float) -> Iterated:
    """Until the orbital gradient's norm is under `tolerance`."""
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
        scf.hf.SCF.scf(mf, _suited(guess, mf))  # not a second-order class's own, which would call no hooks
    point = system.at(kept["mo_coeff"], kept["mo_occ"], (kept["e_tot"], plain_fock(kept["fock"])))
    # Between far-apart atoms the gradient can vanish for orbitals that are not the lowest of their own Fock matrix.
    consistent = abs(point.whole.energies - filled_first(mf.mo_energy, mf.mo_occ)).max() <= SELF_CONSISTENT
    return Iterated(point, bool(mf.converged and consistent), first["vhf"])


def iterate_held(start: Point, tolerance: float) -> Iterated:
    """Each step fills the orbitals that are most like the start's, and not the lowest.

    That is the initial maximum overlap method: Barca, Gilbert and Gill, J. Chem. Theory Comput. 14, 1501 (2018).
    """
    mf, filling = start.system.mf, start.filling
    duals = start.whole.orbitals.swapaxes(-1, -2) @ mf.get_ovlp()

    def get_occ(_: np.ndarray, orbitals: np.ndarray) -> np.ndarray:
        expected = np.einsum("...p,...pq->...q", filling, (duals @ orbitals) ** 2)
        return np.take_along_axis(filling, np.argsort(np.argsort(-expected)), axis=-1)

    with overriding(mf, get_occ=get_occ, conv_tol=max(mf.conv_tol, 10 * tolerance**2)):
        return iterate(start.system, mf.make_rdm1(start.whole.orbitals, filling), tolerance)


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
