"""Times a job on one worker and on two, sets the bytes moved beside the prediction, and projects a large job.

python benchmarks/cluster.py [measure] [project]     both by default; the loopback counter needs a quiet machine
"""

import sys
import time
from dataclasses import replace
from pathlib import Path

import psutil
from threadpoolctl import threadpool_limits

from mpccgen.calculation.calculation import Calculation
from mpccgen.calculation.planning import plan_job
from mpccgen.chem.packed import PackedStack, triangle
from mpccgen.cluster.scheduler import Cluster
from mpccgen.cluster.shares import Shape
from mpccgen.jobs.job import read_job
from mpccgen.jobs.settings import Settings
from mpccgen.jobs.stage import prepare
from mpccgen.runtime.memory import peak

MOLECULES = Path(__file__).parents[1] / "tests" / "molecules"
REPEATS = 2
CORES, RATE, BANDWIDTH = 32, 50e9, 1e9  # of a projected node: float32 flops a second on one core, bytes a second


def loopback_bytes():
    return sum(nic.bytes_sent for name, nic in psutil.net_io_counters(pernic=True).items() if name.startswith("lo"))


def held(dask_worker):
    return sum(value.nbytes for value in list(dask_worker.data.values()) if isinstance(value, PackedStack))


def measure():
    serial = prepare(MOLECULES / "tpa_3.xyz", Settings.of(basis="cc-pvtz", minao="sto-3g"))
    start = time.perf_counter()
    with serial.integrals:
        solution = serial.solve()
    print(f"tpa_3/cc-pVTZ, no cluster, {solution.plan.executor.threads} threads: {time.perf_counter() - start:.2f} s")
    runs = [
        [on_workers(serial, solution.e_corr, *setting) for setting in ((1, 1), (1, 2), (2, 1))] for _ in range(REPEATS)
    ]
    one_core, one_worker, two_workers = map(min, zip(*runs))
    print(f"Two one-thread workers against one, by the best of {REPEATS} runs each:")
    print(f"  {one_core / two_workers:.2f}x when the client has as many threads as the workers (OMP_NUM_THREADS=1)")
    print(f"  {one_worker / two_workers:.2f}x when it has two threads in both runs")


def on_workers(serial, e_corr, count, threads):
    cluster, marks, shards = Cluster(f"local:{count}x1"), [], {}
    with cluster.connected() as crew, threadpool_limits(threads):
        crew.client.wait_for_workers(count)  # in a command they start during the SCF
        calculation = Calculation(serial.integrals, serial.fragment, serial.choice, cluster=cluster)

        def observe(_):
            marks.append(loopback_bytes())
            shards.update(shards or crew.client.run(held))

        before, start = loopback_bytes(), time.perf_counter()
        cc = calculation.solve(observe=observe)
        seconds, moved = time.perf_counter() - start, loopback_bytes() - before
        peaks = crew.client.run(peak).values()
    plan, model = cc.plan, cc.plan.cluster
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
    job = read_job(MOLECULES / "s22_adenine_thymine_stacked.xyz", Settings.of(basis="def2-tzvpd", frozen="core"))
    for minao in ("sto-3g", None):
        sized = job.with_settings(minao=minao)
        sizes = sized.sizes()
        print(f"\nProjection, not a measurement: stacked adenine-thymine, --minao {minao or 'def2-svp'}, {sizes}")
        print(
            "| Nodes | Client, GB | Worker, GB | J_vv, GB | Moved, GB | Workers, s | Client, s | Transit, s | Sum, s |"
        )
        print("| --- " * 9 + "|")
        for nodes in (1, 2, 4, 8, 16, 32, 64):
            plan = plan_job(job.choice, sizes, job.molecule().nao, cluster=Shape(nodes, CORES))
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
