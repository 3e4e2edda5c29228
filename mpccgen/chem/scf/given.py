"""A user's own mean field: refusing one, testing it, and running its like elsewhere. The original is left as it is."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from pyscf import ao2mo, df, gto, lib, scf

from mpccgen.chem.basis.survey import fitting_basis
from mpccgen.chem.integrals.cholesky import factors_of
from mpccgen.chem.scf.convergence import check_stability_mode, converge, judged
from mpccgen.chem.scf.determinant import System
from mpccgen.chem.scf.diis import Guess
from mpccgen.chem.scf.hamiltonian import Hamiltonian
from mpccgen.chem.scf.meanfield import MeanField, fitted_integrals, fock_matrices, mean_field_of, system_of
from mpccgen.chem.spin import contamination_doubts, reference_of
from mpccgen.errors import InputError, Missed
from mpccgen.storage.integrals import GivenFactors
from mpccgen.storage.packed import triangle

TIGHTEST_GRADIENT = 5e-9  # that PySCF's DIIS reaches reliably
MOST_CYCLES = 200
SAMPLED_FUNCTIONS = 40  # whose integrals are compared with the molecule's: all of a small one's
SAME_INTEGRAL = 1e-4  # Eh; a guess, which leaves room for a Cholesky decomposition
TWO_ELECTRON_METHODS = ("get_jk", "get_j", "get_k", "get_veff", "energy_elec")


def check_mean_field(mf: scf.hf.SCF) -> None:
    """Refuse anything but a converged, real RHF, UHF or ROHF solution of a molecule or a model.

    Whether it is stale takes a Fock matrix to tell, so `fock_matrices` refuses that.
    """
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
    for name in TWO_ELECTRON_METHODS:
        if name in vars(mf) or not getattr(mf, name).__module__.startswith("pyscf."):
            raise InputError(
                f"The {kind} has its own {name}, which correlation would not see. "
                "Put its two-electron integrals in _eri or in with_df._cderi instead."
            )
    if np.shape(mf.mo_coeff)[-2] != len(mf.get_ovlp()) or not (has_basis(mf) or own_integrals(mf)):
        raise InputError(
            f"The {kind} has its own basis functions, but no integrals of them in _eri or in with_df._cderi. "
            "If the molecule was changed, call reset() and run() again."
        )


def has_basis(mf: scf.hf.SCF) -> bool:
    """Whether its orbitals are over its molecule's basis functions, which a lattice model's are not."""
    mol, overlap = mf.mol, mf.get_ovlp()
    return mol.nbas > 0 and len(overlap) == mol.nao_nr() and np.allclose(overlap, mol.intor_symmetric("int1e_ovlp"))


def own_integrals(mf: scf.hf.SCF) -> str | None:
    """Where it holds two-electron integrals that PySCF would not have made for its molecule, if it does."""
    mol, fit = mf.mol, vars(mf).get("with_df")
    if getattr(fit, "_cderi", None) is not None:
        return None if has_basis(mf) and _holds_fitted_integrals(fit, *_sample(mol)) else "with_df._cderi"
    if mf._eri is None or (has_basis(mf) and _holds_exact_integrals(np.asarray(mf._eri), mol.nao, *_sample(mol))):
        return None
    return "_eri"


def own_factors(mf: scf.hf.SCF) -> np.ndarray:
    """J[Q,mn], for m >= n, of its `own_integrals`."""
    n, fit = len(mf.get_ovlp()), vars(mf).get("with_df")
    if own_integrals(mf) == "with_df._cderi":
        if vars(mf).get("only_dfj"):
            raise InputError("With only_dfj, the mean field's exchange is not that of its own _cderi. Leave it out.")
        return np.vstack(list(fit.loop()))
    eri = np.asarray(mf._eri)
    if fit or np.iscomplexobj(eri):
        raise InputError("The mean field's own _eri must be real, and it must not be density-fitted as well.")
    matrix = ao2mo.restore(4, eri, n)
    if not _same(matrix, matrix.T) or (
        eri.size == n**4 and not _same(eri.ravel(), ao2mo.restore(1, matrix, n).ravel())
    ):
        raise InputError("The mean field's _eri lacks the symmetry (pq|rs) = (qp|rs) = (rs|pq) of real orbitals.")
    return factors_of(matrix, "the mean field's _eri")


def examined(mf: scf.hf.SCF, *, stability: str = "check", max_memory_bytes: int | None = None) -> MeanField:
    """The mean field itself, with what a test of its stability finds, unless that is to be skipped."""
    check_stability_mode(stability)
    check_mean_field(mf)
    fock = fock_matrices(mf)
    if stability == "skip":
        return MeanField(mf, None, tuple(contamination_doubts(mf)))
    with _system(_detached(mf, {}), max_memory_bytes) as system:
        outcome = judged(system.at(mf.mo_coeff, mf.mo_occ, (mf.e_tot, fock[0] if len(fock) == 1 else fock)))
    return MeanField(mf, outcome.stable, (*outcome.remarks, *contamination_doubts(mf)))


def check_movable(mf: scf.hf.SCF) -> None:
    """Call it before `solve_like`, and before the molecule is moved in place."""
    if own := own_integrals(mf):
        raise InputError(f"The mean field has its own integrals in {own}, which hold for one geometry and no field.")


def solve_like(
    mf: scf.hf.SCF,
    mol: gto.Mole | None = None,
    *,
    field: Sequence[float] = (),
    guesses: Iterable[Guess] | None = None,
    stability: str = "skip",
    tolerance: float = 1e-6,
    max_memory_bytes: int | None = None,
) -> list[MeanField]:
    """As `solve_scf`, but with the class, the integrals and the Hamiltonian of a user's mean field. Raises Missed.

    `mol` is from `molecule_at`, and `field` as in `Hamiltonian`. By default it stays on the solution of `mf`.
    """
    check_stability_mode(stability)
    replaced = [name for name in vars(mf) if name.startswith(("get_", "energy_")) and hasattr(type(mf), name)]
    if replaced and mol is not None:
        raise InputError(
            f"The mean field has its own {replaced[0]}, which may hold for this geometry only, so it cannot be moved. "
            "Run each geometry's SCF and MPCC yourself."
        )
    mol = mf.mol if mol is None else mol
    if mol.symmetry and (len(field) or stability in ("auto", "follow")):
        mol = mol.set_geom_(mol.atom_coords(), unit="bohr", symmetry=False, inplace=False)
    moved = Hamiltonian(field=tuple(field)).applied_to(_detached(mf, {}).reset(mol))
    moved.mo_coeff, moved.chkfile, moved.max_cycle = None, None, max(mf.max_cycle, MOST_CYCLES)
    moved.conv_tol_grad = min(mf.conv_tol_grad or 1, max(tolerance, TIGHTEST_GRADIENT))
    with _system(moved, max_memory_bytes) as system:
        outcomes = converge(system, [np.asarray(mf.make_rdm1())] if guesses is None else guesses, stability)
    if not outcomes:
        raise Missed(f"The SCF at the new geometry did not converge in {moved.max_cycle} cycles.")
    return [mean_field_of(outcome) for outcome in outcomes]


def molecule_at(mol: gto.Mole, where: Any) -> gto.Mole:
    """From a molecule, or from whatever `set_geom_` takes. It is a copy, since optimisers move theirs in place."""
    new = where.copy() if isinstance(where, gto.MoleBase) else mol.set_geom_(where, inplace=False)
    if len({(*own.elements, *own.nelec, own.nao, *np.concatenate(own.bas_exps())) for own in (mol, new)}) > 1:
        raise InputError(
            "The molecule has other atoms, electrons or basis functions than this calculation's, so its fragment "
            "cannot be kept. Make a new MPCC object for it."
        )
    return new


@contextmanager
def _system(mf: scf.hf.SCF, max_memory_bytes: int | None) -> Iterator[System]:
    """Its curvatures are from fitted integrals, unless it has its own."""
    if own_integrals(mf):
        yield system_of(mf, cache(lambda: GivenFactors(own_factors(mf), len(mf.get_ovlp())).integrals(float, False)))
        return
    with fitted_integrals(mf, lambda: fitting_basis(mf.mol, None, correlation=False), max_memory_bytes) as stack:
        yield system_of(mf, stack)


def _detached(part: lib.StreamObject, copies: dict[int, Any]) -> Any:
    """A copy that shares nothing which `reset` changes, such as the fitting, X2C or a solvent.

    A part that two layers share stays shared between their copies, since only one of them resets it.
    """
    if id(part) in copies:
        return copies[id(part)]
    copy = copies[id(part)] = part.copy()
    for name, value in vars(part).items():
        if isinstance(value, lib.StreamObject) and not isinstance(value, gto.MoleBase):
            setattr(copy, name, _detached(value, copies))
    if "_cderi_to_save" in vars(copy):  # the fitting's file
        copy._cderi_to_save = None
    return copy


def _x2c_hides_point_charges(mf: scf.hf.SCF) -> bool:
    """X2C's one-electron Hamiltonian replaces those of the classes below it."""
    layers = [name for cls in type(mf).__mro__ for name in ("undo_x2c", "undo_qmmm") if name in vars(cls)]
    return bool(vars(mf).get("with_x2c")) and "undo_qmmm" in layers and layers[0] == "undo_x2c"


def _sample(mol: gto.Mole) -> tuple[gto.Mole, np.ndarray, np.ndarray]:
    """A molecule with some of the shells, and the numbers in the whole one of each pair m >= n of its functions."""
    count = min(mol.nbas, max(2, mol.nbas * SAMPLED_FUNCTIONS // mol.nao))
    shells = np.linspace(0, mol.nbas - 1, count).round().astype(int)
    part, offsets = mol.copy(deep=False), mol.ao_loc
    part._bas = mol._bas[shells]
    functions = np.concatenate([np.arange(offsets[shell], offsets[shell + 1]) for shell in shells])
    m, n = functions[np.array(np.tril_indices(len(functions)))]
    return part, m, n


def _holds_exact_integrals(eri: np.ndarray, n_ao: int, part: gto.Mole, m: np.ndarray, n: np.ndarray) -> bool:
    """PySCF stores them with eightfold, fourfold or no symmetry."""
    pairs, n_pairs = m * (m + 1) // 2 + n, triangle(n_ao)
    larger, smaller = np.maximum.outer(pairs, pairs), np.minimum.outer(pairs, pairs)
    places = {
        triangle(n_pairs): larger * (larger + 1) // 2 + smaller,
        n_pairs**2: larger * n_pairs + smaller,
        n_ao**4: np.add.outer((m * n_ao + n) * n_ao**2, m * n_ao + n),
    }
    return eri.size in places and _same(eri.take(places[eri.size]), part.intor("int2e", aosym="s4"))


def _holds_fitted_integrals(fit: df.DF, part: gto.Mole, m: np.ndarray, n: np.ndarray) -> bool:
    """Those of its fitting basis."""
    pairs, theirs = m * (m + 1) // 2 + n, np.zeros((len(m), len(m)))
    for block in fit.loop():
        if block.shape[1:] != (triangle(fit.mol.nao),):
            return False
        theirs += block[:, pairs].T @ block[:, pairs]
    factor = df.incore.cholesky_eri(part, auxmol=fit.auxmol or df.make_auxmol(fit.mol, fit.auxbasis), verbose=0)
    return _same(theirs, factor.T @ factor)


def _same(theirs: np.ndarray, ours: np.ndarray) -> bool:
    return np.allclose(theirs, ours, rtol=0, atol=SAME_INTEGRAL)
