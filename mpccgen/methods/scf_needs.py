"""What the SCF under any method will take."""

from typing import NamedTuple

import numpy as np
from pyscf import gto

from mpccgen.chem.basis.survey import fitting_size
from mpccgen.chem.scf.hamiltonian import Hamiltonian
from mpccgen.chem.scf.meanfield import scf_memory
from mpccgen.runtime import memory
from mpccgen.runtime.threads import default_threads
from mpccgen.settings import Settings
from mpccgen.solve.plan import matmul_rate
from mpccgen.solve.planning import busy_threads

from .results import JITTER

# All of these are guesses.
BUFFERS = 12_000_000  # bytes that a thread leaves in the libraries, after an SCF and again after a correlated run
AO_MATRICES = 12  # that stay after an SCF, for each spin
CYCLES, EFFICIENCY = 12, 0.4  # the second is a share of the matrix product's rate
SECONDS_AN_INTEGRAL = 5e-8  # on one core


class ScfNeeds(NamedTuple):
    """Bytes are beside those that the process holds now."""

    seconds: float
    least: int
    most: int
    buffers: int
    left: int  # when it is over

    @classmethod
    def of(cls, mol: gto.Mole, settings: Settings, hamiltonian: Hamiltonian, reference: str) -> "ScfNeeds":
        n, spins = int(mol.nao), 1 if reference == "rhf" else 2
        Q = fitting_size(mol, settings.scf_auxbasis, correlation=False)
        fock, fitting = 2 * Q * n * n * mol.nelectron * spins, (n * Q) ** 2
        seconds = (fitting + CYCLES * fock) / matmul_rate(np.dtype(float)) / EFFICIENCY
        seconds += Q * n * n / 2 * SECONDS_AN_INTEGRAL / default_threads()
        least, most = scf_memory(mol, settings.scf_auxbasis, hamiltonian, reference)
        buffers = BUFFERS * busy_threads(fock + fitting)
        return cls(seconds, least, most, buffers, buffers + 8 * AO_MATRICES * spins * n * n)

    def peak_and_least(self, after: int, limit: float) -> tuple[int, int]:
        """Of the whole process, where what follows the SCF takes so many bytes."""
        resident = memory.resident()
        needed = resident + max(self.least, after)
        return max(needed, resident + self.most if resident + self.most <= limit else 0), needed + JITTER
