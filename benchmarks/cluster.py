"""Times two jobs on one worker and on two, sets the bytes moved beside the prediction, and projects a large job.

python benchmarks/cluster.py [measure] [project]     both by default; the loopback counter needs a quiet machine
"""

import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import psutil
from distributed import Client
from threadpoolctl import threadpool_limits

from mpccgen.cluster.scheduler import Cluster
from mpccgen.cluster.shares import Shape
from mpccgen.jobs.job import read_job, read_settings
from mpccgen.methods.embedding import Embedding
from mpccgen.methods.embedding.needs import expected_sizes
from mpccgen.methods.reference import Reference
from mpccgen.runtime.memory import peak
from mpccgen.solve.planning import Budget, plan_for
from mpccgen.storage.packed import PackedStack, triangle

MOLECULES = Path(__file__).parents[1] / "tests" / "molecules"
REPEATS = 2
SETTINGS = ((1, 1), (1, 2), (2, 2))  # workers, and the client's threads
CORES, RATE, BANDWIDTH = 32, 50e9, 1e9  # of a projected node: float32 flops a second on one core, bytes a second


def loopback_bytes():
    return sum(nic.bytes_sent for name, nic in psutil.net_io_counters(pernic=True).items() if name.startswith("lo"))


def held(dask_worker):
    return sum(value.nbytes for value in list(dask_worker.data.values()) if isinstance(value, PackedStack))


@contextmanager
def dask_cluster(count):
    """Dask's own commands, as the manual has them, so that each one-thread worker runs under a nanny."""
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        file = str(Path(folder, "scheduler.json"))
        shared = [
            "--scheduler-file",
            file,
            "--host",
            "127.0.0.1",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
        ]
        for command in (["scheduler", "--port", "0"], ["worker", "--nworkers", str(count), "--nthreads", "1"]):
            process = subprocess.Popen([sys.executable, "-m", "dask", *command, *shared], stderr=subprocess.DEVNULL)
            stack.enter_context(process)
            stack.callback(process.send_signal, signal.SIGINT)
        client = stack.enter_context(Client(scheduler_file=file))
        client.wait_for_workers(count)
        client.run(import_module, "mpccgen.cluster.integrals")
        yield client


def measure():
    for molecule, minao in (("tpa_3", "sto-3g"), ("tpa_2", None)):
        settings = read_settings(basis="cc-pvtz", minao=minao, method="mpcc", frozen=0, stability="check")
        serial = read_job(MOLECULES / f"{molecule}.xyz", settings).unsolved()
        start = time.perf_counter()
        with serial.reference:
            solution = serial.solve()
        seconds, threads = time.perf_counter() - start, solution.plan.threads
        print(f"\n{molecule}, --minao {minao or 'def2-svp'}, no cluster, {threads} threads: {seconds:.2f} s")
        runs = [[on_workers(serial, solution.e_corr, *setting) for setting in SETTINGS] for _ in range(REPEATS)]
        best = dict(zip(SETTINGS, map(min, zip(*runs))))
        print(f"Two one-thread workers against one, by the best of {REPEATS} runs each:")
        print(f"  {best[1, 1] / best[2, 2]:.2f}x when the client has as many threads as the workers")
        print(f"  {best[1, 2] / best[2, 2]:.2f}x when it has two threads in both runs")


def on_workers(serial, e_corr, count, threads):
    marks, shards = [], {}
    with dask_cluster(count) as client, threadpool_limits(threads):
        settings = serial.settings.replace(scheduler=Cluster(client))
        calculation = Embedding(Reference(serial.mf, settings), serial.method, settings, fragment=serial.fragment)

        def observe(_):
            marks.append(loopback_bytes())
            shards.update(shards or client.run(held))

        before, start = loopback_bytes(), time.perf_counter()
        cc = calculation.solve(observe=observe)
        seconds, moved = time.perf_counter() - start, loopback_bytes() - before
        peaks = client.run(peak).values()
    plan, model = calculation.solution.plan, calculation.solution.plan.cluster
    whole = plan.sizes["Q"] * triangle(plan.sizes["v"]) * plan.dtype.itemsize
    each = (marks[-1] - marks[0]) / (len(marks) - 1)
    print(f"{count} worker(s), {plan.executor.threads} thread(s) on the client: {cc.e_corr - e_corr:+.1e} Eh")
    print(f"  time: {seconds:.2f} s (predicted {plan.seconds:.2f})")
    print(f"  shares of J_vv: {', '.join(f'{size / whole:.0%}' for size in shards.values())} of {whole / 1e6:.0f} MB")
    print(f"  peak of a worker: {max(peaks) / 1e6:.0f} MB (predicted {model.worker_bytes / 1e6:.0f})")
    print(f"  moved in an iteration: {each / 1e6:.0f} MB (predicted {model.iteration_bytes / 1e6:.0f})")
    predicted = model.setup_bytes + plan.iterations * model.iteration_bytes
    print(f"  moved in the run: {moved / 1e6:.0f} MB (predicted {predicted / 1e6:.0f})")
    return seconds


def project():
    settings = read_settings(basis="def2-tzvpd", method="mpcc", frozen="core")
    job = read_job(MOLECULES / "s22_adenine_thymine_stacked.xyz", settings)
    for minao in ("sto-3g", None):
        sizes = expected_sizes(job.mol, job.method, settings.replace(minao=minao))
        print(f"\nProjection, not a measurement: stacked adenine-thymine, --minao {minao or 'def2-svp'}, {sizes}")
        print(
            "| Nodes | Client, GB | Worker, GB | J_vv, GB | Moved, GB | Workers, s | Client, s | Transit, s | Sum, s |"
        )
        print("| --- " * 9 + "|")
        for nodes in (1, 2, 4, 8, 16, 32, 64):
            plan = plan_for(job.method, sizes, budget=Budget(cluster=SimpleNamespace(shape=Shape(nodes, CORES))))
            plan = replace(plan, executor=replace(plan.executor, threads=CORES))
            model = plan.cluster
            seconds = model.iteration_seconds(RATE, BANDWIDTH)
            amounts = (plan.bytes, model.worker_bytes, model.shard_bytes, model.iteration_bytes)
            times = (seconds["workers"], seconds["client"], seconds["transfer"], sum(seconds.values()))
            cells = [str(nodes), *(f"{size / 1e9:.1f}" for size in amounts), *(f"{value:.0f}" for value in times)]
            print(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    parts = {"measure": measure, "project": project}
    if unknown := set(sys.argv[1:]) - parts.keys():
        sys.exit(f"Unknown part {unknown.pop()!r}. Choose from: measure, project.")
    for name in sys.argv[1:] or parts:
        parts[name]()
