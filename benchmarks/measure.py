"""What the benchmarks share: the unit of time, jobs in processes of their own, and tables."""

import json
import os
import platform
import subprocess
import sys
import time
from collections.abc import Iterable, Sequence
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

MOLECULES = Path(__file__).parents[1] / "tests" / "molecules"
PAPER = "--method mpcc --frozen 0 --stability check"  # unless a job's own options, which come later, say otherwise


def matmul_rate(dtype: type = np.float64) -> float:
    """The flops a second of NumPy's `a @ a` at n = 3000: the better of two, after one to warm up."""
    a: np.ndarray = np.ones((3000, 3000), dtype)
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        a @ a
        seconds.append(time.perf_counter() - start)
    return 2 * 3000**3 / min(seconds[1:])


@cache
def best_blas() -> dict[str, str]:
    """The environment in which PySCF multiplies fastest, since the OpenBLAS in its wheel may not know the processor.

    `PEER_BLAS` may name a newer one, built for OpenMP, to load in its place.
    """
    code = "import numpy, timeit; from pyscf import lib; a = numpy.ones((1500, 1500)); "
    code += "print(min(timeit.repeat(lambda: lib.dot(a, a), number=1, repeat=5)))"
    features, kernels = np._core._multiarray_umath.__cpu_features__, {"Haswell": "AVX2", "SkylakeX": "AVX512_SKX"}
    tried = [{}, *({"OPENBLAS_CORETYPE": name} for name, need in kernels.items() if features.get(need))]
    tried += [{"LD_PRELOAD": library} for library in filter(None, [os.environ.get("PEER_BLAS")])]

    def seconds(environment: dict[str, str]) -> float:
        return float(subprocess.check_output([sys.executable, "-c", code], env=os.environ | environment))

    return min(tried, key=seconds) | {"OPENBLAS_THREAD_TIMEOUT": "4"}  # or NumPy's idle threads spin against its own


def timed(command: Sequence[str], **environment: str) -> dict[str, Any]:
    """The JSON that a Python command prints, with its time after the SCF also in TFlop of the float64 matrix product.

    The rate is the higher of those just before and just after, which is the less flattering.
    """
    before, start = matmul_rate(), time.perf_counter()
    done = subprocess.run([sys.executable, *command], env=os.environ | environment, capture_output=True, text=True)
    wall = time.perf_counter() - start
    if done.returncode:
        raise SystemExit(f"{' '.join(command)} failed:\n{done.stderr[-2000:]}")
    result, rate = (
        json.loads(done.stdout.splitlines()[-1] if "peers.py" in command[0] else done.stdout),
        max(before, matmul_rate()),
    )
    return result | {"wall": wall, "rate": rate, "tflop": result["seconds"]["correlation"] * rate / 1e12}


def ours(molecule: str, options: str = "", basis: str = "cc-pvtz") -> dict[str, Any]:
    return timed(_run_command(molecule, options, basis))


def dry_run(molecule: str, options: str = "") -> dict[str, Any]:
    command = [sys.executable, *_run_command(molecule, f"{options} --dry-run", "cc-pvtz")]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def _run_command(molecule: str, options: str, basis: str) -> list[str]:
    path = str(MOLECULES / f"{molecule}.xyz")
    return ["-m", "mpccgen", "run", path, "--basis", basis, "--json", *PAPER.split(), *options.split()]


def exponent(sizes: Sequence[float], values: Sequence[float]) -> float:
    return float(np.polyfit(np.log(sizes), np.log(values), 1)[0])


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Markdown, a row as soon as it is measured."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{' --- |' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def describe_machine() -> None:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    model = next((line.split(":")[1].strip() for line in lines if line.startswith("model name")), platform.processor())
    rates = f"{matmul_rate() / 1e9:.0f} GFlop/s in float64, {matmul_rate(np.float32) / 1e9:.0f} in float32"
    print(f"{os.cpu_count()} cores of {model}; NumPy {version('numpy')} does {rates}; PySCF {version('pyscf')}.")
