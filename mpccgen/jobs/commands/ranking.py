"""A batch's conformers, from the lowest up."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from scipy.constants import R, calorie

from mpccgen.chem.conformers import duplicates
from mpccgen.errors import InputError

from ..job import Job
from ..records import Document
from ..result import Result, difference_entries
from .frequencies import read_conditions


def read_temperature(value: Any, ranks: bool) -> float | None:
    if not ranks:
        if value is not None:
            raise InputError("--temperature is that of the Boltzmann weights, and needs --rank.")
        return None
    (kelvin, _), _ = read_conditions(value, None)
    return kelvin


def check_isomers(jobs: Sequence[Job]) -> None:
    for job in jobs:
        if (sorted(job.real_symbols), job.charge) != (sorted(jobs[0].real_symbols), jobs[0].charge):
            raise InputError(
                f"{job.name} has other atoms or another charge than {jobs[0].name}, so their energies cannot be "
                "ranked. Give the conformers of one molecule, or leave out --rank."
            )


def ranked(parts: Mapping[str, Document], results: Mapping[str, Result], kelvin: float) -> Document:
    """Only what converged has a place, and a duplicate has no weight. Another spin state is no duplicate."""
    done = [name for name in parts if name in results and results[name].converged]
    order = sorted(done, key=lambda name: round(results[name].total.energy, 7))
    added: dict[str, Document] = {
        name: difference_entries([(1, results[name]), (-1, results[order[0]])]) for name in order
    }
    for multiplicity in {results[name].job.multiplicity for name in order}:
        alike = [name for name in done if results[name].job.multiplicity == multiplicity]
        repeats = duplicates([results[n].job.geometry for n in alike], [results[n].total.energy for n in alike])
        for name, first in zip(alike, repeats):
            factor = multiplicity * math.exp(-1000 * calorie * added[name]["kcal_per_mol"]["total"] / (R * kelvin))
            added[name] |= {"duplicate_of": None if first is None else alike[first], "weight": factor * (first is None)}
    total = sum(own["weight"] for own in added.values())
    placed = [parts[name] | own | {"weight": own["weight"] / total} for name, own in added.items()]
    rest = [
        parts[name] | dict.fromkeys(("kcal_per_mol", "duplicate_of", "weight")) for name in parts if name not in added
    ]
    return {"parts": placed + rest, "ranking": {"temperature": kelvin}}
