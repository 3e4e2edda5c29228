from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from chemist import MOLECULES, VALENCE, WATER
from distributed.comm.tcp import TCP
from embedded import embedding
from mpccgen.generated.mpcc import residual_exact_spectral_valence
from pyscf import gto, scf
from radicals import REFERENCES as OPEN_SHELLS
from radicals import embedding_of

import mpccgen
from mpccgen.cluster.shares import Shape, Spread
from mpccgen.jobs.commands.run import run
from mpccgen.runtime import Executor
from mpccgen.solve.choice import choose, is_shipped
from mpccgen.solve.planning import Budget, plan_for
from mpccgen.storage.packed import PackedStack, triangle

TPA_3 = {"o": 22, "v": 270, "I": 22, "A": 16, "Q": 726}


def solved(system, **options):
    return mpccgen.MPCC(*system, precision="double", **options).run()


def observed(mf, fragment, observe, client):
    return embedding(mf, fragment, precision="double", scheduler=client).solve(observe=observe)


@pytest.mark.parametrize("workers", [1, 2, 3])
def test_workers_give_the_serial_energy_and_each_holds_its_share(water, client, workers, monkeypatch):
    serial, shards = solved(water), {}

    def look(_):
        def held(dask_worker):
            return sum({id(x): x.nbytes for x in list(dask_worker.data.values()) if hasattr(x, "unpack")}.values())

        shards.update(client(workers).run(held))

    client(workers)
    monkeypatch.setattr(Executor, "run_batches", lambda *_: pytest.fail("a loop ran on the client"))
    monkeypatch.setattr(PackedStack, "__init__", lambda *_: pytest.fail("the client made integrals"))
    cc = observed(*water, look, client(workers))
    assert cc.e_corr == pytest.approx(serial.e_corr, abs=1e-10)
    assert cc.e_mp2 == pytest.approx(serial.e_mp2, abs=1e-10)
    assert list(shards.values()) == [8 * serial.n_aux * triangle(serial.fragment.n_vir) // workers] * workers


@pytest.mark.parametrize(
    "options",
    [{"method": "ccsd"}, {"method": "mp2"}, {"method": "mpcc-cc2"}, {"form": "laplace"}, {"low_level": "boundary"}],
    ids=str,
)
def test_every_route_gives_the_serial_energy(water, client, options):
    expected = solved(water, **options).e_corr
    assert solved(water, scheduler=client(3), **options).e_corr == pytest.approx(expected, abs=1e-9)


def test_a_users_method_travels_by_value(water, client):
    own = choose(drop="EPV")
    cc = solved(water, method=own, scheduler=client(2))
    assert not is_shipped(own)
    assert cc.e_corr == pytest.approx(solved(water, method=own).e_corr, abs=1e-10)


def test_a_molecule_with_no_virtual_orbital(client):
    mf = scf.RHF(gto.M(atom="He", basis="sto-3g", verbose=0)).run()
    assert solved((mf,), method="ccsd", auxbasis="def2-svp-ri", scheduler=client(3)).e_corr == 0


def test_predicted_bytes_are_those_that_dask_sends(client, monkeypatch):
    mf = scf.RHF(gto.M(atom=str(MOLECULES / "tpa_1.xyz"), basis="cc-pvdz", verbose=0)).density_fit().run()
    dask, totals = client(3), []

    def count_writes():
        write, TCP.written = TCP.write, 0

        async def counted(*arguments, **options):
            size = await write(*arguments, **options)
            TCP.written += size
            return size

        TCP.write = counted

    def note(_):
        totals.append(TCP.written + sum(dask.run(lambda: TCP.written).values()))

    monkeypatch.setattr(TCP, "write", TCP.write)  # so that it is put back
    count_writes()
    dask.run(count_writes)
    cc = embedding(mf, mpccgen.avas(mf, minao="sto-3g"), precision="double", scheduler=dask)
    cc.solve(observe=note)
    assert cc.solution.plan.cluster.iteration_bytes == pytest.approx(np.diff(totals).mean(), rel=0.2)


def test_a_dry_run_starts_no_worker(monkeypatch):
    monkeypatch.setattr("mpccgen.cluster.local.local_cluster", None)
    one, four = (run(WATER, **VALENCE, dry_run=True, scheduler=f"local:{n}")["cluster"] for n in (1, 4))
    assert (one["workers"], four["workers"]) == (1, 4)
    assert four["shard_bytes"] * 4 == one["shard_bytes"]
    assert four["iteration_bytes_moved"] > one["iteration_bytes_moved"] > 0
    assert min(four["iteration_seconds"].values()) > 0


def on(shape):
    return Budget(cluster=shape and SimpleNamespace(shape=shape))


def test_the_plan_counts_j_vv_on_the_workers_only():
    sizes = {"o": 10, "v": 1000, "I": 4, "A": 8, "Q": 2500}
    serial, remote, local = (
        plan_for(choose(), sizes, budget=on(shape)) for shape in (None, Shape(8), Shape(8, local=True))
    )
    alike = replace(remote.executor, threads=local.executor.threads)
    J_vv = 2500 * triangle(1000) * 4
    assert remote.bytes < J_vv / 4 < J_vv < serial.bytes
    assert J_vv / 8 < remote.cluster.worker_bytes < J_vv / 4
    assert local.bytes == replace(remote, executor=alike).bytes + 8 * remote.cluster.worker_bytes
    with pytest.raises(mpccgen.InputError, match="on each worker"):
        (budget := on(Shape(2, memory=2e9))).check(plan_for(choose(), sizes, budget=budget))


@pytest.mark.parametrize("threads", [[1], [1, 1], [1, 3], [2] * 7, [1] * 500])
def test_every_tile_goes_to_one_worker_in_even_shares(threads):
    loop = residual_exact_spectral_valence.cost_at(TPA_3).loops[1]
    spread = Spread(shape=Shape(len(threads), min(threads)))
    batches, tiles = spread.batches(loop, threads), spread.tiles(loop)
    assert [tile for batch in batches for tile in batch] == tiles
    for batch, count in zip(batches, threads):
        assert len(batch) == pytest.approx(len(tiles) * count / sum(threads), abs=1.5, rel=0.1)


def test_the_triples_spread_over_the_workers_in_batches(water, client, monkeypatch):
    expected = solved(water, method="mpcc(t)").corrections
    monkeypatch.setattr("mpccgen.runtime.resumable.SECONDS", 0)
    client(2)
    monkeypatch.setattr(Executor, "run_batches", _only_small_loops(Executor.run_batches))
    assert solved(water, method="mpcc(t)", scheduler=client(2)).corrections == pytest.approx(expected, abs=1e-10)


def _only_small_loops(run_batches):
    def run(executor, body, loop, *rest):
        assert not loop.thin, "the triples ran on the client"
        run_batches(executor, body, loop, *rest)

    return run


def test_an_open_shell_has_a_shard_of_each_spin_on_each_worker(client):
    line = "oh.xyz --basis cc-pvdz --multiplicity 2 --minao sto-3g --method 'mpcc(t)'"
    spread = embedding_of(line, scheduler=client(2)).run(conv_tol=1e-7)
    assert spread.e_corr == pytest.approx(OPEN_SHELLS[line]["e_corr"], abs=1e-8)
