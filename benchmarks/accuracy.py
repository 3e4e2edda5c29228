"""Errors against CCSD and CCSD(T), beside the time after the SCF, as Markdown and a figure. Run it on an idle machine.

Each finished species and level is saved, so the same command resumes. The tables cover all that is saved of the cases
that are asked for, whatever the --levels. Delete the file of results after a change to the program.
"""

import argparse
import json
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from accuracy_runs import CANONICAL, RUNS, measured
from measure import MOLECULES, describe_machine, table

from mpccgen.chem.input.geometry import partners
from mpccgen.errors import InputError, Missed
from mpccgen.files import replace_file
from mpccgen.jobs.job import Job, read_job, read_settings
from mpccgen.units import KCAL_PER_HARTREE

FOLDER = Path(__file__).with_name("accuracy")
CASES = {case["name"]: case for case in json.loads((FOLDER / "index.json").read_text())}
SETS = list(dict.fromkeys(case["set"] for case in CASES.values()))
REFERENCES = ("ccsd", "ccsd(t)")

Case = dict[str, Any]
Results = dict[str, dict[str, Any]]  # by species, then by run


@dataclass(frozen=True)
class Species:
    path: Path
    basis: str
    monomer: int | None = None  # of a dimer, whose other one is then ghosts

    def __str__(self) -> str:
        return f"{self.path.stem}{'' if self.monomer is None else f' monomer {self.monomer + 1}'} in {self.basis}"

    def job(self) -> Job:
        job = read_job(self.path, read_settings(basis=self.basis, frozen="core", stability="skip"))
        return job if self.monomer is None else replace(job, ghosts=tuple(partners(job.geometry)[1 - self.monomer]))


class Score(NamedTuple):
    """Of one level on some cases."""

    run: str
    level: str
    errors: dict[str, float]  # by case, in kcal/mol
    seconds: float
    share: float | None  # of the canonical method's time on the same species

    @property
    def mean(self) -> float:
        return float(np.mean(np.abs(list(self.errors.values()))))


def terms(case: Case) -> list[tuple[float, Species]]:
    if "interaction" in case:
        dimer = MOLECULES / case["interaction"]
        return [(c, Species(dimer, case["basis"], monomer)) for c, monomer in ((1, None), (-1, 0), (-1, 1))]
    return [(c, Species(FOLDER / name, case["basis"])) for c, name in zip(case["coefficients"], case["species"])]


def compute(cases: Sequence[Case], runs: Sequence[str], results: Results, path: Path) -> list[str]:
    """Adds what is missing to the results and their file. Returns the failures."""
    failures = []
    for species in dict.fromkeys(species for case in cases for _, species in terms(case)):
        own = results.setdefault(str(species), {})
        if not (missing := [name for name in runs if name not in own]):
            continue
        job = species.job()
        mf = job.solve_scf()[0].mf
        for name in missing:
            try:
                own[name] = measured(RUNS[name], job, mf)
            except (InputError, Missed) as error:
                failures.append(f"{species}, {name}: {error}")
                continue
            replace_file(str(path), json.dumps(results, indent=1).encode())
            print(f"{species}, {name}: {own[name]['ccsd(t)']['seconds']:.1f} s", file=sys.stderr, flush=True)
    return failures


def difference(case: Case, run: str, reference: str, results: Results) -> float | None:
    """In kcal/mol; None unless every species has that run."""
    each = [(c, results.get(str(species), {}).get(run)) for c, species in terms(case)]
    if not all(result for _, result in each):
        return None
    return KCAL_PER_HARTREE * sum(c * result[reference]["energy"] for c, result in each)


def scores(cases: Sequence[Case], reference: str, results: Results) -> Iterator[Score]:
    """A case without a listed canonical value is judged by our own."""
    exact = {case["name"]: case.get(reference, difference(case, CANONICAL, reference, results)) for case in cases}
    for name, run in RUNS.items():
        found = {case["name"]: difference(case, name, reference, results) for case in cases}
        errors = {case: x - y for case, x in found.items() if x is not None and (y := exact[case]) is not None}
        if not errors:
            continue
        species = [results[key] for key in {str(species) for case in errors for _, species in terms(CASES[case])}]
        seconds, share = sum(own[name][reference]["seconds"] for own in species), None
        if all(CANONICAL in own for own in species):
            share = seconds / sum(own[CANONICAL][reference]["seconds"] for own in species)
        yield Score(name, run.levels[0 if reference == "ccsd" else -1], errors, seconds, share)


def report(name: str, cases: Sequence[Case], results: Results) -> None:
    def row(score: Score, reference: str) -> list[object]:
        worst = max(score.errors, key=lambda case: abs(score.errors[case]))
        errors = [f"{score.mean:.3f}", f"{abs(score.errors[worst]):.3f}", worst]
        share = "" if score.share is None else f"{score.share:.3f}"
        return [score.level, reference.upper(), len(score.errors), *errors, f"{score.seconds:.1f}", share]

    header = ["Level", "Against", "Cases", "Mean error", "Largest", "In", "Seconds", "Of canonical"]
    rows = (row(score, reference) for reference in REFERENCES for score in scores(cases, reference, results))
    table(f"The {name} set, in kcal/mol", header, rows)
    if unlisted := [case for case in cases if "ccsd(t)" not in case]:
        values = ([case["name"], *(difference(case, CANONICAL, r, results) for r in REFERENCES)] for case in unlisted)
        rows = ([case, *("not run" if x is None else f"{x:.3f}" for x in energies)] for case, *energies in values)
        table("Its canonical values, computed here", ["Case", "CCSD", "CCSD(T)"], rows)


def draw(sets: dict[str, list[Case]], results: Results, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.6 * len(sets)), layout="constrained")
    families = list(dict.fromkeys(run.family for name, run in RUNS.items() if name != CANONICAL))
    for row, (name, cases) in zip(figure.subplots(len(sets), 2, squeeze=False), sets.items()):
        for axes, reference in zip(row, REFERENCES):
            found = list(scores(cases, reference, results))
            most = max((len(score.errors) for score in found), default=0)  # points on fewer cases would mislead
            for colour, family in enumerate(families):
                line = [s for s in found if RUNS[s.run].family == family and len(s.errors) == most]
                axes.plot([s.seconds for s in line], [s.mean for s in line], f"C{colour}o-", label=family)
                for score in line:
                    point, cut = (score.seconds, score.mean), RUNS[score.run].occupation
                    axes.annotate(cut, point, (4, 4), textcoords="offset points", fontsize=8, color=f"C{colour}")
            for score in (s for s in found if s.run == CANONICAL and len(s.errors) == most):
                axes.axvline(score.seconds, color="0.5", linestyle=":", label="canonical")
            axes.set(xlabel="seconds after the SCF", ylabel="mean error / (kcal/mol)")
            axes.set_title(f"{most} of the {name} set, against {reference.upper()}")
            if any(score.run != CANONICAL for score in found):
                axes.set(xscale="log", yscale="log", xmargin=0.1, ymargin=0.1)
    figure.axes[0].legend(frameon=False, fontsize=8)
    figure.savefig(path, dpi=130)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=SETS, help="default: all")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES), metavar="NAME", help="of index.json")
    parser.add_argument("--levels", nargs="*", choices=RUNS, default=list(RUNS), help="to compute; none to report only")
    parser.add_argument("--results", type=Path, default=Path("build/accuracy.json"), help="default: %(default)s")
    parser.add_argument("--plot", type=Path, default=Path("build/accuracy.png"), help="default: %(default)s")
    options = parser.parse_args(arguments)
    cases = [case for name, case in CASES.items() if name in options.cases and case["set"] in options.sets]
    if not cases:
        parser.error("None of those cases is in those sets.")
    for path in (options.results, options.plot):
        path.parent.mkdir(parents=True, exist_ok=True)
    results = json.loads(options.results.read_text()) if options.results.exists() else {}

    failures = compute(cases, options.levels, results, options.results)
    sets = {name: own for name in SETS if (own := [case for case in cases if case["set"] == name])}
    for name, own in sets.items():
        report(name, own, results)
    for failure in failures:
        print(f"\nFailed: {failure}")
    draw(sets, results, options.plot)
    return 3 if failures else 0


if __name__ == "__main__":
    status = main()
    print()
    describe_machine()
    sys.exit(status)
