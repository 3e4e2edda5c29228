"""Density-fitted integrals over atomic orbitals: (mn|ls) = J[Q,m,n] J[Q,l,s]."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import scipy.linalg
from numpy.typing import DTypeLike
from pyscf import df, gto

from mpccgen.runtime.threads import each, team
from mpccgen.storage.packed import PackedStack, triangle
from mpccgen.storage.work import BLOCK_PAIRS, METRIC_ROWS

LINEAR_DEPENDENCE = 1e-12  # in a metric with a unit diagonal, smaller eigenvalues are close to rounding errors
NEGLIGIBLE = 1e-12  # the largest integral of a pair of functions that is left out; most of a long molecule's pairs are

Shells = tuple[int, int]  # a run of them


class Fitting:
    """A molecule's fitting functions, made orthonormal in the Coulomb metric. It can be pickled."""

    def __init__(self, mol: gto.Mole, auxbasis: dict) -> None:
        self._auxbasis = auxbasis
        auxmol = self.molecule(mol)
        self.n_ao = int(mol.nao)
        self._shells = mol.nbas
        self._kind = "cart" if mol.cart else "sph"
        self._tables = gto.conc_env(mol._atm, mol._bas, mol._env, auxmol._atm, auxmol._bas, auxmol._env)
        self._offsets = gto.moleintor.make_loc(self._tables[1], self._kind)
        with team(1):
            self.weights = _inverse_root(auxmol.intor("int2c2e", hermi=1))
        bands = (self.weights[row : row + METRIC_ROWS] for row in range(0, self.n_aux, METRIC_ROWS))
        self._widths = [np.flatnonzero(band.any(axis=0))[-1] + 1 for band in bands]  # beyond them lie only zeros

    @property
    def n_aux(self) -> int:
        """The number of independent fitting functions."""
        return len(self.weights)

    def integrals(self, dtype: DTypeLike, spill: bool) -> PackedStack:
        """J[Q,m,n]."""
        bare, stack = self.bare(), PackedStack(self.n_aux, self.n_ao, dtype, spill)

        def fill(shells: Shells) -> None:
            for row, band in self._bands(bare(shells, None)):
                stack.write(row, self._pairs_before(shells[0]), band)

        each(fill, reversed(self._shell_blocks()))
        return stack

    def columns(self, shells: Shells, dtype: DTypeLike) -> tuple[int, np.ndarray]:
        """The number of the first pair mn whose m is in a run of shells, and J[Q,mn] for those pairs."""
        bands = self._bands(self.bare(reused=False)(shells, None))
        return self._pairs_before(shells[0]), np.concatenate([band for _, band in bands], dtype=dtype)

    def dealt(self, hands: int) -> list[list[Shells]]:
        """The runs of shells, dealt so that each hand has about as many pairs."""
        sizes = {run: self._pairs_before(run[1]) - self._pairs_before(run[0]) for run in self._shell_blocks()}
        dealt: list[list[Shells]] = [[] for _ in range(hands)]
        for run in sorted(sizes, key=lambda run: -sizes[run]):
            min(dealt, key=lambda hand: sum(sizes[held] for held in hand)).append(run)
        return dealt

    def molecule(self, mol: gto.Mole) -> gto.Mole:
        """The fitting functions, on the atoms of the molecule that they were made for."""
        return df.addons.make_auxmol(mol, self._auxbasis)

    def pairs(self, shells: Shells) -> slice:
        """Those mn of the lower triangle whose m is in a run of shells."""
        return slice(self._pairs_before(shells[0]), self._pairs_before(shells[1]))

    def bare(
        self, derivative: str = "", *, reused: bool = True
    ) -> Callable[[Shells, Sequence[int] | None], np.ndarray]:
        """(P|mn), for a run of shells of m, and one of P or all. With "_ip1" or "_ip2", its gradient in m or in P."""
        name, components = f"int3c2e{derivative}_{self._kind}", 3 if derivative else 1
        optimizer = gto.moleintor.make_cintopt(*self._tables, name) if reused else None

        def integrals(shells: Shells, fitted: Sequence[int] | None) -> np.ndarray:
            first, last = fitted or (0, len(self._offsets) - 1 - self._shells)
            ranges = (*shells, 0, shells[1], self._shells + first, self._shells + last)
            values = gto.moleintor.getints3c(name, *self._tables, ranges, components, "s2ij", self._offsets, optimizer)
            return values.swapaxes(-1, -2)

        return integrals

    def to_bare(self, columns: np.ndarray) -> np.ndarray:
        """A derivative with respect to J[Q,mn], as one with respect to (P|mn)."""
        result = np.empty((self.weights.shape[1], columns.shape[1]))
        for start in range(0, len(result), METRIC_ROWS):
            first = METRIC_ROWS * int(np.argmax(np.array(self._widths) > start))  # above it lie only zeros
            band = slice(start, start + METRIC_ROWS)
            np.matmul(self.weights[first:, band].T, columns[first:], out=result[band])
        return result

    def _bands(self, bare: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Some rows at a time, with the first one's number. The metric is ill-conditioned, so they are in float64."""
        overlaps = np.maximum(bare.max(0), -bare.min(0)) > NEGLIGIBLE
        count, places = np.count_nonzero(overlaps), overlaps.cumsum() - 1
        is_sparse = 0 < count < 0.9 * len(overlaps)  # or gathering them would cost more than it saves
        for row in range(0, len(bare) * is_sparse, METRIC_ROWS):
            bare[row : row + METRIC_ROWS, :count] = bare[row : row + METRIC_ROWS].compress(overlaps, 1)
        for row, width in zip(range(0, self.n_aux, METRIC_ROWS), self._widths):
            band = self.weights[row : row + METRIC_ROWS, :width] @ bare[:width, : count if is_sparse else None]
            yield row, band.take(places, 1, mode="wrap") * overlaps if is_sparse else band

    def _pairs_before(self, shell: int) -> int:
        return triangle(int(self._offsets[shell]))

    def _shell_blocks(self) -> list[Shells]:
        """Runs of shells whose rows of the lower triangle hold about BLOCK_PAIRS pairs."""
        edges = [0]
        for shell in range(1, self._shells):
            if self._pairs_before(shell + 1) - self._pairs_before(edges[-1]) > BLOCK_PAIRS:
                edges.append(shell)
        return list(zip(edges, [*edges[1:], self._shells]))


def _inverse_root(metric: np.ndarray) -> np.ndarray:
    """W with W metric W' = 1: triangular, or with fewer rows where the functions are linearly dependent."""
    if (weights := _inverse_cholesky(metric)) is not None:
        return weights
    norms = np.sqrt(metric.diagonal())  # tight functions have small ones, and an unscaled cut would drop them
    values, vectors = np.linalg.eigh(metric / norms / norms[:, None])
    kept = values > LINEAR_DEPENDENCE
    return np.ascontiguousarray((vectors[:, kept] / np.sqrt(values[kept])).T / norms)


def _inverse_cholesky(metric: np.ndarray) -> np.ndarray | None:
    """None if the metric is nearly singular, where rounding alone decides whether the factorisation succeeds."""
    try:
        lower = scipy.linalg.cholesky(metric, lower=True, check_finite=False)
    except scipy.linalg.LinAlgError:
        return None
    weights = np.ascontiguousarray(scipy.linalg.lapack.dtrtri(lower, lower=True, overwrite_c=True)[0])
    # The share of each function's squared norm that all the others together cannot reproduce.
    own_shares = 1 / (np.einsum("qp,qp->p", weights, weights) * metric.diagonal())
    return weights if own_shares.min() > LINEAR_DEPENDENCE else None
