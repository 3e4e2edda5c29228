"""The examples that derive their equations, against PySCF."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from pyscf import ao2mo, cc, df, gto, lib, scf
from pyscf.cc import eom_rccsd

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def energies(monkeypatch, capsys):
    def run(name, *options):
        path = EXAMPLES / f"{name}.py"
        assert len(path.read_text().splitlines()) < 100
        monkeypatch.setattr("sys.argv", [str(path), *options])
        runpy.run_path(str(path), run_name="__main__")
        return [float(line.split()[-2]) for line in capsys.readouterr().out.splitlines()]

    return run


def mean_field(atoms, basis):
    return scf.RHF(gto.M(atom=atoms, basis=basis, verbose=0)).run(conv_tol=1e-12)


def test_ccsdt(energies):
    rccsdt = pytest.importorskip("pyscf.cc.rccsdt")
    atoms = "O 0 0 0; H 0 1.1 0.7; H 0 -1.3 0.8"  # stretched, so that the triples matter
    peer = rccsdt.RCCSDT(mean_field(atoms, "sto-3g")).run(conv_tol=1e-11, conv_tol_normt=1e-9)
    assert energies("ccsdt", "--atoms", atoms, "--basis", "sto-3g") == pytest.approx([float(peer.e_corr)], abs=1e-7)


def test_eom_ccsd(energies):
    atoms = "O 0 0 0; H 0 0.76 0.59; H 0 -0.8 0.6"
    mf = mean_field(atoms, "6-31g")
    factors = lib.unpack_tril(df.incore.cholesky_eri(mf.mol, auxbasis=df.make_auxbasis(mf.mol, mp2fit=True)))
    peer, fock = cc.RCCSD(mf), mf.get_fock()
    mf._eri = ao2mo.restore(8, np.einsum("Qpq,Qrs->pqrs", factors, factors), mf.mol.nao)
    mf.get_fock = lambda *_, **__: fock  # only the correlation is fitted
    peer.run(conv_tol=1e-12, conv_tol_normt=1e-10)
    expected = eom_rccsd.EOMEESinglet(peer).set(conv_tol=1e-12).kernel(4)[0][:2]
    assert energies("eom_ccsd", "--atoms", atoms, "--basis", "6-31g", "--roots", "2") == pytest.approx(
        expected, abs=1e-7
    )
