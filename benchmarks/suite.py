"""Speed and memory beside the peers, as Markdown. Run it on an idle machine: all parts take about 40 minutes.

python benchmarks/suite.py [speed] [targets] [start] [peers] [chains] [budget] [accuracy] [--longest N] [--plot FILE]
"""

import argparse
from collections.abc import Iterator
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from measure import MOLECULES, best_blas, describe_machine, dry_run, exponent, matmul_rate, ours, table, timed

VALENCE = "--minao sto-3g"
TARGETS = [
    ("tpa_3", VALENCE, 0.72),
    ("tpa_2", VALENCE, 0.32),
    ("tpa_2", "", 0.6),
    ("tpa_2", "--method ccsd", 2.7),
    ("tpa_2", "--method ccsd --max-memory 1.5GB", 4),
]
job = cache(ours)


@cache
def peer(name: str, molecule: str, option: str = "0") -> dict[str, Any]:
    return timed(
        [str(Path(__file__).with_name("peers.py")), name, str(MOLECULES / f"{molecule}.xyz"), option], **best_blas()
    )


def figures(result: dict[str, Any]) -> list[str]:
    return [
        f"{result['seconds']['correlation']:.1f}",
        f"{result['tflop']:.3g}",
        f"{result['peak_memory_bytes'] / 1e9:.2f}",
    ]


def speed(_: argparse.Namespace) -> None:
    """The table of docs/performance.md, in about three minutes."""
    ethene = {"PySCF's DF-CCSD": peer("df-ccsd", "tpa_1")}
    ethene |= {f"`{name}`": job("tpa_1", f"--method {name}") for name in ("ccsd", "mpcc")}
    butadiene = {f"`{name}`": job("tpa_2", f"--method {name} --frozen core") for name in ("ccsd(t)", "mpcc(t)")}
    rows = []
    for molecule, results in (("ethene, `--frozen 0`", ethene), ("butadiene, `--frozen core`", butadiene)):
        exact = next(iter(results.values()))["e_corr"]
        for n, (name, result) in enumerate(results.items()):
            seconds, _tflop, gigabytes = figures(result)
            rows.append(["" if n else molecule, name, seconds, gigabytes, f"{1e3 * (result['e_corr'] - exact):z.2f}"])
    table("Speed", ["Molecule", "Method", "Seconds", "GB", "Error, mEh"], rows)


def targets(_: argparse.Namespace) -> None:
    def rows() -> Iterator[list[object]]:
        for molecule, options, target in TARGETS:
            result = job(molecule, options)
            share = result["plan"]["flops"] / result["seconds"]["correlation"] / matmul_rate(result["plan"]["dtype"])
            yield [
                f"`{molecule}.xyz {options}`".replace(" `", "`"),
                *figures(result),
                target,
                result["iterations"],
                f"{share:.0%}",
            ]

    table("Targets", ["Job", "s", "TFlop", "GB", "Target, TFlop", "Iterations", "Share of the float32 rate"], rows())


def start(_: argparse.Namespace) -> None:
    runs = [(ours("water", basis="cc-pvdz"), peer.__wrapped__("scf", "water", "cc-pvdz")) for _ in range(3)]
    whole, bare = (min(run["wall"] for run in side) for side in zip(*runs))
    table(
        "Water in cc-pVDZ",
        ["`mpccgen run`, s", "A bare PySCF SCF, s", "Ratio"],
        [[f"{whole:.2f}", f"{bare:.2f}", f"{whole / bare:.2f}"]],
    )


def peers(_: argparse.Namespace) -> None:
    def rows() -> Iterator[list[object]]:
        for molecule in ("tpa_1", "tpa_2"):
            ccsd = peer("df-ccsd", molecule)
            results = {
                "PySCF DF-CCSD": ccsd,
                "mpccgen CCSD": job(molecule, "--method ccsd"),
                "mpccgen MPCC, def2-SVP fragment": job(molecule, ""),
                "mpccgen MPCC, STO-3G fragment": job(molecule, VALENCE),
                "PySCF DF-MP2": peer("df-mp2", molecule),
                "mpccgen MP2": job(molecule, "--method mp2"),
            }
            if molecule == "tpa_1" and find_spec("ebcc"):  # on butadiene it would need over 20 GB
                results["ebcc DF-CCSD"] = peer("ebcc", molecule)
            for name, result in results.items():
                error = 1e3 * (result["e_corr"] - ccsd["e_corr"])
                yield [molecule, name, *figures(result), f"{ccsd['tflop'] / result['tflop']:.3g}", f"{error:.3f}"]

    table("Peers", ["Molecule", "Program", "s", "TFlop", "GB", "Speed over PySCF's CCSD", "Error, mEh"], rows())
    print(f"\nThe peers' environment: {best_blas() or 'unchanged'}.")


def chains(arguments: argparse.Namespace) -> None:
    lengths = [n for n in (2, 3, 4, 8) if n <= arguments.longest]

    def rows() -> Iterator[list[object]]:
        for n in lengths:
            result = job(f"tpa_{n}", VALENCE)
            predicted = dry_run(f"tpa_{n}", VALENCE)["peak_memory_bytes"] / 1e9
            yield [
                f"C{2 * n}H{2 * n + 2}",
                *figures(result),
                f"{predicted:.2f}",
                result["iterations"],
                f"{result['seconds']['scf']:.0f}",
                f"{result['e_corr']:.7f}",
            ]

    table("Chains", ["Chain", "s", "TFlop", "GB", "Predicted GB", "Iterations", "SCF, s", "E(corr)"], rows())
    results = [job(f"tpa_{n}", VALENCE) for n in lengths]
    print(f"\nTime grows as N^{exponent([r['n_ao'] for r in results], [r['tflop'] for r in results]):.1f}.")


def budget(_: argparse.Namespace) -> None:
    def rows() -> Iterator[list[object]]:
        least = dry_run("tpa_4", VALENCE)["least_memory_bytes"]
        for cap in ("", f"{least / 1e6:.0f}MB"):
            result = job("tpa_4", f"{VALENCE} --max-memory {cap}" if cap else VALENCE)
            ratio = result["wall"] / job("tpa_4", VALENCE)["wall"]
            yield [
                cap or "none",
                *figures(result),
                f"{ratio:.2f}",
                result["plan"]["integrals_on_disk"],
                f"{result['e_corr']:.7f}",
            ]

    table(
        "C8H10 within a budget",
        ["Limit", "s", "TFlop", "GB", "Whole time over uncapped", "J_vv on disk", "E(corr)"],
        rows(),
    )


def accuracy(arguments: argparse.Namespace) -> None:
    from matplotlib.figure import Figure

    exact = peer("df-ccsd", "tpa_1")
    series = {
        "MPCC, by reference basis": {
            name: job("tpa_1", f"--minao {name}") for name in ("sto-3g", "6-31g", "cc-pvdz", "def2-svp")
        },
        "PySCF FNO-CCSD with MP2's correction, by threshold": {
            cut: peer("fno-ccsd", "tpa_1", cut) for cut in ("1e-3", "1e-4", "1e-5")
        },
        "MP2": {"PySCF": peer("df-mp2", "tpa_1"), "mpccgen": job("tpa_1", "--method mp2")},
    }
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    axes, rows = figure.subplots(), []
    for title, results in series.items():
        points = {name: (r["tflop"], 1e3 * abs(r["e_corr"] - exact["e_corr"])) for name, r in results.items()}
        axes.loglog(*zip(*points.values()), "o", label=title)
        for n, (name, point) in enumerate(points.items()):
            axes.annotate(name, point, xytext=(-8, 7 if n in (0, 3) else -13), textcoords="offset points", fontsize=8)
            rows.append([title, name, f"{point[0]:.3g}", f"{point[1]:.2f}"])
    for name, result, style in (("mpccgen", job("tpa_1", "--method ccsd"), "--"), ("PySCF", exact, ":")):
        axes.axvline(result["tflop"], color="gray", linestyle=style, label=f"CCSD, {name}")
    axes.set(xlabel="Time after the SCF, TFlop", ylabel="Error against CCSD, mEh", title="Ethene in cc-pVTZ")
    axes.legend(fontsize=8, loc="lower left")
    figure.savefig(arguments.plot, dpi=130)
    table("Error against time, ethene", ["Series", "Point", "TFlop", "Error, mEh"], rows)


def main() -> None:
    parts = {part.__name__: part for part in (speed, targets, start, budget, peers, accuracy, chains)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help="by default all")
    parser.add_argument("--longest", type=int, default=8, help="the longest chain, in C2H2 units")
    parser.add_argument("--plot", default="error_against_time.png")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}; choose from {', '.join(parts)}")
    describe_machine()
    for name in arguments.parts or parts:
        parts[name](arguments)


if __name__ == "__main__":
    main()
