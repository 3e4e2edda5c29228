"""The threads and the memory that there are."""

import os
import subprocess
import sys
import threading
from dataclasses import replace

import numpy as np
import pytest
from chemist import WATER

from mpccgen.runtime import libraries, limits, memory, threads
from mpccgen.runtime.threads import THREAD_VARIABLES, default_threads, each, team, team_size

linux = pytest.mark.skipif(sys.platform != "linux", reason="it uses Linux's own interfaces")
MB = 10**6


def python(code, **variables):
    environment = {name: value for name, value in os.environ.items() if name not in THREAD_VARIABLES} | variables
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.fixture
def groups(tmp_path, monkeypatch):
    def make(membership, files):
        for name, text in (files | {"membership": membership}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(limits, "GROUPS", tmp_path)
    monkeypatch.setattr(limits, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    return make


@linux
def test_libraries_loaded_late_are_serial_in_each_of_the_teams_threads_and_get_their_own_back():
    code = """
import threading
from threadpoolctl import threadpool_info
from mpccgen.runtime.threads import each, team
together = threading.Barrier(2)
def most(_):
    together.wait()
    return max(library["num_threads"] for library in threadpool_info())
with team(2):
    each(most, range(2))
    import scipy.special, pyscf.lib
    with_them = [library["num_threads"] for library in threadpool_info()]
    print(*each(most, range(2)), max(library["num_threads"] for library in threadpool_info()))
print(pyscf.lib.num_threads(), max(with_them), len({library["num_threads"] for library in threadpool_info()
    if library.get("threading_layer") == "pthreads"}))
"""
    assert python(code, OMP_NUM_THREADS="2") == ["1", "1", "1", "2", "2", "1"]


def test_the_blas_stays_serial_until_the_last_of_two_teams_ends():
    before, entered, left, seen = default_threads(), threading.Event(), threading.Event(), []

    def second():
        with team(1):
            entered.set()
            left.wait()
            seen.extend(library.num_threads for library in libraries.loaded().blas)

    thread = threading.Thread(target=second)
    with team(1):
        thread.start()
        entered.wait()
        assert default_threads() == before
    left.set()
    thread.join()
    assert set(seen) <= {1}
    assert default_threads() == before


@pytest.mark.parametrize(
    ("variables", "count"),
    [
        ({}, 16),
        ({"OMP_NUM_THREADS": "3,2"}, 3),
        ({"OMP_NUM_THREADS": "3", "VECLIB_MAXIMUM_THREADS": "5"}, 5),
        ({"OMP_NUM_THREADS": "100"}, 16),
        ({"OMP_NUM_THREADS": "many", "MKL_NUM_THREADS": "0"}, 16),
    ],
)
def test_the_environment_counts_where_no_blas_is_seen(variables, count, monkeypatch):
    unseen = replace(libraries.loaded(), blas=(), most_callers=sys.maxsize)
    monkeypatch.setattr(threads, "loaded", lambda: unseen)
    monkeypatch.setattr(threads, "_system_threads", lambda _: 16)
    monkeypatch.setattr(os, "environ", variables)
    assert default_threads() == count


def test_a_team_has_no_more_threads_than_openblas_has_buffers():
    if "openblas" not in np.show_config("dicts")["Build Dependencies"]["blas"]["name"]:
        pytest.skip("NumPy has another BLAS")
    with team(100_000):
        assert team_size() == libraries.loaded().most_callers <= 1024
        assert each(abs, [-1, -2]) == [1, 2]


@pytest.mark.parametrize(
    ("membership", "files", "count"),
    [
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, 3),
        ("0::/", {"cpu.max": "max 100000"}, 16),
        ("3:cpu,cpuacct:/a", {"cpu,cpuacct/cpu.cfs_quota_us": 50000, "cpu,cpuacct/cpu.cfs_period_us": 100000}, 1),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, 16),
    ],
)
def test_cpu_quotas(membership, files, count, groups):
    groups(membership, files)
    assert limits.cores() == count


def test_a_group_leaves_what_others_do_not_use_below_its_lower_limit(groups):
    files = {"memory.max": 900 * MB, "memory.high": 800 * MB, "memory.current": 700 * MB, "step/memory.max": "max"}
    files["memory.stat"] = f"anon {300 * MB}\nactive_file {150 * MB}\ninactive_file {250 * MB}"
    groups("0::/job/step", {f"job/{name}": text for name, text in files.items()})
    assert limits.group_memory(held=100 * MB) == 600 * MB


def test_so_does_a_group_of_the_first_version(groups):
    files = {"limit_in_bytes": 900 * MB, "usage_in_bytes": 700 * MB}
    files["stat"] = f"inactive_file 0\ntotal_inactive_file {400 * MB}"
    groups("4:memory:/job", {f"memory/job/memory.{name}": text for name, text in files.items()})
    assert limits.group_memory(held=100 * MB) == 700 * MB
    assert memory.allowed() <= max(900 * MB, memory.resident() + MB)


@linux
def test_under_ulimit_v_what_is_allowed_can_be_had():
    code = """
import os, resource, numpy as np
from mpccgen.runtime import memory, threads
resource.setrlimit(resource.RLIMIT_AS, (10**9, 10**9))
room = memory.allowed() - memory.resident()
block, square = np.empty(room, np.uint8), np.ones((300, 300))
with threads.team(threads.default_threads()):
    threads.each(lambda _: square @ square, range(4))
print(room, threads.default_threads())
"""
    room, count = map(int, python(code, OMP_NUM_THREADS="2"))
    assert 300 * MB < room < 1000 * MB
    assert count == 1


@linux
def test_a_child_forked_after_a_threaded_run_gives_the_same_energy():
    code = f"""
import os, signal, mpccgen
def energy():
    return mpccgen.run({WATER!r}, "6-31g", method="mp2")["e_corr"]
parents = energy()
if not os.fork():
    signal.alarm(60)
    os._exit(abs(energy() - parents) > 1e-8)
print(os.wait()[1])
"""
    assert python(code, OMP_NUM_THREADS="2") == ["0"]


def test_a_run_needs_none_of_the_calls_that_windows_lacks():
    code = f"""
import os, sys, pyscf.scf, psutil
sys.modules.update(resource=None, fcntl=None)
for name in ("preadv", "pwrite", "fork", "register_at_fork", "sched_getaffinity"):
    vars(os).pop(name, None)
import mpccgen.cli.app
print(mpccgen.run({WATER!r}, "6-31g", minao="sto-3g")["converged"])
"""
    assert python(code, OMP_NUM_THREADS="1") == ["True"]


@linux
def test_the_setting_of_dasks_nanny_is_undone():
    code = """
import resource, numpy as np
from mpccgen.runtime import memory
def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        np.ones(100_000)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before
print(faults(), memory.pool_freed_blocks() or faults())
"""
    before, after = map(int, python(code, MALLOC_TRIM_THRESHOLD_="65536", OMP_NUM_THREADS="1"))
    assert after < before / 10


def test_the_peak_outlasts_the_array():
    code = """
import numpy as np
from mpccgen.runtime import memory
np.ones(50_000_000, np.uint8)
print(memory.peak() - memory.resident())
"""
    assert int(python(code, OMP_NUM_THREADS="1")[0]) == pytest.approx(50 * MB, rel=0.1)
