"""The mean field (RHF, UHF or ROHF, or a functional's): its solutions, their Fock matrices, and their memory."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from pyscf import gto, lib, scf

from mpccgen.chem.basis.survey import fitting_basis, fitting_size
from mpccgen.chem.integrals.coulomb import coulomb_exchange
from mpccgen.chem.integrals.fitting import Fitting
from mpccgen.chem.scf.convergence import Outcome, check_stability_mode, converge
from mpccgen.chem.scf.dependence import dependence_remarks, independent_functions
from mpccgen.chem.scf.determinant import System, plain_fock
from mpccgen.chem.scf.diis import Guess, overriding
from mpccgen.chem.scf.functional import HARTREE_FOCK, KohnShamSystem, checked_functional, kohn_sham
from mpccgen.chem.scf.hamiltonian import Hamiltonian
from mpccgen.chem.scf.stability import LANCZOS_STEPS
from mpccgen.chem.spin import contamination_doubts, reference_for, reference_of
from mpccgen.errors import InputError
from mpccgen.remarks import Remark
from mpccgen.runtime.threads import default_threads, team
from mpccgen.storage.packed import PackedStack, triangle
from mpccgen.storage.scratch import check_scratch_folder
from mpccgen.storage.work import thread_bytes, threads_within

TIGHTEST_GRADIENT = 1e-9  # rounding errors stop the iteration not far below
STALE_GRADIENT = 3e-3  # a guess, above what a loosely converged SCF leaves
STALE_ENERGY = 1e-6  # Eh; a guess, above what the screening of integrals leaves
VACUUM = Hamiltonian()

# Not scf.UHF and the like, which for one electron give a class that leaves out a solvent.
_CLASSES = {"rhf": scf.hf.RHF, "uhf": scf.uhf.UHF, "rohf": scf.rohf.ROHF}


@dataclass(frozen=True)
class MeanField:
    """A converged SCF. `stable` is None if it was not tested."""

    mf: scf.hf.SCF
    stable: bool | None
    remarks: tuple[Remark, ...]


class _KnownFock(NamedTuple):
    """PySCF hands attributes on to an object with another Hamiltonian or geometry, so they are kept with it."""

    class_name: str
    coordinates: np.ndarray
    density: np.ndarray
    fock: np.ndarray

    def is_of(self, mf: scf.hf.SCF, density: np.ndarray) -> bool:
        same_system = self.class_name == type(mf).__name__ and np.array_equal(self.coordinates, mf.mol.atom_coords())
        return same_system and np.allclose(density, self.density, rtol=0, atol=1e-12)


def solve_scf(
    mol: gto.Mole,
    auxbasis: str | dict | None = None,
    tolerance: float = 1e-6,
    *,
    hamiltonian: Hamiltonian = VACUUM,
    reference: str | None = None,
    functional: str = HARTREE_FOCK,
    guesses: Iterable[Guess] = (None,),
    stability: str = "auto",
    max_memory_bytes: int | None = None,
    name: str = "the molecule",
) -> list[MeanField]:
    """The density-fitted solutions that are worth correlating, the likeliest first. Only `auto` may give several.

    Each `mf` is an ordinary PySCF object that holds no integrals. The `guesses` are tried until one converges.
    `tolerance` is the norm of the orbital gradient. `max_memory_bytes` is what the SCF may add to the process.
    `reference` is by default an RHF for a singlet, and else a UHF. With a `functional` it is that kind of Kohn-Sham.
    The remarks leave out those of `hamiltonian.check`, which need no SCF.
    """
    check_stability_mode(stability)
    hamiltonian.check(mol)
    fit, reference = fitting_basis(mol, auxbasis, correlation=False), reference_for(abs(mol.spin) + 1, reference)
    mf = hamiltonian.applied_to(_fitted(mol, reference, checked_functional(functional), fit, tolerance))
    independent_functions(mol)  # refuses too few
    room = None if max_memory_bytes is None else max_memory_bytes - hamiltonian.memory(mol)
    if room is not None:  # for what PySCF does itself: a functional's integrals, and derivatives
        mf.max_memory = mf.with_df.max_memory = lib.current_memory()[0] + room / 1e6
    with fitted_integrals(mf, lambda: fit, room) as stack, ExitStack() as cleanup:
        if hamiltonian.solvent:
            cleanup.callback(mf.with_solvent.reset)
        methods: dict[str, Callable] = {"get_hcore": lambda mol=None: system.core}
        if isinstance(mf, scf.hf.KohnShamDFT):
            cleanup.callback(mf.with_df.reset)
        else:
            stack()  # which also sets the team of threads
            methods["get_jk"] = lambda mol=None, dm=None, *_, **__: coulomb_exchange(stack(), dm)
        system = system_of(mf, stack)
        with overriding(mf, **methods):
            outcomes = converge(system, guesses, stability)
    if not outcomes:
        raise InputError(
            f"The {reference.upper()} of {name} did not converge. Check the geometry, its unit and the charge, "
            "or converge it in PySCF and pass that to mpccgen.MPCC."
        )
    return [mean_field_of(outcome) for outcome in outcomes]


def system_of(mf: scf.hf.SCF, stack: Callable[[], PackedStack]) -> System:
    return (KohnShamSystem if isinstance(mf, scf.hf.KohnShamDFT) else System)(mf, mf.get_hcore(), stack)


def mean_field_of(outcome: Outcome) -> MeanField:
    """With a PySCF object of its own, which remembers its Fock matrix."""
    point = outcome.point
    mf = point.system.mf.copy()
    mf.mo_energy, mf.mo_coeff = point.whole
    mf.mo_occ, mf.e_tot, mf.converged = point.filling, point.energy, True
    mf._converged_fock = _KnownFock(type(mf).__name__, mf.mol.atom_coords(), np.asarray(mf.make_rdm1()), point.fock)
    dependence = dependence_remarks(*point.whole.orbitals.shape[-2:])
    return MeanField(mf, outcome.stable, (*dependence, *outcome.remarks, *contamination_doubts(mf)))


@contextmanager
def fitted_integrals(
    mf: scf.hf.SCF, auxbasis: Callable[[], dict], max_memory_bytes: int | None
) -> Iterator[Callable[[], PackedStack]]:
    """The first call makes them, in memory or in a file, and sets as many threads to work as there is room for."""
    mol = mf.mol

    @cache
    def stack() -> PackedStack:
        fitting = Fitting(mol, auxbasis())
        matrices, integrals, per_thread = _memory_parts(mol, fitting.n_aux, reference_of(mf))
        room = np.inf if max_memory_bytes is None else max_memory_bytes - matrices
        spill = integrals + default_threads() * per_thread > room
        cleanup.enter_context(team(threads_within(room, mol.nao, fitting.n_aux)))
        return cleanup.enter_context(closing(fitting.integrals(np.float64, spill)))

    with ExitStack() as cleanup:
        yield stack


def match_spins(mf: scf.hf.SCF, nearby_density: np.ndarray) -> None:
    """A broken-symmetry singlet is as good with its spins exchanged. Make it the one that is like a neighbour's."""
    if reference_of(mf) != "uhf" or mf.mol.spin:
        return
    if np.vdot(np.subtract(*mf.make_rdm1()), np.subtract(*nearby_density)) < 0:
        mf.mo_coeff, mf.mo_energy, mf.mo_occ = (x[::-1].copy() for x in (mf.mo_coeff, mf.mo_energy, mf.mo_occ))
        known = mf._converged_fock
        mf._converged_fock = known._replace(density=known.density[::-1], fock=known.fock[::-1])


def scf_memory(
    mol: gto.Mole,
    scf_auxbasis: str | dict | None = None,
    hamiltonian: Hamiltonian = VACUUM,
    reference: str | None = None,
) -> tuple[int, int]:
    """The bytes that `solve_scf` adds to the process: the least that it needs, and what it takes with no limit."""
    n_aux = fitting_size(mol, scf_auxbasis, correlation=False)
    matrices, integrals, per_thread = _memory_parts(mol, n_aux, reference_for(abs(mol.spin) + 1, reference))
    matrices += hamiltonian.memory(mol)
    return matrices + per_thread, matrices + integrals + default_threads() * per_thread


def fock_matrices(mf: scf.hf.SCF) -> np.ndarray:
    """The mean field's own Fock matrix over atomic orbitals for each spin, at the density of its orbitals.

    It holds X2C, point charges and a solvent's reaction field, which correlation therefore sees frozen.
    A mean field that has been changed since it was run is refused.
    """
    density = mf.make_rdm1()
    # Only our own is kept: a user's object may have been given another Hamiltonian since.
    known = vars(mf).get("_converged_fock")
    if known and known.is_of(mf, density):
        fock = known.fock
    else:
        fock, fault = _checked_fock(mf, density)
        if fault and vars(mf).get("with_df") and hasattr(type(mf), "undo_df"):  # fitting after the SCF does no harm
            fault = _checked_fock(mf.undo_df(), density)[1] and fault
        if fault:
            raise InputError(
                f"The SCF's orbitals do not solve its Hamiltonian ({fault}). Call its run() again after adding X2C, "
                "a solvent or point charges, and its reset() first after changing the molecule."
            )
    return plain_fock(fock).reshape(-1, *np.shape(fock)[-2:])


def _checked_fock(mf: scf.hf.SCF, density: np.ndarray) -> tuple[np.ndarray, str | None]:
    """With what shows it stale. `mf.run().x2c()` has the old orbitals and energy, and says that it has converged."""
    core, potential = mf.get_hcore(), mf.get_veff(mf.mol, density)
    fock = mf.get_fock(core, vhf=potential, dm=density)
    # On a copy, since PySCF records the energy's parts.
    error = abs(mf.copy().set(scf_summary={}).energy_tot(density, core, potential) - mf.e_tot)
    gradient = np.linalg.norm(mf.get_grad(mf.mo_coeff, mf.mo_occ, fock))
    if gradient > max(STALE_GRADIENT, 10 * (mf.conv_tol_grad or np.sqrt(mf.conv_tol))):
        return fock, f"their gradient is {gradient:.1e}"
    return fock, f"their energy is {error:.1e} Eh from its e_tot" if error > STALE_ENERGY else None


def _fitted(mol: gto.Mole, reference: str, functional: str, auxbasis: dict, tolerance: float) -> scf.hf.SCF:
    check_scratch_folder()
    mf = _CLASSES[reference](mol) if functional == HARTREE_FOCK else kohn_sham(mol, reference, functional)
    if reference == "uhf":
        mf.init_guess_breaksym = False  # only the test of stability breaks a singlet's symmetry
    _drop_checkpoint_file(mf)
    mf = mf.density_fit(auxbasis=auxbasis)
    mf.conv_tol_grad = max(tolerance, TIGHTEST_GRADIENT)
    mf.conv_tol = 1e-9
    mf.conv_check = False
    mf.gcp = False  # or PySCF imports all of itself to look for this attribute
    return mf


def _drop_checkpoint_file(mf: scf.hf.SCF) -> None:
    """PySCF opens a named temporary file for each SCF, which a killed process would leave behind."""
    mf.chkfile = None
    if file := vars(mf).pop("_chkfile", None):
        file.close()


def _memory_parts(mol: gto.Mole, n_aux: int, reference: str) -> tuple[int, int, int]:
    """Bytes of the matrices (the metric, DIIS, Lanczos's vectors), of the integrals, and of each thread's work."""
    n_ao, spins = int(mol.nao), mol.nelec[: 1 if reference == "rhf" else 2]
    matrices = 8 * (2 * n_aux**2 + sum(40 * n_ao**2 + LANCZOS_STEPS * int(o) * (n_ao - int(o)) for o in spins))
    return matrices, 8 * n_aux * triangle(n_ao), thread_bytes(n_ao, n_aux)
