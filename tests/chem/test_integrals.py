import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from pyscf import df, gto, lib, scf

from mpccgen.chem.integrals import fitting
from mpccgen.chem.orbitals.avas import avas
from mpccgen.chem.orbitals.fragment import whole_space
from mpccgen.errors import InputError
from mpccgen.methods.reference import Reference
from mpccgen.settings import Settings
from mpccgen.storage import work
from mpccgen.storage.integrals import Storage, transform_memory


def transform(mf, fragment, auxbasis=None, dtype=float, **storage):
    problem = Reference(mf, Settings(auxbasis=auxbasis)).problem(fragment)
    blocks = problem.integrals.blocks(problem.spins, Storage(np.dtype(dtype), **storage))
    return SimpleNamespace(**problem.F, **{"J_vv": None} | blocks)


def mp2_energy(integrals):
    (occupied, U_o), (virtual, U_v) = np.linalg.eigh(integrals.F_oo), np.linalg.eigh(integrals.F_vv)
    J = U_o.T @ integrals.J_ov.astype(float) @ U_v
    g, gaps = np.tensordot(J, J, (0, 0)), occupied[:, None] - virtual
    return (g * (2 * g - g.transpose(0, 3, 2, 1)) / np.add.outer(gaps, gaps)).sum()


def pyscf_mp2_energy(mf, auxbasis):
    from pyscf.mp.dfmp2 import DFMP2

    mp2 = DFMP2(mf)
    mp2.with_df = df.DF(mf.mol, auxbasis)
    return mp2.kernel()[0]


@pytest.mark.parametrize("spill", [False, True])
@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-6)])
def test_blocks_equal_pyscfs(water, monkeypatch, spill, threads, dtype, tolerance):
    for name, value in {"BLOCK_PAIRS": 40, "METRIC_ROWS": 25}.items():
        monkeypatch.setattr(fitting, name, value)
    monkeypatch.setattr(work, "CACHE_BYTES", 25_000)
    monkeypatch.setattr(work, "default_threads", lambda: threads)
    fragment = avas(water, ["O 2p", "H 1s"], frozen=1)
    ours = transform(water, fragment, dtype=dtype, spill=spill)
    J = lib.unpack_tril(df.incore.cholesky_eri(water.mol, "cc-pvdz-ri"))
    C = {"o": fragment.occupied, "v": fragment.virtual}
    for p, q in ("oo", "ov", "vv"):
        block = getattr(ours, f"J_{p}{q}")[:]
        assert block.dtype == dtype and block.flags.c_contiguous
        np.testing.assert_allclose(block, C[p].T @ J @ C[q], rtol=0, atol=tolerance)
        np.testing.assert_allclose(getattr(ours, f"F_{p}{q}"), C[p].T @ water.get_fock() @ C[q], atol=1e-9)
    assert ours.J_vv.shape == (84, 19, 19)
    assert ours.J_vv.nbytes == (0 if spill else 84 * 190 * np.dtype(dtype).itemsize)
    ours.J_vv.close()


def test_spilled_rows_are_read_from_many_threads_and_have_no_name(water, tmp_path, monkeypatch):
    monkeypatch.setattr(lib.param, "TMPDIR", str(tmp_path))
    held, spilled = (transform(water, avas(water), spill=spill).J_vv for spill in (False, True))
    assert list(tmp_path.iterdir()) == []
    with ThreadPoolExecutor(4) as pool:
        blocks = list(pool.map(lambda q: spilled[q : q + 5], range(0, 95, 5)))
    np.testing.assert_array_equal(np.concatenate(blocks), held[:])
    spilled.close()


def test_missing_scratch_folder(water, tmp_path, monkeypatch):
    monkeypatch.setattr(lib.param, "TMPDIR", str(tmp_path / "missing"))
    with pytest.raises(InputError, match="PYSCF_TMPDIR"):
        transform(water, avas(water), spill=True)


@pytest.mark.parametrize("spill", [False, True])
def test_empty_spaces(water, rhf, spill):
    helium = rhf("He 0 0 0", "sto-3g")
    no_virtuals = transform(helium, avas(helium), spill=spill)
    no_occupied = transform(water, avas(water, frozen=5), spill=spill)
    no_vv = transform(water, avas(water), spill=spill, with_vv=False)
    assert no_virtuals.J_vv[:3].shape == (3, 0, 0)
    assert (no_occupied.J_ov.shape, no_occupied.J_vv[:].shape) == ((84, 0, 19), (84, 19, 19))
    assert (no_vv.J_ov.shape, no_vv.J_vv) == ((84, 5, 19), None)
    for integrals in (no_virtuals, no_occupied):
        integrals.J_vv.close()


def test_cartesian_functions(water):
    mol = gto.M(atom=water.mol.atom, basis="cc-pvdz", cart=True, verbose=0)
    mf = scf.RHF(mol).run(conv_tol=1e-12)
    ours = mp2_energy(transform(mf, avas(mf, "O 2p")))
    assert ours == pytest.approx(pyscf_mp2_energy(mf, "cc-pvdz-ri"), abs=1e-8)


def test_repeated_fitting_functions_change_nothing(water):
    doubled = {symbol: 2 * gto.load("cc-pvdz-ri", symbol) for symbol in "OH"}
    integrals = transform(water, avas(water), doubled)
    assert len(integrals.J_ov) == 84
    assert mp2_energy(integrals) == pytest.approx(-0.203990044, abs=1e-7)


def test_nearly_dependent_bases(near_ghost):
    expected = pyscf_mp2_energy(near_ghost, "aug-cc-pvdz-ri")
    for dtype in (np.float64, np.float32):
        assert mp2_energy(transform(near_ghost, avas(near_ghost), dtype=dtype)) == pytest.approx(expected, abs=1e-7)


def test_float32_costs_under_a_tenth_of_a_microhartree(rhf):
    mf = rhf("tpa_1.xyz", "aug-cc-pvtz")
    double, single = (mp2_energy(transform(mf, avas(mf), dtype=dtype)) for dtype in (np.float64, np.float32))
    assert single == pytest.approx(double, abs=1e-7)


@pytest.mark.parametrize("spill", [False, True])
def test_predicted_memory_bounds_the_measured(rhf, spill):
    mf = rhf("tpa_2.xyz", "cc-pvtz")
    fragment = whole_space(mf)
    tracemalloc.start()
    transform(mf, fragment, dtype=np.float32, work_bytes=0, spill=spill).J_vv.close()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    storage = Storage(np.dtype(np.float32), spill, work_bytes=0)
    assert peak <= transform_memory({"o": 15, "v": 189, "Q": 504, "N": 204}, storage) <= 1.5 * peak
