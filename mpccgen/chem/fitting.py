"""Density-fitted integrals over atomic orbitals: (mn|ls) = J[Q,m,n] J[Q,l,s]."""

import numpy as np
import scipy.linalg
from numpy.typing import DTypeLike
from pyscf import df, gto

from mpccgen.chem.packed import PackedStack, triangle
from mpccgen.chem.threads import Team, serial_libraries, thread_count

LINEAR_DEPENDENCE = 1e-7  # PySCF's cut on the eigenvalues of a singular metric
BLOCK_PAIRS = 1024  # orbital pairs in a task: enough for a fast matrix product
METRIC_ROWS = 96  # rows of the metric in a product: few, so that the zeros above its diagonal are skipped
CACHE_BYTES = 1 << 21  # unpacked matrices in a task: they should stay in the cache


class Fitting:
    """A molecule's fitting functions, made orthonormal in the Coulomb metric. It can be pickled."""

    def __init__(self, mol: gto.Mole, auxbasis: dict) -> None:
        auxmol = df.addons.make_auxmol(mol, auxbasis)
        self.n_ao = int(mol.nao)
        self._shells = mol.nbas
        self._integral = "int3c2e_cart" if mol.cart else "int3c2e_sph"
        self._tables = gto.conc_env(mol._atm, mol._bas, mol._env, auxmol._atm, auxmol._bas, auxmol._env)
        self._offsets = gto.moleintor.make_loc(self._tables[1], self._integral)
        with serial_libraries():
            self._weights = _inverse_root(auxmol.intor("int2c2e", hermi=1))

    @property
    def n_aux(self) -> int:
        """The number of independent fitting functions."""
        return len(self._weights)

    def integrals(self, dtype: DTypeLike, spill: bool, team: Team, rows: slice = slice(None)) -> PackedStack:
        """J[rows,m,n]. The metric is ill-conditioned, so it is applied in float64 whatever the dtype."""
        weights = self._weights[rows]
        bands = [
            (start, _trimmed(weights[start : start + METRIC_ROWS])) for start in range(0, len(weights), METRIC_ROWS)
        ]
        needed = max((band.shape[1] for _, band in bands), default=0)
        last_aux_shell = int(np.searchsorted(self._offsets, self.n_ao + needed))
        optimizer = gto.moleintor.make_cintopt(*self._tables, self._integral)
        stack = PackedStack(len(weights), self.n_ao, dtype, spill)

        def fill(shells: tuple[int, int]) -> None:
            first, last = shells
            ranges = (first, last, 0, last, self._shells, last_aux_shell)
            bare = gto.moleintor.getints3c(self._integral, *self._tables, ranges, 1, "s2ij", self._offsets, optimizer).T
            for start, band in bands:
                stack.write(start, triangle(int(self._offsets[first])), band @ bare[: band.shape[1]])

        if bands:
            team.map(fill, reversed(self._shell_blocks()))
        return stack

    def _shell_blocks(self) -> list[tuple[int, int]]:
        """Runs of shells whose rows of the lower triangle hold about BLOCK_PAIRS pairs."""
        pairs = [triangle(int(offset)) for offset in self._offsets[: self._shells + 1]]
        edges = [0]
        for shell in range(1, self._shells):
            if pairs[shell + 1] - pairs[edges[-1]] > BLOCK_PAIRS:
                edges.append(shell)
        return list(zip(edges, [*edges[1:], self._shells]))


def row_blocks(stack: PackedStack) -> list[tuple[int, int]]:
    """Runs of a stack's matrices that fit the cache when unpacked."""
    step = max(1, CACHE_BYTES // max(1, stack.shape[1] ** 2 * stack.dtype.itemsize))
    return [(start, min(start + step, len(stack))) for start in range(0, len(stack), step)]


def thread_bytes(n_ao: int, n_aux: int) -> int:
    """The work memory of one thread: an f shell's row of bare integrals, or a few unpacked matrices."""
    pairs = min(triangle(n_ao), max(BLOCK_PAIRS, 7 * n_ao))
    return max(8 * pairs * (n_aux + 2 * METRIC_ROWS), 4 * max(CACHE_BYTES, 8 * n_ao**2))


def threads_within(work_bytes: float | None, n_ao: int, n_aux: int) -> int:
    """As many of the allowed threads as the work memory holds, and at least one."""
    if work_bytes is None:
        return thread_count()
    return int(max(1, min(thread_count(), work_bytes / thread_bytes(n_ao, n_aux))))


def _inverse_root(metric: np.ndarray) -> np.ndarray:
    """W with W metric W' = 1: triangular, or with fewer rows where the functions are linearly dependent."""
    try:
        lower = scipy.linalg.cholesky(metric, lower=True, check_finite=False)
    except scipy.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(metric)
        kept = values > LINEAR_DEPENDENCE
        return np.ascontiguousarray((vectors[:, kept] / np.sqrt(values[kept])).T)
    return np.ascontiguousarray(scipy.linalg.lapack.dtrtri(lower, lower=True, overwrite_c=True)[0])


def _trimmed(band: np.ndarray) -> np.ndarray:
    """The band without its trailing columns of zeros."""
    return band[:, : np.flatnonzero(band.any(axis=0))[-1] + 1]
