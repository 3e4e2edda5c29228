"""The restricted Hartree-Fock reference: running one, checking a user's, and its Fock matrix."""

from dataclasses import dataclass

import numpy as np
from pyscf import gto, scf

from mpccgen.chem.basis import fitting_basis, fitting_size
from mpccgen.chem.coulomb import coulomb_exchange
from mpccgen.chem.fitting import Fitting, thread_bytes, threads_within
from mpccgen.chem.hamiltonian import Hamiltonian
from mpccgen.chem.packed import triangle
from mpccgen.errors import InputError, unknown
from mpccgen.remarks import Doubt, Remark, Remedy
from mpccgen.runtime.threads import default_threads, team

SADDLE_POINTS = 4  # that a descent may leave before it gives up
TIGHTEST_GRADIENT = 1e-9  # rounding errors stop the iteration not far below
STABILITY_MODES = ("check", "follow", "skip")
VACUUM = Hamiltonian()


@dataclass(frozen=True)
class MeanField:
    """An SCF's result. `stable` is None if it was not tested."""

    mf: scf.hf.RHF
    stable: bool | None
    remarks: tuple[Remark, ...]


def check_stability_mode(stability: str) -> None:
    if not isinstance(stability, str) or stability not in STABILITY_MODES:
        raise unknown("stability mode", str(stability)[:40], STABILITY_MODES)


def run_rhf(
    mol: gto.Mole,
    scf_auxbasis: str | dict | None = None,
    tolerance: float = 1e-6,
    max_memory_bytes: int | None = None,
    guess_density: np.ndarray | None = None,
    hamiltonian: Hamiltonian = VACUUM,
) -> scf.hf.RHF:
    """The PySCF object of `run_scf`, with no test of its stability."""
    return run_scf(mol, scf_auxbasis, tolerance, max_memory_bytes, guess_density, hamiltonian, "skip").mf


def run_scf(
    mol: gto.Mole,
    scf_auxbasis: str | dict | None = None,
    tolerance: float = 1e-6,
    max_memory_bytes: int | None = None,
    guess_density: np.ndarray | None = None,
    hamiltonian: Hamiltonian = VACUUM,
    stability: str = "check",
) -> MeanField:
    """A density-fitted RHF, as an ordinary PySCF object that holds no integrals. See its `converged`.

    `tolerance` is the norm of the orbital gradient. `max_memory_bytes` is what the SCF may add to the process.
    """
    check_stability_mode(stability)
    hamiltonian.check(mol)
    auxbasis = fitting_basis(mol, scf_auxbasis, correlation=False)
    mf = scf.hf.RHF(mol)
    _drop_checkpoint_file(mf)
    mf = hamiltonian.applied_to(mf.density_fit(auxbasis=auxbasis))
    mf.conv_tol_grad = max(tolerance, TIGHTEST_GRADIENT)
    mf.conv_tol = 1e-9
    mf.conv_check = False
    mf.gcp = False  # or PySCF imports all of itself to look for this attribute
    if guess_density is not None and guess_density.shape != (mol.nao, mol.nao):
        guess_density = None

    fitting = Fitting(mol, auxbasis)
    matrices, integrals, per_thread = _memory_parts(mol.nao, fitting.n_aux)
    room = np.inf if max_memory_bytes is None else max_memory_bytes - matrices
    spill = integrals + default_threads() * per_thread > room
    with team(threads_within(room, mol.nao, fitting.n_aux)):
        stack = fitting.integrals(np.float64, spill)
        mf.get_jk = lambda mol=None, dm=None, *_, **__: coulomb_exchange(stack, dm)
        try:
            _converge(mf, guess_density)
            stable = _test_stability(mf, stability) if mf.converged else None
        finally:
            del mf.get_jk
            stack.close()
    remedy = Remedy("Give --stability follow to go down to a stable one.", ("stability",))
    saddle = Doubt("The SCF stopped on a saddle point: a lower RHF solution exists.", (remedy,))
    return MeanField(mf, stable, (saddle,) if stable is False else ())


def scf_memory(
    mol: gto.Mole, scf_auxbasis: str | dict | None = None, hamiltonian: Hamiltonian = VACUUM, stability: str = "check"
) -> tuple[int, int]:
    """The bytes that `run_rhf` adds to the process: the least that it needs, and what it takes with no limit."""
    matrices, integrals, per_thread = _memory_parts(int(mol.nao), fitting_size(mol, scf_auxbasis, correlation=False))
    matrices += hamiltonian.memory(mol)
    return matrices + per_thread, matrices + integrals + default_threads() * per_thread


def check_mean_field(mf: scf.hf.RHF) -> None:
    """Refuse anything but a converged, real, closed-shell Hartree-Fock solution of a molecule."""
    remedy = "Pass a converged pyscf.scf.RHF(mol) of a closed-shell molecule."
    if isinstance(mf, scf.hf.KohnShamDFT):
        raise InputError(f"The mean field is Kohn-Sham DFT ({type(mf).__name__}), not Hartree-Fock. {remedy}")
    if not isinstance(mf, scf.hf.RHF) or isinstance(mf, scf.rohf.ROHF) or not isinstance(mf.mol, gto.Mole):
        raise InputError(f"The mean field is a {type(mf).__name__}, not a molecule's closed-shell RHF. {remedy}")
    if mf.mol.spin != 0 or mf.mol.nelectron % 2:
        raise InputError(f"The molecule has unpaired electrons. {remedy}")
    if mf.mo_coeff is None or mf.mo_occ is None:
        raise InputError("The RHF has not been run. Call its run() first.")
    if not mf.converged:
        raise InputError(
            "The RHF did not converge. Check the geometry, its unit and the charge, "
            "or converge it in PySCF (mf.newton() often does) and pass that."
        )
    if np.iscomplexobj(mf.mo_coeff) or not np.isin(mf.mo_occ, (0, 2)).all():
        raise InputError(f"The RHF has complex orbitals or fractional occupations. {remedy}")


def fock_matrix(mf: scf.hf.RHF) -> np.ndarray:
    """The mean field's own Fock matrix over atomic orbitals, at the density of its orbitals."""
    density = mf.make_rdm1()
    # Only run_rhf's is kept: a user's object may have been given another Hamiltonian since.
    known = getattr(mf, "_converged_fock", None)
    if known is not None and np.allclose(density, known[0], rtol=0, atol=1e-12):
        return known[1]
    return np.asarray(mf.get_fock(dm=density))


def _converge(mf: scf.hf.RHF, guess_density: np.ndarray | None) -> None:
    """DIIS, and a second-order descent from its best point if that fails, as it can on stretched bonds."""
    best: list = []

    def record(state: dict) -> None:
        mf._converged_fock = np.asarray(state["dm"]), np.asarray(state["fock"])
        if not best or state["e_tot"] < best[0]:
            best[:] = state["e_tot"], state["mo_coeff"], state["mo_occ"]

    mf.callback = record
    mf.kernel(guess_density)
    mf.callback = None
    if not mf.converged:
        _descend(mf, *best[1:])


def _test_stability(mf: scf.hf.RHF, stability: str) -> bool | None:
    if stability == "skip":
        return None
    if mf.mo_occ.all():
        return True
    orbitals, _, stable, _ = mf.stability(return_status=True)
    if stable or stability == "check":
        return bool(stable)
    mf.converged = False
    _descend(mf, orbitals, mf.mo_occ)
    return True if mf.converged else None


def _descend(mf: scf.hf.RHF, orbitals: np.ndarray, occupations: np.ndarray) -> None:
    """Newton's method, which also stops on saddle points. So only a stable solution counts as converged."""
    newton = mf.newton()
    newton.max_cycle, newton.ah_lindep, newton.ah_conv_tol = 25, 1e-24, 1e-20  # the defaults stall near 1e-6
    for _ in range(SADDLE_POINTS):
        newton.kernel(orbitals, occupations)
        orbitals, _, stable, _ = newton.stability(return_status=True)
        energies = newton.mo_energy
        if stable and newton.converged and energies[occupations > 0].max() < energies[occupations == 0].min():
            for name in ("mo_coeff", "mo_occ", "mo_energy", "e_tot", "converged"):
                setattr(mf, name, getattr(newton, name))
            density = mf.make_rdm1()
            mf._converged_fock = np.asarray(density), np.asarray(mf.get_fock(dm=density))
            return


def _drop_checkpoint_file(mf: scf.hf.RHF) -> None:
    """PySCF opens a named temporary file for each SCF, which a killed process would leave behind."""
    mf.chkfile = None
    if file := vars(mf).pop("_chkfile", None):
        file.close()


def _memory_parts(n_ao: int, n_aux: int) -> tuple[int, int, int]:
    """Bytes of the matrices (the metric, DIIS, eigenvectors), of the integrals, and of each thread's work."""
    return 8 * (2 * n_aux**2 + 40 * n_ao**2), 8 * n_aux * triangle(n_ao), thread_bytes(n_ao, n_aux)
