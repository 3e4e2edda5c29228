"""The forces that come through fitted integrals, J[Q,m,n] = W[Q,P] (P|mn), where W makes the functions orthonormal."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

import numpy as np
from pyscf import gto

from mpccgen.chem.integrals.fitting import Fitting, Shells
from mpccgen.runtime.threads import default_threads, each, team, team_size
from mpccgen.storage.packed import PackedStack, triangle
from mpccgen.storage.work import thread_bytes

from .one_electron import atoms_of_functions, two_centre_gradient


def pass_memory(n_ao: int, n_aux: int) -> tuple[int, int, int]:
    """Bytes of what the threads share, of each thread's work, and of the stack."""
    shared = 8 * (5 * n_aux**2 + 30 * n_ao**2)
    return shared, 3 * thread_bytes(n_ao, n_aux) + 16 * n_aux**2, 8 * n_aux * triangle(n_ao)


@contextmanager
def integrals_within(fitting: Fitting, room: float) -> Iterator[PackedStack]:
    """J[Q,m,n], and a team to work on it, in so many bytes. With too few, one thread reads it from a scratch file."""
    shared, per_thread, whole = pass_memory(fitting.n_ao, fitting.n_aux)
    threads = int(max(1, min(default_threads(), (room - shared) / per_thread)))
    with team(threads), closing(fitting.integrals(np.float64, shared + threads * per_thread + whole > room)) as stack:
        yield stack


def fitted_gradient(mol: gto.Mole, fitting: Fitting, density: PackedStack) -> np.ndarray:
    """Of density[Q,m,n] J[Q,m,n], for an energy that no rotation among the Q changes."""
    auxmol = fitting.molecule(mol)
    bare, on_pair, on_fitted = (fitting.bare(suffix) for suffix in ("", "_ip1", "_ip2"))
    owners, (firsts, seconds) = atoms_of_functions(mol), np.tril_indices(fitting.n_ao)

    def partial_sums(runs: list[Shells]) -> tuple[np.ndarray, np.ndarray]:
        gradient, products = np.zeros((mol.natm, 3)), np.zeros(fitting.weights.shape)
        for shells in runs:
            pairs = fitting.pairs(shells)
            m, n = firsts[pairs], seconds[pairs]
            block = density.columns(pairs) * np.where(m == n, 1.0, 2.0)
            products += block @ bare(shells, None).T
            block = fitting.to_bare(block)
            first, fitted = np.zeros((2, 3, len(m)))
            for atom, (*own_shells, start, stop) in enumerate(auxmol.aoslice_by_atom()):
                first += np.einsum("xpk,pk->xk", on_pair(shells, own_shells), block[start:stop])
                own = np.einsum("xpk,pk->xk", on_fitted(shells, own_shells), block[start:stop])
                gradient[atom] -= own.sum(axis=1)
                fitted += own
            np.add.at(gradient, owners[m], -first.T)
            np.add.at(gradient, owners[n], (first + fitted).T)  # moving all three centres changes nothing
        return gradient, products

    gradient, products = (np.sum(parts, axis=0) for parts in zip(*each(partial_sums, fitting.dealt(team_size()))))
    return gradient + two_centre_gradient(auxmol, "int2c2e_ip1", _metric_density(auxmol, fitting.weights, products))


def _metric_density(auxmol: gto.Mole, weights: np.ndarray, products: np.ndarray) -> np.ndarray:
    """The derivative with respect to the metric, from products[Q,P] = density[Q,m,n] (P|mn)."""
    change = -0.5 * (products @ weights.T) @ weights
    if n_dropped := auxmol.nao - len(weights):  # the eigenvectors that are kept turn into those that are not
        metric = auxmol.intor("int2c2e", hermi=1)
        norms = np.sqrt(metric.diagonal())
        values, vectors = np.linalg.eigh(metric / norms / norms[:, None])
        dropped = vectors[:, :n_dropped].T / norms
        change += (products @ dropped.T / (values[n_dropped:, None] - values[:n_dropped])) @ dropped
    return weights.T @ change
