"""From one molecule's documents in two basis sets to that of the basis-set limit."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from mpccgen.chem.basis.names import BasisNames
from mpccgen.remarks import Doubt, Remark, Remedy

from .basis_pair import BasisPair
from .documents import Document, all_stable, comparison
from .job import Job
from .levels import COMPARISONS, corrections_of
from .sentences import gathered

SOURCE = "Halkier et al., Chem. Phys. Lett. 286, 243 (1998)"


def extrapolated(job: Job, runs: Sequence[Document]) -> Document:
    """All that is neither an energy nor a verdict is the larger basis's."""
    pair, (_, large) = job.settings.basis_pair, runs
    assert pair
    names = [str(BasisNames.read(run["settings"]["basis"])) for run in runs]
    failed = next((run for run in runs if run["e_tot"] is None), None)
    asked = {name: job.settings.as_document()[name] for name in ("basis", "auxbasis", "scf_auxbasis")}
    return (failed or large | _energies(pair, runs) | _derivatives(pair, runs)) | {
        "name": job.name,
        "converged": all(run["converged"] for run in runs),
        "stable": all_stable(runs),
        "resumed": any(run["resumed"] for run in runs),
        "peak_memory_bytes": max(run["peak_memory_bytes"] for run in runs),
        "settings": large["settings"] | asked,
        "remarks": gathered([run | {"name": name} for run, name in zip(runs, names)]),
        "extrapolation": _formulas(pair, names),
        "bases": list(runs),
    }


def pair_doubts(jobs: Sequence[Job]) -> Iterator[Remark]:
    """On the elements whose basis does not grow."""
    small, large = (BasisNames.read(job.settings.basis) for job in jobs[0].in_each_basis())
    elements = dict.fromkeys(symbol for job in jobs for symbol in job.real_symbols)
    if fixed := [element for element in elements if small.name(element) == large.name(element)]:
        fact = f"The basis on {', '.join(fixed)} is the same in both runs, so the result is not the basis-set limit."
        yield Doubt(fact, (Remedy("Give each name the brackets."),))


def _energies(pair: BasisPair, runs: Sequence[Document]) -> Document:
    def limit(energies: Iterable[float]) -> float:
        return sum(weight * energy for weight, energy in zip(pair.weights, energies))

    def of_a_method(each: Sequence[Document]) -> Document:
        e_corr = limit(result["e_corr"] for result in each)
        corrections = {name: limit(r["corrections"].get(name, 0.0) for r in each) for name in corrections_of(each)}
        return {"e_corr": e_corr, "e_tot": large["e_hf"] + e_corr, "corrections": corrections}

    large = runs[-1]
    entries: Document = of_a_method(runs) | {"e_mp2": limit(run["e_mp2"] for run in runs)}
    for key, steps in (("seconds", large["seconds"]), ("correction_seconds", entries["corrections"])):
        entries[key] = {step: sum(run[key].get(step, 0.0) for run in runs) for step in steps}
    for key in (key for key in COMPARISONS if key in large):
        each = [run[key] for run in runs]
        result = large[key] | of_a_method(each)
        result |= {"converged": all(r["converged"] for r in each), "seconds": sum(r["seconds"] for r in each)}
        entries[key] = comparison(result, entries["e_corr"])
    return entries


def _derivatives(pair: BasisPair, runs: Sequence[Document]) -> Document:
    """Of the extrapolated energy. There are none unless both runs have them."""
    large, entries = runs[-1], Document()
    for name in ("gradient", "dipole"):
        if all(name in run for run in runs):
            correlation = [np.subtract(run[name], run[f"hf_{name}"]) for run in runs]
            entries[name] = (large[f"hf_{name}"] + np.tensordot(pair.weights, correlation, 1)).tolist()
            entries["analytic"] = all(run["analytic"] for run in runs)
        elif name in large:
            entries[name] = None
    return entries


def _formulas(pair: BasisPair, names: list[str]) -> Document:
    (small, large), (x, y) = names, (cardinal**3 for cardinal in pair.cardinals)
    return {
        "bases": names,
        "cardinals": list(pair.cardinals),
        "weights": list(pair.weights),
        "hf": f"E({large}), not extrapolated",
        "correlation": f"({y} E({large}) - {x} E({small})) / {y - x}",
        "source": SOURCE,
    }
