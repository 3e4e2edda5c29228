"""The local method's errors against CCSD and CCSD(T), and how often its error bar covers them, as Markdown.

Each finished species and accuracy is saved, so the same command resumes. The tables cover all that is saved. Delete the
file of results after a change to the program.
"""

import argparse
import json
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from accuracy import CASES, KCAL_PER_HARTREE, REFERENCES, Case, Results, Species, terms
from measure import table
from mpccgen.equations import lmpcc_t

from mpccgen.errors import Missed
from mpccgen.files import replace_file
from mpccgen.methods.local import Local
from mpccgen.methods.reference import Reference
from mpccgen.settings import Settings
from mpccgen.solve.local.accuracy import ACCURACIES
from mpccgen.solve.local.uncertainty import error_bar, error_terms

SETS = ("ordinary", "hard", "tuning", "held-out", "open-shell")


class Miss(NamedTuple):
    """In kcal/mol."""

    case: Case
    error: float
    bar: float


def runs(species: Species, accuracies: Sequence[str]) -> Iterator[tuple[str, dict[str, Any]]]:
    """On one SCF. The doubles of a run with (T) are those of a run without."""
    mf = species.job().solve_scf()[0].mf
    for accuracy in accuracies:
        start = time.process_time()
        with Reference(mf, Settings(frozen="core", accuracy=accuracy)) as reference:
            found = (local := Local(reference, lmpcc_t)).solve()
        if not found.converged:
            raise Missed(f"{species} did not converge at {accuracy} accuracy.")
        energy, solution = mf.e_tot + found.e_corr, local.solution
        doubles = error_terms(solution.mp2.energy, solution.outer, None) if solution else {}
        yield accuracy, {
            "ccsd": {"energy": energy - found.corrections["triples"], "terms": doubles},
            "ccsd(t)": {"energy": energy, "terms": found.local["error_terms"]},
            "seconds": time.process_time() - start,
        }  # fmt: skip


def misses(cases: Sequence[Case], accuracy: str, reference: str, results: Results) -> Iterator[Miss]:
    for case in cases:
        each = [(c, results.get(str(species), {}).get(accuracy)) for c, species in terms(case)]
        if all(run for _, run in each):
            energy = KCAL_PER_HARTREE * sum(c * run[reference]["energy"] for c, run in each)
            bar = KCAL_PER_HARTREE * error_bar((c, run[reference]["terms"]) for c, run in each)
            yield Miss(case, energy - case[reference], bar)


def summary(found: Sequence[Miss]) -> list[object]:
    errors, bars = np.abs([(miss.error, miss.bar) for miss in found]).T
    sizes = [f"{x:.3f}" for x in (errors.mean(), errors.max(), np.median(bars))]
    return [len(found), *sizes, int((errors <= bars).sum()), int((errors <= 2 * bars).sum())]


def report(cases: Sequence[Case], results: Results) -> None:
    header = ["Against", "Set", "Cases", "Mean error", "Largest", "Median bar", "Within it", "Within twice it"]
    for accuracy in ACCURACIES:
        doubles, triples = (list(misses(cases, accuracy, reference, results)) for reference in REFERENCES)
        if not doubles:
            continue
        rows = [[x.case["name"], *(f"{y.error:+.3f} ± {y.bar:.3f}" for y in (x, t))] for x, t in zip(doubles, triples)]
        table(f"Errors at {accuracy} accuracy, in kcal/mol", ["Case", "CCSD", "CCSD(T)"], rows)
        rows = [
            [reference.upper(), name, *summary(own)]
            for reference, found in zip(REFERENCES, (doubles, triples))
            for name in (*SETS, "all")
            if (own := [miss for miss in found if name in (miss.case["set"], "all")])
        ]
        table(f"By set, at {accuracy} accuracy", header, rows)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=SETS, help="default: all")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES), metavar="NAME", help="of index.json")
    parser.add_argument("--accuracy", nargs="*", choices=ACCURACIES, default=["normal"], help="none to report only")
    parser.add_argument("--results", type=Path, default=Path("build/local_accuracy.json"), help="default: %(default)s")
    options = parser.parse_args(arguments)
    cases = [case for name, case in CASES.items() if name in options.cases and case["set"] in options.sets]
    options.results.parent.mkdir(parents=True, exist_ok=True)
    results = json.loads(options.results.read_text()) if options.results.exists() else {}
    for species in dict.fromkeys(species for case in cases for _, species in terms(case)):
        own = results.setdefault(str(species), {})
        missing = [accuracy for accuracy in options.accuracy if accuracy not in own]
        for accuracy, own[accuracy] in runs(species, missing) if missing else ():
            replace_file(str(options.results), json.dumps(results, indent=1).encode())
            print(f"{species}, {accuracy}: {own[accuracy]['seconds']:.1f} s", file=sys.stderr, flush=True)
    report(cases, results)


if __name__ == "__main__":
    main()
