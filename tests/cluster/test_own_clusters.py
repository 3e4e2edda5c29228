"""Clusters that Dask's own tools start."""

import dask
import pytest
from distributed import Client, LocalCluster

import mpccgen
from mpccgen.cluster import scheduler

OPTIONS = {"processes": False, "threads_per_worker": 1, "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}


def test_a_worker_that_spills_everything_to_disk_finishes_its_job(water, tmp_path):
    limits = {"target": 1e-9, "spill": False, "pause": False, "terminate": False}
    with (
        dask.config.set({f"distributed.worker.memory.{name}": value for name, value in limits.items()}),
        LocalCluster(n_workers=1, memory_limit="4GB", local_directory=str(tmp_path), **OPTIONS) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        energy = mpccgen.MPCC(*water, scheduler=client).run().e_corr
        assert cluster.workers[0].data.cumulative_metrics["disk-read", "count"] > 0
    assert energy == pytest.approx(mpccgen.MPCC(*water).run().e_corr, abs=1e-9)


def test_an_adaptive_cluster_without_workers_is_told_why_not(water, monkeypatch):
    monkeypatch.setattr(scheduler, "FIRST_WORKER", 0)
    with LocalCluster(n_workers=0, **OPTIONS) as cluster, Client(cluster, set_as_default=False) as client:
        cluster.adapt(minimum=0, maximum=1)
        with pytest.raises(mpccgen.InputError, match=r"adaptive.*minimum above 0"):
            mpccgen.MPCC(*water, scheduler=client).run()
