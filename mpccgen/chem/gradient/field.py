"""The two-electron part of an SCF's Fock matrix, G[P] = J[P] - K[P] / occupation, with the SCF's own integrals.

A density is a stack of symmetric matrices over atomic orbitals, one for each spin: so one alone for a closed shell.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Protocol

import numpy as np
from pyscf import gto, scf

from mpccgen.chem.integrals.fitting import Fitting
from mpccgen.runtime.threads import each
from mpccgen.storage.packed import PackedStack, lower_positions
from mpccgen.storage.work import Rows, dealt_rows, row_blocks

from .one_electron import atoms_of_functions, by_atom
from .three_centre import fitted_gradient, integrals_within


class Field(Protocol):
    def on_occupied(self, density: np.ndarray) -> list[np.ndarray]:
        """G[density] times each spin's occupied orbitals."""

    def gradient(self, density: np.ndarray) -> np.ndarray:
        """Of density . G[the SCF's density], with both held still. It is the field's last use."""


def scf_density(occupied: Sequence[np.ndarray]) -> np.ndarray:
    return np.array([2 / len(occupied) * orbitals @ orbitals.T for orbitals in occupied])


def scf_fitting(mf: scf.hf.SCF) -> Fitting | None:
    """None for exact integrals."""
    if not (fit := vars(mf).get("with_df")):
        return None
    return Fitting(mf.mol, fit.auxbasis if fit.auxmol is None else fit.auxmol.basis)


@contextmanager
def field_of(mf: scf.hf.SCF, occupied: Sequence[np.ndarray], room: float) -> Iterator[Field]:
    if (fitting := scf_fitting(mf)) is None:
        yield _Exact(mf.mol, occupied)
    else:
        with integrals_within(fitting, room) as stack:
            yield _Fitted(mf.mol, occupied, fitting, stack)


class _Fitted:
    def __init__(self, mol: gto.Mole, occupied: Sequence[np.ndarray], fitting: Fitting, stack: PackedStack) -> None:
        self.mol, self.occupied, self.fitting, self.stack = mol, occupied, fitting, stack
        self.occupation = 2 / len(occupied)
        self.rows = [np.ascontiguousarray(orbitals.T) for orbitals in occupied]

    def on_occupied(self, density: np.ndarray) -> list[np.ndarray]:
        n, total = self.fitting.n_ao, density.sum(axis=0).ravel()

        def partial_sums(blocks: list[Rows]) -> list[np.ndarray]:
            sums = [np.zeros(rows.shape) for rows in self.rows]
            for start, stop in blocks:
                J = self.stack[start:stop]
                charges = J.reshape(len(J), -1) @ total
                for own, rows, P in zip(sums, self.rows, density):
                    half = rows @ J
                    own += np.tensordot(charges, half, 1)
                    own -= ((half.reshape(-1, n) @ P).reshape(half.shape) @ J).sum(axis=0) / self.occupation
            return sums

        return [np.sum(parts, axis=0).T for parts in zip(*each(partial_sums, dealt_rows(self.stack)))]

    def gradient(self, density: np.ndarray) -> np.ndarray:
        n, lower = self.fitting.n_ao, lower_positions(self.fitting.n_ao)
        totals = np.array([density.sum(axis=0).ravel(), scf_density(self.occupied).sum(axis=0).ravel()])
        crossed, upper = totals[::-1, lower], lower % n * n + lower // n

        def overwrite(block: Rows) -> None:
            J = self.stack[slice(*block)]
            derivative = J.reshape(len(J), -1) @ totals.T @ crossed
            for rows, P in zip(self.rows, density):
                half = ((rows @ J).reshape(-1, n) @ P).reshape(len(J), -1, n)
                exchange = (rows.T @ half).reshape(len(J), -1)
                derivative -= exchange.take(lower, axis=1) + exchange.take(upper, axis=1)
            self.stack.write(block[0], 0, derivative)

        each(overwrite, row_blocks(self.stack))
        return fitted_gradient(self.mol, self.fitting, self.stack)


class _Exact:
    """The integrals are made anew for each use, so that none are held."""

    def __init__(self, mol: gto.Mole, occupied: Sequence[np.ndarray]) -> None:
        self.mol, self.occupied = mol, occupied
        self.direct = scf.hf.SCF(mol)

    def on_occupied(self, density: np.ndarray) -> list[np.ndarray]:
        potentials = _potentials(*self.direct.get_jk(self.mol, density, hermi=1))
        return [potential @ orbitals for potential, orbitals in zip(potentials, self.occupied)]

    def gradient(self, density: np.ndarray) -> np.ndarray:
        from pyscf.grad import rhf  # only now, since it brings all of PySCF's gradients with it

        mol, both = self.mol, np.array([density, scf_density(self.occupied)])
        matrices = rhf.get_jk(mol, both.reshape(-1, mol.nao, mol.nao))
        coulomb, exchange = (matrix.reshape(2, len(density), 3, mol.nao, mol.nao) for matrix in matrices)
        potentials = np.concatenate([_potentials(*pair) for pair in zip(coulomb, exchange)])
        partners, owners = np.concatenate(both[::-1]), atoms_of_functions(mol)
        return np.sum([by_atom(owners, mol.natm, -G, 2 * P) for G, P in zip(potentials, partners)], axis=0)


def _potentials(coulomb: np.ndarray, exchange: np.ndarray) -> np.ndarray:
    return coulomb.sum(axis=0) - exchange * len(exchange) / 2
