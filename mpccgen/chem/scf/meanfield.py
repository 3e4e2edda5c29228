"""The Hartree-Fock reference (RHF, UHF or ROHF): running one, checking a user's, and its Fock matrices."""

from contextlib import closing
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pyscf import gto, scf

from mpccgen.chem.basis.survey import fitting_basis, fitting_size
from mpccgen.chem.integrals.fitting import Fitting, thread_bytes, threads_within
from mpccgen.chem.integrals.packed import triangle
from mpccgen.chem.integrals.scratch import check_scratch_folder
from mpccgen.chem.scf.convergence import converge
from mpccgen.chem.scf.determinant import System, plain_fock
from mpccgen.chem.scf.hamiltonian import Hamiltonian
from mpccgen.chem.scf.stability import LANCZOS_STEPS
from mpccgen.chem.spin import reference_for, reference_of
from mpccgen.errors import InputError, unknown
from mpccgen.remarks import Remark
from mpccgen.runtime.threads import default_threads, team

TIGHTEST_GRADIENT = 1e-9  # rounding errors stop the iteration not far below
STALE_GRADIENT = 3e-3  # a guess, above what fitting the integrals after the SCF leaves
STABILITY_MODES = ("check", "follow", "skip")
VACUUM = Hamiltonian()

# Not scf.UHF and the like, which for one electron give a class that leaves out a solvent.
_CLASSES = {"rhf": scf.hf.RHF, "uhf": scf.uhf.UHF, "rohf": scf.rohf.ROHF}


@dataclass(frozen=True)
class MeanField:
    """An SCF's result. `stable` is None if it was not tested."""

    mf: scf.hf.SCF
    stable: bool | None
    remarks: tuple[Remark, ...]


class _KnownFock(NamedTuple):
    """PySCF hands attributes on to an object with another Hamiltonian, which is then of another class."""

    class_name: str
    density: np.ndarray
    fock: np.ndarray


def check_stability_mode(stability: str) -> None:
    if not isinstance(stability, str) or stability not in STABILITY_MODES:
        raise unknown("stability mode", str(stability)[:40], STABILITY_MODES)


def run_scf(
    mol: gto.Mole,
    scf_auxbasis: str | dict | None = None,
    tolerance: float = 1e-6,
    max_memory_bytes: int | None = None,
    guess_density: np.ndarray | None = None,
    hamiltonian: Hamiltonian = VACUUM,
    stability: str = "check",
    reference: str | None = None,
) -> MeanField:
    """A density-fitted SCF, whose `mf` is an ordinary PySCF object that holds no integrals. See `mf.converged`.

    `tolerance` is the norm of the orbital gradient. `max_memory_bytes` is what the SCF may add to the process.
    `reference` is by default an RHF for a singlet, and else a UHF. A guess is a density as `make_rdm1` gives it.
    The remarks leave out those of `hamiltonian.check`, which need no SCF.
    """
    check_stability_mode(stability)
    hamiltonian.check(mol)
    auxbasis = fitting_basis(mol, scf_auxbasis, correlation=False)
    reference = reference_for(abs(mol.spin) + 1, reference)
    mf = hamiltonian.applied_to(_fitted(mol, reference, auxbasis, tolerance))
    shape = (mol.nao, mol.nao) if reference == "rhf" else (2, mol.nao, mol.nao)
    if guess_density is not None and guess_density.shape != shape:
        guess_density = None

    fitting = Fitting(mol, auxbasis)
    matrices, integrals, per_thread = _memory_parts(mol, fitting.n_aux, hamiltonian, reference)
    room = np.inf if max_memory_bytes is None else max_memory_bytes - matrices
    spill = integrals + default_threads() * per_thread > room
    with team(threads_within(room, mol.nao, fitting.n_aux)), closing(fitting.integrals(np.float64, spill)) as stack:
        try:
            outcome = converge(System(mf, mf.get_hcore(), stack), guess_density, stability)
        finally:
            if hamiltonian.solvent:
                mf.with_solvent.reset()
    if mf.converged:
        mf._converged_fock = _KnownFock(type(mf).__name__, np.asarray(mf.make_rdm1()), outcome.point.fock)
    return MeanField(mf, outcome.stable, outcome.remarks)


def match_spins(mf: scf.hf.SCF, nearby_density: np.ndarray) -> None:
    """A broken-symmetry singlet is as good with its spins exchanged. Make it the one that is like a neighbour's."""
    if reference_of(mf) != "uhf" or mf.mol.spin:
        return
    if np.vdot(np.subtract(*mf.make_rdm1()), np.subtract(*nearby_density)) < 0:
        mf.mo_coeff, mf.mo_energy, mf.mo_occ = (x[::-1].copy() for x in (mf.mo_coeff, mf.mo_energy, mf.mo_occ))
        known = mf._converged_fock
        mf._converged_fock = known._replace(density=known.density[::-1], fock=known.fock[::-1])


def forget_fock(mf: scf.hf.SCF) -> None:
    """Drop the Fock matrix that `run_scf` has kept, from a copy that moves to another geometry."""
    vars(mf).pop("_converged_fock", None)


def scf_memory(
    mol: gto.Mole,
    scf_auxbasis: str | dict | None = None,
    hamiltonian: Hamiltonian = VACUUM,
    reference: str | None = None,
) -> tuple[int, int]:
    """The bytes that `run_scf` adds to the process: the least that it needs, and what it takes with no limit."""
    n_aux = fitting_size(mol, scf_auxbasis, correlation=False)
    matrices, integrals, per_thread = _memory_parts(
        mol, n_aux, hamiltonian, reference_for(abs(mol.spin) + 1, reference)
    )
    return matrices + per_thread, matrices + integrals + default_threads() * per_thread


def check_mean_field(mf: scf.hf.SCF) -> None:
    """Refuse anything but a converged, real RHF, UHF or ROHF solution of a molecule."""
    remedy = "Pass a converged pyscf.scf.RHF(mol), or for an open shell a UHF or an ROHF."
    if isinstance(mf, scf.hf.KohnShamDFT):
        raise InputError(f"The mean field is Kohn-Sham DFT ({type(mf).__name__}), not Hartree-Fock. {remedy}")
    if isinstance(mf, scf.ghf.GHF):
        raise InputError(f"The mean field is a GHF ({type(mf).__name__}), whose orbitals mix the two spins. {remedy}")
    if not isinstance(mf, scf.hf.RHF | scf.uhf.UHF) or not isinstance(mf.mol, gto.Mole):
        raise InputError(f"The mean field is a {type(mf).__name__}, not a molecule's RHF, UHF or ROHF. {remedy}")
    kind, electrons, unpaired = reference_of(mf).upper(), mf.mol.nelectron, abs(mf.mol.spin)
    if kind == "RHF" and (unpaired or electrons % 2):
        raise InputError(f"The molecule has unpaired electrons, which an RHF cannot hold. {remedy}")
    if (electrons + unpaired) % 2:
        raise InputError(
            f"The molecule has {electrons} electrons, which cannot have multiplicity {unpaired + 1}. "
            "Check its charge, and its spin, which in PySCF is 2S."
        )
    if mf.mo_coeff is None or mf.mo_occ is None:
        raise InputError(f"The {kind} has not been run. Call its run() first.")
    if not mf.converged:
        raise InputError(
            f"The {kind} did not converge. Check the geometry, its unit and the charge, "
            "or converge it in PySCF (mf.newton() often does) and pass that."
        )
    whole_numbers = {"RHF": (0, 2), "UHF": (0, 1), "ROHF": (0, 1, 2)}[kind]
    if np.iscomplexobj(mf.mo_coeff) or not np.isin(mf.mo_occ, whole_numbers).all():
        raise InputError(f"The {kind} has complex orbitals or fractional occupations. {remedy}")
    if _x2c_hides_point_charges(mf):
        raise InputError(
            "X2C was added after the point charges, so PySCF hides them from the electrons. "
            "Add them last, as in qmmm.mm_charge(mf.x2c(), coordinates, charges), and run that."
        )


def fock_matrices(mf: scf.hf.SCF) -> np.ndarray:
    """The mean field's own Fock matrix over atomic orbitals for each spin, at the density of its orbitals.

    It holds X2C, point charges and a solvent's reaction field, which correlation therefore sees frozen.
    """
    density = mf.make_rdm1()
    # Only run_scf's is kept: a user's object may have been given another Hamiltonian since.
    known = vars(mf).get("_converged_fock")
    if known and known.class_name == type(mf).__name__ and np.allclose(density, known.density, rtol=0, atol=1e-12):
        fock = known.fock
    else:
        fock = mf.get_fock(dm=density)
        if any(vars(mf).get(name) is not None for name in ("with_x2c", "with_solvent", "mm_mol")):
            _check_was_run_with(mf, fock)
    return plain_fock(fock).reshape(-1, *np.shape(fock)[-2:])


def _check_was_run_with(mf: scf.hf.SCF, fock: np.ndarray) -> None:
    """In `mf.run().x2c()`, the new object has the old orbitals and energy, and says that it has converged."""
    gradient = np.linalg.norm(mf.get_grad(mf.mo_coeff, mf.mo_occ, fock))
    asked = mf.conv_tol_grad or np.sqrt(mf.conv_tol)
    if gradient > max(STALE_GRADIENT, 10 * asked):
        raise InputError(
            f"The SCF's orbitals do not solve its Hamiltonian (their gradient is {gradient:.1e}). "
            "Call its run() again after adding X2C, a solvent or point charges."
        )


def _x2c_hides_point_charges(mf: scf.hf.SCF) -> bool:
    """X2C's one-electron Hamiltonian replaces those of the classes below it."""
    layers = [name for cls in type(mf).__mro__ for name in ("undo_x2c", "undo_qmmm") if name in vars(cls)]
    return bool(vars(mf).get("with_x2c")) and "undo_qmmm" in layers and layers[0] == "undo_x2c"


def _fitted(mol: gto.Mole, reference: str, auxbasis: dict, tolerance: float) -> scf.hf.SCF:
    check_scratch_folder()
    mf = _CLASSES[reference](mol)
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


def _memory_parts(mol: gto.Mole, n_aux: int, hamiltonian: Hamiltonian, reference: str) -> tuple[int, int, int]:
    """Bytes of the matrices (the metric, DIIS, Lanczos's vectors), of the integrals, and of each thread's work."""
    n_ao, spins = int(mol.nao), mol.nelec[: 1 if reference == "rhf" else 2]
    matrices = 8 * (2 * n_aux**2 + sum(40 * n_ao**2 + LANCZOS_STEPS * int(o) * (n_ao - int(o)) for o in spins))
    return matrices + hamiltonian.memory(mol), 8 * n_aux * triangle(n_ao), thread_bytes(n_ao, n_aux)
