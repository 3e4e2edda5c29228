"""The examples that derive their equations, against PySCF."""

import runpy
from pathlib import Path

import pytest
from pyscf import gto, scf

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
