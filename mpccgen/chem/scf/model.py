"""The Hartree-Fock solution of a Hamiltonian that a file gives, which has no atoms and no basis."""

import os
from functools import cache, partial

import numpy as np
from pyscf import df, gto, scf

from mpccgen.chem.input.fcidump import Dump, read_fcidump
from mpccgen.chem.scf.convergence import check_stability_mode, converge
from mpccgen.chem.scf.determinant import System, plain_fock
from mpccgen.chem.scf.meanfield import MeanField, mean_field_of
from mpccgen.chem.spin import reference_for, unpaired_count
from mpccgen.errors import InputError
from mpccgen.remarks import Notice
from mpccgen.storage.integrals import GivenFactors

STATIONARY = 1e-4  # Eh: the most that a Fock matrix of the file's own solution has between filled and empty orbitals
REFILLINGS = 10


def solve_fcidump(
    path: str | os.PathLike,
    reference: str | None = None,
    charge: int | None = None,
    multiplicity: int | None = None,
    stability: str = "auto",
) -> MeanField:
    """A `charge` takes electrons from the file's. Its orbitals are the basis.

    If they solve the SCF as they are, `auto` keeps that solution. Else it is the lowest minimum from several starts.
    """
    check_stability_mode(stability)
    dump = read_fcidump(path)
    n, electrons = len(dump.core), dump.electrons - (charge or 0)
    subject = f"{path} has {electrons} electrons" + (f" with the charge {charge}" if charge else "")
    stated = multiplicity or (None if (charge or 0) % 2 else dump.unpaired + 1)
    unpaired = unpaired_count(electrons, stated, subject) if electrons > 0 else 0
    if not 0 < (electrons + unpaired) // 2 <= n:
        raise InputError(f"{subject}, which its {n} orbitals cannot hold. Check the charge and the multiplicity.")
    mf = _unsolved(dump, electrons, unpaired, reference_for(unpaired + 1, reference, str(path)))
    system = System(mf, dump.core, cache(partial(GivenFactors(dump.factors, n).integrals, float, False)))

    fillings = [_refilled(mf, np.arange(n), 0), _refilled(mf, dump.core.diagonal(), REFILLINGS)]
    own = [density for density, is_solution in fillings if is_solution][:1]
    guesses = own or [*(density for density, _ in fillings), np.eye(n) * electrons / n, mf.init_guess_by_1e()]
    mode = stability if stability != "auto" else "skip" if own else "follow"
    outcomes = [outcome for guess in guesses for outcome in converge(system, [np.asarray(guess)], mode)]
    if not outcomes:
        raise InputError(
            f"The SCF of {path} did not converge to a determinant with a gap. If its highest level is partly filled, "
            "give another --multiplicity. Or converge it in PySCF, and pass that to mpccgen.MPCC."
        )
    found = mean_field_of(min(outcomes, key=lambda outcome: (round(outcome.point.energy, 7), len(outcome.remarks))))
    unfinished = Notice(f"{path} has no line for the constant, which is taken as 0. Check that the file is whole.")
    return found if dump.constant is not None else MeanField(found.mf, found.stable, (*found.remarks, unfinished))


def _unsolved(dump: Dump, electrons: int, unpaired: int, reference: str) -> scf.hf.SCF:
    mol = gto.M(verbose=0).set(nelectron=electrons, spin=unpaired, nao=len(dump.core), enuc=dump.constant or 0.0)
    fit = df.DF(mol).set(_cderi=dump.factors)
    kind = {"rhf": scf.hf.RHF, "uhf": scf.uhf.UHF, "rohf": scf.rohf.ROHF}[reference]
    mf = kind(mol).density_fit(with_df=fit)
    mf.get_hcore, mf.get_ovlp = partial(_constant, dump.core), partial(_constant, np.eye(len(dump.core)))
    return mf.set(chkfile=None, init_guess="1e", conv_tol=1e-11, conv_tol_grad=1e-8, max_cycle=200, conv_check=False)


def _constant(matrix: np.ndarray, *_: object) -> np.ndarray:
    return matrix


def _refilled(mf: scf.hf.SCF, energies: np.ndarray, times: int) -> tuple[np.ndarray, bool]:
    """Each spin's density with the file's lowest orbitals filled, and whether that solves the SCF.

    Programs may sort the orbitals by symmetry, so they are ranked again by the Fock matrix's diagonal.
    """
    for _ in range(times + 1):
        filled = np.argsort(np.argsort(energies, kind="stable")) < np.array(mf.mol.nelec)[:, None]
        density = np.array([np.diag(own) for own in filled], float)
        fock = plain_fock(mf.get_fock(dm=density if isinstance(mf, scf.uhf.UHF | scf.rohf.ROHF) else 2 * density[0]))
        spins = np.broadcast_to(fock, density.shape)
        energies = spins.mean(axis=0).diagonal()
    couplings = [abs(F[own][:, ~own]).max(initial=0) for F, own in zip(spins, filled)]
    gaps = [
        F.diagonal()[~own].min(initial=np.inf) - F.diagonal()[own].max(initial=-np.inf) for F, own in zip(spins, filled)
    ]
    return density, max(couplings) < STATIONARY and min(gaps) > 0
