import os
import signal
import socket
import subprocess
import sys

import psutil
import pytest
from chemist import VALENCE, WATER, WATER_DIMER, forbid_scf

import mpccgen
from mpccgen.cluster import scheduler as cluster
from mpccgen.cluster.crew import Crew
from mpccgen.jobs.commands.interaction import interaction
from mpccgen.jobs.commands.run import run


def kill_one(crew):
    os.kill(crew.client.run(os.getpid)[crew.workers[-1]], signal.SIGKILL)


def kill_at(monkeypatch, method, call):
    """Kills a worker just before the client's nth call of one of the crew's methods. Returns each call's workers."""
    crews, original = [], getattr(Crew, method)

    def killing(self, *arguments):
        crews.append(self.workers)
        if len(crews) == call:
            kill_one(self)
        return original(self, *arguments)

    monkeypatch.setattr(Crew, method, killing)
    return crews


@pytest.mark.parametrize(("replaced", "method"), [(True, "gather"), (False, "send")])
def test_a_worker_killed_in_mid_iteration_costs_only_time(water, monkeypatch, replaced, method):
    expected, own = mpccgen.MPCC(*water).run().e_corr, cluster.Cluster("local:2x1")
    with own.connected() as crew:
        crew.persist(lambda: None)
        crews = kill_at(monkeypatch, method, 6)
        cc = mpccgen.MPCC(*water, scheduler=own if replaced else crew.client.scheduler.address).run()
    assert cc.e_corr == pytest.approx(expected, abs=1e-10)
    assert crews[0][-1] not in crews[-1]
    assert len(crews[-1]) == 1 + replaced


def test_a_job_on_a_killed_worker_is_run_again(monkeypatch):
    options = {"basis": "6-31g", "minao": "sto-3g"}
    crews = kill_at(monkeypatch, "check", 1)
    result = interaction(WATER_DIMER, **options, scheduler="local:2x1")
    assert crews
    assert result["kcal_per_mol"] == pytest.approx(interaction(WATER_DIMER, **options)["kcal_per_mol"], abs=1e-3)


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_only_loopback_is_open_and_nothing_is_left_behind(tmp_path, stop):
    script, scratch = tmp_path / "no_main_guard.py", tmp_path / "scratch"
    scratch.mkdir()
    script.write_text(
        "import signal\n"
        "from mpccgen.cluster.scheduler import Cluster\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "with Cluster('local:2').connected() as crew:\n"
        "    crew.persist(lambda: print(flush=True))\n"
        "    input()\n"
    )
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen([sys.executable, script], env=os.environ | {"TMPDIR": str(scratch)}, **pipes) as parent:
        assert parent.stdout.readline(), parent.stderr.read()
        workers = psutil.Process(parent.pid).children(recursive=True)
        for process in [psutil.Process(parent.pid), *workers]:  # one port each: Dask's own, and none for HTTP
            assert [c.laddr.ip for c in process.net_connections() if c.status == "LISTEN"] == ["127.0.0.1"]
        assert len(workers) == 2 and list(scratch.iterdir())
        parent.send_signal(stop)
        parent.wait()
    assert all(has_ended(worker) for worker in workers)
    assert not list(scratch.iterdir())


def has_ended(process):
    for _ in range(300):
        try:
            if process.status() == psutil.STATUS_ZOMBIE:  # no init may be there to collect it
                return True
            process.wait(0.1)
        except psutil.NoSuchProcess:
            return True
        except psutil.TimeoutExpired:
            pass
    return False


@pytest.mark.parametrize("accepts", [False, True])
def test_an_unreachable_scheduler_is_refused_before_the_scf(monkeypatch, accepts):
    forbid_scf(monkeypatch)
    monkeypatch.setattr(cluster, "CONNECTING", 0.3)
    with socket.socket() as mute:
        mute.bind(("127.0.0.1", 0))
        if accepts:
            mute.listen()
        with pytest.raises(mpccgen.InputError, match="Cannot reach a Dask scheduler"):
            run(WATER, **VALENCE, scheduler=f"tcp://127.0.0.1:{mute.getsockname()[1]}")


def test_workers_of_another_version_are_refused_before_the_scf(client, monkeypatch, tmp_path):
    forbid_scf(monkeypatch)
    (tmp_path / "mpccgen-0.0.1.dist-info").mkdir()
    (tmp_path / "mpccgen-0.0.1.dist-info" / "METADATA").write_text("Name: mpccgen\nVersion: 0.0.1\n")
    client(1).run(lambda: sys.path.insert(0, str(tmp_path)))
    with pytest.raises(mpccgen.InputError, match=r"has mpccgen 0\.0\.1, but this process has mpccgen"):
        run(WATER, **VALENCE, scheduler=client(1))


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(mpccgen.InputError, match=r"mpccgen\[dask\]"):
        run(WATER, **VALENCE, scheduler="local:2")


@pytest.mark.parametrize(
    "text", ["local:0", "local:-1", "local:two", "local:9999", "local:2x0", "local", "", "a b:1", 2]
)
def test_an_unreadable_scheduler_is_refused(text):
    with pytest.raises(mpccgen.InputError, match="Cannot read --scheduler"):
        cluster.Cluster(text)


def test_a_serial_run_does_not_load_dask():
    code = f"import mpccgen, sys; mpccgen.run({WATER!r}, 'sto-3g'); assert 'dask' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
