"""The local method on a cluster: the same energy, with the integrals divided, whichever worker is lost."""

import asyncio
import gc
import os
import signal

import numpy as np
import pytest
from embedded import mean_field
from local_runs import CAFFEINE, hartree_fock, local

from mpccgen.cluster import mapping
from mpccgen.cluster.scheduler import Cluster
from mpccgen.cluster.shares import Shape
from mpccgen.errors import InputError
from mpccgen.settings import Settings
from mpccgen.solve.choice import choose
from mpccgen.solve.local.accuracy import ACCURACIES
from mpccgen.solve.local.plan import plan_for
from mpccgen.solve.planning import Budget

WATER, METHOD = ("water", "cc-pvdz"), "lmpcc(t)"


@pytest.fixture(scope="module")
def cluster():
    with (own := Cluster("local:2x1")).connected() as own.crew:
        yield own


@pytest.fixture(scope="module")
def expected():
    return local(mean_field(*WATER), METHOD)


@pytest.fixture(autouse=True)
def small_arrays_travel_apart(monkeypatch):
    monkeypatch.setattr(mapping, "LARGE", 2_000)


def test_the_workers_give_the_same_energy_and_keep_nothing(cluster, expected):
    found = local(mean_field(*WATER), METHOD, options={"scheduler": cluster})
    assert found.plan.workers == 2 and found.e_corr == pytest.approx(expected.e_corr, abs=1e-10)
    assert found.uncertainty == pytest.approx(expected.uncertainty, abs=1e-10)
    gc.collect()
    assert not cluster.crew.client.sync(asyncio.sleep, 0.2) and not cluster.crew.client.futures


def test_an_open_shell_too(cluster):
    mf = hartree_fock("OH", [[0, 0, 0], [0, 0, 0.97]], multiplicity=2)
    found = local(mf, METHOD, options={"scheduler": cluster})
    assert found.plan.workers == 2 and found.e_corr == pytest.approx(local(mf, METHOD).e_corr, abs=1e-10)


def test_killed_workers_cost_only_their_tasks_and_their_integrals(cluster, expected):
    kills, shown = {("inner sweep 2", 1), ("triples' coupling", 1)}, []

    def progress(stage, done, total):
        shown.append((stage, done))
        if kill := next(((name, least) for name, least in kills if name == stage and done >= least), None):
            kills.remove(kill)
            os.kill(min(cluster.crew.client.run(os.getpid).values()), signal.SIGKILL)

    found = local(mean_field(*WATER), METHOD, options={"scheduler": cluster}, progress=progress)
    assert not kills and found.e_corr == pytest.approx(expected.e_corr, abs=1e-10)
    assert shown.count(("inner sweep 2", 1)) == shown.count(("inner sweep 1", 1)) == 1


def test_a_tasks_error_reaches_the_caller(cluster):
    with pytest.raises(np.linalg.LinAlgError):
        list(mapping.Mapper(cluster.crew).results(np.linalg.inv, [np.eye(2), np.zeros((2, 2))]))


def plan_on(workers, memory=np.inf):
    (own := Cluster("localhost:1")).shape = Shape(workers, 1, memory)  # it is never connected
    return plan_for(choose(METHOD), ACCURACIES["normal"], CAFFEINE, Settings(), Budget(cluster=own))


def test_the_plan_divides_the_integrals_and_the_time():
    one, two, many = map(plan_on, (1, 2, 16))
    assert many.lasting < one.lasting - 4 * 0.9 * CAFFEINE["Q"] * CAFFEINE["v"] ** 2 / 2
    assert many.worker_bytes < two.worker_bytes < one.worker_bytes and many.flops <= one.flops
    with pytest.raises(InputError, match="on each worker, but may use 500 MB"):
        plan_on(2, 5e8).check()
