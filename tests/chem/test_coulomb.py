from contextlib import closing

import numpy as np
import pytest

from mpccgen.chem.basis.survey import fitting_basis
from mpccgen.chem.integrals import fitting
from mpccgen.chem.integrals.coulomb import coulomb_exchange, orbital_responses
from mpccgen.runtime.threads import team


@pytest.mark.parametrize("threads", [1, 3])
def test_each_block_is_counted_once(water, threads, monkeypatch):
    monkeypatch.setattr("mpccgen.storage.work.CACHE_BYTES", 50_000)
    mol, density, occupied = water.mol, water.make_rdm1(), water.mo_coeff[:, :5]
    changes = np.random.default_rng(0).standard_normal(occupied.shape)
    functions = fitting.Fitting(mol, fitting_basis(mol, None, correlation=False))
    with team(threads), closing(functions.integrals(np.float64, spill=False)) as stack:
        J = stack[:]
        coulomb, exchange = coulomb_exchange(stack, density)
        (response,) = orbital_responses(stack, [(occupied, changes)], np.float64)

    def reference(density):
        return np.einsum("Qmn,Q->mn", J, np.einsum("Qmn,mn->Q", J, density)), (J @ density @ J).sum(axis=0)

    np.testing.assert_allclose([coulomb, exchange], reference(density), atol=1e-11)
    coulomb, exchange = reference(2 * (occupied @ changes.T + changes @ occupied.T))
    np.testing.assert_allclose(response, occupied.T @ (coulomb - exchange / 2), atol=1e-10)
