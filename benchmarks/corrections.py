"""The speed and memory of the corrected methods, as Markdown. Run it on an idle machine: it takes about 20 minutes.

python benchmarks/corrections.py [speed] [workers] [chain]     all by default
"""

import sys
from typing import Any

from measure import describe_machine, ours, table
from suite import figures, peer

FROZEN = "--frozen core"
LEAN_CCSD_T = "ccsd(t) --max-memory 1.5GB"


def speed() -> None:
    methods = ("mpcc(2)", "mpcc(t)", "ccsd(t)", LEAN_CCSD_T)
    results = {name: ours("tpa_2", f"{FROZEN} --method {name}") for name in methods}
    theirs = peer("df-ccsd(t)", "tpa_2")
    rows = [["PySCF DF-CCSD(T)", *figures(theirs), 1, ""]]
    for name, result in results.items():
        exact = theirs["e_corr"] - (0 if "triples" in result["corrections"] else theirs["triples"])
        rows.append(
            [
                f"`{name}`",
                *figures(result),
                f"{_seconds(theirs) / _seconds(result):.1f}",
                f"{1e3 * (result['e_corr'] - exact):.3f}",
            ]
        )
    table("Butadiene", ["Method", "s", "TFlop", "GB", "Speed over PySCF's CCSD(T)", "Error, mEh"], rows)
    own, other = results[LEAN_CCSD_T]["correction_seconds"]["triples"], theirs["seconds"]["triples"]
    print(f"\n(T) alone takes {own:.1f} s, and PySCF's {other:.1f} s: {other / own:.1f} times as long.")


def workers() -> None:
    options = f"{FROZEN} --method mpcc(t) --triples-occupation 3e-5 --scheduler local"
    one, two = (ours("tpa_2", f"{options}:{count}x1") for count in (1, 2))
    first, second = (result["correction_seconds"]["triples"] for result in (one, two))
    print(f"\n(T) in {one['n_triples_vir']} virtuals takes {first:.1f} s on one worker of one thread,")
    print(f"and {second:.1f} s on two, which is {first / second:.2f} times as fast.")


def chain() -> None:
    result = ours("tpa_4", f"{FROZEN} --method mpcc(t) --max-memory 6GB")
    seconds = [f"{result['correction_seconds'][name]:.0f}" for name in result["corrections"]]
    table("C8H10, `mpcc(t)`", ["s", "TFlop", "GB", "(2), s", "(T), s"], [[*figures(result), *seconds]])


def _seconds(result: dict[str, Any]) -> float:
    return result["seconds"]["correlation"]


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, workers, chain)}
    if set(sys.argv[1:]) - set(parts):
        sys.exit(__doc__)
    describe_machine()
    for name in sys.argv[1:] or parts:
        parts[name]()
