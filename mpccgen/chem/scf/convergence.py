"""The course of an SCF: PySCF's DIIS on our integrals, the test of its solution, and a descent where one is needed."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from pyscf import lib, scf

from mpccgen.chem.integrals.coulomb import coulomb_exchange
from mpccgen.chem.scf.degeneracy import open_shell_hint
from mpccgen.chem.scf.dependence import dependence_remarks, independent_functions
from mpccgen.chem.scf.determinant import Determinant, Space, System, plain_fock
from mpccgen.chem.scf.open_determinant import OpenDeterminant
from mpccgen.chem.scf.stability import STATIONARY, Point, descend, is_stable
from mpccgen.chem.spin import contamination_doubts, reference_of, spaces_of
from mpccgen.errors import Missed
from mpccgen.remarks import Doubt, Notice, Remark, Remedy

SELF_CONSISTENT = 1e-2  # Eh between DIIS's orbital energies and those of its last density; a guess

_FOLLOW = Remedy("Give --stability follow to go down to it.", ("stability",))
_IN_PYSCF = Remedy("Converge a stable one in PySCF, and pass that to mpccgen.MPCC.")


class Saddle(Doubt):
    """The SCF's solution is not a minimum."""


class Followed(Notice):
    """The SCF went down from a saddle point."""


class Outcome(NamedTuple):
    """Where the SCF ended. `stable` is None if that was not tested."""

    point: Point
    stable: bool | None
    remarks: tuple[Remark, ...] = ()


def converge(system: System, guess_density: np.ndarray | None, stability: str) -> Outcome:
    """Run the system's mean field. Its `converged` says whether it now holds a solution."""
    mf = system.mf
    functions = independent_functions(mf.mol)
    methods: dict[str, Callable] = {
        "get_jk": lambda mol=None, dm=None, *_, **__: coulomb_exchange(system.stack, dm),
        "get_hcore": lambda mol=None: system.core,
    }
    if functions.shape[1] < len(functions):
        methods["eig"] = lambda fock, *_, **__: _eigenvectors(fock, functions)
    with _overriding(mf, **methods):
        # How far DIIS goes can decide where it ends, since rounding errors grow near a saddle.
        tolerance = STATIONARY if stability == "follow" else mf.conv_tol_grad
        point, atomic_fock = _iterate(system, guess_density, tolerance)
        outcome = _settle(point, stability)
    remarks = [*dependence_remarks(*functions.shape), *outcome.remarks]
    if mf.converged:
        remarks += contamination_doubts(mf)
        if mf.mol.spin == 0:
            levels = Space.canonical(atomic_fock, functions)
            remarks += open_shell_hint(spaces_of(mf)[0][0], levels, mf.get_ovlp())
    return outcome._replace(remarks=tuple(remarks))


def _eigenvectors(fock: np.ndarray, functions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As PySCF's `eig` gives them, but within the independent functions."""
    if np.ndim(fock) == 3:
        energies, orbitals = map(np.stack, zip(*(Space.canonical(own, functions) for own in fock)))
        return energies, orbitals
    energies, orbitals = Space.canonical(fock, functions)
    if hasattr(fock, "focka"):  # an ROHF fills its open shell by the alpha energies
        alpha, beta = (orbitals * (plain_fock(fock) @ orbitals)).sum(axis=1)
        energies = lib.tag_array(energies, mo_ea=alpha, mo_eb=beta)
    return energies, orbitals


def _iterate(system: System, guess_density: np.ndarray | None, tolerance: float) -> tuple[Point, np.ndarray]:
    """DIIS's solution, or else its lowest point; and the Fock matrix of overlapping spherical atoms."""
    mf = system.mf
    first: dict[str, Any] = {}
    kept: dict[str, Any] = {}

    def record_first(state: dict) -> None:
        first["vhf"] = state["vhf"]

    def record(state: dict) -> None:
        if state["scf_conv"] or not kept or state["e_tot"] < kept["e_tot"]:
            kept.update({name: state[name] for name in ("mo_coeff", "mo_occ", "e_tot", "fock")})

    with _overriding(mf, pre_kernel=record_first, callback=record, conv_tol_grad=tolerance):
        mf.kernel(guess_density)
    point = _determinant(system, kept["mo_coeff"], kept["mo_occ"], kept["e_tot"], plain_fock(kept["fock"]))
    # Between far-apart atoms the gradient can vanish for orbitals that are not the lowest of their own Fock matrix.
    if not np.allclose(point.whole.energies, _filled_first(mf.mo_energy, mf.mo_occ), rtol=0, atol=SELF_CONSISTENT):
        mf.converged = False
    atomic = first["vhf"] if guess_density is None else mf.get_veff(mf.mol, mf.get_init_guess())
    return point, system.core + np.reshape(np.asarray(atomic), (-1, *system.core.shape)).mean(axis=0)


def _determinant(system: System, orbitals: np.ndarray, filling: np.ndarray, energy: float, fock: np.ndarray) -> Point:
    if reference_of(system.mf) == "rhf":
        return Determinant(system, orbitals[:, filling > 0], orbitals[:, filling == 0], energy, fock)
    return OpenDeterminant(system, _filled_first(orbitals, filling[..., None, :]), energy, fock)


def _filled_first(by_orbital: np.ndarray, filling: np.ndarray) -> np.ndarray:
    return np.take_along_axis(np.asarray(by_orbital), np.argsort(-filling, kind="stable"), axis=-1)


def _settle(point: Point, stability: str) -> Outcome:
    """Where DIIS failed, as it can on stretched bonds, only a stable solution counts, whatever was asked for."""
    mf = point.system.mf
    kind = reference_of(mf).upper()
    try:
        if not mf.converged:
            lowest = _go_down(point)
            return Outcome(lowest or point, True if lowest and stability != "skip" else None)
        if stability == "follow":
            return _follow(point)
        if stability == "skip":
            return Outcome(point, None)
        if is_stable(point):
            return Outcome(point, True)
    except Missed as miss:
        return Outcome(point, None, (Doubt(f"{miss} A lower {kind} solution may exist.", (_IN_PYSCF,)),))
    saddle = Saddle(f"The SCF stopped on a saddle point: a lower {kind} solution exists.", (_FOLLOW,))
    return Outcome(point, False, (saddle,))


def _follow(point: Point) -> Outcome:
    lowest = _go_down(point)
    if lowest is None:
        return Outcome(point, None)
    drop = point.energy - lowest.energy
    if drop < point.system.mf.conv_tol:
        return Outcome(lowest, True)
    fact = f"The SCF stopped on a saddle point, and went on down to a stable solution {drop:.3g} Eh lower."
    return Outcome(lowest, True, (Followed(fact),))


def _go_down(point: Point) -> Point | None:
    """Put a stable solution into the mean field, or else mark that as not converged."""
    mf = point.system.mf
    mf.converged = False
    lowest = descend(point, mf.conv_tol_grad)
    if lowest is None or (lowest.gaps <= 0).any():
        return None
    mf.mo_energy, mf.mo_coeff = lowest.whole
    mf.mo_occ, mf.e_tot, mf.converged = lowest.filling, lowest.energy, True
    return lowest


@contextmanager
def _overriding(mf: scf.hf.SCF, **attributes: object) -> Iterator[None]:
    """Unlike PySCF's temporary_env, this leaves no bound method behind for a copy of the object to inherit."""
    own = {name: value for name, value in vars(mf).items() if name in attributes}
    vars(mf).update(attributes)
    try:
        yield
    finally:
        for name in attributes:
            delattr(mf, name)
        vars(mf).update(own)
