"""The local method's time and memory, with `--dry-run`'s estimates in brackets, as Markdown.

Each finished run is saved, so the same command resumes. Delete the file of results after a change to the program.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from measure import MOLECULES, describe_machine, exponent, table, timed
from threadpoolctl import threadpool_limits

from mpccgen.chem.input.xyz import read_xyz
from mpccgen.files import replace_file
from mpccgen.settings import Settings
from mpccgen.solve.local.accuracy import ACCURACIES
from mpccgen.solve.local.expected import expected_shapes

Run = dict[str, Any]

SMALL = Path(__file__).parent / "accuracy"
CAFFEINE, CHAINS = MOLECULES / "caffeine.xyz", (MOLECULES / "c14h30_linear.xyz", MOLECULES / "c22h46_linear.xyz")
GIGABYTES = {
    SMALL / "ethene.xyz": 5,
    SMALL / "cyclopentadiene.xyz": 5,
    SMALL / "benzene.xyz": 5,
    SMALL / "naphthalene.xyz": 5,
    CAFFEINE: 5,
    CHAINS[0]: 4,  # so little that both chains keep their integrals on disk
    MOLECULES / "penicillin_v.xyz": 12,
    CHAINS[1]: 9,
    MOLECULES / "raffinose.xyz": 16,
}
PARENTS = SMALL / "octane.xyz", SMALL / "norbornene.xyz"  # the second leaves a vinyl radical, with large singles
LARGEST_CANONICAL = 250  # basis functions, over which canonical CCSD(T) is estimated and not run
HEADER = ["SCF, s", "After it, s", "TFlop", "Peak, GB", "E(corr)"]


@dataclass
class Bench:
    basis: str
    results: Path

    def run(self, molecule: Path, threads: int, options: str) -> Run:
        """A run's document, with its dry run's under "expected". Local workers share the threads."""
        saved, key = self.saved(), f"{molecule.stem} {self.basis} {threads} threads {options}"
        if key not in saved:
            own = 1 if "--scheduler" in options else threads
            with threadpool_limits(threads):
                saved[key] = timed(self._command(molecule, options), **_on(own))
            saved[key]["expected"] = self.estimate(molecule, own, options)
            replace_file(str(self.results), json.dumps(saved).encode())
        return saved[key]

    def estimate(self, molecule: Path, threads: int, options: str) -> Run:
        return json.loads(_output(self._command(molecule, f"{options} --dry-run"), threads))

    def saved(self) -> dict[str, Run]:
        return json.loads(self.results.read_text()) if self.results.exists() else {}

    def _command(self, molecule: Path, options: str) -> list[str]:
        return ["-m", "mpccgen", "run", str(molecule), "--basis", self.basis, "--json", *options.split()]


def _on(threads: int) -> dict[str, str]:
    return dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))


def _output(command: list[str], threads: int) -> str:
    done = subprocess.run([sys.executable, *command], env=os.environ | _on(threads), capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{' '.join(command)} failed:\n{done.stderr[-2000:]}")
    return done.stdout


def seconds(run: Run) -> float:
    return run["seconds"]["correlation"]


def figures(run: Run) -> list[str]:
    both = run, run["expected"]
    times = ["{:.0f} ({:.0f})".format(*(own["seconds"][step] for own in both)) for step in ("scf", "correlation")]
    peaks = "{:.1f} ({:.1f})".format(*(own["peak_memory_bytes"] / 1e9 for own in both))
    return [*times, f"{run['tflop']:.1f}", peaks, f"{run['e_corr']:.6f} ± {run['uncertainty']:.6f}"]


def fragments(run: Run) -> Iterator[list[object]]:
    accuracy, whole = ACCURACIES[Settings().accuracy], {"o": run["n_occ"], "v": run["n_vir"], "Q": run["n_aux"]}
    whole["H"] = read_xyz(run["name"])[0].symbols.count("H")
    for level in ("inner", "outer"):
        shapes = expected_shapes(getattr(accuracy, level), whole)
        for name, size in (("partners", "I"), ("virtuals", "A"), ("fitting", "X")):
            found, expected = run["local"][level][name], [getattr(shape, size) for shape in shapes]
            mean = sum(expected) / len(expected)
            yield [level, name, f"{found['mean']:.0f} ({mean:.0f})", f"{found['largest']} ({max(expected)})"]


def side_by_side(title: str, runs: dict[int, Run]) -> None:
    rows = ([count, *figures(run), f"{seconds(runs[1]) / seconds(run):.2f}"] for count, run in runs.items())
    table(f"{Path(runs[1]['name']).stem} on {title.lower()}", [title, *HEADER, "Speed-up"], rows)


def threads(bench: Bench, args: argparse.Namespace) -> None:
    runs = {count: bench.run(args.molecule, count, "--max-memory 5GB") for count in (1, 2)}
    side_by_side("Threads", runs)
    stages = (
        [name, *(f"{run['local']['seconds'][name]:.0f}" for run in runs.values())]
        for name in runs[1]["local"]["seconds"]
    )
    table("Seconds of each stage", ["Stage", "1 thread", "2 threads"], stages)
    table("Fragments", ["Level", "Size", "Mean", "Largest"], fragments(runs[1]))
    if args.peer:
        peer = sum(
            json.loads(_output([args.peer, str(args.molecule), bench.basis], 1).splitlines()[-1])["seconds"].values()
        )
        print(f"\nThe peer's stages take {peer:.0f} s on one thread, and ours {seconds(runs[1]) / peer:.2f} of that.")


def workers(bench: Bench, args: argparse.Namespace) -> None:
    def options(count: int) -> str:
        return f"--max-memory {5 * (count + 1)}GB --scheduler local:{count}x1"

    side_by_side("Workers", {count: bench.run(args.molecule, count, options(count)) for count in (1, 2)})
    one, many = (seconds(bench.estimate(args.molecule, 1, options(count))) for count in (1, 64))
    print(f"\nThe cost model gives {many:.0f} s for 64 workers, which is {one / many:.1f} times as fast as one.")


def sizes(bench: Bench, args: argparse.Namespace) -> None:
    runs = {path: bench.run(path, 2, f"--max-memory {limit}GB") for path, limit in GIGABYTES.items()}
    canonical = [
        bench.run(path, 2, "--method ccsd-t")
        if run["n_ao"] <= LARGEST_CANONICAL
        else bench.estimate(path, 2, "--method ccsd-t --max-memory 2000GB")
        for path, run in runs.items()
    ]
    rows = (
        [path.stem, run["n_ao"], *figures(run), ("({:.0f})" if own.get("dry_run") else "{:.0f}").format(seconds(own))]
        for (path, run), own in zip(runs.items(), canonical)
    )
    table(f"Sizes in {bench.basis}, on two threads", ["Molecule", "Functions", *HEADER, "Canonical, s"], rows)
    chains = [runs[path] for path in CHAINS]
    for name, values in (("time", map(seconds, chains)), ("peak", (run["peak_memory_bytes"] for run in chains))):
        print(
            f"\nBetween the chains the {name} grows as N^{exponent([run['n_ao'] for run in chains], list(values)):.2f}."
        )
    draw(list(runs.values()), canonical, f"Basis functions, in {bench.basis}", args.plot)


def radicals(bench: Bench, _: argparse.Namespace) -> None:
    """Each parent loses its last atom, which is a hydrogen."""

    def row(parent: Path, folder: str) -> list[object]:
        count, _, *atoms = parent.read_text().splitlines()
        radical = Path(folder, f"{parent.stem}_radical.xyz")
        radical.write_text("\n".join([str(int(count) - 1), "multiplicity=2", *atoms[: int(count) - 1]]))
        closed, opened = (bench.run(path, 2, "--max-memory 12GB") for path in (parent, radical))
        return [parent.stem, *figures(opened), f"{opened['s_squared']:.2f}", f"{seconds(opened) / seconds(closed):.1f}"]

    with tempfile.TemporaryDirectory() as folder:
        rows = (row(parent, folder) for parent in PARENTS)
        table(f"Radicals in {bench.basis}", ["Parent", *HEADER, "<S^2>", "Over the parent's time"], rows)


def draw(local: list[Run], canonical: list[Run], label: str, path: Path) -> None:
    from matplotlib.figure import Figure

    def points(runs: list[Run]) -> list[list[float]]:
        return [[run["n_ao"] for run in runs], [seconds(run) for run in runs]]

    axes = (figure := Figure(figsize=(7, 3.8), layout="constrained")).subplots()
    axes.loglog(*points(canonical), "C1o:", mfc="white", label="canonical CCSD(T), estimated")
    axes.loglog(*points([run for run in canonical if not run.get("dry_run")]), "C1o-", label="canonical CCSD(T)")
    axes.loglog(*points(local), "C0o-", label="lmpcc(t)")
    for run, point in zip(local, zip(*points(local))):
        if (name := Path(run["name"]).stem) in ("caffeine", "penicillin_v", "raffinose"):
            axes.annotate(name.replace("_v", " V"), point, (0, 8), textcoords="offset points", ha="center", color="C0")
    times = {"1 s": 1, "1 min": 60, "1 hour": 3600, "1 day": 86400, "1 month": 30 * 86400}
    axes.set_yticks(list(times.values()), list(times))
    axes.set_xticks(ticks := [60, 100, 200, 400, 800, 1600], map(str, ticks))
    axes.set(xlabel=label, ylabel="Time after the SCF, on two cores")
    axes.minorticks_off()
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=120)


def main() -> None:
    parts = {part.__name__: part for part in (threads, workers, sizes, radicals)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--molecule", type=Path, default=CAFFEINE, help="for threads and workers")
    parser.add_argument("--basis", default="def2-tzvp")
    parser.add_argument("--peer", help='a script that takes XYZ and BASIS, and prints JSON with its stages\' "seconds"')
    parser.add_argument("--results", type=Path, default=Path("build/local.json"), help="default: %(default)s")
    parser.add_argument("--plot", type=Path, default=Path("build/local_sizes.png"), help="default: %(default)s")
    args = parser.parse_args()
    args.results.parent.mkdir(parents=True, exist_ok=True)
    describe_machine()
    for name in args.parts:
        parts[name](Bench(args.basis, args.results), args)


if __name__ == "__main__":
    main()
