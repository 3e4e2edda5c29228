import numpy as np
import pytest
from mpccgen.equations import ccsd, hypercontracted
from mpccgen.generated.ccsd import residual_dense
from sympy import Poly, symbols

from mpccgen.compiler import plan
from mpccgen.compiler.cost import flops
from mpccgen.emit.python import execute, write


@pytest.fixture(scope="module")
def schedule():
    return plan(hypercontracted(ccsd))


def test_no_step_has_four_virtual_indices(schedule):
    assert max(Poly(flops(schedule), *symbols("v o r")).monoms()) == (3, 3, 0)


def test_it_is_ccsd_on_the_same_integrals(schedule):
    rng, o, v = np.random.default_rng(0), slice(2), slice(2, 5)
    X, U, F, t1, t2 = (rng.normal(size=shape) / 2 for shape in [(5, 6), (4, 6), (5, 5), (2, 3), (2, 2, 3, 3)])
    J, F = np.einsum("Qx,px,qx->Qpq", U, X, X), F + F.T
    shared = {"F_oo": F[o, o], "F_ov": F[o, v], "F_vv": F[v, v], "t1": t1, "t2": t2 + t2.transpose(1, 0, 3, 2)}
    found = execute(write(schedule), "thc").residuals(**shared, X_o=X[o], X_v=X[v], Z=U.T @ U)
    expected = residual_dense.residual(**shared, J_oo=J[:, o, o], J_ov=J[:, o, v], J_vv=J[:, v, v])
    for have, want in zip(found, expected, strict=True):
        np.testing.assert_allclose(have, want, atol=1e-12)
