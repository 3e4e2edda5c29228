from pathlib import Path

import pytest
from pyscf import gto, scf

import mpccgen
from mpccgen.cli.app import execute


@pytest.fixture(scope="session")
def water_file():
    return Path(__file__).parents[1] / "molecules" / "water.xyz"


@pytest.fixture(scope="session")
def water(water_file):
    """The RHF and the fragment of the reference energies."""
    mf = scf.RHF(gto.M(atom=str(water_file), basis="cc-pvdz", verbose=0)).density_fit().run(conv_tol=1e-11)
    return mf, mpccgen.avas(mf, ao=["O 2p", "H 1s"])


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs a command line in an empty folder, and gives its exit status, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "120")

    def run(*arguments):
        return execute(list(map(str, arguments))), *capsys.readouterr()

    return run


@pytest.fixture
def method_file(tmp_path):
    def write(text, name="mine.py"):
        (tmp_path / name).write_text(f"from mpccgen.equations import *\n{text}\n", encoding="utf-8")
        return tmp_path / name

    return write
