"""Whether a batch's time grows with its length, and its memory does not.

    python benchmarks/batch.py [--counts 30 300] [OPTIONS OF mpccgen batch]

Each batch of shaken water molecules is a process of its own. The time of a batch of one, which is mostly that of
starting Python, is taken off before the ratio.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

WATER = np.array([[0, 0, 0.117], [0, 0.757, -0.469], [0, -0.757, -0.469]])


def measured(count: int, options: list[str]) -> tuple[float, float]:
    """CPU seconds, and the peak in MB."""
    with tempfile.TemporaryDirectory() as folder:
        for number, places in enumerate(WATER + np.random.default_rng(0).normal(0, 0.03, (count, 3, 3))):
            rows = "".join(f"{symbol} {x} {y} {z}\n" for symbol, (x, y, z) in zip("OHH", places))
            Path(folder, f"{number}.xyz").write_text(f"3\n\n{rows}")
        command = [sys.executable, "-m", "mpccgen", "batch", ".", "--basis", "sto-3g", "--json", "--quiet", *options]
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        found = json.loads(subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, check=True).stdout)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, found["peak_memory_bytes"] / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--counts", type=int, nargs=2, default=(30, 300))
    arguments, options = parser.parse_known_args()
    few, many = arguments.counts
    print(
        f"| Checkpoint | CPU s for 1, {few} and {many} | Ratio | Peak MB for {few} and {many} |\n" + "| --- " * 4 + "|"
    )
    for name, own in (("no", []), ("yes", ["--checkpoint", "batch.db"])):
        (start, _), (short, small), (long, large) = (measured(count, options + own) for count in (1, few, many))
        ratio = (long - start) / (many - 1) * many / ((short - start) / (few - 1) * few)
        print(f"| {name} | {start:.1f}, {short:.1f}, {long:.1f} | {ratio:.1f} | {small:.0f}, {large:.0f} |", flush=True)


if __name__ == "__main__":
    main()
