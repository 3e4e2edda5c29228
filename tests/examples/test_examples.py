"""Each example runs as a user would run it, at its smallest setting."""

import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from pyscf import ao2mo, df, gto, mp, scf
from pyscf.cc import dfccsd
from scipy.spatial.distance import pdist

import mpccgen

EXAMPLES = Path(__file__).parents[2] / "examples"
MOLECULES = Path(__file__).parents[1] / "molecules"


def launch(name, options, out):
    command = [sys.executable, EXAMPLES / f"{name}.py", *options.split(), "--out", out]
    return subprocess.run(command, capture_output=True, text=True, cwd=out)


@pytest.fixture
def tables(tmp_path):
    """Runs a script, and gives each of its tables as rows of cells, without the heading."""

    def run(name, options=""):
        done = launch(name, options, tmp_path)
        assert done.returncode == 0, done.stderr
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        text = (tmp_path / f"{name}.md").read_text()
        assert text.strip() == done.stdout.strip()
        return [[line[2:-2].split(" | ") for line in table.splitlines()[2:]] for table in text.split("\n\n")]

    return run


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    return import_module


@pytest.fixture(scope="module")
def water():
    return scf.RHF(gto.M(atom=str(MOLECULES / "water.xyz"), basis="cc-pvdz", verbose=0)).run(conv_tol=1e-12)


def test_own_fragment_solver(tables):
    (rows,) = tables("own_fragment_solver")
    assert [name for name, _, _ in rows] == ["Singles", "Doubles"]
    assert all(float(largest) > 1e-3 and float(difference) < 1e-8 for _, largest, difference in rows)


@pytest.mark.parametrize("options", [{}, {"dca": False}, {"low_level": "boundary"}, {"low_level": "dense"}], ids=str)
def test_own_solver_recovers_a_fragment_with_an_occupied_environment(example, water, options):
    cc = mpccgen.MPCC(water, mpccgen.avas(water, minao="6-31g", size=(3, 5)), **options).run(conv_tol=1e-9)
    t1, t2 = example("own_fragment_solver").solve(cc.screened_interaction())[-1]
    np.testing.assert_allclose(t1, cc.t1[:3, :5], rtol=0, atol=1e-8)
    np.testing.assert_allclose(t2, cc.t2_fragment, rtol=0, atol=1e-8)


def test_own_solver_is_ccsd_in_the_bare_hamiltonian(example, water):
    f, w = np.diag(water.mo_energy), ao2mo.restore(1, ao2mo.full(water.mol, water.mo_coeff), 24).swapaxes(1, 2)
    peer = water.CCSD().run(conv_tol=1e-12, conv_tol_normt=1e-9)
    residuals = example("own_fragment_solver").residuals(f, w, peer.t1, peer.t2)
    assert max(abs(residual).max() for residual in residuals) < 1e-7


def test_orbital_counts_are_the_papers(tables):
    assert tables("orbital_counts", "--longest 1") == [[["C2H4", "8", "108", "8", "6"]]]


def test_ozone(tables):
    (rows,) = tables("ozone", "--basis 6-31g --minao sto-3g --bonds 1.272")
    ((_, ccsd, mp2_error, *shifts),) = np.array(rows, float)
    mf = scf.RHF(gto.M(atom=str(MOLECULES / "ozone_1.272.xyz"), basis="6-31g", verbose=0)).density_fit().run()
    peers = dfccsd.RCCSD(mf), mp.dfmp2.DFMP2(mf)
    for peer in peers:
        peer.with_df = df.DF(mf.mol, df.make_auxbasis(mf.mol, mp2fit=True))
    assert [ccsd, ccsd + mp2_error / 1e3] == pytest.approx([peer.run().e_tot for peer in peers], abs=5e-6)
    assert abs(shifts[0]) > max(np.abs(shifts[1:])) and all(shifts)


@pytest.mark.parametrize("units", [1, 2, 5])
def test_peierls_chains_are_the_shipped_polyacetylenes(example, units):
    symbols, coordinates = example("polyacetylene").chain(units, 0.1)
    shipped = np.loadtxt(MOLECULES / f"tpa_{units}.xyz", dtype=str, skiprows=2)
    assert list(symbols) == list(shipped[:, 0])
    np.testing.assert_allclose(np.sort(pdist(coordinates)), np.sort(pdist(shipped[:, 1:].astype(float))), atol=1e-6)


def test_a_strain_keeps_the_alternation(example):
    strain = np.random.default_rng(0).normal(0, 0.05, 21)
    bonds = np.linalg.norm(np.diff(example("polyacetylene").chain(3, 0.1, strain)[1][:6], axis=0), axis=1)
    assert np.diff(bonds) == pytest.approx([0.1, -0.1, 0.1, -0.1])


def test_ethene_relaxes_to_its_b3lyp_geometry(example):
    ((_, places),) = example("polyacetylene").relaxed_chains(1, [0.1], "6-31g*")
    assert np.sort(pdist(places))[:5] == pytest.approx([1.087] * 4 + [1.331], abs=2e-3)


def test_peierls(tables):
    options = "--basis sto-3g --minao sto-3g --relax none --frozen core --units 1 2 --alternations 0.1"
    (rows,) = tables("peierls", options)
    energies = {name: float(energy) for name, energy, _, _ in rows}
    assert energies["HF"] > energies["CCSD"] > 0
    # The fragment is the whole space.
    assert energies["MPCC sto-3g"] == energies["MPCC sto-3g, no DCA"] == energies["CCSD"]


def test_s22(tables):
    (((name, *energies), mean),) = tables("s22", "--basis aug-cc-pvdz --minao minao --dimers water_dimer")
    assert name == "water dimer"
    assert np.array(energies, float) == pytest.approx([-3.568, -4.366, -4.143, -4.153, -0.213, 0.010], abs=0.002)
    assert mean[-2:] == [error.lstrip("+-") for error in energies[-2:]]


def test_choose_fragment(tables):
    bond, dimer = (
        {options: abs(float(error)) for _, options, _, _, error, _, _ in rows}
        for rows in tables("choose_fragment", "--basis 6-31g --dimer-basis 6-31g")
    )
    # This fragment is the whole space, a monomer's ghost atoms included.
    assert bond["`--minao 6-31g`"] <= 0.001 < bond["`--method mp2`"]
    assert dimer["`--minao 6-31g`"] <= 0.001 < dimer["`--method mp2`"]


def test_bad_input_gets_one_message(tmp_path):
    done = launch("s22", "--basis nonsense", tmp_path)
    assert done.returncode == 2
    assert "nonsense" in done.stderr and "Traceback" not in done.stderr
