"""Kernels on disk: compiled once, and never trusted unless whole."""

import logging
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from mpccgen.equations import ccsd

from mpccgen.solve.choice import choose
from mpccgen.solve.kernels import cache
from mpccgen.solve.kernels.keys import Key, Role
from mpccgen.solve.kernels.modules import module_of
from mpccgen.solve.low_levels import DENSE

SMALL = ccsd.remove(*(diagram.name for diagram in ccsd.diagrams if not diagram.everywhere))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv(cache.VARIABLE, str(tmp_path / "cache"))
    return tmp_path / "cache"


def test_a_method_compiles_once_and_says_so(caplog, monkeypatch):
    def compiles(method):
        caplog.clear()
        module_of.cache_clear()  # as in a new process
        with caplog.at_level(logging.INFO, "mpccgen"):
            assert module_of(Key(Role.RESIDUAL, choose(method), DENSE)).flops({"o": 2, "v": 3, "Q": 4}) > 0
        return "Compiling" in caplog.text

    assert [compiles(SMALL), compiles(SMALL), compiles(SMALL.named("renamed"))] == [True, False, False]
    assert compiles(SMALL.scale("driver", 2))
    assert not compiles("ccsd")
    monkeypatch.setattr(cache, "compiler_digest", lambda: "another release")
    assert compiles(SMALL)


def test_a_damaged_entry_is_not_read(folder):
    cache.write("other", "x = 2\n")
    (other,) = folder.iterdir()
    cache.write("key", "x = 1  # é\n")
    (path,) = set(folder.iterdir()) - {other}
    whole = path.read_bytes()
    assert cache.read("key") == "x = 1  # é\n"
    flipped = (whole[:n] + bytes([whole[n] ^ 1]) + whole[n + 1 :] for n in range(len(whole)))
    for content in [*(whole[:n] for n in range(len(whole))), *flipped, other.read_bytes()]:
        path.write_bytes(content)
        assert cache.read("key") is None
    cache.write("key", "x = 1\n")
    assert cache.read("key") == "x = 1\n"


@pytest.mark.skipif(sys.platform == "win32", reason="it has no such modes")
def test_an_entry_that_others_may_write_is_not_read(folder):
    cache.write("key", "x = 1\n")
    next(folder.iterdir()).chmod(0o666)
    assert cache.read("key") is None


def test_it_is_optional(folder, monkeypatch):
    folder.write_text("a file is in the way")
    cache.write("key", "x = 1\n")
    assert cache.read("key") is None
    monkeypatch.setenv(cache.VARIABLE, "off")
    cache.write("key", "x = 1\n")
    assert (cache.folder(), cache.read("key")) == (None, None)


def test_the_least_recently_used_entries_go_and_no_other_file(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 2500)
    for key in "ab":
        cache.write(key, key * 1000)
    (folder / "notes.py").write_text("#" * 5000)
    for path in folder.iterdir():
        os.utime(path, (0, 0))
    assert cache.read("a")
    cache.write("c", "c" * 1000)
    assert [bool(cache.read(key)) for key in "abc"] == [True, False, True]
    assert (folder / "notes.py").exists()


def test_jobs_that_share_it_see_only_whole_entries(folder):
    def job(number):
        cache.write("key", str(number % 10) * 200_000)
        return cache.read("key")

    with ThreadPoolExecutor(4) as pool:
        assert all(text == text[0] * 200_000 for text in pool.map(job, range(40)))
    assert len(list(folder.iterdir())) == 1


def test_a_shipped_method_runs_without_sympy_or_the_cache(folder):
    code = (
        "import sys, mpccgen; from pyscf import gto, scf;"
        "mf = scf.RHF(gto.M(atom='Li 0 0 0; H 0 0 1.6', basis='cc-pvdz', verbose=0)).run();"
        "fragment = mpccgen.avas(mf, minao='sto-3g', natural=1);"
        "[mpccgen.MPCC(mf, fragment, method=name).run() for name in ('mpcc', 'mpcc-cc2', 'ccsd', 'dcsd', 'mp2')];"
        "assert 'sympy' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
    assert not folder.exists()
