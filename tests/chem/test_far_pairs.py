import numpy as np
from pyscf import df, gto

from mpccgen.chem.integrals.fitting import Fitting


def test_leaving_out_distant_pairs_changes_no_integral():
    mol = gto.M(atom="Li 0 0 0; H 0 0 1.6; F 0 0 9; H 0 0.9 9", basis="def2-svp")
    stack = Fitting(mol, {"default": "def2-svp-ri"}).integrals(np.float64, spill=False)
    ours, expected = stack.read(0, len(stack)), df.incore.cholesky_eri(mol, auxbasis="def2-svp-ri")
    assert (~ours.any(axis=0) & expected.any(axis=0)).sum() > 20
    assert abs(ours.T @ ours - expected.T @ expected).max() < 1e-10
