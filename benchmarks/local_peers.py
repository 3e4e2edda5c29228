"""The local method's error and time at its three accuracies, beside Psi4's DLPNO-CCSD(T) and pyscf-forge's LNO-CCSD(T).

The peers' own interpreters import this file, so it imports nothing of mpccgen's.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from measure import describe_machine, table

Run = dict[str, Any]
Case = dict[str, Run]  # of one molecule, basis and count of threads, by name

ACCURACIES = ("loose", "normal", "tight")
DLPNO, LNO = "Psi4 DLPNO-CCSD(T)", "pyscf-forge LNO-CCSD(T)"
PATIENCE = 25  # times our `normal` run, after which a peer is stopped
SAME_SCF = 1e-5  # Eh
SQUARE = 1500  # the edge of the matrices that test a BLAS


def dlpno(job: Run) -> Run:
    import psi4

    psi4.set_memory(int(job["gigabytes"] * 1e9))
    psi4.geometry("\n".join([*job["atoms"], "symmetry c1"]))
    options = {"basis": job["basis"], "df_basis_cc": job["auxbasis"], "scf_type": "df", "freeze_core": True}
    psi4.set_options(options | {"puream": True})
    e_hf, reference = psi4.energy("scf", return_wfn=True)
    found = _timed(job, e_hf, reference.nfrzc(), lambda: psi4.energy("dlpno-ccsd(t)", ref_wfn=reference) - e_hf)
    return found | {"version": psi4.__version__}


def dlpno_rate(_: Run) -> Run:
    import psi4

    a, c = (psi4.core.Matrix.from_array(np.ones((SQUARE, SQUARE))) for _ in range(2))
    return _rate(lambda: c.gemm(False, False, 1.0, a, a, 0.0))


def lno(job: Run) -> Run:
    from importlib.metadata import version

    from pyscf import gto, lno, lo, mp, scf

    mol = gto.M(atom=job["atoms"], basis=job["basis"], verbose=0, max_memory=job["gigabytes"] * 1e3)
    mf, frozen = scf.RHF(mol).density_fit(job["scf_auxbasis"]).run(), job["n_frozen"]

    def correlate() -> float:
        localised = lo.PipekMezey(mol, mf.mo_coeff[:, frozen : mol.nelec[0]]).kernel()
        solver = lno.LNOCCSD_T(mf, localised, [[i] for i in range(localised.shape[1])], frozen=frozen).run()
        return solver.e_corr_ccsd_t_pt2corrected(mp.MP2(mf, frozen=frozen).kernel(with_t2=False)[0])

    return _timed(job, mf.e_tot, frozen, correlate) | {"version": version("pyscf-forge")}


def lno_rate(_: Run) -> Run:
    from pyscf import lib

    a = np.ones((SQUARE, SQUARE))
    return _rate(lambda: lib.dot(a, a))


def _rate(multiply: Callable[[], object]) -> Run:
    return {"gflops": 2 * SQUARE**3 / min(timeit.repeat(multiply, number=1, repeat=4)) / 1e9}


def _timed(job: Run, e_hf: float, n_frozen: int, correlate: Callable[[], float]) -> Run:
    """The alarm has no handler, so it ends the process even inside a library."""
    if abs(e_hf - job["e_hf"]) > SAME_SCF or n_frozen != job["n_frozen"]:
        raise RuntimeError(f"Its SCF has {e_hf} Eh and {n_frozen} frozen, and ours {job['e_hf']}, {job['n_frozen']}.")
    start = time.perf_counter()
    signal.setitimer(signal.ITIMER_REAL, job["limit"])
    e_corr = float(correlate())
    signal.setitimer(signal.ITIMER_REAL, 0)
    return {"e_corr": e_corr, "seconds": time.perf_counter() - start}


def environment(threads: int) -> dict[str, str]:
    """With the widest kernels that the processor has, since an old OpenBLAS does not know a new processor."""
    flags = Path("/proc/cpuinfo").read_text().split()
    core = "SkylakeX" if "avx512f" in flags else "Haswell" if "avx2" in flags else None
    counts = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), str(threads))
    return os.environ | counts | {"OPENBLAS_THREAD_TIMEOUT": "4"} | ({"OPENBLAS_CORETYPE": core} if core else {})


def ours(args: argparse.Namespace, options: str, threads: int) -> Run:
    options += f" --basis {args.basis} --frozen core --stability skip --max-memory {args.gigabytes}GB --json"
    command = [sys.executable, "-m", "mpccgen", "run", str(args.molecule), *options.split()]
    done = subprocess.run(command, env=environment(threads), capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{' '.join(command)} failed:\n{done.stderr[-2000:]}")
    found = json.loads(done.stdout)
    kept = {key: found.get(key) for key in ("e_hf", "e_corr", "uncertainty", "n_frozen", "auxbasis", "scf_auxbasis")}
    return kept | {"seconds": found["seconds"]["correlation"]}


def in_peer(args: argparse.Namespace, peer: str, function: Callable, job: Run, blas: str, threads: int) -> Run:
    """What the function returns in the peer's interpreter, with any `blas` in place of its own."""
    program = (args.psi4 if peer == DLPNO else args.forge).absolute()  # a venv's link must not be resolved
    command, variables = [str(program), "input.py"], environment(threads)
    if peer == DLPNO:
        command += ["--skip-preprocessor", "--nthread", str(threads), "--scratch", "."]
    script = (
        f"import json, pathlib, sys\nsys.path.insert(0, {str(Path(__file__).resolve().parent)!r})\nimport local_peers\n"
        f"pathlib.Path('run.json').write_text(json.dumps(local_peers.{function.__name__}({job!r})))\n"
    )
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "input.py").write_text(script)
        variables |= {"LD_PRELOAD": blas, "TMPDIR": folder}
        done = subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)
        if done.returncode == -signal.SIGALRM:
            return {"e_corr": None, "seconds": job["limit"]}
        if done.returncode:
            raise SystemExit(f"{peer} failed with the status {done.returncode}:\n{(done.stdout + done.stderr)[-2000:]}")
        return json.loads(Path(folder, "run.json").read_text())


def theirs(args: argparse.Namespace, peer: str, normal: Run) -> Run:
    """On whichever BLAS multiplies faster in that program: its own, or the one that PEER_BLAS names."""
    from mpccgen.chem.input.xyz import read_xyz

    (geometry,) = read_xyz(args.molecule)
    solve, rate = (dlpno, dlpno_rate) if peer == DLPNO else (lno, lno_rate)
    libraries = list({"", os.environ.get("PEER_BLAS", "")})
    rates = {blas: in_peer(args, peer, rate, {}, blas, 1)["gflops"] for blas in libraries}
    blas = max(libraries, key=rates.__getitem__)
    atoms = [
        f"{symbol} {x:.10f} {y:.10f} {z:.10f}" for symbol, (x, y, z) in zip(geometry.symbols, geometry.coordinates)
    ]
    job = normal | {"atoms": atoms, "basis": args.basis, "gigabytes": args.gigabytes}
    found = in_peer(args, peer, solve, job | {"limit": args.patience * normal["seconds"]}, blas, args.threads)
    return found | {"blas": Path(blas).name or "its own", "gflops": rates[blas]}


def reference_of(name: str) -> str:
    return "canonical in the SCF's fitting set" if name == LNO else "canonical"


def missing(args: argparse.Namespace, case: Case) -> Iterator[tuple[str, Run]]:
    """The runs that the case lacks. Each must be in it before the next is asked for."""
    for accuracy in ACCURACIES:
        if args.again or accuracy not in case:
            yield accuracy, ours(args, f"--method lmpcc-t --accuracy {accuracy}", args.threads)
    normal = case["normal"]
    for peer, program in ((DLPNO, args.psi4), (LNO, args.forge)):
        known = case.get(peer, {"e_corr": None, "seconds": 0})
        if program and known["e_corr"] is None and known["seconds"] < args.patience * normal["seconds"]:
            yield peer, theirs(args, peer, normal)
    canonical = partial(ours, args, threads=args.reference_threads or args.threads)
    for name, stored, fitting in (("normal", args.canonical, "auxbasis"), (LNO, args.lno_canonical, "scf_auxbasis")):
        if stored is not None:
            yield reference_of(name), {"e_corr": stored}
        elif reference_of(name) not in case and case.get(name, {}).get("e_corr") is not None:
            yield reference_of(name), canonical(f"--method ccsd-t --auxbasis {normal[fitting]}")


def errors(case: Case) -> Iterator[tuple[str, Run, float | None]]:
    """In mEh. A run that was stopped has none."""
    for name in (name for name in (*ACCURACIES, DLPNO, LNO) if name in case):
        if (run := case[name])["e_corr"] is None:
            yield name, run, None
        elif reference := case.get(reference_of(name)):
            yield name, run, 1e3 * (run["e_corr"] - reference["e_corr"])


def rows(case: Case) -> Iterator[list[object]]:
    for name, run, error in errors(case):
        over, ratio = "over " * (error is None), run["seconds"] / case["normal"]["seconds"]
        bar = f" ± {1e3 * run['uncertainty']:.3f}" if name in ACCURACIES else ""
        blas = f"{run['blas']}, {run['gflops']:.0f} GFlop/s a thread" if "blas" in run else ""
        found = "stopped" if error is None else f"{error:.3f}{bar}"
        yield [name, f"{over}{run['seconds']:.1f}", f"{over}{ratio:.1f}", found, blas]


def draw(cases: dict[str, Case], path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter

    figure = Figure(figsize=(1 + 4.6 * len(cases), 4.2), layout="constrained")
    panels, legend = figure.subplots(1, len(cases), squeeze=False, sharey=True)[0], {}
    for axes, (title, case) in zip(panels, cases.items()):
        points = {name: (run["seconds"], error and abs(error)) for name, run, error in errors(case)}
        own = {name: points[name] for name in ACCURACIES if name in points}
        (legend["mpccgen lmpcc(t)"],) = axes.plot([x for x, _ in own.values()], [y for _, y in own.values()], "C0o-")
        for name, point in own.items():
            axes.annotate(name, point, (5, 5), textcoords="offset points", color="C0")
        for peer, colour, marker, height in ((DLPNO, "C1", "s", 0.95), (LNO, "C2", "D", 0.9)):
            if peer not in points:
                continue
            seconds, error = points[peer]
            if error is not None:
                (legend[peer],) = axes.plot(seconds, error, colour + marker)
                continue
            # Its error is unknown, so the bound is a line over all errors.
            legend[f"{peer}, stopped: error unknown"] = axes.axvline(seconds, color=colour, ls=(40 * height, (2, 2)))
            arrow = {"arrowstyle": "<-", "color": colour, "lw": 1.5}
            axes.annotate("", (seconds, height), (28, 0), axes.get_xaxis_transform(), "offset points", arrow)
        times = [seconds for seconds, _ in points.values()] or [1]
        axes.set(xscale="log", yscale="log", xlim=(min(times) / 2, 3 * max(times)))
        axes.set(title=title, xlabel="Seconds after the SCF")
        axes.margins(y=0.15)
        axes.grid(alpha=0.3)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set(major_locator=LogLocator(subs=(1, 3)), major_formatter="{x:g}", minor_formatter=NullFormatter())
    panels[0].set_ylabel("Error against canonical CCSD(T), mEh")
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=len(cases) + 1, frameon=False, fontsize=8)
    figure.savefig(path, dpi=120)


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("molecule", type=Path, help="the XYZ file of a neutral closed shell")
    parser.add_argument("basis")
    parser.add_argument("--psi4", type=Path, help="Psi4's executable")
    parser.add_argument("--forge", type=Path, help="a Python that has pyscf-forge")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--reference-threads", type=int, help="for canonical CCSD(T), which is not timed")
    parser.add_argument("--gigabytes", type=float, default=12)
    parser.add_argument("--patience", type=float, default=PATIENCE, help="times our normal run that a peer may take")
    parser.add_argument("--canonical", type=float, help="CCSD(T)'s correlation energy, if it is known")
    parser.add_argument("--lno-canonical", type=float, help="the same in the SCF's fitting set")
    parser.add_argument("--again", action="store_true", help="time our own runs anew")
    parser.add_argument("--results", type=Path, default=Path("local_peers.json"), help="kept, so that a run resumes")
    parser.add_argument("--plot", type=Path, default=Path("local_peers.png"), help="with a panel for each case there")
    return parser.parse_args()


def main() -> None:
    from mpccgen.files import replace_file

    args = arguments()
    describe_machine()
    cases: dict[str, Case] = json.loads(args.results.read_text()) if args.results.exists() else {}
    title = f"{args.molecule.stem}, {args.basis}, {args.threads} thread{'s' * (args.threads > 1)}"
    case = cases.setdefault(title, {})
    for name, run in missing(args, case):
        case[name] = run
        replace_file(str(args.results), json.dumps(cases, indent=1).encode())
        print(f"{name}: {run['e_corr'] or 'stopped'}, {run.get('seconds', 0):.1f} s", file=sys.stderr)
    table(title, ["Run", "Seconds after the SCF", "Over normal's", "Error, mEh", "BLAS"], rows(case))
    draw(cases, args.plot)


if __name__ == "__main__":
    main()
