"""The local method's time and memory, beside its own estimate, and beside another program's time if one is given."""

import argparse
import json
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from measure import MOLECULES, describe_machine, table

from mpccgen.settings import Settings
from mpccgen.solve.local.accuracy import ACCURACIES
from mpccgen.solve.local.expected import expected_shapes


def output(command: list[str], threads: int) -> str:
    environment = os.environ | dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
    done = subprocess.run([sys.executable, *command], env=environment, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{' '.join(command)} failed:\n{done.stderr[-2000:]}")
    return done.stdout


def ours(job: argparse.Namespace, threads: int, more: str) -> dict[str, Any]:
    options = f"--basis {job.basis} --method lmpcc-t --frozen core --stability skip --json {more}"
    return json.loads(output(["-m", "mpccgen", "run", str(job.molecule), *options.split()], threads))


def rows(job: argparse.Namespace, runs: list[dict[str, Any]]) -> Iterator[list[object]]:
    """Each speed-up is over the first run of its kind."""
    ways = [(f"{n} threads", n, f"--max-memory {job.gigabytes}GB") for n in job.threads]
    ways += [
        (f"{n} workers", 1, f"--max-memory {job.gigabytes * (n + 1)}GB --scheduler local:{n}x1") for n in job.workers
    ]
    first: dict[bool, float] = {}
    for name, threads, more in ways:
        expected, found = ours(job, threads, f"{more} --dry-run"), ours(job, threads, more)
        runs.append(found)
        seconds = [each["seconds"]["correlation"] for each in (found, expected)]
        peaks = [each["peak_memory_bytes"] / 1e9 for each in (found, expected)]
        speed = first.setdefault("--scheduler" in more, seconds[0]) / seconds[0]
        figures = ["{:.0f} ({:.0f})".format(*seconds), f"{speed:.2f}", "{:.2f} ({:.2f})".format(*peaks)]
        yield [name, *figures, f"{found['seconds']['scf']:.0f}", f"{found['e_corr']:.8f} ± {found['uncertainty']:.1e}"]


def sizes(run: dict[str, Any]) -> Iterator[list[object]]:
    accuracy, whole = ACCURACIES[Settings().accuracy], {"o": run["n_occ"], "v": run["n_vir"], "Q": run["n_aux"]}
    for level in ("inner", "outer"):
        shapes = expected_shapes(getattr(accuracy, level), whole)
        for name, size in (("partners", "I"), ("virtuals", "A"), ("fitting", "X")):
            found, expected = run["local"][level][name], [getattr(shape, size) for shape in shapes]
            mean = sum(expected) / len(expected)
            yield [level, name, f"{found['mean']:.0f} ({mean:.0f})", f"{found['largest']} ({max(expected)})"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--molecule", type=Path, default=MOLECULES / "caffeine.xyz")
    parser.add_argument("--basis", default="def2-tzvp")
    parser.add_argument("--gigabytes", type=float, default=5, help="for each process")
    parser.add_argument("--threads", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--workers", type=int, nargs="*", default=[], help="also on so many one-thread Dask workers")
    parser.add_argument("--peer", help='a script that takes XYZ and BASIS, and prints JSON with its stages\' "seconds"')
    job, runs = parser.parse_args(), list[dict[str, Any]]()
    describe_machine()
    header = ["On", "Seconds after the SCF", "Speed-up", "Peak, GB", "SCF, s", "E(corr)"]
    table(f"{job.molecule.stem} in {job.basis}; estimates in brackets", header, rows(job, runs))
    table(
        "Stages of the first run",
        ["Stage", "Seconds"],
        ([x, f"{s:.0f}"] for x, s in runs[0]["local"]["seconds"].items()),
    )
    table("Fragments", ["Level", "Size", "Mean", "Largest"], sizes(runs[0]))
    if job.peer:
        peer = sum(json.loads(output([job.peer, str(job.molecule), job.basis], 1).splitlines()[-1])["seconds"].values())
        ratio = runs[0]["seconds"]["correlation"] / max(peer, 0.1)
        print(f"\nThe peer's stages take {peer:.0f} s on one thread. Our first run takes {ratio:.2f} of that.")


if __name__ == "__main__":
    main()
